"""The steps `reconstruct` and `unmix`, from list-mode files to the images and reports that they write."""

from pathlib import Path

from mplor_cli.base.paths import Inputs, PathLike, expand
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.pipeline.copies import Copies
from mplor_cli.images.pipeline.results import Results
from mplor_cli.images.pipeline.setting_up import open_to_reconstruct, open_to_unmix, set_up
from mplor_cli.images.resources import Resources
from mplor_cli.images.tracers import tracers_of
from mplor_cli.io.report.figures import png_of
from mplor_cli.io.report.page import DATA, PAGE, csv_of
from mplor_cli.io.volumes import companion_path
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike

#: The file in which `unmix` writes the detector that it found, as a config.
_DETECTOR = "detector.yaml"


@heeds_strict
def reconstruct(
    listmode: Inputs, output: PathLike, config: ConfigLike = None, *, options: Options | None = None
) -> Summary:
    """Make an image of triples or of doubles, by list-mode TOF OSEM.

    Args:
        listmode: A `.root` file that `assign` or `run` wrote. A pattern or a list names a scan's shards.
        output: The image to write, `.nii` or `.nii.gz`. A PNG of slices goes beside it, and a CSV of any regions.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.images.plots.tracers import planes_figure

    job = Invocation("reconstruct", listmode, config, options)
    path = Path(output)
    picture = companion_path(path, ".png")
    table = companion_path(path, "_regions.csv")
    detector = companion_path(path, f"_{_DETECTOR}")
    paths = [path, picture]
    if job.config.reconstruct.regions:
        paths.append(table)
    if job.config.reconstruct.known_activity_bq:
        paths.append(detector)
    with job.working(paths) as (outputs, workers):
        scan, config = open_to_reconstruct(job, "reconstruct")
        resources = Resources(outputs.scratch, workers, job.options)
        results = Results(job, set_up(job, scan, config, resources))
        grid = results.grid
        of_scan = results.summary()
        (of_class,) = results.classes.values()
        summary = of_class | of_scan | {"shape": list(grid.shape), "voxel_mm": grid.voxel_mm}
        summary |= results.write(0, path, outputs)
        title = config.need_isotope().name + " triples" if "triples" in results.classes else "doubles"
        planes = planes_figure({title: results.activities[0]}, results.framing, summary["unit"], results.density)
        outputs.stage(picture).write_bytes(png_of(planes, config.output))
        if rows := results.region_rows():
            outputs.stage(table).write_bytes(csv_of(rows))
        if results.calibration:
            outputs.stage(detector).write_text(results.findings.as_yaml(results.calibration))
            summary["calibration"]["file"] = str(detector)
    return summary


@heeds_strict
def unmix(
    listmode: Inputs,
    output: PathLike,
    config: ConfigLike = None,
    *,
    doubles: Inputs,
    options: Options | None = None,
) -> Summary:
    """Make an image of each tracer from one scan.

    Args:
        listmode: The triples, a `.root` file that `assign` or `run` wrote. A pattern or a list names their shards.
        output: The folder for the images, each named after its tracer, and for the report.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: The same scan's doubles, a `.root` file or their shards.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.images.pipeline.page import page, start_pictures

    triples = expand(listmode)
    job = Invocation("unmix", [*triples, *expand(doubles)], config, options)
    folder = Path(output)
    scan, config = open_to_unmix(job, len(triples), "unmix")
    tracers = tracers_of(config)
    paths = [folder / f"{tracer.name}.nii.gz" for tracer in tracers]
    with job.working([*paths, folder / _DETECTOR, folder / DATA, folder / PAGE]) as (outputs, workers):
        resources = Resources(outputs.scratch, workers, job.options)
        results = Results(job, set_up(job, scan, config, resources))
        pictures = start_pictures(results, workers)
        of_scan = results.summary()
        summary = _all_triples(results.classes) | results.classes | of_scan
        for index, (tracer, path) in enumerate(zip(tracers, paths, strict=True)):
            summary[tracer.name] = results.write(index, path, outputs)
            summary[tracer.name] |= Copies(results, index, folder, outputs).write()
        outputs.stage(folder / _DETECTOR).write_text(results.findings.as_yaml(results.calibration))
        if results.calibration:
            summary["calibration"]["file"] = str(folder / _DETECTOR)
        summary["report"] = str(folder / PAGE)
        report = page(results, summary, pictures)
        report.write(folder, outputs, results.record("report"), whole=False)
    return summary


def _all_triples(classes: Summary) -> Summary:
    """The counts of the triples, summed over their classes."""
    *triples, _doubles = classes.values()
    keys = [key for key in ("events", "estimated_randoms") if key in triples[0]]
    return {"triples": {key: sum(of_class[key] for of_class in triples) for key in keys}}
