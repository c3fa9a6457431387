"""The paper's two log-probabilities, for the three candidates of each triple: arrays of (n, 3)."""

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS, PS_PER_S, ROOT_TWO_PI
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND, length, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Resolution
from mplor_cli.setup.isotopes import Isotope


def log_gaussian(residual: np.ndarray | float, sigma: np.ndarray | float) -> np.ndarray:
    return -0.5 * np.square(residual / sigma) - np.log(ROOT_TWO_PI * sigma)


def energy_log_probability(energy_kev: np.ndarray, isotope: Isotope, resolution: Resolution) -> np.ndarray:
    """log P_ann(e1) P_ann(e2) P_gamma(e3), in densities per keV."""
    line_kev = isotope.main_line_kev
    floored_kev = energy_kev if isotope.floor_kev is None else np.maximum(energy_kev, isotope.floor_kev)
    annihilation = log_gaussian(energy_kev - ANNIHILATION_KEV, energy_sigma_kev(ANNIHILATION_KEV, resolution))
    gamma = log_gaussian(floored_kev - line_kev, energy_sigma_kev(line_kev, resolution))
    return annihilation[:, FIRST] + annihilation[:, SECOND] + gamma[:, GAMMA]


def time_residual_ps(hits: Hits) -> np.ndarray:
    """How much later the prompt gamma arrived than the paper's estimates of x and t0 predict."""
    first_ps, second_ps = hits.time_ps[:, FIRST], hits.time_ps[:, SECOND]
    first_mm, second_mm = hits.position_mm[:, FIRST], hits.position_mm[:, SECOND]
    point_mm = tof_point_mm(first_mm, second_mm, first_ps - second_ps)
    later_mm = np.where((first_ps > second_ps)[..., None], first_mm, second_mm)
    decay_ps = np.maximum(first_ps, second_ps) - length(later_mm - point_mm) / LIGHT_MM_PER_PS
    return hits.time_ps[:, GAMMA] - decay_ps - length(hits.position_mm[:, GAMMA] - point_mm) / LIGHT_MM_PER_PS


def time_log_probability(residual_ps: np.ndarray | float, resolution: Resolution, full: bool) -> np.ndarray:
    """The log of the prompt gamma's time density, per second.

    With `full`, times the paper's other five factors, whose residuals are zero by construction.
    """
    sigma_s = resolution.time_sigma_ps / PS_PER_S
    gamma = log_gaussian(residual_ps / PS_PER_S, sigma_s)
    if not full:
        return gamma
    position = log_gaussian(0.0, np.array(resolution.position_fwhm_mm) / FWHM_PER_SIGMA).sum()
    return gamma + 2 * log_gaussian(0.0, sigma_s) + 3 * position


def shares(log_score: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each allowed candidate's share of the summed likelihood. A row with none is all zero."""
    best = np.max(log_score, axis=1, where=allowed, initial=-np.inf, keepdims=True)
    relative = np.exp(log_score - best, where=allowed, out=np.zeros(log_score.shape))
    return relative / np.maximum(relative.sum(axis=1, keepdims=True), 1.0)
