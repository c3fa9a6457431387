"""The NEMA IEC body phantom, centred on its lung insert, with the spheres' plane at z = 0."""

import math

import numpy as np

NAME = "nema-iec"
SPHERE_DIAMETERS_MM = (10, 13, 17, 22, 28, 37)
SPHERE_CENTRES_MM = tuple(
    (round(57.2 * math.cos(k * math.pi / 3), 2), round(57.2 * math.sin(k * math.pi / 3), 2), 0.0) for k in range(6)
)
SPHERE_RATIO = 4
LUNG_RADIUS_MM = 25.0
LUNG_DENSITY = 0.3
ENDS_MM = (-110.0, 70.0)
#: Its inside is half a disc above y = -35 mm, and two quarters of smaller discs with a flat base below.
_LEVEL_MM = -35.0
_TOP_RADIUS_MM = 147.0
_CORNER_RADIUS_MM = 77.0


def depth_mm(x_mm: np.ndarray, y_mm: np.ndarray) -> np.ndarray:
    """How far points lie inside the body's outline."""
    up_mm = y_mm - _LEVEL_MM
    aside_mm = np.maximum(np.abs(x_mm) - _TOP_RADIUS_MM + _CORNER_RADIUS_MM, 0)
    above = np.minimum(_TOP_RADIUS_MM - np.hypot(x_mm, up_mm), _CORNER_RADIUS_MM + up_mm)
    return np.where(up_mm > 0, above, _CORNER_RADIUS_MM - np.hypot(aside_mm, up_mm))


def _parts(points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(points_mm, -1, 0)
    body = (depth_mm(x, y) >= 0) & (z >= ENDS_MM[0]) & (z <= ENDS_MM[1])
    lung = np.hypot(x, y) < LUNG_RADIUS_MM
    return body & ~lung, body & lung


def filled(points_mm: np.ndarray) -> np.ndarray:
    """Which of (..., 3) points lie in the water. The walls are left out."""
    return _parts(points_mm)[0]


def density(points_mm: np.ndarray) -> np.ndarray:
    water, lung = _parts(points_mm)
    return np.asarray(water + LUNG_DENSITY * lung, np.float32)
