"""Checks on an acquisition's clock: its step, its origin, and whether it runs at all."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from mplor_cli.base.errors import InputError
from mplor_cli.base.units import NS_PER_S, PS_PER_S
from mplor_cli.events.singles.acquisitions import Acquisition
from mplor_cli.events.singles.part import Part
from mplor_cli.io.record import Span
from mplor_cli.physics.counting import Timeline, pauses_s

_COARSE_STEP_PS = 5.0
#: From here on float64 seconds step by more than that, so whole seconds are taken off first.
_LARGE_CLOCK_S = 32_768.0
_FLOAT64_DIGITS = 16
_CROWDED_SINGLES = 100
_CROWDED_MEAN = 20
NO_CLOCK_CURE = (
    "the clock probably never advanced (GATE 10 with a fixed number of primaries); give the source an "
    "activity, or set coincide.group_by: event if there are event ids"
)


class Clock(NamedTuple):
    """A part's first and last finite time, as stored."""

    part: Part
    first_s: float
    last_s: float

    @property
    def origin_s(self) -> float:
        return self.part.origin_s

    @property
    def ends_s(self) -> tuple[float, float]:
        span = self.part.span
        return (span.start_s, span.stop_s) if span else (self.first_s, self.last_s)


def check_clock(
    clocks: Sequence[Clock], acquisition: Acquisition, window_ns: float, windowed: bool
) -> tuple[Span, list[str]]:
    """The acquisition's span, and warnings."""
    running = [clock for clock in clocks if clock.first_s <= clock.last_s]
    warnings = [message for clock in running for message in _check_part(clock, window_ns, windowed)]
    known = [clock for clock in clocks if clock.ends_s[0] <= clock.ends_s[1]]
    if not known:
        return Span(acquisition.number, 0.0, 0.0), warnings
    earliest_s = min(clock.ends_s[0] + clock.origin_s for clock in known)
    is_large = earliest_s >= _LARGE_CLOCK_S or all(clock.part.source.origin_s for clock in known)
    origin_s = float(math.floor(earliest_s)) if is_large else 0.0
    ends = sorted(([end + (c.origin_s - origin_s) for end in c.ends_s], c.part.label) for c in known)
    for ((start_s, stop_s), label), ((next_s, next_stop_s), other) in pairwise(ends):
        overlap = (min(stop_s, next_stop_s) - next_s) / max(min(stop_s - start_s, next_stop_s - next_s), 1e-3)
        if acquisition.interleaved and (
            next_s > stop_s + 1e-3 or abs(next_stop_s - stop_s) > 1e-3 + 0.1 * (stop_s - start_s)
        ):
            warnings.append(f"{label} and {other} cover different times, so part of the scan has one source alone")
        if not acquisition.interleaved and overlap > 0.5:
            warnings.append(
                f"{label} and {other} overlap in time, so they are no sequence and give false randoms; "
                "use input.combine: separate"
            )
    return Span(acquisition.number, ends[0][0][0], max(stop for (_, stop), _ in ends), origin_s), warnings


def pauses_of(clocks: Sequence[Clock], line: Timeline, origin_s: float) -> tuple[tuple[float, float], ...]:
    """As an earlier step recorded them, or else as the times show them. `line` is on the first part's clock."""
    recorded = clocks[0].part.span.pauses_s if len(clocks) == 1 and clocks[0].part.span else ()
    shift_s = origin_s - clocks[0].origin_s
    return tuple((start_s - shift_s, stop_s - shift_s) for start_s, stop_s in recorded or pauses_s(line))


def _cure_for_step(part: Part) -> str:
    digits = part.source.digits.get(part.layout["time"].raw_name, _FLOAT64_DIGITS)
    if digits < _FLOAT64_DIGITS:
        return f"its text gives the times with only {digits} digits, so have GATE write .root or .npy instead"
    return (
        "store times as float64 with all their digits, and have ions decay at the event's time, not on their natural "
        "clock"
    )


def _check_part(clock: Clock, window_ns: float, windowed: bool) -> list[str]:
    part = clock.part
    seconds = clock.last_s - clock.first_s
    largest_s = max(abs(clock.first_s), abs(clock.last_s))
    step_ps = part.clock_step_s(largest_s) * PS_PER_S
    coarse = f"{part.label}: the clock's step is {step_ps:.3g} ps at {largest_s:.6g} s; {_cure_for_step(part)}"
    if windowed and step_ps / PS_PER_S >= window_ns / NS_PER_S / 2:
        raise InputError(coarse.replace(";", f", too coarse for a {window_ns:g} ns window;", 1))
    windows = seconds * NS_PER_S / window_ns + 1
    if windowed and part.rows >= _CROWDED_SINGLES and part.rows > _CROWDED_MEAN * windows:
        raise InputError(
            f"{part.label}: all {part.rows:,} singles lie within {seconds * NS_PER_S:.3g} ns; {NO_CLOCK_CURE}"
        )
    return [coarse] if step_ps > _COARSE_STEP_PS else []
