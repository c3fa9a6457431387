"""When the scanner was counting: the singles' times in bins, and the pauses between them.

Bins are a power of two wide and start at a multiple of that, so the bins of any blocks join exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel

_BINS = 4096
#: A gap of this many mean spacings is no chance, even if each decay gives several singles.
_PAUSE_SPACINGS = 150
_LEAST_FOR_SPACING = 50
_FINEST_S = 2.0**-30


class Timeline(NamedTuple):
    """The bins that hold any single, in order."""

    first_s: np.ndarray
    last_s: np.ndarray
    singles: np.ndarray


@kernel
def _binned(first_s: np.ndarray, last_s: np.ndarray, singles: np.ndarray, width_s: float, start: float) -> np.ndarray:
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
        at = min(int(number - start), _BINS + 1)
        empty = bins[at, 2] == 0
        bins[at, 0] = low_s if empty else min(bins[at, 0], low_s)
        bins[at, 1] = high_s if empty else max(bins[at, 1], high_s)
        bins[at, 2] += count
    return bins


def _rebinned(line: Timeline) -> Timeline:
    if not len(line.singles):
        return line
    start_s = float(line.first_s.min())
    span_s = min(float(line.last_s.max()) - float(line.first_s.min()), 1e300)
    width_s = 2.0 ** math.ceil(math.log2(max(span_s / _BINS, _FINEST_S, math.ulp(start_s))))
    first_s, last_s, singles = map(np.ascontiguousarray, line)
    bins = _binned(first_s, last_s, singles, width_s, float(np.floor(start_s / width_s)))
    return Timeline(*bins[bins[:, 2] > 0].T)


def timeline_of(time_s: np.ndarray) -> Timeline:
    """Of finite times in any order."""
    return _rebinned(Timeline(time_s, time_s, np.ones(len(time_s))))


def joined_counts(*lines: Timeline) -> Timeline:
    return _rebinned(Timeline(*(np.concatenate(column) for column in zip(*lines, strict=True))))


def pauses_s(line: Timeline) -> list[tuple[float, float]]:
    """The gaps that are far too long for the rate on both sides of them.

    A few stray singles within a pause, or before or after the scan, do not count as a side.
    """
    bins = len(line.singles)
    up_to = np.concatenate([[0], np.cumsum(line.singles)])
    gap_s = line.first_s[1:] - line.last_s[:-1]
    gap = np.arange(bins - 1)
    before = np.searchsorted(up_to, up_to[gap + 1] - _LEAST_FOR_SPACING, "right") - 1
    after = np.searchsorted(up_to, up_to[gap + 1] + _LEAST_FOR_SPACING) - 1
    first = np.maximum(before, 0)
    last = np.minimum(after, bins - 1)
    spacings_s = (
        np.where(before >= 0, (line.last_s[gap] - line.first_s[first]) / (up_to[gap + 1] - up_to[first]), np.inf),
        np.where(
            after < bins, (line.last_s[last] - line.first_s[gap + 1]) / (up_to[last + 1] - up_to[gap + 1]), np.inf
        ),
    )
    # The gaps that counting stops at and starts after, each with the least pause. The line's ends are such too.
    stops, starts = (
        {int(at): _PAUSE_SPACINGS * spacing_s[at] for at in np.flatnonzero(gap_s > _PAUSE_SPACINGS * spacing_s)}
        for spacing_s in spacings_s
    )
    stops[-1] = starts[bins - 1] = 0.0
    paused = np.zeros(len(gap_s), bool)
    for stop, least_s in stops.items():
        furthest = int(np.searchsorted(up_to, up_to[stop + 1] + _LEAST_FOR_SPACING)) - 2
        for start in range(stop, furthest + 1):
            if start in starts and (stop, start) != (-1, bins - 1):
                between = slice(max(stop, 0), start + 1)
                paused[between] |= gap_s[between] > max(least_s, starts[start])
    return list(zip(line.last_s[:-1][paused].tolist(), line.first_s[1:][paused].tolist(), strict=True))
