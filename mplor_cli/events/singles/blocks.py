"""One acquisition as blocks of checked, blurred singles, in the file's order or sorted."""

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
    decay_number,
    largest_advance_s,
    timed_by,
)
from mplor_cli.events.singles.clocks import Clock, check_clock, pauses_of
from mplor_cli.events.singles.formats.source import RawTable
from mplor_cli.events.singles.part import Part, are_valid
from mplor_cli.events.singles.sampling import Sampler
from mplor_cli.io.record import Span
from mplor_cli.io.sorting.presieve import most_overlapping, passing_rows
from mplor_cli.io.sorting.runs import Run, Sieve
from mplor_cli.io.sorting.streams import in_order
from mplor_cli.physics import counting
from mplor_cli.physics.response import in_energy_window
from mplor_cli.running.workers import Task, thread_map
from mplor_cli.setup.config.schema import Config, Resolution

#: Larger blocks are no faster, so `input.chunk_rows` is only an upper limit.
MOST_BLOCK_ROWS = 131_072
_MOST_BLOCK_BYTES = 7 << 20
#: The column by which singles are sorted when they are grouped by event.
DECAY_KEY = "#decay"
#: Up to this size an acquisition keeps the times that it surveyed, and does not inflate them twice.
_MOST_REMEMBERED_ROWS = 1_000_000
#: With more singles than this out of order, a further pass over the times costs less than it saves.
_MOST_WAITING_ROWS = 2_000_000
_MOST_OPEN_FILES = 32
_MOST_THREADS = 8
_MOST_JOINED = 16
_SPARE_BLOCKS = 2
Read = TypeVar("Read")


@dataclass(frozen=True)
class Plan:
    """What to do with each acquisition."""

    config: Config
    columns: dict[str, np.dtype]
    scratch: Path
    blurs: bool
    groups: bool
    applied: Resolution | None = None  # all the blur that the singles have when they are grouped
    #: In place of doubles and triples: makes pieces of an acquisition's photons, which come in time order.
    finder: Callable[[Iterable[Table], Counter[str], str], Iterator[Piece]] | None = None
    summarises: bool = False  # whether to keep a summary of the singles
    unwanted: frozenset[str] = frozenset()  # columns that the pieces leave out

    @property
    def by_event(self) -> bool:
        return self.groups and self.config.coincide.group_by == "event"

    @property
    def sort_key(self) -> str:
        return DECAY_KEY if self.by_event else "time"


class Block(NamedTuple):
    part: int
    start: int
    stop: int


class _Extent(NamedTuple):
    """A block's finite times, and its lowest sort key when grouping by event."""

    first_s: float
    last_s: float
    first_decay: int


