"""reconstruct and unmix."""

import json
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import COINCIDENCES, Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.resolutions import warn_about_assumed
from mplor_cli.images.calibration import Calibration
from mplor_cli.images.field import Field, Resources
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.solver import warn_if_sparse
from mplor_cli.images.unmixing import TwoTracers, check_one_scan
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record
from mplor_cli.io.volumes import picture_of, write_image
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import TRACERS, Tracer
from mplor_cli.tomography.merit import Regions


@heeds_strict
def reconstruct(
    listmode: PathLike, output: PathLike, config: Config | None = None, *, options: Options | None = None
) -> Summary:
    """List-mode TOF OSEM of triples or of doubles. Writes NIfTI, and a PNG of slices beside it."""
    from mplor_cli.plots.slices import slices_figure

    job, path = Invocation("reconstruct", listmode, config, options), Path(output)
    with job.working([path, picture_of(path)]) as (outputs, workers):
        with Product(job.only_path, "listmode", "doubles") as file:
            config, earlier = _checked(file, job), file.info
            field = Field(config, Resources(outputs.scratch, workers, job.options))
            warn_if_sparse(field, file.tree(COINCIDENCES).rows, str(file.path))
        events = Measurement(job.only_path, job.config, Calibration(field))
        _warn_about_normalization(config, events.photons)
        image = events.activity(events.decays())
        unit = "Bq/mL" if field.normalization.absolute else "relative"
        tracer = TRACERS[events.photons == 2]
        summary = _write(outputs, path, image, field, job.record("image", config, earlier), tracer, unit)
        title = config.need_isotope().name + " triples" if events.photons == 3 else "doubles"
        slices_figure(image, field.grid, title, unit).savefig(outputs.stage(picture_of(path)))
    return events.summary() | {"shape": list(field.grid.shape), "voxel_mm": field.grid.voxel_mm, "unit": unit} | summary


@heeds_strict
def unmix(
    listmode: PathLike,
    output: PathLike,
    config: Config | None = None,
    *,
    doubles: PathLike,
    options: Options | None = None,
) -> Summary:
    """Write an image of each tracer, named after it, and a picture of both, into the folder `output`."""
    from mplor_cli.plots.slices import two_tracer_figure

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
    with job.working([*paths, folder / "tracers.png", folder / "summary.json"]) as (outputs, workers):
        field = Field(config, Resources(outputs.scratch, workers, job.options))
        warn_if_sparse(field, earlier.counts["assigned"], str(job.paths[0]))
        calibration = Calibration(field)
        both = TwoTracers(
            Measurement(job.paths[0], job.config, calibration), Measurement(job.paths[1], config, calibration)
        )
        decays = both.decays()
        images = [both.triples.activity(image) for image in decays]
        summary: Summary = {"triples": both.triples.summary(), "doubles": both.doubles.summary(), "unit": "Bq/mL"}
        summary["doubles"]["gamma_emitter_fraction"] = both.emitter_share(decays[0])
        for name, path, image, tracer in zip(names, paths, images, TRACERS, strict=True):
            summary[name] = _write(outputs, path, image, field, job.record("image", config, earlier), tracer, "Bq/mL")
        two_tracer_figure(images, names, field.grid).savefig(outputs.stage(folder / "tracers.png"))
        outputs.stage(folder / "summary.json").write_text(json.dumps(summary, indent=1))
    return summary


def _checked(file: Product, job: Invocation, least: int | None = None) -> Config:
    config, events = file.config(job.config), file.tree(COINCIDENCES).rows
    if events < (config.reconstruct.subsets if least is None else least):
        raise InputError(
            f"{file.path}: {events} events cannot fill {config.reconstruct.subsets} subsets; "
            "give more, or lower reconstruct.subsets"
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
    return summary
