"""What a reader of one format provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.io.record import Record


class RawTable(Protocol):
    """Columns under the file's own names and units. Several threads may read at once."""

    def read(self, names: Sequence[str], start: int, stop: int) -> Table: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Source:
    """A file's singles. It can be handed to another process."""

    description: str
    open: Callable[[], RawTable]
    rows: int
    dtypes: dict[str, np.dtype]
    left_out: Sequence[str] = ()
    record: Record | None = None
    #: For text: the most significant digits that each column was seen with.
    digits: dict[str, int] = field(default_factory=dict)
    #: For text: the units that the header gives its columns.
    units: dict[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    trees: Sequence[str] = ()


class MemoryTable:
    """Singles that were never in a file."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        return {name: self._table[name][start:stop] for name in names}

    def close(self) -> None:
        self._table = {}
