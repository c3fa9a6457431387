"""Decay correction: the time over which each tracer's starting activity would give its decays."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, DOUBLES, Table, earliest_time_s
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.record import Span
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.simulation.scan import need_decay_rate_per_s

_SIGMAS = 4.0  # a false alarm in one scan of 15,000
#: The events' rate may fall by this share more or less than the half-lives say, since pile-up flattens it.
_TOLERANCE = 0.25
_LEAST_DECAY = 0.005  # frames are not corrected in a scan in which every tracer loses less than this share
_LEAST_EFFECT = 0.02  # a trend that changes the activities by less than this share gets no warning


class ScanTime:
    """The times at which the scanner was counting, in seconds from the scan's start."""

    def __init__(self, spans: Sequence[Span]) -> None:
        self.start_s = min(span.origin_s + span.start_s for span in spans)
        self._shifts_s = {span.inputID: span.origin_s - self.start_s for span in spans}
        edges_s = [
            np.array([span.start_s, *np.ravel(span.pauses_s), span.stop_s]) + self._shifts_s[span.inputID]
            for span in spans
        ]
        self._from_s, to_s = np.concatenate(edges_s).reshape(-1, 2).T
        self._lengths_s = to_s - self._from_s

    @property
    def end_s(self) -> float:
        return float((self._from_s + self._lengths_s).max())

    def between(self, start_s: float, stop_s: float) -> "ScanTime":
        """The clock of one frame. It keeps the scan's start."""
        frame = copy.copy(self)
        frame._from_s, to_s = (
            np.clip(at_s, min(start_s, self.end_s), stop_s) for at_s in (self._from_s, self._from_s + self._lengths_s)
        )
        frame._lengths_s = to_s - frame._from_s
        return frame

    def times_s(self, table: Table) -> np.ndarray:
        numbers, which = np.unique(table["inputID"], return_inverse=True)
        return np.asarray(earliest_time_s(table) + np.array([self._shifts_s[n] for n in numbers.tolist()])[which])

    def exposure_s(self, rate_per_s: float) -> float:
        """The integral of exp(-rate t)."""
        if not rate_per_s:
            return float(self._lengths_s.sum())
        return float((np.exp(-rate_per_s * self._from_s) * -np.expm1(-rate_per_s * self._lengths_s)).sum() / rate_per_s)

    def mean_time_s(self, rate_per_s: float) -> float:
        """The mean time of the decays of a source that decays at this rate."""
        step = 1e-4 / self.end_s
        return math.log(self.exposure_s(rate_per_s - step) / self.exposure_s(rate_per_s + step)) / (2 * step)


class _Trend(NamedTuple):
    """How much earlier the true events come, on average, than at a constant rate."""

    earlier_s: float
    error_s: float
    variance_s2: float


def _trend(events: Measurement, clock: ScanTime) -> _Trend:
    middle_s = clock.mean_time_s(0)
    sums = np.zeros(4)
    for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
        for table in map(events.packer.selected, events.tables(tree)):
            weight = sign * events.packer.weights(table)
            late_s = clock.times_s(table) - middle_s
            sums += weight.sum(), weight @ late_s, weight @ late_s**2, weight**2 @ late_s**2
    count = max(sums[0], 1.0)
    return _Trend(-sums[1] / count, math.sqrt(sums[3]) / count, max(sums[2] / count, 1e-30))


def _shows_decay(events: Measurement, isotopes: Iterable[Isotope], clock: ScanTime, wanted: bool | None) -> bool:
    """Whether the rate falls. It warns if no mixture of these isotopes would fall in that way."""
    trend = _trend(events, clock)
    middle_s = clock.mean_time_s(0)
    drops_s = [middle_s - clock.mean_time_s(isotope.decay_rate_per_s or 0) for isotope in isotopes]
    falls = trend.earlier_s > max(_SIGMAS * trend.error_s, min(drops_s) / 2)
    allowed_s = np.clip(trend.earlier_s, (1 - _TOLERANCE) * min(drops_s), (1 + _TOLERANCE) * max(drops_s))
    off_s = abs(trend.earlier_s - allowed_s)
    if (falls or wanted) and off_s > max(_SIGMAS * trend.error_s, _LEAST_EFFECT * trend.variance_s2 / middle_s):
        half_life_s = math.log(2) * trend.variance_s2 / max(trend.earlier_s, 1e-30)
        seen = f"halves in about {half_life_s:.2g} s" if falls else "falls little or not at all"
        warn(
            f"{events.path}: its rate {seen}, which the isotopes' half-lives do not explain, so the activities at the "
            "start are wrong; give half_life_seconds in the isotope's definition, or set "
            "reconstruct.decay_correction: false for the mean activity"
        )
    return falls


def is_corrected(measurements: Sequence[Measurement], tracers: Sequence[Tracer]) -> bool:
    """Whether the images are to show the activity at the scan's start, and not its mean."""
    config = measurements[0].config
    record = measurements[0].record
    if (wanted := config.reconstruct.decay_correction) is False or not record.has_clock:
        return False
    clock = ScanTime(record.acquisitions)
    rates_per_s = {one: one.decay_rate_per_s for own in tracers for one in own.isotopes}
    if config.reconstruct.frames_s:  # tracers that wash in or out change the rate, so that tells nothing
        if wanted or record.has_constant_activity:
            return bool(wanted)
        if unknown := [one.name for one, rate_per_s in rates_per_s.items() if not rate_per_s]:
            warn(
                f"the frames are not corrected for decay, since {unknown[0]} has no half-life; add half_life_seconds "
                "to its definition, or set reconstruct.decay_correction: false"
            )
        return not unknown and max(filter(None, rates_per_s.values())) * clock.end_s > _LEAST_DECAY
    isotopes = [config.need_isotope(), *config.isotopes.values()]
    shown = [
        _shows_decay(events, [one for one in isotopes if one.lines or events.tree == DOUBLES], clock, wanted)
        for events in measurements
    ]
    return bool(wanted or (any(shown) and all(rates_per_s.values())))  # of a missing half-life, the warning has told


def exposure_s(tracer: Tracer, clock: ScanTime, corrected: bool) -> float:
    """The time over which a tracer's activity at the start, or else its mean activity, would give its decays."""

    def per_s(isotope: Isotope) -> float:
        return 1 / clock.exposure_s(need_decay_rate_per_s(isotope, "reconstruct.decay_correction") if corrected else 0)

    return 1 / sum(share * per_s(isotope) for isotope, share in tracer.isotopes.items())
