"""Choose each triple's LOR, by any of the methods, and apply the thresholds.

Any two of a triple's three photons may be the annihilation pair, so it has three candidate LORs, in the order of
`geometry.CANDIDATES`. Arrays of (n, 3) hold a value for each of n triples' three candidates.

A method only scores the candidates. `assign_lors` then picks the best one and applies the thresholds, in the same way
for every method.

To add a method:

1. Write a function like `_mle`. It takes the `Candidates`, the config's `assign` section and the `MethodModel`, and
   returns `Scores`. It is called on batches, from several threads, so it must keep no state.
2. List it in `METHODS`, under the name that `assign.method` is to take.
3. Add that name to `BUILT_IN_METHODS` in `setup/config/methods.py`.

Users need none of that for a function of their own: see `own_method.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import Hits
from mplor_cli.events.assignment import mle
from mplor_cli.events.assignment.benchmark import benchmark_allows
from mplor_cli.events.assignment.own_method import OwnMethod
from mplor_cli.events.assignment.physical.model import Model
from mplor_cli.events.assignment.physical.score import score_triples
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND, candidate_chords, length
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.assign import Assign
from mplor_cli.setup.config.schema import Config

#: Why a triple was rejected. Its `reason` is an index into this, and zero means accepted. Files store the index, so
#: only append to this.
REASONS = (
    "",
    "outside_fov",
    "benchmark_energy",
    "time_threshold",
    "posterior_threshold",
    "true_probability",
    "ruled_out",
)
#: What a method needs beside the config: the fitted model for `physical`, the loaded function for a user's own, and
#: else nothing.
MethodModel = Model | OwnMethod | None
#: A resolution below this, in its own unit, counts as no width at all.
_LEAST_WIDTH = 1e-3


@dataclass
class Candidates:
    """The three candidate LORs of each triple, with the terms of the paper's likelihood.

    Each term is computed when it is first asked for, and then cached.
    """

    hits: Hits
    config: Config

    @cached_property
    def chord(self) -> np.ndarray:
        """Where each LOR enters and leaves the FOV, as shares of its length. The shape is (2, n, 3)."""
        return candidate_chords(self.hits.position_mm, self.config.fov)

    @cached_property
    def in_fov(self) -> np.ndarray:
        """Whether each LOR crosses the FOV, as (n, 3)."""
        enter, leave = self.chord
        return np.asarray(leave >= enter)

    @cached_property
    def chord_mm(self) -> np.ndarray:
        """The length of each LOR within the FOV, as (n, 3). It is negative for one that misses."""
        enter, leave = self.chord
        position_mm = self.hits.position_mm
        return np.asarray((leave - enter) * length(position_mm[:, SECOND] - position_mm[:, FIRST]))

    @cached_property
    def energy_log(self) -> np.ndarray:
        """The paper's energy log-probability of each candidate, as (n, 3). With no energies it is zero."""
        if not self.config.has_energies:
            return np.zeros(self.in_fov.shape)
        emitters = self.config.need_emitters()
        return mle.energy_log_probability_of_any(self.hits.energy_kev, emitters, self.config.resolution)

    @cached_property
    def residual_ps(self) -> np.ndarray:
        """How much later each candidate's gamma arrived than its pair predicts, as (n, 3)."""
        return mle.time_residual_ps(self.hits)

    @cached_property
    def time_log(self) -> np.ndarray:
        """The paper's time log-probability of each candidate, as (n, 3). With no TOF it is zero."""
        if not self.config.has_tof:
            return np.zeros(self.in_fov.shape)
        full = self.config.assign.time_log_probability == "full"
        return mle.time_log_probability(self.residual_ps, self.config.resolution, full)


