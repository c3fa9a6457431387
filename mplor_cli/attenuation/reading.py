"""Read the user's attenuation map, in the one way that serves both the simulation and the images."""

from pathlib import Path

import numpy as np

from mplor_cli.attenuation.cleaning import ScannerBore, without_noise
from mplor_cli.attenuation.gate_materials import density_from_labels
from mplor_cli.attenuation.units import check_unit, density_of
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import AIR_DENSITY
from mplor_cli.io.volumes import Volume, read_image
from mplor_cli.setup.config.files import Images

#: A share of the object that may lie beyond the bore with no warning, as the corners of a CT's couch do.
_MOST_BEYOND_SHARE = 0.02
#: In metres, the map of a whole person reads as about 2 mm long. No object is that small.
_SMALLEST_MAP_MM = 3.0


def _check_size(volume: Volume, path: str) -> None:
    """Refuse a map that is so small that its header must be in metres."""
    size_mm = np.linalg.norm(volume.affine[:3, :3], axis=0) * volume.values.shape
    if size_mm.max() < _SMALLEST_MAP_MM:
        sides = " x ".join(f"{side_mm:.2g}" for side_mm in size_mm)
        raise InputError(
            f"{path}: by its header it is only {sides} mm in size, so the header "
            "is probably in metres; write it in mm, or give images.voxel_mm and images.centre_mm"
        )


def read_map(path: str, settings: Images, bore: ScannerBore) -> Volume:
    """Read, clean and check a map. Returns the attenuation relative to water, with zero in air and beyond the bore."""
    volume = read_image(Path(path), settings)
    _check_size(volume, path)
    unit = settings.attenuation_unit
    if volume.unit == "HU" and "attenuation_unit" not in settings.model_fields_set:  # a CT in DICOM
        unit = "HU"
    if settings.materials:
        database = Path(settings.material_database) if settings.material_database else None
        uncleaned = volume._replace(values=density_from_labels(volume.values, path, Path(settings.materials), database))
    else:
        uncleaned = density_of(volume, unit)
    density = without_noise(bore.cleared(uncleaned))
    if not density.any() and without_noise(uncleaned.values).any():
        raise InputError(
            f"{path}: its matter lies far outside the FOV, beyond the bore; its header must give the scanner's x, y, z "
            "in mm, or else set images.frame: centred, or images.centre_mm"
        )
    if not settings.materials:
        check_unit(volume, density, unit, bore, path)
    elif density.max() <= AIR_DENSITY:
        raise InputError(f"{path}: by {settings.materials} it holds only air; check that table's ranges")
    share = bore.share_beyond(uncleaned)
    if share > _MOST_BEYOND_SHARE:
        warn(
            f"{path}: {share:.0%} of its object lies beyond the bore, which ends at {bore.radius_mm:g} mm, and is left "
            "out; check `scanner`, and the map's size and place: images.voxel_mm, images.centre_mm or images.frame"
        )
    return volume._replace(values=density)
