"""Slices of reconstructed images."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.ndimage import gaussian_filter

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.io.report.style import COLOURS, figure, plain
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid

#: The paper shows the central 5 mm.
SLAB_MM = 5.0
_RELATIVE = "activity over the background's"
#: For two tracers and for three. Equal parts of them add up to white.
OVERLAY_COLOURS = {
    2: {"orange": (1.0, 0.45, 0.0), "blue": (0.0, 0.55, 1.0)},
    3: {"red": (1.0, 0.0, 0.0), "green": (0.0, 0.75, 0.0), "blue": (0.0, 0.25, 1.0)},
}


def slab(
    image: np.ndarray, grid: Grid, axis: int = 2, centre_mm: float = 0.0, thickness_mm: float = SLAB_MM
) -> np.ndarray:
    """The mean over a slab, with each plane weighed by how much of it lies inside."""
    place_mm = (np.arange(grid.shape[axis]) - (grid.shape[axis] - 1) / 2) * grid.voxel_mm - centre_mm
    inside = np.clip((thickness_mm + grid.voxel_mm) / 2 - np.abs(place_mm), 0, min(grid.voxel_mm, thickness_mm))
    return np.asarray(np.average(image, axis=axis, weights=inside))


def _ceiling(plane: np.ndarray) -> float:
    """White for the hottest structure of an image that has no smoothing, and so has noisy voxels."""
    return float(max(np.percentile(plane, 99.7), plane.max() / 2, 1e-30))


def _show(axis: Any, plane: np.ndarray, framing: Framing, unit: str, top: float, names: str = "xy") -> Any:
    half_mm = np.array(plane.shape[:2]) * framing.grid.voxel_mm / 2
    extent = (-half_mm[0], half_mm[0], -half_mm[1], half_mm[1])
    style = {"cmap": "inferno", "vmin": 0, "vmax": top, "interpolation": "none"}  # so that a PDF holds the voxels
    shown = axis.imshow(plane.swapaxes(0, 1), origin="lower", extent=extent, label=unit, **style)
    axis.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)", **framing.limits_of(names))
    return shown


def _core(image: np.ndarray, framing: Framing, sigma_mm: float) -> np.ndarray:
    """An image smoothed, and without the noisy rim and ends of the field."""
    x, y, z = np.ix_(*((np.arange(size) - (size - 1) / 2) * framing.grid.voxel_mm for size in image.shape))
    core = (np.abs(z) <= 0.85 * z.max()) & (np.hypot(x, y) <= 0.92 * x.max() + framing.grid.voxel_mm)
    return np.asarray(gaussian_filter(image * core, sigma_mm / framing.grid.voxel_mm))


def planes_figure(images: Mapping[str, np.ndarray], framing: Framing, unit: str) -> Figure:
    """A row for each image: three slabs through its hottest spot."""
    (result, axes) = figure(len(images), 3, 4.2, 4.0)
    grid = framing.grid
    for panels, (name, image) in zip(axes, images.items(), strict=True):
        spot = np.unravel_index(np.argmax(_core(image, framing, framing.detail_mm)), image.shape)
        spot_mm = (grid.affine @ (*spot, 1))[:3]
        smooth = gaussian_filter(image, framing.detail_mm / FWHM_PER_SIGMA / grid.voxel_mm)
        planes = {axis: slab(smooth, grid, axis, spot_mm[axis], framing.detail_mm) for axis in (2, 1, 0)}
        core = _core(smooth, framing, 0.0)
        top = max(1e-30, *(float(slab(core, grid, axis, spot_mm[axis], framing.detail_mm).max()) for axis in planes))
        for panel, (axis, plane) in zip(panels, planes.items(), strict=True):
            shown = _show(panel, plane, framing, unit, top, "xyz".replace("xyz"[axis], ""))
            panel.set_title(plain(f"{name}, {'xyz'[axis]} = {spot_mm[axis]:z.0f} mm"))
        result.colorbar(shown, ax=panels, label=unit, shrink=0.8)
    result.suptitle(f"{framing.detail_mm:g} mm slabs through the hottest spot, smoothed by as much for display")
    return result


def profiles_figure(rows: Mapping[str, Sequence[tuple[str, np.ndarray, np.ndarray, np.ndarray]]]) -> Figure:
    """Each profile is a label, bin edges, and the measured and predicted counts with their variances."""
    result, axes = figure(len(rows), max(map(len, rows.values())), 3.3, 2.8)
    for panels, (kind, profiles) in zip(axes, rows.items(), strict=True):
        for panel, (label, edges, measured, predicted) in zip(panels, profiles, strict=False):
            middles = (edges[1:] + edges[:-1]) / 2
            panel.errorbar(middles, measured[0], np.sqrt(measured[1]), fmt=".", color=COLOURS[0], label="measured")
            panel.stairs(predicted[0], edges, color=COLOURS[1], label="predicted")
            panel.set(xlabel=label, ylabel=f"{kind} per bin")
        for panel in panels[len(profiles) :]:
            panel.set_axis_off()
    result.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return result


def _telling_plane(images: Sequence[np.ndarray], framing: Framing) -> tuple[int, float]:
    """The axis and the place of the slab that shows the most of the worst-shown tracer's hot regions.

    A slab along the axis must show a tenth more than one across it.
    """
    contrasts = [_core(image, framing, framing.detail_mm) ** 3 for image in images]
    best = []
    for axis, preference in ((2, 1.1), (1, 1.0), (0, 1.0)):
        held = np.array([np.moveaxis(one, axis, 0).sum(axis=(1, 2)) for one in contrasts])
        worse = (held / np.maximum(held.max(axis=1, keepdims=True), 1e-30)).min(axis=0)
        place_mm = (np.argmax(worse) + 0.5 - len(worse) / 2) * framing.grid.voxel_mm
        best.append((preference * worse.max(), axis, float(place_mm)))
    return max(best)[1:]


def tracers_figure(images: Sequence[np.ndarray], names: Sequence[str], framing: Framing, unit: str = "Bq/mL") -> Figure:
    """Side by side and overlaid, in the slab that shows them all best."""
    (axis, place_mm) = _telling_plane(images, framing)
    thickness_mm = 2 * framing.detail_mm
    planes = [slab(image, framing.grid, axis, place_mm, thickness_mm) for image in images]
    peaks = [
        float(slab(_core(one, framing, framing.detail_mm / 4), framing.grid, axis, place_mm, thickness_mm).max())
        for one in images
    ]
    tops = [max(peak, 0.1 * max(peaks), 1e-30) for peak in peaks]
    across = "xyz".replace("xyz"[axis], "")
    (result, axes) = figure(1, len(images) + 1, 4.4, 4.0)
    colours = OVERLAY_COLOURS[len(images)]
    for panel, plane, name, top in zip(axes[0], planes, names, tops, strict=False):
        result.colorbar(_show(panel, plane, framing, unit, top, across), ax=panel, label=unit, shrink=0.75)
        panel.set_title(plain(name))
    overlay = np.stack([plane / top for plane, top in zip(planes, tops, strict=True)], axis=-1) @ [*colours.values()]
    _show(axes[0, -1], np.clip(overlay, 0, 1), framing, unit, 1, across)
    axes[0, -1].set_title(plain(", ".join(f"{name} {colour}" for name, colour in zip(names, colours, strict=True))))
    result.suptitle(f"The tracers of one scan, in a {thickness_mm:g} mm slab at {'xyz'[axis]} = {place_mm:z.0f} mm")
    return result


def panels_figure(rows: Mapping[str, Mapping[str, np.ndarray]], framing: Framing) -> Figure:
    """Central slabs in a table of rows and columns, each scaled to its own hottest structure."""
    unit = "activity over the hottest structure's"
    result, axes = figure(len(rows), max(map(len, rows.values())), 2.7, 2.9, sharex=True, sharey=True)
    for panels, (row, images) in zip(axes, rows.items(), strict=True):
        for panel, (column, image) in zip(panels, images.items(), strict=False):
            shown = _show(panel, (plane := slab(image, framing.grid)) / _ceiling(plane), framing, unit, 1)
            panel.set_title(plain(f"{row}\n{column}"), fontsize=10)
            panel.label_outer()
        for panel in panels[len(images) :]:
            panel.set_axis_off()
    result.colorbar(shown, ax=axes, label=unit, shrink=0.8)
    return result


def _label_rois(axis: Any, phantom: Phantom) -> None:
    for number, roi in enumerate(phantom.rois, start=1):
        axis.add_patch(Circle(roi.centre_mm[:2], roi.radius_mm, fill=False, color=COLOURS[5], linewidth=1.5))
        axis.text(*roi.centre_mm[:2], str(number), color=COLOURS[0], ha="center", va="center", fontweight="bold")


def layout_figure(phantom: Phantom, grid: Grid, names: Sequence[str]) -> Figure:
    """Each tracer's true concentration at z = 0."""
    fine = Grid((4 * grid.shape[0], 4 * grid.shape[1], 1), grid.voxel_mm / 4)
    levels = [phantom.concentration(fine.centres_mm(), tracer) for tracer in TRACERS]
    (result, axes) = figure(1, 2, 4.6, 4.0)
    framing = Framing.of(fine, [], np.any(levels, axis=0))
    for panel, level, name in zip(axes[0], levels, names, strict=True):
        shown = _show(panel, level[:, :, 0], framing, _RELATIVE, max(level.max(), 1))
        result.colorbar(shown, ax=panel, label=_RELATIVE, shrink=0.8)
        _label_rois(panel, phantom)
        panel.set_title(plain(name))
    return result


