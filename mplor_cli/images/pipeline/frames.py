"""Cut a scan into time frames, each with the pile-up and the dead time of its own rate."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, Table, rows, take
from mplor_cli.events.coincidences import randoms
from mplor_cli.images.corrections.decay import ScanTime
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import MOST_VOXELS, Field
from mplor_cli.io.record import NO_CLOCK
from mplor_cli.io.spool import Spool

_TREES = (COINCIDENCES, DELAYED)
_LEAST_LIVE_SHARE = 0.6  # a paralysable block then counts nine tenths of the most that it can
_MOST_VALUES = 4 * MOST_VOXELS  # in all the frames of one image, which is held in memory to be written


class Frame(NamedTuple):
    start_s: float
    stop_s: float
    clock: ScanTime
    measurements: list[Measurement]
    rate: float  # of its singles, over the scan's mean
    live_share: float
    live_error: float  # relative, from the rate's


def _check(field: Field, edges_s: Sequence[float], measurement: Measurement) -> None:
    record = measurement.record
    path = measurement.path
    if not record.has_clock:
        raise ConfigError(f"{path}: {NO_CLOCK}, so it has no frames; remove reconstruct.frames_s")
    if (len(edges_s) - 1) * np.prod(field.whole_grid.shape, dtype=float) > _MOST_VALUES:
        raise ConfigError(
            f"reconstruct.frames_s gives {len(edges_s) - 1} frames of {field.whole_grid.shape} voxels, and the limit "
            f"is {_MOST_VALUES:,} in all; use fewer frames, larger voxels or a smaller fov"
        )
    clock = ScanTime(record.acquisitions)
    for start_s, stop_s in itertools.pairwise(edges_s):
        if not clock.between(start_s, stop_s).exposure_s(0):
            where = "in a pause" if start_s < clock.end_s else f"after the scan's end at {clock.end_s:.6g} s"
            raise ConfigError(
                f"{path}: the frame from {start_s:g} to {stop_s:g} s lies {where}; correct reconstruct.frames_s, "
                "which counts from the scan's start"
            )


class _Parked:
    """One file's rows by frame. The counts have a further frame at each end, for the rest of the scan."""

    def __init__(self, measurement: Measurement, clock: ScanTime, edges_s: Sequence[float], scratch: Path) -> None:
        self.frames = [{tree: Spool[Table](scratch) for tree in _TREES} for _ in edges_s[1:]]
        self.counts = {tree: np.zeros(len(edges_s) + 1) for tree in _TREES}
        for tree in _TREES:
            for table in filter(rows, measurement.tables(tree)):
                number = np.searchsorted(edges_s, np.maximum(clock.times_s(table), 0), "right")
                self.counts[tree] += np.bincount(number, table.get(randoms.WEIGHT), len(edges_s) + 1)
                for own in set(np.unique(number).tolist()) - {0, len(edges_s)}:
                    self.frames[own - 1][tree].extend([take(table, number == own)])


class Frames:
    """The config's frames, each of which can be read once."""

    def __init__(self, field: Field, measurements: Sequence[Measurement]) -> None:
        self._measurements = measurements
        self._edges_s = (edges_s := field.config.reconstruct.frames_s or ())
        _check(field, edges_s, measurements[0])
        clock = ScanTime(measurements[0].record.acquisitions)
        files = {one.path: one for one in measurements}
        self._parked = {path: _Parked(one, clock, edges_s, field.resources.scratch) for path, one in files.items()}
        self._clocks = [clock.between(*span) for span in itertools.pairwise((0, *edges_s, math.inf))]
        seconds = np.array([one.exposure_s(0) for one in self._clocks])
        richest = self._parked[measurements[-1].path]
        self._rates = randoms.relative_rates(richest.counts[COINCIDENCES], richest.counts[DELAYED], seconds)
        self._rate_errors = randoms.rate_errors(richest.counts[DELAYED])
        #: The rate at which the average event came, over the mean rate. More of them come while it is high.
        self.usual_rate = max(float(np.average(self._rates**2, weights=seconds)), 1.0)

    def __len__(self) -> int:
        return len(self._edges_s) - 1

    def of(self, field: Field) -> Iterator[Frame]:
        """`field` has the detector, with the dead time of the usual rate."""
        record = self._measurements[0].record
        if field.config.detector.paralysable and field.live_share(record, self._rates[1:-1].max()) < _LEAST_LIVE_SHARE:
            warn(
                f"{self._measurements[0].path}: in its busiest frame the blocks are near saturation, where they no "
                "longer show their true rate, so that frame may be wrong; leave it out, or lower the activity"
            )
        for index, rate in enumerate(self._rates[1:-1].tolist()):
            live = field.live_share(record, rate)
            own = []
            error = 1 - field.live_share(record, rate * (1 + self._rate_errors[index + 1])) / live
            for one in self._measurements:
                counted = replace(one.record, counts=randoms.at_rate(one.record.counts, rate / self.usual_rate))
                gain = (field.live_share(record, self.usual_rate) / live) ** one.photons
                own.append(one.of_frame(self._parked[one.path].frames[index], counted, gain))
            yield Frame(self._edges_s[index], self._edges_s[index + 1], self._clocks[index + 1], own, rate, live, error)
            for spool in (spool for one in self._parked.values() for spool in one.frames[index].values()):
                spool.discard()
