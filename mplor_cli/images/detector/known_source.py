"""Calibrate the scale with a source of known activity, as laboratories do. It needs no singles.

The source's images are scaled to its known activity. The measured events of each class, over those that the model then
expects, are the calibration. Only good events count, since those alone set an image's level.
"""

import math
from collections.abc import Mapping

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import DOUBLES, TRIPLES
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.solving.solution import with_backgrounds
from mplor_cli.images.tracers import known_isotopes
from mplor_cli.setup.config.detector import Calibration, Detector

_KEY = "reconstruct.known_activity_bq"
#: A source's image reaches about this far beyond its matter.
_BLUR_VOXELS = 3.0
#: A factor beyond this, or below its inverse, is no detector's. The activity or the map is then wrong.
_MOST_FACTOR = 20.0
#: The source is imaged again while the ratio of triples to doubles changes by this share. The next change is about a
#: fifth of that, and so within the counts' noise.
_SETTLED = 0.1
#: The most times that it is imaged again, which bounds the time.
_MOST_REPEATS = 2


def check_can_calibrate(reconstruction: Reconstruction) -> None:
    """Refuse a known activity if this scan cannot give a calibration."""
    first = reconstruction.measurements[0]
    if not known_isotopes(reconstruction.field.config):
        return
    if "doubles" not in reconstruction.prompts:
        raise ConfigError(f"{_KEY} needs the doubles; give those to `reconstruct`, or both files to `unmix`")
    if not reconstruction.coarse:
        raise ConfigError(f"{_KEY} needs the scatter correction, but {reconstruction.no_scatter_because}")
    if not first.record.has_clock:
        raise InputError(f"{first.path}: its clock never advanced, so it has no activity; remove {_KEY}")


def _measured_good_events(reconstruction: Reconstruction, images: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Each class's events that belong to the images, and not to scatter or randoms.

    That is not always what the images predict. A tracer that is absent cannot go below zero, so if the classes' scales
    disagree, the other's image is a compromise between them.
    """
    model = reconstruction.model
    good_events = {}
    with with_backgrounds(model, reconstruction.prompts) as stores:
        for event_class, store in stores.items():
            padded = model.projection.projector.pad(np.asarray(model.detected(event_class, images), np.float32))
            good_events[event_class] = 0.0
            for events in store:
                good = model.projection.forward(events, padded)
                good_events[event_class] += (
                    float(events.weight @ (good / (good + events.background + 1e-30))) / store.share
                )
    return good_events


def _known_images(
    reconstruction: Reconstruction, images: Mapping[str, np.ndarray], is_decay_corrected: bool
) -> dict[str, np.ndarray]:
    """The tracers' images of decays per mL, each scaled to its known activity."""
    known_bq = known_isotopes(reconstruction.field.config)
    voxel_ml = reconstruction.field.grid.voxel_mm**3 / MM3_PER_ML
    scaled = {}
    for tracer, bq_per_decay in zip(
        reconstruction.tracers, reconstruction.bq_per_decay(is_decay_corrected), strict=True
    ):
        image = images[tracer.name]
        imaged_bq = float(image.sum(dtype=np.float64)) * voxel_ml * bq_per_decay
        tracer_bq = sum(known_bq.get(isotope, 0.0) for isotope in tracer.isotopes)
        scaled[tracer.name] = image * np.float32(tracer_bq / max(imaged_bq, 1e-30))
    return scaled


def calibration_of(
    reconstruction: Reconstruction, images: Mapping[str, np.ndarray], is_decay_corrected: bool
) -> Calibration:
    """The calibration that a scan of the config's known source gives. `images` are its tracers' decays per mL.

    If the model has too many triples for each double, the images have too little of the gamma emitter. Too few of its
    wrong doubles are then taken off, and the rest pass for good ones. So the source is imaged again with the result.
    """
    calibration = _calibration_by(reconstruction, images, is_decay_corrected)
    field = reconstruction.field
    record = reconstruction.measurements[0].record
    for _ in range(_MOST_REPEATS if calibration.triples else 0):
        detector = field.config.detector.model_copy(update={"calibration": calibration})
        if abs(math.log(_triples_per_double(detector) / _triples_per_double(field.config.detector))) < _SETTLED:
            break
        field = field.with_detector(detector, record)
        again = Reconstruction(Corrections(field), reconstruction.tracers, reconstruction.measurements)
        calibration = _calibration_by(again, again.solved().images, is_decay_corrected)
        again.discard()
    return calibration


def _triples_per_double(detector: Detector) -> float:
    """The factor that a detector's calibration puts on the ratio of the triples to the doubles."""
    return detector.calibration_factor(3) / detector.calibration_factor(2)


def _calibration_by(
    reconstruction: Reconstruction, images: Mapping[str, np.ndarray], is_decay_corrected: bool
) -> Calibration:
    """The calibration that one set of images of the known source gives."""
    config = reconstruction.field.config
    model = reconstruction.model
    # Noise leaves a haze all over the FOV, which holds several per cent of a short scan's total.
    field = reconstruction.field
    near_matter = field.attenuation.near(field.grid, blur_mm=_BLUR_VOXELS * field.grid.voxel_mm)
    images = {name: image * near_matter for name, image in images.items()}
    measured = _measured_good_events(reconstruction, images)
    known_images = _known_images(reconstruction, images, is_decay_corrected)
    has_gamma = any(isotope.lines for isotope in known_isotopes(config))
    factors = {}
    errors = []
    for tree, photons in ((DOUBLES, 2), (TRIPLES, 3)):
        classes = [measurement.event_class for measurement in reconstruction.measurements if measurement.tree == tree]
        if not classes or (tree == TRIPLES and not has_gamma):
            continue
        expected = sum(model.projection.events(np.asarray(model.detected(name, known_images))) for name in classes)
        good_events = sum(measured[name] for name in classes)
        factor = config.detector.calibration_factor(photons) * good_events / max(expected, 1e-30)
        if not 1 / _MOST_FACTOR < factor < _MOST_FACTOR:
            raise ConfigError(
                f"{reconstruction.measurements[0].path}: it has {factor:.2g} times the {tree.lower()} that its known "
                f"activity would give, which no detector explains; check that {_KEY} is in Bq, and check the map"
            )
        factors[tree.lower()] = round(factor, 4)
        # The good events are counted in a sample if the scan is long.
        variance = sum(reconstruction.prompts[name].weight / reconstruction.prompts[name].share for name in classes)
        simulated_events = sum(reconstruction.simulated_good_events(name) for name in classes)
        errors.append(math.hypot(math.sqrt(variance) / good_events, max(simulated_events, 1) ** -0.5))
    return Calibration(**factors, error=round(max(errors), 4))
