"""Holds events in the scratch space, already divided into the subsets that the solvers read again and again."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.images.resources import Resources
from mplor_cli.io.spool import Spool
from mplor_cli.tomography.lors import Events, joined_events, locality_key
from mplor_cli.tomography.solving.osem import Subset

#: Events are stored in this many subsets unless the user asks for others. OSEM can use any of its many divisors.
SUBSETS = 24
#: Events are sorted this many at a time, for the processor's cache. It changes only speed and memory.
_SORTED_EVENTS = 500_000
#: A thread is handed up to this many events at a time. This too changes only speed and memory.
_BLOCK_EVENTS = 16_384
#: A store with at most this many events stays in memory between updates. That saves many small reads.
_HELD_EVENTS = 250_000
#: Events that stay in memory are joined into blocks of at least this many, on average.
_LEAST_BLOCK_EVENTS = 4000
_LEAST_PART_EVENTS = 50_000  # each of `parts` has an image of its own, which should cost little beside its events
_MOST_PASS_SUBSETS = 6  # in `one_pass`
#: A store in memory: each subset's blocks, and the store's `share`.
Packed = tuple[list[list[Events]], float]


class Schedule(NamedTuple):
    """How OSEM goes through the events."""

    subsets: int
    iterations: int
    averaged: bool = False  # whether the result is the mean of the last iteration's images


def updates_of(subsets: Sequence[Subset], schedule: Schedule) -> list[Subset]:
    """The subset of each update, for a schedule with these subsets. Their blocks must bear being read many times."""
    last_iteration = [subset._replace(averaged=schedule.averaged) for subset in subsets]
    return [*subsets] * (schedule.iterations - 1) + last_iteration


class EventStore:
    """Events on disk, in n subsets. Event i goes to subset i mod n, so it does not matter how the input was cut."""

    def __init__(
        self, blocks: Iterable[Events], resources: Resources, subsets: int = SUBSETS, share: float = 1.0
    ) -> None:
        self._resources = resources
        self._subsets = [_StoredSubset(resources) for _ in range(subsets)]
        #: In a sample, its share of the events that it was drawn from.
        self.share = share
        #: Whether the files are another store's, so that `discard` leaves them.
        self.is_lent = False
        waiting: list[Events] = []
        for block in blocks:
            waiting.append(block)
            if sum(len(events.weight) for events in waiting) >= _SORTED_EVENTS:
                self._add(joined_events(waiting))
                waiting = []
        if waiting:
            self._add(joined_events(waiting))

    def _add(self, events: Events) -> None:
        """Deal events out to the subsets, and write each subset's in an order that is quick to project."""
        key = locality_key(events.lors[events.starts[:-1]])  # by each event's first LOR
        earlier_events = self.count
        subsets = len(self._subsets)

        def write(subset: int) -> None:
            first = (subset - earlier_events) % subsets
            members = np.arange(first, len(key), subsets)
            members = members[np.argsort(key[members], kind="stable")]
            blocks = np.array_split(members, len(members) // _BLOCK_EVENTS + 1)
            self._subsets[subset].extend(map(events.take, blocks))

        list(self._resources.map(write, range(subsets)))

    def __iter__(self) -> Iterator[Events]:
        return _blocks(self._subsets)

    @property
    def count(self) -> int:
        """The number of stored events."""
        return sum(subset.count for subset in self._subsets)

    @property
    def weight(self) -> float:
        """The summed weight of all the events, even if this is a sample of them. Of replicates it is the mean."""
        return float(np.mean(_summed_weight(self._subsets))) / self.share

    def mapped(self, function: Callable[[Events], Events]) -> "EventStore":
        """A new store of the same events in the same subsets, with each block changed by `function`."""

        def changed(subset: _StoredSubset) -> _StoredSubset:
            return _StoredSubset(self._resources, map(function, subset.spool))

        store = copy.copy(self)
        store._subsets = list(self._resources.map(changed, self._subsets))
        store.is_lent = False
        return store

    def lent(self) -> "EventStore":
        """The same events in the same files, as a store that may be discarded without harm to this one."""
        store = copy.copy(self)
        store.is_lent = True
        return store

    def for_all(self, events: Events) -> Events:
        """A block of this store's events, weighted to stand for all those that it is a sample of."""
        return events if self.share == 1 else events._replace(weight=events.weight / np.float32(self.share))

    def sample(self, events: int) -> "EventStore":
        """A new store with about this many of the events, or this one `lent` if it has no more."""
        if self.count <= events:
            return self.lent()
        needed_subsets = math.ceil(len(self._subsets) * events / self.count)
        subsets = self._subsets[:needed_subsets]
        step = sum(subset.count for subset in subsets) / events
        thinned = (block.take(np.arange(0, len(block.weight), step).astype(int)) for block in _blocks(subsets))
        store = EventStore(thinned, self._resources)
        store.share = self.share * store.count / self.count
        return store

    def packed(self) -> Packed:
        """The store's contents, for the cache. They are all read into memory, so the store must be a sample."""
        return [list(subset.spool) for subset in self._subsets], self.share

    @classmethod
    def unpacked(cls, packed: Packed, resources: Resources) -> "EventStore":
        """A store with the contents that `packed` gave."""
        blocks_by_subset, share = packed
        store = cls((), resources, subsets=0)
        store._subsets = [_StoredSubset(resources, blocks) for blocks in blocks_by_subset]
        store.share = share
        return store

    def discard(self) -> None:
        """Delete the store's files, unless they are lent."""
        for subset in () if self.is_lent else self._subsets:
            subset.spool.discard()

    def most_subsets(self, least_events: float, most: int = SUBSETS) -> int:
        """The largest number of equal subsets, up to `most`, that have `least_events` each. It is at least one."""
        divisors = [n for n in range(2, most + 1) if len(self._subsets) % n == 0]
        return max((n for n in divisors if self.count >= n * least_events), default=1)

    def _grouped(self, groups: int) -> list[list["_StoredSubset"]]:
        """The stored subsets, dealt out into this many groups."""
        return [self._subsets[first::groups] for first in range(groups)]

    def parts(self) -> list[Iterable[Events]]:
        """The events in parts for one thread each, which can be read many times. They do not depend on the cores."""
        return self._readable(self._grouped(self.most_subsets(_LEAST_PART_EVENTS)))

    def _readable(self, groups: list[list["_StoredSubset"]]) -> list[Iterable[Events]]:
        """Each group's blocks, to be read many times. Those of a small store are held in memory."""
        if self.count <= _HELD_EVENTS:
            return [_in_memory(group) for group in groups]
        return [_Group(group) for group in groups]

    def one_pass(self, least_events: float) -> Callable[[], list[Subset]]:
        """A function that gives all the events, in a few subsets that have at least `least_events` each."""
        subsets = self.most_subsets(least_events, _MOST_PASS_SUBSETS)
        return partial(self.updates, Schedule(subsets, iterations=1))

    def schedule(self, updates: int, least_events: float) -> Schedule:
        """A schedule of whole iterations that make at least this many updates, each from at least this many events."""
        subsets = self.most_subsets(least_events)
        return Schedule(subsets, iterations=math.ceil(updates / subsets), averaged=True)

    def updates(self, schedule: Schedule) -> list[Subset]:
        """The subset of each update. The number of subsets must divide the number that is stored."""
        total_weight = _summed_weight(self._subsets) / self.share
        groups = self._grouped(schedule.subsets)
        shares = [_summed_weight(group) / np.maximum(total_weight, 1e-30) for group in groups]
        return updates_of(list(map(Subset, self._readable(groups), shares)), schedule)


@contextmanager
def samples_of(stores: Mapping[str, EventStore], events: int) -> Iterator[dict[str, EventStore]]:
    """Give a `sample` of each store, and discard those at the end of the `with` block."""
    samples = {name: store.sample(events) for name, store in stores.items()}
    yield samples
    for sample in samples.values():
        sample.discard()


class _StoredSubset:
    """One subset's blocks of events on disk, with their number and their summed weight."""

    def __init__(self, resources: Resources, blocks: Iterable[Events] = ()) -> None:
        self.spool: Spool[Events] = Spool(resources.scratch)
        self.count = 0
        self.weight = np.zeros(())  # one number, or one for each replicate
        self.extend(blocks)

    def extend(self, blocks: Iterable[Events]) -> None:
        for events in blocks:
            self.spool.extend([events])
            self.count += len(events.weight)
            self.weight = self.weight + events.weight.sum(axis=0, dtype=np.float64)


class _Group:
    """Some stored subsets, whose blocks can be read many times."""

    def __init__(self, subsets: list[_StoredSubset]) -> None:
        self._subsets = subsets

    def __iter__(self) -> Iterator[Events]:
        return _blocks(self._subsets)


def _blocks(subsets: Iterable[_StoredSubset]) -> Iterator[Events]:
    return (events for subset in subsets for events in subset.spool)


def _summed_weight(subsets: Iterable[_StoredSubset]) -> np.ndarray | float:
    return sum(subset.weight for subset in subsets)


def _in_memory(subsets: Iterable[_StoredSubset]) -> list[Events]:
    """Read some subsets' blocks, and join the small ones."""
    blocks = list(_blocks(subsets))
    events = sum(len(block.weight) for block in blocks)
    count = min(max(events // _LEAST_BLOCK_EVENTS, 1), len(blocks))
    return [joined_events(blocks[first::count]) for first in range(count)]
