"""The accuracy of list-mode against the simulation's truth, pooled over files.

A triple is possible if one of its three LORs passes near its source, and correct if the chosen one does. `pooled`
counts such triples in each file. `accuracy_summary` and `accuracy_page` turn the counts into shares.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import COINCIDENCES, REJECTED, Summary, Table, hits_of, rows
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.methods import Candidates, assign_lors
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product, config_from_record
from mplor_cli.io.report.page import Report, Row
from mplor_cli.reports.evaluation.comparison import add_comparison
from mplor_cli.reports.evaluation.pooling import FilePool
from mplor_cli.reports.evaluation.published import published_accuracy
from mplor_cli.setup.config.schema import Config

#: The counts that a summary shows as they are.
_COUNTS = ("triples", "possible", "assigned", "correct")
#: With fewer triples than this, neither the radius nor the source's position is called into doubt.
_LEAST_TO_JUDGE = 50
#: The radius is too coarse if a larger share of the possible triples has two LORs within it. In the paper's scanner
#: that share is about 0.1%.
_MOST_AMBIGUOUS = 0.01
#: A source narrower than this is a point.
_POINT_MM = 8.0
#: Any wider source should be this many times as wide as the radius.
_LEAST_WIDTH_RADII = 5
#: Source positions that are all zero are taken to be masked if a smaller share of the chosen LORs passes there.
_LEAST_CORRECT_AT_ORIGIN = 0.25
#: Even in a body, and for a cascade, a larger share of the chosen LORs than this passes through their source.
_LEAST_CORRECT = 0.03
#: That check is made only for a radius of at least this.
_LEAST_CHECKED_RADIUS_MM = 10
WRONG_PURE_SOURCE = (
    "the source taken for the pure emitter gives most of the triples, so it is not that; "
    "name the right one in evaluate.pure_source_ids or evaluate.pure_file_ids"
)

#: For each name of a count, the mask of the triples that it counts.
_Marks = dict[str, Any]


def benchmark_accepts(candidates: Candidates) -> np.ndarray:
    """Which of n triples meet the paper's benchmark condition, with no threshold after it."""
    settings = candidates.config.assign
    plain = type(settings)(method="benchmark", benchmark_pair_window_kev=settings.benchmark_pair_window_kev)
    return assign_lors(candidates, plain).accepted


def _marks_by_emitter(triples: Table, marks: _Marks, config: Config) -> _Marks:
    """The main marks again for each emitter, as `emitter/name`. Its triples are those with all photons from it."""
    source_numbers = accuracy.source_numbers(triples)
    if source_numbers is None:
        return {}
    is_from = {
        isotope.name: (source_numbers == number).all(axis=1) for number, isotope in enumerate(config.isotopes.values())
    }
    return {
        f"{emitter.name}/{name}": is_from[emitter.name] & marks[name]
        for emitter in config.emitters
        for name in (*_COUNTS, "assigned_possible")
        if name in marks
    }


def _marks_from_ids(triples: Table, is_correct: np.ndarray, config: Config) -> _Marks:
    """The marks that need the simulation's event ids. The last two are single flags, for the whole table."""
    pure = accuracy.from_pure_emitter(triples, config.evaluate, list(config.isotopes))
    kind = accuracy.candidate_kinds(triples, pure)[:, 0]
    one_decay = accuracy.same_decay(triples).all(axis=1)
    marks: _Marks = {name: kind == index for index, name in enumerate(accuracy.KINDS)}
    return marks | {
        "one_decay": one_decay,
        "pure_one_decay": one_decay & marks["pure_emitter"],
        "good": one_decay & is_correct,
        "tracer_unknown": np.array([pure is None]),
        "pure_photons": np.array([pure is not None and pure.any()]),
    }


