"""The NEMA NU 4 image quality phantom, centred on its inside: rods, then a uniform part, then two cold chambers."""

import math

import numpy as np

NAME = "nema-nu4"
RADIUS_MM = 15.0
ROD_DIAMETERS_MM = (1, 2, 3, 4, 5)
ROD_CENTRES_MM = tuple(
    (round(7 * math.cos(k * 2 * math.pi / 5), 2), round(7 * math.sin(k * 2 * math.pi / 5), 2)) for k in range(5)
)
CHAMBER_CENTRES_MM = {"water": (-7.5, 0.0), "air": (7.5, 0.0)}
#: From where to where along z each part reaches.
RODS_MM = (-25.0, -5.0)
UNIFORM_MM = (-5.0, 10.0)
CHAMBERS_MM = (10.0, 25.0)
_CHAMBER_RADIUS_MM = 4.0
#: The plastic around the chambers, around the whole, and at its ends. These are round figures, and matter to a
#: positron's range. Acrylic attenuates 1.15 times as much as water.
_CHAMBER_WALL_MM = 1.0
_WALL_MM = 2.0
_LID_MM = 5.0
_PLASTIC = 1.15


def _within(
    points_mm: np.ndarray, radius_mm: float, ends_mm: tuple[float, float], at_mm: tuple[float, float] = (0, 0)
) -> np.ndarray:
    x, y, z = np.moveaxis(points_mm, -1, 0)
    return np.asarray((np.hypot(x - at_mm[0], y - at_mm[1]) <= radius_mm) & (z >= ends_mm[0]) & (z <= ends_mm[1]))


def filled(points_mm: np.ndarray) -> np.ndarray:
    """Which of (..., 3) points lie in the active water, but for the rods, which are shapes of their own."""
    inside = _within(points_mm, RADIUS_MM, (UNIFORM_MM[0], CHAMBERS_MM[1]))
    for at_mm in CHAMBER_CENTRES_MM.values():
        inside &= ~_within(points_mm, _CHAMBER_RADIUS_MM + _CHAMBER_WALL_MM, CHAMBERS_MM, at_mm)
    return inside


def density(points_mm: np.ndarray) -> np.ndarray:
    outside_mm = RADIUS_MM + _WALL_MM, (RODS_MM[0] - _LID_MM, CHAMBERS_MM[1] + _LID_MM)
    result = np.where(filled(points_mm), 1, _PLASTIC * _within(points_mm, *outside_mm)).astype(np.float32)
    for at_mm, size_mm in zip(ROD_CENTRES_MM, ROD_DIAMETERS_MM, strict=True):
        result[_within(points_mm, size_mm / 2, RODS_MM, at_mm)] = 1
    for filling, at_mm in CHAMBER_CENTRES_MM.items():
        ends_mm = CHAMBERS_MM[0] + _CHAMBER_WALL_MM, CHAMBERS_MM[1]
        result[_within(points_mm, _CHAMBER_RADIUS_MM, ends_mm, at_mm)] = filling == "water"
    return result
