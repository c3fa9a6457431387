"""Put a stream of runs in order: in memory as far as that goes, and else on disk."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import ROW, Table
from mplor_cli.io.sorting.disk import TABLE_ROWS, DiskSorter
from mplor_cli.io.sorting.runs import Run, Sieve, merge_runs
from mplor_cli.running.workers import thread_map

#: More than this does not wait in memory.
HELD_BYTES = 80 << 20
HELD_RUNS = 256
_SAMPLE_STEP = 16


def in_order(
    runs: Iterable[tuple[Run, float | None]], key: str, scratch: Path, threads: int, sieve: Sieve | None = None
) -> Iterator[Table]:
    """Each run comes with a floor: no later one has a key below it. The last has None.

    Rows below the floor are passed on and the others held. If too many are held, the rest of the
    stream is sorted on disk.
    """
    runs = iter(runs)
    held = list[Run]()

    def ready() -> Iterator[list[Run]]:
        for run, floor in runs:
            below, above = zip(*(one.split(floor) for one in (*held, run)), strict=True)
            held[:] = [
                one.compact() if 4 * len(one.keys) < len(one.table[ROW]) else one for one in above if len(one.keys)
            ]
            yield from _portions([one for one in below if len(one.keys)] or [below[0].compact()])
            if len(held) > HELD_RUNS or sum(one.table_bytes for one in held) > HELD_BYTES:
                return

    yield from thread_map(partial(merge_runs, sieve=sieve), ready(), min(threads, 2))
    if held:
        sorter = DiskSorter(key, scratch, threads)
        sorter.extend(itertools.chain((held.pop() for _ in range(len(held))), (run for run, _ in runs)))
        yield from sorter.drain(sieve)


def _portions(runs: list[Run]) -> Iterator[list[Run]]:
    """The runs, cut at the same keys into portions of a table's size."""
    if (count := sum(len(run.keys) for run in runs) // TABLE_ROWS) > 1:
        sample = np.sort(np.concatenate([run.keys[::_SAMPLE_STEP] for run in runs]))
        for key in sample[np.arange(1, count) * len(sample) // count]:
            below, runs = map(list, zip(*(run.split(key) for run in runs), strict=True))
            yield below
    yield runs
