"""Where the readout puts a hit: at the centroid of its energy, or at its crystal's centre, which adds parallax."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.physics.geometry import dot, length
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.schema import Resolution
from mplor_cli.setup.scanners import Scanner

#: Centroids spread over the crystals' depth with a sigma of about 0.26 of it. Under half of that is no depth at all.
_MOST_SPREAD = 0.13
#: The blur is taken off the spread. If it is this share of the depth, a tenth of error in it would decide the matter.
_MOST_BLUR = 0.4
_LEAST_HITS = 200
_MOST_MISS = 1 / 6  # of the bore's radius. Two hits that miss their decay by more are of one photon.
_QUARTILES_PER_SIGMA = 1.349


def _depths_mm(position_mm: np.ndarray, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far behind the modules' faces (..., 3) hits lie, and the x and y of that direction."""
    x = position_mm[..., 0]
    y = position_mm[..., 1]
    angles = scanner.module_angles_rad
    sector = sector_of(x, y, scanner.modules, scanner.first_module_deg)
    cos, sin = (part.astype(position_mm.dtype).take(sector) for part in (np.cos(angles), np.sin(angles)))
    return x * cos + y * sin - scanner.inner_radius_mm, cos, sin


class LorEnds(NamedTuple):
    """Moves hits along their crystals to one depth, which is about the mean depth of interaction.

    Photons stop nearer the face than the centre. LORs between the centres would magnify an image across the axis, and
    so thin out its activity: by 8% with 25 mm crystals in a ring of 210 mm.
    """

    scanner: Scanner | None = None
    depth_mm: float = 0.0

    def __call__(self, position_mm: np.ndarray) -> np.ndarray:
        if self.scanner is None:
            return position_mm
        (depth_mm, *outward) = _depths_mm(position_mm, self.scanner)
        moved_mm = position_mm.copy()
        for axis, part in enumerate(outward):
            moved_mm[..., axis] += (self.depth_mm - depth_mm) * part
        return moved_mm


def true_to_scale(ends_mm: np.ndarray, decay_mm: np.ndarray, scanner: Scanner) -> LorEnds:
    """The ends with which simulated (n, 2, 3) LORs lie, on average, as far from the axis as their decays."""
    offsets_mm = []
    depth_mm = scanner.crystal_mm[2]
    for at_mm in (0.0, depth_mm):
        moved_mm = LorEnds(scanner, at_mm)(ends_mm)
        level = np.cross(moved_mm[:, 1] - moved_mm[:, 0], [0, 0, 1])
        level /= np.maximum(length(level), 1e-9)[:, None]
        offsets_mm.append((dot(moved_mm[:, 0], level), dot(decay_mm, level)))
    is_pair = np.abs(np.subtract(*np.mean(offsets_mm, axis=0))) < _MOST_MISS * scanner.inner_radius_mm
    if np.count_nonzero(is_pair) < _LEAST_HITS:
        return LorEnds(scanner, depth_mm / 2)
    scales = [(seen[is_pair] @ true[is_pair]) / (true[is_pair] @ true[is_pair]) for seen, true in offsets_mm]
    return LorEnds(scanner, float(np.interp(1, scales, [0, depth_mm])))


def readout_of(position_mm: np.ndarray, scanner: Scanner, resolution: Resolution) -> str | None:
    """The readout that gave (n, 3) hits, by the spread of their depths. None if they are too few or too blurred."""
    blur_mm = np.hypot(*resolution.position_fwhm_mm[:2]) / np.sqrt(2) / FWHM_PER_SIGMA
    depth_mm = scanner.crystal_mm[2]
    if len(position_mm) < _LEAST_HITS:
        return None
    spread_mm = np.ptp(np.percentile(_depths_mm(position_mm, scanner)[0], [25, 75])) / _QUARTILES_PER_SIGMA
    if spread_mm > _MOST_SPREAD * depth_mm and blur_mm > _MOST_BLUR * depth_mm:
        return None
    return "crystal" if spread_mm**2 - blur_mm**2 < (_MOST_SPREAD * depth_mm) ** 2 else "centroid"
