"""A merge sort through scratch files, on several threads.

Each file holds sorted rows as packed records. It is divided into pages of a fixed number of rows, and the key of each
page's first row stays in memory. Those keys cut all the files into portions, which can be read and sorted separately.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import MplorError
from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import ROW, Table
from mplor_cli.io.sorting.runs import Run, Sieve, as_bits, merge_runs, sorted_places, sorting_order
from mplor_cli.io.spool import fullness_reported
from mplor_cli.running.workers import thread_map

#: The scale of a sorted table, in rows. A portion from the files has about twice as many.
TABLE_ROWS = 65_536
#: The runs that wait in memory are written to a file once they take this much.
RUN_BYTES = 20 << 20
#: The rows in a page of a file that has not been merged.
PAGE_ROWS = 64
#: Once there are this many files with pages of one length, they are merged into one.
FAN_IN = 384
#: The pages of a merged file are this many times as long as those of its parts.
_LONGER_PAGES = 16
_MOST_THREADS = 4
#: Counted for each column of a waiting table beside its values, so that many tiny tables also fill RUN_BYTES.
_COLUMN_OVERHEAD_BYTES = 200


@kernel
def _pack(columns: np.ndarray, places: np.ndarray, records: np.ndarray, first: int) -> None:
    """Copy `columns`, (k, n), into the records with the indices `places`, as their k fields from `first` on."""
    for row in range(len(places)):
        record = records[places[row], first:]
        for column in range(len(columns)):
            record[column] = columns[column, row]


@kernel
def _unpack(records: np.ndarray, rows: np.ndarray, first: int, columns: np.ndarray) -> None:
    """Fill `columns`, (k, n), from the records with the indices `rows`, with their k fields from `first` on."""
    for start in range(0, len(rows), 64):  # few enough records to stay in the cache
        for column in range(len(columns)):
            for place in range(start, min(start + 64, len(rows))):
                columns[column, place] = records[np.uint64(rows[place]), np.uint64(first + column)]


class _Packing:
    """Converts between tables and packed records, which have one table row each, with the widest columns first."""

    def __init__(self, table: Table) -> None:
        self._dtypes = {name: column.dtype for name, column in table.items()}
        names = sorted(table, key=lambda name: -table[name].itemsize)
        self._record = np.dtype([(name, self._dtypes[name]) for name in names], align=True)
        self._by_size = {size: [name for name in names if table[name].itemsize == size] for size in (8, 4, 2, 1)}

    def empty(self, rows: int) -> np.ndarray:
        """Allocate this many records."""
        return np.empty(rows, self._record)

    def _groups(self, records: np.ndarray) -> Iterator[tuple[list[str], np.ndarray, int]]:
        """Go through the groups of columns whose values have the same size in bytes.

        Each gives its columns' names, the records as a matrix of integers of that size, and its first column in that.
        """
        for size, names in self._by_size.items():
            if names:
                matrix = records.view(f"u{size}").reshape(len(records), self._record.itemsize // size)
                offset_bytes = self._record.fields[names[0]][1]  # type: ignore[index]
                yield names, matrix, offset_bytes // size

    def packed(self, runs: Sequence[Run]) -> np.ndarray:
        """Merge runs into one sorted array of records. Each run must hold all the rows of its table."""
        records = self.empty(sum(len(run.keys) for run in runs))
        for run, places in zip(runs, sorted_places(runs), strict=True):
            place_of_row = np.empty_like(places)
            place_of_row[run.order] = places
            for names, matrix, first in self._groups(records):
                _pack(np.stack([as_bits(run.table[name]) for name in names]), place_of_row, matrix, first)
        return records

    def unpacked(self, records: np.ndarray, rows: np.ndarray) -> Table:
        """Make a table of the records with the indices `rows`, in that order."""
        table: Table = {}
        for names, matrix, first in self._groups(records):
            columns = np.empty((len(names), len(rows)), matrix.dtype)
            _unpack(matrix, rows, first, columns)
            table |= dict(zip(names, columns, strict=True))
        return {name: table[name].view(dtype) for name, dtype in self._dtypes.items()}


class _File(NamedTuple):
    """A scratch file of sorted records, and the index of its pages."""

    path: Path
    rows: int
    page_rows: int
    keys: np.ndarray  # the key of each page's first row
    numbers: np.ndarray  # the ROW of each page's first row


class _Portion(NamedTuple):
    """The rows of all files from `low` up to, but not including, `high`.

    Each limit is a key and a ROW, or None if there is none.
    """

    low: tuple[float, int] | None
    high: tuple[float, int] | None
    #: Where those rows are, among some others: a file's path, and a start and a stop row in it.
    file_ranges: list[tuple[Path, int, int]]


class DiskSorter:
    """Takes tables in any order, and gives back their rows sorted by the column `key` and then by `ROW`.

    It writes no file for an input that is small.
    """

    def __init__(self, key: str, scratch: Path, threads: int = 1) -> None:
        self._key = key
        self._scratch = scratch
        self._threads = min(threads, _MOST_THREADS)
        self._files: list[_File] = []
        self._waiting: list[Run] = []
        self._waiting_bytes = 0
        self._packing: _Packing

    def add(self, table: Table) -> None:
        """Take in one table."""
        for batch in self._batches([Run.of(table, self._key)]):
            self._add_file(self._spill(batch))

    def extend(self, runs: Iterable[Run]) -> None:
        """Take in many runs, and write their files on several threads."""
        for file in thread_map(self._spill, self._batches(runs), self._threads):
            self._add_file(file)

    def _batches(self, runs: Iterable[Run]) -> Iterator[list[Run]]:
        """Add runs to those that wait, and hand all of them over whenever they are enough for a file."""
        for run in runs:
            if not self._waiting:
                self._packing = _Packing(run.table)
            if len(run.keys) or not self._waiting:
                has_all_rows = len(run.keys) == len(run.table[ROW])
                self._waiting.append(run if has_all_rows else run.compact())
                self._waiting_bytes += self._waiting[-1].table_bytes + _COLUMN_OVERHEAD_BYTES * len(run.table)
            if self._waiting_bytes >= RUN_BYTES and len(run.keys):
                batch = self._waiting
                self._waiting = []
                self._waiting_bytes = 0
                yield batch

    def _spill(self, runs: Sequence[Run]) -> _File:
        """Merge runs into a new file."""
        return self._write_file([self._packing.packed(runs)], PAGE_ROWS)

    def _write_file(self, pieces: Iterable[np.ndarray], page_rows: int) -> _File:
        """Write consecutive pieces of sorted records to a new file, and index its pages."""
        rows = 0
        keys = []
        numbers = []
        with (
            fullness_reported(self._scratch),
            tempfile.NamedTemporaryFile(prefix="run-", dir=self._scratch, delete=False) as file,
        ):
            for records in pieces:
                file.write(records.view(np.uint8).data)
                rows_to_next_page = -rows % page_rows
                page_starts = records[rows_to_next_page::page_rows]
                keys.append(page_starts[self._key].copy())
                numbers.append(page_starts[ROW].copy())
                rows += len(records)
        return _File(Path(file.name), rows, page_rows, np.concatenate(keys), np.concatenate(numbers))

    def _add_file(self, file: _File) -> None:
        """Add a file to the list. If that makes FAN_IN with pages of its length, merge them into one."""
        self._files.append(file)
        alike = [other for other in self._files if other.page_rows == file.page_rows]
        if len(alike) >= FAN_IN:
            self._files = [other for other in self._files if other.page_rows != file.page_rows]
            pieces = thread_map(self._sorted_records, _portions(alike), self._threads)
            self._add_file(self._write_file(pieces, file.page_rows * _LONGER_PAGES))
            _discard(alike)

    def drain(self, sieve: Sieve | None = None) -> Iterator[Table]:
        """Yield all the rows that pass the sieve, in order and in at least one table. Then delete the files."""
        if not self._files:
            yield merge_runs(self._waiting, sieve)
            return
        if any(len(run.keys) for run in self._waiting):
            self._add_file(self._spill(self._waiting))
        self._waiting = []
        yield from thread_map(partial(self._sorted_table, sieve=sieve), _portions(self._files), self._threads)
        _discard(self._files)

    def _sorted_records(self, portion: _Portion) -> np.ndarray:
        records = self._read(portion)
        return np.take(records, self._sorted_rows(records, portion))

    def _sorted_table(self, portion: _Portion, sieve: Sieve | None) -> Table:
        records = self._read(portion)
        return self._packing.unpacked(records, self._sorted_rows(records, portion, sieve))

    def _read(self, portion: _Portion) -> np.ndarray:
        """Read the pages that hold a portion into one array of records. They hold some other rows too."""
        records = self._packing.empty(sum(stop - start for _, start, stop in portion.file_ranges))
        buffer = records.view(np.uint8).data
        filled_bytes = 0
        for path, start, stop in portion.file_ranges:
            wanted_bytes = (stop - start) * records.itemsize
            with open(path, "rb", buffering=0) as file:
                file.seek(start * records.itemsize)
                read_bytes = file.readinto(buffer[filled_bytes : filled_bytes + wanted_bytes])
            if read_bytes != wanted_bytes:
                raise MplorError(f"{path}: this working file was cut short; leave the scratch space alone, and rerun")
            filled_bytes += wanted_bytes
        return records

    def _sorted_rows(self, records: np.ndarray, portion: _Portion, sieve: Sieve | None = None) -> np.ndarray:
        """The indices of the records that belong to a portion and pass the sieve, in sorted order."""
        keys = records[self._key].copy()
        numbers = records[ROW].copy()
        inside = np.ones(len(records), bool)
        if portion.low is not None:
            inside &= ~_sorts_before(keys, numbers, portion.low)
        if portion.high is not None:
            inside &= _sorts_before(keys, numbers, portion.high)
        rows = np.flatnonzero(inside)
        rows = rows[sorting_order(keys[rows], numbers[rows])]
        return rows[sieve(keys[rows])] if sieve else rows


def _sorts_before(keys: np.ndarray, numbers: np.ndarray, limit: tuple[float, int]) -> np.ndarray:
    """Which rows come before a limit, by their key and then by their ROW."""
    limit_key, limit_number = limit
    return np.asarray((keys < limit_key) | ((keys == limit_key) & (numbers < limit_number)))


def _portions(files: Sequence[_File]) -> Iterator[_Portion]:
    """Cut the files' rows into portions, by walking through all their pages in the order of their first rows."""
    keys = np.concatenate([file.keys for file in files])
    numbers = np.concatenate([file.numbers for file in files])
    order = sorting_order(keys, numbers)
    page_rows = np.array([file.page_rows for file in files])
    page_counts = [len(file.keys) for file in files]
    file_of_page = np.repeat(np.arange(len(files), dtype=np.int32), page_counts)[order]

    # A new portion starts at a page about every 2 * TABLE_ROWS rows.
    rows_so_far = np.cumsum(page_rows[file_of_page])
    cut_rows = np.arange(0, rows_so_far[-1], 2 * TABLE_ROWS)
    first_pages = np.unique(np.searchsorted(rows_so_far, cut_rows, "right")).tolist()
    end_pages = [*first_pages[1:], len(order)]
    inner_limits = [(keys[order[page]], numbers[order[page]]) for page in first_pages[1:]]
    limits = [None, *inner_limits, None]

    pages_begun = np.zeros(len(files), np.int64)  # in each file, how many pages the walk has passed
    for index, (first_page, end_page) in enumerate(zip(first_pages, end_pages, strict=True)):
        # A file's last page that starts before the portion may reach into it.
        starts = np.maximum(pages_begun - 1, 0) * page_rows
        pages_begun += np.bincount(file_of_page[first_page:end_page], minlength=len(files))
        stops = pages_begun * page_rows
        file_ranges = [
            (file.path, start, min(stop, file.rows))
            for file, start, stop in zip(files, starts.tolist(), stops.tolist(), strict=True)
            if stop
        ]
        yield _Portion(limits[index], limits[index + 1], file_ranges)


def _discard(files: Iterable[_File]) -> None:
    for file in files:
        file.path.unlink()
