"""List-mode, packed for the projector and parked on disk by subset."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mplor_cli.base.tables import Table, earliest_time_s, hits_of, per_photon, rows, take
from mplor_cli.base.units import NS_PER_S, PS_PER_NS
from mplor_cli.events.assigner import LOR_WEIGHTS
from mplor_cli.images.field import Resources
from mplor_cli.io.spool import Spool
from mplor_cli.physics.accuracy import correct_candidates, same_decay
from mplor_cli.physics.policies import in_energy_window
from mplor_cli.physics.randoms import WEIGHT, completed_weights
from mplor_cli.running.workers import thread_map
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.lors import SHARE, Events, events_of, joined, locality_key, lor_rows

_SORTED_EVENTS = 1_000_000
_BLOCK_EVENTS = 16_384
_LEAST_SHARE = 1e-3
PAIRS = np.array([[photon for photon in range(3) if photon != gamma] for gamma in LOR_WEIGHTS.values()])


def doubles_window_kev(config: Config) -> tuple[float, float]:
    """By default it only keeps out prompt gammas, as far as their energy shows them."""
    ceiling_kev = (config.isotope or config.pure_isotope).pair_ceiling_kev
    return config.reconstruct.doubles_energy_window_kev or (0.0, ceiling_kev)


@dataclass(frozen=True)
class Packer:
    """Turns rows of list-mode into events."""

    config: Config
    #: For evaluation: keep only triples of one decay whose chosen LOR passes through it.
    good_only: bool = False
    #: The file's counts, which complete the weights of delayed events.
    counts: Mapping[str, int] = field(default_factory=dict)

    def kept(self, table: Table) -> Table:
        photons = 3 if "time3" in table else 2
        kept = table[WEIGHT] != 0 if WEIGHT in table else np.ones(rows(table), bool)
        if photons == 2:
            kept &= in_energy_window(per_photon(table, "energy", 2), doubles_window_kev(self.config)).all(axis=1)
        elif self.good_only:
            kept &= same_decay(table).all(axis=1) & correct_candidates(table, self.config.evaluate)[:, 0]
        return take(table, kept)

    def __call__(self, table: Table) -> Events:
        return events_of(*self.candidates(self.kept(table)))

    def candidates(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of rows that were kept: (n, 1 or 3, 8) LORs with their shares, the weights, and the identities."""
        photons = 3 if "time3" in table else 2
        hits = hits_of(table, photons)
        soft = self.config.reconstruct.candidates == "all" and "lor12Weight" in table and not self.good_only
        first, second = PAIRS[: 3 if soft else 1].T
        difference_ps = hits.time_ps[:, first] - hits.time_ps[:, second]
        if photons == 2 and WEIGHT in table:  # a delayed pair's second photon keeps its own time
            difference_ps = difference_ps + self.config.coincide.offset_ns * PS_PER_NS
        candidates = lor_rows(hits.position_mm[:, first], hits.position_mm[:, second], difference_ps)
        if soft:
            shares = np.stack([table[name] for name in LOR_WEIGHTS], axis=1)
            candidates[..., SHARE] = np.where(shares >= _LEAST_SHARE, shares, [_LEAST_SHARE, 0, 0])
        identity = earliest_time_s(table).view(np.int64) + table["inputID"].astype(np.int64) * int(NS_PER_S + 7)
        return candidates, self.weights(table), identity

    def weights(self, table: Table) -> np.ndarray:
        """One for a prompt event."""
        if WEIGHT not in table:
            return np.ones(rows(table))
        return completed_weights(table[WEIGHT], self.counts, 3 if "time3" in table else 2)


class EventStore:
    """Event i goes to subset i mod n, so the subsets depend on no chunk."""

    def __init__(self, blocks: Iterable[Events], subsets: int, scratch: Path) -> None:
        self._spools: list[Spool[Events]] = [Spool(scratch) for _ in range(subsets)]
        self.count, self.weight = 0, 0.0
        self.share = 1.0  # of the file's events
        waiting: list[Events] = []
        for block in blocks:
            waiting.append(block)
            if sum(len(events.weight) for events in waiting) >= _SORTED_EVENTS:
                self._park(joined(waiting))
                waiting = []
        if waiting:
            self._park(joined(waiting))

    def _park(self, events: Events) -> None:
        key, count = locality_key(events.lors[events.starts[:-1]]), len(events.weight)
        for subset, spool in enumerate(self._spools):
            members = np.arange((subset - self.count) % len(self._spools), count, len(self._spools))
            members = members[np.argsort(key[members], kind="stable")]
            blocks = np.array_split(members, 2 * (len(members) // (2 * _BLOCK_EVENTS) + 1))
            spool.extend(events.take(block) for block in blocks)
        self.count += count
        self.weight += float(events.weight.sum(dtype=np.float64))

    def mapped(self, function: Callable[[Events], Events], resources: Resources) -> "EventStore":
        """The same events in the same subsets, each block changed by `function`."""
        store = copy.copy(self)
        store._spools = [
            Spool(resources.scratch, thread_map(function, spool, resources.options.cores)) for spool in self._spools
        ]
        return store

    def first(self, events: int) -> "EventStore":
        """The first subsets that hold about this many, or all of them."""
        store, total = copy.copy(self), len(self._spools)
        kept = min(max(round(total * events / max(self.count, 1)), 1), total)
        store._spools, store.share = self._spools[:kept], self.share * kept / total
        store.count, store.weight = self.count * kept // total, self.weight * kept / total
        return store

    def discard(self) -> None:
        for spool in self._spools:
            spool.discard()

    def split(self, count: int) -> list[Iterable[Events]]:
        """`count` must divide the number of subsets."""
        return [_Chain(self._spools[first::count]) for first in range(count)]

    def subsets(self, enough: Callable[[float], bool] | None = None) -> list[Iterable[Events]]:
        """The subsets, joined into equal larger ones until each has `enough` events."""
        total = len(self._spools)
        fitting = [n for n in range(total, 0, -1) if total % n == 0 and (enough is None or enough(self.count / n))]
        return self.split(fitting[0] if fitting else 1)


def stored(pack: Callable[[Table], Events], tables: Iterable[Table], subsets: int, resources: Resources) -> EventStore:
    return EventStore(thread_map(pack, tables, resources.options.cores), subsets, resources.scratch)


@dataclass(frozen=True)
class _Chain:
    spools: list[Spool[Events]]

    def __iter__(self) -> Iterator[Events]:
        return (events for spool in self.spools for events in spool)
