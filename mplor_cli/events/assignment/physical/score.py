"""The likelihood of each explanation of a triple, and the probabilities that follow.

Every likelihood is a density in the three energies and the two time differences, relative to three
unrelated positions, so that they can be compared.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.assignment.physical.chord import Chords, Integrals
from mplor_cli.events.assignment.physical.model import Model, Setting, Spectra
from mplor_cli.events.assignment.physical.spectra import ENERGY_KEV
from mplor_cli.physics.densities import log_gaussian
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND
from mplor_cli.physics.response import time_walk_ps

#: Keeps sums of likelihoods above zero, so that they can be divided by.
_TINY = 1e-250
#: The share of the `random_no_pair` triples that hold two photons of one decay, and an unrelated one.
_TWO_DECAYS_SHARE = 0.9
#: The share of them that hold three unrelated photons.
_THREE_DECAYS_SHARE = 0.1
#: The floor of the prior's integral along a LOR, where a weight is divided by it.
_LEAST_TOF_INTEGRAL = 1e-3


class Explanations(NamedTuple):
    """Each explanation's share times its likelihood, for n triples, in the order of `model.EXPLANATIONS`."""

    true: np.ndarray  # (n, 3)
    scattered: np.ndarray  # (n, 3)
    pair_and_random: np.ndarray  # (n, 3)
    one_decay_no_pair: np.ndarray  # (n, 1)
    random_no_pair: np.ndarray  # (n, 1)

    @property
    def total(self) -> np.ndarray:
        """The sum over all explanations and candidates, as (n, 1). It is never zero."""
        return np.asarray(sum(map(_row_sums, self)) + _TINY)


def _row_sums(values: np.ndarray) -> np.ndarray:
    """The sum of each row, as (n, 1). numpy's own sum is slow along so short an axis."""
    return np.asarray(sum(values.T))[:, None]


def without_walk(hits: Hits, amplitude_ps: float) -> Hits:
    """The hits with their times corrected for a time walk of this amplitude."""
    return Hits(hits.time_ps - time_walk_ps(hits.energy_kev, amplitude_ps), hits.energy_kev, hits.position_mm)


def densities_at(energy_kev: np.ndarray, model: Model) -> Spectra:
    """The density of each of the model's spectra at the photons' (n, 3) energies, by linear interpolation."""
    spectra = model.spectra
    if not model.setting.has_energies:
        return Spectra(*(np.ones(energy_kev.shape) for _ in spectra))
    step_kev = ENERGY_KEV[1] - ENERGY_KEV[0]
    place = np.clip((energy_kev - ENERGY_KEV[0]) / step_kev, 0, len(ENERGY_KEV) - 1.001)  # short of the last point
    below = place.astype(np.int64)
    fraction = place - below
    return Spectra(*(values.take(below) + fraction * np.diff(values).take(below) for values in spectra))


def unpaired_time_densities(hits: Hits, setting: Setting, delay_ps: float) -> tuple[np.ndarray, np.ndarray]:
    """The densities of a triple's times if it holds no pair: for `one_decay_no_pair`, and for `random_no_pair`.

    Each is (n, 1), per ps^2. From an unknown point in the FOV, a flight path varies by about half the FOV's radius.
    These densities are too rough to say anything about the walk, so they take the times as measured.
    """
    if not setting.has_tof:
        return np.ones((len(hits), 1)), np.ones((len(hits), 1))
    flight_ps = setting.fov.radius_mm / 2 / LIGHT_MM_PER_PS
    sigma_ps = np.sqrt(setting.resolution.time_sigma_ps**2 + flight_ps**2 + delay_ps**2)
    apart_ps = hits.time_ps[:, FIRST] - hits.time_ps[:, SECOND]

    spread_ps2 = _row_sums(apart_ps**2) / 3  # the summed squares of the three times, about their mean
    one_decay = np.exp(-0.5 * spread_ps2 / sigma_ps**2) / (2 * np.pi * np.sqrt(3) * sigma_ps**2)

    two_of_one_decay = np.exp(log_gaussian(apart_ps, np.sqrt(2) * sigma_ps))
    two_decays = _TWO_DECAYS_SHARE * _row_sums(two_of_one_decay) / 3 / (2 * setting.window_ps)
    three_decays = _THREE_DECAYS_SHARE / (3 * setting.window_ps**2)
    return one_decay, two_decays + three_decays


