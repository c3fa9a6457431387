"""A detector's response: the widths of its energy and time measurements, and its time walk."""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV
from mplor_cli.setup.config.schema import Resolution

#: The walk is held constant below this energy, where its formula would diverge.
WALK_FLOOR_KEV = 50.0


def energy_sigma_kev(energy_kev: np.ndarray | float, resolution: Resolution) -> np.ndarray:
    share = resolution.energy_fwhm_percent / 100 / FWHM_PER_SIGMA
    if resolution.energy_scaling == "sqrt":
        return share * np.sqrt(ANNIHILATION_KEV * np.asarray(energy_kev))
    return share * np.asarray(energy_kev)


def sector_of(x_mm: np.ndarray, y_mm: np.ndarray, sectors: int, first_deg: float) -> np.ndarray:
    """The sector whose centre is nearest in azimuth, counted from +x towards +y."""
    turns = (np.arctan2(y_mm, x_mm, dtype=np.float64) - np.radians(first_deg)) / (2 * np.pi)
    return np.rint(turns * sectors).astype(np.int64) % sectors


def time_sigma_ps(x_mm: np.ndarray, y_mm: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The time resolution of the module at each hit."""
    widths_ps = resolution.module_time_fwhm_ps
    if widths_ps is None:
        return np.broadcast_to(resolution.time_sigma_ps, x_mm.shape)
    module = sector_of(x_mm, y_mm, len(widths_ps), resolution.first_module_deg)
    return np.array(widths_ps)[module] / FWHM_PER_SIGMA


def time_walk_ps(energy_kev: np.ndarray, amplitude_ps: float) -> np.ndarray:
    """A leading-edge trigger's lateness, A (sqrt(511 keV / E) - 1): zero at 511 keV, early above."""
    return amplitude_ps * (np.sqrt(ANNIHILATION_KEV / np.maximum(energy_kev, WALK_FLOOR_KEV)) - 1)


def peak_counts(energy_mev: np.ndarray) -> np.ndarray:
    """How many deposits are 511 keV exactly, and how many lie near it. The counts of blocks add."""
    off_peak_kev = np.abs(energy_mev.astype(np.float64) * KEV_PER_MEV - ANNIHILATION_KEV)
    return np.array([np.count_nonzero(off_peak_kev < limit_kev) for limit_kev in (0.1, 50.0)])


def looks_blurred(counts: np.ndarray) -> bool | None:
    """From `peak_counts`. Without a blur, most deposits near the peak are exactly on it."""
    return bool(counts[0] < 0.2 * counts[1]) if counts[1] >= 20 else None


def in_energy_window(energy_mev: np.ndarray, window_kev: tuple[float, float] | None) -> np.ndarray:
    """Both ends are included, as far as float32 can tell."""
    if window_kev is None:
        return np.ones(energy_mev.shape, bool)
    low, high = (np.float32(edge / KEV_PER_MEV) for edge in window_kev)
    return (energy_mev >= low) & (energy_mev <= high)
