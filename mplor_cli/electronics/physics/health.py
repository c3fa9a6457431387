"""Find the dead and the noisy channels: those that count far less or far more than their neighbours."""

import math

import numpy as np

#: The channels in a neighbourhood. They are more than two chips, so that one noisy chip is not its own neighbourhood.
_NEIGHBOURS = 160
#: The channels whose neighbours are looked up at once.
_BATCH = 4096
#: A dead channel has less than this share of the usual count. An edge or a high threshold can halve a sound one's.
_DEAD_SHARE = 0.1
#: A noisy channel has more than this many times the usual count. A low threshold can double a sound one's.
_NOISY_TIMES = 4.0
#: The chance that any channel of a sound scanner is named.
_FALSE_ALARM = 0.01


def usual_counts(counts: np.ndarray, position_mm: np.ndarray) -> np.ndarray:
    """The median count of the channels near each one, among those that count at all."""
    from scipy.spatial import KDTree

    live = np.flatnonzero(counts)
    tree = KDTree(position_mm[live])
    ranks = list(range(1, min(_NEIGHBOURS, len(live)) + 1))
    medians = []
    for batch_mm in np.array_split(position_mm, math.ceil(len(position_mm) / _BATCH)):
        _, neighbours = tree.query(batch_mm, ranks)
        medians.append(np.median(counts[live[neighbours]], axis=1))
    return np.concatenate(medians)


def dead_and_noisy(counts: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the dead and of the noisy channels, from each one's count and the usual count near it.

    A count must also be too unlikely, by Poisson's law, for a sound channel of half or of twice the usual rate.
    """
    from scipy.special import pdtr, pdtrc

    chance = _FALSE_ALARM / len(counts)
    dead = (counts < _DEAD_SHARE * usual) & (pdtr(counts, usual / 2) < chance)
    noisy = (counts > _NOISY_TIMES * usual) & (pdtrc(counts - 1, 2 * usual) < chance)
    return dead, noisy
