"""The paper's phantom study: CRC and XR under each method, and then the two tracers apart.

CRC is the share of a region's contrast that the image keeps. XR is the contrast where there should be none.
"""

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
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.field import Field
from mplor_cli.images.plots.slices import layout_figure, panels_figure
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.resources import Resources
from mplor_cli.images.solving.schedule import warn_if_sparse
from mplor_cli.images.tracers import tracer_of
from mplor_cli.io.products import config_from_record, record_in
from mplor_cli.io.report.page import Report, Row
from mplor_cli.reports.evaluation import published
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.bootstrap import MeasuredMerits, bootstrap, paired_interval
from mplor_cli.studies.context import Context, method_settings
from mplor_cli.studies.cross_talk import CrossTalk
from mplor_cli.studies.scans import StudyScan
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit.contrast import PhantomRegions

#: With fewer bootstrap replicates than this, no intervals between methods are given.
_LEAST_FOR_INTERVALS = 10


class Variant(NamedTuple):
    """How the triples become an image. The defaults are the paper's."""

    method: str
    randoms: bool = False  # whether the randoms are modelled
    all_lors: bool = False  # whether all of a triple's candidate LORs are used, and not only the chosen one
    good_only: bool = False  # whether only the triples that are good by the simulation's truth are used

    def __str__(self) -> str:
        words = [self.method]
        if self.randoms:
            words.append("randoms modelled")
        if self.all_lors:
            words.append("all LORs")
        if self.good_only:
            words.append("good triples only (by the truth)")
        return ", ".join(words)


class _Result(NamedTuple):
    """A variant's image and figures, and the variant that it is compared with."""

    measured: MeasuredMerits
    base: Variant | None  # None for one of the paper's own


def _variants(config: Config, scan: StudyScan) -> dict[Variant, Variant | None]:
    """The variants to reconstruct. Each maps to the one that it changes a single thing of, and the paper's to None."""
    variants: dict[Variant, Variant | None] = {Variant(method): None for method in config.study.methods}
    for method in config.study.methods:
        if method not in ("mle", "physical"):
            continue
        models_randoms = config.reconstruct.randoms and why_no_randoms(scan.record) is None
        corrected = Variant(method, randoms=models_randoms)
        variants.setdefault(corrected, Variant(method))
        variants[corrected._replace(all_lors=True)] = corrected
        if scan.has_truth and method == "mle":
            variants[Variant(method, good_only=True)] = corrected
    return variants


def _measure(
    variant: Variant, config: Config, scan: StudyScan, corrections: Corrections, regions: PhantomRegions
) -> MeasuredMerits:
    """Reconstruct a scan's triples in one way, and bootstrap that image's figures."""
    settings = {
        "assign": method_settings(config.assign, variant.method).model_dump(),
        "reconstruct.randoms": variant.randoms,
        "reconstruct.candidates": "all" if variant.all_lors else "chosen",
    }
    path = scan.listmode(config, variant.method)
    resources = corrections.field.resources
    events = Measurement(ScanFiles([path], "listmode"), with_overrides(config, settings), resources, variant.good_only)
    reconstruction = Reconstruction(corrections, [tracer_of(config, "isotope")], [events])
    return bootstrap(reconstruction, regions, config.study.bootstrap, config.seed)[0]


def _study_config(config: Config, paths: list[Path]) -> Config:
    """The config with the paper's way of reconstructing, and with a phantom, a scanner and a FOV.

    The phantom and the scanner are the config's, else those that the input records, else the paper's.
    """
    record = record_in(paths[0]) if paths else None
    if record:
        recorded = config_from_record(Config(), record).model_dump(include={"phantom", "scanner"}, exclude_none=True)
        config = with_overrides(config, {key: value for key, value in recorded.items() if getattr(config, key) is None})
    if paths and not (config.phantom and config.scanner):
        warn(f"{paths[0]}: the config names no phantom or no scanner, so the paper's is assumed")
    # The paper's OSEM. Its iterations and subsets stand even if they are left open.
    osem = config.reconstruct.model_dump(include={"iterations", "subsets"})
    osem |= {"scatter": False, "regularization": "none"}
    config = with_overrides(config, {f"reconstruct.{key}": value for key, value in osem.items()})
    return with_fov(with_simulation_defaults(config, "heterogeneity"))


