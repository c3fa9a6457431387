"""Find the singles that can be in no event, prompt or delayed, and so need only be counted.

In most scans most singles are such. Leaving one out changes no other's fate: its prompt window and its delayed one are
both empty, and it lies in nobody's.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.events.coincidences.grouping import ROUNDING

#: The search compares this many rows at a time.
_TILE_ROWS = 256
#: If more singles than this arrive between one and its delayed window, the search costs more than it saves.
_MOST_LAG = 48


class Windows(NamedTuple):
    """The windows in which a single can have partners. Each is a start and an end, in seconds after that single."""

    prompt_s: tuple[float, float]
    delayed_s: tuple[float, float]
    third_s: tuple[float, float]  # spans all the windows of a delayed third photon, after the first single of a pair

    @classmethod
    def of(cls, window_s: float, offset_s: float, shifts_s: np.ndarray) -> "Windows":
        """The windows for a coincidence window, the delayed one's offset, and the delays of the third photon's.

        With no `shifts_s` there are no delayed events at all, and all three are the prompt window.
        """
        prompt_s = (0.0, window_s)
        if not len(shifts_s):
            return cls(prompt_s, prompt_s, prompt_s)
        delayed_s = (offset_s, offset_s + window_s)
        third_s = (shifts_s[0] - window_s, shifts_s[-1] + window_s)
        return cls(prompt_s, delayed_s, third_s)


def may_be_in_events(time_s: np.ndarray, windows: Windows) -> np.ndarray:
    """Which singles may be in a prompt or a delayed event. It errs towards true.

    `time_s` are sorted, and are all the times of some stretch of a scan.
    """
    if not len(time_s):
        return np.ones(0, bool)
    slack_s = 4 * ROUNDING * (max(abs(time_s[0]), abs(time_s[-1])) + windows.third_s[1])
    _, prompt_end_s = _widened(windows.prompt_s, slack_s)
    delayed_s = _widened(windows.delayed_s, slack_s)
    third_s = _widened(windows.third_s, slack_s)
    involved = _involved(np.ascontiguousarray(time_s), prompt_end_s, delayed_s, third_s)
    # The singles near either end may have partners beyond the stretch.
    _, reach_s = third_s
    involved[: np.searchsorted(time_s, time_s[0] + reach_s, "right")] = True
    involved[np.searchsorted(time_s, time_s[-1] - reach_s) :] = True
    return involved


def _widened(window_s: tuple[float, float], slack_s: float) -> tuple[float, float]:
    start_s, end_s = window_s
    return start_s - slack_s, end_s + slack_s


@kernel
def _involved(
    time_s: np.ndarray, prompt_s: float, delayed_s: tuple[float, float], third_s: tuple[float, float]
) -> np.ndarray:
    """Which singles are in a prompt or delayed pair, or lie where a pair's delayed third photon would.

    Rows are compared with those 1, 2, 3 ... further on, a tile at a time, which takes no branches. If the lag would
    pass `_MOST_LAG`, every single counts as involved.
    """
    count = len(time_s)
    opens_pair = np.zeros(count, np.bool_)
    is_partner = np.zeros(count, np.bool_)
    for start in range(0, count, _TILE_ROWS):
        lag = 0
        is_in_reach = True
        while is_in_reach:
            lag = lag + 1
            is_in_reach = False
            if lag > _MOST_LAG:
                return np.ones(count, np.bool_)
            later_s = time_s[start + lag : start + lag + _TILE_ROWS]
            earlier_s = time_s[start:]
            earlier_opens = opens_pair[start:]
            later_is_partner = is_partner[start + lag :]
            for row in range(len(later_s)):
                gap_s = later_s[row] - earlier_s[row]
                paired = (gap_s <= prompt_s) | ((gap_s >= delayed_s[0]) & (gap_s <= delayed_s[1]))
                earlier_opens[row] |= paired
                later_is_partner[row] |= paired
                is_in_reach |= gap_s <= delayed_s[1]
    for opener in range(count):
        row = opener + 1
        while opens_pair[opener] and row < count and time_s[row] - time_s[opener] <= third_s[1]:
            is_partner[row] |= time_s[row] - time_s[opener] >= third_s[0]
            row += 1
    return opens_pair | is_partner
