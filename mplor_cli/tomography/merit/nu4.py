"""Image quality on the NEMA NU 4 phantom: uniformity, the rods' recovery, and the spill-over into the cold chambers."""

import math

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup import nema_nu4
from mplor_cli.setup.phantoms import Phantom, Shape

#: The diameter and the length of the standard's region in the uniform part.
_UNIFORM_MM = (22.5, 10.0)
#: The diameter and the length of its region in each cold chamber.
_CHAMBER_MM = (4.0, 7.5)
#: The length of its region along each rod.
_ROD_LENGTH_MM = 10.0


def _region(axis_mm: tuple[float, ...], ends_mm: tuple[float, float], size_mm: tuple[float, float]) -> Shape:
    """A cylinder of this diameter and length at the x and y of `axis_mm`, midway between two ends along z."""
    diameter_mm, length_mm = size_mm
    return Shape(centre_mm=(axis_mm[0], axis_mm[1], sum(ends_mm) / 2), radius_mm=diameter_mm / 2, length_mm=length_mm)


def _columns(image: np.ndarray, centres_mm: np.ndarray, region: Shape) -> np.ndarray:
    """The values of the voxels whose centres lie in a region, as (columns, planes). If none does, the nearest count."""
    across_mm = np.hypot(*np.moveaxis(centres_mm[:, :, 0, :2] - region.centre_mm[:2], -1, 0))
    along_mm = np.abs(centres_mm[0, 0, :, 2] - region.centre_mm[2])
    columns = across_mm <= max(region.radius_mm, across_mm.min()) + 1e-6
    planes = along_mm <= max(region.half_length_mm, along_mm.min()) + 1e-6
    return np.asarray(image[columns][:, planes], np.float64)


def _ratio(values: np.ndarray, uniform: np.ndarray, name: str) -> Summary:
    """A region's mean over the uniform region's, under `name`, and their two relative spreads added in quadrature."""
    std_percent = None
    if values.mean() > 0:
        std_percent = 100 * math.hypot(values.std() / values.mean(), uniform.std() / uniform.mean())
    return {name: float(values.mean() / uniform.mean()), "std_percent": std_percent}


def _covers_regions(centres_mm: np.ndarray) -> bool:
    """Whether voxels with these (x, y, z, 3) centres reach the rim of the uniform region and the chambers' ends."""
    uniform_diameter_mm, _ = _UNIFORM_MM
    _, chamber_length_mm = _CHAMBER_MM
    chamber_end_mm = (sum(nema_nu4.CHAMBERS_MM) + chamber_length_mm) / 2
    needed_mm = [uniform_diameter_mm / 2, uniform_diameter_mm / 2, chamber_end_mm]
    second = min(1, centres_mm.shape[2] - 1)  # there may be only one plane
    step_mm = np.linalg.norm(centres_mm[0, 0, second] - centres_mm[0, 0, 0])
    reach_mm = np.minimum(centres_mm.max(axis=(0, 1, 2)), -centres_mm.min(axis=(0, 1, 2))) + step_mm / 2
    return not (reach_mm < needed_mm).any()


def image_quality(image: np.ndarray, centres_mm: np.ndarray, phantom: Phantom) -> Summary | None:
    """NU 4's figures, or None if the image does not cover the phantom or holds nothing in its uniform part.

    `centres_mm` is the image's shape and then 3. Any of the image's axes may be the one along the scanner.
    """
    z_spans_mm = [np.ptp(np.moveaxis(centres_mm, axis, 0)[:, 0, 0, 2]) for axis in range(3)]
    along_z = int(np.argmax(z_spans_mm))
    image = np.moveaxis(image, along_z, 2)
    centres_mm = np.moveaxis(centres_mm, along_z, 2)
    uniform = _columns(image, centres_mm, _region((0, 0), nema_nu4.UNIFORM_MM, _UNIFORM_MM))
    if not _covers_regions(centres_mm) or not uniform.mean() > 0:
        return None

    rods = {}
    for rod in sorted(phantom.sources, key=lambda source: source.radius_mm):
        twice_as_wide = _region(rod.centre_mm, nema_nu4.RODS_MM, (4 * rod.radius_mm, _ROD_LENGTH_MM))
        columns = _columns(image, centres_mm, twice_as_wide)
        hottest_column = columns[np.argmax(columns.mean(axis=1))]
        rods[f"{2 * rod.radius_mm:g} mm"] = _ratio(hottest_column, uniform, "recovery")
    chambers = {}
    for filling, axis_mm in nema_nu4.CHAMBER_CENTRES_MM.items():
        values = _columns(image, centres_mm, _region(axis_mm, nema_nu4.CHAMBERS_MM, _CHAMBER_MM))
        chambers[filling] = _ratio(values, uniform, "spill_over")
    return {
        "background_mean": float(uniform.mean()),
        "uniformity_percent": float(100 * uniform.std() / uniform.mean()),
        "rods": rods,
        "chambers": chambers,
    }
