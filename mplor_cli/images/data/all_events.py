"""All the events of one class of a long scan, in compact shares that the workers read and keep.

Everything else about a long scan is estimated from a sample of it, in an `EventStore`.
"""

import copy
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.tables import Table, rows, take
from mplor_cli.images.data.event_store import Schedule, updates_of
from mplor_cli.images.data.scan_files import Stretch
from mplor_cli.images.resources import Resources
from mplor_cli.io.spool import fullness_reported
from mplor_cli.running.kept_shares import KeptShares
from mplor_cli.running.progress import progress_bar
from mplor_cli.tomography.compact import CompactEvents, compact, expanded
from mplor_cli.tomography.lors import Events, locality_key
from mplor_cli.tomography.solving.osem import Subset
from mplor_cli.tomography.sums import Summer, added_up

#: Changes each block of events in some way, such as by adding to their backgrounds.
Change = Callable[[Events], Events]


class _Packing(NamedTuple):
    """How a stretch of rows becomes a share. Its row i goes to subset i mod `subsets`."""

    pack: Callable[[Table], Events]
    changes: Sequence[Change]
    subsets: int

    def blocks(self, stretch: Stretch) -> Iterator[CompactEvents]:
        """Read a stretch, and give each subset's events in an order that is quick to project."""
        table = stretch.read()
        for subset in range(self.subsets):
            members = np.arange((subset - stretch.first_row) % self.subsets, rows(table), self.subsets)
            events = self.pack(take(table, members))
            key = locality_key(events.lors[events.starts[:-1]])  # by each event's first LOR
            events = events.take(np.argsort(key, kind="stable"))
            for change in self.changes:
                events = change(events)
            yield compact(events)

    def write(self, stretch: Stretch, path: Path) -> tuple[int, np.ndarray]:
        """Write a share's file: where each subset begins, and then the subsets.

        Returns its number of events, and each subset's summed weight.
        """
        blocks = list(self.blocks(stretch))
        contents = [pickle.dumps(block, pickle.HIGHEST_PROTOCOL) for block in blocks]
        with fullness_reported(path.parent), path.open("wb") as file:
            pickle.dump(np.cumsum([0, *map(len, contents)]).tolist(), file)
            file.writelines(contents)
        return sum(block.events for block in blocks), np.array([block.summed_weight for block in blocks])


def _read(path: Path, subsets: slice) -> Iterator[Events]:
    """Some subsets of a share's file, each as one block."""
    with path.open("rb") as file:
        offsets = pickle.load(file)[:-1]
        first_byte = file.tell()
        for offset in offsets[subsets]:
            file.seek(first_byte + offset)
            yield expanded(pickle.load(file))


def _summed(function: Summer, subsets: slice, paths: list[Path]) -> list[Any]:
    """A function's sums over some shares. Each is summed alone, so it hardly matters which worker has which."""
    return added_up((function(_read(path, subsets)) for path in paths), np.float64)


class AllEvents:
    """The events that `pack` makes of some stretches of rows, after some `changes`. They are `HeldElsewhere`.

    Attributes:
        count: The number of events.
    """

    def __init__(
        self,
        stretches: Sequence[Stretch],
        pack: Callable[[Table], Events],
        changes: Sequence[Change],
        subsets: int,
        resources: Resources,
        label: str,
    ) -> None:
        """Have the workers read and store their shares. `label` names the events in the progress bars."""
        self._stretches = stretches
        self._options = resources.options
        self._label = label
        self._packing = _Packing(pack, changes, subsets)
        self._kept = KeptShares(stretches, self._packing.write, resources.workers, resources.scratch)
        self._subsets = slice(None)
        made = self._kept.made()
        with progress_bar(resources.options, f"packing the {label}", len(stretches), "shares", made) as counted:
            by_share = dict(counted)
        counts, weights = zip(*(by_share[number] for number in range(len(stretches))), strict=True)
        self.count: int = sum(counts)
        self._subset_weights = np.sum(weights, axis=0)

    @property
    def weight(self) -> float:
        """The summed weight of all the events. Of replicates it is the mean."""
        return float(np.mean(self._subset_weights.sum(axis=0)))

    def summed(self, function: Summer) -> list[Any]:
        """The function's sums over all the events, in one pass."""
        return added_up(self._counted(self._kept.used(partial(_summed, function, self._subsets))))

    def _counted(self, results: Iterable[tuple[int, list[Any]]]) -> Iterator[list[Any]]:
        """The results of a pass, with a progress bar that counts their shares."""
        with progress_bar(self._options, f"a pass over the {self._label}", len(self._stretches), "shares") as bar:
            for shares, result in results:
                bar.update(shares)
                yield result

    def __iter__(self) -> Iterator[Events]:
        folder = self._kept.folder
        for number, stretch in enumerate(self._stretches):
            if folder:
                yield from _read(folder / str(number), self._subsets)
            else:  # a cluster has the shares, so they are made again here
                blocks = list(self._packing.blocks(stretch))[self._subsets]
                yield from map(expanded, blocks)

    def updates(self, schedule: Schedule) -> list[Subset]:
        """The subset of each of OSEM's updates. The number of subsets must divide the number that is stored."""
        total_weight = np.maximum(self._subset_weights.sum(axis=0), 1e-30)
        groups = []
        for first in range(schedule.subsets):
            group = copy.copy(self)
            group._subsets = slice(first, None, schedule.subsets)
            groups.append(Subset(group, self._subset_weights[group._subsets].sum(axis=0) / total_weight))
        return updates_of(groups, schedule)

    def discard(self) -> None:
        """Delete the shares."""
        self._kept.discard()
