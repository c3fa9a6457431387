"""Pairs of singles that may be one annihilation's, and the gammas near them in time. Any single may be in several."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import CHANNEL, POSITION, Table, ranges, vectors
from mplor_cli.base.units import KEV_PER_MEV, PS_PER_S
from mplor_cli.events.singles.bursts import PHOTON_MM
from mplor_cli.physics.geometry import length

_MOST_PARTNERS = 6


class PartnerRules(NamedTuple):
    pair_kev: tuple[float, float]  # any energy above these is a gamma's
    window_ps: float
    shortest_mm: float  # of a LOR


def _partners(begin: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return ranges(begin, np.clip(end - begin, 0, _MOST_PARTNERS))


def pairs_and_triples(singles: Table, start: int, stop: int, rules: PartnerRules) -> tuple[Table, Table]:
    """The pairs that these rows of sorted singles open, and those pairs again with each gamma."""
    time_s = singles["time"]
    energy_kev = singles["energy"] * np.float32(KEV_PER_MEV)
    window_s = rules.window_ps / PS_PER_S
    at_mm = vectors(singles, POSITION)
    is_gamma = energy_kev > rules.pair_kev[1]
    photons = np.flatnonzero(~is_gamma)
    gammas = np.flatnonzero(is_gamma)
    openers = np.arange(*np.searchsorted(photons, [start, stop]))
    first, second = _partners(openers + 1, np.searchsorted(time_s[photons], time_s[photons[openers]] + window_s))
    pairs = np.c_[photons[openers[first]], photons[second]]
    pairs = pairs[length(at_mm[pairs[:, 0]] - at_mm[pairs[:, 1]]) > rules.shortest_mm]
    middle_s = (time_s[pairs[:, 0]] + time_s[pairs[:, 1]]) / 2
    pair, gamma = _partners(*(np.searchsorted(time_s[gammas], middle_s + side * window_s) for side in (-1, 1)))
    triples = np.c_[pairs[pair], gammas[gamma]]
    triples = triples[(length(at_mm[triples[:, :2]] - at_mm[triples[:, 2:]]) > PHOTON_MM).all(axis=1)]
    one, other = (
        {
            "channel": singles[CHANNEL][rows],
            "time_ps": ((time_s[rows] - time_s[rows[:, :1]]) * PS_PER_S).astype(np.float32),
            "energy_kev": energy_kev[rows],
        }
        for rows in (pairs, triples)
    )
    return one, other
