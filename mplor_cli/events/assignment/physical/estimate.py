"""Fit the physical model to a sample of triples, by expectation maximisation and with no truth."""

from dataclasses import replace

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import Hits
from mplor_cli.base.units import NON_COLLINEARITY_SIGMA_RAD, PS_PER_NS
from mplor_cli.events.assignment.physical import spectra
from mplor_cli.events.assignment.physical.chord import Chords
from mplor_cli.events.assignment.physical.depth import estimate_depth
from mplor_cli.events.assignment.physical.model import Model, Prior, Setting
from mplor_cli.events.assignment.physical.prior import flat_prior, prior_from_counts
from mplor_cli.events.assignment.physical.score import (
    Explanations,
    densities_at,
    explain,
    explain_triples,
    unpaired_time_densities,
    without_walk,
)
from mplor_cli.events.assignment.physical.slow_delay import Residuals, mixture_in_matter, plain_residuals, slow_mixture
from mplor_cli.events.assignment.physical.timing import timing_table
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND
from mplor_cli.setup.config.schema import Assign, Config
from mplor_cli.setup.delays import NO_DELAY, Lifetime
from mplor_cli.setup.isotopes import DISPLACEMENT_PER_RANGE
from mplor_cli.setup.tracers import pooled_tracers

SAMPLE_TRIPLES = 100_000
FEW_TRIPLES = 100
#: The spectra, the shares and the delay need no more than this many.
_FIT_TRIPLES = 20_000
_DELAY_TRIPLES = 5000
#: The delay is a mixture of exponentials with these means.
LIFETIMES_PS = (0, 60, 125, 250, 400, 800, 2000)
_START_DELAY = np.array([0.3, 0.15, 0.25, 0.1, 0.1, 0.05, 0.05])
_START_SHARES = np.array([0.7, 0.1, 0.05, 0.1, 0.05])
#: The starting values count as this many triples, so that a small sample stays near them.
_START_COUNT = 10.0
_ROUNDS = 16
_DELAY_STEPS = 10
_PRIOR_ROUNDS = 6
_HARMFUL_DELAY_PS = 40.0
_HARMFUL_DELAY_SIGMA = 0.25
_LEAST_IN_MATTER_PS = 250.0  # a shorter mean delay leaves no room for a tail, and is a simulation's
_LEAST_TRUE_SHARE = 0.15  # with fewer true triples, long delays only stand in for randoms
_WALK_STEP_PS = 250.0
#: A walk must gain this much log-likelihood, and this much more for each triple: photons that scatter
#: in the object also come late with less energy, and a large sample would take that for one.
_WALK_EVIDENCE = 6.0
_WALK_EVIDENCE_EACH = 0.002


def setting_of(config: Config) -> Setting:
    isotope = pooled_tracers(config.need_emitters())
    variance_mm2 = 0.0
    if config.assign.positron_range:  # the mean square of an exponential distance, over three axes
        variance_mm2 += 2 * (DISPLACEMENT_PER_RANGE * isotope.positron_range_mm) ** 2 / 3
    if config.assign.non_collinearity:
        ring_mm = config.scanner.inner_radius_mm if config.scanner else 1.5 * config.fov.radius_mm
        variance_mm2 += (NON_COLLINEARITY_SIGMA_RAD * ring_mm / 2) ** 2
    window_ps = config.coincide.window_ns * PS_PER_NS
    return Setting(isotope.name, config.resolution, config.fov, window_ps, float(np.sqrt(variance_mm2)))


def sample_keys(hits: Hits) -> np.ndarray:
    """A pseudo-random number for each triple, from what was measured alone. The lowest make the sample."""
    words = np.ascontiguousarray(hits.energy_kev.sum(axis=1) + hits.position_mm[:, 0, 0]).view(np.int64)
    return rng.uniforms(rng.key_of("sample"), words)


