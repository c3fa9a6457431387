"""A merge sort through scratch files, on several threads.

Each sorted run is a file of packed rows, and the first key of each of its pages is remembered. Those keys cut all the
files into portions, which can then be read and sorted apart.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import MplorError
from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import ROW, Table
from mplor_cli.io.sorting.runs import Run, Sieve, as_bits, merge_runs, sorted_places, sorting_order
from mplor_cli.io.spool import fullness_reported
from mplor_cli.running.workers import thread_map

TABLE_ROWS = 65_536
RUN_BYTES = 20 << 20
PAGE_ROWS = 64
#: So many files are merged into one, whose pages are longer by the second figure.
FAN_IN = 384
_LONGER_PAGES = 16
_MOST_THREADS = 4


@kernel
def _pack(columns: np.ndarray, places: np.ndarray, records: np.ndarray, first: int) -> None:
    for row in range(len(places)):
        record = records[places[row], first:]
        for column in range(len(columns)):
            record[column] = columns[column, row]


@kernel
def _unpack(records: np.ndarray, rows: np.ndarray, first: int, columns: np.ndarray) -> None:
    for start in range(0, len(rows), 64):  # few enough records to stay in the cache
        for column in range(len(columns)):
            for place in range(start, min(start + 64, len(rows))):
                columns[column, place] = records[np.uint64(rows[place]), np.uint64(first + column)]


class _Packing:
    """Rows as records of bytes, with the widest columns first."""

    def __init__(self, table: Table) -> None:
        self._dtypes = {name: column.dtype for name, column in table.items()}
        names = sorted(table, key=lambda name: -table[name].itemsize)
        self._record = np.dtype([(name, self._dtypes[name]) for name in names], align=True)
        self._by_size = {size: [name for name in names if table[name].itemsize == size] for size in (8, 4, 2, 1)}

    def empty(self, rows: int) -> np.ndarray:
        return np.empty(rows, self._record)

    def _groups(self, records: np.ndarray) -> Iterator[tuple[list[str], np.ndarray, int]]:
        """For each size: its columns, the records as a matrix of that size, and the first column's place in it."""
        for size, names in self._by_size.items():
            if names:
                matrix = records.view(f"u{size}").reshape(len(records), self._record.itemsize // size)
                yield names, matrix, self._record.fields[names[0]][1] // size  # type: ignore[index]

    def packed(self, runs: Sequence[Run]) -> np.ndarray:
        """Merged. Each run must hold all the rows of its table."""
        records = self.empty(sum(len(run.keys) for run in runs))
        for run, places in zip(runs, sorted_places(runs), strict=True):
            by_row = np.empty_like(places)
            by_row[run.order] = places
            for names, matrix, first in self._groups(records):
                _pack(np.stack([as_bits(run.table[name]) for name in names]), by_row, matrix, first)
        return records

    def unpacked(self, records: np.ndarray, rows: np.ndarray) -> Table:
        table: Table = {}
        for names, matrix, first in self._groups(records):
            columns = np.empty((len(names), len(rows)), matrix.dtype)
            _unpack(matrix, rows, first, columns)
            table |= dict(zip(names, columns, strict=True))
        return {name: table[name].view(dtype) for name, dtype in self._dtypes.items()}


class _File(NamedTuple):
    path: Path
    rows: int
    page_rows: int
    keys: np.ndarray  # of each page's first row
    numbers: np.ndarray  # and its ROW


class _Portion(NamedTuple):
    """The rows from the key and ROW `low` up to `high`. They lie within these rows of the files."""

    low: tuple[float, int] | None
    high: tuple[float, int] | None
    stretches: list[tuple[Path, int, int]]


class DiskSorter:
    """It needs no file for an input that is small."""

    def __init__(self, key: str, scratch: Path, threads: int = 1) -> None:
        self._key = key
        self._scratch = scratch
        self._threads = min(threads, _MOST_THREADS)
        self._files: list[_File] = []
        self._waiting: list[Run] = []
        self._waiting_bytes = 0
        self._packing: _Packing

    def add(self, table: Table) -> None:
        for batch in self._batches([Run.of(table, self._key)]):
            self._keep(self._spilled(batch))

    def extend(self, runs: Iterable[Run]) -> None:
        for file in thread_map(self._spilled, self._batches(runs), self._threads):
            self._keep(file)

    def _batches(self, runs: Iterable[Run]) -> Iterator[list[Run]]:
        for run in runs:
            if not self._waiting:
                self._packing = _Packing(run.table)
            if len(run.keys) or not self._waiting:
                self._waiting.append(run if len(run.keys) == len(run.table[ROW]) else run.compact())
                self._waiting_bytes += self._waiting[-1].table_bytes + 200 * len(run.table)
            if self._waiting_bytes >= RUN_BYTES and len(run.keys):
                batch = self._waiting
                self._waiting = []
                self._waiting_bytes = 0
                yield batch

    def _spilled(self, runs: Sequence[Run]) -> _File:
        return self._written([self._packing.packed(runs)], PAGE_ROWS)

    def _written(self, pieces: Iterable[np.ndarray], page_rows: int) -> _File:
        rows = 0
        keys = []
        numbers = []
        with (
            fullness_reported(self._scratch),
            tempfile.NamedTemporaryFile(prefix="run-", dir=self._scratch, delete=False) as file,
        ):
            for records in pieces:
                file.write(records.view(np.uint8).data)
                firsts = records[-rows % page_rows :: page_rows]
                keys.append(firsts[self._key].copy())
                numbers.append(firsts[ROW].copy())
                rows += len(records)
        return _File(Path(file.name), rows, page_rows, np.concatenate(keys), np.concatenate(numbers))

    def _keep(self, file: _File) -> None:
        self._files.append(file)
        alike = [one for one in self._files if one.page_rows == file.page_rows]
        if len(alike) >= FAN_IN:
            self._files = [one for one in self._files if one.page_rows != file.page_rows]
            pieces = thread_map(lambda portion: np.take(*self._sorted(portion)), _portions(alike), self._threads)
            self._keep(self._written(pieces, file.page_rows * _LONGER_PAGES))
            _discard(alike)

    def drain(self, sieve: Sieve | None = None) -> Iterator[Table]:
        """All that was added and that passes the sieve, in order: at least one table."""
        if not self._files:
            yield merge_runs(self._waiting, sieve)
            return
        if any(len(run.keys) for run in self._waiting):
            self._keep(self._spilled(self._waiting))
        self._waiting = []
        yield from thread_map(
            lambda one: self._packing.unpacked(*self._sorted(one, sieve)), _portions(self._files), self._threads
        )
        _discard(self._files)

    def _sorted(self, portion: _Portion, sieve: Sieve | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The records that hold a portion, and its rows among them, in order."""
        records = self._packing.empty(sum(stop - start for _, start, stop in portion.stretches))
        at = 0
        size = records.itemsize
        raw = records.view(np.uint8).data
        for path, start, stop in portion.stretches:
            with open(path, "rb", buffering=0) as file:
                file.seek(start * size)
                if file.readinto(raw[at : (at := at + (stop - start) * size)]) != (stop - start) * size:
                    raise MplorError(
                        f"{path}: this working file was cut short; leave the scratch space alone, and rerun"
                    )
        keys = records[self._key].copy()
        numbers = records[ROW].copy()
        inside = np.ones(len(records), bool)
        for bound, wanted in ((portion.low, False), (portion.high, True)):
            if bound is not None:
                inside &= ((keys < bound[0]) | ((keys == bound[0]) & (numbers < bound[1]))) == wanted
        rows = np.flatnonzero(inside)
        rows = rows[sorting_order(keys[rows], numbers[rows])]
        return records, rows[sieve(keys[rows])] if sieve else rows


def _portions(files: Sequence[_File]) -> Iterator[_Portion]:
    """Walk through all the files' pages in the order of their first rows."""
    keys = np.concatenate([file.keys for file in files])
    numbers = np.concatenate([file.numbers for file in files])
    order = sorting_order(keys, numbers)
    page_rows = np.array([file.page_rows for file in files])
    owners = np.repeat(np.arange(len(files), dtype=np.int32), [len(file.keys) for file in files])[order]
    up_to = np.cumsum(page_rows[owners])
    cuts = np.unique(np.searchsorted(up_to, np.arange(0, up_to[-1], 2 * TABLE_ROWS), "right")).tolist()
    bounds = [None, *((keys[order[cut]], numbers[order[cut]]) for cut in cuts[1:]), None]
    begun = np.zeros(len(files), np.int64)  # each file's pages that start before the portion
    for index, (cut, end) in enumerate(zip(cuts, [*cuts[1:], len(order)], strict=True)):
        starts = np.maximum(begun - 1, 0) * page_rows
        begun += np.bincount(owners[cut:end], minlength=len(files))
        spans = zip(files, starts.tolist(), (begun * page_rows).tolist(), strict=True)
        yield _Portion(bounds[index], bounds[index + 1], [(one.path, a, min(b, one.rows)) for one, a, b in spans if b])


def _discard(files: Iterable[_File]) -> None:
    for file in files:
        file.path.unlink()
