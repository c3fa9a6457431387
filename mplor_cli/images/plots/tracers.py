"""Still pictures of the tracers' images over the attenuation map: slabs, planes and maximum-intensity projections.

An `axis` is 0, 1 or 2 for x, y or z. A `panel` is one of a figure's matplotlib axes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.images.plots.slices import show, slab
from mplor_cli.io.report.style import escape_maths, figure
from mplor_cli.tomography.framing import Framing, usual_level

#: The colours of an overlay, for two tracers and for three. Equal parts of them add up to white.
OVERLAY_COLOURS = {
    2: {"orange": (1.0, 0.45, 0.0), "blue": (0.0, 0.55, 1.0)},
    3: {"red": (1.0, 0.0, 0.0), "green": (0.0, 0.75, 0.0), "blue": (0.0, 0.25, 1.0)},
}
#: The share of an image's length that is free of its noisy ends.
_CORE_LENGTH_SHARE = 0.85
#: The share of an image's radius that, with one more voxel, is free of its noisy rim.
_CORE_RADIUS_SHARE = 0.92
#: A tracer's colour scale goes up to at least this share of the hottest tracer's.
_LEAST_TOP_SHARE = 0.1
#: A colour scale is bent until the body's usual level lies this far up it.
_USUAL_HEIGHT = 0.25
#: It is bent no further than a square root. A hotter organ is then beyond its top.
_LEAST_EXPONENT = 0.5
#: The map is white at this density, which is that of dense bone.
_WHITE_DENSITY = 1.8
#: The share of the map's brightness that shows where there is no activity.
_MAP_SHARE = 0.4
#: The three views, by the axis that each looks along.
_VIEWS = (2, 1, 0)
#: The longest side of a panel, in inches.
_PANEL_INCHES = 3.9


def _axes_within(axis: int) -> str:
    """The names of the two axes of a slab across this one, such as "xy"."""
    return "xyz".replace("xyz"[axis], "")


def _core(image: np.ndarray, framing: Framing, sigma_mm: float) -> np.ndarray:
    """An image smoothed, and without the noisy rim and ends of the field."""
    voxel_mm = framing.grid.voxel_mm
    centres_mm = [(np.arange(size) - (size - 1) / 2) * voxel_mm for size in image.shape]
    x, y, z = np.ix_(*centres_mm)
    within_ends = np.abs(z) <= _CORE_LENGTH_SHARE * z.max()
    within_rim = np.hypot(x, y) <= _CORE_RADIUS_SHARE * x.max() + voxel_mm
    return np.asarray(gaussian_filter(image * (within_ends & within_rim), sigma_mm / voxel_mm))


def _smoothed(image: np.ndarray, framing: Framing) -> np.ndarray:
    """An image without the noise that is finer than the framing's detail."""
    return np.asarray(gaussian_filter(image, framing.detail_mm / FWHM_PER_SIGMA / framing.grid.voxel_mm))


def _highest_top(usual: float) -> float:
    """The highest top of a colour scale on which a body of this usual level still shows."""
    return float(usual / _USUAL_HEIGHT ** (1 / _LEAST_EXPONENT))


def _scale(usual: float, peak: float, least_top: float = 0.0) -> PowerNorm:
    """The colour scale for a body of this `usual` level. It reaches the `peak` if the body then still shows."""
    top = max(min(peak, _highest_top(usual)), least_top, 1e-30)
    usual_share = usual / top
    is_too_dark = 0 < usual_share < _USUAL_HEIGHT and top > least_top  # a faint tracer is meant to stay dark
    exponent = math.log(_USUAL_HEIGHT) / math.log(usual_share) if is_too_dark else 1.0
    return PowerNorm(exponent, vmin=0, vmax=top)


def _heights(plane: np.ndarray, scale: PowerNorm) -> np.ndarray:
    """How far up a colour scale each value lies, from 0 to 1."""
    return np.asarray(scale(plane, clip=True))


def _draw(
    panel: Any, plane: np.ndarray, matter: np.ndarray | None, framing: Framing, unit: str, scale: PowerNorm, axis: int
) -> Any:
    """Draw a plane of activity, through which the map shows where that is low. `matter` is its brightness, up to 1."""
    shown = show(panel, plane, framing, unit, 1.0, _axes_within(axis))
    shown.set_norm(scale)
    if matter is not None:
        style = {"origin": "lower", "extent": shown.get_extent(), "interpolation": "none"}
        panel.imshow(_grey(matter).swapaxes(0, 1), label="attenuation", zorder=-1, **style)
        shown.set_alpha(1 - _MAP_SHARE * (1 - _heights(plane.T, scale)) ** 2)
        panel.set(**framing.limits_of(_axes_within(axis)))
    return shown


