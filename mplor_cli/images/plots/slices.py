"""Figures of reconstructed images and of phantoms, as slices, and of the closure's profiles.

An `axis` is 0, 1 or 2 for x, y or z. A `panel` is one of a figure's matplotlib axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.ndimage import gaussian_filter

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.io.report.style import COLOURS, escape_maths, figure
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid

#: The paper shows the central 5 mm.
SLAB_MM = 5.0
_RELATIVE_UNIT = "activity over the background's"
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


def slab(
    image: np.ndarray, grid: Grid, axis: int = 2, centre_mm: float = 0.0, thickness_mm: float = SLAB_MM
) -> np.ndarray:
    """An image's mean over a slab across one axis, with each plane weighed by how much of it lies inside."""
    place_mm = (np.arange(grid.shape[axis]) - (grid.shape[axis] - 1) / 2) * grid.voxel_mm - centre_mm
    inside_mm = np.clip((thickness_mm + grid.voxel_mm) / 2 - np.abs(place_mm), 0, min(grid.voxel_mm, thickness_mm))
    return np.asarray(np.average(image, axis=axis, weights=inside_mm))


def _axes_within(axis: int) -> str:
    """The names of the two axes of a slab across this one, such as "xy"."""
    return "xyz".replace("xyz"[axis], "")


def _ceiling(plane: np.ndarray) -> float:
    """The top of the colour scale: the hottest structure of a plane that has no smoothing, and so has noisy voxels."""
    return float(max(np.percentile(plane, 99.7), plane.max() / 2, 1e-30))


def _show(panel: Any, plane: np.ndarray, framing: Framing, unit: str, top: float, names: str = "xy") -> Any:
    """Draw a plane with a colour scale from zero to `top`, and return what a colour bar takes. `names` are its axes."""
    half_mm = np.array(plane.shape[:2]) * framing.grid.voxel_mm / 2
    extent = (-half_mm[0], half_mm[0], -half_mm[1], half_mm[1])
    style = {"cmap": "inferno", "vmin": 0, "vmax": top, "interpolation": "none"}  # so that a PDF holds the voxels
    shown = panel.imshow(plane.swapaxes(0, 1), origin="lower", extent=extent, label=unit, **style)
    panel.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)", **framing.limits_of(names))
    return shown


def _core(image: np.ndarray, framing: Framing, sigma_mm: float) -> np.ndarray:
    """An image smoothed, and without the noisy rim and ends of the field."""
    voxel_mm = framing.grid.voxel_mm
    centres_mm = [(np.arange(size) - (size - 1) / 2) * voxel_mm for size in image.shape]
    x, y, z = np.ix_(*centres_mm)
    within_ends = np.abs(z) <= _CORE_LENGTH_SHARE * z.max()
    within_rim = np.hypot(x, y) <= _CORE_RADIUS_SHARE * x.max() + voxel_mm
    return np.asarray(gaussian_filter(image * (within_ends & within_rim), sigma_mm / voxel_mm))


def planes_figure(images: Mapping[str, np.ndarray], framing: Framing, unit: str) -> Figure:
    """A row for each image, with three slabs through its hottest spot."""
    result, axes = figure(len(images), 3, 4.2, 4.0)
    grid = framing.grid
    detail_mm = framing.detail_mm
    for panels, (name, image) in zip(axes, images.items(), strict=True):
        spot = np.unravel_index(np.argmax(_core(image, framing, sigma_mm=detail_mm)), image.shape)
        spot_mm = (grid.affine @ (*spot, 1))[:3]
        smooth = gaussian_filter(image, detail_mm / FWHM_PER_SIGMA / grid.voxel_mm)
        planes = {axis: slab(smooth, grid, axis, spot_mm[axis], detail_mm) for axis in (2, 1, 0)}
        core = _core(smooth, framing, sigma_mm=0.0)
        peaks = [float(slab(core, grid, axis, spot_mm[axis], detail_mm).max()) for axis in planes]
        top = max(1e-30, *peaks)
        for panel, (axis, plane) in zip(panels, planes.items(), strict=True):
            shown = _show(panel, plane, framing, unit, top, _axes_within(axis))
            panel.set_title(escape_maths(f"{name}, {'xyz'[axis]} = {spot_mm[axis]:z.0f} mm"))
        result.colorbar(shown, ax=panels, label=unit, shrink=0.8)
    result.suptitle(f"{detail_mm:g} mm slabs through the hottest spot, smoothed by as much for display")
    return result


