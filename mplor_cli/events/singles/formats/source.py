"""What a reader of one format provides."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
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
    #: The units that the header or the format gives its columns.
    units: dict[str, str] = field(default_factory=dict)
    warnings: Sequence[str] = ()  # of things that leave the activities right
    doubts: Sequence[str] = ()  # and of those that may not
    trees: Sequence[str] = ()
    #: The map of its channels, if it has channels in place of positions. A format may bring its own.
    channels: Path | None = None
    #: Whether its energies are charges in no known unit.
    is_raw: bool = False
    #: The digest of the calibration that is applied to it.
    calibration: str | None = None
    #: The whole seconds that are taken off its times, and the step of its clock before that.
    origin_s: int = 0
    clock_step_s: float = 0.0

    def step_of(self, name: str, largest: float) -> float:
        """The smallest difference that a column can hold between values as large as this."""
        dtype = self.dtypes[name]
        step = float(np.spacing(dtype.type(largest))) if dtype.kind == "f" else 1.0
        if name in self.digits and largest > 0:
            step = max(step, 10.0 ** (math.floor(math.log10(largest)) + 1 - self.digits[name]))
        return step


class MemoryTable:
    """Singles that were never in a file."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        return {name: self._table[name][start:stop] for name in names}

    def close(self) -> None:
        self._table = {}