def conduct(context: Context) -> Report:
    """Run the phantom study, and return its report. All isotopes share the first one's grid and corrections."""
    groups = [(_study_config(config, paths), paths) for config, paths in context.by_isotope()]
    first, _ = groups[0]
    phantom = first.phantom
    if phantom is None or phantom.background is None or not phantom.rois:
        raise ConfigError("study phantom needs a phantom with rois and a background, such as heterogeneity")
    for config, _ in groups:
        check_assignable(config)
    field = Field(first, Resources(context.outputs.scratch, context.workers, context.job.options))
    corrections = Corrections(field)
    regions = PhantomRegions(phantom, field.grid.centres_mm())
    if not regions.are_covered:
        raise ConfigError("the FOV does not cover the phantom's rois and background; enlarge fov")

    unmixing = CrossTalk(context, corrections, regions)
    results: dict[str, dict[Variant, _Result]] = {}
    event_rows = []
    for config, paths in groups:
        scan = StudyScan(context, config, paths, with_doubles=config.study.unmix)
        isotope = config.need_isotope().name
        event_rows += [_event_counts(isotope, method, scan, config) for method in config.study.methods]
        fewest_assigned = min(row["assigned"] for row in event_rows if row["isotope"] == isotope)
        warn_if_sparse(field, fewest_assigned, isotope)
        results[isotope] = {
            variant: _Result(_measure(variant, config, scan, corrections, regions), base)
            for variant, base in _variants(config, scan).items()
        }
        if config.study.unmix:
            unmixing.add(config, scan, simulated=not paths)
        scan.discard()

    report = _opening(first, phantom, field)
    report.table("events", "Events kept", "The config's thresholds apply to every method.", event_rows)
    _add_merits(report, results, phantom, regions)
    _add_intervals(report, results, first.study.bootstrap)
    _add_slices(report, results, phantom, field)
    unmixing.add_to(report)
    return report


def _opening(config: Config, phantom: Phantom, field: Field) -> Report:
    """A report that so far holds the settings and a picture of the phantom."""
    settings = config.reconstruct
    report = Report(
        "Images of the phantom",
        f"{config.resolution}; "
        f"{settings.iterations} iterations of {settings.subsets} subsets, {settings.voxel_mm:g} mm voxels; "
        f"{config.study.bootstrap} bootstrap replicates. The uncertainty of a figure is the bootstrap's standard "
        "deviation (sd). The paper prints that over the root of the number of replicates (sem).",
    )
    report.figure(
        "layout",
        "The phantom",
        "Concentrations at z = 0, and the ROIs.",
        layout_figure(phantom, field.grid, ["prompt-gamma emitter", config.pure_isotope.name]),
    )
    return report


def _event_counts(isotope: str, method: str, scan: StudyScan, config: Config) -> Row:
    """Assign a scan's triples by a method, and give the counts from its decays to its assigned triples."""
    summary = scan.summaries[scan.listmode(config, method)]
    return {
        "isotope": isotope,
        "method": method,
        "decays": scan.record.inputs[0].get("decays"),
        **{key: summary[key] for key in ("singles", "doubles", "triples", "assigned")},
        "estimated_randoms_assigned": summary.get("estimated_randoms", {}).get("assigned"),
    }


def _paper_merits(isotope: str, variant: Variant, phantom: Phantom) -> dict[str, float]:
    """The paper's figures by name. There are none unless it has this phantom, isotope and variant."""
    values = published.MERIT.get((isotope, str(variant)))
    if values is None or phantom.name != "heterogeneity":
        return {}
    return dict(zip(published.MERIT_NAMES, values, strict=True))


