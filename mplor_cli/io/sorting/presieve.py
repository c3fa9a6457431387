"""Find the rows that pass a sieve from their keys alone, so that only those need to be sorted whole."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import ROW
from mplor_cli.io.sorting.disk import DiskSorter
from mplor_cli.io.sorting.runs import Run, Sieve


def most_overlapping(first: np.ndarray, last: np.ndarray) -> int:
    """The largest number of the spans [first, last] that hold any one key. A span that runs backward is ignored."""
    is_span = first <= last
    starts = np.sort(first[is_span])
    ends = np.sort(last[is_span])
    # At each span's start: how many have begun, and how many have ended before it.
    begun = np.arange(1, len(starts) + 1)
    ended = np.searchsorted(ends, starts)
    return int((begun - ended).max(initial=0))


def passing_rows(
    keys: Iterable[Run], key: str, stops: Iterable[int], sieve: Sieve, scratch: Path, threads: int
) -> Iterator[np.ndarray]:
    """Yield the ROWs that pass a sieve, in rising order, as one array for each of the `stops`.

    Args:
        keys: Runs of all the rows, whose tables need only the key and ROW.
        key: The name of the key's column.
        stops: Rising ROWs. Each array holds those below its stop, from the stop before it on.
        sieve: Chooses rows by their sorted keys.
        scratch: The folder for working files.
        threads: How many threads may sort.
    """
    by_key = DiskSorter(key, scratch, threads)
    by_row = DiskSorter(ROW, scratch, threads)
    by_key.extend(keys)
    by_row.extend(Run.of({ROW: table[ROW]}, ROW) for table in by_key.drain(sieve))
    tables = by_row.drain()
    held = np.empty(0, np.int64)
    for stop in stops:
        while not len(held) or held[-1] < stop:
            table = next(tables, None)
            if table is None:
                break
            held = np.concatenate([held, table[ROW]])
        below, held = np.split(held, [np.searchsorted(held, stop)])
        yield below
