"""The accuracy of list-mode against the simulation's truth, pooled over files."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.tables import COINCIDENCES, REJECTED, Summary, Table, hits_of, rows
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.methods import Candidates, assign_lors
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.io.report.page import Report
from mplor_cli.reports.evaluation.published import published_accuracy
from mplor_cli.setup.config.schema import Config

_COUNTS = ("triples", "possible", "assigned", "correct")
_LEAST_TO_JUDGE = 50
#: A share of the possible triples that have two LORs within the radius. In the paper's scanner it is about 0.1%.
_MOST_AMBIGUOUS = 0.01
#: A source narrower than this is a point. Any wider one should be several times as wide as the radius.
_POINT_MM = 8.0
_LEAST_WIDTH_RADII = 5
WRONG_PURE_SOURCE = (
    "the source taken for the pure emitter gives most of the triples, so it is not that; "
    "name the right one in evaluate.pure_source_ids or evaluate.pure_file_ids"
)


def benchmark_accepts(candidates: Candidates) -> np.ndarray:
    """(n,): the paper's benchmark condition, with no threshold after it."""
    settings = candidates.config.assign
    plain = type(settings)(method="benchmark", benchmark_pair_window_kev=settings.benchmark_pair_window_kev)
    return assign_lors(candidates, plain).accepted


def check_truth(names: set[str], config: Config, label: str) -> None:
    if config.evaluate.source_mm is None and "sourcePosX1" not in names:
        raise InputError(
            f"{label}: holds no source positions; set evaluate.source_mm, or have GATE write them and "
            "keep them (input.keep: truth)"
        )


def _by_emitter(triples: Table, marks: dict[str, Any], config: Config) -> dict[str, Any]:
    """The same marks for each emitter's triples: those whose three photons are all from it."""
    if (ids := accuracy.source_numbers(triples)) is None:
        return {}
    own = {one.name: (ids == number).all(axis=1) for number, one in enumerate(config.isotopes.values())}
    return {
        f"{one.name}/{key}": own[one.name] * marks.get(key, False)
        for one in config.emitters
        for key in (*_COUNTS, "assigned_possible")
    }


def _tally(triples: Table, accepted: bool, config: Config) -> Counter[str]:
    """Photons 1 and 2 are the chosen LOR, which is the first candidate."""
    correct = accuracy.correct_candidates(triples, config.evaluate)
    possible = correct.any(axis=1)
    marks: dict[str, Any] = {
        "triples": np.ones(rows(triples)),
        "possible": possible,
        "ambiguous": correct.sum(axis=1) > 1,
    }
    marks["benchmark"] = benchmark_accepts(Candidates(hits_of(triples), config))
    marks["off_origin"] = accuracy.source_positions_mm(triples, config.evaluate).any(axis=(1, 2))
    if accepted:
        marks |= {"assigned": marks["triples"], "assigned_possible": possible, "correct": correct[:, 0]}
    if accepted and "eventID1" in triples:
        pure = accuracy.from_pure_emitter(triples, config.evaluate, list(config.isotopes))
        kind = accuracy.candidate_kinds(triples, pure)[:, 0]
        one_decay = accuracy.same_decay(triples).all(axis=1)
        marks |= {name: kind == index for index, name in enumerate(accuracy.KINDS)}
        marks |= {
            "one_decay": one_decay,
            "pure_one_decay": one_decay & marks["pure_emitter"],
            "good": one_decay & correct[:, 0],
            "tracer_unknown": np.array([pure is None]),
            "pure_photons": np.array([pure is not None and pure.any()]),
        }
    if len(config.emitters) > 1:
        marks |= _by_emitter(triples, marks, config)
    counts = Counter({name: int(np.count_nonzero(marked)) for name, marked in marks.items()})
    x, y, _ = np.rint(accuracy.source_positions_mm(triples, config.evaluate)[possible, 0]).astype(np.int64).T
    counts.update(x_mm=int(x.sum()), y_mm=int(y.sum()), squared_mm2=int((x * x + y * y).sum()))
    return counts


def _why_coarse(counts: Counter[str], radius_mm: float) -> str | None:
    """The reason why wrong LORs of one file would pass for right ones, if they would."""
    if (possible := counts["possible"]) < _LEAST_TO_JUDGE:
        return None
    variance_mm2 = counts["squared_mm2"] / possible - (counts["x_mm"] ** 2 + counts["y_mm"] ** 2) / possible**2
    width_mm = math.sqrt(8 * max(variance_mm2, 0))  # of an even disc
    if _POINT_MM < width_mm < _LEAST_WIDTH_RADII * radius_mm:
        return f"the source is only about {width_mm:.0f} mm wide, so even a scattered LOR often passes that near"
    if counts["ambiguous"] - 3 * math.sqrt(counts["ambiguous"]) > _MOST_AMBIGUOUS * possible:
        return f"in so small a ring {counts['ambiguous'] / possible:.1%} of the triples have two LORs that near"
    return None