def _tally(triples: Table, config: Config, accepted: bool) -> Counter[str]:
    """Count a table of accepted or of rejected triples. Photons 1 and 2 are the chosen LOR, the first candidate.

    The counts also hold sums of the possible triples' source positions, from which `_why_coarse` has a width.
    """
    correct = accuracy.correct_candidates(triples, config.evaluate)
    possible = correct.any(axis=1)
    every = np.ones(rows(triples), bool)
    marks: _Marks = {
        "triples": every,
        "possible": possible,
        "ambiguous": correct.sum(axis=1) > 1,
        "benchmark": benchmark_accepts(Candidates(hits_of(triples), config)),
        "off_origin": accuracy.source_positions_mm(triples, config.evaluate).any(axis=(1, 2)),
    }
    if accepted:
        marks |= {"assigned": every, "assigned_possible": possible, "correct": correct[:, 0]}
    if accepted and "eventID1" in triples:
        marks |= _marks_from_ids(triples, correct[:, 0], config)
    if len(config.emitters) > 1:
        marks |= _marks_by_emitter(triples, marks, config)
    counts = Counter({name: int(np.count_nonzero(marked)) for name, marked in marks.items()})

    source_mm = accuracy.source_positions_mm(triples, config.evaluate)[possible, 0]
    x_mm, y_mm, _ = np.rint(source_mm).astype(np.int64).T
    counts.update(x_mm=int(x_mm.sum()), y_mm=int(y_mm.sum()), squared_mm2=int((x_mm * x_mm + y_mm * y_mm).sum()))
    return counts


def _why_coarse(counts: Counter[str], radius_mm: float) -> str | None:
    """The reason why wrong LORs of one file would pass for right ones, if they would."""
    possible = counts["possible"]
    if possible < _LEAST_TO_JUDGE:
        return None
    variance_mm2 = counts["squared_mm2"] / possible - (counts["x_mm"] ** 2 + counts["y_mm"] ** 2) / possible**2
    width_mm = math.sqrt(8 * max(variance_mm2, 0))  # of an even disc
    if _POINT_MM < width_mm < _LEAST_WIDTH_RADII * radius_mm:
        return f"the source is only about {width_mm:.0f} mm wide, so even a scattered LOR often passes that near"
    surely_ambiguous = counts["ambiguous"] - 3 * math.sqrt(counts["ambiguous"])
    if surely_ambiguous > _MOST_AMBIGUOUS * possible:
        return f"in so small a ring {counts['ambiguous'] / possible:.1%} of the triples have two LORs that near"
    return None


def _counted(job: Invocation, source: Product) -> Counter[str]:
    """The counts of one list-mode file, over its accepted and its rejected triples."""
    config = config_from_record(job.config, source.info)
    names = set(source.tree(COINCIDENCES).dtypes)
    accuracy.check_truth(names, config.evaluate, str(source.path))
    for key, branch in (("pure_source_ids", "sourceID1"), ("pure_file_ids", "fileID1")):
        if getattr(config.evaluate, key) is not None and branch not in names:
            raise InputError(
                f"{source.path}: has no {branch[:-1]}, which evaluate.{key} needs; "
                "remove that key (GATE 10 shows F-18 by the attribute EventKineticEnergy)"
            )
    counts = Counter(
        without_ids=int("eventID1" not in names), needs_pure=int(accuracy.needs_pure_photon(names, config.evaluate))
    )
    for tree, table in job.pieces_of(source, (COINCIDENCES, REJECTED)):
        counts.update(_tally(table, config, accepted=tree == COINCIDENCES))
    return counts


def pooled(job: Invocation, paths: Sequence[Path]) -> FilePool:
    """Count the triples of one method's list-mode files, and warn of what would make their accuracy misleading."""
    pool = FilePool.of(job, paths, "listmode", partial(_counted, job))
    _warn_about_source(pool.total, pool.config, paths[0])
    return pool


