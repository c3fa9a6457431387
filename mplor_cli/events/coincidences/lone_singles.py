"""Singles that can be in no event, prompt or delayed, and so need only be counted. In most scans most singles are such.

Leaving one out changes no other's fate: its prompt window and its delayed one are both empty, and it lies in nobody's.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.events.coincidences.grouping import ROUNDING

_TILE_ROWS = 256
#: If more singles than this arrive between one and its delayed window, the search costs more than it saves.
_MOST_LAG = 48


class Windows(NamedTuple):
    """Each is the start and the end of a time after some single, in seconds."""

    prompt_s: tuple[float, float]
    delayed_s: tuple[float, float]
    third_s: tuple[float, float]  # after the first single of a pair

    @classmethod
    def of(cls, window_s: float, offset_s: float, shifts_s: np.ndarray) -> "Windows":
        """With no `shifts_s` for third photons, there are no delayed events at all."""
        prompt_s = (0.0, window_s)
        if not len(shifts_s):
            return cls(prompt_s, prompt_s, prompt_s)
        return cls(prompt_s, (offset_s, offset_s + window_s), (shifts_s[0] - window_s, shifts_s[-1] + window_s))


def may_be_in_events(time_s: np.ndarray, windows: Windows) -> np.ndarray:
    """False for bystanders, among sorted times that are all of some stretch of a scan. It errs towards true."""
    if not len(time_s):
        return np.ones(0, bool)
    slack_s = 4 * ROUNDING * (max(abs(time_s[0]), abs(time_s[-1])) + windows.third_s[1])
    prompt_s, delayed_s, third_s = ((start_s - slack_s, end_s + slack_s) for start_s, end_s in windows)
    involved = _involved(np.ascontiguousarray(time_s), prompt_s[1], delayed_s, third_s)
    # The partners of these may lie beyond the stretch.
    involved[: np.searchsorted(time_s, time_s[0] + third_s[1], "right")] = True
    involved[np.searchsorted(time_s, time_s[-1] - third_s[1]) :] = True
    return involved


@kernel
def _involved(
    time_s: np.ndarray, prompt_s: float, delayed_s: tuple[float, float], third_s: tuple[float, float]
) -> np.ndarray:
    """Rows are compared with those 1, 2, 3 ... further on, a tile at a time, which takes no branches."""
    count = len(time_s)
    opens = np.zeros(count, np.bool_)
    follows = np.zeros(count, np.bool_)
    for start in range(0, count, _TILE_ROWS):
        lag = 0
        near = True
        while near:
            lag = lag + 1
            near = False
            if lag > _MOST_LAG:
                return np.ones(count, np.bool_)
            later_s = time_s[start + lag : start + lag + _TILE_ROWS]
            earlier_s = time_s[start:]
            earlier = opens[start:]
            later = follows[start + lag :]
            for row in range(len(later_s)):
                gap_s = later_s[row] - earlier_s[row]
                paired = (gap_s <= prompt_s) | ((gap_s >= delayed_s[0]) & (gap_s <= delayed_s[1]))
                earlier[row] |= paired
                later[row] |= paired
                near |= gap_s <= delayed_s[1]
    for opener in range(count):
        row = opener + 1
        while opens[opener] and row < count and time_s[row] - time_s[opener] <= third_s[1]:
            follows[row] |= time_s[row] - time_s[opener] >= third_s[0]
            row += 1
    return opens | follows