def _grey(brightness: np.ndarray) -> np.ndarray:
    """A plane as red, green and blue."""
    return np.repeat(np.clip(brightness, 0, 1)[..., None], 3, axis=2)


def _colour_bar(result: Figure, shown: Any, panels: Any, unit: str, peak: float) -> None:
    """Add a colour bar, with a pointed top if the pictures' `peak` lies beyond it."""
    extend = "max" if peak > shown.norm.vmax else "neither"
    colours = ScalarMappable(shown.norm, shown.cmap)
    result.colorbar(colours, ax=panels, label=unit, shrink=0.8, extend=extend, format="{x:,.10g}")


def _three_views(rows: int, framing: Framing) -> tuple[Figure, Any]:
    """A figure with rows of panels for the `_VIEWS`, whose widths follow the framing's."""
    x_mm, y_mm, z_mm = np.ptp(framing.limits_mm, axis=1)
    height_mm = max(y_mm, z_mm)
    # The view along z is as high as the others, and so has a larger scale if the body is long.
    widths_mm = np.array([x_mm * height_mm / y_mm, x_mm * height_mm / z_mm, y_mm * height_mm / z_mm])
    inches_per_mm = _PANEL_INCHES / max(height_mm, widths_mm.max())
    labels_inches = 1.2
    width_inches = widths_mm.mean() * inches_per_mm + labels_inches
    result, axes = figure(rows, 3, width_inches, height_mm * inches_per_mm + 0.7, width_ratios=widths_mm)
    result.set_layout_engine("compressed")
    return result, axes


def planes_figure(
    images: Mapping[str, np.ndarray], framing: Framing, unit: str, density: np.ndarray | None = None
) -> Figure:
    """A row for each image, with three slabs through its hottest spot."""
    result, axes = _three_views(len(images), framing)
    grid = framing.grid
    detail_mm = framing.detail_mm
    for panels, (name, image) in zip(axes, images.items(), strict=True):
        spot = np.unravel_index(np.argmax(_core(image, framing, sigma_mm=detail_mm)), image.shape)
        spot_mm = (grid.affine @ (*spot, 1))[:3]
        smooth = _smoothed(image, framing)
        core = _core(smooth, framing, sigma_mm=0.0)
        peak = max(float(slab(core, grid, axis, spot_mm[axis], detail_mm).max()) for axis in _VIEWS)
        scale = _scale(usual_level(core), peak)
        for panel, axis in zip(panels, _VIEWS, strict=True):
            plane = slab(smooth, grid, axis, spot_mm[axis], detail_mm)
            matter = _matter_in_slab(density, framing, axis, spot_mm[axis])
            shown = _draw(panel, plane, matter, framing, unit, scale, axis)
            panel.set_title(escape_maths(f"{name}, {'xyz'[axis]} = {spot_mm[axis]:z.0f} mm"))
        _colour_bar(result, shown, panels, unit, peak)
    result.suptitle(f"{detail_mm:g} mm slabs through the hottest spot, smoothed by as much for display")
    return result


def _matter_in_slab(density: np.ndarray | None, framing: Framing, axis: int, place_mm: float) -> np.ndarray | None:
    """The map's brightness in a slab, or None if there is no matter."""
    if density is None or not density.any():
        return None
    return slab(density, framing.grid, axis, place_mm, framing.detail_mm) / _WHITE_DENSITY


def _matter_along(density: np.ndarray | None, axis: int) -> np.ndarray | None:
    """The map's brightness as a radiograph along an axis shows it, or None if there is no matter."""
    if density is None or not density.any():
        return None
    thickness = density.sum(axis=axis)
    return np.asarray(thickness / thickness.max())


