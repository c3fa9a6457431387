"""Read the map that `input.channels` names, which gives each channel's number and position."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.io.crystal_table import read_packed
from mplor_cli.io.root_reader import open_input
from mplor_cli.io.text.crystals import read_numbered
from mplor_cli.io.text.dialect import RowKind, text_lines
from mplor_cli.io.text.table import TextTable

MOST_CHANNELS = 2_000_000
#: What PETsys's port, slave, chip and channel each count for in a channel's number.
_PETSYS_STEPS = (131_072, 4096, 64, 1)
#: PETsys's map has this many columns. It starts with those four, and ends with x, y and z.
_PETSYS_COLUMNS = 10
#: A map with a value as large as this is taken to be some other file.
_LARGEST_VALUE = 1e5
_CHANNELS = RowKind("channel", "a channel's x, y and z", 3)
_FORMS = "give PETsys's map_channel.tsv, or a table with the columns channel, x, y and z in mm"
#: Numbers below this are looked up in a list, which is ten times as fast as a search.
_MOST_LISTED = 1 << 24


@dataclass(frozen=True)
class ChannelMap:
    """The positions of a scanner's channels, with a row for each channel."""

    number: np.ndarray  # (n,), rising
    position_mm: np.ndarray  # (n, 3)
    notes: tuple[str, ...] = ()  # warnings from reading the map

    @cached_property
    def _lookup(self) -> np.ndarray:
        """A list by channel number: the channel's row plus one, or 0. The last entry serves numbers out of range."""
        lookup = np.zeros(self.number[-1] + 2, np.int32)
        lookup[self.number] = np.arange(1, len(self.number) + 1)
        return lookup

    def index_of(self, number: np.ndarray) -> np.ndarray:
        """The row in the map of each of these channels, or -1 for one that is not in it."""
        if self.number[-1] < _MOST_LISTED:
            return np.asarray(self._lookup[np.clip(number.astype(np.int64), -1, self.number[-1] + 1)] - 1)
        index = np.minimum(np.searchsorted(self.number, number), len(self.number) - 1)
        return np.where(self.number[index] == number, index, -1)


def read_channel_map(path: Path) -> ChannelMap:
    """Read and check a map of channels. A channel at the origin has no position, and is left out."""
    notes: list[str] = []
    try:
        number, table = _read(path, notes)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a map of channels ({str(error)[:80]}); {_FORMS}") from error
    if table.ndim != 2 or table.shape[1] not in (3, 6) or not (np.abs(table) < _LARGEST_VALUE).all():
        raise InputError(f"{path}: not a map of channels (its shape is {table.shape}, or a value is wild); {_FORMS}")
    if len(table) > MOST_CHANNELS:
        raise InputError(f"{path}: {len(table):,} channels, and the limit is {MOST_CHANNELS:,}; list only those in use")
    number = checked_numbers(number, path)
    position_mm = table[:, :3]
    placed_rows = np.flatnonzero(position_mm.any(axis=1))
    if not len(placed_rows):
        raise InputError(
            f"{path}: every channel's position is zero, as PETsys's script writes them; fill in each crystal's x, y "
            "and z in mm"
        )
    placed_rows = placed_rows[np.argsort(number[placed_rows])]
    return ChannelMap(number[placed_rows], position_mm[placed_rows].astype(np.float64), tuple(notes))


def checked_numbers(number: np.ndarray, path: Path) -> np.ndarray:
    """A table's channel numbers as int64. Refuses any that is not a whole number from 0, or that stands twice."""
    is_whole = (number >= 0) & (number < 2.0**53) & (np.floor(number) == number)  # float64 is exact below 2^53
    invalid = number[~is_whole]
    if len(invalid):
        raise InputError(f"{path}: {invalid[0]:g} is no channel's number; give whole numbers from 0")
    rising = np.sort(number).astype(np.int64)
    repeated = rising[1:][np.diff(rising) == 0]
    if len(repeated):
        raise InputError(f"{path}: channel {repeated[0]} has two rows; give each channel one")
    return number.astype(np.int64)


def _read(path: Path, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The unchecked channel numbers, and a table whose rows start with x, y and z. Warnings are added to `notes`.

    The file is a binary table of crystals, whose rows count from 0, or PETsys's map, or another table in text.
    """
    open_input(path).close()  # refuses a file that cannot be opened
    packed = read_packed(path)
    if packed is not None:
        return np.arange(len(packed)), packed
    with closing(text_lines(path)) as lines:
        table = TextTable(path, lines, _CHANNELS, len)
        is_petsys = len(table.numbers) == _PETSYS_COLUMNS and (not table.header or "port" in table.names[0].lower())
        if is_petsys:
            dtype = np.dtype([(name, "f8") for name in table.numbers])
            used_columns = table.numbers[:4] + table.numbers[-3:]
            batches = [records for records, _ in table.batches(dtype, finite=used_columns)]
            columns = np.concatenate(batches).view("f8").reshape(-1, _PETSYS_COLUMNS)
            return columns[:, :4] @ _PETSYS_STEPS, columns[:, -3:]
    return read_numbered(path, notes)
