"""What the reader of a format provides: a `Source` that describes a file, and a `RawTable` that reads its rows.

Both keep the file's own column names and units. `layouts.py` maps those to GATE 9's. It knows the names that GATE 9
and GATE 10 use, and takes any other from the config's `input.columns`. A file needs a time, an energy, and either a
position or a channel.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.io.record import Record


class RawTable(Protocol):
    """An open file of singles, under its own column names and units. Several threads may read at once."""

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """The named columns, from row `start` up to but not including row `stop`. Rows are asked for in any order."""

    def close(self) -> None:
        """Release the file."""


@dataclass(frozen=True)
class Source:
    """The description of a file of singles, and the means to open it. Only the first four fields must be given.

    It is handed to other processes. So it must be picklable, and holds no open file.
    """

    #: The format, as messages name it: "NumPy array".
    description: str
    #: Opens the file for reading. It is usually a `functools.partial` of a `RawTable` class.
    open: Callable[[], RawTable]
    #: The number of singles.
    rows: int
    #: The columns that hold one number for each single, by the file's own names.
    dtypes: dict[str, np.dtype]
    #: The names of the other columns, such as those of text.
    left_out: Sequence[str] = ()
    #: How the file was made, if mplor wrote it.
    record: Record | None = None
    #: For text: the most significant digits that each column was seen with.
    digits: dict[str, int] = field(default_factory=dict)
    #: The units that the header or the format gives its columns, in lower case: {"time": "ps", "energy": "kev"}.
    units: dict[str, str] = field(default_factory=dict)
    #: Warnings about things that leave the images' activities right.
    warnings: Sequence[str] = ()
    #: Warnings about things that may make the activities wrong.
    doubts: Sequence[str] = ()
    #: For ROOT: the trees that are read.
    trees: Sequence[str] = ()
    #: The file with the map of channels, if the singles have channels in place of positions. A format may bring one.
    channels: Path | None = None
    #: Whether the energies are charges in no known unit.
    is_raw: bool = False

    # A format leaves the rest alone. `channels/source.py` sets them when it turns channels into positions.

    #: The digest of the calibration that is applied to the singles.
    calibration: str | None = None
    #: The whole seconds that are taken off the times.
    origin_s: int = 0
    #: The step of the clock before those seconds are taken off.
    clock_step_s: float = 0.0

    def step_of(self, name: str, largest: float) -> float:
        """The smallest difference that a column can hold between values as large as `largest`, in the file's unit."""
        dtype = self.dtypes[name]
        step = float(np.spacing(dtype.type(largest))) if dtype.kind == "f" else 1.0
        if name in self.digits and largest > 0:
            digits_before_point = math.floor(math.log10(largest)) + 1
            step = max(step, 10.0 ** (digits_before_point - self.digits[name]))
        return step


class MemoryTable:
    """A `RawTable` of singles that are in memory, and not in a file."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        return {name: self._table[name][start:stop] for name in names}

    def close(self) -> None:
        self._table = {}
