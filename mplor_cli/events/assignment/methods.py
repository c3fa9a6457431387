"""Choose each triple's LOR, by any of the methods, and apply the thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import Hits
from mplor_cli.events.assignment import mle
from mplor_cli.events.assignment.benchmark import benchmark_allows
from mplor_cli.events.assignment.physical.model import Model
from mplor_cli.events.assignment.physical.score import score_triples
from mplor_cli.physics.geometry import GAMMA, candidate_chords
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.schema import Assign, Config

#: A rejected triple's `reason` is its place here. Zero means accepted. Only append to this.
REASONS = ("", "outside_fov", "benchmark_energy", "time_threshold", "posterior_threshold", "true_probability")


@dataclass
class Candidates:
    """The three LORs of each triple, with the paper's terms: arrays of (n, 3), computed on demand."""

    hits: Hits
    config: Config

    @cached_property
    def chord(self) -> np.ndarray:
        return candidate_chords(self.hits.position_mm, self.config.fov)

    @cached_property
    def in_fov(self) -> np.ndarray:
        return np.asarray(self.chord[1] >= self.chord[0])

    @cached_property
    def energy_log(self) -> np.ndarray:
        emitters = self.config.need_emitters()
        return mle.energy_log_probability_of_any(self.hits.energy_kev, emitters, self.config.resolution)

    @cached_property
    def residual_ps(self) -> np.ndarray:
        return mle.time_residual_ps(self.hits)

    @cached_property
    def time_log(self) -> np.ndarray:
        full = self.config.assign.time_log_probability == "full"
        return mle.time_log_probability(self.residual_ps, self.config.resolution, full)


class Scores(NamedTuple):
    """A method's view of the candidates: arrays of (n, 3)."""

    rank: np.ndarray  # the highest allowed one wins
    allowed: np.ndarray
    posterior: np.ndarray | None = None
    weight: np.ndarray | None = None  # the shares with no assumption about where the activity is
    true_probability: np.ndarray | None = None


class Assignment(NamedTuple):
    choice: np.ndarray  # (n,) a row of geometry.CANDIDATES; meaningless without a LOR
    reason: np.ndarray  # (n,) an index into REASONS
    scores: Scores

    @property
    def accepted(self) -> np.ndarray:
        return self.reason == 0

    def chosen(self, values: np.ndarray) -> np.ndarray:
        """(n,) from (n, 3): the chosen candidate's."""
        return values[np.arange(len(values)), self.choice]


def _mle(candidates: Candidates, settings: Assign, model: Model | None) -> Scores:
    score = mle.log_score(candidates.energy_log, candidates.time_log, settings.weights)
    posterior = mle.posterior(score, candidates.in_fov)
    return Scores(score, candidates.in_fov, posterior, posterior)


def _benchmark(candidates: Candidates, settings: Assign, model: Model | None) -> Scores:
    # the lowest line
    energy_kev = candidates.hits.energy_kev
    isotope = candidates.config.need_emitters()[-1]
    allowed = benchmark_allows(energy_kev, isotope, settings.benchmark_pair_window_kev)
    return Scores(energy_kev[:, GAMMA], allowed & candidates.in_fov)


def _physical(candidates: Candidates, settings: Assign, model: Model | None) -> Scores:
    assert model is not None
    posterior, weight, true_probability = score_triples(candidates.hits, candidates.chord, model)
    return Scores(posterior, candidates.in_fov, posterior, weight, true_probability)


METHODS: dict[str, Callable[[Candidates, Assign, Model | None], Scores]] = {
    "mle": _mle,
    "mle-energy": _mle,
    "mle-time": _mle,
    "benchmark": _benchmark,
    "physical": _physical,
}


def assign_lors(candidates: Candidates, settings: Assign, model: Model | None = None) -> Assignment:
    """A triple that fails several tests is rejected for the first."""
    scores = METHODS[settings.method](candidates, settings, model)
    choice = np.argmax(np.where(scores.allowed, scores.rank, -np.inf), axis=1)
    result = Assignment(choice, np.zeros(len(choice), np.int32), scores)
    failures = [("outside_fov", ~candidates.in_fov.any(axis=1)), ("benchmark_energy", ~scores.allowed.any(axis=1))]
    limits = [
        ("time_threshold", candidates.time_log, settings.min_time_log_probability),
        ("posterior_threshold", scores.posterior, settings.min_posterior),
        ("true_probability", scores.true_probability, settings.min_true_probability),
    ]
    if settings.max_time_residual_sigma is not None:
        widest_ps = settings.max_time_residual_sigma * candidates.config.resolution.time_sigma_ps
        limits.insert(0, ("time_threshold", -np.abs(candidates.residual_ps), -widest_ps))
    for name, values, least in limits:
        if values is not None and least is not None:
            failures.append((name, result.chosen(values) < least))
    for name, failed in reversed(failures):
        result.reason[failed] = REASONS.index(name)
    return result


def check_assignable(config: Config) -> None:
    """Refuse settings under which no triple could be scored or accepted."""
    boundaries_kev(config.need_emitters(), config.resolution)
    resolution = config.resolution
    settings = config.assign
    full = settings.time_log_probability == "full"
    widths = {
        "time_fwhm_ps": resolution.typical_time_fwhm_ps,
        "energy_fwhm_percent": resolution.energy_fwhm_percent,
        "position_fwhm_mm": min(resolution.position_fwhm_mm) if full else 1.0,
    }
    for key, width in widths.items():
        if width < 1e-3:
            raise ConfigError(f"resolution.{key} is {width:g}, but the likelihood needs a width; set one above 0")
    highest = float(mle.time_log_probability(0.0, resolution, full))
    if settings.min_time_log_probability is not None and settings.min_time_log_probability >= highest:
        raise ConfigError(
            f"assign.min_time_log_probability is {settings.min_time_log_probability:g}, but no event can pass "
            f"{highest:.2f} at {resolution}; lower it, or use assign.max_time_residual_sigma"
        )
