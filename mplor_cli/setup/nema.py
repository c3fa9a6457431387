"""The NEMA IEC body phantom, centred on its lung insert, with the spheres' plane at z = 0."""

import math

import numpy as np

NAME = "nema-iec"
SPHERE_DIAMETERS_MM = (10, 13, 17, 22, 28, 37)
#: The radius of the circle on which the spheres' centres lie, 60 degrees apart.
_SPHERE_CIRCLE_MM = 57.2
SPHERE_CENTRES_MM = tuple(
    (round(_SPHERE_CIRCLE_MM * math.cos(angle_rad), 2), round(_SPHERE_CIRCLE_MM * math.sin(angle_rad), 2), 0.0)
    for angle_rad in (k * math.pi / 3 for k in range(6))
)
#: The spheres' concentration over the background's.
SPHERE_RATIO = 4
LUNG_RADIUS_MM = 25.0
#: The lung insert's attenuation, relative to water.
LUNG_DENSITY = 0.3
#: The z of the body's two ends.
ENDS_MM = (-110.0, 70.0)
#: Above this y the body's inside is half a disc. Below, it is two quarters of smaller discs, with a flat base.
_LEVEL_MM = -35.0
#: The radius of the half disc.
_TOP_RADIUS_MM = 147.0
#: The radius of the quarter discs.
_CORNER_RADIUS_MM = 77.0


def depth_mm(x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """How far points lie inside the body's outline, in the transaxial plane. It is negative outside."""
    up_mm = y_mm - _LEVEL_MM
    aside_mm = np.maximum(np.abs(x_mm) - _TOP_RADIUS_MM + _CORNER_RADIUS_MM, 0)  # beyond a quarter disc's centre
    upper_depth_mm = np.minimum(_TOP_RADIUS_MM - np.hypot(x_mm, up_mm), _CORNER_RADIUS_MM + up_mm)
    lower_depth_mm = _CORNER_RADIUS_MM - np.hypot(aside_mm, up_mm)
    return np.where(up_mm > 0, upper_depth_mm, lower_depth_mm)


def _in_water_and_lung(points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of (..., 3) points lie in the water, and which in the lung insert."""
    x, y, z = np.moveaxis(points_mm, -1, 0)
    body = (depth_mm(x, y) >= 0) & (z >= ENDS_MM[0]) & (z <= ENDS_MM[1])
    lung = np.hypot(x, y) < LUNG_RADIUS_MM
    return body & ~lung, body & lung


def filled(points_mm: np.ndarray) -> np.ndarray:
    """Which of (..., 3) points lie in the water. The walls are left out."""
    water, _ = _in_water_and_lung(points_mm)
    return water


def density(points_mm: np.ndarray) -> np.ndarray:
    """The attenuation at (..., 3) points, relative to water."""
    water, lung = _in_water_and_lung(points_mm)
    return np.asarray(water + LUNG_DENSITY * lung, np.float32)
