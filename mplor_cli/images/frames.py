"""Cut a scan into time frames, each with the pile-up and the dead time of its own rate."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import COINCIDENCES, DELAYED, TRIPLES, Table, rows, take
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.decay_correction import Clock
from mplor_cli.images.field import MOST_VOXELS, Field
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.spool import Spool
from mplor_cli.physics import randoms

_TREES = (COINCIDENCES, DELAYED)
_MOST_VALUES = 4 * MOST_VOXELS  # in all the frames of one image, which is held in memory to be written


class Frame(NamedTuple):
    start_s: float
    stop_s: float
    clock: Clock
    measurements: list[Measurement]
    rate: float  # of its singles, over the scan's mean
    live_share: float


def check_frames(field: Field, record: Record, path: Path) -> None:
    if not (edges_s := field.config.reconstruct.frames_s):
        return
    if not record.has_clock:
        raise ConfigError(f"{path}: {NO_CLOCK}, so it has no frames; remove reconstruct.frames_s")
    if (len(edges_s) - 1) * np.prod(field.whole_grid.shape, dtype=float) > _MOST_VALUES:
        raise ConfigError(
            f"reconstruct.frames_s gives {len(edges_s) - 1} frames of {field.whole_grid.shape} voxels, and the limit "
            f"is {_MOST_VALUES:,} in all; use fewer frames, larger voxels or a smaller fov"
        )
    clock = Clock(record.acquisitions)
    for start_s, stop_s in itertools.pairwise(edges_s):
        if not clock.between(start_s, stop_s).exposure_s(0):
            where = "in a pause" if start_s < clock.end_s else f"after the scan's end at {clock.end_s:.6g} s"
            raise ConfigError(
                f"{path}: the frame from {start_s:g} to {stop_s:g} s lies {where}; correct reconstruct.frames_s, "
                "which counts from the scan's start"
            )


class _Parked:
    """One file's rows by frame. The counts have a further frame at each end, for the rest of the scan."""

    def __init__(self, measurement: Measurement, clock: Clock, edges_s: Sequence[float], scratch: Path) -> None:
        self.frames = [{tree: Spool[Table](scratch) for tree in _TREES} for _ in edges_s[1:]]
        self.counts = {tree: np.zeros(len(edges_s) + 1) for tree in _TREES}
        for tree in _TREES:
            for table in filter(rows, measurement.tables(tree)):
                number = np.searchsorted(edges_s, np.maximum(clock.times_s(table), 0), "right")
                self.counts[tree] += np.bincount(number, table.get(randoms.WEIGHT), len(edges_s) + 1)
                for own in set(np.unique(number).tolist()) - {0, len(edges_s)}:
                    self.frames[own - 1][tree].extend([take(table, number == own)])


def frames_of(field: Field, measurements: Sequence[Measurement]) -> Iterator[Frame]:
    """The config's frames, each of which can be read until the next is asked for."""
    record, edges_s = measurements[0].record, field.config.reconstruct.frames_s or ()
    clock, by_path = Clock(record.acquisitions), {one.path: one for one in measurements}
    parked = {path: _Parked(one, clock, edges_s, field.resources.scratch) for path, one in by_path.items()}
    clocks = [clock.between(*span) for span in zip((0, *edges_s), (*edges_s, clock.end_s + edges_s[-1]), strict=True)]
    seconds = np.array([one.exposure_s(0) for one in clocks])
    richest = parked[measurements[-1].path].counts
    rates = randoms.relative_rates(richest[COINCIDENCES], richest[DELAYED], seconds)
    # The scan's own pile-up is that at the rate which its events saw, and more of them come while it is high.
    usual, usual_live = np.average(rates**2, weights=seconds), field.live_share(record, 1.0)
    for index, rate in enumerate(rates[1:-1].tolist()):
        live, own = field.live_share(record, rate), []
        for one in measurements:
            counted = replace(one.record, counts=randoms.at_rate(one.record.counts, rate / usual))
            gain = (usual_live / live) ** (3 if one.tree == TRIPLES else 2)
            own.append(one.of_frame(parked[one.path].frames[index], counted, gain))
        yield Frame(edges_s[index], edges_s[index + 1], clocks[index + 1], own, rate, live)
        for spool in (spool for one in parked.values() for spool in one.frames[index].values()):
            spool.discard()
