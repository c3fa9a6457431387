"""Find the singles and the groups behind some rows of a list.

Ends with the same key are one single, as far as `Keys` allows. Singles that prompt rows connect are one group: two make
a double, and three a triple. A single that is only in delayed rows is lone, and is a group by itself.

A key that is only a crystal also matches by chance. The same search among rows a little further back finds chance
matches alone, and so measures them.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Table, rows, take
from mplor_cli.events.coincidences.larger_groups import MOST_SINGLES
from mplor_cli.events.coincidences.policies import PairRules, are_apart
from mplor_cli.events.lists.rows import IS_DELAYED, KEY, TICK, Keys, ends_of, interleaved

#: Stands for no end, and for no single.
NONE = -1
#: The pairs ab, ac and bc of three singles.
PAIRS = np.array([[0, 1], [0, 2], [1, 2]])


class Joined(NamedTuple):
    """The singles and the groups of n rows. The groups are in the order of the rows that they first appear in."""

    singles: Table  # group by group, and each group in time order
    starts: np.ndarray  # each group's first single, and last the number of singles
    group: np.ndarray  # each single's group
    first_row: np.ndarray  # the first row that each group's singles stand in
    of_rows: np.ndarray  # (n, 2): the single that each end is
    by_chance: np.ndarray  # (n, 2): a prompt single that each end would match a little further back, or `NONE`

    @property
    def sizes(self) -> np.ndarray:
        """The number of singles in each group."""
        return np.diff(self.starts)

    def size_around(self, single: np.ndarray) -> np.ndarray:
        """The size of the group that each of these singles is in. It is zero for `NONE`."""
        return np.where(single == NONE, 0, self.sizes[self.group[single]])

    def starts_within(self, first_row: int, stop_row: int) -> np.ndarray:
        """The `starts` of the groups that begin in these rows."""
        first, stop = np.searchsorted(self.first_row, [first_row, stop_row])
        return self.starts[first : stop + 1]

    def pairs_with_rows(self, members: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        """Which of the `PAIRS` of some groups of three have one of the counted rows, as (n, 3).

        `members` are those groups' (n, 3) singles.
        """
        pairs = self.of_rows[is_counted]
        pairs = pairs[(self.size_around(pairs[:, 0]) == 3) & (pairs[:, 0] != pairs[:, 1])]
        group = self.group[pairs[:, 0]]
        has_row = np.zeros((len(self.sizes), 3), bool)
        has_row[group, pairs.sum(axis=1) - 2 * self.starts[group] - 1] = True
        return has_row[self.group[members[:, 0]]]

    def good_pairs(self, members: np.ndarray, rules: PairRules) -> np.ndarray:
        """Which of the `PAIRS` of (n, 3) singles pass the sorter's cuts, as (n, 3)."""
        return are_apart(self.singles, members[:, PAIRS].reshape(-1, 2), rules).reshape(-1, 3)


