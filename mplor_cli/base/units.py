"""Constants and unit conversions.

Tables of events hold GATE 9's units (s, MeV, mm). Formulas work in ps, keV and mm.
"""

import math

LIGHT_MM_PER_PS = 0.299792458
ANNIHILATION_KEV = 511.0
FWHM_PER_SIGMA = 2.0 * math.sqrt(2.0 * math.log(2.0))
ROOT_TWO_PI = math.sqrt(2.0 * math.pi)
#: The two annihilation photons are not exactly back to back. Their angle varies with a FWHM of 0.5 degrees.
NON_COLLINEARITY_SIGMA_RAD = math.radians(0.5) / FWHM_PER_SIGMA

PS_PER_S = 1e12
NS_PER_S = 1e9
MS_PER_S = 1e3
PS_PER_NS = 1e3
KEV_PER_MEV = 1e3
BQ_PER_MBQ = 1e6
MM3_PER_ML = 1e3
MM_PER_CM = 10.0
#: How many of a unit make one of GATE 9's.
PER_GATE9_UNIT = {
    "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12,
    "mev": 1.0, "kev": 1e3, "ev": 1e6,
    "mm": 1.0, "cm": 0.1, "m": 1e-3,
}  # fmt: skip
#: A density up to this, relative to water, is air or a map's noise. Lung has ten times as much.
AIR_DENSITY = 0.02


def pair_fwhm_ps(single_fwhm_ps: float) -> float:
    """The FWHM of the difference of two singles' times, from that of one single's time."""
    return math.sqrt(2.0) * single_fwhm_ps


def tof_sigma_mm(single_fwhm_ps: float) -> float:
    """The standard deviation of the TOF point along its LOR, from the FWHM of one single's time."""
    return LIGHT_MM_PER_PS / 2 * pair_fwhm_ps(single_fwhm_ps) / FWHM_PER_SIGMA
