"""Read one acquisition as blocks of checked and blurred singles, in the files' order or sorted.

A `Reader` goes through the files at least twice. `survey` reads the times alone. Then `untouched`, `as_written` or
`sorted` reads the singles, with several blocks at a time on threads.
"""

import math
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED, ROW, Piece, Table, concat, rows, take
from mplor_cli.events.singles.acquisitions import Acquisition
from mplor_cli.events.singles.blur import (
    blur_positions,
    blur_times_and_energies,
    columns_for_blurred_time,
    decay_number,
    largest_advance_s,
)
from mplor_cli.events.singles.clocks import Clock, check_clock, pauses_of
from mplor_cli.events.singles.formats.source import RawTable
from mplor_cli.events.singles.part import Part, are_valid
from mplor_cli.events.singles.sampling import Sampler
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.io.sorting.presieve import most_overlapping, passing_rows
from mplor_cli.io.sorting.runs import Run, Sieve
from mplor_cli.io.sorting.streams import merge_stream
from mplor_cli.physics import counting
from mplor_cli.physics.response import in_energy_window
from mplor_cli.running.workers import Task, thread_map
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config

#: Larger blocks are no faster, so `input.chunk_rows` is only an upper limit.
MOST_BLOCK_ROWS = 131_072
#: Singles with many columns get shorter blocks, so as to fit into this.
_MOST_BLOCK_BYTES = 7 << 20
#: The column by which singles are sorted when they are grouped by event.
DECAY_KEY = "#decay"
#: Up to this size an acquisition keeps the times that it surveyed, and does not decompress them twice.
_MOST_REMEMBERED_ROWS = 1_000_000
#: With more singles than this out of order, a further pass over the times costs less than it saves.
_MOST_WAITING_ROWS = 2_000_000
#: That pass is made only if more than this share of the blocks overlap in time.
_LEAST_WAITING_SHARE = 1 / 8
_MOST_OPEN_FILES = 32
_MOST_THREADS = 8
#: Small sorted tables are joined, but no more than this many at once.
_MOST_JOINED_TABLES = 16
#: The threads may read this many more blocks ahead, for a caller that is busy at times.
_SPARE_BLOCKS = 2
Read = TypeVar("Read")


@dataclass(frozen=True)
class Plan:
    """What a step does with the singles of each acquisition."""

    config: Config
    columns: dict[str, np.dtype]  # those to read
    scratch: Path
    blurs: bool  # whether to blur the singles
    groups: bool  # whether to group them into coincidences
    applied: Resolution | None = None  # all the blur that the singles have when they are grouped
    #: Makes other pieces in place of doubles and triples. It is given an acquisition's photons in time order, the
    #: counts to add to, and a name for messages.
    finder: Callable[[Iterable[Table], Counter[str], str], Iterator[Piece]] | None = None
    #: For a study: marks the singles to group, as if the others had never come. The counts still hold those.
    chooses: Callable[[Table], np.ndarray] | None = None
    summarises: bool = False  # whether to keep a summary of the singles
    unwanted: frozenset[str] = frozenset()  # columns that the pieces leave out

    @property
    def by_event(self) -> bool:
        """Whether the singles are grouped by their decays' ids, and not by a window."""
        return self.groups and self.config.coincide.group_by == "event"

    @property
    def sort_key(self) -> str:
        """The column to sort the singles by before they are grouped."""
        return DECAY_KEY if self.by_event else "time"


class Block(NamedTuple):
    """The rows from `start` to `stop` of one part. `part` is its place among the acquisition's parts."""

    part: int
    start: int
    stop: int


class _Extent(NamedTuple):
    """A block's earliest and latest finite time, and its lowest sort key when grouping by event."""

    first_s: float
    last_s: float
    first_decay: int


#: A block to sort, and which of the acquisition's rows are wanted of it. None stands for all.
_SortTask = tuple[Block, np.ndarray | None]