class Scores(NamedTuple):
    """What a method makes of the candidates, in arrays of (n, 3). Only the first two are required."""

    #: The allowed candidate with the highest rank wins. The scale is the method's own.
    rank: np.ndarray
    #: Which candidates may win. A method must itself leave out those that are not `Candidates.in_fov`. A triple that
    #: crosses the FOV and has none allowed is rejected as `benchmark_energy`, or as `ruled_out` by a user's method.
    allowed: np.ndarray
    #: The probability that each candidate is the right one. `assign.min_posterior` applies to the winner's.
    posterior: np.ndarray | None = None
    #: Each candidate's share in a reconstruction, with no assumption about where the activity is.
    weight: np.ndarray | None = None
    #: The probability that the candidate is right and its triple is neither scattered nor random.
    #: `assign.min_true_probability` applies to the winner's.
    true_probability: np.ndarray | None = None


class Assignment(NamedTuple):
    """The outcome for n triples: each one's chosen candidate, and whether it was accepted."""

    choice: np.ndarray  # (n,) a row of geometry.CANDIDATES; meaningless if no candidate is allowed
    reason: np.ndarray  # (n,) an index into REASONS
    scores: Scores

    @property
    def accepted(self) -> np.ndarray:
        """Whether each triple has a LOR that passed every threshold, as (n,)."""
        return self.reason == 0

    def chosen(self, values: np.ndarray) -> np.ndarray:
        """Pick the chosen candidate's value for each triple: (n,) from (n, 3)."""
        return values[np.arange(len(values)), self.choice]


def _mle(candidates: Candidates, settings: Assign, model: MethodModel) -> Scores:
    """Score by the paper's likelihood. For `mle-energy` and `mle-time`, one of `settings.weights` is zero."""
    score = mle.log_score(candidates.energy_log, candidates.time_log, settings.weights)
    posterior = mle.posterior(score, candidates.in_fov)
    # With nothing to choose by, the LORs share the event equally. The one that is named has the most FOV on it.
    has_evidence = candidates.config.has_energies or candidates.config.has_tof
    rank = score if has_evidence else candidates.chord_mm
    return Scores(rank=rank, allowed=candidates.in_fov, posterior=posterior, weight=posterior)


def _benchmark(candidates: Candidates, settings: Assign, model: MethodModel) -> Scores:
    """Score by the gamma's energy, among the candidates that the benchmark's energy rules allow."""
    energy_kev = candidates.hits.energy_kev
    isotope = candidates.config.need_emitters()[-1]  # of several emitters, the one with the lowest line
    allowed = benchmark_allows(energy_kev, isotope, settings.benchmark_pair_window_kev)
    return Scores(rank=energy_kev[:, GAMMA], allowed=allowed & candidates.in_fov)


def _physical(candidates: Candidates, settings: Assign, model: MethodModel) -> Scores:
    """Score by the physical model, which allows for the annihilation delay, scatter and randoms."""
    assert isinstance(model, Model)
    posterior, weight, true_probability = score_triples(candidates.hits, candidates.chord, model)
    return Scores(
        rank=posterior, allowed=candidates.in_fov, posterior=posterior, weight=weight, true_probability=true_probability
    )


def _own(candidates: Candidates, settings: Assign, model: MethodModel) -> Scores:
    """Score by a user's function, whose log-weights are taken as `_mle` takes its likelihood."""
    assert isinstance(model, OwnMethod)
    log_weight = model.log_weights(candidates.hits)[:, GAMMA]
    allowed = candidates.in_fov & np.isfinite(log_weight)
    score = np.where(allowed, log_weight, 0.0)
    posterior = mle.posterior(score, allowed)
    return Scores(rank=score, allowed=allowed, posterior=posterior, weight=posterior)


#: The function that scores the candidates, for each `Assign.family` of methods.
METHODS: dict[str, Callable[[Candidates, Assign, MethodModel], Scores]] = {
    "mle": _mle,
    "benchmark": _benchmark,
    "physical": _physical,
    "own": _own,
}


