"""Fit the physical model to a sample of triples, by expectation maximisation (EM) and with no truth.

Each round of EM shares every triple out among the explanations, by their likelihoods. From those shares it updates the
delay, the spectra, and each explanation's share of all triples. `estimate_model` lists the stages of the fit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import Hits
from mplor_cli.base.units import NON_COLLINEARITY_SIGMA_RAD, PS_PER_NS
from mplor_cli.events.assignment.physical import spectra
from mplor_cli.events.assignment.physical.chord import Chords
from mplor_cli.events.assignment.physical.depth import Depth, estimate_depth
from mplor_cli.events.assignment.physical.model import EXPLANATIONS, Model, Prior, Setting
from mplor_cli.events.assignment.physical.prior import flat_prior, prior_from_counts
from mplor_cli.events.assignment.physical.score import (
    Explanations,
    densities_at,
    explain,
    explain_triples,
    unpaired_time_densities,
    without_walk,
)
from mplor_cli.events.assignment.physical.slow_delay import (
    Residuals,
    hidden_loss,
    mixture_in_matter,
    plain_residuals,
    slow_mixture,
)
from mplor_cli.events.assignment.physical.timing import timing_table
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND
from mplor_cli.setup.config.assign import Assign
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.delays import NO_DELAY, DelayComponent
from mplor_cli.setup.isotopes import DISPLACEMENT_PER_RANGE
from mplor_cli.setup.tracers import pooled_tracers

#: The size of the sample. Only the prior and the slow part of the delay use all of it.
SAMPLE_TRIPLES = 100_000
#: With fewer triples than this, the depth, the time walk and the prior are not estimated.
FEW_TRIPLES = 100
#: The spectra, the shares and the delay need no more triples than this.
_FIT_TRIPLES = 20_000
#: A fit that only asks whether there is a delay uses this many.
_DELAY_TRIPLES = 5000
#: How many triples of unrelated hits the normalisers are averaged over.
_UNRELATED_TRIPLES = 6000
#: The ring's radius over the FOV's, where nothing else gives it.
_RING_PER_FOV_RADIUS = 1.5

#: The delay is a mixture of exponentials with these means.
LIFETIMES_PS = (0, 60, 125, 250, 400, 800, 2000)
#: The starting share of each of `LIFETIMES_PS`.
_START_DELAY = np.array([0.3, 0.15, 0.25, 0.1, 0.1, 0.05, 0.05])
#: The starting share of each of `EXPLANATIONS`.
_START_SHARES = np.array([0.7, 0.1, 0.05, 0.1, 0.05])
#: The starting shares and spectra count as this many triples, so that a small sample stays near them.
_START_COUNT = 10.0

#: The rounds of EM in the first fit. A refit takes half as many.
_ROUNDS = 16
#: The updates of the delay within each round.
_DELAY_STEPS = 10
#: The updates of the prior, for `prior: self`.
_PRIOR_ROUNDS = 6

#: A mean delay must be longer than this to count as misleading the paper's time term.
_HARMFUL_DELAY_PS = 40.0
#: It must also be longer than this many sigmas of a single's time.
_HARMFUL_DELAY_SIGMA = 0.25
#: It must also be this many standard errors above zero.
_DELAY_STANDARD_ERRORS = 4
#: A mean delay up to this leaves no room for a tail, so it is a simulation's and not that of matter.
_LEAST_IN_MATTER_PS = 250.0
#: With a lower share of true triples, long delays only stand in for randoms.
_LEAST_TRUE_SHARE = 0.15

#: The first step in the search for the time walk's amplitude. It is then halved, twice.
_WALK_STEP_PS = 250.0
#: The search takes at most this many steps of each size.
_MOST_WALK_STEPS = 16
#: The rounds of EM for each amplitude that is tried.
_WALK_TRIAL_ROUNDS = 4
#: A walk must gain this much log-likelihood.
_WALK_EVIDENCE = 6.0
#: It must gain this much more for each triple. Photons that scatter in the object also come late with less energy, and
#: a large sample would take that for a walk.
_WALK_EVIDENCE_EACH = 0.002


def setting_of(config: Config) -> Setting:
    """The conditions that the config sets for a model. Several gamma emitters are pooled into one."""
    isotope = pooled_tracers(config.need_emitters())
    variance_mm2 = 0.0
    if config.assign.positron_range:  # the mean square of an exponential distance, over three axes
        variance_mm2 += 2 * (DISPLACEMENT_PER_RANGE * isotope.positron_range_mm) ** 2 / 3
    if config.assign.non_collinearity:
        ring_mm = config.scanner.inner_radius_mm if config.scanner else _RING_PER_FOV_RADIUS * config.fov.radius_mm
        variance_mm2 += (NON_COLLINEARITY_SIGMA_RAD * ring_mm / 2) ** 2
    window_ps = config.coincide.window_ns * PS_PER_NS
    resolution = config.resolution
    if not config.has_tof:  # no score then depends on the timing table, but it needs a width to be made
        resolution = resolution.without(["time"]).model_copy(update={"time_fwhm_ps": window_ps})
    smear_mm = float(np.sqrt(variance_mm2))
    return Setting(
        isotope.name, resolution, config.fov, window_ps, smear_mm, Depth(), config.has_tof, config.has_energies
    )


def sample_keys(hits: Hits) -> np.ndarray:
    """A pseudo-random number for each triple, from what was measured alone. The lowest make the sample."""
    # Triples with no energies all have the same nominal ones, and one coordinate alone would not tell them apart.
    are_nominal = np.ptp(hits.energy_kev, axis=1) == 0
    all_coordinates = hits.position_mm.reshape(-1, 9) @ np.sqrt(np.arange(2, 11))
    place = np.where(are_nominal, all_coordinates, hits.position_mm[:, 0, 0])
    words = np.ascontiguousarray(hits.energy_kev.sum(axis=1) + place).view(np.int64)
    return rng.uniforms(rng.key_of("sample"), words)


def estimate_model(sample: Hits, config: Config, prior: Prior | None = None) -> Model:
    """Fit a model to a sample of triples, which must be in random order.

    The shares, the spectra and the delay come first. The prior, the time walk and the slow part of the delay follow,
    each only if the config leaves it to be estimated. `prior` is one that was made from a given activity image.
    """
    settings = config.assign
    has_enough = len(sample) >= FEW_TRIPLES
    fit = _Fit(sample[:_FIT_TRIPLES], config, prior)
    model = fit.run(fit.start(settings.time_walk_ps or 0.0), _ROUNDS).model
    if settings.prior == "self" and has_enough:
        model = fit.with_prior(model, _estimate_prior(sample, model))
        model = fit.run(model, _ROUNDS // 2).model
    if settings.time_walk_ps is None and has_enough and config.has_tof and config.has_energies:
        model = _with_walk(fit, model)
    if config.has_tof and not settings.annihilation_delay_ps:
        model = _with_slow_delay(sample, config, fit, model)
    return model


def _residuals(sample: Hits, config: Config, model: Model) -> Residuals:
    """The gamma's time residuals in the triples whose roles are plain, corrected for the model's walk."""
    corrected = without_walk(sample, model.time_walk_ps)
    return plain_residuals(corrected, model.setting, windowed=config.coincide.group_by == "window")


def _with_slow_delay(sample: Hits, config: Config, fit: "_Fit", model: Model) -> Model:
    """Refit the model with its delay held at the one from `slow_mixture`, if that finds a slow part."""
    delay = slow_mixture(_residuals(sample, config, model), model.setting)
    if delay is None:
        return model
    fit.hold_delay(delay)
    return fit.run(replace(model, delay=delay), _ROUNDS // 2).model


def _model_if_delayed(sample: Hits, config: Config) -> Model | None:
    """Fit a model with no walk. Return it if its delay is significant, and could mislead the paper's time term."""
    if len(sample) < FEW_TRIPLES or not config.has_tof:
        return None
    default_config = config.model_copy(update={"assign": Assign(method="physical")})
    fit = _Fit(sample[:_DELAY_TRIPLES], default_config, prior=None)
    model = fit.run(fit.start(walk_ps=0.0), _ROUNDS).model
    true_share = model.shares[EXPLANATIONS.index("true")]
    if true_share < _LEAST_TRUE_SHARE:
        return None
    # Both are in sigmas of a single's time. One triple's residual spreads by about 1.3 of those.
    error_of_mean = 1.3 / np.sqrt(len(fit.hits) * true_share)
    least_sigmas = max(_HARMFUL_DELAY_SIGMA, _DELAY_STANDARD_ERRORS * error_of_mean)
    least_ps = max(_HARMFUL_DELAY_PS, config.resolution.time_sigma_ps * least_sigmas)
    return _with_slow_delay(sample, config, fit, model) if model.mean_delay_ps > least_ps else None


