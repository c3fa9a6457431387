"""Image quality on the NEMA IEC body phantom, as NEMA NU 2 defines it."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup import nema
from mplor_cli.setup.phantoms import Phantom, Shape
from mplor_cli.setup.tracers import TracerKey

#: The standard's background slices, its ROIs on each, their distance from all else, and its lung ROI.
_SLICES_MM = (-20.0, -10.0, 0.0, 10.0, 20.0)
_ROIS = 12
_CLEARANCE_MM = 15.0
_LUNG_ROI_MM = 30.0
_LUNG_END_MM = 30.0
_LARGEST_MM = max(nema.SPHERE_DIAMETERS_MM)


def _lattice(half_mm: float, points: int) -> np.ndarray:
    side = ((np.arange(points) + 0.5) / points - 0.5) * 2 * half_mm
    return np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)


def background_centres_mm(spheres: Sequence[Shape]) -> np.ndarray:
    """Twelve places, as far apart as can be, where the largest ROI keeps clear of the edge and of every insert."""
    free = _lattice(150, 150)
    needed_mm = _CLEARANCE_MM + _LARGEST_MM / 2
    free = free[(nema.depth_mm(*free.T) >= needed_mm) & (np.hypot(*free.T) >= nema.LUNG_RADIUS_MM + needed_mm)]
    for sphere in spheres:
        free = free[np.hypot(*(free - sphere.centre_mm[:2]).T) >= sphere.radius_mm + needed_mm]
    chosen = free[:1]
    while 0 < len(chosen) < _ROIS:
        chosen = np.vstack([chosen, free[np.argmax(np.linalg.norm(free[:, None] - chosen, axis=2).min(axis=1))]])
    return chosen


def _means(image: np.ndarray, affine: np.ndarray, centres_mm: np.ndarray, size_mm: float, z_mm: float) -> np.ndarray:
    """The means in circles on the nearest slice, with partial pixels. One that leaves the image is not a number."""
    from scipy.ndimage import map_coordinates

    disc = _lattice(size_mm / 2, 48)
    across_mm = centres_mm[:, None] + disc[np.hypot(*disc.T) <= size_mm / 2]
    points_mm = np.concatenate([across_mm, np.full((*across_mm.shape[:2], 1), z_mm + 1e-3)], axis=2)
    indices = np.moveaxis((points_mm - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T, -1, 0)
    return np.asarray(map_coordinates(image, indices, np.float64, 0, "grid-constant", np.nan).mean(axis=1))


def image_quality(image: np.ndarray, affine: np.ndarray, phantom: Phantom, tracer: TracerKey) -> Summary | None:
    """The figures of the phantom's spheres and lung, or None if the image holds nothing in their background.

    A sphere that has no more of the tracer than the background has no contrast.
    """
    spheres = sorted((one for one in phantom.sources if one.length_mm is None), key=lambda one: one.radius_mm)
    centres_mm = background_centres_mm(phantom.sources)
    plane_mm = spheres[-1].centre_mm[2] if spheres else 0.0

    def background(size_mm: float) -> np.ndarray:
        return np.concatenate([_means(image, affine, centres_mm, size_mm, plane_mm + z_mm) for z_mm in _SLICES_MM])

    if not len(centres_mm) or not (level := float(background(_LARGEST_MM).mean())) > 0:
        return None
    figures: Summary = {}
    for number, sphere in enumerate(spheres, start=1):
        size_mm = 2 * sphere.radius_mm
        around = background(2 * sphere.radius_mm)
        hot = _means(image, affine, np.array([sphere.centre_mm[:2]]), size_mm, sphere.centre_mm[2])[0]
        ratio = float(phantom.concentration(np.array(sphere.centre_mm), tracer))
        if not (np.isfinite(hot) and around.mean() > 0):
            return None
        figures[f"{size_mm:g} mm" + f" ({number})" * (f"{size_mm:g} mm" in figures)] = {
            "contrast_percent": None if ratio == 1 else float(100 * (hot / around.mean() - 1) / (ratio - 1)),
            "background_variability_percent": float(100 * around.std(ddof=1) / around.mean()),
        }
    heights_mm = np.arange(nema.ENDS_MM[0] + _LUNG_END_MM, nema.ENDS_MM[1] - _LUNG_END_MM)
    lung = np.nanmean([_means(image, affine, np.zeros((1, 2)), _LUNG_ROI_MM, z_mm) for z_mm in heights_mm])
    return {"background_mean": level, "spheres": figures, "lung_error_percent": float(100 * lung / level)}
