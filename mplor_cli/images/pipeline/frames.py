"""Cut a scan into time frames, each with the pile-up and the dead time of its own rate."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, Table
from mplor_cli.events.coincidences import randoms
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_files import Stretch
from mplor_cli.images.data.scan_time import ScanTime
from mplor_cli.images.data.tree_rows import TreeRows
from mplor_cli.images.field import MOST_VOXELS, Field
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import NO_CLOCK

_TREES = (COINCIDENCES, DELAYED)
#: Below this live share a paralysable block is near saturation. It then counts nine tenths of the most that it can.
_LEAST_LIVE_SHARE = 0.6
#: This share of the events may be in no frame with no warning, as when the last edge is rounded.
_MOST_LEFT_OUT_SHARE = 0.01
#: The most values in all the frames of one image, which is held in memory to be written.
MOST_VALUES = 4 * MOST_VOXELS


class Frame(NamedTuple):
    """One time frame of a scan. Its times count from the scan's start."""

    start_s: float
    stop_s: float
    clock: ScanTime
    measurements: list[Measurement]  # each class's events in this frame
    rate: float  # of its singles, over the scan's mean
    live_share: float  # the share of its singles that the dead time spares
    live_error: float  # the relative error of that share, from the error of the rate


def _check(field: Field, edges_s: Sequence[float], measurement: Measurement) -> None:
    """Refuse frames if the scan has no clock, if they would take too much memory, or if one has no scan time."""
    record = measurement.record
    path = measurement.path
    if not record.has_clock:
        raise ConfigError(f"{path}: {NO_CLOCK}, so it has no frames; remove reconstruct.frames_s")
    if (len(edges_s) - 1) * np.prod(field.whole_grid.shape, dtype=float) > MOST_VALUES:
        raise ConfigError(
            f"reconstruct.frames_s gives {len(edges_s) - 1} frames of {field.whole_grid.shape} voxels, and the limit "
            f"is {MOST_VALUES:,} in all; use fewer frames, larger voxels or a smaller fov"
        )
    clock = measurement.clock
    for start_s, stop_s in itertools.pairwise(edges_s):
        if not clock.between(start_s, stop_s).exposure_s(0):
            where = "in a pause" if start_s < clock.end_s else f"after the scan's end at {clock.end_s:.6g} s"
            raise ConfigError(
                f"{path}: the frame from {start_s:g} to {stop_s:g} s lies {where}; correct reconstruct.frames_s, "
                "which counts from the scan's start"
            )


def _warn_if_events_left_out(events: np.ndarray, edges_s: Sequence[float], clock: ScanTime, path: Path) -> None:
    """Warn if the frames leave out much of the scan. `events` are those before the frames, in each, and after them."""
    share = (events[0] + events[-1]) / max(events.sum(), 1)
    if share > _MOST_LEFT_OUT_SHARE:
        warn(
            f"{path}: {share:.0%} of its events are in no frame, since the frames go from {edges_s[0]:g} to "
            f"{edges_s[-1]:g} s and the scan from 0 to {clock.end_s:.6g} s; reconstruct.frames_s counts from the first "
            f"single, which came at {clock.start_s:.6g} s on the scan's own clock",
            casts_doubt=False,
        )


def _intervals(clock: ScanTime, edges_s: Sequence[float], table: Table) -> np.ndarray:
    """Each row's interval: 0 before the frames, then the frames from 1, and last the time after them."""
    return np.searchsorted(edges_s, np.maximum(clock.times_s(table), 0), "right")


def _in_interval(clock: ScanTime, edges_s: Sequence[float], interval: int, table: Table) -> np.ndarray:
    return np.asarray(_intervals(clock, edges_s, table) == interval)


def _counts_by_interval(clock: ScanTime, edges_s: Sequence[float], stretch: Stretch) -> np.ndarray:
    """A stretch's rows and their weights, summed in each interval, as (2, intervals)."""
    table = stretch.read()
    interval_of_row = _intervals(clock, edges_s, table)
    weights = (None, table.get(randoms.WEIGHT))
    return np.array([np.bincount(interval_of_row, weight, len(edges_s) + 1) for weight in weights])