def profiles_figure(rows: Mapping[str, Sequence[tuple[str, np.ndarray, np.ndarray, np.ndarray]]]) -> Figure:
    """A row for each class of events, with a panel for each of its measured and predicted profiles.

    A profile is a label, bin edges, and the measured and the predicted (2, bins) counts with their variances.
    """
    result, axes = figure(len(rows), max(map(len, rows.values())), 3.3, 2.8)
    for panels, (event_class, profiles) in zip(axes, rows.items(), strict=True):
        for panel, (label, edges, measured, predicted) in zip(panels, profiles, strict=False):
            middles = (edges[1:] + edges[:-1]) / 2
            counts, variances = measured
            predicted_counts, _ = predicted
            panel.errorbar(middles, counts, np.sqrt(variances), fmt=".", color=COLOURS[0], label="measured")
            panel.stairs(predicted_counts, edges, color=COLOURS[1], label="predicted")
            panel.set(xlabel=label, ylabel=f"{event_class} per bin")
        for panel in panels[len(profiles) :]:
            panel.set_axis_off()
    result.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return result


def _best_slab(images: Sequence[np.ndarray], framing: Framing) -> tuple[int, float]:
    """The axis and the place of the slab that shows the most of the worst-shown tracer's hot regions.

    A slab along the scanner's axis must show a tenth more than one across it.
    """
    hot_regions = [_core(image, framing, framing.detail_mm) ** 3 for image in images]
    candidates = []
    for axis, preference in ((2, 1.1), (1, 1.0), (0, 1.0)):
        by_plane = np.array([np.moveaxis(image, axis, 0).sum(axis=(1, 2)) for image in hot_regions])
        shown = by_plane / np.maximum(by_plane.max(axis=1, keepdims=True), 1e-30)  # over each tracer's best plane
        worst_shown = shown.min(axis=0)
        place_mm = (np.argmax(worst_shown) + 0.5 - len(worst_shown) / 2) * framing.grid.voxel_mm
        candidates.append((preference * worst_shown.max(), axis, float(place_mm)))
    _, best_axis, best_mm = max(candidates)
    return best_axis, best_mm


def tracers_figure(images: Sequence[np.ndarray], names: Sequence[str], framing: Framing, unit: str = "Bq/mL") -> Figure:
    """The tracers' images side by side and overlaid, in the slab that shows them all best."""
    axis, place_mm = _best_slab(images, framing)
    thickness_mm = 2 * framing.detail_mm

    def slab_of(image: np.ndarray) -> np.ndarray:
        return slab(image, framing.grid, axis, place_mm, thickness_mm)

    planes = [slab_of(image) for image in images]
    peaks = [float(slab_of(_core(image, framing, framing.detail_mm / 4)).max()) for image in images]
    tops = [max(peak, _LEAST_TOP_SHARE * max(peaks), 1e-30) for peak in peaks]
    axis_names = _axes_within(axis)
    result, axes = figure(1, len(images) + 1, 4.4, 4.0)
    colours = OVERLAY_COLOURS[len(images)]
    for panel, plane, name, top in zip(axes[0], planes, names, tops, strict=False):
        shown = _show(panel, plane, framing, unit, top, axis_names)
        result.colorbar(shown, ax=panel, label=unit, shrink=0.75)
        panel.set_title(escape_maths(name))

    brightness = np.stack([plane / top for plane, top in zip(planes, tops, strict=True)], axis=-1)
    overlay = np.clip(brightness @ list(colours.values()), 0, 1)
    _show(axes[0, -1], overlay, framing, unit, top=1, names=axis_names)
    legend = ", ".join(f"{name} {colour}" for name, colour in zip(names, colours, strict=True))
    axes[0, -1].set_title(escape_maths(legend))
    result.suptitle(f"The tracers of one scan, in a {thickness_mm:g} mm slab at {'xyz'[axis]} = {place_mm:z.0f} mm")
    return result


