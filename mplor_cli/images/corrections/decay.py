"""Decay correction: the time over which each tracer's starting activity would give its decays."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, DOUBLES, Table, earliest_time_s
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.simulation.scan import need_decay_rate_per_s

#: A trend in the rate counts only beyond this many standard errors: a false alarm in one scan of 15,000.
_SIGMAS = 4.0
#: The events' rate may fall by this share more or less than the half-lives say, since pile-up flattens it.
_TOLERANCE = 0.25
_LEAST_DECAY = 0.005  # frames are not corrected in a scan in which every tracer loses less than this share
_LEAST_EFFECT = 0.02  # a trend that changes the activities by less than this share gets no warning


class ScanTime:
    """The times at which the scanner was counting, in seconds from the scan's start."""

    def __init__(self, spans: Sequence[AcquisitionSpan]) -> None:
        #: The scan's start, on the input's clock.
        self.start_s = min(span.origin_s + span.start_s for span in spans)
        #: What to add to each acquisition's stored times, so that they count from the scan's start.
        self._shifts_s = {span.inputID: span.origin_s - self.start_s for span in spans}
        edges_s = [
            np.array([span.start_s, *np.ravel(span.pauses_s), span.stop_s]) + self._shifts_s[span.inputID]
            for span in spans
        ]
        # The edges start and stop the counting by turns.
        from_s, to_s = np.concatenate(edges_s).reshape(-1, 2).T
        self._from_s = from_s
        self._lengths_s = to_s - from_s

    @property
    def end_s(self) -> float:
        """The time at which the counting ended."""
        return float((self._from_s + self._lengths_s).max())

    def between(self, start_s: float, stop_s: float) -> "ScanTime":
        """The clock of one frame. Its times still count from the scan's start."""
        start_s = min(start_s, self.end_s)
        from_s = np.clip(self._from_s, start_s, stop_s)
        to_s = np.clip(self._from_s + self._lengths_s, start_s, stop_s)
        frame = copy.copy(self)
        frame._from_s = from_s
        frame._lengths_s = to_s - from_s
        return frame

    def times_s(self, table: Table) -> np.ndarray:
        """The time of each row's earliest photon, from the scan's start."""
        input_ids, index = np.unique(table["inputID"], return_inverse=True)
        shifts_s = np.array([self._shifts_s[input_id] for input_id in input_ids.tolist()])
        return np.asarray(earliest_time_s(table) + shifts_s[index])

    def exposure_s(self, rate_per_s: float) -> float:
        """The integral of exp(-rate t) over the counting time: the decays for each Bq at the scan's start."""
        if not rate_per_s:
            return float(self._lengths_s.sum())
        left_at_start = np.exp(-rate_per_s * self._from_s)
        decaying_share = -np.expm1(-rate_per_s * self._lengths_s)
        return float((left_at_start * decaying_share).sum() / rate_per_s)

    def mean_time_s(self, rate_per_s: float) -> float:
        """The mean time of the decays of a source that decays at this rate."""
        # It is -d log(exposure) / d rate, taken here as a central difference.
        step_per_s = 1e-4 / self.end_s
        ratio = self.exposure_s(rate_per_s - step_per_s) / self.exposure_s(rate_per_s + step_per_s)
        return math.log(ratio) / (2 * step_per_s)


class _Trend(NamedTuple):
    """How the rate of the true events changes over a scan."""

    earlier_s: float  # how much earlier they come, on average, than at a constant rate
    error_s: float  # the standard error of that
    variance_s2: float  # the mean square of their times, from the mean time at a constant rate


def _trend(events: Measurement, clock: ScanTime) -> _Trend:
    """The trend of a class's true events, which are the prompt ones less the delayed ones."""
    middle_s = clock.mean_time_s(0)
    sums = np.zeros(4)
    for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
        for table in map(events.packer.selected, events.tables(tree)):
            weight = sign * events.packer.weights(table)
            late_s = clock.times_s(table) - middle_s
            sums += weight.sum(), weight @ late_s, weight @ late_s**2, weight**2 @ late_s**2
    trues, summed_late_s, summed_squares_s2, variance_of_sum_s2 = sums
    count = max(trues, 1.0)
    return _Trend(
        earlier_s=-summed_late_s / count,
        error_s=math.sqrt(variance_of_sum_s2) / count,
        variance_s2=max(summed_squares_s2 / count, 1e-30),
    )


