"""Measure list-mode against the simulation's truth, or an image against its phantom."""

from pathlib import Path
from typing import Any

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.checks import nema
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record
from mplor_cli.io.report.page import DATA, PAGE, Report
from mplor_cli.io.volumes import Volume, is_image, read_image
from mplor_cli.reports.evaluation.comparison import by_method, comparison
from mplor_cli.reports.evaluation.doubles import add_doubles, doubles_summary
from mplor_cli.reports.evaluation.listmode_accuracy import accuracy_page, accuracy_summary, pooled
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.loader import ConfigLike, inherited
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.tomography.merit.contrast import PhantomRegions


@heeds_strict
def evaluate(
    path: Inputs, output: PathLike | None = None, config: ConfigLike = None, *, options: Options | None = None
) -> Summary:
    """Measure the accuracy of list-mode against the simulation's truth, or an image against its phantom.

    Args:
        path: ROOT list-mode of triples or of doubles, or an image. A pattern or a list names several list-mode files.
            Those of one method are pooled, and different methods on the same triples are compared.
        output: A folder for a report with plots, if one is wanted.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    job = Invocation("evaluate", path, config, options)
    if not job.paths:
        raise ConfigError("no input; name at least one list-mode file")
    images = [file for file in job.paths if is_image(file)]
    if images and len(job.paths) > 1:
        raise ConfigError(f"{images[0]}: an image is measured alone; only list-mode files can be pooled")
    folder = Path(output or "")
    with job.working([] if output is None else [folder / DATA, folder / PAGE]) as (outputs, _):
        if images:
            return _evaluate_image(job, None if output is None else outputs, folder)
        return _evaluate_listmode(job, None if output is None else outputs, folder)


def _evaluate_listmode(job: Invocation, outputs: Outputs | None, folder: Path) -> Summary:
    """Measure files of triples, of doubles, or both. With `outputs`, also write a report into `folder`."""
    records = {}
    for path in job.paths:
        with Product(path, "listmode", "doubles") as file:
            records[path] = file.info
    of_triples = {path: record for path, record in records.items() if record.kind == "listmode"}
    doubles_paths = [path for path in records if path not in of_triples]

    summary: Summary = {}
    pools = [pooled(job, paths) for paths in by_method(of_triples)]
    if pools:
        summary |= accuracy_summary(pools[0])
    if len(pools) > 1:
        summary["methods"] = comparison(pools)
    if doubles_paths:
        of_doubles, doubles_pool = doubles_summary(job, doubles_paths)
        summary |= of_doubles
        pools.append(doubles_pool)
    if outputs is None:
        return summary

    if of_triples:
        report = accuracy_page(pools[0], summary)
    else:
        report = Report("The kinds of doubles", f"Resolution: {pools[0].config.resolution}.", summary)
    if doubles_paths:
        add_doubles(report, summary, job.config.evaluate.radius_mm)
    record = pools[0].record
    record.inputs = [entry for pool in pools for entry in pool.record.inputs]
    return report.write(folder, outputs, record)


def _evaluate_image(job: Invocation, outputs: Outputs | None, folder: Path) -> Summary:
    """Measure an image against its phantom. With `outputs`, also write a report into `folder`."""
    volume = read_image(job.only_path, job.config.images)
    recorded = volume.record.config if volume.record else {}
    config = inherited(job.config, recorded, ())
    if config.phantom is None or not (config.phantom.background or config.phantom.body):
        raise ConfigError(
            f"{job.only_path}: judging an image needs a phantom with a background; describe yours under `phantom`, or "
            "name one such as heterogeneity"
        )
    tracer: Any = volume.record.job.get("tracer", "isotope") if volume.record else "isotope"
    summary = _figures_of_merit(volume, config.phantom, tracer, job.only_path)
    if outputs is None:
        return summary
    report = _image_page(volume, config.phantom, tracer, job.only_path, summary)
    record = Record("report", config.model_dump(mode="json"), [{"path": str(job.only_path)}])
    record.doubts = volume.record.doubts if volume.record else []
    return report.write(folder, outputs, record)


def _image_page(volume: Volume, phantom: Phantom, tracer: TracerKey, path: Path, summary: Summary) -> Report:
    """The report on an image: its figures of merit, and one plane with the regions drawn in."""
    from mplor_cli.images.plots.slices import roi_figure

    report = Report(f"{path.name} against its phantom", f"The phantom is {phantom.name}.", summary)
    figures = summary.get("merit", {}) | summary.get("flatness", {})
    text = "CRC is the share of a region's contrast that is kept. XR is the contrast where there should be none."
    report.table("merit", "Figures of merit", text, [{"figure": name, "value": figures[name]} for name in figures])
    nema.add_table(report, {tracer: summary})
    z_mm = phantom.sources[-1].centre_mm[2] if phantom.body and phantom.sources else 0.0
    picture = roi_figure(volume.values, volume.centres_mm(), phantom, volume.unit or "the image's values", z_mm)
    report.figure("rois", "The regions", f"The plane nearest z = {z_mm:g} mm.", picture)
    return report


def _figures_of_merit(volume: Volume, phantom: Phantom, tracer: TracerKey, path: Path) -> Summary:
    """An image's contrasts against its phantom's background, or NEMA's figures if the phantom names no background."""
    not_covered = InputError(f"{path}: does not cover the phantom's regions; reconstruct it with a larger fov")
    if phantom.background is None:
        quality = nema.image_quality(volume, phantom, tracer)
        if quality is None:
            raise not_covered
        return {"tracer": tracer, "nema": quality}
    regions = PhantomRegions(phantom, volume.centres_mm())
    if not regions.are_covered:
        raise not_covered
    if not volume.values[regions.background].sum() > 0:
        raise InputError(f"{path}: nothing in the phantom's background; check the phantom and the image's affine")
    return regions.summary(volume.values, tracer)
