"""The bore that the hits surround, and the FOV that follows from it."""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.setup.config.schema import Fov
from mplor_cli.setup.scanners import SCANNERS, Scanner
from mplor_cli.setup.values import MOST_MM

#: The paper's FOV radius over its scanner's inner radius.
_RADIUS_SHARE = 2 / 3
_END_HITS = 30  # mark an end of the scanner
_BLUR_MM = 6.0  # how far a position blur carries the outermost hits


class Bore(NamedTuple):
    inner_radius_mm: float
    length_mm: float  # of a centred cylinder that holds the hits


def from_axis_mm(position_mm: np.ndarray, axis: int = 2) -> np.ndarray:
    return np.asarray(np.sqrt(position_mm[:, axis - 1] ** 2 + position_mm[:, axis - 2] ** 2))


def hollowness(position_mm: np.ndarray, axis: int = 2) -> float:
    """The distance of the innermost hits from an axis, over the typical one: near one for a ring around it."""
    inner_mm, typical_mm = np.percentile(from_axis_mm(position_mm, axis), [0.5, 50])
    return float(inner_mm / max(typical_mm, 1e-9))


def bore_of(position_mm: np.ndarray) -> Bore:
    """Hits that leave no room on the axis, as a helmet's do, count from their typical radius."""
    radius_mm = np.percentile(from_axis_mm(position_mm), 0.5 if hollowness(position_mm) > 0.5 else 50)
    return Bore(float(radius_mm), 2 * float(np.percentile(np.abs(position_mm[:, 2]), 99.95)))


def ring_centre_mm(position_mm: np.ndarray) -> np.ndarray | None:
    """The x and y of a circle through the hits, if they lie on a whole one."""
    xy = position_mm[:, :2]
    centre_mm = np.linalg.lstsq(np.c_[2 * xy, np.ones(len(xy))], np.sum(xy**2, axis=1), rcond=None)[0][:2]
    (x, y) = (xy - centre_mm).T
    radius_mm = from_axis_mm(xy - centre_mm)
    whole = np.histogram(np.arctan2(y, x), 12, (-np.pi, np.pi))[0].all()
    return centre_mm if whole and radius_mm.std() < 0.12 * radius_mm.mean() else None


def middle_along_mm(z_mm: np.ndarray) -> float | None:
    """The middle of the scanner along z, if the hits stop sharply at both ends and that middle is plainly not zero.

    Far from a source the hits only thin out, and then their last few are spread over a long way.
    """
    if len(z_mm) < 10 * _END_HITS:
        return None
    rising_mm = np.sort(z_mm)
    low_mm = rising_mm[0]
    high_mm = rising_mm[-1]
    spread_mm = max(rising_mm[_END_HITS] - low_mm, high_mm - rising_mm[-1 - _END_HITS])
    middle_mm = float(low_mm + high_mm) / 2
    return middle_mm if abs(middle_mm) > 1 + 2 * spread_mm and high_mm - low_mm > 1 else None


def fov_of_bore(bore: Bore) -> Fov:
    return Fov(radius_mm=round(_RADIUS_SHARE * bore.inner_radius_mm, 1), length_mm=round(bore.length_mm, 1))


def fov_of_hits(position_mm: np.ndarray) -> Fov:
    """In round figures, so that the jobs of one scan agree. Hits that could be the paper's scanner's get its FOV."""
    paper = Scanner(**SCANNERS["petcoil2"])
    count = len(position_mm)
    if not count:
        return Fov()
    inner_mm, length_mm = bore_of(position_mm)
    # A few hits do not reach the ends, and hits in one plane say nothing of them.
    longest_mm = length_mm * (1 + 30 / count) + 2 * _BLUR_MM if length_mm > 1 and count > 30 else math.inf
    deepest_mm = paper.crystal_mm[2] / 2 + (1 if count > 100 else 12)
    like_paper = count <= 30 or length_mm - 2 * _BLUR_MM <= paper.length_mm <= longest_mm
    if inner_mm < 1 or (like_paper and -_BLUR_MM <= inner_mm - paper.inner_radius_mm <= deepest_mm):
        return Fov()
    length_mm = max(length_mm, paper.length_mm) if math.isinf(longest_mm) else length_mm * (1 + 2 / count)
    radius_step, length_step = (5 if size_mm > 100 else 1 for size_mm in (inner_mm, length_mm))
    radius_mm = max(round(_RADIUS_SHARE * inner_mm / radius_step), 1) * radius_step
    return Fov(
        radius_mm=min(radius_mm, MOST_MM), length_mm=min(math.ceil(length_mm / length_step) * length_step, MOST_MM)
    )