def _shows_decay(events: Measurement, isotopes: Iterable[Isotope], clock: ScanTime, wanted: bool | None) -> bool:
    """Whether the events' rate falls.

    If it does, or if the correction is `wanted`, it warns unless some mixture of these isotopes would give that trend.
    """
    trend = _trend(events, clock)
    middle_s = clock.mean_time_s(0)
    rates_per_s = [isotope.decay_rate_per_s if isotope.decay_rate_per_s else 0 for isotope in isotopes]
    expected_s = [middle_s - clock.mean_time_s(rate_per_s) for rate_per_s in rates_per_s]  # each one's `earlier_s`
    noise_s = _SIGMAS * trend.error_s
    falls = trend.earlier_s > max(noise_s, min(expected_s) / 2)
    if not (falls or wanted):
        return False

    explained_s = np.clip(trend.earlier_s, (1 - _TOLERANCE) * min(expected_s), (1 + _TOLERANCE) * max(expected_s))
    unexplained_s = abs(trend.earlier_s - explained_s)
    harmless_s = _LEAST_EFFECT * trend.variance_s2 / middle_s
    if unexplained_s > max(noise_s, harmless_s):
        half_life_s = math.log(2) * trend.variance_s2 / max(trend.earlier_s, 1e-30)
        seen = f"halves in about {half_life_s:.2g} s" if falls else "falls little or not at all"
        warn(
            f"{events.path}: its rate {seen}, which the isotopes' half-lives do not explain, so the activities at the "
            "start are wrong; give half_life_seconds in the isotope's definition, or set "
            "reconstruct.decay_correction: false for the mean activity"
        )
    return falls


def _half_lives_call_for_correction(rates_per_s: Mapping[Isotope, float | None], clock: ScanTime) -> bool:
    """Whether all these isotopes have half-lives, and one decays enough to matter. It warns about a missing one."""
    unknown = [isotope.name for isotope, rate_per_s in rates_per_s.items() if not rate_per_s]
    if unknown:
        warn(
            f"the frames are not corrected for decay, since {unknown[0]} has no half-life; add half_life_seconds "
            "to its definition, or set reconstruct.decay_correction: false"
        )
        return False
    fastest_per_s = max(rate_per_s for rate_per_s in rates_per_s.values() if rate_per_s)
    return fastest_per_s * clock.end_s > _LEAST_DECAY


def is_decay_corrected(measurements: Sequence[Measurement], tracers: Sequence[Tracer]) -> bool:
    """Whether the images are to show the activity at the scan's start, and not its mean.

    Unless `reconstruct.decay_correction` decides, they are if the events' rate falls. Frames go by the half-lives.
    """
    config = measurements[0].config
    record = measurements[0].record
    wanted = config.reconstruct.decay_correction  # None leaves it open
    if wanted is False or not record.has_clock:
        return False
    clock = ScanTime(record.acquisitions)
    rates_per_s = {isotope: isotope.decay_rate_per_s for tracer in tracers for isotope in tracer.isotopes}
    if config.reconstruct.frames_s:  # tracers that wash in or out change the rate, so that tells nothing
        if wanted:
            return True
        if record.has_constant_activity:
            return False
        return _half_lives_call_for_correction(rates_per_s, clock)

    isotopes = [config.need_isotope(), *config.isotopes.values()]
    falls = []
    for events in measurements:  # every class is looked at, for its warning
        in_class = [isotope for isotope in isotopes if isotope.lines or events.tree == DOUBLES]
        falls.append(_shows_decay(events, in_class, clock, wanted))
    if wanted:
        return True
    return any(falls) and all(rates_per_s.values())  # `_shows_decay` has warned if a half-life is missing


def exposure_s(tracer: Tracer, clock: ScanTime, corrected: bool) -> float:
    """The time over which a tracer's activity would give its decays.

    That is the activity at the scan's start if it is `corrected`, and else the mean activity.
    """

    def bq_per_decay(isotope: Isotope) -> float:
        rate_per_s = need_decay_rate_per_s(isotope, "reconstruct.decay_correction") if corrected else 0
        return 1 / clock.exposure_s(rate_per_s)

    return 1 / sum(share * bq_per_decay(isotope) for isotope, share in tracer.isotopes.items())
