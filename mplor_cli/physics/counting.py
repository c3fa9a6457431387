"""Find when the scanner was counting: bin the singles' times, and look for pauses between the bins.

Each bin is a power of two seconds wide, and starts at a multiple of its width. So the timelines of any parts of a scan
join exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel

#: A timeline's span is cut into about this many bins at most.
_BINS = 4096
#: A gap of this many mean spacings is no chance, even if each decay gives several singles.
_PAUSE_SPACINGS = 150
#: A mean spacing is taken over at least this many singles. Fewer are strays.
_LEAST_FOR_SPACING = 50
#: The narrowest bin, about 1 ns.
_FINEST_S = 2.0**-30


class Timeline(NamedTuple):
    """The singles' times in bins. Only the bins that hold a single are listed, in time order."""

    first_s: np.ndarray  # (bins,): the time of each bin's first single
    last_s: np.ndarray  # (bins,): the time of its last
    singles: np.ndarray  # (bins,): how many it holds


@kernel
def _binned(
    first_s: np.ndarray, last_s: np.ndarray, singles: np.ndarray, width_s: float, first_number: float
) -> np.ndarray:
    """Merge a timeline's rows into bins of `width_s`. Returns (bins, 3): the first time, last time and count.

    A time's bin number is floor(time / width), and the result starts at the bin `first_number`.
    """
    bins = np.zeros((_BINS + 2, 3))
    row = 0
    per_s = 1 / width_s
    while row < len(first_s):  # neighbouring rows mostly share a bin, and are summed before it is touched
        number = np.floor(first_s[row] * per_s)
        low_s = first_s[row]
        high_s = last_s[row]
        count = singles[row]
        row += 1
        while row < len(first_s) and np.floor(first_s[row] * per_s) == number:
            low_s = min(low_s, first_s[row])
            high_s = max(high_s, last_s[row])
            count = count + singles[row]
            row += 1
        index = min(int(number - first_number), _BINS + 1)
        empty = bins[index, 2] == 0
        bins[index, 0] = low_s if empty else min(bins[index, 0], low_s)
        bins[index, 1] = high_s if empty else max(bins[index, 1], high_s)
        bins[index, 2] += count
    return bins


def _rebinned(timeline: Timeline) -> Timeline:
    """Merge rows in any order into the narrowest bins of which `_BINS` cover their span."""
    if not len(timeline.singles):
        return timeline
    start_s = float(timeline.first_s.min())
    span_s = min(float(timeline.last_s.max()) - start_s, 1e300)  # kept finite
    least_width_s = max(span_s / _BINS, _FINEST_S, math.ulp(start_s))
    width_s = 2.0 ** math.ceil(math.log2(least_width_s))
    first_s, last_s, singles = map(np.ascontiguousarray, timeline)
    bins = _binned(first_s, last_s, singles, width_s, float(np.floor(start_s / width_s)))
    is_filled = bins[:, 2] > 0
    return Timeline(*bins[is_filled].T)


def timeline_of(time_s: np.ndarray) -> Timeline:
    """The timeline of some singles. Their times must be finite, and may be in any order."""
    return _rebinned(Timeline(time_s, time_s, np.ones(len(time_s))))


def joined_timelines(*lines: Timeline) -> Timeline:
    """Join several timelines into the one that all their singles would give."""
    columns = [np.concatenate(column) for column in zip(*lines, strict=True)]
    return _rebinned(Timeline(*columns))


def _mean_spacings_s(timeline: Timeline, singles_before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean time between singles just before each gap, and just after it. Gap i lies between bins i and i + 1.

    Each mean is over the fewest whole bins that hold `_LEAST_FOR_SPACING` singles, and is infinite if that side has
    fewer. `singles_before` is (bins + 1,): the count before each bin, and then the total.
    """
    bins = len(timeline.singles)
    gap = np.arange(bins - 1)
    singles_before_gap = singles_before[gap + 1]

    from_bin = np.searchsorted(singles_before, singles_before_gap - _LEAST_FOR_SPACING, "right") - 1
    first = np.maximum(from_bin, 0)
    before_s = (timeline.last_s[gap] - timeline.first_s[first]) / (singles_before_gap - singles_before[first])

    to_bin = np.searchsorted(singles_before, singles_before_gap + _LEAST_FOR_SPACING) - 1
    last = np.minimum(to_bin, bins - 1)
    after_s = (timeline.last_s[last] - timeline.first_s[gap + 1]) / (singles_before[last + 1] - singles_before_gap)

    return np.where(from_bin >= 0, before_s, np.inf), np.where(to_bin < bins, after_s, np.inf)


def _long_gaps(gap_s: np.ndarray, spacing_s: np.ndarray) -> dict[int, float]:
    """The gaps that are too long for the spacing on one side. Each maps to the shortest pause at that spacing, in s."""
    least_pause_s = _PAUSE_SPACINGS * spacing_s
    return {int(gap): least_pause_s[gap] for gap in np.flatnonzero(gap_s > least_pause_s)}


def pauses_s(line: Timeline) -> list[tuple[float, float]]:
    """The start and end of each pause: a gap that is far too long for the rate on both sides of it.

    A few stray singles within a pause, or before or after the scan, do not count as a side.
    """
    bins = len(line.singles)
    singles_before = np.concatenate([[0], np.cumsum(line.singles)])
    gap_s = line.first_s[1:] - line.last_s[:-1]
    spacing_before_s, spacing_after_s = _mean_spacings_s(line, singles_before)

    # The gaps at which counting stops, and those after which it starts. The timeline's two ends count as such gaps.
    before_scan = -1
    after_scan = bins - 1
    stops = _long_gaps(gap_s, spacing_before_s)
    stops[before_scan] = 0.0
    starts = _long_gaps(gap_s, spacing_after_s)
    starts[after_scan] = 0.0

    # Pair each stop with each start that has no more than strays between them.
    is_pause = np.zeros(len(gap_s), bool)
    for stop, least_pause_s in stops.items():
        furthest = int(np.searchsorted(singles_before, singles_before[stop + 1] + _LEAST_FOR_SPACING)) - 2
        for start in range(stop, furthest + 1):
            if start in starts and (stop, start) != (before_scan, after_scan):
                between = slice(max(stop, 0), start + 1)
                is_pause[between] |= gap_s[between] > max(least_pause_s, starts[start])

    from_s = line.last_s[:-1][is_pause]
    to_s = line.first_s[1:][is_pause]
    return list(zip(from_s.tolist(), to_s.tolist(), strict=True))
