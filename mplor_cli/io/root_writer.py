"""Write tables as the TTrees of a ROOT file, with the record beside them."""

import os
from collections import defaultdict
from pathlib import Path

import uproot
import zstandard

from mplor_cli.base.tables import Table, concat, rows
from mplor_cli.io.record import RECORD_KEY, Record

#: A tree is extended once this much waits, since uproot takes as long over each basket as it does to compress 200 kB.
_WAITING_BYTES = 12 << 20
#: A tree is also extended once this many rows wait.
_MOST_BASKET_ROWS = 131_072
#: A tree is also extended once more than this many tables wait, however small.
_MOST_WAITING_TABLES = 2048


class _CheckedZstd(uproot.ZSTD):
    """Zstandard compression with its optional checksum, which every reader then verifies."""

    @property
    def code_pair(self) -> tuple[int, int]:
        return uproot.const.kZSTD, self.level

    def compress(self, data: bytes) -> bytes:
        return bytes(zstandard.ZstdCompressor(level=self.level, write_checksum=True).compress(data))


_COMPRESSION = {"zstd": _CheckedZstd(1), "zlib": uproot.ZLIB(1), "none": None}


class RootWriter:
    """Writes a ROOT file table by table. A tree takes its branches from its first table, which may be empty."""

    def __init__(self, path: Path, compression: str) -> None:
        self._handle = path.open("w+b")
        self._file = uproot.recreate(self._handle, compression=_COMPRESSION[compression])
        self._trees: dict[str, uproot.WritableTree] = {}
        self._waiting: dict[str, list[Table]] = defaultdict(list)
        self._waiting_rows: dict[str, int] = defaultdict(int)

    def write(self, tree: str, table: Table) -> None:
        """Append a table's rows to a tree. They wait in memory until there are enough for a basket."""
        if tree not in self._trees:
            # mktree, because assigning a dict would write an RNTuple.
            self._trees[tree] = self._file.mktree(tree, {name: column.dtype for name, column in table.items()})
        if rows(table):
            self._waiting[tree].append(table)
            self._waiting_rows[tree] += rows(table)
        row_bytes = sum(column.itemsize for column in table.values())
        basket_rows = min(_WAITING_BYTES // row_bytes, _MOST_BASKET_ROWS)
        if self._waiting_rows[tree] >= basket_rows or len(self._waiting[tree]) > _MOST_WAITING_TABLES:
            self._flush(tree)

    def _flush(self, tree: str) -> None:
        """Write the rows that wait for a tree, if any."""
        if self._waiting_rows.pop(tree, 0):
            self._trees[tree].extend(concat(self._waiting.pop(tree)))
            if hasattr(os, "posix_fadvise"):  # starts the write to disk now, so that the last sync is short
                os.posix_fadvise(self._handle.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def finish(self, record: Record) -> None:
        """Write the rows that still wait, and the record, and close the file."""
        for tree in self._trees:
            self._flush(tree)
        self._file[RECORD_KEY] = record.to_json()
        self._file.close()
        self.close()

    def close(self) -> None:
        """Release the file. It is complete only if `finish` was called."""
        self._handle.close()
