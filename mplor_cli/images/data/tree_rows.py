"""The rows of one tree of a scan's list-mode: all of them, for the workers, and a sample, for this process."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.images.data.scan_files import Stretch, in_chunks, thinned
from mplor_cli.images.resources import Resources
from mplor_cli.io.spool import Spool
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Result

#: A sample has at least this many rows. A tree with fewer than twice as many is its own sample.
LEAST_SAMPLE_ROWS = 1_200_000
#: A longer scan shows finer detail, so its sample has this share of the rows, or what its voxels call for,
_SAMPLE_SHARE = 1 / 64
#: but not more than this many. By then the PSF limits the detail.
_MOST_SAMPLE_ROWS = 8_000_000


def _read_thinned(stride: int, stretch: Stretch) -> Table:
    return thinned(stretch.read(), stride, stretch.first_row)


def _of_columns(function: Callable[[Table], float], names: Collection[str] | None, stretch: Stretch) -> float:
    """A function's value for some of a stretch's columns, or else for all. A frame's rows need all, to be marked."""
    if names is not None and not stretch.marks:
        stretch = stretch._replace(names=[name for name in stretch.names if name in names])
    return function(stretch.read())


class TreeRows:
    """Some stretches that have `count` rows in all. Their sample has at least `wanted_rows`, up to its limit.

    Attributes:
        stride: The sample has one row in so many.
    """

    def __init__(self, stretches: Sequence[Stretch], count: int, resources: Resources, wanted_rows: int = 0) -> None:
        self.stretches = stretches
        self.count = count
        self.wanted_rows = wanted_rows
        self._resources = resources
        sample_rows = np.clip(max(_SAMPLE_SHARE * count, wanted_rows), LEAST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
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
        tables = self.by_stretch(partial(_read_thinned, self.stride), "reading")
        return Spool(self._resources.scratch, (chunk for table in tables for chunk in in_chunks(table)))

    def summed(self, function: Callable[[Table], float], names: Collection[str] | None, label: str) -> float:
        """A picklable function's sum over all the rows. It needs only the columns in `names`, if those are given."""
        if not self.is_long:
            return sum(self._resources.map(function, self.sample))
        return sum(self.by_stretch(partial(_of_columns, function, names), label))

    def discard(self) -> None:
        """Delete the sample."""
        if sample := vars(self).pop("sample", None):
            sample.discard()
