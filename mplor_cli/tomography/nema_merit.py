"""Image quality on the NEMA IEC body phantom, as NEMA NU 2 defines it."""

from functools import cache

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup import nema

_SLICES_MM = (-20.0, -10.0, 0.0, 10.0, 20.0)
_ROIS, _CLEARANCE_MM, _LUNG_ROI_MM, _LUNG_END_MM = 12, 15.0, 30.0, 30.0
_LARGEST_MM = max(nema.SPHERE_DIAMETERS_MM)


def _lattice(half_mm: float, points: int) -> np.ndarray:
    side = ((np.arange(points) + 0.5) / points - 0.5) * 2 * half_mm
    return np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)


@cache
def background_centres_mm() -> np.ndarray:
    """Twelve places, as far apart as can be, where the largest ROI keeps clear of the edge and of every insert."""
    free, needed_mm = _lattice(150, 150), _CLEARANCE_MM + _LARGEST_MM / 2
    free = free[(nema.depth_mm(*free.T) >= needed_mm) & (np.hypot(*free.T) >= nema.LUNG_RADIUS_MM + needed_mm)]
    for centre_mm, size_mm in zip(nema.SPHERE_CENTRES_MM, nema.SPHERE_DIAMETERS_MM, strict=True):
        free = free[np.hypot(*(free - centre_mm[:2]).T) >= size_mm / 2 + needed_mm]
    chosen = free[:1]
    while len(chosen) < _ROIS:
        chosen = np.vstack([chosen, free[np.argmax(np.linalg.norm(free[:, None] - chosen, axis=2).min(axis=1))]])
    return chosen


def _means(image: np.ndarray, affine: np.ndarray, centres_mm: np.ndarray, size_mm: float, z_mm: float) -> np.ndarray:
    """In circles on the nearest slice, with partial pixels. Not a number where one leaves the image."""
    from scipy.ndimage import map_coordinates

    disc = _lattice(size_mm / 2, 48)
    across_mm = centres_mm[:, None] + disc[np.hypot(*disc.T) <= size_mm / 2]
    points_mm = np.concatenate([across_mm, np.full((*across_mm.shape[:2], 1), z_mm + 1e-3)], axis=2)
    indices = np.moveaxis((points_mm - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T, -1, 0)
    return np.asarray(map_coordinates(image, indices, np.float64, 0, "grid-constant", np.nan).mean(axis=1))


def image_quality(image: np.ndarray, affine: np.ndarray) -> Summary | None:
    """None if the image does not cover the regions, or holds nothing in them."""
    spheres, centres_mm = {}, background_centres_mm()
    for centre_mm, size_mm in zip(nema.SPHERE_CENTRES_MM, nema.SPHERE_DIAMETERS_MM, strict=True):
        background = np.concatenate([_means(image, affine, centres_mm, size_mm, z_mm) for z_mm in _SLICES_MM])
        if not background.mean() > 0:
            return None
        hot = _means(image, affine, np.array([centre_mm[:2]]), size_mm, centre_mm[2])[0]
        spheres[f"{size_mm} mm"] = {
            "contrast_percent": float(100 * (hot / background.mean() - 1) / (nema.SPHERE_RATIO - 1)),
            "background_variability_percent": float(100 * background.std(ddof=1) / background.mean()),
        }
    heights_mm = np.arange(nema.ENDS_MM[0] + _LUNG_END_MM, nema.ENDS_MM[1] - _LUNG_END_MM)
    lung = np.nanmean([_means(image, affine, np.zeros((1, 2)), _LUNG_ROI_MM, z_mm) for z_mm in heights_mm])
    level = float(background.mean())  # of the largest ROIs
    return {"background_mean": level, "spheres": spheres, "lung_error_percent": float(100 * lung / level)}
