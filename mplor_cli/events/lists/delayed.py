"""The delayed events of a list, which estimate its random doubles and triples.

Join the delayed rows as if they were prompt ones. A *cluster* that then holds a delayed row is made of unrelated
parts, just as a random event is. One of two singles stands for a random double, and one of three for a random triple.

The weights make each kind count once. They are for a sorter in which every single opens a window, of length w.

Take a double whose singles are d apart, and a further single that makes a good pair with both. It joins the double
within 2 w + d. It gives two delayed rows within 2 w - 2 d, and one within 4 d. So a cluster with just one counts 3/4.

Three unrelated singles are counted too often in that way, since any two may be the double. The clusters of two delayed
rows alone make up for that.
"""

import numpy as np

from mplor_cli.base.tables import Table, concat, join_photons, per_photon, reorder_photons, rows, take
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.coincidences.larger_groups import triples_of
from mplor_cli.events.coincidences.policies import are_apart
from mplor_cli.events.coincidences.randoms import WEIGHT
from mplor_cli.events.lists.joining import Joined, Matched
from mplor_cli.events.lists.rows import IS_DELAYED, end_pairs, ends_of
from mplor_cli.events.lists.sorter import pairs_written
from mplor_cli.setup.config.schema import Config

#: The weight of a prompt row with one delayed row, if the third pair is good too.
_ONE_OF_TWO_ROWS = 3 / 4
#: Three unrelated singles with three good pairs are a triple within 6 w^2. The clusters with a prompt row count them
#: within 15 w^2, and they give two delayed rows alone within 6 w^2. So each of those takes off this much.
_ALL_GOOD_EXCESS = 3 / 2
#: With only two good pairs these are 4, 8 and 4 w^2. But two delayed rows alone must then count as a random, since
#: their outer singles may be of one decay. That leaves an excess of 8 w^2. It is taken off by the clusters with three
#: good pairs, whose singles are surely unrelated, and of which there are 2 w^2 for each choice of the middle single.
_TWO_GOOD_EXCESS = 8 / 2


