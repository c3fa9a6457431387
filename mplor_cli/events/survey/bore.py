"""Measure the bore that some hits surround, and choose a FOV to suit it. Positions are (n, 3), in mm."""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.scanners import SCANNERS, Scanner
from mplor_cli.setup.values import MOST_MM

#: The paper's FOV radius over its scanner's inner radius.
_RADIUS_SHARE = 2 / 3
#: This many of the outermost hits mark an end of the scanner.
_END_HITS = 30
#: How far a position blur carries the outermost hits.
_BLUR_MM = 6.0
#: Up to this many hits say nothing of the scanner's length.
_FEW_HITS = 30


class Bore(NamedTuple):
    """The size of a scanner's opening, as its hits show it."""

    inner_radius_mm: float
    length_mm: float  # of a centred cylinder that holds the hits


def from_axis_mm(position_mm: np.ndarray, axis: int = 2) -> np.ndarray:
    """Each hit's distance from a coordinate axis, by default z. For z, the positions may also be (n, 2)."""
    return np.asarray(np.sqrt(position_mm[:, axis - 1] ** 2 + position_mm[:, axis - 2] ** 2))


def hollowness(position_mm: np.ndarray, axis: int = 2) -> float:
    """The distance of the innermost hits from an axis, over the median distance. A ring around it gives nearly one."""
    inner_mm, typical_mm = np.percentile(from_axis_mm(position_mm, axis), [0.5, 50])
    return float(inner_mm / max(typical_mm, 1e-9))


def bore_of(position_mm: np.ndarray) -> Bore:
    """The bore that the hits surround, but for a few strays.

    Hits that leave no room on the axis, as a helmet's do, count from their median radius.
    """
    percentile = 0.5 if hollowness(position_mm) > 0.5 else 50
    radius_mm = np.percentile(from_axis_mm(position_mm), percentile)
    half_length_mm = np.percentile(np.abs(position_mm[:, 2]), 99.95)
    return Bore(float(radius_mm), 2 * float(half_length_mm))


def ring_centre_mm(position_mm: np.ndarray) -> np.ndarray | None:
    """The x and y of the centre of a circle through the hits, or None if they do not lie on a whole circle."""
    xy_mm = position_mm[:, :2]
    # On a circle, |xy|^2 = 2 xy . centre + a constant, which is linear in the centre.
    design = np.c_[2 * xy_mm, np.ones(len(xy_mm))]
    solution = np.linalg.lstsq(design, np.sum(xy_mm**2, axis=1), rcond=None)[0]
    centre_mm = solution[:2]

    x_mm, y_mm = (xy_mm - centre_mm).T
    radius_mm = from_axis_mm(xy_mm - centre_mm)
    hits_by_sector, _ = np.histogram(np.arctan2(y_mm, x_mm), 12, (-np.pi, np.pi))
    is_whole_circle = hits_by_sector.all() and radius_mm.std() < 0.12 * radius_mm.mean()
    return centre_mm if is_whole_circle else None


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
    """A FOV as long as the bore, with the same share of its radius as in the paper."""
    return Fov(radius_mm=round(_RADIUS_SHARE * bore.inner_radius_mm, 1), length_mm=round(bore.length_mm, 1))


def fov_of_hits(position_mm: np.ndarray) -> Fov:
    """A FOV for the scanner that made these hits, in round figures so that the jobs of one scan agree.

    Hits that could be from the paper's scanner get the paper's FOV, which is the default one.
    """
    paper = Scanner(**SCANNERS["petcoil2"])
    count = len(position_mm)
    if not count:
        return Fov()
    inner_mm, length_mm = bore_of(position_mm)
    # A few hits do not reach the ends, and hits in one plane say nothing of them.
    shows_length = length_mm > 1 and count > _FEW_HITS
    longest_mm = length_mm * (1 + 30 / count) + 2 * _BLUR_MM if shows_length else math.inf
    deepest_mm = paper.crystal_mm[2] / 2 + (1 if count > 100 else 12)
    has_paper_length = count <= _FEW_HITS or length_mm - 2 * _BLUR_MM <= paper.length_mm <= longest_mm
    has_paper_radius = -_BLUR_MM <= inner_mm - paper.inner_radius_mm <= deepest_mm
    if inner_mm < 1 or (has_paper_length and has_paper_radius):
        return Fov()

    length_mm = max(length_mm, paper.length_mm) if math.isinf(longest_mm) else length_mm * (1 + 2 / count)
    radius_step_mm = _round_step_mm(inner_mm)
    length_step_mm = _round_step_mm(length_mm)
    fov_radius_mm = max(round(_RADIUS_SHARE * inner_mm / radius_step_mm), 1) * radius_step_mm
    fov_length_mm = math.ceil(length_mm / length_step_mm) * length_step_mm
    return Fov(radius_mm=min(fov_radius_mm, MOST_MM), length_mm=min(fov_length_mm, MOST_MM))


def _round_step_mm(size_mm: float) -> int:
    """The step to which the FOV is rounded, for a bore of this size."""
    return 5 if size_mm > 100 else 1