def roi_figure(image: np.ndarray, centres_mm: np.ndarray, phantom: Phantom, unit: str, z_mm: float) -> Figure:
    """The ROIs over the plane nearest a height, on any grid whose third axis is z."""
    plane = int(np.argmin(np.abs(centres_mm[..., 2] - z_mm).mean(axis=(0, 1))))
    result, axes = figure(1, 1, 5.4, 4.6)
    x_mm = centres_mm[:, :, plane, 0]
    y_mm = centres_mm[:, :, plane, 1]
    values = image[:, :, plane]
    active = np.any([phantom.concentration(centres_mm, tracer) for tracer in TRACERS], axis=0)
    top = _ceiling(values[active[:, :, plane]] if active[:, :, plane].any() else values)
    style = {"cmap": "inferno", "vmin": 0, "vmax": top, "rasterized": True}
    result.colorbar(axes[0, 0].pcolormesh(x_mm, y_mm, values, label=unit, **style), label=unit)
    reach_mm = min(1.2 * np.abs(centres_mm[active][:, :2]).max(initial=0) or np.inf, np.abs(centres_mm[..., :2]).max())
    axes[0, 0].set(
        aspect="equal", xlabel="x (mm)", ylabel="y (mm)", xlim=(-reach_mm, reach_mm), ylim=(-reach_mm, reach_mm)
    )
    _label_rois(axes[0, 0], phantom)
    return result