def projections_figure(
    images: Mapping[str, np.ndarray],
    framing: Framing,
    unit: str,
    density: np.ndarray | None,
    centres_mm: Mapping[str, Sequence[float]],
) -> Figure:
    """A row for each image, with its highest value along each axis. The subjects' names stand at their `centres_mm`."""
    result, axes = _three_views(len(images), framing)
    for panels, (name, image) in zip(axes, images.items(), strict=True):
        smooth = _smoothed(image, framing)
        core = _core(smooth, framing, sigma_mm=0.0)
        peak = float(core.max())
        scale = _scale(usual_level(core), peak)
        for panel, axis in zip(panels, _VIEWS, strict=True):
            shown = _draw(panel, smooth.max(axis=axis), _matter_along(density, axis), framing, unit, scale, axis)
            panel.set_title(escape_maths(f"{name}, along {'xyz'[axis]}"))
        _colour_bar(result, shown, panels, unit, peak)
        for subject, (x_mm, y_mm, _) in centres_mm.items():
            box = {"facecolor": "black", "alpha": 0.5, "linewidth": 0, "pad": 1}
            panels[0].text(x_mm, y_mm, escape_maths(subject), color="white", ha="center", bbox=box, clip_on=True)
    result.suptitle(f"The highest value along each axis, after smoothing by {framing.detail_mm:g} mm")
    return result


def _best_slab(images: Sequence[np.ndarray], framing: Framing) -> tuple[int, float]:
    """The axis and the place of the slab that shows the most of the worst-shown tracer's hot regions.

    A slab along the scanner's axis must show a tenth more than one across it.
    """
    cores = [_core(image, framing, framing.detail_mm) for image in images]
    hot_regions = [np.minimum(core, _highest_top(usual_level(core))).astype(np.float64) ** 3 for core in cores]
    candidates = []
    for axis, preference in ((2, 1.1), (1, 1.0), (0, 1.0)):
        by_plane = np.array([np.moveaxis(image, axis, 0).sum(axis=(1, 2)) for image in hot_regions])
        shown = by_plane / np.maximum(by_plane.max(axis=1, keepdims=True), 1e-30)  # over each tracer's best plane
        worst_shown = shown.min(axis=0)
        place_mm = (np.argmax(worst_shown) + 0.5 - len(worst_shown) / 2) * framing.grid.voxel_mm
        candidates.append((preference * worst_shown.max(), axis, float(place_mm)))
    _, best_axis, best_mm = max(candidates)
    return best_axis, best_mm


def tracers_figure(
    images: Sequence[np.ndarray],
    names: Sequence[str],
    framing: Framing,
    unit: str = "Bq/mL",
    density: np.ndarray | None = None,
) -> Figure:
    """The tracers' images side by side and overlaid, in the slab that shows them all best."""
    axis, place_mm = _best_slab(images, framing)
    thickness_mm = 2 * framing.detail_mm

    def slab_of(image: np.ndarray) -> np.ndarray:
        return slab(image, framing.grid, axis, place_mm, thickness_mm)

    planes = [slab_of(image) for image in images]
    cores = [_core(image, framing, framing.detail_mm / 4) for image in images]
    peaks = [float(slab_of(core).max()) for core in cores]
    levels = [(usual_level(core), peak) for core, peak in zip(cores, peaks, strict=True)]
    least_top = _LEAST_TOP_SHARE * max(min(peak, _highest_top(usual)) for usual, peak in levels)
    scales = [_scale(usual, peak, least_top) for usual, peak in levels]
    matter = _matter_in_slab(density, framing, axis, place_mm)
    result, axes = figure(1, len(images) + 1, 4.4, 4.0)
    result.set_layout_engine("compressed")
    *panels, overlay_panel = axes[0]
    for panel, plane, name, scale, peak in zip(panels, planes, names, scales, peaks, strict=True):
        shown = _draw(panel, plane, matter, framing, unit, scale, axis)
        _colour_bar(result, shown, panel, unit, peak)
        panel.set_title(escape_maths(name))

    colours = OVERLAY_COLOURS[len(images)]
    brightness = np.stack([_heights(plane, scale) for plane, scale in zip(planes, scales, strict=True)], axis=-1)
    overlay = brightness @ list(colours.values())
    if matter is not None:
        overlay += _MAP_SHARE * _grey(matter) * (1 - brightness.max(axis=2, keepdims=True)) ** 2
    show(overlay_panel, np.clip(overlay, 0, 1), framing, unit, top=1, names=_axes_within(axis))
    legend = ", ".join(f"{name} {colour}" for name, colour in zip(names, colours, strict=True))
    overlay_panel.set_title(escape_maths(legend))
    result.suptitle(f"The tracers of one scan, in a {thickness_mm:g} mm slab at {'xyz'[axis]} = {place_mm:z.0f} mm")
    return result
