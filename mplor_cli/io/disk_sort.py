"""Sort a stream of tables in bounded memory, by one column and then by `ROW`."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import ROW, Table, concat, rows, take
from mplor_cli.io.spool import Spool

#: More rows than this are not held back in memory, but sorted on disk.
HELD_ROWS = 131_072
PAGE_ROWS = 1024
FAN_IN = 64


def sort_table(table: Table, key: str) -> Table:
    order = np.argsort(table[key], kind="stable")
    ordered = table[key][order]
    tied = ordered[1:] == ordered[:-1]
    if tied.any():
        places = np.flatnonzero(np.append(tied, False) | np.insert(tied, 0, False))
        order[places] = order[places][np.lexsort([table[ROW][order[places]], ordered[places]])]
    return take(table, order)


def in_order(blocks: Iterable[tuple[Table, float | None]], key: str, scratch: Path) -> Iterator[Table]:
    """Sort blocks that each come with a floor: no later block has a key below it. The last has None.

    Rows below the floor are passed on and the others held. If too many are held, the rest of the
    stream is sorted on disk.
    """
    blocks = iter(blocks)
    held: list[Table] = []
    for table, floor in blocks:
        table = sort_table(concat([*held, table]), key)
        cut = rows(table) if floor is None else int(np.searchsorted(table[key], floor))
        held = [take(table, np.arange(cut, rows(table)))]
        yield take(table, slice(cut))
        if rows(held[0]) > HELD_ROWS:
            sorter = DiskSorter(key, scratch)
            for rest in itertools.chain([held.pop()], (later for later, _ in blocks)):
                sorter.add(rest)
            yield from sorter.drain()


class DiskSorter:
    """A merge sort through scratch files. It needs none for an input that is small."""

    def __init__(self, key: str, scratch: Path) -> None:
        self._key, self._scratch = key, scratch
        self._runs: list[Spool[Table]] = []
        self._waiting: list[Table] = []
        self._waiting_rows = 0

    def add(self, table: Table) -> None:
        if rows(table) or not self._waiting:
            self._waiting.append(table)
            self._waiting_rows += rows(table)
        if self._waiting_rows >= HELD_ROWS:
            self._runs.append(self._spooled([self._sorted_waiting()]))

    def _sorted_waiting(self) -> Table:
        table = sort_table(concat(self._waiting), self._key)
        self._waiting, self._waiting_rows = [take(table, np.arange(0))], 0
        return table

    def _spooled(self, tables: Iterable[Table]) -> Spool[Table]:
        pages = (take(t, slice(at, at + PAGE_ROWS)) for t in tables for at in range(0, rows(t), PAGE_ROWS))
        return Spool(self._scratch, pages)

    def drain(self) -> Iterator[Table]:
        """All that was added, in order: at least one table."""
        if not self._runs:
            yield self._sorted_waiting()
            return
        runs = self._runs + ([self._spooled([self._sorted_waiting()])] if self._waiting_rows else [])
        while len(runs) > FAN_IN:
            runs = [self._spooled(self._merged(runs[at : at + FAN_IN])) for at in range(0, len(runs), FAN_IN)]
        yield from self._merged(runs)

    def _merged(self, runs: list[Spool[Table]]) -> Iterator[Table]:
        """Always read on in the run that is furthest behind; all up to its last row can be passed on."""
        readers = {index: run.drain() for index, run in enumerate(runs)}
        reached: dict[int, tuple[float, int]] = dict.fromkeys(readers, (-np.inf, -1))
        held: list[Table] = []
        while reached:
            for _ in range(FAN_IN):
                index = min(reached, key=reached.__getitem__)
                if (page := next(readers[index], None)) is not None:
                    held.append(page)
                    reached[index] = (page[self._key][-1].item(), int(page[ROW][-1]))
                elif reached.pop(index) and not reached:
                    break
            table = sort_table(concat(held), self._key)
            cut = rows(table)
            if reached:
                key, row = min(reached.values())
                cut = int(
                    np.count_nonzero((table[self._key] < key) | ((table[self._key] == key) & (table[ROW] <= row)))
                )
            held = [take(table, np.arange(cut, rows(table)))]
            yield take(table, slice(cut))