def _counted(source: Product, config: Config, job: Invocation) -> Counter[str]:
    names = set(source.tree(COINCIDENCES).dtypes)
    check_truth(names, config, str(source.path))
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
        counts.update(_tally(table, tree == COINCIDENCES, config))
    return counts


def _settings(config: Config) -> dict[str, Any]:
    """What an accuracy is the accuracy of. Jobs may differ in seed, model and FOV, which follow their data."""
    assign = config.assign.model_copy(update={"model": None})
    sections = {name: getattr(config, name) for name in ("resolution", "blur", "coincide")}
    return {"isotope": config.emitter_names, "assign": assign} | sections


@dataclass
class AccuracyPool:
    """The counts of each file. `config` and `record` are the first one's."""

    config: Config
    record: Record
    counts: dict[Path, Counter[str]] = field(default_factory=dict)

    @property
    def total(self) -> Counter[str]:
        return sum(self.counts.values(), Counter())


def pooled(job: Invocation) -> AccuracyPool:
    pool = None
    first = job.paths[0]
    holders: dict[str, Path] = {}
    repeats = []
    shards = set()
    for path in job.paths:
        with Product(path, "listmode") as source:
            config = source.config(job.config)
            pool = pool or AccuracyPool(config, job.record("report", config, source.info))
            if odd := [name for name, value in _settings(config).items() if value != _settings(pool.config)[name]]:
                raise InputError(
                    f"{path}: its {odd[0]} differs from that of {first}, so one accuracy cannot stand for both; "
                    "evaluate them apart"
                )
            pool.counts[path] = _counted(source, config, job)
            prints = [one["fingerprint"] for one in _origins(source.info.inputs) if one["singles"]]
            repeats += [(path, holders[one]) for one in prints if holders.setdefault(one, path) != path]
            shards.add(tuple(source.info.job.get("shard") or ()))
            if path != first:
                pool.record.inputs.append({"path": str(path), "inputs": source.info.inputs})
                pool.record.counts.update(source.info.counts)
                pool.record.doubts = joined_doubts(pool.record.doubts, source.info.doubts)
    assert pool is not None
    if repeats:
        warn(
            "{} and {} come from the same singles, so those count twice and the errors are too small; leave one "
            "out".format(*repeats[0])
        )
    _warn_about_shards(shards, first)
    _warn_about_source(pool.total, pool.config, first)
    return pool


