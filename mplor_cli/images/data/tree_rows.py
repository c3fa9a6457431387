"""The rows of one tree of a scan's list-mode: all of them, for the workers, and a sample, for this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.images.data.scan_files import Stretch, every, in_chunks
from mplor_cli.images.resources import Resources
from mplor_cli.io.spool import Spool
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Result

#: A sample has at least this many rows. A tree with fewer than twice as many is its own sample.
LEAST_SAMPLE_ROWS = 1_200_000
#: A longer scan shows finer detail, so its sample has this share of the rows,
_SAMPLE_SHARE = 1 / 64
#: but not more than this many. By then the PSF limits the detail.
_MOST_SAMPLE_ROWS = 8_000_000


def _of_stretch(function: Callable[[Table], Result], stretch: Stretch) -> list[Result]:
    return [function(table) for table in in_chunks(stretch.read())]


class TreeRows:
    """Some stretches that have `count` rows in all.

    Attributes:
        stride: The sample has one row in so many.
    """

    def __init__(self, stretches: Sequence[Stretch], count: int, resources: Resources) -> None:
        self.stretches = stretches
        self.count = count
        self._resources = resources
        sample_rows = np.clip(_SAMPLE_SHARE * count, LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
        self.stride = max(int(count / sample_rows), 1)

    @property
    def is_long(self) -> bool:
        """Whether the sample leaves rows out."""
        return self.stride > 1

    @property
    def share(self) -> float:
        """The sample's share of the rows."""
        return 1 / self.stride

    def by_stretch(self, function: Callable[[Stretch], Result], label: str) -> Iterator[Result]:
        """Map a function over the stretches. Those of a long scan go to the workers."""
        resources = self._resources
        mapper = resources.workers.spread if self.is_long else resources.map
        results = mapper(function, self.stretches)
        with progress_bar(resources.options, label, len(self.stretches), "stretches", results) as counted:
            yield from counted

    @cached_property
    def sample(self) -> Spool[Table]:
        """The sampled rows. They wait in the scratch space, so that the files are decompressed only once for them."""
        tables = self.by_stretch(partial(every, self.stride), "reading")
        return Spool(self._resources.scratch, (chunk for table in tables for chunk in in_chunks(table)))

    def each(self, function: Callable[[Table], Result], label: str) -> Iterable[Result]:
        """A picklable function's result for each of some tables that hold all the rows. `label` is for the bar."""
        if not self.is_long:
            return self._resources.map(function, self.sample)
        return (result for results in self.by_stretch(partial(_of_stretch, function), label) for result in results)

    def discard(self) -> None:
        """Delete the sample."""
        if sample := vars(self).pop("sample", None):
            sample.discard()