class DelayedEvents:
    """Finds the delayed events of some rows. Only the clusters that begin in the `settled` range of rows give any."""

    def __init__(self, matched: Matched, groups: Joined, settled: tuple[int, int], config: Config) -> None:
        self._table = matched.table
        self._groups = groups
        self._config = config
        self._rules, _ = pair_rules(config, trusts_ids=False)
        self._offset_s = config.coincide.offset_ns / NS_PER_S
        self._clusters = matched.clusters(self._offset_s)
        self._starts = self._clusters.starts_within(*settled)

        # Each of these has a value for each row.
        first_row, stop_row = settled
        row = np.arange(rows(self._table))
        self._is_settled = (row >= first_row) & (row < stop_row)
        self._is_delayed = self._table[IS_DELAYED]
        self._cluster_size = self._clusters.size_around(self._clusters.of_rows[:, 0])
        self._is_double = self._is_settled & ~self._is_delayed & (groups.size_around(groups.of_rows[:, 0]) == 2)
        is_lone = groups.size_around(groups.of_rows[:, 0]) == 1
        self._is_delayed_double = self._is_settled & is_lone & (self._cluster_size == 2)

    def counts(self) -> dict[str, int]:
        """The counts from which `list_rates` works out the pile-up and the rate of the singles."""
        groups = self._groups
        is_linked = np.zeros(len(groups.group), bool)
        is_linked[groups.of_rows[self._is_delayed]] = True
        linked_singles = is_linked[groups.of_rows[self._is_double]]
        is_counted = self._is_delayed & self._is_settled
        is_in_prompts = groups.size_around(groups.of_rows[is_counted]) > 1
        chance_sizes = groups.size_around(groups.by_chance[is_counted])[~is_in_prompts]
        return {
            "linked_doubles": int(np.count_nonzero(linked_singles.any(axis=1))),
            "linked_singles_of_doubles": int(np.count_nonzero(linked_singles)),
            "delayed_singles_in_prompts": int(np.count_nonzero(is_in_prompts)),
            "chance_links_on_doubles": int(np.count_nonzero(chance_sizes == 2)),
            "chance_matches": int(np.count_nonzero(chance_sizes)),
        }

    def doubles(self) -> Table:
        """The delayed doubles, whose second photons keep their own, later times."""
        table = take(self._table, self._is_delayed_double)
        return join_photons(ends_of(table), end_pairs(table))

    def triples(self) -> Table:
        """The delayed triples, each with its weight and with its photons in time order."""
        triples = concat([self._from_clusters(), self._by_chance()])
        triples = take(triples, triples[WEIGHT] != 0)
        return take(triples, np.argsort(triples["time1"], kind="stable"))

    def _clusters_with(self, is_marked: np.ndarray) -> np.ndarray:
        """Which clusters hold one of the marked rows."""
        clusters = self._clusters
        return np.bincount(clusters.group[clusters.of_rows[is_marked, 0]], minlength=len(clusters.sizes)) > 0

    def _from_clusters(self) -> Table:
        """The triples that the clusters with a delayed row give, as prompt groups would."""
        clusters = self._clusters
        members, _ = triples_of(clusters.singles, self._starts, self._config)
        members = members[self._clusters_with(self._is_delayed)[clusters.group[members[:, 0]]]]
        is_three = clusters.size_around(members[:, 0]) == 3
        weight = np.ones(len(members), np.float32)
        weight[is_three] = self._weights(members[is_three])
        return join_photons(clusters.singles, members) | {WEIGHT: weight}

    def _weights(self, members: np.ndarray) -> np.ndarray:
        """The weights of clusters of three, whose singles are the (n, 3) `members`."""
        clusters = self._clusters
        settings = self._config.coincide
        prompt_rows = clusters.pairs_with_rows(members, ~self._is_delayed).sum(axis=1)
        delayed_rows = clusters.pairs_with_rows(members, self._is_delayed).sum(axis=1)
        are_all_good = clusters.good_pairs(members, self._rules).all(axis=1)

        with_double = np.where(are_all_good & (delayed_rows == 1), _ONE_OF_TWO_ROWS, 1.0)
        without_double = np.where(are_all_good, -_ALL_GOOD_EXCESS - _TWO_GOOD_EXCESS * self._odds_of_bad_pair(), 1.0)
        weight = np.select([prompt_rows == 1, prompt_rows == 0], [with_double, without_double])
        if settings.delayed_multiples not in (None, "takeAllGoods"):
            # Such a policy spoils a delayed window that holds two related singles. Those that they open are as many.
            weight *= np.where(are_all_good & (prompt_rows == 0), 1, 2 * ~self._has_one_opener(members))
        if (settings.sorter, settings.multiples) != ("all_open", "takeAllGoods"):
            triples = join_photons(clusters.singles, members)
            weight *= pairs_written(triples, settings, self._rules).sum(axis=1) >= 2
        return np.asarray(weight)

    def _has_one_opener(self, members: np.ndarray) -> np.ndarray:
        """Which clusters of three have a single that is in no prompt row, and that opened all their delayed rows."""
        clusters = self._clusters
        is_opener = np.zeros(len(clusters.group), bool)
        is_opener[clusters.of_rows[self._is_delayed, 0]] = True
        is_paired = np.zeros(len(clusters.group), bool)
        is_paired[clusters.of_rows[~self._is_delayed]] = True
        return np.asarray((is_opener[members].sum(axis=1) == 1) & (is_opener & ~is_paired)[members].any(axis=1))

    def _odds_of_bad_pair(self) -> float:
        """The odds that two unrelated singles are no good pair, if each makes a good one with a third."""
        singles = self._groups.singles
        middle, outer = self._groups.of_rows[self._is_delayed].T
        unrelated = np.roll(outer, len(outer) // 2)
        is_linked = are_apart(singles, np.column_stack([middle, unrelated]), self._rules)
        is_good = are_apart(singles, np.column_stack([outer, unrelated])[is_linked], self._rules)
        return np.count_nonzero(~is_good) / (np.count_nonzero(is_good) + 1)

    def _by_chance(self) -> Table:
        """The triples that stand for rows which were joined only because they share a crystal.

        Two doubles then pass for a triple, which adds a random. A double and a delayed one pass for a delayed triple,
        which is taken off. Each is the matched double, with the other end of the row that matched it.
        """
        groups = self._groups
        may_match = (self._is_double | self._is_delayed_double)[:, None]
        row, end = np.nonzero(may_match & (groups.size_around(groups.by_chance) == 2))
        matched = groups.by_chance[row, end]
        mate = 2 * groups.starts[groups.group[matched]] + 1 - matched
        triples = join_photons(groups.singles, np.column_stack([matched, mate, groups.of_rows[row, 1 - end]]))

        is_delayed = self._is_delayed[row]
        later_s = self._table["time2"][row] - self._table["time1"][row] - self._offset_s * is_delayed
        triples["time3"] = triples["time1"] + np.where(end == 0, later_s, -later_s)
        triples[WEIGHT] = np.where(is_delayed, -1, 1).astype(np.float32)
        return reorder_photons(triples, np.argsort(per_photon(triples, "time"), axis=1, kind="stable"))
