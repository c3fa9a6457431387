"""Where the readout puts a hit: at the centroid of its energy, or at its crystal's centre, which adds parallax."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.physics.geometry import dot, length
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.scanners import Scanner

#: Centroids spread over the crystals' depth with a sigma of about 0.26 of it. Under half of that is no depth at all.
_MOST_SPREAD = 0.13
#: The blur is taken off the spread. If it is this share of the depth, a tenth of error in it would decide the matter.
_MOST_BLUR = 0.4
#: With fewer hits or LORs than this, nothing is estimated from them.
_LEAST_HITS = 200
#: Two hits whose line misses their decay by more than this share of the bore's radius are of one photon.
_MOST_MISS = 1 / 6
#: A Gaussian's interquartile range, in sigmas.
_QUARTILES_PER_SIGMA = 1.349


def _depths_mm(position_mm: np.ndarray, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far behind the modules' faces (..., 3) hits lie, and the x and y of their modules' outward unit vectors."""
    x = position_mm[..., 0]
    y = position_mm[..., 1]
    angles_rad = scanner.module_angles_rad
    sector = sector_of(x, y, scanner.modules, scanner.first_module_deg)
    outward_x = np.cos(angles_rad).astype(position_mm.dtype).take(sector)
    outward_y = np.sin(angles_rad).astype(position_mm.dtype).take(sector)
    return x * outward_x + y * outward_y - scanner.inner_radius_mm, outward_x, outward_y


class LorEnds(NamedTuple):
    """Moves hits along their crystals to one depth, which is about the mean depth of interaction.

    Photons stop nearer the face than the centre. LORs between the centres would magnify an image across the axis, and
    so thin out its activity: by 8% with 25 mm crystals in a ring of 210 mm.
    """

    scanner: Scanner | None = None  # with none, the hits stay where they are
    depth_mm: float = 0.0

    def __call__(self, position_mm: np.ndarray) -> np.ndarray:
        """The LORs' ends for (..., 3) hits."""
        if self.scanner is None:
            return position_mm
        depth_mm, outward_x, outward_y = _depths_mm(position_mm, self.scanner)
        moved_mm = position_mm.copy()
        moved_mm[..., 0] += (self.depth_mm - depth_mm) * outward_x
        moved_mm[..., 1] += (self.depth_mm - depth_mm) * outward_y
        return moved_mm


def _radial_offsets_mm(ends_mm: np.ndarray, decay_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signed distances of (n, 2, 3) LORs from the axis, and their decays' distances in the same direction."""
    across = np.cross(ends_mm[:, 1] - ends_mm[:, 0], [0, 0, 1])
    across /= np.maximum(length(across), 1e-9)[:, None]
    return dot(ends_mm[:, 0], across), dot(decay_mm, across)


def unmagnified_lor_ends(ends_mm: np.ndarray, decay_mm: np.ndarray, scanner: Scanner) -> LorEnds:
    """The ends with which simulated (n, 2, 3) LORs lie, on average, as far from the axis as their decays.

    It finds the magnification with the ends at the crystals' faces and at their backs, and interpolates to one.
    """
    depth_mm = scanner.crystal_mm[2]
    offsets_mm = [_radial_offsets_mm(LorEnds(scanner, trial_mm)(ends_mm), decay_mm) for trial_mm in (0.0, depth_mm)]
    mean_lor_mm, mean_decay_mm = np.mean(offsets_mm, axis=0)
    is_pair = np.abs(mean_lor_mm - mean_decay_mm) < _MOST_MISS * scanner.inner_radius_mm
    if np.count_nonzero(is_pair) < _LEAST_HITS:
        return LorEnds(scanner, depth_mm / 2)
    magnifications = [
        (seen_mm[is_pair] @ true_mm[is_pair]) / (true_mm[is_pair] @ true_mm[is_pair]) for seen_mm, true_mm in offsets_mm
    ]
    return LorEnds(scanner, float(np.interp(1, magnifications, [0, depth_mm])))


def readout_of(position_mm: np.ndarray, scanner: Scanner, resolution: Resolution) -> str | None:
    """The readout that gave (n, 3) hits, by the spread of their depths. None if they are too few or too blurred."""
    blur_mm = np.hypot(*resolution.position_fwhm_mm[:2]) / np.sqrt(2) / FWHM_PER_SIGMA
    depth_mm = scanner.crystal_mm[2]
    if len(position_mm) < _LEAST_HITS:
        return None
    hit_depths_mm, _, _ = _depths_mm(position_mm, scanner)
    spread_mm = np.ptp(np.percentile(hit_depths_mm, [25, 75])) / _QUARTILES_PER_SIGMA
    if spread_mm > _MOST_SPREAD * depth_mm and blur_mm > _MOST_BLUR * depth_mm:
        return None
    unblurred_variance_mm2 = spread_mm**2 - blur_mm**2
    return "crystal" if unblurred_variance_mm2 < (_MOST_SPREAD * depth_mm) ** 2 else "centroid"