def _warn_about_source(counts: Counter[str], config: Config, path: Path) -> None:
    """Warn if so few of the chosen LORs pass their source that its position must be wrong."""
    if counts["assigned"] < _LEAST_TO_JUDGE:
        return
    share = counts["correct"] / counts["assigned"]
    given_mm = config.evaluate.source_mm
    if given_mm is None and not counts["off_origin"] and share < _LEAST_CORRECT_AT_ORIGIN:
        warn(
            f"{path}: every source position is (0, 0, 0), as in a masked output, and only {share:.0%} of the LORs pass "
            "there, so the accuracy means nothing; have GATE write the positions, or set evaluate.source_mm"
        )
    elif share < _LEAST_CORRECT and config.evaluate.radius_mm >= _LEAST_CHECKED_RADIUS_MM:
        warn(
            f"{path}: only {share:.1%} of the LORs pass their source position, so the accuracy means nothing; check "
            + ("evaluate.source_mm" if given_mm else "that the file's source positions are in the hits' frame and unit")
        )


def _accuracies(counts: Counter[str]) -> Summary:
    """The main counts, and the correct share of the possible triples and of the assigned ones among those."""
    summary: Summary = {name: counts[name] for name in _COUNTS}
    for name, whole in (("accuracy", "possible"), ("accuracy_of_assigned", "assigned_possible")):
        summary[name] = accuracy.share(counts["correct"], counts[whole])
        summary[f"{name}_error"] = accuracy.share_error(counts["correct"], counts[whole])
    return summary


def _counts_by_emitter(total: Counter[str], config: Config) -> dict[str, Counter[str]]:
    """Each of several emitters' counts, if the files tell their triples apart."""
    by_emitter = {}
    for emitter in config.emitters:
        keys = [key for key in total if key.startswith(f"{emitter.name}/")]
        by_emitter[emitter.name] = Counter({key.partition("/")[2]: total[key] for key in keys})
    return by_emitter if any(by_emitter.values()) else {}


def _fractions_from_ids(counts: Counter[str]) -> Summary:
    """The shares of the assigned triples that only event ids can give. Warns if the pure emitter looks wrong."""
    kinds = {name: accuracy.share(counts[name], counts["assigned"]) for name in accuracy.KINDS}
    is_swapped = accuracy.looks_swapped(counts["pure_one_decay"], counts["one_decay"])
    if is_swapped:
        warn(WRONG_PURE_SOURCE)
    is_tracer_unknown = counts["tracer_unknown"] or (counts["needs_pure"] and not counts["pure_photons"])
    if is_tracer_unknown or is_swapped:  # one decay's pairs cannot be split by tracer
        kinds = {"random": kinds["random"]}
    return {
        "lor_fractions": kinds,
        "one_decay_fraction": accuracy.share(counts["one_decay"], counts["assigned"]),
        "good_fraction": accuracy.share(counts["good"], counts["assigned"]),
    }


def _caution(counts: Counter[str]) -> Summary:
    """A `caution` if most of the accepted LORs are wrong, which the accuracy alone would hide."""
    wrong = counts["assigned"] - counts["correct"]
    if wrong <= counts["correct"]:
        return {}
    return {
        "caution": f"Most accepted LORs are wrong: {wrong / counts['assigned']:.0%} of them miss their decay. The "
        f"accuracy counts only the {counts['possible'] / counts['triples']:.0%} of the triples that have a right LOR "
        "to choose. `mplor study threshold` finds a cut."
    }