class Reader:
    """Reads one acquisition's singles. Call `survey` first: it checks the clock, and learns in what order to read.

    `counts` grows as singles are read and dropped, and `sampler` builds their summary.

    A noise single has a negative eventID, and so belongs to no decay. When grouping by event, such singles are only
    counted, unless `keeps_noise` is set.
    """

    def __init__(self, acquisition: Acquisition, plan: Plan, threads: int, keeps_noise: bool = False) -> None:
        self._drops_noise = plan.by_event and not keeps_noise
        self._acquisition = acquisition
        self._plan = plan
        self._threads = min(threads, _MOST_THREADS)
        self.parts = acquisition.load()
        self.counts: Counter[str] = Counter()
        # This is no method, since a cycle of references would keep the singles alive.
        self._with_blurred_positions = partial(_with_blurred_positions, plan)
        self.sampler = Sampler(self._with_blurred_positions)

        self._open: OrderedDict[int, RawTable] = OrderedDict()  # by part, with the least recently used first
        self._reads_under_way: Counter[int] = Counter()  # by part
        self._lock = threading.Lock()

        #: Each part's first row in the acquisition, and last the number of rows.
        self._first_rows = np.cumsum([0] + [part.rows for part in self.parts]).tolist()
        row_bytes = sum(dtype.itemsize for dtype in plan.columns.values())
        self._block_rows = min(plan.config.input.chunk_rows, MOST_BLOCK_ROWS, _MOST_BLOCK_BYTES // row_bytes)
        self._blocks = [
            Block(index, start, min(start + self._block_rows, part.rows))
            for index, part in enumerate(self.parts)
            for start in range(0, max(part.rows, 1), self._block_rows)  # an empty part has one empty block
        ]

        # `survey` fills these.
        self._surveyed: dict[Block, Table] = {}  # the columns that it read, if the acquisition is small
        self._extents: list[_Extent] = []  # by block
        self._clock_shifts_s: list[float] = []  # by part: what to take off its times, to be on the acquisition's clock

    def close(self) -> None:
        """Close the files that are still open."""
        for raw in self._open.values():
            raw.close()

    def _read(self, block: Block, names: Sequence[str]) -> Table:
        """Some columns of a block. Its file is opened if need be, and an idle one is closed if too many are open."""
        part = self.parts[block.part]
        with self._lock:
            if block.part not in self._open:
                idle = [index for index in self._open if not self._reads_under_way[index]]
                if len(self._open) >= _MOST_OPEN_FILES and idle:
                    self._open.pop(idle[0]).close()
                self._open[block.part] = part.source.open()
            self._open.move_to_end(block.part)
            self._reads_under_way[block.part] += 1
            raw = self._open[block.part]
        try:
            return part.read(raw, names, block.start, block.stop)
        finally:
            with self._lock:
                self._reads_under_way[block.part] -= 1

    def _row_numbers(self, block: Block) -> np.ndarray:
        """The numbers of a block's rows within the acquisition."""
        return np.arange(block.start, block.stop) + self._first_rows[block.part]

    def _extent(self, block: Block) -> tuple[_Extent, counting.Timeline]:
        """Survey one block. Returns its extent, and its timeline on the first part's clock."""
        ids = [name for name in ("runID", "eventID") if self._plan.by_event and name in self._plan.columns]
        table = self._read(block, ["time", *ids])
        if self._first_rows[-1] <= _MOST_REMEMBERED_ROWS:
            self._surveyed[block] = table
        time_s = table["time"][np.isfinite(table["time"])]
        first_decay = 0
        if ids:
            first_decay = int(decay_number(table).min(initial=np.iinfo(np.int64).max, where=table["eventID"] >= 0))
        timeline = counting.timeline_of(time_s)
        first_s = float(timeline.first_s.min(initial=math.inf))
        last_s = float(timeline.last_s.max(initial=-math.inf))
        shift_s = self.parts[block.part].origin_s - self.parts[0].origin_s
        if shift_s:
            timeline = counting.timeline_of(time_s + shift_s)
        return _Extent(first_s, last_s, first_decay), timeline

    def survey(self) -> tuple[AcquisitionSpan, list[str]]:
        """Read all the times, and refuse a clock that the work cannot use. Returns the span, and warnings."""
        timeline = counting.timeline_of(np.empty(0))
        for extent, block_timeline in thread_map(self._extent, self._blocks, self._threads):
            self._extents.append(extent)
            timeline = counting.joined_timelines(timeline, block_timeline)
        clocks = self._clocks()
        windowed = self._plan.groups and not self._plan.by_event
        span, warnings = check_clock(clocks, self._acquisition, self._plan.config.coincide.window_ns, windowed)
        self._clock_shifts_s = [span.origin_s - clock.origin_s for clock in clocks]
        return replace(span, pauses_s=pauses_of(clocks, timeline, span.origin_s)), warnings

    def _clocks(self) -> list[Clock]:
        """Each part's first and last time, from the extents of its blocks."""
        first_s = [math.inf] * len(self.parts)
        last_s = [-math.inf] * len(self.parts)
        for block, extent in zip(self._blocks, self._extents, strict=True):
            first_s[block.part] = min(first_s[block.part], extent.first_s)
            last_s[block.part] = max(last_s[block.part], extent.last_s)
        return [Clock(part, first_s[index], last_s[index]) for index, part in enumerate(self.parts)]

    def _every_row(self, block: Block) -> Table:
        """All of a block's rows, with the plan's columns, and with times on the acquisition's clock."""
        plan = self._plan
        table = self._surveyed.pop(block, {})
        table |= self._read(block, [name for name in plan.columns if name not in table])
        table = {name: table[name].astype(dtype, copy=False) for name, dtype in plan.columns.items()}
        if self._clock_shifts_s[block.part]:
            table["time"] = table["time"] - self._clock_shifts_s[block.part]
        return table

    def _with_file_id(self, table: Table, block: Block) -> Table:
        """Add a `fileID` to the singles of interleaved files, whose other ids may be alike."""
        if not self._acquisition.interleaved:
            return table
        return table | {"fileID": np.full(rows(table), block.part, np.int32)}

    def untouched(self) -> Iterator[tuple[Block, Table]]:
        """Each block with every row that the files have, even an invalid one. Nothing is blurred or counted."""
        for block, table in zip(self._blocks, thread_map(self._every_row, self._blocks, self._threads), strict=True):
            yield block, self._with_file_id(table, block)

    def _blurred(self, table: Table, block: Block) -> Table:
        """A block's singles with their times and energies blurred, if the plan says so."""
        config = self._plan.config
        part = self.parts[block.part]
        if not self._plan.blurs:
            return table
        key = rng.key_of("blur", config.seed, part.fingerprint)
        first_row = part.first_noise_row + block.start
        with np.errstate(invalid="ignore", over="ignore"):
            return blur_times_and_energies(table, config.resolution, config.blur, key, first_row)

    def _singles(self, block: Block) -> tuple[Table, Counter[str]]:
        """A block's usable singles, and the counts of those read and dropped. The positions are not blurred yet."""
        plan = self._plan
        part = self.parts[block.part]
        table = self._every_row(block)
        count = rows(table)
        valid = are_valid(table)
        refuse_broken_extras(table, valid, part, block.start)
        if plan.blurs:
            table = self._blurred(table, block)
            valid &= are_valid(table)
        table = self._with_file_id(table, block)
        drop_reason = "singles_masked" if part.source.channels else "singles_invalid"
        counts = Counter({"singles": count, drop_reason: count - int(np.count_nonzero(valid))})

        threshold_kev = plan.config.detector.threshold_kev
        above_threshold = in_energy_window(table["energy"], (threshold_kev, math.inf) if threshold_kev else None)
        if plan.summarises:
            # Columns that start with # are for internal use. The blur of the positions needs one.
            measured = {name: column for name, column in table.items() if name in MEASURED or name.startswith("#")}
            self.sampler.add(block.part, part.rows, block.start, measured, valid & above_threshold)
        if plan.groups:
            table[ROW] = self._row_numbers(block)
            valid = self._to_be_grouped(table, valid, above_threshold, counts)
        if plan.by_event:
            table[DECAY_KEY] = decay_number(table)
        if not valid.all():
            table = take(table, valid)
        return table, counts

    def _to_be_grouped(
        self, table: Table, valid: np.ndarray, above_threshold: np.ndarray, counts: Counter[str]
    ) -> np.ndarray:
        """Which of the valid singles pass the energy cuts and are not dropped as noise. The others go into `counts`."""
        settings = self._plan.config.coincide
        is_noise = table["eventID"] < 0 if self._drops_noise else np.zeros(rows(table), bool)
        inside = in_energy_window(table["energy"], settings.energy_window_kev)
        if settings.merge_within_mm:  # the window is for the merged singles, so the grouper applies it
            inside |= ~is_noise
        inside &= above_threshold
        counts["singles_outside_energy_window"] = int(np.count_nonzero(valid & ~inside))
        counts["lone"] = int(np.count_nonzero(valid & inside & is_noise))
        return valid & inside & ~is_noise

    def _finished_singles(self, block: Block) -> tuple[Table, Counter[str]]:
        """The result of `_singles`, with the positions blurred too."""
        table, counts = self._singles(block)
        return self._with_blurred_positions(table), counts

    def _counted(self, read: Callable[[Task], tuple[Read, Counter[str]]], tasks: Iterable[Task]) -> Iterator[Read]:
        """Map `read` over the tasks on threads, and yield its results in order. Its counts are added to `counts`."""
        for result, counts in thread_map(read, tasks, self._threads, _SPARE_BLOCKS):
            self.counts.update(counts)
            yield result

    def as_written(self) -> Iterator[Table]:
        """The usable singles, blurred if the plan says so, in the files' order."""
        return self._counted(self._finished_singles, self._blocks)

    def sorted(self, check: Callable[[Table], None], sieve: Sieve | None = None) -> Iterator[Table]:
        """The usable singles, sorted by decay if grouping by event, and else by blurred time.

        `check` sees every single. Those whose times the sieve holds back are counted as lone, and go no further.
        """
        plan = self._plan
        usable_rows: list[int] = []  # a count for each block
        passed_rows = 0

        def sort_block(task: _SortTask) -> tuple[Run, Counter[str]]:
            block, wanted_rows = task
            table, counts = self._singles(block)
            check(table)
            usable_rows.append(rows(table))
            if wanted_rows is not None:
                table = take(table, np.isin(table[ROW], wanted_rows, kind="table"))
            return Run.of(table, plan.sort_key), counts

        tasks, floors = self._sort_tasks(sieve)
        # Each run comes with the floor of the next, so that the rows below that can be passed on.
        runs = zip(self._counted(sort_block, tasks), [*floors[1:], None], strict=True)
        tables = merge_stream(runs, plan.sort_key, plan.scratch, self._threads, sieve)
        joined = _joined(tables, self._block_rows // 2)
        for table in thread_map(self._with_blurred_positions, joined, min(self._threads, 2)):
            passed_rows += rows(table)
            yield table
        self.counts["lone"] += sum(usable_rows) - passed_rows

    def _sort_tasks(self, sieve: Sieve | None) -> tuple[Iterable[_SortTask], list[float]]:
        """The blocks in the order to read them, and for each a floor: no key in it or in a later one is below that.

        Blocks are read earliest first. But if the files are shuffled, the times alone are sorted and sieved first. The
        blocks are then read in the files' order, and only the rows that passed are sorted whole.
        """
        floors = self._floors()
        if sieve and self._is_shuffled():
            stops = (self._first_rows[block.part] + block.stop for block in self._blocks)
            times = thread_map(self._times_alone, self._blocks, self._threads)
            wanted_rows = passing_rows(times, "time", stops, sieve, self._plan.scratch, self._threads)
            floors_from_here_on = np.minimum.accumulate(floors[::-1])[::-1].tolist()
            return zip(self._blocks, wanted_rows, strict=True), floors_from_here_on
        earliest_first = sorted(range(len(floors)), key=floors.__getitem__)
        return [(self._blocks[index], None) for index in earliest_first], sorted(floors)

    def _is_shuffled(self) -> bool:
        """Whether so many blocks overlap in time that most singles would have to be sorted on disk."""
        ends_s = np.array([(extent.first_s, extent.last_s) for extent in self._extents])
        ends_s -= np.array([self._clock_shifts_s[block.part] for block in self._blocks])[:, None]
        waiting_blocks = most_overlapping(ends_s[:, 0], ends_s[:, 1])
        many_rows_wait = waiting_blocks * self._block_rows > _MOST_WAITING_ROWS
        return many_rows_wait and waiting_blocks > _LEAST_WAITING_SHARE * len(self._blocks)

    def _times_alone(self, block: Block) -> Run:
        """A block's sorted times, as `_singles` would give them, from as few columns as possible.

        They include the times of rows that `_singles` drops. Those only make a sieve keep more rows.
        """
        plan = self._plan
        needed = columns_for_blurred_time(plan.config.resolution, plan.config.blur) if plan.blurs else ["time"]
        names = [name for name in plan.columns if name in needed]
        table = {name: column.astype(plan.columns[name]) for name, column in self._read(block, names).items()}
        table["time"] -= self._clock_shifts_s[block.part]
        # Zeros stand in for the columns that the blur takes but the times do not depend on.
        table = dict.fromkeys(MEASURED, np.zeros(rows(table), np.float32)) | table
        table = self._blurred(table, block)
        times = {"time": table["time"], ROW: self._row_numbers(block)}
        return Run.of(take(times, np.isfinite(times["time"])), "time")

    def _floors(self) -> list[float]:
        """Each block's floor: a sort key that none of its singles is below."""
        plan = self._plan
        if plan.by_event:
            return [extent.first_decay for extent in self._extents]
        advance_s = largest_advance_s(plan.config.resolution, plan.config.blur) if plan.blurs else 0.0
        return [
            extent.first_s - self._clock_shifts_s[block.part] - advance_s
            for block, extent in zip(self._blocks, self._extents, strict=True)
        ]


def _with_blurred_positions(plan: Plan, table: Table) -> Table:
    """The singles with their positions blurred, if the plan says so."""
    return blur_positions(table, plan.config.resolution, plan.config.blur) if plan.blurs else table


def _joined(tables: Iterable[Table], least_rows: int) -> Iterator[Table]:
    """The same rows, with small tables joined until they have `least_rows`. Each table costs the later steps a call."""
    waiting: list[Table] = []
    for table in tables:
        waiting.append(table)
        if sum(map(rows, waiting)) >= least_rows or len(waiting) >= _MOST_JOINED_TABLES:
            yield concat(waiting)
            waiting = []
    if waiting:
        yield concat(waiting)


def refuse_broken_extras(table: Table, valid: np.ndarray, part: Part, first_row: int) -> None:
    """Refuse a valid single that has a NaN or an infinity in a column other than the measured ones.

    Dropping such a single would let a branch that nobody measured change the result.
    """
    for name, column in table.items():
        if column.dtype.kind != "f":
            continue
        is_finite = np.isfinite(column)
        if is_finite.all():
            continue
        is_broken = valid & ~is_finite
        if is_broken.any():
            row = first_row + int(np.argmax(is_broken))
            raise InputError(
                f"{part.label}: {part.layout[name].raw_name} is NaN or infinite in row {row}; "
                "leave the branch out with input.keep"
            )
