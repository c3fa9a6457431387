"""Measure list-mode against the simulation's truth, or an image against its phantom."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import COINCIDENCES, REJECTED, Summary, Table, hits_of, rows
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.io.volumes import Volume, is_image, read_image
from mplor_cli.physics import accuracy
from mplor_cli.physics.assignment import Candidates, assign_lors
from mplor_cli.reports.published import published_accuracy
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.loader import inherited
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import Phantom, Tracer
from mplor_cli.tomography.merit import Regions
from mplor_cli.tomography.nema_merit import image_quality

_LEAST_TO_JUDGE = 50
SUMMARY_FILE = "summary.json"
WRONG_PURE_SOURCE = (
    "the source taken for the pure emitter gives most of the triples, so it is not that; "
    "name the right one in evaluate.pure_source_ids or evaluate.pure_file_ids"
)


@heeds_strict
def evaluate(
    path: PathLike, output: PathLike | None = None, config: Config | None = None, *, options: Options | None = None
) -> Summary:
    """The paper's accuracy of ROOT list-mode, or the CRC and XR of a NIfTI image.

    With `output`, that folder gets the summary and plots.
    """
    job = Invocation("evaluate", path, config, options)
    measure = _evaluate_image if is_image(job.only_path) else _evaluate_listmode
    if output is None:
        return measure(job, None, Path())
    with job.working([Path(output) / SUMMARY_FILE]) as (outputs, _):
        return measure(job, outputs, Path(output))


def benchmark_accepts(candidates: Candidates) -> np.ndarray:
    """(n,): the paper's benchmark condition, with no threshold after it."""
    settings = candidates.config.assign
    plain = type(settings)(method="benchmark", benchmark_pair_window_kev=settings.benchmark_pair_window_kev)
    return assign_lors(candidates, plain).accepted


def check_truth(names: set[str], config: Config, label: str) -> None:
    if config.evaluate.source_mm is None and "sourcePosX1" not in names:
        raise InputError(
            f"{label}: holds no source positions; set evaluate.source_mm, or keep them (input.keep: truth)"
        )


def _tally(triples: Table, accepted: bool, config: Config) -> Counter[str]:
    """Photons 1 and 2 are the chosen LOR, which is the first candidate."""
    correct = accuracy.correct_candidates(triples, config.evaluate)
    possible = correct.any(axis=1)
    marks: dict[str, Any] = {"triples": np.ones(rows(triples)), "possible": possible}
    marks["benchmark"] = benchmark_accepts(Candidates(hits_of(triples), config))
    marks["off_origin"] = accuracy.source_positions_mm(triples, config.evaluate).any(axis=(1, 2))
    if accepted:
        marks |= {"assigned": marks["triples"], "assigned_possible": possible, "correct": correct[:, 0]}
    if accepted and "eventID1" in triples:
        pure = accuracy.from_pure_emitter(triples, config.evaluate)
        kind, one_decay = accuracy.candidate_kinds(triples, pure)[:, 0], accuracy.same_decay(triples).all(axis=1)
        marks |= {name: kind == index for index, name in enumerate(accuracy.KINDS)}
        marks |= {
            "one_decay": one_decay,
            "pure_one_decay": one_decay & marks["pure_emitter"],
            "good": one_decay & correct[:, 0],
            "tracer_unknown": np.array([pure is None]),
            "pure_photons": np.array([pure is not None and pure.any()]),
        }
    return Counter({name: int(np.count_nonzero(marked)) for name, marked in marks.items()})


def _evaluate_listmode(job: Invocation, outputs: Outputs | None, folder: Path) -> Summary:
    with Product(job.only_path, "listmode") as source:
        config = source.config(job.config)
        names = set(source.tree(COINCIDENCES).dtypes)
        check_truth(names, config, str(source.path))
        for key, branch in (("pure_source_ids", "sourceID1"), ("pure_file_ids", "fileID1")):
            if getattr(config.evaluate, key) is not None and branch not in names:
                raise InputError(
                    f"{source.path}: has no {branch[:-1]}, which evaluate.{key} needs; "
                    "remove that key (GATE 10 shows F-18 by the attribute EventKineticEnergy)"
                )
        counts: Counter[str] = Counter()
        for tree, table in job.pieces_of(source, (COINCIDENCES, REJECTED)):
            counts.update(_tally(table, tree == COINCIDENCES, config))
        if accuracy.needs_pure_photon(names, config.evaluate) and not counts["pure_photons"]:
            counts["tracer_unknown"] = 1
        _warn_about_source(counts, config, source.path)
        summary = _accuracy_summary(counts, config, "eventID1" in names)
        if outputs is not None:
            _draw(source.tables(COINCIDENCES), config, outputs, folder)
            record = job.record("report", config, source.info)
            outputs.stage(folder / SUMMARY_FILE).write_text(
                json.dumps(summary | {"record": record.as_dict()}, indent=1)
            )
    return summary


