"""Sort and merge rows in memory.

A run is a table together with the order that would sort it. The rows stay where they are until runs are merged, and
so move only once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import ROW, Table, take

#: One key in this many is looked at, to see whether the keys are nearly sorted already.
_SAMPLE_STEP = 64
#: The keys count as nearly sorted if that sample falls fewer times than this.
_FEW_RUNS = 32
_TINY = float(np.finfo(np.float64).tiny)
#: A function that takes all the keys between two limits, in order, and returns a mask of the rows that are wanted.
Sieve = Callable[[np.ndarray], np.ndarray]


def _rough_order(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that nearly sorts the keys, and ranks that rise along it. Keys of equal rank may be in any order."""
    if np.count_nonzero(np.diff(keys[::_SAMPLE_STEP]) < 0) < _FEW_RUNS:
        order = np.argsort(keys, kind="stable")  # makes use of the stretches that are sorted already
        return order, keys[order]
    # NumPy sorts numbers several times as fast as it finds their order. So each key is rounded into the high bits of
    # an integer, whose low bits carry its row.
    row_bits = len(keys).bit_length()
    halves = keys / 2  # the span of the keys themselves might overflow
    halves -= halves.min()
    span = max(halves.max(), _TINY)
    packed = (halves / span * 2.0 ** (62 - row_bits)).astype(np.int64)
    packed <<= row_bits
    packed |= np.arange(len(keys))
    packed.sort()
    row_mask = (1 << row_bits) - 1
    return packed & row_mask, packed >> row_bits


def sorting_order(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The indices that sort rows by their keys, and those with equal keys by their numbers. The keys must be finite."""
    order, ranks = _rough_order(keys)
    tied = ranks[1:] == ranks[:-1]
    if tied.any():
        places = np.flatnonzero(np.append(tied, False) | np.insert(tied, 0, False))
        rows = order[places]
        order[places] = rows[np.lexsort([numbers[rows], keys[rows]])]
    return order


def sort_table(table: Table, key: str) -> Table:
    """Sort a table by the column `key`, and then by ROW."""
    return take(table, sorting_order(table[key], table[ROW]))


class Run(NamedTuple):
    """Some or all of a table's rows, in sorted order, without moving them."""

    table: Table
    order: np.ndarray  # the rows' indices in the table
    keys: np.ndarray  # their keys, which rise

    @classmethod
    def of(cls, table: Table, key: str) -> "Run":
        """The run of all a table's rows, by the column `key` and then by ROW."""
        order = sorting_order(table[key], table[ROW])
        return cls(table, order, table[key][order])

    @property
    def table_bytes(self) -> int:
        """The memory that the run holds on to: its whole table, and for each row 8 bytes of order and 8 of key."""
        return sum(column.nbytes for column in self.table.values()) + 16 * len(self.table[ROW])

    def split(self, key: float | None) -> tuple["Run", "Run"]:
        """Split the run into the rows below a key, and the others. A key of None lies above all."""
        cut = len(self.keys) if key is None else int(np.searchsorted(self.keys, key))
        return Run(self.table, self.order[:cut], self.keys[:cut]), Run(self.table, self.order[cut:], self.keys[cut:])

    def compact(self) -> "Run":
        """Copy the run's rows into a table of their own, so that the larger one can be freed."""
        return Run(take(self.table, self.order), np.arange(len(self.order)), self.keys.copy())


def _split_by_run(values: np.ndarray, runs: Sequence[Run]) -> list[np.ndarray]:
    """Split an array with a value for each row of all the runs into one array for each run."""
    return np.split(values, np.cumsum([len(run.keys) for run in runs[:-1]], dtype=np.int64))


def sorted_places(runs: Sequence[Run]) -> list[np.ndarray]:
    """For each run, the places that its rows take once all the runs are merged."""
    keys = np.concatenate([run.keys for run in runs])
    order = sorting_order(keys, np.concatenate([run.table[ROW][run.order] for run in runs]))
    places = np.empty(len(keys), np.int64)
    places[order] = np.arange(len(keys))
    return _split_by_run(places, runs)


def as_bits(column: np.ndarray) -> np.ndarray:
    """View a column as unsigned integers of the same size, so that one compiled loop serves every type of that size."""
    return np.ascontiguousarray(column).view(f"u{column.itemsize}")


@kernel
def _copy(source: np.ndarray, rows: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    """Do `target[places] = source[rows]`, with no array in between."""
    for index in range(len(rows)):
        target[np.uint64(places[index])] = source[np.uint64(rows[index])]


def _sifted(runs: Sequence[Run], sieve: Sieve) -> list[Run]:
    """The runs without the rows that the sieve rejects. It sees the keys of all the runs together, in order."""
    keys = np.concatenate([run.keys for run in runs])
    order = sorting_order(keys, np.arange(len(keys)))
    wanted = np.empty(len(keys), bool)
    wanted[order] = sieve(keys[order])
    wanted_rows = map(np.flatnonzero, _split_by_run(wanted, runs))
    return [Run(run.table, run.order[rows], run.keys[rows]) for run, rows in zip(runs, wanted_rows, strict=True)]


def merge_runs(runs: Sequence[Run], sieve: Sieve | None = None) -> Table:
    """Merge one or more runs, which may be empty, into a sorted table of the rows that pass the sieve."""
    if sieve:
        runs = _sifted(runs, sieve)
    places_by_run = sorted_places(runs)
    total_rows = sum(map(len, places_by_run))
    table = {name: np.empty(total_rows, column.dtype) for name, column in runs[0].table.items()}
    for run, places in zip(runs, places_by_run, strict=True):
        for name, column in table.items():
            _copy(as_bits(run.table[name]), run.order, as_bits(column), places)
    return table
