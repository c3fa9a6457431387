"""reconstruct and unmix."""

from pathlib import Path

from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.pipeline.results import Results
from mplor_cli.images.pipeline.setting_up import config_to_reconstruct, config_to_unmix, set_up
from mplor_cli.images.resources import Resources
from mplor_cli.images.tracers import tracers_of
from mplor_cli.io.report.figures import png_of
from mplor_cli.io.report.page import DATA, PAGE, csv_of
from mplor_cli.io.volumes import beside
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike

_DETECTOR = "detector.yaml"


@heeds_strict
def reconstruct(
    listmode: PathLike, output: PathLike, config: ConfigLike = None, *, options: Options | None = None
) -> Summary:
    """Make an image of triples or of doubles, by list-mode TOF OSEM.

    Args:
        listmode: A `.root` file that `assign` or `run` wrote.
        output: The image to write, `.nii` or `.nii.gz`. A PNG of slices goes beside it, and a CSV of any regions.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.images.plots.slices import planes_figure

    job = Invocation("reconstruct", listmode, config, options)
    path = Path(output)
    picture = beside(path, ".png")
    table = beside(path, "_regions.csv")
    with job.working([path, picture, *[table] * bool(job.config.reconstruct.regions)]) as (outputs, workers):
        config = config_to_reconstruct(job, "reconstruct")
        results = Results(job, *set_up(job, config, Resources(outputs.scratch, workers, job.options)))
        grid = results.grid
        whole = results.summary()
        (part,) = results.classes.values()
        summary = part | whole | {"shape": list(grid.shape), "voxel_mm": grid.voxel_mm}
        summary |= results.write(0, path, outputs)
        title = config.need_isotope().name + " triples" if "triples" in results.classes else "doubles"
        planes = planes_figure({title: results.activities[0]}, results.framing, summary["unit"])
        outputs.stage(picture).write_bytes(png_of(planes))
        if rows := results.region_rows():
            outputs.stage(table).write_bytes(csv_of(rows))
    return summary


@heeds_strict
def unmix(
    listmode: PathLike,
    output: PathLike,
    config: ConfigLike = None,
    *,
    doubles: PathLike,
    options: Options | None = None,
) -> Summary:
    """Make an image of each tracer from one scan.

    Args:
        listmode: The triples, a `.root` file that `assign` or `run` wrote.
        output: The folder for the images, each named after its tracer, and for the report.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: The same scan's doubles, a `.root` file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.images.pipeline.page import page, start_pictures

    job = Invocation("unmix", [listmode, doubles], config, options)
    folder = Path(output)
    tracers = tracers_of(config := config_to_unmix(job, "unmix"))
    paths = [folder / f"{tracer.name}.nii.gz" for tracer in tracers]
    with job.working([*paths, folder / _DETECTOR, folder / DATA, folder / PAGE]) as (outputs, workers):
        results = Results(job, *set_up(job, config, Resources(outputs.scratch, workers, job.options)))
        pictures = start_pictures(results, workers)
        whole = results.summary()
        summary = _all_triples(results.classes) | results.classes | whole
        for index, (tracer, path) in enumerate(zip(tracers, paths, strict=True)):
            summary[tracer.name] = results.write(index, path, outputs)
        outputs.stage(folder / _DETECTOR).write_text(results.findings.as_yaml())
        summary["report"] = str(folder / PAGE)
        page(results, summary, pictures).write(folder, outputs, results.record("report"), whole=False)
    return summary


def _all_triples(classes: Summary) -> Summary:
    """The counts of the triples, summed over their classes."""
    *own, _ = classes.values()
    return {"triples": {key: sum(one[key] for one in own) for key in ("events", "estimated_randoms") if key in own[0]}}