def harmful_delay_ps(sample: Hits, config: Config) -> float | None:
    """The triples' mean annihilation delay, if it is significant and could mislead the paper's time term."""
    model = _model_if_delayed(sample, config)
    return None if model is None else model.mean_delay_ps


def delay_to_simulate(sample: Hits, config: Config, model: Model | None) -> tuple[DelayComponent, ...] | None:
    """The annihilation delay for a simulation of these triples, with the tail that the window cuts off.

    It starts from `model`. Without one it is fitted to the triples, and is None unless they plainly show a delay.
    """
    if model is None:
        model = _model_if_delayed(sample, config)
    if model is None:
        return None
    if model.mean_delay_ps > _LEAST_IN_MATTER_PS and config.has_energies:
        in_matter = mixture_in_matter(_residuals(sample, config, model), model.setting)
        if in_matter:
            return in_matter
    return model.delay


def loss_to_hidden_tail(sample: Hits, config: Config, delay: tuple[DelayComponent, ...]) -> float:
    """The share of the triples that would be missing if the window hid a delay like tissue's: see `hidden_loss`."""
    setting = setting_of(config)
    return hidden_loss(plain_residuals(sample, setting, windowed=config.coincide.group_by == "window"), setting, delay)


def _unrelated(hits: Hits, config: Config) -> Hits:
    """Make triples of unrelated positions: hits drawn from the sample, or from a plain ring if it has too few."""
    count = _UNRELATED_TRIPLES
    draws = rng.uniforms(rng.key_of("unrelated"), np.arange(6 * count)).reshape(2, count, 3)
    if len(hits) >= FEW_TRIPLES:
        drawn_hit = (draws[0] * 3 * len(hits)).astype(np.int64)
        position_mm = hits.position_mm.reshape(-1, 3)[drawn_hit]
    else:
        radius_mm = _RING_PER_FOV_RADIUS * config.fov.radius_mm
        angle = 2 * np.pi * draws[0]
        z_mm = config.fov.length_mm * (draws[1] - 0.5)
        position_mm = np.stack([radius_mm * np.cos(angle), radius_mm * np.sin(angle), z_mm], axis=-1)
    return Hits(np.zeros((count, 3)), np.zeros((count, 3)), position_mm)


