"""The paper's phantom study: CRC and XR under each method, and then the two tracers apart."""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.events.assignment.methods import check_assignable
from mplor_cli.events.fov import with_fov
from mplor_cli.events.summary import why_no_randoms
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field
from mplor_cli.images.plots.slices import layout_figure, panels_figure
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.resources import Resources
from mplor_cli.images.solving.schedule import warn_if_sparse
from mplor_cli.images.tracers import tracer_of
from mplor_cli.io.products import completed, record_in
from mplor_cli.io.report.page import Report, Row
from mplor_cli.reports.evaluation import published
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.bootstrap import MeasuredMerits, bootstrap, paired_interval
from mplor_cli.studies.context import Context
from mplor_cli.studies.cross_talk import CrossTalk
from mplor_cli.studies.scans import StudyScan
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit.contrast import PhantomRegions

_LEAST_FOR_INTERVALS = 10


class Variant(NamedTuple):
    """How the triples become an image. The defaults are the paper's."""

    method: str
    randoms: bool = False
    all_lors: bool = False
    good_only: bool = False

    def __str__(self) -> str:
        marks = (", randoms modelled", ", all LORs", ", good triples only (by the truth)")
        return self.method + "".join(mark for mark, on in zip(marks, self[1:], strict=True) if on)


def _variants(config: Config, scan: StudyScan) -> dict[Variant, Variant | None]:
    """Each with the one that it changes a single thing of; None for the paper's own."""
    variants: dict[Variant, Variant | None] = dict.fromkeys(map(Variant, config.study.methods))
    for method in (name for name in config.study.methods if name in ("mle", "physical")):
        corrected = Variant(method, randoms=config.reconstruct.randoms and why_no_randoms(scan.record) is None)
        variants.setdefault(corrected, Variant(method))
        variants[corrected._replace(all_lors=True)] = corrected
        if scan.has_truth and method == "mle":
            variants[Variant(method, good_only=True)] = corrected
    return variants


def _measure(
    variant: Variant, config: Config, scan: StudyScan, corrections: Corrections, regions: PhantomRegions
) -> MeasuredMerits:
    settings = {
        "reconstruct.randoms": variant.randoms,
        "reconstruct.candidates": "all" if variant.all_lors else "chosen",
    }
    path = scan.listmode(config, variant.method)
    resources = corrections.field.resources
    events = Measurement(path, changed(config, settings), resources, variant.good_only)
    reconstruction = Reconstruction(corrections, [tracer_of(config, "isotope")], [events])
    return bootstrap(reconstruction, regions, config.study.bootstrap, config.seed)[0]


def _described(config: Config, paths: list[Path]) -> Config:
    """The phantom and the scanner are the config's, else those that the input records, else the paper's."""
    if paths and (record := record_in(paths[0])):
        recorded = completed(Config(), record).model_dump(include={"phantom", "scanner"}, exclude_none=True)
        config = changed(config, {key: value for key, value in recorded.items() if getattr(config, key) is None})
    if paths and not (config.phantom and config.scanner):
        warn(f"{paths[0]}: the config names no phantom or no scanner, so the paper's is assumed")
    # The paper's OSEM. Its iterations and subsets stand even if they are left open.
    papers = config.reconstruct.model_dump(include={"iterations", "subsets"}) | {
        "scatter": False,
        "regularization": "none",
    }
    config = changed(config, {f"reconstruct.{key}": value for key, value in papers.items()})
    return with_fov(with_simulation_defaults(config, "heterogeneity"))