class _RowsByFrame:
    """Which stretches of one class's rows hold which frames.

    `counts` has each tree's weighted events by interval: the time before the frames, each frame, and the time after.
    """

    def __init__(
        self, measurement: Measurement, clock: ScanTime, edges_s: Sequence[float], resources: Resources
    ) -> None:
        self._whole = measurement.rows
        self._resources = resources
        self._marks = partial(_in_interval, clock, edges_s)
        self._rows_by_stretch = {}
        self.counts = {tree: np.zeros(len(edges_s) + 1) for tree in _TREES}
        for tree, whole in self._whole.items():
            by_stretch = np.array(
                list(whole.by_stretch(partial(_counts_by_interval, clock, edges_s), "finding frames"))
            )
            self._rows_by_stretch[tree] = by_stretch[:, 0]
            self.counts[tree] = by_stretch[:, 1].sum(axis=0)

    def of_frame(self, index: int) -> dict[str, TreeRows]:
        """Each tree's rows in one frame."""
        interval = index + 1
        marks = partial(self._marks, interval)
        by_tree = {}
        for tree, whole in self._whole.items():
            counts = self._rows_by_stretch[tree][:, interval]
            holding = np.flatnonzero(counts).tolist() or [0]  # an empty frame still needs the columns
            stretches = [whole.stretches[number]._replace(marks=marks) for number in holding]
            by_tree[tree] = TreeRows(stretches, int(counts.sum()), self._resources, whole.wanted_rows)
        return by_tree


class Frames:
    """The config's frames of a scan, each of which can be read once."""

    def __init__(self, field: Field, measurements: Sequence[Measurement]) -> None:
        frames_s = field.config.reconstruct.frames_s
        edges_s: Sequence[float] = () if frames_s is None else frames_s
        self._measurements = measurements
        self._edges_s = edges_s
        _check(field, edges_s, measurements[0])
        clock = measurements[0].clock
        files = {measurement.path: measurement for measurement in measurements}
        self._rows = {path: _RowsByFrame(file, clock, edges_s, field.resources) for path, file in files.items()}

        # The rates are over the whole scan's mean, so they take the intervals before and after the frames too.
        clocks = [clock.between(start_s, stop_s) for start_s, stop_s in itertools.pairwise((0, *edges_s, math.inf))]
        seconds = np.array([interval.exposure_s(0) for interval in clocks])
        counts = self._rows[measurements[-1].path].counts  # the last file has the most events
        _warn_if_events_left_out(counts[COINCIDENCES], edges_s, clock, measurements[-1].path)
        rates = randoms.relative_rates(counts[COINCIDENCES], counts[DELAYED], seconds)
        self._clocks = clocks[1:-1]
        self._rates = rates[1:-1]
        self._rate_errors = randoms.rate_errors(counts[DELAYED])[1:-1]
        #: The rate at which the average event came, over the mean rate. More of them come while it is high.
        self.usual_rate = max(float(np.average(rates**2, weights=seconds)), 1.0)

    def __len__(self) -> int:
        return len(self._edges_s) - 1

    def read(self, field: Field) -> Iterator[Frame]:
        """Go through the frames. A frame's rows are discarded when the next is asked for.

        `field` has the detector, with the dead time of the usual rate.
        """
        first = self._measurements[0]
        if field.config.detector.paralysable and field.live_share(first.record, self._rates.max()) < _LEAST_LIVE_SHARE:
            warn(
                f"{first.path}: in its busiest frame the blocks are near saturation, where they no "
                "longer show their true rate, so that frame may be wrong; leave it out, or lower the activity"
            )
        for index in range(len(self)):
            rows_by_file = {path: file.of_frame(index) for path, file in self._rows.items()}
            yield self._frame(field, index, rows_by_file)
            for by_tree in rows_by_file.values():
                for rows in by_tree.values():
                    rows.discard()

    def _frame(self, field: Field, index: int, rows_by_file: dict[Path, dict[str, TreeRows]]) -> Frame:
        """One frame, whose events make up for the pile-up and the dead time of its own rate."""
        record = self._measurements[0].record
        rate = float(self._rates[index])
        live_share = field.live_share(record, rate)
        live_error = 1 - field.live_share(record, rate * (1 + self._rate_errors[index])) / live_share
        gain_per_photon = field.live_share(record, self.usual_rate) / live_share
        measurements = []
        for whole in self._measurements:
            counts = randoms.at_rate(whole.record.counts, rate / self.usual_rate)
            gain = gain_per_photon**whole.photons
            measurements.append(whole.of_frame(rows_by_file[whole.path], replace(whole.record, counts=counts), gain))
        start_s = self._edges_s[index]
        stop_s = self._edges_s[index + 1]
        return Frame(start_s, stop_s, self._clocks[index], measurements, rate, live_share, live_error)
