"""`input.channels`: each channel's number and place."""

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
_PETSYS_COLUMNS = 10
_CHANNELS = RowKind("channel", "a channel's x, y and z", 3)
_FORMS = "give PETsys's map_channel.tsv, or a table with the columns channel, x, y and z in mm"
#: Numbers below this are looked up in a list, which is ten times as fast as a search.
_MOST_LISTED = 1 << 24


@dataclass(frozen=True)
class ChannelMap:
    number: np.ndarray  # rising
    position_mm: np.ndarray  # (n, 3)
    notes: tuple[str, ...] = ()

    @cached_property
    def _listed(self) -> np.ndarray:
        places = np.zeros(self.number[-1] + 2, np.int32)
        places[self.number] = np.arange(1, len(self.number) + 1)
        return places

    def index_of(self, number: np.ndarray) -> np.ndarray:
        """Each channel's row in the map, or -1."""
        if self.number[-1] < _MOST_LISTED:
            return np.asarray(self._listed[np.clip(number.astype(np.int64), -1, self.number[-1] + 1)] - 1)
        index = np.minimum(np.searchsorted(self.number, number), len(self.number) - 1)
        return np.where(self.number[index] == number, index, -1)


def read_channel_map(path: Path) -> ChannelMap:
    """A channel at the origin has no place, and is left out."""
    notes: list[str] = []
    try:
        number, table = _read(path, notes)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a map of channels ({str(error)[:80]}); {_FORMS}") from error
    if table.ndim != 2 or table.shape[1] not in (3, 6) or not (np.abs(table) < 1e5).all():
        raise InputError(f"{path}: not a map of channels (its shape is {table.shape}, or a value is wild); {_FORMS}")
    if len(table) > MOST_CHANNELS:
        raise InputError(f"{path}: {len(table):,} channels, and the limit is {MOST_CHANNELS:,}; list only those in use")
    number = checked_numbers(number, path)
    placed = np.flatnonzero(table[:, :3].any(axis=1))
    if not len(placed):
        raise InputError(
            f"{path}: every channel's position is zero, as PETsys's script writes them; fill in each crystal's x, y "
            "and z in mm"
        )
    placed = placed[np.argsort(number[placed])]
    return ChannelMap(number[placed], table[placed, :3].astype(np.float64), tuple(notes))


def checked_numbers(number: np.ndarray, path: Path) -> np.ndarray:
    if len(odd := number[~((number >= 0) & (number < 2.0**53) & (np.floor(number) == number))]):
        raise InputError(f"{path}: {odd[0]:g} is no channel's number; give whole numbers from 0")
    rising = np.sort(number).astype(np.int64)
    if len(twice := rising[1:][np.diff(rising) == 0]):
        raise InputError(f"{path}: channel {twice[0]} has two rows; give each channel one")
    return number.astype(np.int64)


def _read(path: Path, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    open_input(path).close()
    if (packed := read_packed(path)) is not None:
        return np.arange(len(packed)), packed
    with closing(text_lines(path)) as lines:
        table = TextTable(path, lines, _CHANNELS, len)
        if len(table.numbers) == _PETSYS_COLUMNS and (not table.header or "port" in table.names[0].lower()):
            dtype = np.dtype([(name, "f8") for name in table.numbers])
            batches = [records for records, _ in table.batches(dtype, finite=table.numbers[:4] + table.numbers[-3:])]
            columns = np.concatenate(batches).view("f8").reshape(-1, _PETSYS_COLUMNS)
            return columns[:, :4] @ _PETSYS_STEPS, columns[:, -3:]
    return read_numbered(path, notes)
