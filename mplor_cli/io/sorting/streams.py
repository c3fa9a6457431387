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

#: Once the runs that are held take more memory than this, the sort goes on disk.
HELD_BYTES = 80 << 20
#: The sort also goes on disk once more runs than this are held.
HELD_RUNS = 256
#: One key in this many is looked at, to choose where to cut runs into portions.
_SAMPLE_STEP = 16


def merge_stream(
    runs: Iterable[tuple[Run, float | None]], key: str, scratch: Path, threads: int, sieve: Sieve | None = None
) -> Iterator[Table]:
    """Merge a stream of runs into a stream of sorted tables, with the rows that pass the sieve.

    Each run comes with a floor: no later run has a key below it. The last run's floor is None. Rows below the floor
    are passed on, and the others are held. If too many are held, the rest of the stream is sorted on disk.
    """
    runs = iter(runs)
    held: list[Run] = []

    def ready_portions() -> Iterator[list[Run]]:
        for run, floor in runs:
            below, above = _split_all([*held, run], floor)
            held[:] = [_compact_if_sparse(part) for part in above if len(part.keys)]
            yield from _portions(_without_empty(below))
            if len(held) > HELD_RUNS or sum(part.table_bytes for part in held) > HELD_BYTES:
                return

    yield from thread_map(partial(merge_runs, sieve=sieve), ready_portions(), min(threads, 2))
    if held:
        sorter = DiskSorter(key, scratch, threads)
        held_runs = (held.pop() for _ in range(len(held)))  # popped, so that each is freed once it is on disk
        later_runs = (run for run, _ in runs)
        sorter.extend(itertools.chain(held_runs, later_runs))
        yield from sorter.drain(sieve)


def _split_all(runs: list[Run], key: float | None) -> tuple[list[Run], list[Run]]:
    """Split every run at one key. Returns the parts below it, and the other parts."""
    parts = [run.split(key) for run in runs]
    return [below for below, _ in parts], [above for _, above in parts]


def _compact_if_sparse(run: Run) -> Run:
    """Give a run a table of its own if it uses less than a quarter of the one that it has."""
    return run.compact() if 4 * len(run.keys) < len(run.table[ROW]) else run


def _without_empty(runs: list[Run]) -> list[Run]:
    """The runs that have rows. If none has, one empty run stays, to give the merged table its columns."""
    filled = [run for run in runs if len(run.keys)]
    return filled if filled else [runs[0].compact()]


def _portions(runs: list[Run]) -> Iterator[list[Run]]:
    """Cut all the runs at the same keys, into portions of roughly TABLE_ROWS rows."""
    count = sum(len(run.keys) for run in runs) // TABLE_ROWS
    if count > 1:
        sample = np.sort(np.concatenate([run.keys[::_SAMPLE_STEP] for run in runs]))
        cut_keys = sample[np.arange(1, count) * len(sample) // count]
        for key in cut_keys:
            below, runs = _split_all(runs, key)
            yield below
    yield runs