def panels_figure(rows: Mapping[str, Mapping[str, np.ndarray]], framing: Framing) -> Figure:
    """Images' central slabs in a table of rows and columns, each scaled to its own hottest structure."""
    unit = "activity over the hottest structure's"
    result, axes = figure(len(rows), max(map(len, rows.values())), 2.7, 2.9, sharex=True, sharey=True)
    for panels, (row, images) in zip(axes, rows.items(), strict=True):
        for panel, (column, image) in zip(panels, images.items(), strict=False):
            plane = slab(image, framing.grid)
            shown = _show(panel, plane / _ceiling(plane), framing, unit, top=1)
            panel.set_title(escape_maths(f"{row}\n{column}"), fontsize=10)
            panel.label_outer()
        for panel in panels[len(images) :]:
            panel.set_axis_off()
    result.colorbar(shown, ax=axes, label=unit, shrink=0.8)
    return result


def _label_rois(panel: Any, phantom: Phantom) -> None:
    """Draw each ROI's circle, with its number."""
    for number, roi in enumerate(phantom.rois, start=1):
        panel.add_patch(Circle(roi.centre_mm[:2], roi.radius_mm, fill=False, color=COLOURS[5], linewidth=1.5))
        panel.text(*roi.centre_mm[:2], str(number), color=COLOURS[0], ha="center", va="center", fontweight="bold")


def layout_figure(phantom: Phantom, grid: Grid, names: Sequence[str]) -> Figure:
    """Each tracer's true concentration in a phantom at z = 0, with its ROIs."""
    fine = Grid((4 * grid.shape[0], 4 * grid.shape[1], 1), grid.voxel_mm / 4)
    levels = [phantom.concentration(fine.centres_mm(), tracer) for tracer in TRACERS]
    result, axes = figure(1, 2, 4.6, 4.0)
    framing = Framing.of(fine, [], np.any(levels, axis=0))
    for panel, level, name in zip(axes[0], levels, names, strict=True):
        shown = _show(panel, level[:, :, 0], framing, _RELATIVE_UNIT, max(level.max(), 1))
        result.colorbar(shown, ax=panel, label=_RELATIVE_UNIT, shrink=0.8)
        _label_rois(panel, phantom)
        panel.set_title(escape_maths(name))
    return result


def roi_figure(image: np.ndarray, centres_mm: np.ndarray, phantom: Phantom, unit: str, z_mm: float) -> Figure:
    """A phantom's ROIs over the image's plane nearest a height, on any grid whose third axis is z."""
    plane = int(np.argmin(np.abs(centres_mm[..., 2] - z_mm).mean(axis=(0, 1))))
    result, axes = figure(1, 1, 5.4, 4.6)
    panel = axes[0, 0]
    x_mm = centres_mm[:, :, plane, 0]
    y_mm = centres_mm[:, :, plane, 1]
    values = image[:, :, plane]
    active = np.any([phantom.concentration(centres_mm, tracer) for tracer in TRACERS], axis=0)
    active_in_plane = active[:, :, plane]
    top = _ceiling(values[active_in_plane] if active_in_plane.any() else values)
    style = {"cmap": "inferno", "vmin": 0, "vmax": top, "rasterized": True}
    shown = panel.pcolormesh(x_mm, y_mm, values, label=unit, **style)
    result.colorbar(shown, label=unit)

    image_reach_mm = np.abs(centres_mm[..., :2]).max()
    active_reach_mm = np.abs(centres_mm[active][:, :2]).max(initial=0)
    reach_mm = min(1.2 * active_reach_mm, image_reach_mm) if active_reach_mm else image_reach_mm
    panel.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", xlim=(-reach_mm, reach_mm), ylim=(-reach_mm, reach_mm))
    _label_rois(panel, phantom)
    return result
