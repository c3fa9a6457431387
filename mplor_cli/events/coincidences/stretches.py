"""The one place that holds back a stream's last rows, so that no result depends on where the input was cut."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Table, concat, rows, take


class Stretch(NamedTuple):
    """Sorted singles, of which the rows from `start` to `stop` are to be worked on now.

    The rows around those are there to be looked at. Each row of a stream is in that range exactly once.
    """

    singles: Table
    start: int
    stop: int
    is_last: bool

    @property
    def settled(self) -> Table:
        """The rows from `start` to `stop`."""
        return take(self.singles, slice(self.start, self.stop))


def stretches(
    tables: Iterable[Table], settled_rows: Callable[[Table], int], behind_s: float = 0.0
) -> Iterator[Stretch]:
    """Go through a sorted stream, and hold back the rows that later input could change.

    Args:
        tables: The stream.
        settled_rows: How many of some singles' first rows no later single can affect.
        behind_s: How far back in time the work on a row looks. Rows that near stay in the next stretch.
    """
    held: list[Table] = []
    start = 0
    for table in tables:
        singles = concat([*held, table])
        stop = max(settled_rows(singles), start)
        yield Stretch(singles, start, stop, is_last=False)
        first_needed = stop
        if behind_s and rows(singles):
            first_needed = int(np.searchsorted(singles["time"], singles["time"][stop] - behind_s))
        held = [take(singles, np.arange(first_needed, rows(singles)))]  # a copy, which frees the rest
        start = stop - first_needed
    for singles in held:
        yield Stretch(singles, start, rows(singles), is_last=True)


def rows_before_end(singles: Table, ahead_s: float) -> int:
    """How many singles, in time order, lie more than `ahead_s` before the last one."""
    time_s = singles["time"]
    return int(np.searchsorted(time_s, time_s[-1] - ahead_s)) if len(time_s) else 0
