"""Turn a stream of a list's rows into doubles, triples and delayed events, and count every row."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from mplor_cli.base.tables import (
    DELAYED_DOUBLES,
    DELAYED_TRIPLES,
    DOUBLES,
    TRIPLES,
    Piece,
    Table,
    join_photons,
    rows,
    take,
)
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences import larger_groups, randoms
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.coincidences.stretches import Stretch, rows_before_end, stretches
from mplor_cli.events.lists.delayed import DelayedEvents
from mplor_cli.events.lists.joining import Joined, Matched
from mplor_cli.events.lists.rows import EXACT_KEYS, IS_DELAYED, NOMINAL_MEV, Keys
from mplor_cli.events.lists.sorter import sorted_rows
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.schema import Config

#: A row is settled once so many ticks around it are known. One holds its singles, and one more their groups.
_MARGIN_TICKS = 4
#: With exact keys it is so many delayed offsets. A lone single may be linked both ways, and the far ones once more.
_MARGIN_OFFSETS = 4
#: Beside each offset, there is room for a chain of this many windows.
_MARGIN_WINDOWS = 4


class Joiner:
    """Joins the rows of one acquisition. It adds to `counts` as they pass."""

    def __init__(self, config: Config, keys: Keys, counts: Counter[str]) -> None:
        self._config = config
        self._settings = config.coincide
        self._keys = keys
        self.counts = counts

    def events(self, tables: Iterable[Table]) -> Iterator[Piece]:
        """The events of rows that come in their list's order. Each tree gets at least one table."""
        settings = self._settings
        margin_s = _MARGIN_TICKS * self._keys.tick_s
        if self._keys.are_exact:
            margin_s = _MARGIN_OFFSETS * (settings.offset_ns + _MARGIN_WINDOWS * settings.window_ns) / NS_PER_S
        for stretch in stretches(tables, partial(rows_before_end, ahead_s=margin_s), behind_s=margin_s):
            if stretch.stop > stretch.start or stretch.is_last:
                for tree, table in self._pieces(stretch):
                    if rows(table) or stretch.is_last:
                        yield Piece(tree, self._as_measured(table, tree))

    def _pieces(self, stretch: Stretch) -> Iterator[Piece]:
        """The events of a stretch's settled rows, and of the groups that begin in those."""
        table = stretch.singles
        row = np.arange(rows(table))
        is_settled = (row >= stretch.start) & (row < stretch.stop)
        matched = Matched(table, self._keys, self._settings.reach_rows)
        groups = matched.groups()
        is_prompt = is_settled & ~table[IS_DELAYED]
        size = groups.size_around(groups.of_rows[:, 0])
        self.counts.update(
            prompt_rows=int(np.count_nonzero(is_prompt)),
            delayed_rows=int(np.count_nonzero(is_settled & table[IS_DELAYED])),
            rows_in_doubles=int(np.count_nonzero(is_prompt & (size == 2))),
            rows_in_triples=int(np.count_nonzero(is_prompt & (size == 3))),
            rows_in_larger_groups=int(np.count_nonzero(is_prompt & (size > 3))),
        )

        pairs = np.sort(groups.of_rows[is_prompt & (size == 2)], axis=1)  # the earlier single comes first
        doubles = self._in_doubles_window(join_photons(groups.singles, pairs))
        self.counts.update(doubles=rows(doubles), singles_outside_doubles_window=2 * (len(pairs) - rows(doubles)))
        yield Piece(DOUBLES, doubles)
        yield Piece(TRIPLES, self._triples(groups, stretch))
        if self._settings.has_delayed:
            yield from self._delayed(DelayedEvents(matched, groups, (stretch.start, stretch.stop), self._config))

    def _triples(self, groups: Joined, stretch: Stretch) -> Table:
        """The triples of the groups that begin in the stretch's settled rows."""
        starts = groups.starts_within(stretch.start, stretch.stop)
        members, of_triple = larger_groups.triples_of(groups.singles, starts, self._config)
        self.counts.update(larger_groups.counts_of(np.diff(starts), of_triple))
        return join_photons(groups.singles, members)

    def _delayed(self, delayed: DelayedEvents) -> Iterator[Piece]:
        """Count and yield the delayed doubles and the delayed triples."""
        doubles = self._in_doubles_window(delayed.doubles())
        triples = delayed.triples()
        self.counts.update(delayed.counts(), delayed_doubles=rows(doubles), weighted_delayed_doubles=rows(doubles))
        self.counts.update(randoms.tally(triples, "delayed_triples"))
        yield Piece(DELAYED_DOUBLES, doubles | {randoms.WEIGHT: np.ones(rows(doubles), np.float32)})
        yield Piece(DELAYED_TRIPLES, triples)

    def _in_doubles_window(self, doubles: Table) -> Table:
        """The doubles whose energies both lie in `coincide.doubles_energy_window_kev`, if there are energies."""
        window_kev = self._settings.doubles_energy_window_kev if self._config.has_energies else None
        is_inside = in_energy_window(doubles["energy1"], window_kev) & in_energy_window(doubles["energy2"], window_kev)
        return take(doubles, is_inside)

    def _as_measured(self, events: Table, tree: str) -> Table:
        """Events without what the list does not measure, so that simulated ones say no more than the real ones.

        Every photon then has the nominal energy, or the first one's time. A delayed double keeps its offset.
        """
        photons = "123" if "time3" in events else "12"
        if "energy" in self._settings.unmeasured:
            events = events | {f"energy{photon}": np.full(rows(events), NOMINAL_MEV) for photon in photons}
        if "time" in self._settings.unmeasured:
            offset_s = self._settings.offset_ns / NS_PER_S if tree == DELAYED_DOUBLES else 0.0
            events = events | {f"time{photon}": events["time1"] + offset_s for photon in photons[1:]}
        return events

    @property
    def singles(self) -> int:
        """The number of singles in the prompt rows so far."""
        counts = self.counts
        in_events = 2 * counts["doubles"] + 3 * counts["triples"]
        return in_events + counts["singles_in_multiples"] + counts["singles_outside_doubles_window"]


def through_sorter(ordered: Iterable[Table], config: Config, counts: Counter[str]) -> Iterator[Piece]:
    """The events that singles in time order give in a scanner which keeps only a list. It adds to `counts`.

    A single that is in no prompt row counts as lone.
    """

    def counted() -> Iterator[Table]:
        for singles in ordered:
            counts["lone"] += rows(singles)
            yield singles

    joiner = Joiner(config, EXACT_KEYS, counts)
    yield from joiner.events(sorted_rows(counted(), config.coincide, *pair_rules(config, trusts_ids=False)))
    counts["lone"] -= joiner.singles
