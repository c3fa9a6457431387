"""The NEMA NU 4 image quality phantom, centred on its inside: rods, then a uniform part, then two cold chambers."""

import math

import numpy as np

NAME = "nema-nu4"
RADIUS_MM = 15.0
ROD_DIAMETERS_MM = (1, 2, 3, 4, 5)
#: The radius of the circle on which the rods' centres lie, evenly spaced.
_ROD_CIRCLE_MM = 7
ROD_CENTRES_MM = tuple(
    (round(_ROD_CIRCLE_MM * math.cos(angle_rad), 2), round(_ROD_CIRCLE_MM * math.sin(angle_rad), 2))
    for angle_rad in (k * 2 * math.pi / 5 for k in range(5))
)
CHAMBER_CENTRES_MM = {"water": (-7.5, 0.0), "air": (7.5, 0.0)}
#: The z of the rods' two ends.
RODS_MM = (-25.0, -5.0)
#: The z of the uniform part's two ends.
UNIFORM_MM = (-5.0, 10.0)
#: The z of the chambers' two ends.
CHAMBERS_MM = (10.0, 25.0)
_CHAMBER_RADIUS_MM = 4.0

# The plastic's thicknesses are round figures. They matter to a positron's range.
#: The plastic around each chamber.
_CHAMBER_WALL_MM = 1.0
#: The plastic around the whole phantom.
_WALL_MM = 2.0
#: The plastic at each end of the phantom.
_LID_MM = 5.0
#: The attenuation of acrylic, relative to water.
_PLASTIC_DENSITY = 1.15


def _in_cylinder(
    points_mm: np.ndarray, radius_mm: float, ends_mm: tuple[float, float], centre_mm: tuple[float, float] = (0, 0)
) -> np.ndarray:
    """Which of (..., 3) points lie in a cylinder along z, with its axis at `centre_mm` in x and y."""
    x, y, z = np.moveaxis(points_mm, -1, 0)
    within_radius = np.hypot(x - centre_mm[0], y - centre_mm[1]) <= radius_mm
    return np.asarray(within_radius & (z >= ends_mm[0]) & (z <= ends_mm[1]))


def filled(points_mm: np.ndarray) -> np.ndarray:
    """Which of (..., 3) points lie in the active water, but for the rods, which are shapes of their own."""
    inside = _in_cylinder(points_mm, RADIUS_MM, (UNIFORM_MM[0], CHAMBERS_MM[1]))
    for centre_mm in CHAMBER_CENTRES_MM.values():
        inside &= ~_in_cylinder(points_mm, _CHAMBER_RADIUS_MM + _CHAMBER_WALL_MM, CHAMBERS_MM, centre_mm)
    return inside


def density(points_mm: np.ndarray) -> np.ndarray:
    """The attenuation at (..., 3) points, relative to water."""
    outer_ends_mm = (RODS_MM[0] - _LID_MM, CHAMBERS_MM[1] + _LID_MM)
    in_phantom = _in_cylinder(points_mm, RADIUS_MM + _WALL_MM, outer_ends_mm)
    result = np.where(filled(points_mm), 1, _PLASTIC_DENSITY * in_phantom).astype(np.float32)
    for centre_mm, diameter_mm in zip(ROD_CENTRES_MM, ROD_DIAMETERS_MM, strict=True):
        result[_in_cylinder(points_mm, diameter_mm / 2, RODS_MM, centre_mm)] = 1
    chamber_ends_mm = (CHAMBERS_MM[0] + _CHAMBER_WALL_MM, CHAMBERS_MM[1])
    for filling, centre_mm in CHAMBER_CENTRES_MM.items():
        in_chamber = _in_cylinder(points_mm, _CHAMBER_RADIUS_MM, chamber_ends_mm, centre_mm)
        result[in_chamber] = 1 if filling == "water" else 0
    return result
