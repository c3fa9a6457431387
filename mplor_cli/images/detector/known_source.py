"""Calibrate the scale with a source of known activity, as laboratories do. It needs no singles.

The source is simulated with its known activity, spread as its image is. The measured events of each class over the
simulated ones are the calibration.
"""

import math
from collections.abc import Sequence

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.images.checks.closure import closures, totals
from mplor_cli.images.corrections.decay import ScanTime, exposure_s
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.tracers import Tracer
from mplor_cli.setup.config.detector import Calibration
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope

_KEY = "reconstruct.known_activity_bq"
#: The simulation has this many times the decays of an image's closure, which gives the triples to under 1%.
_EFFORT = 8.0
#: A factor beyond this, or below its inverse, is no detector's. The activity or the map is then wrong.
_MOST_FACTOR = 20.0


def known_isotopes(config: Config) -> dict[Isotope, float]:
    """The activity in Bq of each isotope in the source. A name that is none of the config's isotopes is refused."""
    by_name = {isotope.name.lower(): isotope for isotope in config.isotopes.values()}
    known = config.reconstruct.known_activity_bq or {}
    if unknown := [name for name in known if name.strip().lower() not in by_name]:
        names = listed(isotope.name for isotope in by_name.values())
        raise ConfigError(f"{_KEY} names {unknown[0]}, but the config's isotopes are {names}; correct one of them")
    return {by_name[name.strip().lower()]: activity_bq for name, activity_bq in known.items()}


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


def calibration_of(reconstruction: Reconstruction, images: Sequence[np.ndarray], is_decaying: bool) -> Calibration:
    """The calibration that a scan of the config's known source gives. `images` are its tracers', on the whole grid."""
    assert reconstruction.coarse
    field = reconstruction.field
    first = reconstruction.measurements[0]
    clock = ScanTime(first.record.acquisitions)
    voxel_ml = field.whole_grid.voxel_mm**3 / MM3_PER_ML
    image_of = {tracer.name: image for tracer, image in zip(reconstruction.tracers, images, strict=True)}
    tracers = []
    decays_per_ml = []
    for isotope, activity_bq in known_isotopes(field.config).items():
        tracer = Tracer("isotope", {isotope: 1.0})
        shape = image_of.get(tracer.name, images[-1])  # an image of doubles alone stands for every isotope
        decays = activity_bq * exposure_s(tracer, clock, is_decaying) * first.pile_up_survival
        tracers.append(tracer)
        decays_per_ml.append(shape * (decays / max(float(shape.sum(dtype=np.float64)) * voxel_ml, 1e-30)))

    by_class = closures(reconstruction.coarse, reconstruction.measurements, tracers, decays_per_ml, _EFFORT)
    has_gamma = any(isotope.lines for tracer in tracers for isotope in tracer.isotopes)
    factors = {}
    errors = []
    # Of several classes of triples, the last stands for all. It is the one with the lowest gamma line.
    for measurement in {measurement.tree: measurement for measurement in reconstruction.measurements}.values():
        if measurement.photons == 2 or has_gamma:
            total = totals(by_class[measurement.event_class])
            factor = field.config.detector.calibration_factor(measurement.photons) / max(total.ratio, 1e-30)
            if not 1 / _MOST_FACTOR < factor < _MOST_FACTOR:
                raise ConfigError(
                    f"{first.path}: it has {factor:.2g} times the {measurement.event_class} that its known activity "
                    f"would give, which no detector explains; check that {_KEY} is in Bq, and check the map"
                )
            factors[measurement.tree.lower()] = round(factor, 4)
            errors.append(math.hypot(total.measured_noise, total.predicted_noise / total.ratio))
    return Calibration(**factors, error=round(max(errors), 4))