def conduct(context: Context) -> Report:
    groups = [(_described(config, paths), paths) for config, paths in context.by_isotope()]
    first = groups[0][0]
    if first.phantom is None or first.phantom.background is None or not first.phantom.rois:
        raise ConfigError("study phantom needs a phantom with rois and a background, such as heterogeneity")
    for config, _ in groups:
        check_assignable(config)
    field = Field(first, Resources(context.outputs.scratch, context.workers, context.job.options))
    corrections = Corrections(field)
    regions = PhantomRegions(first.phantom, field.grid.centres_mm())
    settings = first.reconstruct
    if not regions.are_covered:
        raise ConfigError("the FOV does not cover the phantom's rois and background; enlarge fov")
    unmixing = CrossTalk(context, corrections, regions)
    results = {}
    kept = []
    for config, paths in groups:
        scan = StudyScan(context, config, paths, config.study.unmix)
        name = config.need_isotope().name
        kept += [_kept(name, method, scan, config) for method in config.study.methods]
        warn_if_sparse(field, min(row["assigned"] for row in kept if row["isotope"] == name), name)
        variants = _variants(config, scan)
        results[name] = {
            variant: (_measure(variant, config, scan, corrections, regions), base) for variant, base in variants.items()
        }
        if config.study.unmix:
            unmixing.add(config, scan, simulated=not paths)
        scan.discard()
    report = Report(
        "Images of the phantom",
        f"{first.resolution}; "
        f"{settings.iterations} iterations of {settings.subsets} subsets, {settings.voxel_mm:g} mm voxels; "
        f"{first.study.bootstrap} bootstrap replicates. The uncertainty of a figure is the bootstrap's standard "
        "deviation "
        "(sd). The paper prints that over the root of the number of replicates (sem).",
    )
    report.figure(
        "layout",
        "The phantom",
        "Concentrations at z = 0, and the ROIs.",
        layout_figure(first.phantom, field.grid, ["prompt-gamma emitter", first.pure_isotope.name]),
    )
    report.table("events", "Events kept", "The config's thresholds apply to every method.", kept)
    _add_merits(report, results, first, regions)
    framing = Framing.of(
        field.grid, [], np.any([first.phantom.concentration(field.grid.centres_mm(), key) for key in TRACERS], 0)
    )
    slices = {
        name: {str(v): field.smoothed(m.image, framing.detail_mm) for v, (m, base) in own.items() if base is None}
        for name, own in results.items()
    }
    report.figure(
        "slices",
        "The central 5 mm",
        f"Smoothed by {framing.detail_mm:g} mm for display. Each image has its own scale.",
        panels_figure(slices, framing),
    )
    unmixing.add_to(report)
    return report


def _kept(name: str, method: str, scan: StudyScan, config: Config) -> Row:
    summary = scan.summaries[scan.listmode(config, method)]
    return {
        "isotope": name,
        "method": method,
        "decays": scan.record.inputs[0].get("decays"),
        **{key: summary[key] for key in ("singles", "doubles", "triples", "assigned")},
        "estimated_randoms_assigned": summary.get("estimated_randoms", {}).get("assigned"),
    }


def _add_merits(
    report: Report,
    results: dict[str, dict[Variant, tuple[MeasuredMerits, Variant | None]]],
    config: Config,
    regions: PhantomRegions,
) -> None:
    merits = []
    wide = []
    pairs = []
    flat = []
    is_papers = config.phantom is not None and config.phantom.name == "heterogeneity"
    for isotope, own in results.items():
        for variant, (measured, _) in own.items():
            labels = {"isotope": isotope, "method": str(variant)}
            paper = dict(
                zip(
                    published.MERIT_NAMES,
                    published.MERIT.get((isotope, str(variant)), ()) if is_papers else (),
                    strict=False,
                )
            )
            rows: list[Row] = [labels | measured.row(name) | {"paper": paper.get(name)} for name in measured.figures]
            merits += rows
            wide.append(labels | {row["figure"]: _with_error(row) for row in rows})
            flat.append(labels | {name: float(value) for name, value in regions.flatness(measured.image).items()})
            report.headlines.setdefault(isotope, {})[str(variant)] = {
                row["figure"]: round(float(row["value"]), 3) for row in rows
            }
        plain = [variant for variant, (_, base) in own.items() if base is None]
        compared = [(b, a) for a, b in itertools.combinations(plain, 2)] + [
            (v, base) for v, (_, base) in own.items() if base
        ]
        for one, other in compared if config.study.bootstrap >= _LEAST_FOR_INTERVALS else []:
            for name, values in own[one][0].figures.items():
                pairs.append(
                    {"isotope": isotope, "method": str(one), "minus": str(other), "figure": name}
                    | paired_interval(values, own[other][0].figures[name])
                )
    report.table(
        "table_4",
        "CRC and XR of the triples' image (Table 4)",
        "Value ± bootstrap sd, with the paper's in brackets. A method's name alone means the paper's way: the "
        "chosen LOR, and no model of the randoms. The paper's I-124 source started the gamma and the positron "
        "apart, so its figures are context.",
        wide,
    )
    report.table("merit", "", "", merits)
    report.table("flatness", "Flatness", "Ratios of background zones, which are one in a flat image.", flat)
    report.table(
        "significant",
        "Differences that are significant",
        "The paired 95% intervals that exclude zero. intervals.csv has them all.",
        [row for row in pairs if row["significant"]],
    )
    report.table("intervals", "", "", pairs)


def _with_error(row: Row) -> str:
    spread = f" ± {row['bootstrap_sd']:.3f}" if row["bootstrap_sd"] >= 0 else ""
    return f"{row['value']:.3f}{spread}" + ("" if row["paper"] is None else f" [{row['paper']:.3f}]")