def _warn_about_source(counts: Counter[str], config: Config, path: Path) -> None:
    """Even in a body, and for a cascade, more of the chosen LORs pass through their source than this."""
    if counts["assigned"] < _LEAST_TO_JUDGE:
        return
    share, given = counts["correct"] / counts["assigned"], config.evaluate.source_mm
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


def _accuracy_summary(counts: Counter[str], config: Config, has_ids: bool) -> Summary:
    summary: Summary = {name: counts[name] for name in ("triples", "possible", "assigned", "correct")}
    summary |= {
        "accuracy": accuracy.share(counts["correct"], counts["possible"]),
        "accuracy_of_assigned": accuracy.share(counts["correct"], counts["assigned_possible"]),
        "possible_fraction": accuracy.share(counts["possible"], counts["triples"]),
        "benchmark_fraction": accuracy.share(counts["benchmark"], counts["triples"]),
        "method": config.assign.method,
    }
    if has_ids:
        kinds = {name: accuracy.share(counts[name], counts["assigned"]) for name in accuracy.KINDS}
        if swapped := accuracy.looks_swapped(counts["pure_one_decay"], counts["one_decay"]):
            warn(WRONG_PURE_SOURCE)
        if counts["tracer_unknown"] or swapped:  # one decay's pairs cannot be split by tracer
            kinds = {"random": kinds["random"]}
        summary["lor_fractions"] = kinds
        summary |= {
            f"{name}_fraction": accuracy.share(counts[name], counts["assigned"]) for name in ("one_decay", "good")
        }
    if paper := published_accuracy(config):
        summary["paper_accuracy"] = paper
    return summary


def _draw(tables: Iterator[Table], config: Config, outputs: Outputs, folder: Path) -> None:
    from mplor_cli.plots import triples as plots

    paths = [folder / "log_probability.png", folder / "triple.png"]
    outputs.announce(paths)
    histograms, example = plots.DistanceHistograms(config), None
    for table in tables:
        histograms.add(table)
        example = example or (plots.telling_triple(table, config) if rows(table) else None)
    histograms.figure().savefig(outputs.stage(paths[0]))
    plots.triple_figure(example, config).savefig(outputs.stage(paths[1]))


def _evaluate_image(job: Invocation, outputs: Outputs | None, folder: Path) -> Summary:
    volume = read_image(job.only_path, job.config.images)
    recorded = volume.record.config if volume.record else {}
    config = inherited(job.config, recorded, ())
    if config.phantom is None or not (config.phantom.background or config.phantom.body):
        raise ConfigError(
            f"{job.only_path}: judging an image needs a phantom with a background; pass --set phantom=heterogeneity"
        )
    tracer: Any = volume.record.job.get("tracer", "isotope") if volume.record else "isotope"
    summary = _judged(volume, config.phantom, tracer, job.only_path)
    if outputs is not None:
        from mplor_cli.plots.slices import roi_figure

        outputs.announce([folder / "rois.png"])
        roi_figure(volume.values, volume.centres_mm(), config.phantom).savefig(outputs.stage(folder / "rois.png"))
        outputs.stage(folder / SUMMARY_FILE).write_text(json.dumps(summary, indent=1))
    return summary


def _judged(volume: Volume, phantom: Phantom, tracer: Tracer, path: Path) -> Summary:
    not_covered = InputError(f"{path}: does not cover the phantom's regions; reconstruct it with a larger fov")
    if phantom.background is None:
        if (quality := image_quality(volume.values, volume.affine)) is None:
            raise not_covered
        return {"tracer": tracer, "nema": quality}
    regions = Regions(phantom, volume.centres_mm())
    if not regions.are_covered:
        raise not_covered
    if not volume.values[regions.background].sum() > 0:
        raise InputError(f"{path}: nothing in the phantom's background; check the phantom and the image's affine")
    return regions.summary(volume.values, tracer)
