"""Learn about a scanner's trigger and readout from its bursts: groups of rows that no long gap in time divides.

A burst is lone if it holds one photon. Too few lone bursts show a coincidence trigger, or a skimmed file.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.physics.geometry import length

#: A longer gap ends a burst. It is longer than the offsets of uncalibrated clocks, and than a photon's flight.
_GAP_S = 25e-9
#: One photon's rows lie this near to each other.
PHOTON_MM = 40.0
#: Crystals that miss only one photon in fourteen still give this many lone singles for each pair.
_LEAST_LONE_PER_PAIR = 0.15
#: Such crystals give this many lone singles for each larger group, even if they surround the source.
_LEAST_LONE_PER_GROUP = 0.04
#: With fewer bursts that no other decay falls into, the lone ones could be missing by chance.
_LEAST_CLEAN_BURSTS = 100


class Bursts(NamedTuple):
    """Counts of the bursts in a stretch of rows. The counts of several stretches add up."""

    lone: float  # the bursts of one photon
    clean: float  # the bursts that no other decay is expected to have fallen into
    least_lone: float  # the lone ones that any scanner would give beside the others

    @property
    def lack_lone_singles(self) -> bool:
        """Whether nearly every photon has a partner, as in a skimmed file or under a coincidence trigger."""
        return self.clean >= _LEAST_CLEAN_BURSTS and self.lone < self.least_lone


def _bursts(time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the rows by time, and the number of each row's burst in that order."""
    order = np.argsort(time_s, kind="stable")
    starts_burst = np.diff(time_s[order], prepend=-np.inf) > _GAP_S
    return order, np.cumsum(starts_burst) - 1


def _is_apart(burst: np.ndarray, position_mm: np.ndarray) -> np.ndarray:
    """Which rows lie far from the first of their burst."""
    first_row = np.searchsorted(burst, burst)
    return np.asarray(length(position_mm - position_mm[first_row]) > PHOTON_MM)


def bursts_of(time_s: np.ndarray, position_mm: np.ndarray, starts_photon: np.ndarray | None = None) -> Bursts:
    """Count the bursts in a stretch of adjacent rows, with times of (n,) and positions of (n, 3).

    `starts_photon` marks each photon's first row. Without it, a burst is one photon if its rows lie near each other.
    """
    order, burst = _bursts(time_s)
    if not len(burst) or burst[-1] == 0:  # fewer than two bursts give no rate
        return Bursts(0, 0.0, 0.0)
    if starts_photon is None:
        is_lone = np.bincount(burst, _is_apart(burst, position_mm[order])) == 0
        is_pair = np.zeros_like(is_lone)  # the places cannot tell a pair from a larger group
    else:
        photons = np.bincount(burst, starts_photon[order])
        is_lone = photons <= 1
        is_pair = photons == 2
    # The Poisson chance that no row arrives within a gap's length before or after a burst.
    clean_share = float(np.exp(-2 * _GAP_S * len(time_s) / np.ptp(time_s)))
    least_lone = np.where(is_pair, _LEAST_LONE_PER_PAIR, _LEAST_LONE_PER_GROUP)[~is_lone].sum()
    return Bursts(int(is_lone.sum()), clean_share * len(is_lone), clean_share * float(least_lone))


def rows_per_photon(time_s: np.ndarray, position_mm: np.ndarray) -> float:
    """The mean number of rows that one photon leaves. It counts those at and near the first of each burst."""
    order, burst = _bursts(time_s)
    if not len(burst):
        return 1.0
    near_rows = np.count_nonzero(~_is_apart(burst, position_mm[order]))
    return float(near_rows / (burst[-1] + 1))
