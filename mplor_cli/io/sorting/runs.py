"""Sorted runs of rows in memory. A run's rows stay where they are until runs are merged, and so move once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import ROW, Table, take

_SAMPLE_STEP = 64
_FEW_RUNS = 32
_TINY = float(np.finfo(np.float64).tiny)
#: Given all the keys between two limits, in order, it says which of their rows are wanted.
Sieve = Callable[[np.ndarray], np.ndarray]


def _rough_order(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order, and numbers that rise along it. Where those are equal, the keys may be in any order."""
    if np.count_nonzero(np.diff(keys[::_SAMPLE_STEP]) < 0) < _FEW_RUNS:
        order = np.argsort(keys, kind="stable")  # makes use of runs
        return order, keys[order]
    # numpy sorts numbers several times as fast as it finds their order, so each key is rounded and carries its row.
    # the span of the keys themselves might overflow
    bits = len(keys).bit_length()
    halves = keys / 2
    halves -= halves.min()
    packed = (halves / max(halves.max(), _TINY) * 2.0 ** (62 - bits)).astype(np.int64) << bits | np.arange(len(keys))
    packed.sort()
    return packed & ((1 << bits) - 1), packed >> bits


def sorting_order(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """By key, and equal keys by number. The keys are finite."""
    order, ranks = _rough_order(keys)
    tied = ranks[1:] == ranks[:-1]
    if tied.any():
        places = np.flatnonzero(np.append(tied, False) | np.insert(tied, 0, False))
        rows = order[places]
        order[places] = rows[np.lexsort([numbers[rows], keys[rows]])]
    return order


def sort_table(table: Table, key: str) -> Table:
    return take(table, sorting_order(table[key], table[ROW]))


class Run(NamedTuple):
    """The rows `order` of a table, and their keys, which rise."""

    table: Table
    order: np.ndarray
    keys: np.ndarray

    @classmethod
    def of(cls, table: Table, key: str) -> "Run":
        order = sorting_order(table[key], table[ROW])
        return cls(table, order, table[key][order])

    @property
    def table_bytes(self) -> int:
        return sum(column.nbytes for column in self.table.values()) + 16 * len(self.table[ROW])

    def split(self, key: float | None) -> tuple["Run", "Run"]:
        """The rows below a key, and the others. None lies above all."""
        cut = len(self.keys) if key is None else int(np.searchsorted(self.keys, key))
        return Run(self.table, self.order[:cut], self.keys[:cut]), Run(self.table, self.order[cut:], self.keys[cut:])

    def compact(self) -> "Run":
        """With a table of its own, so that the larger one can be freed."""
        return Run(take(self.table, self.order), np.arange(len(self.order)), self.keys.copy())


def sorted_places(runs: Sequence[Run]) -> list[np.ndarray]:
    """For each run: where its rows stand once all are merged."""
    keys = np.concatenate([run.keys for run in runs])
    places = np.empty(len(keys), np.int64)
    places[sorting_order(keys, np.concatenate([run.table[ROW][run.order] for run in runs]))] = np.arange(len(keys))
    return np.split(places, np.cumsum([len(run.keys) for run in runs[:-1]], dtype=np.int64))


def as_bits(column: np.ndarray) -> np.ndarray:
    """So that one compiled loop serves every type of a size."""
    return np.ascontiguousarray(column).view(f"u{column.itemsize}")


@kernel
def _copy(source: np.ndarray, rows: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for index in range(len(rows)):
        target[np.uint64(places[index])] = source[np.uint64(rows[index])]


def _sifted(runs: Sequence[Run], sieve: Sieve) -> list[Run]:
    keys = np.concatenate([run.keys for run in runs])
    order = sorting_order(keys, np.arange(len(keys)))
    wanted = np.empty(len(keys), bool)
    wanted[order] = sieve(keys[order])
    kept = map(np.flatnonzero, np.split(wanted, np.cumsum([len(run.keys) for run in runs[:-1]], dtype=np.int64)))
    return [Run(run.table, run.order[rows], run.keys[rows]) for run, rows in zip(runs, kept, strict=True)]


def merge_runs(runs: Sequence[Run], sieve: Sieve | None = None) -> Table:
    """Of one or more runs, which may be empty."""
    runs = _sifted(runs, sieve) if sieve else runs
    places = sorted_places(runs)
    table = {name: np.empty(sum(map(len, places)), column.dtype) for name, column in runs[0].table.items()}
    for run, own in zip(runs, places, strict=True):
        for name, column in table.items():
            _copy(as_bits(run.table[name]), run.order, as_bits(column), own)
    return table
