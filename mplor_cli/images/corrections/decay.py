"""Decay correction: the time over which each tracer's starting activity would give its decays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, DOUBLES
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_time import ScanTime
from mplor_cli.images.tracers import Tracer
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.simulation.scan import need_decay_rate_per_s

#: A trend in the rate counts only beyond this many standard errors: a false alarm in one scan of 15,000.
_SIGMAS = 4.0
#: The events' rate may fall by this share more or less than the half-lives say, since pile-up flattens it.
_TOLERANCE = 0.25
_LEAST_DECAY = 0.005  # frames are not corrected in a scan in which every tracer loses less than this share
_LEAST_EFFECT = 0.02  # a trend that changes the activities by less than this share gets no warning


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
        tables, share = events.sampled(tree)
        for table in map(events.packer.selected, tables):
            weight = sign / share * events.packer.weights(table)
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
        has_doses = events.config.protocol.has_doses
        other_cure = "give reconstruct.frames_s" if has_doses else "set reconstruct.decay_correction: false"
        warn(
            f"{events.path}: its rate {seen}, which the isotopes' half-lives do not explain, so the activities at the "
            f"start are wrong; give half_life_seconds in the isotope's definition, or {other_cure} for the mean "
            "activity"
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

    With doses they always are. Otherwise, unless `reconstruct.decay_correction` decides, they are if the events' rate
    falls. Frames go by the half-lives.
    """
    config = measurements[0].config
    record = measurements[0].record
    wanted = config.protocol.has_doses or config.reconstruct.decay_correction  # None leaves it open
    if wanted is False or not record.has_clock:
        return False
    clock = measurements[0].clock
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
