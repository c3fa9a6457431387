"""Find the rows that pass a sieve from their keys alone, so that only those need to be sorted whole."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import ROW
from mplor_cli.io.sorting.disk import DiskSorter
from mplor_cli.io.sorting.runs import Run, Sieve


def most_overlapping(first: np.ndarray, last: np.ndarray) -> int:
    """The largest number of these spans that hold one key."""
    is_span = first <= last
    begun = np.sort(first[is_span])
    return int((np.arange(1, len(begun) + 1) - np.searchsorted(np.sort(last[is_span]), begun)).max(initial=0))


def passing_rows(
    keys: Iterable[Run], key: str, stops: Iterable[int], sieve: Sieve, scratch: Path, threads: int
) -> Iterator[np.ndarray]:
    """The ROWs that pass, below each of some rising stops and from the one before it."""
    by_key = DiskSorter(key, scratch, threads)
    by_row = DiskSorter(ROW, scratch, threads)
    by_key.extend(keys)
    by_row.extend(Run.of({ROW: table[ROW]}, ROW) for table in by_key.drain(sieve))
    tables = by_row.drain()
    held = np.empty(0, np.int64)
    for stop in stops:
        while (not len(held) or held[-1] < stop) and (table := next(tables, None)) is not None:
            held = np.concatenate([held, table[ROW]])
        below, held = np.split(held, [np.searchsorted(held, stop)])
        yield below
