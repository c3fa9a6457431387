"""From a job's files to their reconstruction, for the detector that they show."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import POSITION, vectors
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.checks.object_checks import check_object_position
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.data.file_checks import check_not_empty, check_one_scan, settled_config
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.data.scan_time import warn_if_clocks_restart
from mplor_cli.images.data.scratch_space import check_scratch_space
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.detector.known_source import check_can_calibrate
from mplor_cli.images.detector.scale import ScaleCheck
from mplor_cli.images.doses import check_doses
from mplor_cli.images.field import Field
from mplor_cli.images.pipeline.frames import Frames
from mplor_cli.images.reconstruction import Reconstruction, is_guided
from mplor_cli.images.regions.influences import check_size
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.resources import Resources
from mplor_cli.images.solving.joint import least_events_for_steps
from mplor_cli.images.solving.schedule import warn_if_sparse
from mplor_cli.images.tracers import tracer_of, tracers_of, windows_kev
from mplor_cli.io.labels.reading import read_labels
from mplor_cli.io.products import automatic_keys
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config

#: The most fits of the detector, which bounds the time. A fit is repeated only if the detector before it was far off.
_MOST_FITS = 3


class SetUp(NamedTuple):
    """A scan that is ready to be solved. It has regions and frames if the config asks for them."""

    reconstruction: Reconstruction
    findings: DetectorFindings
    regions: RegionWeights | None
    frames: Frames | None


def open_to_reconstruct(job: Invocation, command: str) -> tuple[list[ScanFiles], Config]:
    """Check a job whose files hold triples or else doubles. Returns those as one scan, and the settled config."""
    if not job.paths:
        raise ConfigError(f"no input; name the list-mode that {command} is to read")
    files = ScanFiles(job.paths, "listmode", "doubles")
    config = settled_config(files, job.config)
    config.need_one_emitter(command, "use `unmix`, which tells them apart")
    check_not_empty(files, config)
    return [files], config


def open_to_unmix(job: Invocation, triples_files: int, command: str) -> tuple[list[ScanFiles], Config]:
    """Check a job whose first so many files must hold a scan's triples, and the others its doubles.

    Returns the triples and the doubles, and the settled config.
    """
    if not 0 < triples_files < len(job.paths):
        raise ConfigError(f"{command} needs a scan's triples and its doubles; name at least one file of each")
    triples = ScanFiles(job.paths[:triples_files], "listmode")
    doubles = ScanFiles(job.paths[triples_files:], "doubles")
    check_one_scan(triples, doubles)
    config = settled_config(triples, job.config)
    check_not_empty(triples, config)
    check_not_empty(doubles, config)
    tracers_of(config)  # only for the errors that it may raise
    if config.need_scanner(command).lut is not None:
        raise ConfigError(
            f"{command} simulates the scanner to learn each tracer's share, so it needs a ring of modules, not a "
            "look-up table"
        )
    return [triples, doubles], config


def _classes(files: list[Measurement], config: Config) -> list[Measurement]:
    """A measurement for each class of events.

    Each file is one class. But the triples of several gamma emitters are cut into a class for each, by their highest
    energy.
    """
    if len(config.emitters) < 2:
        return files
    triples, doubles = files
    by_emitter = [
        triples.within(window_kev, f"{isotope.name} triples")
        for isotope, window_kev in zip(config.emitters, windows_kev(config), strict=False)
    ]
    return [*by_emitter, doubles]


def set_up(
    job: Invocation, scan: list[ScanFiles], config: Config, resources: Resources, to_export: bool = False
) -> SetUp:
    """Read a scan's files, check the object and the detector against them, and build their reconstruction.

    With `to_export`, the last file's events are taken as another program would, and the grid is never cropped.
    """
    first_path = scan[0].path
    last_path = scan[-1].path
    record = scan[0].info
    findings = DetectorFindings(config, record, vectors(scan[-1].first_rows(), POSITION, 1), first_path)
    given = job.config.model_copy(update={"detector": findings.detector})
    by_file = [Measurement(files, given, resources, unweighted=to_export and files is scan[-1]) for files in scan]
    field = Field(config, resources, automatic_keys(job.config, record))
    if is_guided(config, len(by_file)):
        for measurement in by_file:
            measurement.want_sampled(least_events_for_steps(field))
    check_scratch_space(by_file, resources)
    measurements = _classes(by_file, config)

    regions = _regions(field)
    check_doses(config, measurements[0].clock.end_s)
    if record.has_clock:
        warn_if_clocks_restart(record.acquisitions, config, first_path)
    frames = Frames(field, measurements) if config.reconstruct.frames_s else None
    field.rate_factor = frames.usual_rate if frames else 1.0
    if not is_guided(config, len(measurements)):
        events = record.counts["assigned" if record.kind == "listmode" else "doubles"]
        warn_if_sparse(field, events, str(first_path))

    preview = measurements[-1].preview
    check_object_position(preview, field.described_object, str(last_path))
    if not to_export:
        field = field.cropped(np.maximum(preview.reach_mm, regions.reach_mm if regions else 0))
    if regions:
        check_size(field.grid)

    reconstruction = _with_checked_scale(field, measurements, findings, record)
    findings.warn()
    findings.warn_if_unfounded()
    return SetUp(reconstruction, findings, regions, frames)


def _regions(field: Field) -> RegionWeights | None:
    """The config's regions on the images' whole grid, if it has any."""
    config = field.config
    if not config.reconstruct.regions:
        return None
    segmentation = read_labels(Path(config.reconstruct.regions), config.images)
    grid = field.whole_grid
    return RegionWeights(segmentation.placed(field.described_object.placement, grid, config.images), grid)


def _with_checked_scale(
    field: Field, measurements: list[Measurement], findings: DetectorFindings, record: Record
) -> Reconstruction:
    """Build the reconstruction, check its scale against the singles, and build it again for any other detector."""
    reconstruction = _reconstruction(field.with_detector(findings.detector, record), measurements)
    check_can_calibrate(reconstruction)
    if findings.is_calibrated:
        return reconstruction
    if not findings.unchecked_because and not reconstruction.coarse:
        findings.mark_unchecked("that takes the scatter correction")
    if findings.unchecked_because:
        return reconstruction
    for _ in range(_MOST_FITS):
        was_far_off = ScaleCheck(reconstruction, findings).run()
        if findings.detector != reconstruction.field.config.detector:
            reconstruction.discard()
            reconstruction = _reconstruction(field.with_detector(findings.detector, record), measurements)
        if not was_far_off:
            break
    return reconstruction


def _reconstruction(field: Field, measurements: list[Measurement]) -> Reconstruction:
    """The reconstruction with a tracer for each class of events. Doubles alone give one image of both isotopes."""
    corrections = Corrections(field)
    if measurements[0].event_class == "doubles":
        return Reconstruction(corrections, [corrections.mixture(measurements[0])], measurements)
    tracers = tracers_of(field.config) if len(measurements) > 1 else [tracer_of(field.config, "isotope")]
    return Reconstruction(corrections, tracers, measurements)
