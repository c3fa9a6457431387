"""reconstruct and unmix."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import COINCIDENCES, Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.resolutions import warn_about_assumed
from mplor_cli.images.calibration import Calibration
from mplor_cli.images.field import Field, Resources
from mplor_cli.images.imaging import one_image, two_images
from mplor_cli.images.judging.object_checks import check_amount, check_place
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.preview import preview_of
from mplor_cli.images.solver import warn_if_sparse
from mplor_cli.images.unmixing import check_one_scan
from mplor_cli.io.products import Product, automatic_keys
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.io.volumes import picture_of, write_image
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.phantoms import TRACERS, Tracer
from mplor_cli.tomography.merit import Regions
from mplor_cli.tomography.nema_merit import image_quality


@heeds_strict
def reconstruct(
    listmode: PathLike, output: PathLike, config: ConfigLike = None, *, options: Options | None = None
) -> Summary:
    """Make an image of triples or of doubles, by list-mode TOF OSEM.

    Args:
        listmode: A `.root` file that `assign` or `run` wrote.
        output: The image to write, `.nii` or `.nii.gz`. A PNG of slices goes beside it.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.plots.slices import planes_figure

    job, path = Invocation("reconstruct", listmode, config, options), Path(output)
    with job.working([path, picture_of(path)]) as (outputs, workers):
        with Product(job.only_path, "listmode", "doubles") as file:
            config, earlier = _checked(file, job), file.info
            field = Field(config, Resources(outputs.scratch, workers, job.options), automatic_keys(job.config, earlier))
            warn_if_sparse(field, file.tree(COINCIDENCES).rows, str(file.path))
            preview = preview_of(file, config)
        events = Measurement(job.only_path, job.config, Calibration(field, preview), preview=preview)
        check_place(preview, field.matter, str(job.only_path))
        _warn_about_normalization(config, events.photons)
        result = one_image(events)
        (image,), tracer = result.activities, TRACERS[events.photons == 2]
        unit = _unit(events, image, job.only_path)
        summary = result.parts[0] | result.summary | {"shape": list(field.grid.shape), "voxel_mm": field.grid.voxel_mm}
        summary |= {"unit": unit} | _write(
            outputs, path, image, field, job.record("image", config, earlier), tracer, unit
        )
        title = config.need_isotope().name + " triples" if events.photons == 3 else "doubles"
        planes_figure({title: image}, field.grid, unit).savefig(outputs.stage(picture_of(path)))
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
        output: The folder for the two images, each named after its tracer, and for the report.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: The same scan's doubles, a `.root` file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.images.judging.page import KINDS, page

    job, folder = Invocation("unmix", [listmode, doubles], config, options), Path(output)
    if len(job.paths) != 2:
        raise ConfigError("unmix reads one file of triples and one of doubles; join more with `mplor merge`")
    with Product(job.paths[0], "listmode") as first, Product(job.paths[1], "doubles") as second:
        check_one_scan(first, second)
        config, earlier = _checked(first, job, least=0), first.info
    names = [config.need_gamma_emitter().name, config.pure_isotope.name]
    if config.need_scanner("unmix").lut is not None:
        raise ConfigError(
            "unmix simulates the scanner to learn each tracer's share, so it needs a ring of modules, not a "
            "look-up table"
        )
    paths = [folder / f"{name}.nii.gz" for name in names]
    with job.working([*paths, folder / DATA, folder / PAGE]) as (outputs, workers):
        field = Field(config, Resources(outputs.scratch, workers, job.options), automatic_keys(job.config, earlier))
        with Product(job.paths[1], "doubles") as file:
            preview = preview_of(file, config)
        warn_if_sparse(field, earlier.counts["assigned"], str(job.paths[0]))
        calibration = Calibration(field, preview)
        triples = Measurement(job.paths[0], job.config, calibration)
        pairs = Measurement(job.paths[1], config, calibration, preview=preview)
        check_place(preview, field.matter, str(job.paths[1]))
        result = two_images(triples, pairs)
        images = result.activities
        unit = _unit(triples, images[0] + images[1], job.paths[0])
        summary: Summary = dict(zip(KINDS, result.parts, strict=True)) | {"unit": unit} | result.summary
        for name, path, image, tracer in zip(names, paths, images, TRACERS, strict=True):
            summary[name] = _write(outputs, path, image, field, job.record("image", config, earlier), tracer, unit)
        summary["report"] = str(folder / PAGE)
        page(result, names, field.grid, summary).write(
            folder, outputs, job.record("report", config, earlier), whole=False
        )
    return summary


def _unit(events: Measurement, image: np.ndarray, path: Path) -> str:
    """Says so if the values cannot be activities, or are likely to be wrong ones."""
    if not events.field.normalization.absolute:
        return "relative"
    if events.field.matter.density.any():
        check_amount(events.field, image, events.config, events.record, str(path))
    if not events.record.has_clock:
        warn(
            f"{path}: {NO_CLOCK}, so there is no scan time, and the image is in relative units (decays per mL); give "
            "the source an activity"
        )
    return "Bq/mL" if events.record.has_clock else "relative"


def _checked(file: Product, job: Invocation, least: int | None = None) -> Config:
    config, events = file.config(job.config), file.tree(COINCIDENCES).rows
    if events < (config.reconstruct.subsets if least is None else least):
        raise InputError(
            f"{file.path}: {events} events cannot fill {config.reconstruct.subsets} subsets; "
            "give more, or lower reconstruct.subsets"
        )
    made_with = Fov(**file.info.config["fov"])
    if file.info.kind == "listmode" and any(
        getattr(config.fov, key) > 1.05 * getattr(made_with, key) for key in Fov.AUTOMATIC
    ):
        warn(
            f"{file.path}: its LORs were chosen within a smaller FOV ({made_with}) than the image's ({config.fov}), so "
            "activity outside that has been lost or given wrong LORs; set this fov in `run` or `assign`, and do that "
            "again"
        )
    warn_about_assumed(config, config.resolution, file.info.resolution_applied)
    return config


def _warn_about_normalization(config: Config, photons: int) -> None:
    scan = config.reconstruct.normalization
    if scan and config.reconstruct.attenuation not in ("phantom", "none"):
        warn(f"{config.reconstruct.attenuation} is not used: a normalisation scan brings its cylinder's attenuation")
    if scan:
        with Product(Path(scan), "listmode", "doubles") as file:
            if (file.info.kind == "listmode") != (photons == 3):
                warn(
                    f"{scan}: one of this scan and the data is triples and the other is not, so the prompt "
                    "gamma's chance of detection is not corrected"
                )
    elif config.need_scanner("an image").lut is not None:
        warn(
            "a look-up table gives only the geometric sensitivity, without scatter or the prompt gamma's chance; "
            "reconstruct.normalization takes a scan"
        )


def _write(
    outputs: Outputs, path: Path, image: np.ndarray, field: Field, record: Record, tracer: Tracer, unit: str
) -> Summary:
    record.job, record.model_parameters = record.job | {"tracer": tracer}, None
    write_image(outputs.stage(path), image, field.grid, record, unit)
    summary: Summary = {"image": str(path), "mean": float(image[field.sensitivity > 0].mean(dtype=np.float64))}
    phantom = field.config.phantom
    if phantom is not None and phantom.background is not None:
        regions = Regions(phantom, field.grid.centres_mm())
        if regions.are_covered and image[regions.background].any():
            summary |= regions.summary(image, tracer)
    if phantom is not None and phantom.body and (quality := image_quality(image, field.grid.affine)):
        summary["nema"] = quality
    return summary