def _origins(inputs: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The files of singles behind a record's inputs."""
    for one in inputs:
        yield from _origins(one.get("inputs", [])) if "fingerprint" not in one else [one]


def _warn_about_shards(shards: set[tuple[int, ...]], first: Path) -> None:
    totals = {shard[1:] for shard in shards}
    if len(shards) > 1 and len(totals) == 1:
        (total,) = totals.pop()
        if missing := [number for number in range(1, total + 1) if (number, total) not in shards]:
            warn(f"{first}: one of {total} shards, of which {listed(missing)} did not come; run or name them too")


def _warn_about_source(counts: Counter[str], config: Config, path: Path) -> None:
    """Even in a body, and for a cascade, more of the chosen LORs pass through their source than this."""
    if counts["assigned"] < _LEAST_TO_JUDGE:
        return
    share = counts["correct"] / counts["assigned"]
    given = config.evaluate.source_mm
    if given is None and not counts["off_origin"] and share < 0.25:
        warn(
            f"{path}: every source position is (0, 0, 0), as in a masked output, and only {share:.0%} of the LORs pass "
            "there, so the accuracy means nothing; have GATE write the positions, or set evaluate.source_mm"
        )
    elif share < 0.03 and config.evaluate.radius_mm >= 10:
        warn(
            f"{path}: only {share:.1%} of the LORs pass their source position, so the accuracy means nothing; check "
            + ("evaluate.source_mm" if given else "that the file's source positions are in the hits' frame and unit")
        )


def _accuracies(counts: Counter[str]) -> Summary:
    summary: Summary = {name: counts[name] for name in _COUNTS}
    for name, whole in (("accuracy", "possible"), ("accuracy_of_assigned", "assigned_possible")):
        summary[name] = accuracy.share(counts["correct"], counts[whole])
        summary[f"{name}_error"] = accuracy.share_error(counts["correct"], counts[whole])
    return summary


def _own_counts(counts: Counter[str], config: Config) -> dict[str, Counter[str]]:
    """Each of several emitters' counts, if the files tell their triples apart."""
    own = {
        one.name: Counter({key.partition("/")[2]: n for key, n in counts.items() if key.startswith(f"{one.name}/")})
        for one in config.emitters
    }
    return own if any(own.values()) else {}


def accuracy_summary(pool: AccuracyPool) -> Summary:
    counts = pool.total
    config = pool.config
    summary = _accuracies(counts) | {
        "possible_fraction": accuracy.share(counts["possible"], counts["triples"]),
        "benchmark_fraction": accuracy.share(counts["benchmark"], counts["triples"]),
        "method": config.assign.method,
    }
    if own := _own_counts(counts, config):
        summary["emitters"] = {name: _accuracies(one) for name, one in own.items()}
    if len(pool.counts) > 1:
        summary["files"] = len(pool.counts)
    if not counts["without_ids"]:
        kinds = {name: accuracy.share(counts[name], counts["assigned"]) for name in accuracy.KINDS}
        if swapped := accuracy.looks_swapped(counts["pure_one_decay"], counts["one_decay"]):
            warn(WRONG_PURE_SOURCE)
        unknown = counts["tracer_unknown"] or (counts["needs_pure"] and not counts["pure_photons"])
        if unknown or swapped:  # one decay's pairs cannot be split by tracer
            kinds = {"random": kinds["random"]}
        summary["lor_fractions"] = kinds
        summary |= {
            f"{name}_fraction": accuracy.share(counts[name], counts["assigned"]) for name in ("one_decay", "good")
        }
    if reason := _why_coarse(next(iter(pool.counts.values())), config.evaluate.radius_mm):
        summary["notes"] = [
            f"evaluate.radius_mm, {config.evaluate.radius_mm:g} mm, is too coarse to mean much here, since {reason}. "
            "Try a smaller one, but keep it above the positron's range."
        ]
    if len(config.emitters) == 1 and (paper := published_accuracy(config)):
        summary["paper_accuracy"] = paper
    return summary


def _row(name: str, counts: Counter[str], kind: str = "file") -> Summary:
    row: Summary = {kind: name}
    shares = (
        {} if counts["without_ids"] or kind != "file" else {"good": accuracy.share(counts["good"], counts["assigned"])}
    )
    for key, value in (_accuracies(counts) | shares).items():
        row |= {key: value} if isinstance(value, int) else {f"{key}_percent": value and 100 * value}
    return row


def accuracy_page(pool: AccuracyPool, summary: Summary) -> Report:
    from mplor_cli.reports.evaluation import plots

    config = pool.config
    example = None
    report = Report(
        f"Accuracy of {config.assign.method} for {config.emitter_names}",
        f"Resolution: {config.resolution}. A triple is possible if one of its three lines of response (LORs) passes "
        f"within {config.evaluate.radius_mm:g} mm of the source, and correct if the chosen one does."
        + "".join(f" {note}" for note in summary.get("notes", ())),
        summary,
    )
    own = [_row(str(path), counts) for path, counts in pool.counts.items()]
    text = (
        "Accuracy is correct over possible, and each error is one binomial standard deviation. In a body or with two "
        "tracers many triples are not possible. Good is the share of the assigned triples that are correct, and have "
        "all three photons from one decay."
    )
    report.table("accuracy", "Accuracy", text, [_row("all", pool.total)] if len(own) > 1 else own)
    emitters = [_row(name, one, "tracer") for name, one in _own_counts(pool.total, config).items()]
    report.table("emitters", "Each gamma emitter", "The sources are taken to be in the order of `tracers`.", emitters)
    histograms = plots.DistanceHistograms(config)
    for path in pool.counts:
        with Product(path, "listmode") as source:
            for table in source.tables(COINCIDENCES):
                histograms.add(table)
                example = example or (plots.telling_triple(table, config) if rows(table) else None)
    text = (
        "The paper's scores of the chosen LORs, whichever method chose, against how far their time-of-flight point "
        "lies from the source. The outer bins take all beyond them."
    )
    report.figure("log_probability", "Scores", text, histograms.figure())
    report.figure(
        "triple",
        "One triple",
        "Seen along the scanner's axis, with the paper's scores.",
        plots.triple_figure(example, config),
    )
    report.table("files", "File by file", "", own if len(own) > 1 else [])
    return report
