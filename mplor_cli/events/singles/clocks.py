"""Checks on an acquisition's clock: its step, its origin, and whether it runs at all."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from mplor_cli.base.errors import InputError
from mplor_cli.base.units import NS_PER_S, PS_PER_S
from mplor_cli.events.singles.acquisitions import Acquisition
from mplor_cli.events.singles.part import Part
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.physics.counting import Timeline, pauses_s

#: A clock with a larger step than this gets a warning.
_COARSE_STEP_PS = 5.0
#: From here on float64 seconds step by more than that, so whole seconds are taken off first.
_LARGE_CLOCK_S = 32_768.0
#: The significant digits that float64 holds.
_FLOAT64_DIGITS = 16
#: With a higher mean number of singles in a coincidence window, the clock is taken to have stood still.
_CROWDED_MEAN = 20
#: That is judged only for a part with at least this many singles.
_CROWDED_SINGLES = 100
#: When parts' times are compared, differences shorter than this do not count.
_SLACK_S = 1e-3
#: Interleaved parts may also end apart by this share of the earlier one's length.
_MOST_END_MISMATCH = 0.1
#: Parts of a sequence may overlap by this share of the shorter one's length.
_MOST_OVERLAP = 0.5
NO_CLOCK_CURE = (
    "the clock probably never advanced (GATE 10 with a fixed number of primaries); give the source an "
    "activity, or set coincide.group_by: event if there are event ids"
)


class Clock(NamedTuple):
    """A part's first and last finite time, as stored. If it has none, `first_s` lies above `last_s`."""

    part: Part
    first_s: float
    last_s: float

    @property
    def origin_s(self) -> float:
        """The seconds that were taken off the stored times."""
        return self.part.origin_s

    @property
    def ends_s(self) -> tuple[float, float]:
        """The part's start and stop: as an earlier step recorded them, or else its first and last time."""
        span = self.part.span
        return (span.start_s, span.stop_s) if span else (self.first_s, self.last_s)


class _Interval(NamedTuple):
    """The time that a part covers, on its acquisition's clock."""

    start_s: float
    stop_s: float
    label: str


def check_clock(
    clocks: Sequence[Clock], acquisition: Acquisition, window_ns: float, windowed: bool
) -> tuple[AcquisitionSpan, list[str]]:
    """Check the clocks of an acquisition's parts. Returns its span, and warnings.

    `windowed` says that the singles will be grouped by a window. A clock that is unfit for that is then refused.
    """
    with_times = [clock for clock in clocks if clock.first_s <= clock.last_s]
    warnings = [message for clock in with_times for message in _check_part(clock, window_ns, windowed)]
    with_ends = [clock for clock in clocks if clock.ends_s[0] <= clock.ends_s[1]]
    if not with_ends:
        return AcquisitionSpan(acquisition.number, 0.0, 0.0), warnings

    earliest_s = min(clock.ends_s[0] + clock.origin_s for clock in with_ends)
    is_large = earliest_s >= _LARGE_CLOCK_S or all(clock.part.source.origin_s for clock in with_ends)
    origin_s = float(math.floor(earliest_s)) if is_large else 0.0
    intervals = sorted(_interval_of(clock, origin_s) for clock in with_ends)
    for earlier, later in pairwise(intervals):
        warnings += _check_neighbours(earlier, later, acquisition.interleaved)
    stop_s = max(interval.stop_s for interval in intervals)
    return AcquisitionSpan(acquisition.number, intervals[0].start_s, stop_s, origin_s), warnings


def _interval_of(clock: Clock, origin_s: float) -> _Interval:
    start_s, stop_s = clock.ends_s
    shift_s = clock.origin_s - origin_s
    return _Interval(start_s + shift_s, stop_s + shift_s, clock.part.label)


def _check_neighbours(earlier: _Interval, later: _Interval, interleaved: bool) -> list[str]:
    """Warnings about two parts. Interleaved ones should cover the same time, and those of a sequence should not."""
    labels = f"{earlier.label} and {later.label}"
    earlier_length_s = earlier.stop_s - earlier.start_s
    if interleaved:
        has_gap = later.start_s > earlier.stop_s + _SLACK_S
        ends_differ = abs(later.stop_s - earlier.stop_s) > _SLACK_S + _MOST_END_MISMATCH * earlier_length_s
        if has_gap or ends_differ:
            return [f"{labels} cover different times, so part of the scan has one source alone"]
        return []
    shared_s = min(earlier.stop_s, later.stop_s) - later.start_s
    shorter_s = min(earlier_length_s, later.stop_s - later.start_s)
    if shared_s / max(shorter_s, _SLACK_S) > _MOST_OVERLAP:
        return [
            f"{labels} overlap in time, so they are no sequence and give false randoms; use input.combine: separate"
        ]
    return []


def pauses_of(clocks: Sequence[Clock], line: Timeline, origin_s: float) -> tuple[tuple[float, float], ...]:
    """An acquisition's pauses, as (start, stop) in seconds from `origin_s`.

    They are those that an earlier step recorded, or else those that `line` shows. That is on the first part's clock.
    """
    first = clocks[0]
    recorded = first.part.span.pauses_s if len(clocks) == 1 and first.part.span else ()
    pauses = recorded if recorded else pauses_s(line)
    shift_s = origin_s - first.origin_s
    return tuple((start_s - shift_s, stop_s - shift_s) for start_s, stop_s in pauses)


def _cure_for_step(part: Part) -> str:
    """The advice for a clock whose step is too coarse."""
    digits = part.source.digits.get(part.layout["time"].raw_name, _FLOAT64_DIGITS)
    if digits < _FLOAT64_DIGITS:
        return f"its text gives the times with only {digits} digits, so have GATE write .root or .npy instead"
    return (
        "store times as float64 with all their digits, and have ions decay at the event's time, not on their natural "
        "clock"
    )


def _check_part(clock: Clock, window_ns: float, windowed: bool) -> list[str]:
    """Warnings about one part's clock. If `windowed`, a step of half a window is refused, as is a clock that stood."""
    part = clock.part
    seconds = clock.last_s - clock.first_s
    largest_s = max(abs(clock.first_s), abs(clock.last_s))
    step_ps = part.clock_step_s(largest_s) * PS_PER_S
    step = f"{part.label}: the clock's step is {step_ps:.3g} ps at {largest_s:.6g} s"
    cure = _cure_for_step(part)
    if windowed and step_ps / PS_PER_S >= window_ns / NS_PER_S / 2:
        raise InputError(f"{step}, too coarse for a {window_ns:g} ns window; {cure}")
    windows = seconds * NS_PER_S / window_ns + 1
    if windowed and part.rows >= _CROWDED_SINGLES and part.rows > _CROWDED_MEAN * windows:
        raise InputError(
            f"{part.label}: all {part.rows:,} singles lie within {seconds * NS_PER_S:.3g} ns; {NO_CLOCK_CURE}"
        )
    return [f"{step}; {cure}"] if step_ps > _COARSE_STEP_PS else []
