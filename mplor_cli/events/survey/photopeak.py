"""What the annihilation peak shows: whether it is there, whether it is blurred, and its rough width."""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV
from mplor_cli.physics.response import looks_blurred, peak_counts


def is_blurred(energy_kev: np.ndarray) -> bool | None:
    return looks_blurred(peak_counts(energy_kev / KEV_PER_MEV))


def lacks_photopeak(energy_kev: np.ndarray) -> bool:
    """Whether there are plainly no more deposits at 511 keV than beside it."""
    if len(energy_kev) < 500 or is_blurred(energy_kev) is False:
        return False
    peak, below, *above = (np.count_nonzero(np.abs(energy_kev - at) < 22) for at in (511, 422, 570, 670))
    beside = max(below, 1.3 * min(above))
    return bool(peak < 0.005 * len(energy_kev) or (beside > 50 and peak < 1.15 * beside))


def peak_fwhm_percent(energy_kev: np.ndarray) -> float:
    """From the upper flank of the annihilation peak, which scatter does not reach. Another line there widens it."""
    flank_kev = np.sort(energy_kev[energy_kev > ANNIHILATION_KEV] - ANNIHILATION_KEV)
    sigma_kev = 20.0
    for _ in range(20):  # within 2 sigma, half of a Gaussian's flank lies within 0.639 sigma
        near = flank_kev[flank_kev < 2 * sigma_kev]
        sigma_kev = min(float(np.median(near)) / 0.639, 80.0) if len(near) else 0.0
    return 100 * FWHM_PER_SIGMA * sigma_kev / ANNIHILATION_KEV
