"""Which pairs of a group count as doubles: the geometric cuts, and GATE's policies for multiples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mplor_cli.base.tables import POSITION, SECTOR_BRANCH, Table, ranges
from mplor_cli.physics.response import sector_of

#: A hit agrees with its sector id if its azimuth is within this many half sectors of that sector's centre.
_TOLERANCE_HALF_SECTORS = 1.5
#: This much is added to that tolerance.
_TOLERANCE_MARGIN_RAD = 0.05
#: The ids follow the azimuth if more than this share of the hits agree with theirs.
_LEAST_AGREEING_SHARE = 0.98


@dataclass(frozen=True)
class PairRules:
    """The settings that decide which pairs of singles are doubles. A cut of zero is no cut."""

    policy: str = "killAll"  # for groups of more than two: a key of `POLICIES`
    min_sector_difference: int = 0
    sectors: int = 1  # around the ring
    first_sector_deg: float = 0.0  # the azimuth of the first sector's centre
    min_distance_mm: float = 0.0  # between the two hits
    min_transaxial_mm: float = 0.0  # the same, across the axis
    max_axial_mm: float | None = None  # the same, along it
    trusts_sector_ids: bool = True  # if not, or if the file has none, a hit's azimuth gives its sector


def sector_differences(singles: Table, pairs: np.ndarray, rules: PairRules) -> np.ndarray:
    """By how many sectors the two hits of each of (n, 2) pairs differ, the shorter way round the ring."""
    if SECTOR_BRANCH in singles and rules.trusts_sector_ids:
        sector = singles[SECTOR_BRANCH][pairs].astype(np.int64)
    else:
        x_mm = singles["globalPosX"][pairs]
        y_mm = singles["globalPosY"][pairs]
        sector = sector_of(x_mm, y_mm, rules.sectors, rules.first_sector_deg)
    difference = np.abs(sector[:, 0] - sector[:, 1])
    return np.asarray(np.minimum(difference, rules.sectors - difference))


def squared_distances_mm2(singles: Table, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared distance between the hits of each of (n, 2) pairs: across the axis, and along it."""
    x_mm2, y_mm2, z_mm2 = (np.diff(singles[name][pairs].astype(np.float64))[:, 0] ** 2 for name in POSITION)
    return x_mm2 + y_mm2, z_mm2


def are_apart(singles: Table, pairs: np.ndarray, rules: PairRules) -> np.ndarray:
    """Which pairs pass the cuts on sector difference and distance. GATE calls them good. `pairs` is (n, 2) rows."""
    good = np.ones(len(pairs), bool)
    if rules.min_sector_difference:
        good &= sector_differences(singles, pairs, rules) >= rules.min_sector_difference
    if rules.min_distance_mm or rules.min_transaxial_mm or rules.max_axial_mm is not None:
        transaxial_mm2, axial_mm2 = squared_distances_mm2(singles, pairs)
        good &= transaxial_mm2 + axial_mm2 >= rules.min_distance_mm**2
        good &= transaxial_mm2 >= rules.min_transaxial_mm**2
        if rules.max_axial_mm is not None:
            good &= axial_mm2 <= rules.max_axial_mm**2
    return good


def all_pairs(first: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair within groups of adjacent rows, which begin at `first`. Returns their groups and their (n, 2) rows."""
    group, member = ranges(first, sizes)
    later_members = (first + sizes)[group] - member - 1  # how many follow each member in its group
    earlier, later_row = ranges(member + 1, later_members)  # `earlier` indexes the members
    return group[earlier], np.stack([member[earlier], later_row], axis=1)


def _winner(group: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Which pair has the most energy in its group. Ties go to the earliest."""
    order = np.lexsort([-energy, group])
    wins = np.zeros(len(group), bool)
    leads_group = np.diff(group[order], prepend=-1) != 0
    wins[order[leads_group]] = True
    return wins


def _count(group: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For each pair, how many in its group are marked."""
    return np.bincount(group, marked)[group]


#: GATE's policies for multiples. Each takes the pairs' groups, which pairs are good, and their summed energies, and
#: says which pairs it keeps. Only good pairs are kept in any case.
POLICIES: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "killAll": lambda group, good, energy: _count(group, np.ones(len(group))) == 1,
    "takeAllGoods": lambda group, good, energy: good,
    "takeWinnerOfGoods": lambda group, good, energy: _winner(group, np.where(good, energy, -1.0)),
    "takeWinnerIfIsGood": lambda group, good, energy: _winner(group, energy),
    "takeWinnerIfAllAreGoods": lambda group, good, energy: _winner(group, energy) & (_count(group, ~good) == 0),
    "killAllIfMultipleGoods": lambda group, good, energy: _count(group, good) == 1,
}


def chosen_pairs(singles: Table, group: np.ndarray, pairs: np.ndarray, rules: PairRules) -> np.ndarray:
    """The good pairs that the policy keeps, out of (n, 2) rows of `singles`. `group` gives each pair's group."""
    good = are_apart(singles, pairs, rules)
    energy = singles["energy"][pairs].sum(axis=1, dtype=np.float64)
    return pairs[good & POLICIES[rules.policy](group, good, energy)]


def sector_ids_follow_azimuth(singles: Table, sectors: int) -> bool:
    """Whether the sector ids count round one ring of this many, from any start and in either direction."""
    azimuth = np.arctan2(singles["globalPosY"], singles["globalPosX"], dtype=np.float64)
    tolerance_rad = _TOLERANCE_HALF_SECTORS * np.pi / sectors + _TOLERANCE_MARGIN_RAD
    for direction in (1, -1):
        # Each hit's angle from where its id puts it, as a unit complex number. Their mean gives the ring's start.
        offset = np.exp(1j * (azimuth - direction * 2 * np.pi / sectors * singles[SECTOR_BRANCH]))
        deviation_rad = np.abs(np.angle(offset * offset.mean().conjugate()))
        if np.mean(deviation_rad < tolerance_rad) > _LEAST_AGREEING_SHARE:
            return True
    return False
