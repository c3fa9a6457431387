"""Which singles belong together: prompt windows, delayed windows, and decays.

Times are sorted and in seconds. A window includes its start and excludes its end. The single that opens a window is
its opener. Groups are given by their `starts`: the first row of each, and last the number of rows.
"""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base.jit import inlined, kernel

#: Times this close to a window's edge, relative to the clock's reading, count as on the edge.
ROUNDING = 2 * float(np.finfo(np.float64).eps)


@inlined
def _is_within(time_s: float, opener_s: float, span_s: float) -> bool:
    """Whether a time is less than `span_s` after an opener's. The allowance for rounding is at most 1% of the span."""
    return time_s - opener_s < span_s - min(ROUNDING * abs(time_s), 0.01 * span_s)


@kernel
def window_starts(time_s: np.ndarray, decay_starts: np.ndarray, window_s: float) -> np.ndarray:
    """Group sorted times by a window. Returns the first row of each group, and last the number of rows.

    The earliest free single opens a window, and later ones neither extend it nor open their own.
    A row marked in `decay_starts` (which may be empty) always opens one.
    """
    starts = np.empty(len(time_s) + 1, np.int64)
    groups = 0
    for row in range(len(time_s)):
        forced = groups == 0 or (len(decay_starts) > 0 and decay_starts[row])
        if forced or not _is_within(time_s[row], time_s[starts[groups - 1]], window_s):
            starts[groups] = row
            groups += 1
    starts[groups] = len(time_s)
    return starts[: groups + 1]


def group_by_window(time_s: np.ndarray, window_s: float) -> np.ndarray:
    """The `starts` of the groups that a coincidence window makes of sorted times. `window_starts` gives the rule."""
    return window_starts(np.ascontiguousarray(time_s), np.empty(0, bool), window_s)


def group_by_decay(time_s: np.ndarray, ids: Sequence[np.ndarray], span_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The order that puts each decay's singles together, and the groups' starts in that order.

    The times need not be sorted. Equal ids further apart than `span_s` are different decays: GATE's
    event counter can restart within a run. A single whose last id is negative belongs to no decay, and stands alone.
    """
    order = np.lexsort([time_s, *reversed(ids)])
    new_decay = ids[-1][order] < 0
    for column in ids:
        new_decay[1:] |= column[order[1:]] != column[order[:-1]]
    return order, window_starts(time_s[order], new_decay, span_s)


@kernel
def members_of(starts: np.ndarray, size: int) -> np.ndarray:
    """The rows of the groups that hold exactly `size` singles, as (groups, size)."""
    first = np.empty(len(starts), np.int64)
    count = 0
    for group in range(len(starts) - 1):
        # Each group's start is written, and is overwritten by the next unless the size is right. That takes no branch.
        first[count] = starts[group]
        count += starts[group + 1] - starts[group] == size
    members = np.empty((count, size), np.int64)
    for member in range(size):
        for group in range(count):
            members[group, member] = first[group] + member
    return members


@kernel
def delayed_windows(
    time_s: np.ndarray, openers: int, pending_s: np.ndarray, offset_s: float, window_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """GATE's delayed sorter: a single opens [t + offset, t + offset + window) unless it lies in one.

    Only the first `openers` rows open windows; `pending_s` holds the times of earlier openers.
    Returns the opener's row, its first partner's row and its number of partners, for each window.
    """
    opened_s = np.concatenate((pending_s, np.empty(openers)))
    results = np.empty((3, openers), np.int64)
    opened = len(pending_s)
    oldest_open = 0
    windows = 0
    first = 0
    for row in range(openers):
        now_s = time_s[row]
        while oldest_open < opened and not _is_within(now_s, opened_s[oldest_open], offset_s + window_s):
            oldest_open += 1
        if oldest_open < opened and not _is_within(now_s, opened_s[oldest_open], offset_s):
            continue  # it lies in an earlier single's delayed window
        opened_s[opened] = now_s
        opened += 1
        while first < len(time_s) and _is_within(time_s[first], now_s, offset_s):
            first += 1
        last = first
        while last < len(time_s) and _is_within(time_s[last], now_s, offset_s + window_s):
            last += 1
        results[0, windows] = row
        results[1, windows] = first
        results[2, windows] = last - first
        windows += 1
    return results[0, :windows], results[1, :windows], results[2, :windows]


@kernel
def delayed_thirds(
    first_s: np.ndarray, last_s: np.ndarray, lone_s: np.ndarray, shifts_s: np.ndarray, window_s: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the lone singles that would make a triple with a pair if they were earlier by one of the shifts.

    `first_s` and `last_s` are each pair's two times, and `lone_s` the lone singles'. Returns the numbers of the pair,
    the single and the shift of each match, ordered by pair.
    """
    match_list = []
    begin = 0
    for pair in range(len(first_s)):
        low_s = last_s[pair] - window_s + shifts_s[0]
        high_s = first_s[pair] + window_s + shifts_s[-1]
        while begin > 0 and lone_s[begin - 1] > low_s:
            begin -= 1
        while begin < len(lone_s) and lone_s[begin] <= low_s:
            begin += 1
        single = begin
        while single < len(lone_s) and lone_s[single] < high_s:
            for shift in range(len(shifts_s)):
                moved_s = lone_s[single] - shifts_s[shift]
                if last_s[pair] - moved_s < window_s and moved_s - first_s[pair] < window_s:
                    match_list.append((pair, single, shift))
            single += 1
    matches = np.empty((3, len(match_list)), np.int64)
    for index, match in enumerate(match_list):
        matches[0, index], matches[1, index], matches[2, index] = match
    return matches[0], matches[1], matches[2]
