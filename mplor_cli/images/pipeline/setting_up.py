"""From a job's files to their reconstruction, for the detector that they show."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import COINCIDENCES, POSITION, photon_names, vectors
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.checks.object_checks import check_place
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.data.file_checks import check_not_empty, check_one_scan, settled_config
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.detector.scale import ScaleCheck
from mplor_cli.images.field import Field
from mplor_cli.images.pipeline.frames import Frames
from mplor_cli.images.reconstruction import Reconstruction, is_guided
from mplor_cli.images.regions.influences import check_size
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.resources import Resources
from mplor_cli.images.solving.schedule import warn_if_sparse
from mplor_cli.images.tracers import tracer_of, tracers_of, windows_kev
from mplor_cli.io.products import Product, automatic_keys
from mplor_cli.setup.config.schema import Config

_MOST_FITS = 3  # bounds the time. A fit is repeated only if the detector before it was far off.


class SetUp(NamedTuple):
    reconstruction: Reconstruction
    findings: DetectorFindings
    regions: RegionWeights | None
    frames: Frames | None


def config_to_reconstruct(job: Invocation, command: str) -> Config:
    """That of a job with one file, of triples or of doubles."""
    with Product(job.only_path, "listmode", "doubles") as file:
        config = settled_config(file, job.config)
        config.need_one_emitter(command, "use `unmix`, which tells them apart")
        check_not_empty(file, config)
    return config


def config_to_unmix(job: Invocation, command: str) -> Config:
    """That of a job whose files must be the triples and the doubles of one scan."""
    if len(job.paths) != 2:
        raise ConfigError(f"{command} reads one file of triples and one of doubles; join more with `mplor merge`")
    with Product(job.paths[0], "listmode") as first, Product(job.paths[1], "doubles") as second:
        check_one_scan(first, second)
        config = settled_config(first, job.config)
        check_not_empty(first, config)
        check_not_empty(second, config)
    tracers_of(config)
    if config.need_scanner(command).lut is not None:
        raise ConfigError(
            f"{command} simulates the scanner to learn each tracer's share, so it needs a ring of modules, not a "
            "look-up table"
        )
    return config


def _classes(files: list[Measurement], config: Config) -> list[Measurement]:
    """The triples of several gamma emitters are cut into a class for each, by their highest energy."""
    if len(config.emitters) < 2:
        return files
    (triples, doubles) = files
    pairs = zip(config.emitters, windows_kev(config), strict=False)
    return [*(triples.within(window_kev, f"{isotope.name} triples") for isotope, window_kev in pairs), doubles]


def set_up(job: Invocation, config: Config, resources: Resources, to_export: bool = False) -> SetUp:
    """`to_export` the last file, its events are taken as another program would, and the grid is never cropped."""
    with Product(job.paths[0], "listmode", "doubles") as first, Product(job.paths[-1], "listmode", "doubles") as last:
        record = first.info
        hits = next(last.tables(COINCIDENCES, photon_names(POSITION, 1)))
    findings = DetectorFindings(config, record, vectors(hits, POSITION, 1), job.paths[0])
    given = job.config.model_copy(update={"detector": findings.detector})
    files = [Measurement(path, given, resources, unweighted=to_export and path == job.paths[-1]) for path in job.paths]
    measurements = _classes(files, config)
    field = Field(config, resources, automatic_keys(job.config, record))
    labels = config.reconstruct.regions
    regions = RegionWeights(Path(labels), config.images, field.grid) if labels else None
    frames = Frames(field, measurements) if config.reconstruct.frames_s else None
    field.rate_factor = frames.usual_rate if frames else 1.0
    if not is_guided(config, len(measurements)):
        warn_if_sparse(field, record.counts["assigned" if record.kind == "listmode" else "doubles"], str(job.paths[0]))
    check_place(measurements[-1].preview, field.described, str(job.paths[-1]))
    if not to_export:
        field = field.cropped(np.maximum(measurements[-1].preview.reach_mm, regions.reach_mm if regions else 0))
    if regions:
        check_size(field.grid)
    reconstruction = _reconstruction(field.with_detector(findings.detector, record), measurements)
    if not findings.unchecked_because and not reconstruction.coarse:
        findings.unchecked("that takes the scatter correction")
    for _ in range(0 if findings.unchecked_because else _MOST_FITS):
        was_far_off = ScaleCheck(reconstruction, findings).run()
        if findings.detector != reconstruction.field.config.detector:
            reconstruction.discard()
            reconstruction = _reconstruction(field.with_detector(findings.detector, record), measurements)
        if not was_far_off:
            break
    findings.warn()
    findings.warn_if_guessed()
    return SetUp(reconstruction, findings, regions, frames)


def _reconstruction(field: Field, measurements: list[Measurement]) -> Reconstruction:
    """Doubles alone give one image of both isotopes."""
    corrections = Corrections(field)
    if measurements[0].event_class == "doubles":
        return Reconstruction(corrections, [corrections.mixture(measurements[0])], measurements)
    tracers = tracers_of(field.config) if measurements[1:] else [tracer_of(field.config, "isotope")]
    return Reconstruction(corrections, tracers, measurements)
