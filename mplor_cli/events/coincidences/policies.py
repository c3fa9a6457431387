"""Which pairs of a group count as doubles: the geometric cuts, and GATE's policies for multiples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mplor_cli.base.tables import POSITION, SECTOR_BRANCH, Table, ranges
from mplor_cli.physics.response import sector_of


@dataclass(frozen=True)
class PairRules:
    policy: str = "killAll"
    min_sector_difference: int = 0
    sectors: int = 1
    first_sector_deg: float = 0.0
    min_distance_mm: float = 0.0
    trusts_sector_ids: bool = True


def are_apart(singles: Table, pairs: np.ndarray, rules: PairRules) -> np.ndarray:
    """Which of (n, 2) pairs are good in GATE's sense."""
    good = np.ones(len(pairs), bool)
    if rules.min_sector_difference:
        if SECTOR_BRANCH in singles and rules.trusts_sector_ids:
            sector = singles[SECTOR_BRANCH][pairs].astype(np.int64)
        else:
            x_mm = singles["globalPosX"][pairs]
            y_mm = singles["globalPosY"][pairs]
            sector = sector_of(x_mm, y_mm, rules.sectors, rules.first_sector_deg)
        steps = np.abs(sector[:, 0] - sector[:, 1])
        good &= np.minimum(steps, rules.sectors - steps) >= rules.min_sector_difference
    if rules.min_distance_mm:
        squares = [np.diff(singles[name][pairs].astype(np.float64))[:, 0] ** 2 for name in POSITION]
        good &= np.sum(squares, axis=0) >= rules.min_distance_mm**2
    return good


def all_pairs(first: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair within groups of adjacent rows: its group, and its (n, 2) rows."""
    group, earlier = ranges(first, sizes)
    owner, later = ranges(earlier + 1, (first + sizes)[group] - earlier - 1)
    return group[owner], np.stack([earlier[owner], later], axis=1)


def _winner(group: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """The pair with the most energy in each group. Ties go to the earliest."""
    order = np.lexsort([-energy, group])
    wins = np.zeros(len(group), bool)
    wins[order[np.diff(group[order], prepend=-1) != 0]] = True
    return wins


def _count(group: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For each pair, how many in its group are marked."""
    return np.bincount(group, marked)[group]


#: Each takes the pairs' group, goodness and summed energy. Only good pairs are kept in any case.
POLICIES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "killAll": lambda group, good, energy: _count(group, np.ones(len(group))) == 1,
    "takeAllGoods": lambda group, good, energy: good,
    "takeWinnerOfGoods": lambda group, good, energy: _winner(group, np.where(good, energy, -1.0)),
    "takeWinnerIfIsGood": lambda group, good, energy: _winner(group, energy),
    "takeWinnerIfAllAreGoods": lambda group, good, energy: _winner(group, energy) & (_count(group, ~good) == 0),
    "killAllIfMultipleGoods": lambda group, good, energy: _count(group, good) == 1,
}


def chosen_pairs(singles: Table, group: np.ndarray, pairs: np.ndarray, rules: PairRules) -> np.ndarray:
    """The pairs that the policy keeps."""
    good = are_apart(singles, pairs, rules)
    energy = singles["energy"][pairs].sum(axis=1, dtype=np.float64)
    return pairs[good & POLICIES[rules.policy](group, good, energy)]


def follow_azimuth(singles: Table, sectors: int) -> bool:
    """Whether the sector ids count round one ring of this many, from any start and in either direction."""
    azimuth = np.arctan2(singles["globalPosY"], singles["globalPosX"], dtype=np.float64)
    for direction in (1, -1):
        offset = np.exp(1j * (azimuth - direction * 2 * np.pi / sectors * singles[SECTOR_BRANCH]))
        if np.mean(np.abs(np.angle(offset * offset.mean().conjugate())) < 1.5 * np.pi / sectors + 0.05) > 0.98:
            return True
    return False
