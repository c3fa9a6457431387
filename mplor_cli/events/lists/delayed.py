"""The delayed events of a list, which estimate its random doubles and triples.

A delayed row *links* two groups that are unrelated. Moved to one time, they are what a random event is made of:

- two lone singles stand for a random double;
- a double and a lone single stand for a random triple, as do larger groups if those give triples;
- a lone single that is linked to two others corrects for triples that hold no prompt row of one decay.

The weights make each kind count once. They are for a sorter in which every single opens a window, of length w. Take a
double whose singles are d apart, and a further single that makes a good pair with both. It joins the double within
2 w + d. It gives two delayed rows within 2 w - 2 d, and one within 4 d. So a link of one such row counts 3/4.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Table, concat, join_photons, per_photon, reorder_photons, rows, take
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences.larger_groups import triples_of, united
from mplor_cli.events.coincidences.policies import PairRules, all_pairs, are_apart
from mplor_cli.events.coincidences.randoms import WEIGHT
from mplor_cli.events.lists.joining import NONE, Joined
from mplor_cli.events.lists.rows import IS_DELAYED
from mplor_cli.events.lists.sorter import pairs_written
from mplor_cli.setup.config.schema import Config

#: The weight of a link of one row, if its lone single would make a good pair with the double's other single too.
_ONE_OF_TWO_ROWS = 3 / 4
#: Three unrelated singles with three good pairs are a triple within 6 w^2. The links on random doubles count them
#: within 15 w^2, and one is linked to both others within 6 w^2. So those take off this much.
_ALL_GOOD_EXCESS = 3 / 2
#: With only two good pairs these are 4, 8 and 4 w^2. Such a single with two links counts as one, since the two others
#: may be of one decay. That leaves this excess for each that holds three unrelated singles.
_TWO_GOOD_EXCESS = 2.0


class _Links(NamedTuple):
    """Pairs of singles that are to be moved together. Each array has a value for each."""

    near: np.ndarray  # the single that keeps its time
    far: np.ndarray  # the one that is moved
    later_s: np.ndarray  # how much later than `near` it then is
    row: np.ndarray  # the row that links them
    is_near_opener: np.ndarray

    def where(self, index: np.ndarray) -> "_Links":
        return _Links(*(values[index] for values in self))


class DelayedEvents:
    """Finds the delayed events of some joined rows. Only the rows that `is_settled` marks give any."""

    def __init__(self, table: Table, joined: Joined, is_settled: np.ndarray, config: Config, rules: PairRules) -> None:
        self._joined = joined
        self._config = config
        self._rules = rules
        self._is_settled = is_settled
        self._is_delayed = table[IS_DELAYED]
        offset_s = config.coincide.offset_ns / NS_PER_S
        self._later_s = table["time2"] - table["time1"] - offset_s * self._is_delayed
        #: Every delayed row, seen from each of its ends.
        self._from_either_end = self._seen_from_ends(np.flatnonzero(self._is_delayed), joined.of_rows)
        self._links, self._link_rows = self._distinct_links()
        #: Which rows are delayed doubles.
        self.are_doubles = self._is_delayed & (joined.size_around(joined.of_rows) == 1).all(axis=1)

    def _seen_from_ends(self, row: np.ndarray, near_singles: np.ndarray) -> _Links:
        """Link the other end of each of these rows to the single that `near_singles`, (n, 2), has for each end."""
        is_opener = np.tile([True, False], len(row))
        later_s = np.repeat(self._later_s[row], 2) * np.where(is_opener, 1, -1)
        far = self._joined.of_rows[row, ::-1].ravel()
        return _Links(near_singles[row].ravel(), far, later_s, np.repeat(row, 2), is_opener)

    def _distinct_links(self) -> tuple[_Links, np.ndarray]:
        """One link for each two groups, seen from each, and how many rows it has. Its first row stands for them."""
        links = self._from_either_end
        group = self._joined.group
        links = links.where(group[links.near] != group[links.far])
        both_groups = group[links.near].astype(np.int64) * len(group) + group[links.far]
        _, first, row_counts = np.unique(both_groups, return_index=True, return_counts=True)
        is_settled = self._is_settled[links.row[first]]
        return links.where(first[is_settled]), row_counts[is_settled]

    def counts(self) -> dict[str, int]:
        """The counts from which `list_rates` works out the pile-up and the rate of the singles."""
        joined = self._joined
        is_on_double = joined.size_around(self._links.near) == 2
        is_counted = self._is_delayed & self._is_settled
        chance_sizes = joined.size_around(joined.by_chance[is_counted])
        return {
            "links_on_doubles": int(np.count_nonzero(is_on_double)),
            "delayed_rows_on_doubles": int(self._link_rows[is_on_double].sum()),
            "delayed_singles_in_prompts": int(np.count_nonzero(joined.size_around(joined.of_rows[is_counted]) > 1)),
            "chance_links_on_doubles": int(np.count_nonzero(chance_sizes == 2)),
            "chance_matches": int(np.count_nonzero(chance_sizes)),
        }

    def triples(self) -> Table:
        """The delayed triples, each with its weight and with its photons in time order."""
        kinds = [self._double_and_lone(), self._lone_with_two_links()]
        triples = self._as_the_sorter_keeps(concat(kinds))
        kinds = [triples, self._by_chance()]
        if self._config.coincide.larger_groups == "triples":
            kinds.append(self._from_larger_groups())
        triples = concat(kinds)
        return take(triples, np.argsort(triples["time1"], kind="stable"))

    def _triples(self, members: np.ndarray, time_s: np.ndarray, weight: np.ndarray) -> Table:
        """The triples of these (n, 3) singles, with these (n, 3) times."""
        triples = join_photons(self._joined.singles, members) | {WEIGHT: weight.astype(np.float32)}
        triples |= {f"time{photon + 1}": time_s[:, photon] for photon in range(3)}
        return reorder_photons(triples, np.argsort(per_photon(triples, "time"), axis=1, kind="stable"))

    def _mates(self, single: np.ndarray) -> np.ndarray:
        """The other single of the double that each of these is in."""
        first = self._joined.starts[self._joined.group[single]]
        return np.asarray(2 * first + 1 - single)

    def _double_and_far(self, links: _Links, weight: np.ndarray) -> Table:
        """The triples of the double that holds each link's near single, and its far one."""
        time_s = self._joined.singles["time"]
        mates = self._mates(links.near)
        times_s = np.column_stack([time_s[links.near], time_s[mates], time_s[links.near] + links.later_s])
        return self._triples(np.column_stack([links.near, mates, links.far]), times_s, weight)

    def _double_and_lone(self) -> Table:
        """The delayed triples of a double and a lone single."""
        joined = self._joined
        is_wanted = (joined.size_around(self._links.near) == 2) & (joined.size_around(self._links.far) == 1)
        links = self._links.where(is_wanted)
        is_good_with_mate = are_apart(
            joined.singles, np.column_stack([self._mates(links.near), links.far]), self._rules
        )
        weight = np.where(is_good_with_mate & (self._link_rows[is_wanted] == 1), _ONE_OF_TWO_ROWS, 1.0)
        if self._config.coincide.delayed_multiples not in (None, "takeAllGoods"):
            # Such a policy spoils the windows that hold a double. Those that a double opens are as many.
            return self._double_and_far(links.where(links.is_near_opener), 2 * weight[links.is_near_opener])
        return self._double_and_far(links, weight)

    def _lone_with_two_links(self) -> Table:
        """The delayed triples of three lone singles, one of which is linked to both others."""
        links = self._from_either_end
        links = links.where(self.are_doubles[links.row])
        odds = self._odds_of_bad_outer_pair(links)
        links = links.where(np.argsort(links.near, kind="stable"))
        _, first, link_counts = np.unique(links.near, return_index=True, return_counts=True)
        _, pairs = all_pairs(first, link_counts)
        pairs = pairs[self._is_settled[links.row[pairs[:, 0]]] & (np.diff(links.far[pairs])[:, 0] != 0)]
        centre = links.near[pairs[:, 0]]
        outer = links.far[pairs]
        # The triples with a good outer pair are surely unrelated. They take off the excess of the others too, of which
        # there are 4 w^2 for each 2 w^2 of them.
        excess = _ALL_GOOD_EXCESS + _TWO_GOOD_EXCESS * 2 * odds
        weight = np.where(are_apart(self._joined.singles, outer, self._rules), -excess, 1.0)
        centre_s = self._joined.singles["time"][centre]
        times_s = np.column_stack([centre_s, centre_s[:, None] + links.later_s[pairs]])
        return self._triples(np.column_stack([centre, outer]), times_s, weight)

    def _odds_of_bad_outer_pair(self, links: _Links) -> float:
        """The odds that two unrelated singles are no good pair, if each makes a good one with a third."""
        singles = self._joined.singles
        unrelated = np.roll(links.far, len(links.far) // 2)
        is_linked = are_apart(singles, np.column_stack([links.near, unrelated]), self._rules)
        is_good = are_apart(singles, np.column_stack([links.far, unrelated])[is_linked], self._rules)
        return np.count_nonzero(~is_good) / (np.count_nonzero(is_good) + 1)

    def _as_the_sorter_keeps(self, triples: Table) -> Table:
        """Leave out the triples of which the sorter would write under two rows. It may not write every good pair."""
        settings = self._config.coincide
        if (settings.sorter, settings.multiples) == ("all_open", "takeAllGoods") or not rows(triples):
            return triples
        return take(triples, pairs_written(triples, settings, self._rules).sum(axis=1) >= 2)

    def _by_chance(self) -> Table:
        """The triples that stand for rows which were joined only because they share a crystal.

        Two doubles then pass for a triple, which adds a random. A double and a delayed one pass for a delayed triple,
        which is taken off.
        """
        joined = self._joined
        is_double = (joined.size_around(joined.of_rows) == 2).all(axis=1) & ~self._is_delayed
        row = np.flatnonzero(self._is_settled & (is_double | self.are_doubles) & (joined.by_chance != NONE).any(axis=1))
        links = self._seen_from_ends(row, joined.by_chance)
        links = links.where(joined.size_around(links.near) == 2)
        return self._double_and_far(links, np.where(self._is_delayed[links.row], -1.0, 1.0))

    def _from_larger_groups(self) -> Table:
        """The delayed triples of two linked groups that have over three singles together."""
        joined = self._joined
        links = self._links
        is_larger = joined.size_around(links.near) + joined.size_around(links.far) > 3
        links = links.where(is_larger & (links.near < links.far))  # each link once
        time_s = joined.singles["time"]
        shift_s = np.column_stack([np.zeros(len(links.row)), time_s[links.near] + links.later_s - time_s[links.far]])
        parts = joined.group[np.column_stack([links.near, links.far])]
        unions, starts = united(joined.singles, joined.starts, parts, shift_s)
        members, _ = triples_of(unions, starts, self._config)
        return join_photons(unions, members) | {WEIGHT: np.ones(len(members), np.float32)}
