"""Turn sorted singles into doubles, triples and delayed events, and count every single.

The array functions know nothing of chunks. `stretches` holds rows back, by these rules:

- By window, a group is settled once the stream has run past the last window that it can look into.
- By event, a decay is settled once the stream has reached another.
- Singles are merged once the stream has had a gap as long as a window.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import (
    DECAY_IDS,
    DELAYED_DOUBLES,
    DELAYED_TRIPLES,
    DOUBLES,
    MEASURED,
    MULTIPLICITY,
    ROW,
    SECTOR_BRANCH,
    TRIPLES,
    Piece,
    Table,
    concat,
    join_photons,
    ranges,
    rows,
    take,
)
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences import grouping, randoms
from mplor_cli.events.coincidences.lone_singles import Windows, may_be_in_events
from mplor_cli.events.coincidences.policies import PairRules, all_pairs, are_apart, chosen_pairs, follow_azimuth
from mplor_cli.events.coincidences.pulse_merging import merge_pulses, merging_reach_mm
from mplor_cli.events.coincidences.stretches import rows_before_end, stretches
from mplor_cli.events.singles.blocks import DECAY_KEY, Plan
from mplor_cli.events.singles.clocks import NO_CLOCK_CURE
from mplor_cli.events.singles.part import Part, stretches_of
from mplor_cli.io.sorting.disk import DiskSorter
from mplor_cli.io.sorting.runs import Sieve, sort_table
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.schema import Coincide, Config

MOST_IN_GROUP = 1000
#: A policy looks at every pair of a group.
MOST_IN_GROUP_WITH_POLICY = 64
_LEAST_TO_JUDGE = 500
_DECAYS_APART_NS = 3000.0


def pair_rules(config: Config, trusts_ids: bool = True) -> tuple[PairRules, PairRules]:
    """The rules for prompt and for delayed pairs."""
    settings = config.coincide
    scanner = config.scanner
    ring = scanner if scanner is not None and scanner.lut is None else None
    sectors = settings.sectors or (ring.modules if ring else None)
    delayed_difference = settings.delayed_min_sector_difference
    if sectors is None and (settings.min_sector_difference or delayed_difference):
        raise ConfigError("a minimum sector difference needs the number of sectors; set coincide.sectors or scanner")
    if sectors and (widest := max(settings.min_sector_difference, delayed_difference or 0)) > sectors // 2:
        raise ConfigError(f"no two of {sectors} sectors differ by {widest}; lower the minimum sector difference")
    first_deg = ring.first_module_deg if ring else 0.0
    prompt = PairRules(
        settings.multiples,
        settings.min_sector_difference,
        sectors or 1,
        first_deg,
        settings.min_distance_mm,
        trusts_ids,
    )
    return prompt, replace(
        prompt,
        policy=settings.delayed_multiples or prompt.policy,
        min_sector_difference=prompt.min_sector_difference if delayed_difference is None else delayed_difference,
    )


def check_group_sizes(starts: np.ndarray, time_s: np.ndarray, settings: Coincide, label: str) -> None:
    sizes = np.diff(starts)
    policy = settings.multiples
    limit = MOST_IN_GROUP if policy == "killAll" else MOST_IN_GROUP_WITH_POLICY
    if sizes.max(initial=0) > limit:
        cure = NO_CLOCK_CURE if settings.group_by == "window" else "the event ids name no single decay; group by window"
        raise InputError(
            f"{label}: more than {limit} singles in one group at {time_s[starts[sizes.argmax()]]:.9g} s, "
            f"the limit with coincide.multiples: {policy}; {cure}"
        )


def judge_sector_ids(part: Part, config: Config) -> tuple[bool, list[str]]:
    """Whether the sector cut may go by the file's ids and not by the azimuth, and warnings."""
    rules = pair_rules(config)
    if not any(rule.min_sector_difference for rule in rules) or SECTOR_BRANCH not in part.layout:
        return True, []
    sample = concat(stretches_of(part, (*MEASURED, SECTOR_BRANCH), 8192, 8))
    if rows(sample) < _LEAST_TO_JUDGE:
        return True, []
    sectors = rules[0].sectors
    highest = int(sample[SECTOR_BRANCH].max())
    if follow_azimuth(sample, sectors):  # further rings may go on counting
        return highest < sectors, []
    if highest >= sectors and follow_azimuth(sample, highest + 1):  # the config is wrong, which `check_sectors` says
        return True, []
    return False, [
        f"{part.label}: its {SECTOR_BRANCH}, which runs to {highest}, does not count round a ring of {sectors} "
        "sectors, so the sector cut goes by the hits' azimuth; check coincide.sectors, or use coincide.min_distance_mm"
    ]


