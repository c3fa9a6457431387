"""Sample each file's singles for their summary. Which rows are sampled does not depend on how the file is read."""

import threading
from collections.abc import Callable

import numpy as np

from mplor_cli.base.tables import Table, concat, take
from mplor_cli.physics.detector.summary import SinglesSummary, summary_of_singles

#: The sample is made of stretches of this many adjacent rows. One lasts far longer than any dead time.
_STRETCH_ROWS = 16_384
#: The share of the rows that is sampled. It costs `run` about 3% of its time.
_SHARE = 1 / 16
#: This many stretches give the spectrum's shares to 0.1%.
_MOST_STRETCHES = 32


def stretches_in(rows: int) -> list[range]:
    """The sampled rows of a file, in stretches that are spread evenly."""
    count = min(max(round(_SHARE * rows / _STRETCH_ROWS), 1), _MOST_STRETCHES)
    size = min(_STRETCH_ROWS, rows)
    middles = [(2 * index + 1) * rows // (2 * count) for index in range(count)]
    starts = [middle - size // 2 for middle in middles]
    return [range(start, start + size) for start in starts]


class Sampler:
    """Builds the `summary` of the singles from blocks of rows, which may come in any order and on any thread.

    Each sampled stretch is added once all its rows have come. `finish` is applied to it first, and so is spent on the
    sampled rows alone.
    """

    def __init__(self, finish: Callable[[Table], Table]) -> None:
        self.summary = SinglesSummary.empty()
        self._finish = finish
        self._lock = threading.Lock()
        #: For each part's unfinished stretches: the pieces so far, by the rows that they cover.
        self._waiting: dict[tuple[int, range], dict[range, Table]] = {}

    def add(self, part: int, part_rows: int, start: int, table: Table, valid: np.ndarray) -> None:
        """Add a block that begins at row `start` of a part. Only the singles that `valid` marks are summarised."""
        for stretch in stretches_in(part_rows):
            overlap = range(max(stretch.start, start), min(stretch.stop, start + len(valid)))
            if not overlap:
                continue
            in_block = slice(overlap.start - start, overlap.stop - start)
            piece = take(take(table, in_block), valid[in_block])
            with self._lock:
                pieces = self._waiting.setdefault((part, stretch), {})
                pieces[overlap] = piece
                if sum(map(len, pieces)) < len(stretch):
                    continue
                del self._waiting[part, stretch]
            whole = concat(pieces[covered] for covered in sorted(pieces, key=lambda covered: covered.start))
            summary = summary_of_singles(self._finish(whole), len(stretch))
            with self._lock:
                self.summary += summary
