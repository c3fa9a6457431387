"""What the annihilation peak in some singles' energies shows: whether it is there, is blurred, and how wide it is."""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV
from mplor_cli.physics.response import looks_blurred, peak_counts

#: Fewer energies than this cannot show that the peak is missing.
_LEAST_ENERGIES = 500
#: The half-width of the bands in which the peak is compared with the spectrum beside it.
_BAND_KEV = 22
#: Of a Gaussian's flank within 2 sigma, half lies within this many sigmas.
_MEDIAN_SIGMAS = 0.639
#: The estimate of the peak's sigma is held below this.
_WIDEST_SIGMA_KEV = 80.0


def is_blurred(energy_kev: np.ndarray) -> bool | None:
    """Whether the energies are blurred, or None if too few lie near 511 keV to tell."""
    return looks_blurred(peak_counts(energy_kev / KEV_PER_MEV))


def lacks_photopeak(energy_kev: np.ndarray) -> bool:
    """Whether there are plainly no more deposits at 511 keV than beside it."""
    if len(energy_kev) < _LEAST_ENERGIES or is_blurred(energy_kev) is False:
        return False

    def count_near(centre_kev: int) -> int:
        return int(np.count_nonzero(np.abs(energy_kev - centre_kev) < _BAND_KEV))

    peak = count_near(511)
    below = count_near(422)
    above = min(count_near(570), count_near(670))
    beside = max(below, 1.3 * above)
    is_empty = peak < 0.005 * len(energy_kev)
    is_level = beside > 50 and peak < 1.15 * beside
    return is_empty or is_level


def peak_fwhm_percent(energy_kev: np.ndarray) -> float:
    """Estimate the annihilation peak's FWHM from its upper flank, which scatter does not reach.

    Another line on that flank widens the estimate.
    """
    flank_kev = np.sort(energy_kev[energy_kev > ANNIHILATION_KEV] - ANNIHILATION_KEV)
    sigma_kev = 20.0
    for _ in range(20):  # each round takes the flank up to twice the last round's sigma
        near_kev = flank_kev[flank_kev < 2 * sigma_kev]
        sigma_kev = min(float(np.median(near_kev)) / _MEDIAN_SIGMAS, _WIDEST_SIGMA_KEV) if len(near_kev) else 0.0
    return 100 * FWHM_PER_SIGMA * sigma_kev / ANNIHILATION_KEV
