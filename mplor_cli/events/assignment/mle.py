"""The paper's method, `mle`: choose a triple's LOR by maximum likelihood.

Any two of a triple's three photons may be the annihilation pair, and the third is then the prompt gamma. So there are
three candidate LORs, in the order of `geometry.CANDIDATES`. Each candidate gets two log-probabilities:

- Energy: the pair's energies are Gaussian around 511 keV, and the gamma's around the isotope's line.
- Time: the pair's TOF gives the decay's place and time, and so when the gamma should arrive. The residual is Gaussian.

A candidate's score is a weighted sum of the two. The best one whose LOR crosses the FOV wins. This file has every
formula. In `methods.py`, `Candidates` calls them with the config's settings, and `assign_lors` picks the winner.
Arrays of (n, 3) hold a value for each of n triples' three candidates.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, PS_PER_S
from mplor_cli.physics.densities import log_gaussian
from mplor_cli.physics.geometry import CANDIDATES, FIRST, GAMMA, SECOND, gamma_residual_ps, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.isotopes import Isotope


def energy_log_probability(energy_kev: np.ndarray, isotope: Isotope, resolution: Resolution) -> np.ndarray:
    """The paper's energy model: log P_ann(e1) P_ann(e2) P_gamma(e3) for each candidate, in densities per keV.

    `energy_kev` is (n, 3), by photon. A gamma below the isotope's `floor_kev` counts as if it were at that floor, since
    it may have left only a part of its energy. As in the paper, its density is not normalised again for that.
    """
    annihilation_sigma_kev = energy_sigma_kev(ANNIHILATION_KEV, resolution)
    as_annihilation = log_gaussian(energy_kev - ANNIHILATION_KEV, annihilation_sigma_kev)

    line_kev = isotope.main_line_kev
    floored_kev = energy_kev if isotope.floor_kev is None else np.maximum(energy_kev, isotope.floor_kev)
    as_gamma = log_gaussian(floored_kev - line_kev, energy_sigma_kev(line_kev, resolution))

    return as_annihilation[:, FIRST] + as_annihilation[:, SECOND] + as_gamma[:, GAMMA]


def energy_log_probability_of_any(
    energy_kev: np.ndarray, emitters: Sequence[Isotope], resolution: Resolution
) -> np.ndarray:
    """The energy term for a scan with one gamma emitter or several, which are then taken to be equally likely."""
    by_emitter = (energy_log_probability(energy_kev, isotope, resolution) for isotope in emitters)
    return np.asarray(functools.reduce(np.logaddexp, by_emitter) - math.log(len(emitters)))


def time_residual_ps(hits: Hits) -> np.ndarray:
    """For each candidate, how much later its gamma arrived than its pair's TOF point and time predict."""
    time_ps = hits.time_ps[:, CANDIDATES]  # (n, candidates, photons), with the pair first
    position_mm = hits.position_mm[:, CANDIDATES]
    point_mm = tof_point_mm(position_mm[:, :, 0], position_mm[:, :, 1], time_ps[..., 0] - time_ps[..., 1])
    return gamma_residual_ps(time_ps, position_mm, point_mm)


def time_log_probability(residual_ps: np.ndarray | float, resolution: Resolution, full: bool) -> np.ndarray:
    """The paper's time model: the log of the density of the gamma's residual, per second.

    As in the paper, its width is that of one single's time, though the residual holds the noise of three. The
    `physical` method allows for that.

    With `full` it includes the paper's other five factors, for the pair's times and the three positions. Their
    residuals are zero by construction, so they add the same to every candidate.
    """
    sigma_s = resolution.time_sigma_ps / PS_PER_S
    gamma = log_gaussian(residual_ps / PS_PER_S, sigma_s)
    if not full:
        return gamma
    position = log_gaussian(0.0, np.array(resolution.position_fwhm_mm) / FWHM_PER_SIGMA).sum()
    return gamma + 2 * log_gaussian(0.0, sigma_s) + 3 * position


def log_score(energy_log: np.ndarray, time_log: np.ndarray, weights: tuple[float, float]) -> np.ndarray:
    """Each candidate's score: its energy and time log-probabilities, weighted and summed."""
    energy_weight, time_weight = weights
    return energy_weight * energy_log + time_weight * time_log


def posterior(score: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each allowed candidate's share of its triple's summed likelihood. A triple with none allowed gets zeros."""
    best = np.max(score, axis=1, where=allowed, initial=-np.inf, keepdims=True)
    relative = np.exp(score - best, where=allowed, out=np.zeros(score.shape))
    return relative / np.maximum(relative.sum(axis=1, keepdims=True), 1.0)