def explain(
    energy: Spectra, pair: np.ndarray, triple: np.ndarray, unpaired: tuple[np.ndarray, np.ndarray], model: Model
) -> Explanations:
    """Multiply the factors for energy, time and geometry into each explanation's share times likelihood.

    Args:
        energy: Each spectrum's density at each photon's energy, from `densities_at`.
        pair: (n, 3), each candidate's `Integrals.pair`.
        triple: (n, 3), each candidate's `Integrals.triple`, under the model's delay.
        unpaired: The two time densities from `unpaired_time_densities`.
        model: Gives the shares, the normalisers and the window.
    """
    true_share, scattered_share, pair_and_random_share, one_decay_share, random_share = model.shares
    pair_normaliser, triple_normaliser = model.normalisers
    one_decay_times, random_times = unpaired

    # The energies of the candidate's pair.
    first = energy.annihilation[:, FIRST]
    second = energy.annihilation[:, SECOND]
    one_scattered = (first * energy.scattered[:, SECOND] + second * energy.scattered[:, FIRST]) / 2
    any_pair = (true_share * first * second + scattered_share * one_scattered) / (true_share + scattered_share)

    # The third photon's energy, with the times and the geometry. Each candidate has a third of its explanation's share.
    with_gamma = energy.gamma[:, GAMMA] * triple / (3 * triple_normaliser)
    random_span_ps = 2 * model.setting.window_ps if model.setting.has_tof else 1.0
    with_random = energy.single[:, GAMMA] * pair / (3 * pair_normaliser * random_span_ps)

    any_photons = energy.single[:, :1] * energy.single[:, 1:2] * energy.single[:, 2:]
    return Explanations(
        true=true_share * first * second * with_gamma,
        scattered=scattered_share * one_scattered * with_gamma,
        pair_and_random=pair_and_random_share * any_pair * with_random,
        one_decay_no_pair=one_decay_share * any_photons * one_decay_times,
        random_no_pair=random_share * any_photons * random_times,
    )


def explain_triples(hits: Hits, model: Model, chord: np.ndarray | None = None) -> tuple[Explanations, Integrals]:
    """The explanations of some triples under a model, and the chord integrals that they rest on.

    `chord` is the result of `geometry.candidate_chords`, if the caller has it already.
    """
    corrected = without_walk(hits, model.time_walk_ps) if model.time_walk_ps else hits
    integrals = Chords(corrected, model.setting, chord).integrals(model.timing, model.prior)
    unpaired = unpaired_time_densities(hits, model.setting, model.mean_delay_ps)
    energy = densities_at(hits.energy_kev, model)
    return explain(energy, integrals.pair, integrals.triple[..., 0], unpaired, model), integrals


def _normalised(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Scale (n, 3) values so that each triple's allowed ones sum to one. The others become zero."""
    values = (values + _TINY) * allowed
    return values / np.maximum(_row_sums(values), _TINY)


def score_triples(hits: Hits, chord: np.ndarray, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each candidate's posterior, its weight for reconstruction, and its probability of being true. Each is (n, 3).

    The posterior is a candidate's share of the three explanations that have a LOR. The weight is the posterior without
    the prior's integral along the LOR, which a reconstruction replaces with its own image's.
    """
    explanations, integrals = explain_triples(hits, model, chord)
    enter, leave = chord
    in_fov = leave >= enter
    with_lor = explanations.true + explanations.scattered + explanations.pair_and_random
    weight = with_lor / np.maximum(integrals.tof, _LEAST_TOF_INTEGRAL)
    true_probability = explanations.true / explanations.total
    return _normalised(with_lor, in_fov), _normalised(weight, in_fov), true_probability
