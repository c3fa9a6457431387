"""Events, parked on disk by subset."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.images.resources import Resources
from mplor_cli.io.spool import Spool
from mplor_cli.tomography.lors import Events, joined_events, locality_key
from mplor_cli.tomography.solving.osem import Subset

#: Events are stored in this many subsets unless the user asks for others. OSEM can use any of its many divisors.
SUBSETS = 24
#: These two change only speed and memory: events are sorted for the cache, and handed to a thread, so many at a time.
_SORTED_EVENTS = 1_000_000
_BLOCK_EVENTS = 16_384
#: So few events stay in memory between updates, in blocks of at least the second number. That saves many small reads.
_HELD_EVENTS = 250_000
_LEAST_BLOCK_EVENTS = 4000
_LEAST_PART_EVENTS = 20_000  # each part has an image of its own, which should cost little beside its events
_MOST_PASS_SUBSETS = 6
#: Each subset's blocks, and the store's share.
Packed = tuple[list[list[Events]], float]


class Schedule(NamedTuple):
    subsets: int
    iterations: int
    averaged: bool = False  # whether the result is the mean of the last iteration's images


class EventStore:
    """Event i goes to subset i mod n, so the subsets depend on no chunk."""

    def __init__(self, blocks: Iterable[Events], resources: Resources, subsets: int = SUBSETS) -> None:
        self._resources = resources
        self._parts = [_Part(resources) for _ in range(subsets)]
        self.share = 1.0  # of the events that it was made from
        waiting: list[Events] = []
        for block in blocks:
            waiting.append(block)
            if sum(len(events.weight) for events in waiting) >= _SORTED_EVENTS:
                self._park(joined_events(waiting))
                waiting = []
        if waiting:
            self._park(joined_events(waiting))

    def _park(self, events: Events) -> None:
        key = locality_key(events.lors[events.starts[:-1]])
        earlier = self.count
        step = len(self._parts)

        def park(subset: int) -> None:
            members = np.arange((subset - earlier) % step, len(key), step)
            members = members[np.argsort(key[members], kind="stable")]
            self._parts[subset].extend(map(events.take, np.array_split(members, len(members) // _BLOCK_EVENTS + 1)))

        list(self._resources.map(park, range(step)))

    def __iter__(self) -> Iterator[Events]:
        return _blocks(self._parts)

    @property
    def count(self) -> int:
        return sum(part.count for part in self._parts)

    @property
    def weight(self) -> float:
        """The summed weight of all the events, even if this is a sample of them."""
        return float(np.mean(sum(part.weight for part in self._parts))) / self.share

    def mapped(self, function: Callable[[Events], Events]) -> "EventStore":
        """The same events in the same subsets, each block changed by `function`."""
        store = copy.copy(self)
        resources = self._resources
        store._parts = list(resources.map(lambda part: _Part(resources, map(function, part.spool)), self._parts))
        return store

    def sample(self, events: int) -> "EventStore":
        """A new store with about this many of the events, or this one if it has no more."""
        if self.count <= events:
            return self
        parts = self._parts[: math.ceil(len(self._parts) * events / self.count)]
        step = sum(part.count for part in parts) / events
        blocks = (one.take(np.arange(0, len(one.weight), step).astype(int)) for one in _blocks(parts))
        store = EventStore(blocks, self._resources)
        store.share = self.share * store.count / self.count
        return store

    def packed(self) -> Packed:
        """All of it in memory, so it must be a sample."""
        return [list(part.spool) for part in self._parts], self.share

    @classmethod
    def unpacked(cls, packed: Packed, resources: Resources) -> "EventStore":
        store = cls((), resources, 0)
        store._parts = [_Part(resources, blocks) for blocks in packed[0]]
        store.share = packed[1]
        return store

    def discard(self) -> None:
        for part in self._parts:
            part.spool.discard()

    def most_subsets(self, least_events: float, most: int = SUBSETS) -> int:
        """The largest number of equal subsets that have this many events each."""
        total = len(self._parts)
        return max((n for n in range(2, most + 1) if total % n == 0 and self.count >= n * least_events), default=1)

    def parts(self) -> list[Iterable[Events]]:
        """The events in parts for one thread each, which can be read many times. They do not depend on the cores."""
        count = self.most_subsets(_LEAST_PART_EVENTS)
        groups = [self._parts[first::count] for first in range(count)]
        return [_joined(parts) if self.count <= _HELD_EVENTS else _Group(parts) for parts in groups]

    def one_pass(self, least_events: float) -> Callable[[], list[Subset]]:
        """A function that gives all the events, in a few subsets with at least this many."""
        return partial(self.updates, Schedule(self.most_subsets(least_events, _MOST_PASS_SUBSETS), 1))

    def schedule(self, updates: int, least_events: float) -> Schedule:
        """Whole iterations that make at least this many updates, each from at least this many events."""
        return Schedule(subsets := self.most_subsets(least_events), math.ceil(updates / subsets), averaged=True)

    def updates(self, schedule: Schedule) -> list[Subset]:
        """The subset of each update, to be read once. The number of subsets must divide the number that is stored."""
        total = sum(part.weight for part in self._parts) / self.share
        (subsets, iterations, averaged) = schedule
        groups = [self._parts[first::subsets] for first in range(subsets)]
        held = [_joined(parts) for parts in groups] if self.count <= _HELD_EVENTS else None
        shares = [sum(part.weight for part in parts) / np.maximum(total, 1e-30) for parts in groups]
        return [
            Subset(held[index] if held else _blocks(groups[index]), shares[index], averaged and left == 1)
            for left in range(iterations, 0, -1)
            for index in range(subsets)
        ]


class _Part:
    """One stored subset."""

    def __init__(self, resources: Resources, blocks: Iterable[Events] = ()) -> None:
        self.spool: Spool[Events] = Spool(resources.scratch)
        self.count = 0
        self.weight = np.zeros(())
        self.extend(blocks)

    def extend(self, blocks: Iterable[Events]) -> None:
        for events in blocks:
            self.spool.extend([events])
            self.count += len(events.weight)
            self.weight = self.weight + events.weight.sum(axis=0, dtype=np.float64)


class _Group:
    """Some stored subsets, whose blocks can be read many times."""

    def __init__(self, parts: list[_Part]) -> None:
        self._parts = parts

    def __iter__(self) -> Iterator[Events]:
        return _blocks(self._parts)


def _blocks(parts: Iterable[_Part]) -> Iterator[Events]:
    return (events for part in parts for events in part.spool)


def _joined(parts: Iterable[_Part]) -> list[Events]:
    blocks = list(_blocks(parts))
    count = min(max(sum(len(one.weight) for one in blocks) // _LEAST_BLOCK_EVENTS, 1), len(blocks))
    return [joined_events(blocks[first::count]) for first in range(count)]