class _Ends:
    """Some of the rows' ends, sorted so that one with a given key can be looked up within a range of rows."""

    def __init__(self, key: np.ndarray, is_member: np.ndarray) -> None:
        members = np.flatnonzero(is_member)
        self._ends = members[np.argsort(key[members], kind="stable")]
        self._keys = key[self._ends]
        self._stride = len(key) + 1
        # The place at which an end's key first appears stands for that key. Unlike the key, it is a small number.
        self._places = np.searchsorted(self._keys, self._keys) * self._stride + self._ends // 2

    def first_with(self, key: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For each key, the first of the ends that has it in the rows from `low` up to `high`, or else `NONE`."""
        if not len(self._ends):
            return np.full(len(key), NONE)
        wanted = np.searchsorted(self._keys, key) * self._stride + np.maximum(low, 0)
        nearest = np.minimum(np.searchsorted(self._places, wanted), len(self._ends) - 1)
        end = self._ends[nearest]
        is_match = (self._keys[nearest] == key) & (end // 2 >= low) & (end // 2 < high)
        return np.where(is_match, end, NONE)


def _ranges(table: Table, keys: Keys, reach_rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each row's singles may come again.

    Returns the first earlier row that may hold them in a row of its own kind, and the range of the prompt rows that may
    hold those of a delayed row.
    """
    count = rows(table)
    if keys.are_exact:
        return np.zeros(count, np.int64), np.zeros(count, np.int64), np.full(count, count)
    tick = table[TICK]
    row = np.arange(count)
    earliest = np.maximum(row - reach_rows, np.searchsorted(tick, tick - 1))
    if keys.delayeds_apart:
        return earliest, np.searchsorted(tick, tick), np.searchsorted(tick, tick, "right")
    return earliest, earliest, np.minimum(row + reach_rows + 1, np.searchsorted(tick, tick + 1, "right"))


def _followed(same_as: np.ndarray) -> np.ndarray:
    """Where each end points to another that is the same single, follow the pointers to the last."""
    while not np.array_equal(further := same_as[same_as], same_as):
        same_as = further
    return same_as


def _matched_ends(table: Table, keys: Keys, reach_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """For each of the 2 n ends: the end that stands for its single, and a prompt end that it matches by chance."""
    key = interleaved(table, KEY)
    is_delayed = np.repeat(table[IS_DELAYED], 2)
    end = np.arange(len(key))
    earliest, low, high = (np.repeat(bound, 2) for bound in _ranges(table, keys, reach_rows))
    # A prompt end looks back for its single, and a delayed one looks both ways.
    low = np.where(is_delayed, low, earliest)
    high = np.where(is_delayed, high, end // 2)
    prompts = _Ends(key, ~is_delayed)
    same_as = prompts.first_with(key, low, high)

    lone = np.flatnonzero(is_delayed & (same_as == NONE))
    same_as[lone] = _Ends(key, is_delayed).first_with(key[lone], earliest[lone], lone // 2)

    by_chance = np.full(len(key), NONE)
    if not keys.are_exact:
        shift = high - low + 2 * reach_rows
        by_chance = prompts.first_with(key, low - shift, high - shift)
    return _followed(np.where(same_as == NONE, end, same_as)), by_chance


def _aligned_times_s(time_s: np.ndarray, is_known: np.ndarray, pairs: np.ndarray, later_s: np.ndarray) -> np.ndarray:
    """Give the singles of each group one clock, though each row only says how much `later_s` its second single came.

    `pairs` are the rows' (n, 2) singles. The times spread from those that are known, one in each group.
    """
    time_s = time_s.copy()
    is_known = is_known.copy()
    for _ in range(MOST_SINGLES):
        for known, unknown, sign in ((0, 1, 1), (1, 0, -1)):
            is_step = is_known[pairs[:, known]] & ~is_known[pairs[:, unknown]]
            time_s[pairs[is_step, unknown]] = time_s[pairs[is_step, known]] + sign * later_s[is_step]
            is_known[pairs[is_step, unknown]] = True
        is_open = ~is_known[pairs].all(axis=1)
        pairs = pairs[is_open]
        later_s = later_s[is_open]
    return time_s


class Matched:
    """The singles behind some rows, which are in their list's order."""

    def __init__(self, table: Table, keys: Keys, reach_rows: int) -> None:
        self.table = table
        self._keys = keys
        stands_for, self._chance_end = _matched_ends(table, keys, reach_rows)
        is_single = stands_for == np.arange(len(stands_for))
        #: For each single, the end that stands for it. So the singles are in the order of their rows.
        self._own_end = np.flatnonzero(is_single)
        self._single_of_end = (np.cumsum(is_single) - 1)[stands_for]
        self._ends = ends_of(table)

    def groups(self) -> Joined:
        """The groups that the prompt rows make."""
        later_s = None if self._keys.are_exact else self.table["time2"] - self.table["time1"]
        return self._connected(~self.table[IS_DELAYED], later_s)

    def clusters(self, offset_s: float) -> Joined:
        """The groups that all the rows make, with the delay taken out of the times."""
        later_s = self.table["time2"] - self.table["time1"] - offset_s * self.table[IS_DELAYED]
        return self._connected(np.ones(len(later_s), bool), later_s)

    def _connected(self, connects: np.ndarray, later_s: np.ndarray | None) -> Joined:
        """Group the singles by some of the rows. Given `later_s`, each row's time difference, they are timed anew."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count = len(self._own_end)
        pairs = self._single_of_end.reshape(-1, 2)[connects]
        graph = coo_array((np.ones(len(pairs), bool), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
        _, group = connected_components(graph, directed=False)  # it numbers them by their first single
        is_first = np.diff(np.maximum.accumulate(group), prepend=-1) > 0

        time_s = self._ends["time"][self._own_end]
        if later_s is not None:
            time_s = _aligned_times_s(time_s, is_first, pairs, later_s[connects])
        order = np.lexsort([time_s, group])
        of_ends = np.argsort(order)[self._single_of_end]
        return Joined(
            singles=take(self._ends, self._own_end[order]) | {"time": time_s[order]},
            starts=np.append(0, np.cumsum(np.bincount(group))),
            group=group[order],
            first_row=self._own_end[is_first] // 2,
            of_rows=of_ends.reshape(-1, 2),
            by_chance=np.where(self._chance_end == NONE, NONE, of_ends[self._chance_end]).reshape(-1, 2),
        )


def shared_by_distance(table: Table, most_rows: int) -> list[int]:
    """How many pairs of prompt rows share a key, if they are 1, 2, ... `most_rows` rows apart."""
    key = interleaved(table, KEY).reshape(-1, 2)
    is_prompt = ~table[IS_DELAYED]
    counts = []
    for distance in range(1, most_rows + 1):
        shares = (key[distance:, :, None] == key[:-distance, None, :]).any(axis=(1, 2))
        counts.append(int(np.count_nonzero(shares & is_prompt[distance:] & is_prompt[:-distance])))
    return counts
