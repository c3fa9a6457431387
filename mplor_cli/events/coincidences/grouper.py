"""Turn sorted singles into doubles, triples and delayed events, and count every single.

The array functions know nothing of chunks. `stretches` holds rows back, by these rules:

- By window, a group is settled once the stream has run past the last window that it can look into.
- By event, a decay is settled once the stream has reached another.
- Singles are merged once the stream has had a gap as long as a window.

Groups are given by their `starts`: the first row of each, and last the number of rows.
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
from mplor_cli.events.coincidences import grouping, larger_groups, randoms
from mplor_cli.events.coincidences.lone_singles import Windows, may_be_in_events
from mplor_cli.events.coincidences.policies import (
    PairRules,
    all_pairs,
    are_apart,
    chosen_pairs,
    sector_ids_follow_azimuth,
)
from mplor_cli.events.coincidences.pulse_merging import merge_pulses, merging_reach_mm
from mplor_cli.events.coincidences.stretches import rows_before_end, stretches
from mplor_cli.events.singles.blocks import DECAY_KEY, Plan
from mplor_cli.events.singles.clocks import NO_CLOCK_CURE
from mplor_cli.events.singles.part import Part, sample_of_part
from mplor_cli.io.sorting.disk import DiskSorter
from mplor_cli.io.sorting.runs import Sieve, sort_table
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.schema import Config

#: A larger group is refused. It shows a clock that stood still, or ids that name no single decay.
MOST_IN_GROUP = 1000
#: The limit is lower under a policy for multiples, since that looks at every pair of a group.
MOST_IN_GROUP_WITH_POLICY = 64
#: When singles are merged, no more than this many may come without a gap.
_MOST_IN_BURST = 10 * MOST_IN_GROUP
#: No more than this many singles with one event id are held back.
_MOST_WITH_ONE_ID = 100 * MOST_IN_GROUP
#: The sector ids are judged on a sample of up to this many singles.
_SECTOR_SAMPLE_ROWS = 8192
#: That sample comes from this many stretches of the file.
_SECTOR_SAMPLE_STRETCHES = 8
#: With fewer singles in the sample, the ids are trusted.
_LEAST_TO_JUDGE = 500
#: `Grouper.photons` leaves at least this gap between decays that were grouped by event.
_DECAYS_APART_NS = 3000.0


def pair_rules(config: Config, trusts_ids: bool = True) -> tuple[PairRules, PairRules]:
    """The rules for prompt pairs and those for delayed pairs. Refuses a sector cut that cannot be applied."""
    settings = config.coincide
    scanner = config.scanner
    ring = scanner if scanner is not None and scanner.lut is None else None
    sectors = settings.sectors
    if not sectors:
        sectors = ring.modules if ring else None
    prompt_difference = settings.min_sector_difference
    delayed_difference = settings.delayed_min_sector_difference
    if delayed_difference is None:
        delayed_difference = prompt_difference

    widest = max(prompt_difference, delayed_difference)
    if sectors is None and widest:
        raise ConfigError("a minimum sector difference needs the number of sectors; set coincide.sectors or scanner")
    if sectors and widest > sectors // 2:
        raise ConfigError(f"no two of {sectors} sectors differ by {widest}; lower the minimum sector difference")

    prompt = PairRules(
        policy=settings.multiples,
        min_sector_difference=prompt_difference,
        sectors=sectors or 1,
        first_sector_deg=ring.first_module_deg if ring else 0.0,
        min_distance_mm=settings.min_distance_mm,
        min_transaxial_mm=settings.min_transaxial_mm,
        max_axial_mm=settings.max_axial_mm,
        trusts_sector_ids=trusts_ids,
    )
    delayed_policy = settings.delayed_multiples or settings.multiples
    return prompt, replace(prompt, policy=delayed_policy, min_sector_difference=delayed_difference)


def check_group_sizes(starts: np.ndarray, time_s: np.ndarray, settings: Coincide, label: str) -> None:
    """Refuse groups that are too large. `label` names the input in the message."""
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
    """Judge from a sample whether the sector cut may go by a file's sector ids. If not, it goes by the hits' azimuth.

    Returns whether it may, and warnings.
    """
    prompt, delayed = pair_rules(config)
    has_sector_cut = prompt.min_sector_difference or delayed.min_sector_difference
    if not has_sector_cut or SECTOR_BRANCH not in part.layout:
        return True, []
    sample = concat(sample_of_part(part, (*MEASURED, SECTOR_BRANCH), _SECTOR_SAMPLE_ROWS, _SECTOR_SAMPLE_STRETCHES))
    if rows(sample) < _LEAST_TO_JUDGE:
        return True, []
    sectors = prompt.sectors
    highest = int(sample[SECTOR_BRANCH].max())
    if sector_ids_follow_azimuth(
        sample, sectors
    ):  # but further rings may go on counting, and then the ids are no sectors
        return highest < sectors, []
    if highest >= sectors and sector_ids_follow_azimuth(
        sample, highest + 1
    ):  # the config is wrong, which `check_sectors` says
        return True, []
    return False, [
        f"{part.label}: its {SECTOR_BRANCH}, which runs to {highest}, does not count round a ring of {sectors} "
        "sectors, so the sector cut goes by the hits' azimuth; check coincide.sectors, or use coincide.min_distance_mm"
    ]


def check_sectors(singles: Table, rules: Sequence[PairRules], label: str) -> None:
    """Refuse a sector id that is outside the ring, if one of the rules cuts by those ids."""
    cuts_by_ids = any(rule.min_sector_difference and rule.trusts_sector_ids for rule in rules)
    if not cuts_by_ids or SECTOR_BRANCH not in singles or not rows(singles):
        return
    lowest = singles[SECTOR_BRANCH].min()
    highest = singles[SECTOR_BRANCH].max()
    sectors = rules[0].sectors
    if lowest < 0 or highest >= sectors:
        raise InputError(
            f"{label}: {SECTOR_BRANCH} {lowest if lowest < 0 else highest} is not one of {sectors} sectors; "
            "correct coincide.sectors, or use coincide.min_distance_mm"
        )


class Grouper:
    """Groups the singles of one acquisition, and adds what became of each to `counts`.

    Each tree gets at least one table, so that an empty one has its branches. `label` names the input in messages, and
    `trusts_ids` comes from `judge_sector_ids`.
    """

    def __init__(self, plan: Plan, counts: Counter[str], label: str, trusts_ids: bool) -> None:
        self._config = plan.config
        self._settings = plan.config.coincide
        self._counts = counts
        self._label = label
        self._scratch = plan.scratch
        self._prompt_rules, self._delayed_rules = pair_rules(plan.config, trusts_ids)
        self._reach_mm = merging_reach_mm(self._settings, plan.applied)
        self._window_s = self._settings.window_ns / NS_PER_S
        self._offset_s = self._settings.offset_ns / NS_PER_S
        self._shifts_s = randoms.third_photon_shifts_s(self._offset_s, self._window_s, self._settings.delayed_windows)
        self._openers_s = np.empty(0)  # of delayed windows that may still be pending

    def check(self, singles: Table) -> None:
        """Refuse singles whose sector ids the cuts cannot use."""
        check_sectors(singles, (self._prompt_rules, self._delayed_rules), self._label)

    @property
    def sieve(self) -> Sieve | None:
        """A function that says which of some sorted times `by_window` needs. It is None if all are needed."""
        if self._settings.group_by != "window" or self._settings.merge_within_mm:
            return None
        return partial(may_be_in_events, windows=Windows.of(self._window_s, self._offset_s, self._shifts_s))

    def by_window(self, ordered: Iterable[Table]) -> Iterator[Piece]:
        """The doubles, triples and delayed events of singles in time order."""
        photons = self._merged_in_time(ordered) if self._settings.merge_within_mm else ordered
        for singles, _, stop, is_last in stretches(photons, self._rows_in_settled_windows):
            starts = self._window_starts(singles)
            if stop or is_last:
                settled_groups = int(np.searchsorted(starts, stop))
                pieces = self._window_pieces(singles, starts, settled_groups)
                yield from (piece for piece in pieces if rows(piece.table) or is_last)

    def _window_starts(self, singles: Table) -> np.ndarray:
        """The checked starts of the groups that the coincidence window makes."""
        return self._checked(grouping.group_by_window(singles["time"], self._window_s), singles)

    def _rows_in_settled_windows(self, singles: Table) -> int:
        """The number of rows in the groups whose prompt and delayed windows have all closed."""
        longest_delay_s = self._shifts_s[-1] if self._settings.has_delayed else 0.0
        reach_s = 3 * self._window_s + longest_delay_s
        starts = grouping.group_by_window(singles["time"], self._window_s)
        settled_groups = np.searchsorted(starts, rows_before_end(singles, reach_s))
        return int(starts[settled_groups])

    def by_event(self, ordered: Iterable[Table]) -> Iterator[Piece]:
        """The doubles and triples of singles in the order of their decays. Each tree comes out in time order."""
        by_time = {tree: DiskSorter("time1", self._scratch) for tree in (DOUBLES, TRIPLES)}
        for singles in self._whole_decays(ordered):
            singles, starts = self._decay_groups(singles)
            for tree, members in self._doubles_and_triples(singles, starts).items():
                tie_breaker = {ROW: singles[ROW][members[:, 0]]}
                by_time[tree].add(self._coincidences(singles, members, starts) | tie_breaker)
        for tree, sorter in by_time.items():
            for table in sorter.drain():
                yield Piece(tree, {name: column for name, column in table.items() if name != ROW})

    def photons(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """The singles in time order for a plan's `finder`, merged if the config says so.

        When grouping by event, each decay is moved to a time far from all others.
        """
        if self._settings.group_by == "window":
            yield from self._merged_in_time(ordered) if self._settings.merge_within_mm else ordered
            return
        apart_s = (self._settings.event_span_ns + _DECAYS_APART_NS) / NS_PER_S
        decays_before = 0
        for singles, starts in map(self._decay_groups, self._whole_decays(ordered)):
            decay = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            time_s = singles["time"]
            yield singles | {"time": time_s - time_s[starts[decay]] + (decays_before + decay) * apart_s}
            decays_before += len(starts) - 1

    def all_groups(self, singles: Table) -> tuple[Table, np.ndarray]:
        """Group a whole acquisition, given in any order. Returns its sorted singles, and the starts of all groups."""
        self.check(singles)
        if self._settings.group_by == "event":
            return self._decay_groups(sort_table(singles, DECAY_KEY))
        singles = sort_table(singles, "time")
        if self._settings.merge_within_mm:
            singles = concat(self._merged_in_time([singles]))
        return singles, self._window_starts(singles)

    def _decay_groups(self, singles: Table) -> tuple[Table, np.ndarray]:
        """The singles by decay, merged if the config says so, and the checked starts of the decays."""
        singles, starts = self._by_decay({name: column for name, column in singles.items() if name != DECAY_KEY})
        if self._settings.merge_within_mm:
            singles, starts = self._by_decay(self._merged(singles, starts))
        return singles, self._checked(starts, singles)

    def _by_decay(self, singles: Table) -> tuple[Table, np.ndarray]:
        """The singles with those of each decay together, and the starts of the decays."""
        ids = [singles[name] for name in DECAY_IDS if name in singles]
        order, starts = grouping.group_by_decay(singles["time"], ids, self._settings.event_span_ns / NS_PER_S)
        return take(singles, order), starts

    def _merged(self, singles: Table, starts: np.ndarray) -> Table:
        """Merge the rows of each photon. Only then apply the energy window, since it is meant for whole photons."""
        photons = merge_pulses(singles, starts, self._reach_mm, self._window_s)
        inside = in_energy_window(photons["energy"], self._settings.energy_window_kev)
        self._counts.update(
            singles_merged=rows(singles) - rows(photons), singles_outside_energy_window=int(np.count_nonzero(~inside))
        )
        return take(photons, inside)

    def _merged_in_time(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """Singles in time order, with the rows of each photon joined."""
        for stretch in stretches(ordered, self._rows_before_last_burst):
            settled = stretch.settled
            yield self._merged(settled, self._burst_starts(settled))

    def _rows_before_last_burst(self, singles: Table) -> int:
        return int(self._burst_starts(singles)[:-1].max(initial=0))

    def _burst_starts(self, singles: Table) -> np.ndarray:
        """The first row after each gap that is as long as a window, and last the number of rows."""
        after_gap = np.diff(singles["time"], prepend=-np.inf) >= self._window_s
        starts = np.append(np.flatnonzero(after_gap), rows(singles))
        if np.diff(starts).max(initial=0) > _MOST_IN_BURST:
            raise InputError(f"{self._label}: over {_MOST_IN_BURST:,} singles come without a gap; {NO_CLOCK_CURE}")
        return starts

    def _whole_decays(self, ordered: Iterable[Table]) -> Iterator[Table]:
        """Singles in the order of their decays, in tables that cut no decay."""
        for stretch in stretches(ordered, self._rows_before_last_decay):
            if stretch.stop or stretch.is_last:
                yield stretch.settled

    def _rows_before_last_decay(self, singles: Table) -> int:
        keys = singles[DECAY_KEY]
        before = int(np.searchsorted(keys, keys[-1])) if len(keys) else 0
        if len(keys) - before > _MOST_WITH_ONE_ID:
            raise InputError(f"{self._label}: over {_MOST_WITH_ONE_ID:,} singles share one event id; group by window")
        return before

    def _checked(self, starts: np.ndarray, singles: Table) -> np.ndarray:
        check_group_sizes(starts, singles["time"], self._settings, self._label)
        return starts

    def _in_doubles_window(self, singles: Table, pairs: np.ndarray) -> np.ndarray:
        """Which of (n, 2) pairs have both energies in `coincide.doubles_energy_window_kev`."""
        inside = in_energy_window(singles["energy"][pairs], self._settings.doubles_energy_window_kev)
        return inside[:, 0] & inside[:, 1]

    def _doubles_and_triples(self, singles: Table, starts: np.ndarray) -> dict[str, np.ndarray]:
        """The (n, 2) rows of the doubles and the (n, 3) rows of the triples, by tree. It also counts the groups."""
        sizes = np.diff(starts)
        pairs = grouping.members_of(starts, 2)
        triples, of_triple = larger_groups.triples_of(singles, starts, self._config)
        apart = pairs[are_apart(singles, pairs, self._prompt_rules)]
        doubles = apart[self._in_doubles_window(singles, apart)]
        self._counts.update(
            lone=int(np.count_nonzero(sizes == 1)),
            doubles=len(doubles),
            singles_in_close_pairs=2 * (len(pairs) - len(apart)),
            singles_outside_doubles_window=2 * (len(apart) - len(doubles)),
        )
        self._counts.update(larger_groups.counts_of(sizes, of_triple))
        if self._prompt_rules.policy != "killAll":
            is_larger = sizes > 2
            group, candidates = all_pairs(starts[:-1][is_larger], sizes[is_larger])
            extra = chosen_pairs(singles, group, candidates, self._prompt_rules)
            extra = extra[self._in_doubles_window(singles, extra)]
            self._counts["doubles_from_multiples"] += len(extra)
            doubles = np.concatenate([doubles, extra])
            doubles = doubles[np.argsort(doubles[:, 0], kind="stable")]
        return {DOUBLES: doubles, TRIPLES: triples}

    def _coincidences(self, singles: Table, members: np.ndarray, starts: np.ndarray) -> Table:
        """The coincidences of these rows. Doubles that may be from larger groups get their groups' sizes."""
        table = join_photons(singles, members)
        if members.shape[1] == 2 and self._prompt_rules.policy != "killAll":
            group = np.searchsorted(starts, members[:, 0], "right") - 1
            table[MULTIPLICITY] = np.diff(starts)[group].astype(np.int32)
        return table

    def _window_pieces(self, singles: Table, starts: np.ndarray, settled: int) -> Iterator[Piece]:
        """The events of the first `settled` groups. Later rows serve only as delayed partners."""
        for tree, members in self._doubles_and_triples(singles, starts[: settled + 1]).items():
            yield Piece(tree, self._coincidences(singles, members, starts))
        if self._settings.has_delayed:
            lone = grouping.members_of(starts, 1)[:, 0]
            delayed, pairs, isolated = self._delayed_doubles(singles, lone, int(starts[settled]))
            yield Piece(DELAYED_DOUBLES, delayed)
            if self._settings.larger_groups == "triples":
                triples = larger_groups.delayed_triples(singles, starts, settled, pairs, self._config)
            else:
                triples = self._delayed_triples(singles, starts[: settled + 1], lone, isolated)
            self._counts.update(randoms.tally(triples, "delayed_triples"))
            yield Piece(DELAYED_TRIPLES, triples)

    def _delayed_doubles(self, singles: Table, lone: np.ndarray, openers: int) -> tuple[Table, np.ndarray, np.ndarray]:
        """The delayed doubles, as GATE finds them, of the windows that the first `openers` rows open.

        It also returns, as (n, 2) rows, all the delayed pairs before any cut, and the isolated ones among those. The
        singles of an isolated pair are both among the `lone` rows.
        """
        time_s = np.ascontiguousarray(singles["time"])
        opener, first_partner, partners = grouping.delayed_windows(
            time_s, openers, self._openers_s, self._offset_s, self._window_s
        )
        opened_s = np.concatenate([self._openers_s, time_s[opener]])
        pending_since_s = opened_s.max(initial=-np.inf) - self._offset_s - 2 * self._window_s
        self._openers_s = opened_s[opened_s >= pending_since_s]

        filled = partners > 0
        window, partner = ranges(first_partner[filled], partners[filled])
        pairs = np.stack([opener[filled][window], partner], axis=1)
        is_lone = np.zeros(len(time_s), bool)
        is_lone[lone] = True
        doubles = chosen_pairs(singles, window, pairs, self._delayed_rules)
        doubles = doubles[self._in_doubles_window(singles, doubles)]
        # Only two lone singles that pass the prompts' cuts stand for a random double. The others get no weight.
        like_a_random = is_lone[doubles].all(axis=1) & are_apart(singles, doubles, self._prompt_rules)
        isolated = pairs[is_lone[pairs].all(axis=1)]
        self._counts.update(
            delayed_doubles=len(doubles),
            weighted_delayed_doubles=int(like_a_random.sum()),
            isolated_delayed_pairs=len(isolated),
        )
        return join_photons(singles, doubles) | {randoms.WEIGHT: like_a_random.astype(np.float32)}, pairs, isolated

    def _delayed_triples(self, singles: Table, starts: np.ndarray, lone: np.ndarray, isolated: np.ndarray) -> Table:
        """The delayed triples: a prompt pair or an isolated delayed pair, with a lone single of a later window."""
        prompt = grouping.members_of(starts, 2)
        pairs = np.concatenate([prompt, isolated])
        delay_s = np.repeat([0.0, self._offset_s], [len(prompt), len(isolated)])
        order = np.argsort(pairs[:, 0], kind="stable")
        return randoms.delayed_triples(singles, pairs[order], delay_s[order], lone, self._shifts_s, self._window_s)