class Reader:
    """It first reads the times alone: for the clock's checks, and to learn in what order to read."""

    def __init__(self, acquisition: Acquisition, plan: Plan, threads: int, keeps_noise: bool = False) -> None:
        """Grouping by event only counts the singles of no decay, unless it `keeps_noise`."""
        self._drops_noise = plan.by_event and not keeps_noise
        self._acquisition = acquisition
        self._plan = plan
        self._threads = min(threads, _MOST_THREADS)
        self.parts = acquisition.load()
        self.counts: Counter[str] = Counter()
        self._placed = partial(_placed, plan)  # no method, since a cycle of references would keep the singles alive
        self.sampler = Sampler(self._placed)
        self._open: OrderedDict[int, RawTable] = OrderedDict()
        self._users: Counter[int] = Counter()
        self._lock = threading.Lock()
        self._firsts = np.cumsum([0] + [part.rows for part in self.parts]).tolist()
        fitting = _MOST_BLOCK_BYTES // sum(dtype.itemsize for dtype in plan.columns.values())
        self._block_rows = size = min(plan.config.input.chunk_rows, MOST_BLOCK_ROWS, fitting)
        self._blocks = [
            Block(index, start, min(start + size, part.rows))
            for index, part in enumerate(self.parts)
            for start in range(0, max(part.rows, 1), size)
        ]
        self._surveyed: dict[Block, Table] = {}
        self._extents: list[_Extent] = []
        self._origins_s: list[float] = []

    def close(self) -> None:
        for raw in self._open.values():
            raw.close()

    def _read(self, block: Block, names: Sequence[str]) -> Table:
        part = self.parts[block.part]
        with self._lock:
            if block.part not in self._open:
                idle = [index for index in self._open if not self._users[index]]
                if len(self._open) >= _MOST_OPEN_FILES and idle:
                    self._open.pop(idle[0]).close()
                self._open[block.part] = part.source.open()
            self._open.move_to_end(block.part)
            self._users[block.part] += 1
            raw = self._open[block.part]
        try:
            return part.read(raw, names, block.start, block.stop)
        finally:
            with self._lock:
                self._users[block.part] -= 1

    def _extent(self, block: Block) -> tuple[_Extent, counting.Timeline]:
        ids = [name for name in ("runID", "eventID") if self._plan.by_event and name in self._plan.columns]
        table = self._read(block, ["time", *ids])
        if self._firsts[-1] <= _MOST_REMEMBERED_ROWS:
            self._surveyed[block] = table
        time_s = table["time"][np.isfinite(table["time"])]
        first_decay = decay_number(table).min(initial=np.iinfo(np.int64).max, where=table["eventID"] >= 0) if ids else 0
        line = counting.timeline_of(time_s)
        ends_s = float(line.first_s.min(initial=math.inf)), float(line.last_s.max(initial=-math.inf))
        shift_s = self.parts[block.part].origin_s - self.parts[0].origin_s
        return _Extent(*ends_s, int(first_decay)), counting.timeline_of(time_s + shift_s) if shift_s else line

    def survey(self) -> tuple[Span, list[str]]:
        """The acquisition's span and warnings. Refuses a clock that the work cannot use."""
        line = counting.timeline_of(np.empty(0))
        for extent, own_line in thread_map(self._extent, self._blocks, self._threads):
            self._extents.append(extent)
            line = counting.joined_counts(line, own_line)
        ends_s = np.tile([math.inf, -math.inf], (len(self.parts), 1))
        for block, extent in zip(self._blocks, self._extents, strict=True):
            ends_s[block.part] = min(ends_s[block.part, 0], extent.first_s), max(ends_s[block.part, 1], extent.last_s)
        clocks = [Clock(part, *ends) for part, ends in zip(self.parts, ends_s.tolist(), strict=True)]
        windowed = self._plan.groups and not self._plan.by_event
        span, warnings = check_clock(clocks, self._acquisition, self._plan.config.coincide.window_ns, windowed)
        self._origins_s = [span.origin_s - clock.origin_s for clock in clocks]
        return replace(span, pauses_s=pauses_of(clocks, line, span.origin_s)), warnings

    def _every_row(self, block: Block) -> Table:
        """On the acquisition's clock."""
        plan = self._plan
        table = self._surveyed.pop(block, {})
        table |= self._read(block, [name for name in plan.columns if name not in table])
        table = {name: table[name].astype(dtype, copy=False) for name, dtype in plan.columns.items()}
        if self._origins_s[block.part]:
            table["time"] = table["time"] - self._origins_s[block.part]
        return table

    def _with_file_id(self, table: Table, block: Block) -> Table:
        return (
            table | {"fileID": np.full(rows(table), block.part, np.int32)} if self._acquisition.interleaved else table
        )

    def untouched(self) -> Iterator[tuple[Block, Table]]:
        """Every row as the files have it, even one that is invalid."""
        for block, table in zip(self._blocks, thread_map(self._every_row, self._blocks, self._threads), strict=True):
            yield block, self._with_file_id(table, block)

    def _blurred(self, table: Table, block: Block) -> Table:
        """With their times and energies blurred, if the plan says so."""
        config = self._plan.config
        part = self.parts[block.part]
        if not self._plan.blurs:
            return table
        key = rng.key_of("blur", config.seed, part.fingerprint)
        first_row = part.first_noise_row + block.start
        with np.errstate(invalid="ignore", over="ignore"):
            return blur_times_and_energies(table, config.resolution, config.blur, key, first_row)

    def _singles(self, block: Block) -> tuple[Table, Counter[str]]:
        """Their positions are not blurred yet."""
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
        dropped = "singles_masked" if part.source.channels else "singles_invalid"
        counts = Counter({"singles": count, dropped: count - int(np.count_nonzero(valid))})
        threshold_kev = plan.config.detector.threshold_kev
        seen = in_energy_window(table["energy"], (threshold_kev, math.inf) if threshold_kev else None)
        if plan.summarises:
            measured = {name: column for name, column in table.items() if name in MEASURED or name.startswith("#")}
            self.sampler.add(block.part, part.rows, block.start, measured, valid & seen)
        if plan.groups:
            table[ROW] = np.arange(block.start, block.stop) + self._firsts[block.part]
            settings = plan.config.coincide
            noise = table["eventID"] < 0 if self._drops_noise else np.zeros(count, bool)
            inside = in_energy_window(table["energy"], settings.energy_window_kev)
            if settings.merge_within_mm:  # the window is for the merged singles
                inside |= ~noise
            inside &= seen
            counts["singles_outside_energy_window"] = int(np.count_nonzero(valid & ~inside))
            counts["lone"] = int(np.count_nonzero(valid & inside & noise))  # a negative id is no decay
            valid &= inside & ~noise
        if plan.by_event:
            table[DECAY_KEY] = decay_number(table)
        return table if valid.all() else take(table, valid), counts

    def _whole(self, block: Block) -> tuple[Table, Counter[str]]:
        table, counts = self._singles(block)
        return self._placed(table), counts

    def _counted(self, read: Callable[[Task], tuple[Read, Counter[str]]], tasks: Iterable[Task]) -> Iterator[Read]:
        for result, counts in thread_map(read, tasks, self._threads, _SPARE_BLOCKS):
            self.counts.update(counts)
            yield result

    def as_written(self) -> Iterator[Table]:
        return self._counted(self._whole, self._blocks)

    def sorted(self, check: Callable[[Table], None], sieve: Sieve | None = None) -> Iterator[Table]:
        """By decay if grouping by event, else by blurred time. Blocks are read earliest first.

        `check` sees every single. Those whose times the sieve holds back are counted as lone, and go no further.
        """
        plan = self._plan
        floors = self._floors()
        entered = []
        passed = 0

        def run(task: tuple[Block, np.ndarray | None]) -> tuple[Run, Counter[str]]:
            (table, counts) = self._singles(task[0])
            wanted = task[1]
            check(table)
            entered.append(rows(table))
            if wanted is not None:
                table = take(table, np.isin(table[ROW], wanted, kind="table"))
            return Run.of(table, plan.sort_key), counts

        tasks: Iterable[tuple[Block, np.ndarray | None]]
        if sieve and self._is_shuffled():
            stops = (self._firsts[block.part] + block.stop for block in self._blocks)
            keys = thread_map(self._times_alone, self._blocks, self._threads)
            wanted = passing_rows(keys, "time", stops, sieve, plan.scratch, self._threads)
            tasks = zip(self._blocks, wanted, strict=True)
            floors = np.minimum.accumulate(floors[::-1])[::-1].tolist()
        else:
            tasks = [(self._blocks[index], None) for index in sorted(range(len(floors)), key=floors.__getitem__)]
        runs = zip(self._counted(run, tasks), [*sorted(floors)[1:], None], strict=True)
        tables = in_order(runs, plan.sort_key, plan.scratch, self._threads, sieve)
        for table in thread_map(self._placed, _joined(tables, self._block_rows // 2), min(self._threads, 2)):
            passed += rows(table)
            yield table
        self.counts["lone"] += sum(entered) - passed

    def _is_shuffled(self) -> bool:
        """Whether so many blocks overlap in time that most singles would have to be sorted on disk."""
        ends_s = np.array([extent[:2] for extent in self._extents])
        ends_s -= np.array([self._origins_s[block.part] for block in self._blocks])[:, None]
        waiting = most_overlapping(*ends_s.T)
        return waiting * self._block_rows > _MOST_WAITING_ROWS and waiting > len(self._blocks) / 8

    def _times_alone(self, block: Block) -> Run:
        """The times that `_singles` gives, and those of the rows that it drops. They only keep more rows in a sieve."""
        plan = self._plan
        names = [
            name
            for name in plan.columns
            if name in (timed_by(plan.config.resolution, plan.config.blur) if plan.blurs else ["time"])
        ]
        table = {name: column.astype(plan.columns[name]) for name, column in self._read(block, names).items()}
        table["time"] -= self._origins_s[block.part]
        table = self._blurred(dict.fromkeys(MEASURED, np.zeros(rows(table), np.float32)) | table, block)
        times = {"time": table["time"], ROW: np.arange(block.start, block.stop) + self._firsts[block.part]}
        return Run.of(take(times, np.isfinite(times["time"])), "time")

    def _floors(self) -> list[float]:
        """For each block: a sort key that none of its singles is below."""
        plan = self._plan
        if plan.by_event:
            return [extent.first_decay for extent in self._extents]
        advance_s = largest_advance_s(plan.config.resolution, plan.config.blur) if plan.blurs else 0.0
        pairs = zip(self._blocks, self._extents, strict=True)
        return [extent.first_s - self._origins_s[block.part] - advance_s for block, extent in pairs]


def _placed(plan: Plan, table: Table) -> Table:
    return blur_positions(table, plan.config.resolution, plan.config.blur) if plan.blurs else table


def _joined(tables: Iterable[Table], least_rows: int) -> Iterator[Table]:
    """The same rows, in tables that are worth a call."""
    waiting: list[Table] = []
    for table in tables:
        waiting.append(table)
        if sum(map(rows, waiting)) >= least_rows or len(waiting) >= _MOST_JOINED:
            yield concat(waiting)
            waiting = []
    if waiting:
        yield concat(waiting)


def refuse_broken_extras(table: Table, valid: np.ndarray, part: Part, first_row: int) -> None:
    """Dropping such a single would let a branch that nobody measured change the result."""
    for name, column in table.items():
        if column.dtype.kind == "f" and not (sound := np.isfinite(column)).all() and (valid & ~sound).any():
            row = first_row + int(np.argmax(valid & ~sound))
            raise InputError(
                f"{part.label}: {part.layout[name].raw_name} is NaN or infinite in row {row}; "
                "leave the branch out with input.keep"
            )
