"""Compare the accuracies of several methods on the same triples.

Two methods are right about mostly the same triples. So their difference is known far better than their own errors
suggest: its error comes only from the triples that one gets right and the other wrong.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import COINCIDENCES, REJECTED, Summary, hits_of, in_time_order
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.physical.estimate import sample_keys
from mplor_cli.io.products import Product, config_from_record
from mplor_cli.io.record import Record
from mplor_cli.io.report.page import Report
from mplor_cli.reports.evaluation.pooling import FilePool, singles_behind
from mplor_cli.setup.config.schema import Config

#: Of more triples than this, a sample of about so many gives the differences' errors. It bounds the memory.
_MOST_TRIPLES = 4_000_000


class _Outcomes(NamedTuple):
    """Whether a method is right about each of a sample of triples. They are in the order of their `sample_keys`."""

    keys: np.ndarray
    is_correct: np.ndarray


def by_method(records: dict[Path, Record]) -> list[list[Path]]:
    """List-mode files in groups of the same method and cuts, in the order in which those first come."""
    groups: list[tuple[str, list[Path]]] = []
    for path, record in records.items():
        settings = config_from_record(Config(), record).assign
        source = (record.model or {}).get("digest") if settings.family == "own" else None
        method = digest_of(settings.without_paths(), source)
        for group_method, paths in groups:
            if group_method == method and not any(_are_rivals(record, records[other]) for other in paths):
                paths.append(path)
                break
        else:
            groups.append((method, [path]))
    return [paths for _, paths in groups]


def _are_rivals(first: Record, second: Record) -> bool:
    """Whether two files with the same settings hold the same triples, and may have chosen otherwise.

    That is so for two physical models, and for a user's function, which may have read other weights.
    """
    may_differ = first.model != second.model or "function" in (first.model or {})
    has_same_seed = first.config.get("seed") == second.config.get("seed")
    singles = singles_behind(first)
    return may_differ and has_same_seed and bool(singles) and singles == singles_behind(second)


def _labels(pools: Sequence[FilePool]) -> list[str]:
    """Each pool's method, with its first file if that name alone would not tell it from another."""
    methods = [pool.config.assign.method for pool in pools]
    return [
        method if methods.count(method) == 1 else f"{method} in {next(iter(pool.counts))}"
        for method, pool in zip(methods, pools, strict=True)
    ]


def _outcomes(pool: FilePool, share: float) -> _Outcomes:
    """The outcomes of a share of a pool's triples. Every method's pool gives the same triples."""
    keys = []
    is_correct = []
    for path in pool.counts:
        with Product(path, "listmode") as file:
            for tree, table in file.pieces((COINCIDENCES, REJECTED)):
                table_keys = sample_keys(hits_of(in_time_order(table)))
                chosen_is_right = accuracy.correct_candidates(table, pool.config.evaluate)[:, 0]
                in_sample = table_keys <= share
                keys.append(table_keys[in_sample])
                is_correct.append(chosen_is_right[in_sample] & (tree == COINCIDENCES))
    all_keys = np.concatenate(keys)
    order = np.argsort(all_keys, kind="stable")
    return _Outcomes(all_keys[order], np.concatenate(is_correct)[order])


def difference_error(only_first: float, only_second: float, possible: int) -> float:
    """The standard deviation of the difference of two accuracies on the same `possible` triples.

    `only_first` and `only_second` count the triples that just one of the two methods gets right. Two methods that
    never differ may still do so on other triples, so they get the error of one triple.
    """
    variance = only_first + only_second - (only_first - only_second) ** 2 / possible
    return math.sqrt(max(variance, 1.0)) / possible


def comparison(pools: Sequence[FilePool]) -> Summary:
    """Each method's accuracy, and its difference from each earlier one. Other triples than the first's are refused."""
    totals = [pool.total for pool in pools]
    possible = totals[0]["possible"]
    share = min(_MOST_TRIPLES / max(totals[0]["triples"], 1), 1.0)
    outcomes = [_outcomes(pool, share) for pool in pools]
    first_path = next(iter(pools[0].counts))
    methods: Summary = {}
    for label, pool, total, outcome in zip(_labels(pools), pools, totals, outcomes, strict=True):
        if not np.array_equal(outcome.keys, outcomes[0].keys):
            raise InputError(
                f"{next(iter(pool.counts))}: its assign differs from that of {first_path}, so they cannot be pooled, "
                "and it holds other triples, so they cannot be compared; evaluate them apart, or assign the same "
                "coincidences by each method"
            )
        differences = {}
        for (other_label, other), other_outcome in zip(methods.items(), outcomes, strict=False):
            only_this = np.count_nonzero(outcome.is_correct & ~other_outcome.is_correct) / share
            only_other = np.count_nonzero(~outcome.is_correct & other_outcome.is_correct) / share
            differences[other_label] = {
                "accuracy": accuracy.share(total["correct"] - other["correct"], possible),
                "accuracy_error": difference_error(only_this, only_other, possible) if possible else None,
            }
        methods[label] = {
            "assigned": total["assigned"],
            "correct": total["correct"],
            "accuracy": accuracy.share(total["correct"], possible),
            "accuracy_error": accuracy.share_error(total["correct"], possible),
            "correct_of_assigned_fraction": accuracy.share(total["correct"], total["assigned"]),
            "minus": differences,
        }
    return methods


def add_comparison(report: Report, methods: Summary) -> None:
    """Add the tables of the methods' accuracies and of their differences to a report."""

    def in_percent(share: float | None) -> float | None:
        return None if share is None else 100 * share

    def accuracies(figures: Summary, name: str) -> Summary:
        return {name: in_percent(figures["accuracy"]), "error_percent": in_percent(figures["accuracy_error"])}

    method_rows = []
    difference_rows = []
    for label, figures in methods.items():
        counts = {"method": label, "assigned": figures["assigned"], "correct": figures["correct"]}
        method_rows.append(counts | accuracies(figures, "accuracy_percent"))
        for other, difference in figures["minus"].items():
            difference_rows.append({"method": label, "minus": other} | accuracies(difference, "difference_percent"))
    report.table("methods", "The methods", "All chose among the same triples.", method_rows)
    text = "In points of accuracy. The error is one standard deviation, and allows for the triples being the same."
    report.table("differences", "Their differences", text, difference_rows)