def assign_lors(candidates: Candidates, settings: Assign, model: MethodModel = None) -> Assignment:
    """Choose each triple's best allowed candidate by `settings.method`, and reject the triples that fail a test.

    A triple that fails several tests is rejected for the first.
    """
    scores = METHODS[settings.family](candidates, settings, model)
    choice = np.argmax(np.where(scores.allowed, scores.rank, -np.inf), axis=1)
    result = Assignment(choice, np.zeros(len(choice), np.int32), scores)
    for reason, failed in reversed(_failures(candidates, settings, result)):  # so the first is written last
        result.reason[failed] = REASONS.index(reason)
    return result


def _failures(candidates: Candidates, settings: Assign, result: Assignment) -> list[tuple[str, np.ndarray]]:
    """The tests that apply, in order. Each is a name in `REASONS`, with an (n,) mask of the triples that fail it."""
    scores = result.scores
    crosses_fov = np.asarray(candidates.in_fov.any(axis=1))
    has_allowed = np.asarray(scores.allowed.any(axis=1))
    none_allowed = "ruled_out" if settings.family == "own" else "benchmark_energy"
    failures: list[tuple[str, np.ndarray]] = [("outside_fov", ~crosses_fov), (none_allowed, ~has_allowed)]
    if settings.max_time_residual_sigma is not None:
        widest_ps = settings.max_time_residual_sigma * candidates.config.resolution.time_sigma_ps
        failures.append(("time_threshold", np.abs(result.chosen(candidates.residual_ps)) > widest_ps))
    lower_limits = [
        ("time_threshold", candidates.time_log, settings.min_time_log_probability),
        ("posterior_threshold", scores.posterior, settings.min_posterior),
        ("true_probability", scores.true_probability, settings.min_true_probability),
    ]
    for reason, values, least in lower_limits:
        if values is not None and least is not None:
            failures.append((reason, result.chosen(values) < least))
    return failures


def _check_measured(config: Config) -> None:
    """Refuse a method or a cut that needs energies or TOF, if the data have none."""
    settings = config.assign
    method = f"assign.method: {settings.method}"
    if not config.has_energies:
        if settings.method in ("benchmark", "mle-energy"):
            raise ConfigError(f"{method} needs energies, and the list has none; use mle or physical")
        if len(config.emitters) > 1:
            raise ConfigError(
                f"only energies tell {config.emitter_names} apart, and the list has none; give one gamma emitter"
            )
    if not config.has_tof:
        if settings.method == "mle-time":
            raise ConfigError(f"{method} needs TOF, and the data have none; use mle or physical")
        for key in ("min_time_log_probability", "max_time_residual_sigma"):
            if getattr(settings, key) is not None:
                raise ConfigError(f"assign.{key} needs TOF, and the data have none; set it to null")


def check_assignable(config: Config) -> None:
    """Refuse settings under which no triple could be scored or accepted, with a `ConfigError`."""
    _check_measured(config)
    boundaries_kev(config.need_emitters(), config.resolution)  # raises if two emitters' lines are too close
    resolution = config.resolution
    settings = config.assign
    full = settings.time_log_probability == "full"
    widths = {}
    if config.has_tof:
        widths["time_fwhm_ps"] = resolution.typical_time_fwhm_ps
    if config.has_energies:
        widths["energy_fwhm_percent"] = resolution.energy_fwhm_percent
    if full and config.has_tof:
        widths["position_fwhm_mm"] = min(resolution.position_fwhm_mm)
    for key, width in widths.items():
        if width < _LEAST_WIDTH:
            raise ConfigError(f"resolution.{key} is {width:g}, but the likelihood needs a width; set one above 0")
    if settings.min_time_log_probability is None:
        return
    highest = float(mle.time_log_probability(0.0, resolution, full))
    if settings.min_time_log_probability >= highest:
        raise ConfigError(
            f"assign.min_time_log_probability is {settings.min_time_log_probability:g}, but no event can pass "
            f"{highest:.2f} at {resolution}; lower it, or use assign.max_time_residual_sigma"
        )
