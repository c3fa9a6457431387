"""Image quality on the NEMA NU 4 phantom: uniformity, the rods' recovery, and the spill-over into the cold chambers."""

import math

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup import nema_nu4
from mplor_cli.setup.phantoms import Phantom, Shape

#: The standard's regions: the uniform one and the chambers' as diameter and length, and the length along the rods.
_UNIFORM_MM = (22.5, 10.0)
_CHAMBER_MM = (4.0, 7.5)
_ROD_LENGTH_MM = 10.0


def _region(at_mm: tuple[float, ...], ends_mm: tuple[float, float], size_mm: tuple[float, float]) -> Shape:
    return Shape(centre_mm=(at_mm[0], at_mm[1], sum(ends_mm) / 2), radius_mm=size_mm[0] / 2, length_mm=size_mm[1])


def _columns(image: np.ndarray, centres_mm: np.ndarray, region: Shape) -> np.ndarray:
    """(columns, planes): the voxels whose centres lie in a region. It takes the nearest column if none does."""
    apart_mm = np.hypot(*np.moveaxis(centres_mm[:, :, 0, :2] - region.centre_mm[:2], -1, 0))
    along_mm = np.abs(centres_mm[0, 0, :, 2] - region.centre_mm[2])
    planes = along_mm <= max(region.half_length_mm, along_mm.min()) + 1e-6
    return np.asarray(image[apart_mm <= max(region.radius_mm, apart_mm.min()) + 1e-6][:, planes], np.float64)


def _ratio(values: np.ndarray, uniform: np.ndarray, name: str) -> Summary:
    """A mean over the uniform one, and the two spreads together as a share of it."""
    spread = math.hypot(values.std() / values.mean(), uniform.std() / uniform.mean()) if values.mean() > 0 else None
    return {name: float(values.mean() / uniform.mean()), "std_percent": spread and 100 * spread}


def image_quality(image: np.ndarray, centres_mm: np.ndarray, phantom: Phantom) -> Summary | None:
    """The figures, or None if the image does not cover the phantom, or holds nothing in its uniform part."""
    along_z = int(np.argmax([np.ptp(np.moveaxis(centres_mm, axis, 0)[:, 0, 0, 2]) for axis in range(3)]))
    image = np.moveaxis(image, along_z, 2)
    centres_mm = np.moveaxis(centres_mm, along_z, 2)
    needed_mm = [_UNIFORM_MM[0] / 2] * 2 + [(sum(nema_nu4.CHAMBERS_MM) + _CHAMBER_MM[1]) / 2]
    step_mm = np.linalg.norm(centres_mm[0, 0, min(1, image.shape[2] - 1)] - centres_mm[0, 0, 0])
    reach_mm = np.minimum(centres_mm.max(axis=(0, 1, 2)), -centres_mm.min(axis=(0, 1, 2))) + step_mm / 2
    uniform = _columns(image, centres_mm, _region((0, 0), nema_nu4.UNIFORM_MM, _UNIFORM_MM))
    if (reach_mm < needed_mm).any() or not uniform.mean() > 0:
        return None
    rods = {}
    chambers = {}
    for rod in sorted(phantom.sources, key=lambda one: one.radius_mm):
        lines = _columns(
            image, centres_mm, _region(rod.centre_mm, nema_nu4.RODS_MM, (4 * rod.radius_mm, _ROD_LENGTH_MM))
        )
        rods[f"{2 * rod.radius_mm:g} mm"] = _ratio(lines[np.argmax(lines.mean(axis=1))], uniform, "recovery")
    for filling, at_mm in nema_nu4.CHAMBER_CENTRES_MM.items():
        values = _columns(image, centres_mm, _region(at_mm, nema_nu4.CHAMBERS_MM, _CHAMBER_MM))
        chambers[filling] = _ratio(values, uniform, "spill_over")
    return {
        "background_mean": float(uniform.mean()),
        "uniformity_percent": float(100 * uniform.std() / uniform.mean()),
        "rods": rods,
        "chambers": chambers,
    }
