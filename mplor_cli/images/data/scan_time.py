"""The scan's clock: when the scanner was counting, over all of its files."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.tables import Table, earliest_time_s
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.setup.config.protocol import Protocol
from mplor_cli.setup.config.schema import Config

#: Files that seem to cover the same time get a warning if their rates differ by this many standard errors.
_SIGMAS = 6.0
#: Their rates must also differ by this share, and a tracer must lose as much in their time. Less changes little.
_LEAST_RATE_SHARE = 0.01
#: A decay gives up to three singles, so their count has up to this many times Poisson's variance.
_SINGLES_IN_A_DECAY = 3


def on_protocol_clock(spans: Sequence[AcquisitionSpan], protocol: Protocol, path: Path) -> list[AcquisitionSpan]:
    """The acquisitions, moved to the protocol's `starts`. One start moves them all together."""
    starts_s = [protocol.clock_s(start) for start in protocol.starts]
    if not starts_s:
        return list(spans)
    if len(starts_s) == 1:
        shift_s = starts_s[0] - min(span.origin_s + span.start_s for span in spans)
        return [replace(span, origin_s=span.origin_s + shift_s) for span in spans]
    if len(starts_s) != len(spans):
        raise ConfigError(
            f"{path}: was made from {len(spans)} separate files, but protocol.starts has {len(starts_s)} times; give "
            "one for each file, in the order in which they were run, or one for the whole scan"
        )
    return [replace(span, origin_s=start_s - span.start_s) for span, start_s in zip(spans, starts_s, strict=True)]


def warn_if_clocks_restart(spans: Sequence[AcquisitionSpan], config: Config, path: Path) -> None:
    """Warn if files cover the same time by their clocks, but their rates show that they were taken in turn.

    The jobs of one simulation cover the same time too. But those have the same rate.
    """
    counting = [span for span in spans if span.singles and span.seconds > 0]
    fastest_per_s = max(isotope.decay_rate_per_s or 0 for isotope in config.isotopes.values())
    decays_meanwhile = fastest_per_s * sum(span.seconds for span in counting) > _LEAST_RATE_SHARE
    order_matters = decays_meanwhile or config.reconstruct.frames_s
    if len(counting) < 2 or len(config.protocol.starts) > 1 or not order_matters:
        return
    starts_s = np.array([span.origin_s + span.start_s for span in counting])
    stops_s = np.array([span.origin_s + span.stop_s for span in counting])
    first = int(starts_s.argmin())
    starts_with_first = starts_s - starts_s[first] < (np.minimum(stops_s, stops_s[first]) - starts_s[first]) / 2
    together = [span for span, is_with in zip(counting, starts_with_first, strict=True) if is_with]

    singles = np.array([span.singles for span in together], float)
    seconds = np.array([span.seconds for span in together])
    expected = singles.sum() * seconds / seconds.sum()
    is_beyond_noise = np.abs(singles - expected) > _SIGMAS * np.sqrt(_SINGLES_IN_A_DECAY * expected)
    rates_per_s = singles / seconds
    spread = 1 - rates_per_s.min() / rates_per_s.max()
    if is_beyond_noise.any() and spread > _LEAST_RATE_SHARE:
        warn(
            f"{path}: by their clocks {len(together)} of its files begin together, but their rates differ by "
            f"{spread:.0%}, so the clock probably starts again in each, and the decay between them is not corrected; "
            "give each file's start in protocol.starts, also if they do begin together"
        )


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
