"""Pairs of singles that may be one annihilation's, and the gammas near them in time. Any single may be in several."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import CHANNEL, POSITION, Table, ranges, vectors
from mplor_cli.base.units import KEV_PER_MEV, PS_PER_S
from mplor_cli.events.singles.bursts import PHOTON_MM
from mplor_cli.physics.geometry import length

#: A single opens at most this many pairs, and a pair is joined with at most this many gammas.
_MOST_PARTNERS = 6


class PartnerRules(NamedTuple):
    """Which singles make a pair, and which are gammas."""

    #: An annihilation photon's energies. Any energy above these is a gamma's. Those below must be dropped beforehand.
    pair_kev: tuple[float, float]
    window_ps: float  # between a pair's photons, and between their mean time and a gamma
    shortest_mm: float  # of a LOR


def _partners(begin: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the first few items of each range from `begin` to `end`: the range's number, and the item."""
    return ranges(begin, np.clip(end - begin, 0, _MOST_PARTNERS))


def pairs_and_triples(singles: Table, start: int, stop: int, rules: PartnerRules) -> tuple[Table, Table]:
    """The pairs that the rows from `start` to `stop` of sorted singles open, and those pairs again with each gamma.

    Both tables hold each photon's `channel`, `time_ps` and `energy_kev`, as (n, photons). Times count from the first
    photon's, and the gamma comes last.
    """
    time_s = singles["time"]
    energy_kev = singles["energy"] * np.float32(KEV_PER_MEV)
    position_mm = vectors(singles, POSITION)
    window_s = rules.window_ps / PS_PER_S
    is_gamma = energy_kev > rules.pair_kev[1]
    photons = np.flatnonzero(~is_gamma)
    gammas = np.flatnonzero(is_gamma)

    first_opener, end_opener = np.searchsorted(photons, [start, stop])
    openers = np.arange(first_opener, end_opener)  # places in `photons`
    window_ends = np.searchsorted(time_s[photons], time_s[photons[openers]] + window_s)
    first, second = _partners(openers + 1, window_ends)
    pairs = np.c_[photons[openers[first]], photons[second]]
    pairs = pairs[length(position_mm[pairs[:, 0]] - position_mm[pairs[:, 1]]) > rules.shortest_mm]

    middle_s = (time_s[pairs[:, 0]] + time_s[pairs[:, 1]]) / 2
    first_gamma = np.searchsorted(time_s[gammas], middle_s - window_s)
    end_gamma = np.searchsorted(time_s[gammas], middle_s + window_s)
    pair, gamma = _partners(first_gamma, end_gamma)
    triples = np.c_[pairs[pair], gammas[gamma]]
    # A gamma that lies next to one of the pair's photons may be another row of that photon.
    is_apart = length(position_mm[triples[:, :2]] - position_mm[triples[:, 2:]]) > PHOTON_MM
    triples = triples[is_apart.all(axis=1)]

    def events_of(rows: np.ndarray) -> Table:
        return {
            "channel": singles[CHANNEL][rows],
            "time_ps": ((time_s[rows] - time_s[rows[:, :1]]) * PS_PER_S).astype(np.float32),
            "energy_kev": energy_kev[rows],
        }

    return events_of(pairs), events_of(triples)
