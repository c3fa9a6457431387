"""The stretches of each file's rows that go into the summary of its singles. They depend on no chunk."""

import threading
from collections.abc import Callable

import numpy as np

from mplor_cli.base.tables import Table, concat, take
from mplor_cli.physics.detector.summary import SinglesSummary, summary_of_singles

#: A stretch lasts far longer than any dead time. A sixteenth of the rows costs `run` about 3% of its time, and the
#: largest sample gives the spectrum's shares to 0.1%.
_STRETCH_ROWS = 16_384
_SHARE = 1 / 16
_MOST_STRETCHES = 32


def stretches_in(rows: int) -> list[range]:
    """The sampled rows of a file, in stretches that are spread evenly."""
    count = min(max(round(_SHARE * rows / _STRETCH_ROWS), 1), _MOST_STRETCHES)
    size = min(_STRETCH_ROWS, rows)
    starts = ((2 * index + 1) * rows // (2 * count) - size // 2 for index in range(count))
    return [range(start, start + size) for start in starts]


class Sampler:
    """Takes blocks of rows in any order, on any thread, and sums up each stretch once it is whole."""

    def __init__(self, finish: Callable[[Table], Table]) -> None:
        """`finish` is applied to the sampled rows alone."""
        self.summary = SinglesSummary.empty()
        self._finish = finish
        self._lock = threading.Lock()
        self._waiting: dict[tuple[int, range], dict[range, Table]] = {}

    def add(self, part: int, part_rows: int, start: int, table: Table, valid: np.ndarray) -> None:
        """Add a block that starts at this row of a part."""
        for stretch in stretches_in(part_rows):
            if own := range(max(stretch.start, start), min(stretch.stop, start + len(valid))):
                rows = slice(own.start - start, own.stop - start)
                piece = take(take(table, rows), valid[rows])
                with self._lock:
                    pieces = self._waiting.setdefault((part, stretch), {})
                    pieces[own] = piece
                    if sum(map(len, pieces)) < len(stretch):
                        continue
                    del self._waiting[part, stretch]
                whole = concat(pieces[key] for key in sorted(pieces, key=lambda one: one.start))
                summary = summary_of_singles(self._finish(whole), len(stretch))
                with self._lock:
                    self.summary += summary