def _add_merits(
    report: Report, results: dict[str, dict[Variant, _Result]], phantom: Phantom, regions: PhantomRegions
) -> None:
    """Add each variant's figures of merit, as headlines and as tables, and its background's flatness."""
    figure_rows = []
    table_4_rows = []
    flatness_rows = []
    for isotope, by_variant in results.items():
        for variant, result in by_variant.items():
            measured = result.measured
            labels: Row = {"isotope": isotope, "method": str(variant)}
            paper = _paper_merits(isotope, variant, phantom)
            rows: list[Row] = [labels | measured.row(name) | {"paper": paper.get(name)} for name in measured.figures]
            figure_rows += rows
            table_4_rows.append(labels | {row["figure"]: _with_error(row) for row in rows})
            flatness = {name: float(value) for name, value in regions.flatness(measured.image).items()}
            flatness_rows.append(labels | flatness)
            headlines = report.headlines.setdefault(isotope, {})
            headlines[str(variant)] = {row["figure"]: round(float(row["value"]), 3) for row in rows}
    report.table(
        "table_4",
        "CRC and XR of the triples' image (Table 4)",
        "Value ± bootstrap sd, with the paper's in brackets. A method's name alone means the paper's way: the "
        "chosen LOR, and no model of the randoms. The paper's I-124 source started the gamma and the positron "
        "apart, so its figures are context.",
        table_4_rows,
    )
    report.table("merit", "", "", figure_rows)
    report.table("flatness", "Flatness", "Ratios of background zones, which are one in a flat image.", flatness_rows)


def _with_error(row: Row) -> str:
    """A figure as text: its value, then its bootstrap's deviation and the paper's value where there are any."""
    text = f"{row['value']:.3f}"
    if not np.isnan(row["bootstrap_sd"]):
        text += f" ± {row['bootstrap_sd']:.3f}"
    if row["paper"] is not None:
        text += f" [{row['paper']:.3f}]"
    return text


def _comparisons(by_variant: dict[Variant, _Result]) -> list[tuple[Variant, Variant]]:
    """The pairs of variants to compare: any two of the paper's own, and each of the others with its base."""
    papers_own = [variant for variant, result in by_variant.items() if result.base is None]
    pairs = [(later, earlier) for earlier, later in itertools.combinations(papers_own, 2)]
    pairs += [(variant, result.base) for variant, result in by_variant.items() if result.base is not None]
    return pairs


def _add_intervals(report: Report, results: dict[str, dict[Variant, _Result]], replicates: int) -> None:
    """Add the paired differences between variants, if there are enough replicates."""
    if replicates < _LEAST_FOR_INTERVALS:
        return
    intervals = []
    for isotope, by_variant in results.items():
        for variant, other in _comparisons(by_variant):
            other_figures = by_variant[other].measured.figures
            for name, values in by_variant[variant].measured.figures.items():
                labels: Row = {"isotope": isotope, "method": str(variant), "minus": str(other), "figure": name}
                intervals.append(labels | paired_interval(values, other_figures[name]))
    report.table(
        "significant",
        "Differences that are significant",
        "The paired 95% intervals that exclude zero. intervals.csv has them all.",
        [row for row in intervals if row["significant"]],
    )
    report.table("intervals", "", "", intervals)


def _add_slices(report: Report, results: dict[str, dict[Variant, _Result]], phantom: Phantom, field: Field) -> None:
    """Add the central slice of each image that was made in the paper's way."""
    has_activity = np.any([phantom.concentration(field.grid.centres_mm(), key) for key in TRACERS], axis=0)
    framing = Framing.of(field.grid, [], has_activity)
    images = {}
    for isotope, by_variant in results.items():
        images[isotope] = {
            str(variant): field.smoothed(result.measured.image, framing.detail_mm)
            for variant, result in by_variant.items()
            if result.base is None
        }
    report.figure(
        "slices",
        "The central 5 mm",
        f"Smoothed by {framing.detail_mm:g} mm for display. Each image has its own scale.",
        panels_figure(images, framing),
    )
