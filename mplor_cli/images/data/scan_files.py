"""The list-mode of a scan's triples or of its doubles, in one file or in the files of several shards.

The files are read as if they had been merged, so nothing that follows depends on how the scan was cut into them.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED, REJECTED, Table, concat, rows, take
from mplor_cli.events.joining import joined_record, records_to_join, with_new_input_ids
from mplor_cli.io.products import CHUNK_ROWS, Product
from mplor_cli.io.root_reader import RootFile
from mplor_cli.setup.config.schema import Config

#: The rows in a stretch. A task reads one, and holds it in memory.
STRETCH_ROWS = 250_000


class _FileRows(NamedTuple):
    """Some consecutive rows of one file."""

    path: Path
    start: int
    stop: int
    new_input_ids: dict[int, int]  # empty if the file's own stand


class Stretch(NamedTuple):
    """Some consecutive rows of one tree, which any worker can read."""

    tree: str
    names: Sequence[str]  # the columns to read
    first_row: int  # among those of all the files
    parts: Sequence[_FileRows]
    #: Marks the rows that are wanted, as those of a time frame are. None takes them all.
    marks: Callable[[Table], np.ndarray] | None = None

    def read(self) -> Table:
        """The stretch's rows as one table."""
        tables = []
        for path, start, stop, new_input_ids in self.parts:
            with RootFile(path) as file:
                table = file.tree(self.tree).read(self.names, start, stop)
            tables.append(with_new_input_ids(table, new_input_ids) if new_input_ids and "inputID" in table else table)
        table = concat(tables)
        return take(table, self.marks(table)) if self.marks else table


def thinned(table: Table, stride: int, first_row: int) -> Table:
    """A table's rows whose numbers are multiples of `stride`, if its first has the number `first_row`."""
    return table if stride == 1 else take(table, np.arange(-first_row % stride, rows(table), stride))


def in_chunks(table: Table) -> Iterator[Table]:
    """A table's rows in tables that are small enough to share among threads. An empty table stays one."""
    return (take(table, slice(start, start + CHUNK_ROWS)) for start in range(0, max(rows(table), 1), CHUNK_ROWS))


class ScanFiles:
    """The checked files of one of these `kinds`. Several must be such that `merge` would join them.

    Attributes:
        paths: The files, in the order of their shards.
        path: The first of them, which stands for all in messages.
        info: Their joined record.
        dtypes: The columns of each of their trees.
    """

    def __init__(self, paths: Sequence[Path], *kinds: str) -> None:
        records = records_to_join(paths, kinds) if len(paths) > 1 else {}
        self.paths = list(records or paths)
        self.path = self.paths[0]
        self.dtypes: dict[str, dict[str, np.dtype]] = {}
        self._file_rows: dict[str, list[int]] = {}
        for path in self.paths:
            with Product(path, *kinds) as file:
                self.info = file.info
                for tree in {COINCIDENCES, REJECTED, DELAYED} & set(file.trees):
                    self.dtypes[tree] = file.tree(tree).dtypes
                    self._file_rows.setdefault(tree, []).append(file.tree(tree).rows)
        self._new_input_ids: dict[Path, dict[int, int]] = {}
        if records:
            self.info, self._new_input_ids = joined_record(records, job={})

    def config(self, given: Config) -> Config:
        """Complete the user's config from the files' record, and warn where the two disagree."""
        with Product(self.path, self.info.kind) as file:
            return file.config(given)

    def rows(self, tree: str) -> int:
        """The number of rows of a tree, in all the files."""
        return sum(self._file_rows[tree])

    def stretch(self, tree: str, names: Sequence[str] | None, start: int, stop: int) -> Stretch:
        """The rows of a tree from `start` up to `stop`, with these columns or else all."""
        ends = np.cumsum(self._file_rows[tree])
        first = min(int(np.searchsorted(ends, start, "right")), len(ends) - 1)
        last = max(min(int(np.searchsorted(ends, stop)), len(ends) - 1), first)
        parts = []
        for index in range(first, last + 1):
            path = self.paths[index]
            file_rows = self._file_rows[tree][index]
            own_start, own_stop = np.clip(np.array([start, stop]) - (ends[index] - file_rows), 0, file_rows).tolist()
            parts.append(_FileRows(path.absolute(), own_start, own_stop, self._new_input_ids.get(path, {})))
        return Stretch(tree, list(self.dtypes[tree]) if names is None else names, start, parts)

    def stretches(self, tree: str, names: Sequence[str] | None = None) -> list[Stretch]:
        """All the rows of a tree, in at least one stretch."""
        starts = range(0, max(self.rows(tree), 1), STRETCH_ROWS)
        return [self.stretch(tree, names, start, start + STRETCH_ROWS) for start in starts]

    def first_rows(self, count: int = CHUNK_ROWS) -> Table:
        """The first so many prompt events."""
        return self.stretch(COINCIDENCES, None, 0, count).read()
