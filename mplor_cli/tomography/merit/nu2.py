"""Image quality on the NEMA IEC body phantom, as NEMA NU 2 defines it."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup import nema
from mplor_cli.setup.phantoms import Phantom, Shape
from mplor_cli.setup.tracers import TracerKey

#: The standard's background slices, from the plane of the spheres.
_SLICES_MM = (-20.0, -10.0, 0.0, 10.0, 20.0)
#: Its background ROIs on each slice.
_ROIS = 12
#: Their least distance from the phantom's edge and from every insert.
_CLEARANCE_MM = 15.0
#: The diameter of its ROI in the lung insert.
_LUNG_ROI_MM = 30.0
#: The lung is measured no nearer than this to the insert's ends.
_LUNG_END_MM = 30.0
#: The diameter of the largest sphere, and so of the largest ROI.
_LARGEST_MM = max(nema.SPHERE_DIAMETERS_MM)
#: A circular ROI is sampled on a lattice with so many points across.
_POINTS_ACROSS_ROI = 48


def _lattice(half_mm: float, points: int) -> np.ndarray:
    """An even lattice on a centred square, as (points^2, 2) in mm."""
    side = ((np.arange(points) + 0.5) / points - 0.5) * 2 * half_mm
    return np.stack(np.meshgrid(side, side, indexing="ij"), axis=-1).reshape(-1, 2)


def background_centres_mm(spheres: Sequence[Shape]) -> np.ndarray:
    """The centres of the twelve background ROIs, as (12, 2), or none if there is no room.

    They are as far apart as can be, and the largest ROI keeps clear of the edge and of every insert.
    """
    candidates_mm = _lattice(half_mm=150, points=150)
    needed_mm = _CLEARANCE_MM + _LARGEST_MM / 2
    x_mm, y_mm = candidates_mm.T
    clears_edge = nema.depth_mm(x_mm, y_mm) >= needed_mm
    clears_lung = np.hypot(x_mm, y_mm) >= nema.LUNG_RADIUS_MM + needed_mm
    candidates_mm = candidates_mm[clears_edge & clears_lung]
    for sphere in spheres:
        to_sphere_mm = np.hypot(*(candidates_mm - sphere.centre_mm[:2]).T)
        candidates_mm = candidates_mm[to_sphere_mm >= sphere.radius_mm + needed_mm]

    chosen_mm = candidates_mm[:1]
    while 0 < len(chosen_mm) < _ROIS:
        to_nearest_chosen_mm = np.linalg.norm(candidates_mm[:, None] - chosen_mm, axis=2).min(axis=1)
        chosen_mm = np.vstack([chosen_mm, candidates_mm[np.argmax(to_nearest_chosen_mm)]])
    return chosen_mm


def _means(image: np.ndarray, affine: np.ndarray, centres_mm: np.ndarray, size_mm: float, z_mm: float) -> np.ndarray:
    """The means in circles of diameter `size_mm` around (n, 2) centres, on the slice nearest to `z_mm`.

    Partial pixels count by their share. A circle that leaves the image gives NaN.
    """
    from scipy.ndimage import map_coordinates

    square_mm = _lattice(size_mm / 2, _POINTS_ACROSS_ROI)
    disc_mm = square_mm[np.hypot(*square_mm.T) <= size_mm / 2]
    across_mm = centres_mm[:, None] + disc_mm  # (circles, points, 2)
    height_mm = np.full((*across_mm.shape[:2], 1), z_mm + 1e-3)  # just off the boundary between two slices
    points_mm = np.concatenate([across_mm, height_mm], axis=2)
    indices = np.moveaxis((points_mm - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T, -1, 0)
    values = map_coordinates(image, indices, output=np.float64, order=0, mode="grid-constant", cval=np.nan)
    return np.asarray(values.mean(axis=1))


def image_quality(image: np.ndarray, affine: np.ndarray, phantom: Phantom, tracer: TracerKey) -> Summary | None:
    """NU 2's figures for the phantom's spheres and lung, or None if the image misses them or their background.

    A sphere that has just as much of the tracer as the background has no contrast.
    """
    spheres = [source for source in phantom.sources if source.length_mm is None]
    spheres.sort(key=lambda sphere: sphere.radius_mm)
    centres_mm = background_centres_mm(phantom.sources)
    if not len(centres_mm):
        return None
    plane_mm = spheres[-1].centre_mm[2] if spheres else 0.0

    def background(size_mm: float) -> np.ndarray:
        return np.concatenate([_means(image, affine, centres_mm, size_mm, plane_mm + z_mm) for z_mm in _SLICES_MM])

    level = float(background(_LARGEST_MM).mean())
    if not level > 0:
        return None
    figures: Summary = {}
    for number, sphere in enumerate(spheres, start=1):
        size_mm = 2 * sphere.radius_mm
        background_means = background(size_mm)
        background_mean = background_means.mean()
        sphere_mean = _means(image, affine, np.array([sphere.centre_mm[:2]]), size_mm, sphere.centre_mm[2])[0]
        true_ratio = float(phantom.concentration(np.array(sphere.centre_mm), tracer))
        if not (np.isfinite(sphere_mean) and background_mean > 0):
            return None
        name = f"{size_mm:g} mm"
        if name in figures:
            name += f" ({number})"
        contrast = None if true_ratio == 1 else float(100 * (sphere_mean / background_mean - 1) / (true_ratio - 1))
        variability = float(100 * background_means.std(ddof=1) / background_mean)
        figures[name] = {"contrast_percent": contrast, "background_variability_percent": variability}
    lung_error = float(100 * _lung_mean(image, affine) / level)
    return {"background_mean": level, "spheres": figures, "lung_error_percent": lung_error}


def _lung_mean(image: np.ndarray, affine: np.ndarray) -> float:
    """The mean in the lung insert's ROI, taken every mm along the part of the insert that the image covers."""
    low_end_mm, high_end_mm = nema.ENDS_MM
    heights_mm = np.arange(low_end_mm + _LUNG_END_MM, high_end_mm - _LUNG_END_MM)
    on_axis_mm = np.zeros((1, 2))
    return float(np.nanmean([_means(image, affine, on_axis_mm, _LUNG_ROI_MM, z_mm) for z_mm in heights_mm]))