def check_sectors(singles: Table, rules: Sequence[PairRules], label: str) -> None:
    if (
        any(rule.min_sector_difference and rule.trusts_sector_ids for rule in rules)
        and SECTOR_BRANCH in singles
        and rows(singles)
    ):
        lowest = singles[SECTOR_BRANCH].min()
        highest = singles[SECTOR_BRANCH].max()
        sectors = rules[0].sectors
        if lowest < 0 or highest >= sectors:
            raise InputError(
                f"{label}: {SECTOR_BRANCH} {lowest if lowest < 0 else highest} is not one of {sectors} sectors; "
                "correct coincide.sectors, or use coincide.min_distance_mm"
            )


class Grouper:
    """Groups one acquisition. Each tree gets at least one table, so that an empty one has its branches."""

    def __init__(self, plan: Plan, counts: Counter[str], label: str, trusts_ids: bool) -> None:
        self._settings = plan.config.coincide
        self._counts = counts
        self._label = label
        self._scratch = plan.scratch
        self._prompt, self._delayed = pair_rules(plan.config, trusts_ids)
        self._reach_mm = merging_reach_mm(self._settings, plan.applied)
        self._window_s = self._settings.window_ns / NS_PER_S
        self._offset_s = self._settings.offset_ns / NS_PER_S
        self._shifts_s = randoms.third_photon_shifts_s(self._offset_s, self._window_s, self._settings.delayed_windows)
        self._openers_s = np.empty(0)  # of delayed windows that may still be pending

    def check(self, singles: Table) -> None:
        check_sectors(singles, (self._prompt, self._delayed), self._label)

    @property
    def sieve(self) -> Sieve | None:
        """Which times `by_window` needs, if it can do without some."""
        if self._settings.group_by != "window" or self._settings.merge_within_mm:
            return None
        return partial(may_be_in_events, windows=Windows.of(self._window_s, self._offset_s, self._shifts_s))

    def by_window(self, ordered: Iterable[Table]) -> Iterator[Piece]:
        """The doubles, triples and delayed events of singles in time order."""
        photons = self._merged_in_time(ordered) if self._settings.merge_within_mm else ordered
        for singles, _, stop, is_last in stretches(photons, self._rows_in_settled_windows):
            starts = self._checked(grouping.group_by_window(singles["time"], self._window_s), singles)
            if stop or is_last:
                pieces = self._windows(singles, starts, int(np.searchsorted(starts, stop)))
                yield from (piece for piece in pieces if rows(piece.table) or is_last)

    def _rows_in_settled_windows(self, singles: Table) -> int:
        """The rows of the groups whose prompt and delayed windows have all closed."""
        reach_s = 3 * self._window_s + (self._shifts_s[-1] if self._settings.has_delayed else 0.0)
        starts = grouping.group_by_window(singles["time"], self._window_s)
        return int(starts[np.searchsorted(starts, rows_before_end(singles, reach_s))])

    def by_event(self, ordered: Iterable[Table]) -> Iterator[Piece]:
        by_time = {tree: DiskSorter("time1", self._scratch) for tree in (DOUBLES, TRIPLES)}
        for singles in self._whole_decays(ordered):
            singles, starts = self._decays(singles)
            for tree, members in self._groups(singles, starts).items():
                by_time[tree].add(self._joined(singles, members, starts) | {ROW: singles[ROW][members[:, 0]]})
        for tree, sorter in by_time.items():
            for table in sorter.drain():
                yield Piece(tree, {name: column for name, column in table.items() if name != ROW})

    def photons(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """The singles, merged and in time order. By event, each decay is moved to a time far from all others."""
        if self._settings.group_by == "window":
            yield from self._merged_in_time(ordered) if self._settings.merge_within_mm else ordered
            return
        apart_s = (self._settings.event_span_ns + _DECAYS_APART_NS) / NS_PER_S
        decays = 0
        for singles, starts in map(self._decays, self._whole_decays(ordered)):
            own = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            yield singles | {"time": singles["time"] - singles["time"][starts[own]] + (decays + own) * apart_s}
            decays += len(starts) - 1

    def all_groups(self, singles: Table) -> tuple[Table, np.ndarray]:
        """Of a whole acquisition in any order: its singles, and where each group of any size starts."""
        self.check(singles)
        if self._settings.group_by == "event":
            return self._decays(sort_table(singles, DECAY_KEY))
        singles = sort_table(singles, "time")
        singles = concat(self._merged_in_time([singles])) if self._settings.merge_within_mm else singles
        return singles, self._checked(grouping.group_by_window(singles["time"], self._window_s), singles)

    def _decays(self, singles: Table) -> tuple[Table, np.ndarray]:
        singles, starts = self._by_decay({name: column for name, column in singles.items() if name != DECAY_KEY})
        if self._settings.merge_within_mm:
            singles, starts = self._by_decay(self._merged(singles, starts))
        return singles, self._checked(starts, singles)

    def _by_decay(self, singles: Table) -> tuple[Table, np.ndarray]:
        ids = [singles[name] for name in DECAY_IDS if name in singles]
        order, starts = grouping.group_by_decay(singles["time"], ids, self._settings.event_span_ns / NS_PER_S)
        return take(singles, order), starts

    def _merged(self, singles: Table, starts: np.ndarray) -> Table:
        """The energy window waits until now, since it is meant for whole photons."""
        whole = merge_pulses(singles, starts, self._reach_mm, self._window_s)
        inside = in_energy_window(whole["energy"], self._settings.energy_window_kev)
        self._counts.update(
            singles_merged=rows(singles) - rows(whole), singles_outside_energy_window=int(np.count_nonzero(~inside))
        )
        return take(whole, inside)

    def _merged_in_time(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """Singles in time order, with the rows of each photon joined."""
        for stretch in stretches(ordered, lambda singles: int(self._bursts(singles)[:-1].max(initial=0))):
            settled = stretch.settled
            yield self._merged(settled, self._bursts(settled))

    def _bursts(self, singles: Table) -> np.ndarray:
        """The first row after each gap that is as long as a window, and last the number of rows."""
        after_gap = np.diff(singles["time"], prepend=-np.inf) >= self._window_s
        starts = np.append(np.flatnonzero(after_gap), rows(singles))
        if np.diff(starts).max(initial=0) > 10 * MOST_IN_GROUP:
            raise InputError(f"{self._label}: over {10 * MOST_IN_GROUP:,} singles come without a gap; {NO_CLOCK_CURE}")
        return starts

    def _whole_decays(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """Singles in the order of their decays, in tables that cut no decay."""
        for stretch in stretches(ordered, self._rows_before_last_decay):
            if stretch.stop or stretch.is_last:
                yield stretch.settled

    def _rows_before_last_decay(self, singles: Table) -> int:
        keys = singles[DECAY_KEY]
        before = int(np.searchsorted(keys, keys[-1])) if len(keys) else 0
        if len(keys) - before > 100 * MOST_IN_GROUP:
            raise InputError(f"{self._label}: over {100 * MOST_IN_GROUP:,} singles share one event id; group by window")
        return before

    def _checked(self, starts: np.ndarray, singles: Table) -> np.ndarray:
        check_group_sizes(starts, singles["time"], self._settings, self._label)
        return starts

    def _in_doubles_window(self, singles: Table, pairs: np.ndarray) -> np.ndarray:
        inside = in_energy_window(singles["energy"][pairs], self._settings.doubles_energy_window_kev)
        return inside[:, 0] & inside[:, 1]

    def _groups(self, singles: Table, starts: np.ndarray) -> dict[str, np.ndarray]:
        """The rows of the doubles and of the triples."""
        sizes = np.diff(starts)
        pairs = grouping.members_of(starts, 2)
        triples = grouping.members_of(starts, 3)
        apart = pairs[are_apart(singles, pairs, self._prompt)]
        doubles = apart[self._in_doubles_window(singles, apart)]
        self._counts.update(
            lone=int(np.count_nonzero(sizes == 1)),
            doubles=len(doubles),
            triples=len(triples),
            multiples=int(np.count_nonzero(sizes > 3)),
            singles_in_multiples=int(sizes[sizes > 3].sum()),
            singles_in_close_pairs=2 * (len(pairs) - len(apart)),
            singles_outside_doubles_window=2 * (len(apart) - len(doubles)),
        )
        if self._prompt.policy != "killAll":
            extra = chosen_pairs(singles, *all_pairs(starts[:-1][sizes > 2], sizes[sizes > 2]), self._prompt)
            extra = extra[self._in_doubles_window(singles, extra)]
            self._counts["doubles_from_multiples"] += len(extra)
            doubles = np.concatenate([doubles, extra])
            doubles = doubles[np.argsort(doubles[:, 0], kind="stable")]
        return {DOUBLES: doubles, TRIPLES: triples}

    def _joined(self, singles: Table, members: np.ndarray, starts: np.ndarray) -> Table:
        """The coincidences of these rows. Doubles that may be from larger groups get their groups' sizes."""
        table = join_photons(singles, members)
        if members.shape[1] == 2 and self._prompt.policy != "killAll":
            table[MULTIPLICITY] = np.diff(starts)[np.searchsorted(starts, members[:, 0], "right") - 1].astype(np.int32)
        return table

    def _windows(self, singles: Table, starts: np.ndarray, settled: int) -> Iterator[Piece]:
        """The events of the first `settled` groups. Later rows serve only as delayed partners."""
        for tree, members in self._groups(singles, starts[: settled + 1]).items():
            yield Piece(tree, self._joined(singles, members, starts))
        if self._settings.has_delayed:
            lone = grouping.members_of(starts, 1)[:, 0]
            delayed, isolated = self._delayed_doubles(singles, lone, int(starts[settled]))
            yield Piece(DELAYED_DOUBLES, delayed)
            yield Piece(DELAYED_TRIPLES, self._delayed_triples(singles, starts[: settled + 1], lone, isolated))

    def _delayed_doubles(self, singles: Table, lone: np.ndarray, openers: int) -> tuple[Table, np.ndarray]:
        """GATE's delayed pairs, and the rows of those whose singles are both lone."""
        time_s = np.ascontiguousarray(singles["time"])
        opener, first, partners = grouping.delayed_windows(
            time_s, openers, self._openers_s, self._offset_s, self._window_s
        )
        opened_s = np.concatenate([self._openers_s, time_s[opener]])
        self._openers_s = opened_s[opened_s >= opened_s.max(initial=-np.inf) - self._offset_s - 2 * self._window_s]
        filled = partners > 0
        window, partner = ranges(first[filled], partners[filled])
        pairs = np.stack([opener[filled][window], partner], axis=1)
        is_lone = np.zeros(len(time_s), bool)
        is_lone[lone] = True
        kept = chosen_pairs(singles, window, pairs, self._delayed)
        kept = kept[self._in_doubles_window(singles, kept)]
        like_a_random = is_lone[kept].all(axis=1) & are_apart(singles, kept, self._prompt)
        isolated = pairs[is_lone[pairs].all(axis=1)]
        self._counts.update(
            delayed_doubles=len(kept),
            weighted_delayed_doubles=int(like_a_random.sum()),
            isolated_delayed_pairs=len(isolated),
        )
        return join_photons(singles, kept) | {randoms.WEIGHT: like_a_random.astype(np.float32)}, isolated

    def _delayed_triples(self, singles: Table, starts: np.ndarray, lone: np.ndarray, isolated: np.ndarray) -> Table:
        prompt = grouping.members_of(starts, 2)
        pairs = np.concatenate([prompt, isolated])
        delay_s = np.repeat([0.0, self._offset_s], [len(prompt), len(isolated)])
        order = np.argsort(pairs[:, 0], kind="stable")
        triples = randoms.delayed_triples(singles, pairs[order], delay_s[order], lone, self._shifts_s, self._window_s)
        self._counts.update(randoms.tally(triples, "delayed_triples"))
        return triples