def accuracy_summary(pool: FilePool) -> Summary:
    """The figures that `evaluate` returns for list-mode. Shares run from zero to one."""
    counts = pool.total
    config = pool.config
    summary = _caution(counts) | _accuracies(counts)
    summary |= {
        "correct_of_assigned_fraction": accuracy.share(counts["correct"], counts["assigned"]),
        "possible_fraction": accuracy.share(counts["possible"], counts["triples"]),
        "benchmark_fraction": accuracy.share(counts["benchmark"], counts["triples"]),
        "method": config.assign.method,
    }
    if by_emitter := _counts_by_emitter(counts, config):
        summary["emitters"] = {name: _accuracies(emitter_counts) for name, emitter_counts in by_emitter.items()}
    if len(pool.counts) > 1:
        summary["files"] = len(pool.counts)
    if not counts["without_ids"]:
        summary |= _fractions_from_ids(counts)
    first_file_counts = next(iter(pool.counts.values()))
    if reason := _why_coarse(first_file_counts, config.evaluate.radius_mm):
        summary["notes"] = [
            f"evaluate.radius_mm, {config.evaluate.radius_mm:g} mm, is too coarse to mean much here, since {reason}. "
            "Try a smaller one, but keep it above the positron's range."
        ]
    if len(config.emitters) == 1:
        paper = published_accuracy(config)
        if paper:
            summary["paper_accuracy"] = paper
    return summary


def _in_percent(figures: Summary) -> Row:
    """Some figures for a table: counts stay as they are, and shares become percentages."""
    row: Row = {}
    for key, value in figures.items():
        if isinstance(value, int):
            row[key] = value
        else:
            row[f"{key}_percent"] = None if value is None else 100 * value
    return row


def _file_row(name: str, counts: Counter[str]) -> Row:
    figures = _accuracies(counts)
    if not counts["without_ids"]:
        figures["good"] = accuracy.share(counts["good"], counts["assigned"])
    return {"file": name, **_in_percent(figures)}


def _add_figures(report: Report, pool: FilePool) -> None:
    """Read the files again, to plot the chosen LORs' scores and to draw one triple."""
    from mplor_cli.reports.evaluation import plots

    config = pool.config
    histograms = plots.DistanceHistograms(config)
    example = None
    for path in pool.counts:
        with Product(path, "listmode") as source:
            for table in source.tables(COINCIDENCES):
                histograms.add(table)
                if example is None and rows(table):
                    example = plots.telling_triple(table, config)
    text = (
        "The paper's scores of the chosen LORs, whichever method chose, against how far their time-of-flight point "
        "lies from the source. The outer bins take all beyond them."
    )
    report.figure("log_probability", "Scores", text, histograms.figure())
    text = "Seen along the scanner's axis, with the paper's scores."
    report.figure("triple", "One triple", text, plots.triple_figure(example, config))


def accuracy_page(pool: FilePool, summary: Summary) -> Report:
    """The report on list-mode's accuracy, with `summary` as its headlines. Any other methods are only compared."""
    config = pool.config
    report = Report(
        f"Accuracy of {config.assign.method} for {config.emitter_names}",
        f"Resolution: {config.resolution}. A triple is possible if one of its three lines of response (LORs) passes "
        f"within {config.evaluate.radius_mm:g} mm of the source, and correct if the chosen one does."
        + "".join(f" {note}" for note in summary.get("notes", ())),
        summary,
    )
    if "caution" in summary:
        report.problems.append(summary["caution"])
    add_comparison(report, summary.get("methods", {}))
    file_rows = [_file_row(str(path), counts) for path, counts in pool.counts.items()]
    is_pooled = len(file_rows) > 1
    text = (
        "Accuracy is correct over possible, and each error is one binomial standard deviation. In a body or with two "
        "tracers many triples are not possible. Good is the share of the assigned triples that are correct, and have "
        "all three photons from one decay."
    )
    report.table(
        "accuracy",
        f"Accuracy of {config.assign.method}",
        text,
        [_file_row("all", pool.total)] if is_pooled else file_rows,
    )
    emitter_rows = [
        {"tracer": name, **_in_percent(_accuracies(counts))}
        for name, counts in _counts_by_emitter(pool.total, config).items()
    ]
    text = "The sources are taken to be in the order of `tracers`."
    report.table("emitters", "Each gamma emitter", text, emitter_rows)
    _add_figures(report, pool)
    if is_pooled:
        report.table("files", "File by file", "", file_rows)
    return report
