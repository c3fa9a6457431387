"""reconstruct and unmix."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import COINCIDENCES, POSITION, Summary, photon_names, vectors
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.data.file_checks import check_one_scan, settled_config
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.detector.findings import Findings
from mplor_cli.images.detector.scale import ScaleCheck
from mplor_cli.images.field import Field
from mplor_cli.images.frames import Frames
from mplor_cli.images.quality.object_checks import check_place
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.errors import check_size
from mplor_cli.images.regions.weights import Regions
from mplor_cli.images.resources import Resources
from mplor_cli.images.results import Results
from mplor_cli.images.schedule import warn_if_sparse
from mplor_cli.images.terms.supply import Supplier
from mplor_cli.images.tracers import tracer_of, tracers_of, windows_kev
from mplor_cli.io.products import Product, automatic_keys
from mplor_cli.io.report.page import DATA, PAGE, csv_of
from mplor_cli.io.volumes import beside
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.schema import Config

_DETECTOR = "detector.yaml"
_MOST_FITS = 3  # bounds the time. A fit is repeated only if the detector before it was far off.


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
    from mplor_cli.plots.slices import planes_figure

    job, path = Invocation("reconstruct", listmode, config, options), Path(output)
    picture, table = beside(path, ".png"), beside(path, "_regions.csv")
    with job.working([path, picture, *[table] * bool(job.config.reconstruct.regions)]) as (outputs, workers):
        with Product(job.only_path, "listmode", "doubles") as file:
            config, events = settled_config(file, job.config), file.tree(COINCIDENCES).rows
        config.need_one_emitter("reconstruct", "use `unmix`, which tells them apart")
        if events < config.reconstruct.subsets:
            raise InputError(
                f"{job.only_path}: {events} events cannot fill {config.reconstruct.subsets} subsets; "
                "give more, or lower reconstruct.subsets"
            )
        results = _results(job, config, Resources(outputs.scratch, workers, job.options))
        grid, (part,) = results.grid, results.classes.values()
        summary = part | results.summary | {"shape": list(grid.shape), "voxel_mm": grid.voxel_mm}
        summary |= results.write(0, path, outputs)
        title = config.need_isotope().name + " triples" if "triples" in results.classes else "doubles"
        planes = planes_figure({title: results.activities[0]}, results.framing(), summary["unit"])
        planes.savefig(outputs.stage(picture))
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
    from mplor_cli.images.page import page

    job, folder = Invocation("unmix", [listmode, doubles], config, options), Path(output)
    if len(job.paths) != 2:
        raise ConfigError("unmix reads one file of triples and one of doubles; join more with `mplor merge`")
    with Product(job.paths[0], "listmode") as first, Product(job.paths[1], "doubles") as second:
        check_one_scan(first, second)
        config = settled_config(first, job.config)
    tracers = tracers_of(config)
    if config.need_scanner("unmix").lut is not None:
        raise ConfigError(
            "unmix simulates the scanner to learn each tracer's share, so it needs a ring of modules, not a "
            "look-up table"
        )
    paths = [folder / f"{tracer.name}.nii.gz" for tracer in tracers]
    with job.working([*paths, folder / _DETECTOR, folder / DATA, folder / PAGE]) as (outputs, workers):
        results = _results(job, config, Resources(outputs.scratch, workers, job.options))
        summary = _all_triples(results.classes) | results.classes | results.summary
        for index, (tracer, path) in enumerate(zip(tracers, paths, strict=True)):
            summary[tracer.name] = results.write(index, path, outputs)
        outputs.stage(folder / _DETECTOR).write_text(results.findings.as_yaml())
        summary["report"] = str(folder / PAGE)
        page(results, summary, job.options.cores).write(folder, outputs, results.record("report"), whole=False)
    return summary


def _all_triples(classes: Summary) -> Summary:
    """The counts of the triples, summed over their classes."""
    *own, _ = classes.values()
    return {"triples": {key: sum(one[key] for one in own) for key in ("events", "estimated_randoms") if key in own[0]}}


def _classes(files: list[Measurement], config: Config) -> list[Measurement]:
    """The triples of several gamma emitters are cut into a class for each, by their highest energy."""
    if len(config.emitters) < 2:
        return files
    (triples, doubles), pairs = files, zip(config.emitters, windows_kev(config), strict=False)
    return [*(triples.within(window_kev, f"{isotope.name} triples") for isotope, window_kev in pairs), doubles]


def _results(job: Invocation, config: Config, resources: Resources) -> Results:
    """The images of the job's files, for the detector that they show."""
    with Product(job.paths[0], "listmode", "doubles") as first, Product(job.paths[-1], "listmode", "doubles") as last:
        record, hits = first.info, next(last.tables(COINCIDENCES, photon_names(POSITION, 1)))
    findings = Findings(config, record, vectors(hits, POSITION, 1), job.paths[0])
    given = job.config.model_copy(update={"detector": findings.detector})
    measurements = _classes([Measurement(path, given, resources) for path in job.paths], config)
    field, labels = Field(config, resources, automatic_keys(job.config, record)), config.reconstruct.regions
    regions = Regions(Path(labels), config.images, field.grid) if labels else None
    frames = Frames(field, measurements) if config.reconstruct.frames_s else None
    field.rate_factor = frames.usual_rate if frames else 1.0
    warn_if_sparse(field, record.counts["assigned" if record.kind == "listmode" else "doubles"], str(job.paths[0]))
    check_place(measurements[-1].preview, field.described, str(job.paths[-1]))
    field = field.cropped(np.maximum(measurements[-1].preview.reach_mm, regions.reach_mm if regions else 0))
    if regions:
        check_size(field.grid)
    made = _reconstruction(field.with_detector(findings.detector, record), measurements)
    if not findings.unchecked_because and not made.coarse:
        findings.unchecked("that takes the scatter correction")
    for _ in range(0 if findings.unchecked_because else _MOST_FITS):
        was_far_off = ScaleCheck(made, findings).run()
        if findings.detector != made.field.config.detector:
            made.discard()
            made = _reconstruction(field.with_detector(findings.detector, record), measurements)
        if not was_far_off:
            break
    findings.warn()
    return Results(job, made, findings, regions, frames)


def _reconstruction(field: Field, measurements: list[Measurement]) -> Reconstruction:
    """Doubles alone give one image of both isotopes."""
    supplier = Supplier(field)
    if measurements[0].event_class == "doubles":
        return Reconstruction(supplier, [supplier.mixture(measurements[0])], measurements)
    tracers = tracers_of(field.config) if measurements[1:] else [tracer_of(field.config, "isotope")]
    return Reconstruction(supplier, tracers, measurements)
