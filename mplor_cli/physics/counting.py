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
    for row in range(len(first_s)):
        at = min(int(np.floor(first_s[row] / width_s) - start), _BINS + 1)
        empty = bins[at, 2] == 0
        bins[at, 0] = first_s[row] if empty else min(bins[at, 0], first_s[row])
        bins[at, 1] = last_s[row] if empty else max(bins[at, 1], last_s[row])
        bins[at, 2] += singles[row]
    return bins


def _rebinned(line: Timeline) -> Timeline:
    if not len(line.singles):
        return line
    start_s, span_s = float(line.first_s.min()), min(float(line.last_s.max()) - float(line.first_s.min()), 1e300)
    width_s = 2.0 ** math.ceil(math.log2(max(span_s / _BINS, _FINEST_S, math.ulp(start_s))))
    first_s, last_s, singles = map(np.ascontiguousarray, line)
    bins = _binned(first_s, last_s, singles, width_s, float(np.floor(start_s / width_s)))
    return Timeline(*bins[bins[:, 2] > 0].T)


def timeline_of(time_s: np.ndarray) -> Timeline:
    """Of finite times in any order."""
    return _rebinned(Timeline(time_s, time_s, np.ones(len(time_s))))


def joined(*lines: Timeline) -> Timeline:
    return _rebinned(Timeline(*(np.concatenate(column) for column in zip(*lines, strict=True))))


def pauses_s(line: Timeline) -> list[tuple[float, float]]:
    """The gaps that are far too long for the rate on both sides of them."""
    up_to, gap = np.concatenate([[0], np.cumsum(line.singles)]), np.arange(len(line.singles) - 1)
    before = np.searchsorted(up_to, up_to[gap + 1] - _LEAST_FOR_SPACING, "right") - 1
    after = np.searchsorted(up_to, up_to[gap + 1] + _LEAST_FOR_SPACING) - 1
    judged = (before >= 0) & (after < len(line.singles))
    gap, before, after = gap[judged], before[judged], after[judged]
    spacing_s = np.maximum(
        (line.last_s[gap] - line.first_s[before]) / (up_to[gap + 1] - up_to[before]),
        (line.last_s[after] - line.first_s[gap + 1]) / (up_to[after + 1] - up_to[gap + 1]),
    )
    gap = gap[line.first_s[gap + 1] - line.last_s[gap] > _PAUSE_SPACINGS * spacing_s]
    return list(zip(line.last_s[gap].tolist(), line.first_s[gap + 1].tolist(), strict=True))