def estimate_model(sample: Hits, config: Config, prior: Prior | None = None) -> Model:
    """`sample` is in random order. `prior` is an activity image; `prior: self` estimates one."""
    fit = _Fit(sample[:_FIT_TRIPLES], config, prior)
    walk_ps = config.assign.time_walk_ps
    model = fit.run(fit.start(walk_ps or 0.0), _ROUNDS)[0]
    if config.assign.prior == "self" and len(sample) >= FEW_TRIPLES:
        model = fit.run(fit.with_prior(model, _estimate_prior(sample, model)), _ROUNDS // 2)[0]
    if walk_ps is None and len(sample) >= FEW_TRIPLES:
        model = _with_walk(fit, model)
    return model if config.assign.annihilation_delay_ps else _with_slow_delay(sample, config, fit, model)


def _residuals(sample: Hits, config: Config, model: Model) -> Residuals:
    return plain_residuals(
        without_walk(sample, model.time_walk_ps), model.setting, config.coincide.group_by == "window"
    )


def _with_slow_delay(sample: Hits, config: Config, fit: "_Fit", model: Model) -> Model:
    if (delay := slow_mixture(_residuals(sample, config, model), model.setting)) is None:
        return model
    fit.hold_delay(delay)
    return fit.run(replace(model, delay=delay), _ROUNDS // 2)[0]


def _plainly_delayed(sample: Hits, config: Config) -> Model | None:
    """A model with no walk, if its delay is both significant and large enough to mislead the paper's time term."""
    if len(sample) < FEW_TRIPLES:
        return None
    fit = _Fit(sample[:_DELAY_TRIPLES], config.model_copy(update={"assign": Assign(method="physical")}), None)
    model = fit.run(fit.start(0.0), _ROUNDS)[0]
    if model.shares[0] < _LEAST_TRUE_SHARE:
        return None
    error = 1.3 / np.sqrt(len(fit.hits) * model.shares[0])  # of the mean, in sigma_t
    least_ps = max(_HARMFUL_DELAY_PS, config.resolution.time_sigma_ps * max(_HARMFUL_DELAY_SIGMA, 4 * error))
    return _with_slow_delay(sample, config, fit, model) if model.mean_delay_ps > least_ps else None


def harmful_delay_ps(sample: Hits, config: Config) -> float | None:
    return model.mean_delay_ps if (model := _plainly_delayed(sample, config)) else None


def delay_to_simulate(sample: Hits, config: Config, model: Model | None) -> tuple[Lifetime, ...] | None:
    """The delay with the tail that the window cuts off, if the triples or their `model` show any delay."""
    if (model := model or _plainly_delayed(sample, config)) is None:
        return None
    in_matter = model.mean_delay_ps > _LEAST_IN_MATTER_PS
    return (in_matter and mixture_in_matter(_residuals(sample, config, model), model.setting)) or model.delay


def _unrelated(hits: Hits, config: Config) -> Hits:
    """Triples of hits from different events, or from a plain ring if there are too few."""
    count = 6000
    draws = rng.uniforms(rng.key_of("unrelated"), np.arange(6 * count)).reshape(2, count, 3)
    if len(hits) >= FEW_TRIPLES:
        position_mm = hits.position_mm.reshape(-1, 3)[(draws[0] * 3 * len(hits)).astype(np.int64)]
    else:
        radius_mm = 1.5 * config.fov.radius_mm
        angle = 2 * np.pi * draws[0]
        z_mm = config.fov.length_mm * (draws[1] - 0.5)
        position_mm = np.stack([radius_mm * np.cos(angle), radius_mm * np.sin(angle), z_mm], axis=-1)
    return Hits(np.zeros((count, 3)), np.zeros((count, 3)), position_mm)


def _updated(start: np.ndarray, counts: np.ndarray) -> np.ndarray:
    counts = counts + _START_COUNT * start
    return np.asarray(counts / counts.sum())


class _Fit:
    """The rounds of the fit on one sample. It keeps the weights of the spectra's shapes between runs."""

    def __init__(self, hits: Hits, config: Config, prior: Prior | None) -> None:
        self.hits = hits
        self.prior = prior
        self.setting = setting_of(config)
        few = len(hits) < FEW_TRIPLES
        isotope = pooled_tracers(config.need_emitters())
        if not few:
            self.setting = replace(self.setting, depth=estimate_depth(hits.position_mm, config))
        self.basis, self.threshold_kev = spectra.fit_basis(hits.energy_kev, isotope, config.resolution, few)
        single = np.concatenate([2 * self.basis.annihilation_weights, self.basis.gamma_weights]) / 3
        self.start_weights = [self.basis.annihilation_weights, self.basis.gamma_weights, single]
        self.weights = self.start_weights
        self.bins = spectra.bin_of(hits.energy_kev)
        self.given_delay = config.assign.annihilation_delay_ps
        mixtures = [self.given_delay] if self.given_delay else [(Lifetime(mean_ps=ps),) for ps in LIFETIMES_PS]
        self.table = timing_table(mixtures, config.resolution, self.setting.smear_mm, self.setting.window_ps)
        self.unrelated = Chords(_unrelated(hits, config), self.setting)

    def hold_delay(self, delay: tuple[Lifetime, ...]) -> None:
        self.given_delay, setting = delay, self.setting
        self.table = timing_table([delay], setting.resolution, setting.smear_mm, setting.window_ps)

    def start(self, walk_ps: float) -> Model:
        densities = spectra.mixed_spectra(self.basis, *self.weights)
        model = Model(
            self.setting, len(self.hits), NO_DELAY, walk_ps, self.threshold_kev, 0.0, densities, _START_SHARES, (1, 1)
        )
        return self.with_prior(self._with_delay(model, _START_DELAY), self.prior)

    def with_prior(self, model: Model, prior: Prior | None) -> Model:
        pair, triple = self.unrelated.mean_weights(self.table, prior)
        return replace(model, prior=prior, normalisers=(max(pair, 1e-30), max(triple, 1e-30)))

    def _with_delay(self, model: Model, shares: np.ndarray) -> Model:
        if self.given_delay:
            return replace(model, delay=self.given_delay)
        parts = zip(LIFETIMES_PS, np.maximum(shares, 1e-9).tolist(), strict=True)
        return replace(model, delay=tuple(Lifetime(mean_ps=mean_ps, share=share) for mean_ps, share in parts))

    def run(self, model: Model, rounds: int, timing_only: bool = False) -> tuple[Model, float]:
        """The model after some rounds, and the log-likelihood before the last one."""
        hits = self.hits
        integrals = Chords(without_walk(hits, model.time_walk_ps), self.setting).integrals(self.table, model.prior)
        unpaired = unpaired_time_densities(hits, self.setting, model.mean_delay_ps)
        delay = np.ones(1) if self.given_delay else np.array([part.share for part in model.delay])
        for _ in range(rounds):
            triple = integrals.triple @ delay
            parts = explain(densities_at(hits.energy_kev, model.spectra), integrals.pair, triple, unpaired, model)
            total = parts.total
            parts = Explanations(*(part / total for part in parts))
            if not self.given_delay:
                delay = _fit_delay(delay, integrals.triple, triple, parts.true + parts.scattered)
            if not timing_only:
                model = self._with_spectra(model, parts)
            model = replace(model, shares=_updated(_START_SHARES, np.array([part.sum() for part in parts])))
        return self._with_delay(model, delay), float(np.log(total).sum())

    def _with_spectra(self, model: Model, parts: Explanations) -> Model:
        """Give each photon to the spectra in the shares that `parts` found, and then to their shapes."""

        def by_photon(by_candidate: np.ndarray, role: np.ndarray) -> np.ndarray:
            return np.asarray(by_candidate @ np.eye(3)[role])

        in_pair = by_photon(parts.true, FIRST) + by_photon(parts.true, SECOND)
        gamma = by_photon(parts.true + parts.scattered, GAMMA)
        single = by_photon(parts.pair_and_random, GAMMA) + parts.one_decay_no_pair + parts.random_no_pair
        shapes = [self.basis.annihilation, self.basis.gamma, np.vstack([self.basis.annihilation, self.basis.gamma])]
        weights = []
        for share, shape, old, start in zip(
            (in_pair, gamma, single), shapes, self.weights, self.start_weights, strict=True
        ):
            counts = np.bincount(self.bins.ravel(), share.ravel(), len(spectra.ENERGY_KEV))
            weights.append(_updated(start, old * (shape @ (counts / (old @ shape)))))
        self.weights = weights
        peak_share = float(weights[1][self.basis.gamma_is_peak].sum())
        return replace(model, spectra=spectra.mixed_spectra(self.basis, *weights), gamma_peak_share=peak_share)


def _fit_delay(shares: np.ndarray, by_lifetime: np.ndarray, mixed: np.ndarray, one_decay: np.ndarray) -> np.ndarray:
    """Several steps on the lifetimes' shares alone, which converge slowly because the lifetimes overlap."""
    rest = 1 - one_decay.sum(axis=1)
    own = np.einsum("nc,ncm->nm", one_decay / np.maximum(mixed, 1e-250), by_lifetime)
    for _ in range(_DELAY_STEPS):
        counts = shares * ((1 / np.maximum(own @ shares + rest, 1e-250)) @ own) + _START_DELAY
        shares = counts / counts.sum()
    return shares


def _with_walk(fit: _Fit, model: Model) -> Model:
    """Climb the likelihood in the walk's amplitude. It stays zero unless the data insist."""
    tried: dict[float, tuple[Model, float]] = {}

    def evidence(walk_ps: float) -> float:
        if walk_ps not in tried:
            nearest = tried[min(tried, key=lambda other: abs(other - walk_ps))][0] if tried and walk_ps else model
            tried[walk_ps] = fit.run(replace(nearest, time_walk_ps=walk_ps), 4, timing_only=True)
        return tried[walk_ps][1]

    best = 0.0
    for step_ps in (_WALK_STEP_PS, _WALK_STEP_PS / 2, _WALK_STEP_PS / 4):
        for _ in range(16):
            previous = best
            best = max((best, best + step_ps, best - step_ps), key=evidence)
            if best == previous:
                break
        if best == 0:
            break
    if best == 0:
        return model
    # Later trials have had more rounds, which alone raises the likelihood. Give no walk the same chance.
    walking, still = (fit.run(replace(tried[best][0], time_walk_ps=ps), 2 * _ROUNDS, True) for ps in (best, 0.0))
    believed = walking[1] - still[1] > _WALK_EVIDENCE + _WALK_EVIDENCE_EACH * len(fit.hits)
    return fit.run(walking[0] if believed else still[0], _ROUNDS // 2)[0]


def _estimate_prior(sample: Hits, model: Model) -> Prior:
    """Where the sample's decays were: each round places them under the last round's answer."""
    chords = Chords(without_walk(sample, model.time_walk_ps), model.setting)
    prior = flat_prior(model.setting.fov)
    for _ in range(_PRIOR_ROUNDS):
        parts = explain_triples(sample, replace(model, prior=prior))[0]
        counts = chords.origins(model.timing, prior, (parts.true + parts.scattered) / parts.total)
        prior = prior_from_counts(counts, model.setting)
    return prior
