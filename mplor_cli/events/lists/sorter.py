"""A scanner's own sorter, which turns singles into the rows of a list. `coincide.sorter` names its kind.

Take three singles a, b and c, in time order and close together. Before the policy and the cuts, they pair so:

- `all_open`: every single opens a window, which gives ab, ac and bc. Most scanners do that, and GATE 10 by default.
- `one_window`: only a opens one, and all the pairs in it count: ab, ac and bc. That is GATE 9's default.
- `one_window_opener`: likewise, but only the pairs with a: ab and ac. GATE 10 does that with one window.
- `sequential`: each single pairs with the next alone: ab and bc.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from mplor_cli.base.tables import ROW, Table, join_photons, ranges, rows
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences.grouping import group_by_window
from mplor_cli.events.coincidences.policies import PairRules, all_pairs, chosen_pairs
from mplor_cli.events.coincidences.stretches import rows_before_end, stretches
from mplor_cli.events.lists.rows import IS_DELAYED, KEY
from mplor_cli.setup.config.coincide import Coincide


def _opened_pairs(time_s: np.ndarray, offset_s: float, window_s: float) -> np.ndarray:
    """Each single with all the later ones in the window that it opens, as (n, 2) rows."""
    first = np.arange(1, len(time_s) + 1)
    if offset_s:
        first = np.searchsorted(time_s, time_s + offset_s)
    stop = np.searchsorted(time_s, time_s + offset_s + window_s)
    return np.column_stack(ranges(first, np.maximum(stop - first, 0)))


def prompt_pairs(singles: Table, settings: Coincide, rules: PairRules) -> np.ndarray:
    """The prompt rows that the sorter makes of singles in time order, as (n, 2) rows of those."""
    window_s = settings.window_ns / NS_PER_S
    if settings.sorter in ("all_open", "sequential"):
        pairs = _opened_pairs(singles["time"], 0.0, window_s)
        if settings.sorter == "sequential":
            pairs = pairs[pairs[:, 1] == pairs[:, 0] + 1]
        return chosen_pairs(singles, pairs[:, 0], pairs, rules)
    starts = group_by_window(singles["time"], window_s)
    window, pairs = all_pairs(starts[:-1], np.diff(starts))
    is_candidate = (pairs[:, 0] == starts[window]) | (settings.sorter == "one_window")
    return chosen_pairs(singles, window[is_candidate], pairs[is_candidate], rules)


def pairs_written(triples: Table, settings: Coincide, rules: PairRules) -> np.ndarray:
    """Which rows the sorter would write for each of n triples, if nothing else came near it.

    The triples' photons must be in time order. The result is (n, 3), for the pairs ab, ac and bc.
    """
    count = rows(triples)
    names = [name[:-1] for name in triples if name.endswith("3")]
    singles = {name: np.column_stack([triples[f"{name}{photon}"] for photon in "123"]).ravel() for name in names}
    apart_s = 10 * settings.window_ns / NS_PER_S
    singles["time"] = singles["time"] - np.repeat(triples["time1"], 3) + np.repeat(apart_s * np.arange(count), 3)
    triple, photon = np.divmod(prompt_pairs(singles, settings, rules), 3)
    is_written = np.zeros((count, 3), bool)
    is_written[triple[:, 0], photon.sum(axis=1) - 1] = True
    return is_written


def _settled_singles(settings: Coincide, singles: Table) -> int:
    """How many singles' windows have all closed. The count ends before a single that opens one for certain."""
    window_s = settings.window_ns / NS_PER_S
    reach_s = 2 * window_s + settings.offset_ns / NS_PER_S
    starts = group_by_window(singles["time"], window_s)
    return int(starts[np.searchsorted(starts, rows_before_end(singles, reach_s))])


def sorted_rows(
    ordered: Iterable[Table], settings: Coincide, prompt_rules: PairRules, delayed_rules: PairRules
) -> Iterator[Table]:
    """The list that the sorter makes of singles in time order. Its rows have exact keys, and are in time order."""
    for singles, _, stop, _ in stretches(ordered, partial(_settled_singles, settings)):
        pairs = prompt_pairs(singles, settings, prompt_rules)
        prompts = len(pairs)
        if settings.has_delayed:
            delayed = _opened_pairs(singles["time"], settings.offset_ns / NS_PER_S, settings.window_ns / NS_PER_S)
            pairs = np.concatenate([pairs, chosen_pairs(singles, delayed[:, 0], delayed, delayed_rules)])
        order = np.argsort(pairs[:, 0], kind="stable")
        order = order[pairs[order, 0] < stop]
        pairs = pairs[order]
        keys = {f"{KEY}{end + 1}": singles[ROW][pairs[:, end]] for end in range(2)}
        yield join_photons(singles, pairs) | keys | {"time": singles["time"][pairs[:, 0]], IS_DELAYED: order >= prompts}
