"""reconstruct and unmix."""

import json
from pathlib import Path

import numpy as np

from mplor_cli.config.loader import PathLike
from mplor_cli.config.schema import Config
from mplor_cli.errors import ConfigError, InputError, log
from mplor_cli.events import COINCIDENCES, Summary
from mplor_cli.imaging.merit import Regions
from mplor_cli.io.atomic import Outputs
from mplor_cli.io.images import picture_of, write_image
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record
from mplor_cli.phantoms import TRACERS, Tracer
from mplor_cli.pipeline.imager import Imager
from mplor_cli.pipeline.job import Job
from mplor_cli.pipeline.options import Options
from mplor_cli.pipeline.resolutions import warn_about_assumed
from mplor_cli.pipeline.tracers import ListMode, TwoTracers, check_one_scan


def reconstruct(
    listmode: PathLike, output: PathLike, config: Config | None = None, *, options: Options | None = None
) -> Summary:
    """List-mode TOF OSEM of triples or of doubles. Writes NIfTI, and a PNG of slices beside it."""
    from mplor_cli.plots.images import slices_figure

    job, path = Job("reconstruct", listmode, config, options), Path(output)
    with job.working([path, picture_of(path)]) as (outputs, workers):
        with Product(job.only_path, "listmode", "doubles") as file:
            config, earlier = _checked(file, job), file.info
            imager = Imager(config, outputs.scratch, workers, job.options)
            imager.warn_if_sparse(file.tree(COINCIDENCES).rows, str(file.path))
        events = ListMode(job.only_path, job.config, imager)
        _warn_about_normalization(config, events.photons)
        image = events.activity(events.decays())
        unit = "Bq/mL" if imager.normalization.absolute else "relative"
        tracer = TRACERS[events.photons == 2]
        summary = _write(outputs, path, image, imager, job.record("image", config, earlier), tracer, unit)
        title = config.need_isotope().name + " triples" if events.photons == 3 else "doubles"
        slices_figure(image, imager.grid, title, unit).savefig(outputs.stage(picture_of(path)))
    return (
        events.summary() | {"shape": list(imager.grid.shape), "voxel_mm": imager.grid.voxel_mm, "unit": unit} | summary
    )


def unmix(
    listmode: PathLike,
    output: PathLike,
    config: Config | None = None,
    *,
    doubles: PathLike,
    options: Options | None = None,
) -> Summary:
    """Write an image of each tracer, named after it, and a picture of both, into the folder `output`."""
    from mplor_cli.plots.images import two_tracer_figure

    job, folder = Job("unmix", [listmode, doubles], config, options), Path(output)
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
        imager = Imager(config, outputs.scratch, workers, job.options)
        imager.warn_if_sparse(earlier.counts["assigned"], str(job.paths[0]))
        both = TwoTracers(ListMode(job.paths[0], job.config, imager), ListMode(job.paths[1], config, imager), imager)
        decays = both.decays()
        images = [both.triples.activity(image) for image in decays]
        summary: Summary = {"triples": both.triples.summary(), "doubles": both.doubles.summary(), "unit": "Bq/mL"}
        summary["doubles"]["gamma_emitter_fraction"] = both.emitter_share(decays[0])
        for name, path, image, tracer in zip(names, paths, images, TRACERS, strict=True):
            summary[name] = _write(outputs, path, image, imager, job.record("image", config, earlier), tracer, "Bq/mL")
        two_tracer_figure(images, names, imager.grid).savefig(outputs.stage(folder / "tracers.png"))
        outputs.stage(folder / "summary.json").write_text(json.dumps(summary, indent=1))
    return summary


def _checked(file: Product, job: Job, least: int | None = None) -> Config:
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
        log.warning(
            f"{config.reconstruct.attenuation} is not used: a normalisation scan brings its cylinder's attenuation"
        )
    if scan:
        with Product(Path(scan), "listmode", "doubles") as file:
            if (file.info.kind == "listmode") != (photons == 3):
                log.warning(
                    f"{scan}: one of this scan and the data is triples and the other is not, so the prompt "
                    "gamma's chance of detection is not corrected"
                )
    elif config.need_scanner("an image").lut is not None:
        log.warning(
            "a look-up table gives only the geometric sensitivity, without scatter or the prompt gamma's chance; "
            "reconstruct.normalization takes a scan"
        )


def _write(
    outputs: Outputs, path: Path, image: np.ndarray, imager: Imager, record: Record, tracer: Tracer, unit: str
) -> Summary:
    record.job, record.model_parameters = record.job | {"tracer": tracer}, None
    write_image(outputs.stage(path), image, imager.grid, record, unit)
    summary: Summary = {"image": str(path), "mean": float(image[imager.sensitivity > 0].mean(dtype=np.float64))}
    phantom = imager.config.phantom
    if phantom is not None and phantom.background is not None:
        regions = Regions(phantom, imager.grid.centres_mm())
        if regions.are_covered and image[regions.background].any():
            summary |= regions.summary(image, tracer)
    return summary
