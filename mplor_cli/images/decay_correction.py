"""Decay correction: the time over which each tracer's starting activity would give its decays."""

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
_LEAST_EFFECT = 0.02  # a trend that changes the activities by less than this share gets no warning


class Clock:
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
        step = 1e-4 / float((self._from_s + self._lengths_s).max())
        return math.log(self.exposure_s(rate_per_s - step) / self.exposure_s(rate_per_s + step)) / (2 * step)


class _Trend(NamedTuple):
    """How much earlier the true events come, on average, than at a constant rate."""

    earlier_s: float
    error_s: float
    variance_s2: float


def _trend(events: Measurement, clock: Clock) -> _Trend:
    middle_s, sums = clock.mean_time_s(0), np.zeros(4)
    for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
        for table in map(events.packer.kept, events.tables(tree)):
            weight, late_s = sign * events.packer.weights(table), clock.times_s(table) - middle_s
            sums += weight.sum(), weight @ late_s, weight @ late_s**2, weight**2 @ late_s**2
    count = max(sums[0], 1.0)
    return _Trend(-sums[1] / count, math.sqrt(sums[3]) / count, max(sums[2] / count, 1e-30))


def _shows_decay(events: Measurement, isotopes: Iterable[Isotope], clock: Clock, wanted: bool | None) -> bool:
    """Whether the rate falls. It warns if no mixture of these isotopes would fall in that way."""
    trend, middle_s = _trend(events, clock), clock.mean_time_s(0)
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


def exposures_s(measurements: Sequence[Measurement], tracers: Sequence[Tracer]) -> dict[str, float]:
    """Each tracer's exposure. There are none if the images are to show the mean activity."""
    config, record = measurements[0].config, measurements[0].record
    wanted, isotopes = config.reconstruct.decay_correction, (config.need_isotope(), config.pure_isotope)
    if wanted is False or not record.has_clock:
        return {}
    clock = Clock(record.acquisitions)
    shown = [
        _shows_decay(events, [one for one in isotopes if one.lines or events.tree == DOUBLES], clock, wanted)
        for events in measurements
    ]
    if not wanted and not (any(shown) and all(one.decay_rate_per_s for own in tracers for one in own.isotopes)):
        return {}  # if a half-life is missing, the warning has said so

    def per_s(isotope: Isotope) -> float:
        return 1 / clock.exposure_s(need_decay_rate_per_s(isotope, "reconstruct.decay_correction"))

    return {own.name: 1 / sum(share * per_s(one) for one, share in own.isotopes.items()) for own in tracers}
