"""A detector's response: the widths of its energy and time measurements, and its time walk."""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV
from mplor_cli.setup.config.resolution import Resolution

#: The walk is held constant below this energy, where its formula would diverge.
WALK_FLOOR_KEV = 50.0
#: A deposit within this of 511 keV is exactly on the peak.
_ON_PEAK_KEV = 0.1
#: A deposit within this of 511 keV is near the peak.
_NEAR_PEAK_KEV = 50.0
#: Energies look blurred if less than this share of the deposits near the peak is exactly on it.
_BLURRED_ON_PEAK_SHARE = 0.2
#: Fewer deposits near the peak are too few to tell.
_LEAST_NEAR_PEAK = 20


def energy_sigma_kev(energy_kev: np.ndarray | float, resolution: Resolution) -> np.ndarray:
    """The standard deviation with which a deposit of this energy is measured.

    It grows as the energy or as its square root. In both cases the config's percentage holds at 511 keV.
    """
    relative_sigma = resolution.energy_fwhm_percent / 100 / FWHM_PER_SIGMA
    if resolution.energy_scaling == "sqrt":
        return relative_sigma * np.sqrt(ANNIHILATION_KEV * np.asarray(energy_kev))
    return relative_sigma * np.asarray(energy_kev)


def sector_of(x_mm: np.ndarray, y_mm: np.ndarray, sectors: int, first_deg: float) -> np.ndarray:
    """For each hit, the sector of the ring whose centre is nearest in azimuth.

    The sectors are equal, and count from +x towards +y. Sector 0 is centred on `first_deg`.
    """
    turns = (np.arctan2(y_mm, x_mm, dtype=np.float64) - np.radians(first_deg)) / (2 * np.pi)
    return np.rint(turns * sectors).astype(np.int64) % sectors


def time_sigma_ps(x_mm: np.ndarray, y_mm: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The standard deviation of each hit's time: its module's, if the config gives a width for each module."""
    widths_ps = resolution.module_time_fwhm_ps
    if widths_ps is None:
        return np.broadcast_to(resolution.time_sigma_ps, x_mm.shape)
    module = sector_of(x_mm, y_mm, len(widths_ps), resolution.first_module_deg)
    return np.array(widths_ps)[module] / FWHM_PER_SIGMA


def time_walk_ps(energy_kev: np.ndarray, amplitude_ps: float) -> np.ndarray:
    """A leading-edge trigger's lateness, A (sqrt(511 keV / E) - 1): zero at 511 keV, early above."""
    return amplitude_ps * (np.sqrt(ANNIHILATION_KEV / np.maximum(energy_kev, WALK_FLOOR_KEV)) - 1)


def peak_counts(energy_mev: np.ndarray) -> np.ndarray:
    """Count the deposits that are exactly 511 keV, and those near it. The counts (2,) of a file's parts add up."""
    off_peak_kev = np.abs(energy_mev.astype(np.float64) * KEV_PER_MEV - ANNIHILATION_KEV)
    on_peak = np.count_nonzero(off_peak_kev < _ON_PEAK_KEV)
    near_peak = np.count_nonzero(off_peak_kev < _NEAR_PEAK_KEV)
    return np.array([on_peak, near_peak])


def looks_blurred(counts: np.ndarray) -> bool | None:
    """Whether energies have been blurred, judged by their `peak_counts`. It is None if they are too few to tell.

    Without a blur, most deposits near the peak are exactly on it.
    """
    on_peak, near_peak = counts
    if near_peak < _LEAST_NEAR_PEAK:
        return None
    return bool(on_peak < _BLURRED_ON_PEAK_SHARE * near_peak)


def in_energy_window(energy_mev: np.ndarray, window_kev: tuple[float, float] | None) -> np.ndarray:
    """Which energies lie in the window, or all if there is none. Both ends count, as far as float32 can tell."""
    if window_kev is None:
        return np.ones(energy_mev.shape, bool)
    low_mev, high_mev = (np.float32(edge_kev / KEV_PER_MEV) for edge_kev in window_kev)
    return (energy_mev >= low_mev) & (energy_mev <= high_mev)
