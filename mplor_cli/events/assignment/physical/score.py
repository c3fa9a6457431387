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

_TINY = 1e-250


class Explanations(NamedTuple):
    """Share times likelihood, in the order of `model.EXPLANATIONS`."""

    true: np.ndarray  # (n, 3)
    scattered: np.ndarray  # (n, 3)
    pair_and_random: np.ndarray  # (n, 3)
    one_decay_no_pair: np.ndarray  # (n, 1)
    random_no_pair: np.ndarray  # (n, 1)

    @property
    def total(self) -> np.ndarray:
        """(n, 1)"""
        return np.asarray(sum(map(_row_sums, self)) + _TINY)


def _row_sums(values: np.ndarray) -> np.ndarray:
    """(n, 1). numpy's own sum is slow along so short an axis."""
    return np.asarray(sum(values.T))[:, None]


def without_walk(hits: Hits, amplitude_ps: float) -> Hits:
    return Hits(hits.time_ps - time_walk_ps(hits.energy_kev, amplitude_ps), hits.energy_kev, hits.position_mm)


def densities_at(energy_kev: np.ndarray, spectra: Spectra) -> Spectra:
    """Each spectrum at (n, 3) energies, interpolated."""
    place = np.clip((energy_kev - ENERGY_KEV[0]) / (ENERGY_KEV[1] - ENERGY_KEV[0]), 0, len(ENERGY_KEV) - 1.001)
    below = place.astype(np.int64)
    share = place - below
    return Spectra(*(values.take(below) + share * np.diff(values).take(below) for values in spectra))


def unpaired_time_densities(hits: Hits, setting: Setting, delay_ps: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, 1) densities per ps^2 for photons on no common line: all from one decay, or two and a random one.

    From an unknown point in the FOV, a flight time varies by about half the FOV's radius. These densities are
    too rough to say anything about the walk, so they take the times as measured.
    """
    flight_ps = setting.fov.radius_mm / 2 / LIGHT_MM_PER_PS
    sigma_ps = np.sqrt(setting.resolution.time_sigma_ps**2 + flight_ps**2 + delay_ps**2)
    apart_ps = hits.time_ps[:, FIRST] - hits.time_ps[:, SECOND]
    spread_ps2 = _row_sums(apart_ps**2) / 3
    together = np.exp(-0.5 * spread_ps2 / sigma_ps**2) / (2 * np.pi * np.sqrt(3) * sigma_ps**2)
    two = np.exp(log_gaussian(apart_ps, np.sqrt(2) * sigma_ps))
    random = 0.9 * _row_sums(two) / 3 / (2 * setting.window_ps) + 0.1 / (3 * setting.window_ps**2)
    return together, random


def explain(
    energy: Spectra, pair: np.ndarray, triple: np.ndarray, unpaired: tuple[np.ndarray, np.ndarray], model: Model
) -> Explanations:
    """`energy` is from `densities_at`; `pair` and `triple` are (n, 3) chord integrals."""
    first = energy.annihilation[:, FIRST]
    second = energy.annihilation[:, SECOND]
    one_scattered = (first * energy.scattered[:, SECOND] + second * energy.scattered[:, FIRST]) / 2
    with_gamma = energy.gamma[:, GAMMA] * triple / (3 * model.normalisers[1])
    with_random = energy.single[:, GAMMA] * pair / (3 * model.normalisers[0] * 2 * model.setting.window_ps)
    any_photons = energy.single[:, :1] * energy.single[:, 1:2] * energy.single[:, 2:]
    true, scattered, pair_and_random, one_decay, random = model.shares
    any_pair = (true * first * second + scattered * one_scattered) / (true + scattered)
    return Explanations(
        true * first * second * with_gamma,
        scattered * one_scattered * with_gamma,
        pair_and_random * any_pair * with_random,
        one_decay * any_photons * unpaired[0],
        random * any_photons * unpaired[1],
    )


def explain_triples(hits: Hits, model: Model, chord: np.ndarray | None = None) -> tuple[Explanations, Integrals]:
    timed = without_walk(hits, model.time_walk_ps) if model.time_walk_ps else hits
    integrals = Chords(timed, model.setting, chord).integrals(model.timing, model.prior)
    unpaired = unpaired_time_densities(hits, model.setting, model.mean_delay_ps)
    energy = densities_at(hits.energy_kev, model.spectra)
    return explain(energy, integrals.pair, integrals.triple[..., 0], unpaired, model), integrals


def _normalised(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    values = (values + _TINY) * allowed
    return values / np.maximum(_row_sums(values), _TINY)


def score_triples(hits: Hits, chord: np.ndarray, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, 3) each: the posterior, the weight for reconstruction, and the probability of being true.

    The weight is the posterior without the prior's integral along the LOR, which a reconstruction
    replaces with its own image's.
    """
    (parts, integrals) = explain_triples(hits, model, chord)
    in_fov = chord[1] >= chord[0]
    is_pair = parts.true + parts.scattered + parts.pair_and_random
    weight = is_pair / np.maximum(integrals.tof, 1e-3)
    return _normalised(is_pair, in_fov), _normalised(weight, in_fov), parts.true / parts.total
