"""Which channels count far less or far more than their neighbours."""

import numpy as np

#: More than two chips, so that one noisy chip is not its own neighbourhood.
_NEIGHBOURS = 160
_BATCH = 4096
#: An edge or a high threshold can halve a channel's rate, and a low threshold can double it.
_DEAD_SHARE = 0.1
_NOISY_TIMES = 4.0
#: The chance that any channel of a sound scanner is named.
_FALSE_ALARM = 0.01


def usual_counts(counts: np.ndarray, position_mm: np.ndarray) -> np.ndarray:
    """The median count of the channels near each one, among those that count at all."""
    from scipy.spatial import KDTree

    live = np.flatnonzero(counts)
    tree = KDTree(position_mm[live])
    ranks = list(range(1, min(_NEIGHBOURS, len(live)) + 1))
    batches = np.array_split(position_mm, -(-len(position_mm) // _BATCH))
    return np.concatenate([np.median(counts[live[tree.query(at_mm, ranks)[1]]], axis=1) for at_mm in batches])


def dead_and_noisy(counts: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import pdtr, pdtrc

    chance = _FALSE_ALARM / len(counts)
    dead = (counts < _DEAD_SHARE * usual) & (pdtr(counts, usual / 2) < chance)
    return dead, (counts > _NOISY_TIMES * usual) & (pdtrc(counts - 1, 2 * usual) < chance)