def _updated_shares(start: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Turn counts into shares that sum to one, after adding `_START_COUNT` counts in the `start` shares."""
    counts = counts + _START_COUNT * start
    return np.asarray(counts / counts.sum())


class _Fitted(NamedTuple):
    """A model after some rounds of EM, and the sample's log-likelihood before the last of them."""

    model: Model
    log_likelihood: float


class _Fit:
    """The EM fit on one sample. It keeps the weights of the spectra's shapes from one run to the next."""

    def __init__(self, hits: Hits, config: Config, prior: Prior | None) -> None:
        self.hits = hits
        self.prior = prior
        self.setting = setting_of(config)
        few = len(hits) < FEW_TRIPLES
        if not few:
            self.setting = replace(self.setting, depth=estimate_depth(hits.position_mm, config))

        isotope = pooled_tracers(config.need_emitters())
        self.basis, self.threshold_kev = spectra.fit_basis(hits.energy_kev, isotope, config.resolution, few)
        # One array for each spectrum that is fitted: the annihilation photon's, the gamma's and any single's.
        self.start_weights = [self.basis.annihilation_weights, self.basis.gamma_weights, self.basis.single_weights]
        self.weights = self.start_weights
        self.energy_bins = spectra.bin_of(hits.energy_kev)

        # A delay that is held has one column in the table. One that is fitted has a column for each lifetime.
        self.held_delay = config.assign.annihilation_delay_ps or (None if config.has_tof else NO_DELAY)
        mixtures = [self.held_delay] if self.held_delay else [(DelayComponent(mean_ps=ps),) for ps in LIFETIMES_PS]
        self.table = timing_table(mixtures, self.setting.resolution, self.setting.smear_mm, self.setting.window_ps)
        self.unrelated = Chords(_unrelated(hits, config), self.setting)

    def hold_delay(self, delay: tuple[DelayComponent, ...]) -> None:
        """Use this delay in all later runs, and fit it no more."""
        self.held_delay = delay
        self.table = timing_table([delay], self.setting.resolution, self.setting.smear_mm, self.setting.window_ps)

    def start(self, walk_ps: float) -> Model:
        """The model that the fit starts from, with a time walk of this amplitude."""
        model = Model(
            setting=self.setting,
            sample_triples=len(self.hits),
            delay=NO_DELAY,  # set below
            time_walk_ps=walk_ps,
            threshold_kev=self.threshold_kev,
            gamma_peak_share=0.0,
            spectra=spectra.mixed_spectra(self.basis, *self.weights),
            shares=_START_SHARES,
            normalisers=(1, 1),  # set below
        )
        model = self._with_delay(model, _START_DELAY)
        return self.with_prior(model, self.prior)

    def with_prior(self, model: Model, prior: Prior | None) -> Model:
        """The model with this prior, and with the normalisers that go with it."""
        pair, triple = self.unrelated.mean_weights(self.table, prior)
        return replace(model, prior=prior, normalisers=(max(pair, 1e-30), max(triple, 1e-30)))

    def _with_delay(self, model: Model, shares: np.ndarray) -> Model:
        """The model with the held delay, or else with these shares of `LIFETIMES_PS`."""
        if self.held_delay:
            return replace(model, delay=self.held_delay)
        lifetimes = zip(LIFETIMES_PS, np.maximum(shares, 1e-9).tolist(), strict=True)
        return replace(model, delay=tuple(DelayComponent(mean_ps=mean_ps, share=share) for mean_ps, share in lifetimes))

    def run(self, model: Model, rounds: int, timing_only: bool = False) -> _Fitted:
        """Improve a model by some rounds of EM. With `timing_only`, its spectra stay as they are."""
        hits = self.hits
        chords = Chords(without_walk(hits, model.time_walk_ps), self.setting)
        integrals = chords.integrals(self.table, model.prior)
        unpaired = unpaired_time_densities(hits, self.setting, model.mean_delay_ps)
        delay_shares = np.ones(1) if self.held_delay else np.array([lifetime.share for lifetime in model.delay])
        for _ in range(rounds):
            # Expectation: the probability of each explanation, for each triple.
            triple = integrals.triple @ delay_shares
            energy = densities_at(hits.energy_kev, model)
            explanations = explain(energy, integrals.pair, triple, unpaired, model)
            likelihood = explanations.total
            posteriors = Explanations(*(explanation / likelihood for explanation in explanations))

            # Maximisation.
            if not self.held_delay:
                with_gamma = posteriors.true + posteriors.scattered
                delay_shares = _fit_delay(delay_shares, integrals.triple, triple, with_gamma)
            if self.setting.has_energies and not timing_only:
                model = self._with_spectra(model, posteriors)
            counts = np.array([posterior.sum() for posterior in posteriors])
            model = replace(model, shares=_updated_shares(_START_SHARES, counts))
        return _Fitted(self._with_delay(model, delay_shares), float(np.log(likelihood).sum()))

    def _with_spectra(self, model: Model, posteriors: Explanations) -> Model:
        """Update the spectra: share each photon out among them by `posteriors`, and then among their shapes."""

        def by_photon(by_candidate: np.ndarray, role: np.ndarray) -> np.ndarray:
            """Give each candidate's value to the photon that has this role in it. Both are (n, 3)."""
            return np.asarray(by_candidate @ np.eye(3)[role])

        as_annihilation = by_photon(posteriors.true, FIRST) + by_photon(posteriors.true, SECOND)
        as_gamma = by_photon(posteriors.true + posteriors.scattered, GAMMA)
        as_single = (
            by_photon(posteriors.pair_and_random, GAMMA) + posteriors.one_decay_no_pair + posteriors.random_no_pair
        )
        by_spectrum = zip(
            (as_annihilation, as_gamma, as_single),
            (self.basis.annihilation, self.basis.gamma, self.basis.single),
            self.weights,
            self.start_weights,
            strict=True,
        )
        new_weights = []
        for photon_shares, shapes, weights, start_weights in by_spectrum:
            histogram = np.bincount(self.energy_bins.ravel(), photon_shares.ravel(), len(spectra.ENERGY_KEV))
            counts_by_shape = weights * (shapes @ (histogram / (weights @ shapes)))
            new_weights.append(_updated_shares(start_weights, counts_by_shape))
        self.weights = new_weights

        _, gamma_weights, _ = new_weights
        peak_share = float(gamma_weights[self.basis.gamma_is_peak].sum())
        return replace(model, spectra=spectra.mixed_spectra(self.basis, *new_weights), gamma_peak_share=peak_share)


def _fit_delay(shares: np.ndarray, by_lifetime: np.ndarray, mixed: np.ndarray, with_gamma: np.ndarray) -> np.ndarray:
    """Update the lifetimes' shares alone, by several steps. They converge slowly, because the lifetimes overlap.

    Args:
        shares: (lifetimes,), the present shares.
        by_lifetime: (n, 3, lifetimes), each candidate's `Integrals.triple` under each lifetime.
        mixed: (n, 3), the same under the present shares.
        with_gamma: (n, 3), the probability that the candidate is a pair with its own gamma.
    """
    # A triple's likelihood under other shares, relative to the present one, is `slopes @ shares + without_gamma`.
    without_gamma = 1 - with_gamma.sum(axis=1)
    slopes = np.einsum("nc,ncm->nm", with_gamma / np.maximum(mixed, 1e-250), by_lifetime)
    for _ in range(_DELAY_STEPS):
        likelihood = np.maximum(slopes @ shares + without_gamma, 1e-250)
        counts = shares * ((1 / likelihood) @ slopes) + _START_DELAY
        shares = counts / counts.sum()
    return shares


def _with_walk(fit: _Fit, model: Model) -> Model:
    """Refit the model with a time walk. The walk stays zero unless it plainly raises the likelihood."""
    walking = _likeliest_walk(fit, model)
    if walking.time_walk_ps == 0:
        return model
    # Later trials have had more rounds, which alone raises the likelihood. So a walk of zero gets the same start.
    with_walk = fit.run(walking, 2 * _ROUNDS, timing_only=True)
    no_walk = fit.run(replace(walking, time_walk_ps=0.0), 2 * _ROUNDS, timing_only=True)
    gain = with_walk.log_likelihood - no_walk.log_likelihood
    is_significant = gain > _WALK_EVIDENCE + _WALK_EVIDENCE_EACH * len(fit.hits)
    return fit.run(with_walk.model if is_significant else no_walk.model, _ROUNDS // 2).model


def _likeliest_walk(fit: _Fit, model: Model) -> Model:
    """Climb the likelihood in the walk's amplitude, from zero and in ever smaller steps. Returns the best trial."""
    trials: dict[float, _Fitted] = {}

    def log_likelihood(walk_ps: float) -> float:
        if walk_ps not in trials:
            start = model
            if trials and walk_ps:
                nearest_ps = min(trials, key=lambda tried_ps: abs(tried_ps - walk_ps))
                start = trials[nearest_ps].model
            trials[walk_ps] = fit.run(replace(start, time_walk_ps=walk_ps), _WALK_TRIAL_ROUNDS, timing_only=True)
        return trials[walk_ps].log_likelihood

    best_ps = 0.0
    for step_ps in (_WALK_STEP_PS, _WALK_STEP_PS / 2, _WALK_STEP_PS / 4):
        for _ in range(_MOST_WALK_STEPS):
            previous_ps = best_ps
            best_ps = max((best_ps, best_ps + step_ps, best_ps - step_ps), key=log_likelihood)
            if best_ps == previous_ps:
                break
        if best_ps == 0:
            break
    return trials[best_ps].model


def _estimate_prior(sample: Hits, model: Model) -> Prior:
    """Estimate where the sample's decays were. Each round places them under the last round's prior."""
    chords = Chords(without_walk(sample, model.time_walk_ps), model.setting)
    prior = flat_prior(model.setting.fov)
    for _ in range(_PRIOR_ROUNDS):
        explanations = explain_triples(sample, replace(model, prior=prior))[0]
        with_gamma = (explanations.true + explanations.scattered) / explanations.total
        counts = chords.origins(model.timing, prior, with_gamma)
        prior = prior_from_counts(counts, model.setting)
    return prior
