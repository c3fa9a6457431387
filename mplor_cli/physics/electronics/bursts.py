"""What the rows that come together show of the trigger and the readout."""

import numpy as np

from mplor_cli.physics.geometry import length

#: Longer than the offsets of uncalibrated clocks, and than a photon's flight.
_GAP_S = 25e-9
#: One photon's rows lie this near to each other.
PHOTON_MM = 40.0
_LEAST_BURSTS = 200
#: Even a scanner that surrounds its source sees one photon alone in over a quarter of the decays that it sees.
_LEAST_LONE_SHARE = 0.12


def _bursts(time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order in time, and the number of each row's burst in that order."""
    order = np.argsort(time_s, kind="stable")
    return order, np.cumsum(np.diff(time_s[order], prepend=-np.inf) > _GAP_S) - 1


def _is_apart(burst: np.ndarray, position_mm: np.ndarray) -> np.ndarray:
    """Which rows lie far from the first of their burst."""
    return np.asarray(length(position_mm - position_mm[np.searchsorted(burst, burst)]) > PHOTON_MM)


def lacks_lone_singles(time_s: np.ndarray, position_mm: np.ndarray, starts_photon: np.ndarray | None = None) -> bool:
    """Whether nearly every photon has a partner. `starts_photon` marks each one's first row, if the file says."""
    order, burst = _bursts(time_s)
    if not len(burst) or burst[-1] < _LEAST_BURSTS:
        return False
    if starts_photon is None:
        is_lone = np.bincount(burst, _is_apart(burst, position_mm[order])) == 0
    else:
        is_lone = np.bincount(burst, starts_photon[order]) <= 1
    alone_by_chance = np.exp(-2 * _GAP_S * len(time_s) / np.ptp(time_s))
    return bool(is_lone.mean() < _LEAST_LONE_SHARE * alone_by_chance and alone_by_chance > 0.2)


def rows_per_photon(time_s: np.ndarray, position_mm: np.ndarray) -> float:
    """The mean number of rows at and near the first of a burst."""
    order, burst = _bursts(time_s)
    return float(np.count_nonzero(~_is_apart(burst, position_mm[order])) / (burst[-1] + 1)) if len(burst) else 1.0
