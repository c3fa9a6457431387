"""Slices of reconstructed images."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.ndimage import gaussian_filter

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.plots.style import COLOURS, figure, plain
from mplor_cli.setup.phantoms import TRACERS, Phantom
from mplor_cli.tomography.grid import Grid

#: The paper shows the central 5 mm.
SLAB_MM = 5.0
DISPLAY_FWHM_MM = 6.0
_RELATIVE = "activity over the background's"
_OVERLAY_COLOURS = np.array([[1.0, 0.45, 0.0], [0.0, 0.55, 1.0]])


def slab(
    image: np.ndarray, grid: Grid, axis: int = 2, centre_mm: float = 0.0, thickness_mm: float = SLAB_MM
) -> np.ndarray:
    """The mean over a slab, with each plane weighed by how much of it lies inside."""
    place_mm = (np.arange(grid.shape[axis]) - (grid.shape[axis] - 1) / 2) * grid.voxel_mm - centre_mm
    inside = np.clip((thickness_mm + grid.voxel_mm) / 2 - np.abs(place_mm), 0, min(grid.voxel_mm, thickness_mm))
    return np.asarray(np.average(image, axis=axis, weights=inside))


def _ceiling(plane: np.ndarray) -> float:
    """White for the hottest structure, whether it is a point or a phantom with noisy voxels."""
    return float(max(np.percentile(plane, 99.7), plane.max() / 2, 1e-30))


def _show(axis: Any, plane: np.ndarray, grid: Grid, unit: str, names: str = "xy", top: float | None = None) -> Any:
    half_mm = np.array(plane.shape[:2]) * grid.voxel_mm / 2
    axis.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)")
    extent = (-half_mm[0], half_mm[0], -half_mm[1], half_mm[1])
    shown = plane.swapaxes(0, 1)
    return axis.imshow(
        shown, origin="lower", extent=extent, cmap="inferno", vmin=0, vmax=top or _ceiling(plane), label=unit
    )


def _hottest_spot_mm(image: np.ndarray, grid: Grid, sigma_mm: float) -> np.ndarray:
    """Sought away from the noisy rim and ends of the field."""
    x, y, z = np.moveaxis(grid.centres_mm(), -1, 0)
    core = (np.abs(z) <= 0.85 * z.max()) & (np.hypot(x, y) <= 0.92 * x.max() + grid.voxel_mm)
    smooth = gaussian_filter(image * core, sigma_mm / grid.voxel_mm)
    return np.asarray(grid.centres_mm()[np.unravel_index(np.argmax(smooth), image.shape)])


def planes_figure(images: Mapping[str, np.ndarray], grid: Grid, unit: str) -> Figure:
    """A row for each image: three slabs through its hottest spot."""
    result, axes = figure(len(images), 3, 4.2, 4.0)
    for panels, (name, image) in zip(axes, images.items(), strict=True):
        spot_mm = _hottest_spot_mm(image, grid, 6.0)
        smooth = gaussian_filter(image, DISPLAY_FWHM_MM / FWHM_PER_SIGMA / grid.voxel_mm)
        top = _ceiling(slab(smooth, grid, 2, spot_mm[2]))
        for panel, axis, names in zip(panels, (2, 1, 0), ("xy", "xz", "yz"), strict=True):
            shown = _show(panel, slab(smooth, grid, axis, spot_mm[axis]), grid, unit, names, top)
            panel.set_title(plain(f"{name}, {'xyz'[axis]} = {spot_mm[axis]:.0f} mm"))
        result.colorbar(shown, ax=panels, label=unit, shrink=0.8)
    result.suptitle(
        f"{max(SLAB_MM, grid.voxel_mm):g} mm slabs through the hottest spot, "
        f"smoothed by {DISPLAY_FWHM_MM:g} mm for display"
    )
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


def _telling_heights_mm(images: Sequence[np.ndarray], grid: Grid) -> list[float]:
    z_mm = grid.centres_mm()[0, 0, :, 2]
    smooth = (gaussian_filter(image, 12.0 / grid.voxel_mm) for image in images)
    peaks = [image.max(axis=(0, 1)) * (np.abs(z_mm) <= 0.85 * z_mm.max()) for image in smooth]
    both = np.min([peak / max(peak.max(), 1e-30) for peak in peaks], axis=0)
    return [float(z_mm[np.argmax(both if both.max() > 0.6 else peak)]) for peak in peaks]


def two_tracer_figure(
    images: Sequence[np.ndarray], names: Sequence[str], grid: Grid, unit: str = "Bq/mL", thickness_mm: float = 12.0
) -> Figure:
    """Side by side and overlaid: in one slab if any shows both well, and else each where it is brightest."""
    thickness_mm, heights_mm = max(thickness_mm, grid.voxel_mm), _telling_heights_mm(images, grid)
    planes = [slab(image, grid, 2, z_mm, thickness_mm) for image, z_mm in zip(images, heights_mm, strict=True)]
    tops = [max(_ceiling(plane), 0.1 * max(map(_ceiling, planes))) for plane in planes]
    result, axes = figure(1, 3, 4.4, 4.0)
    for panel, plane, name, top, z_mm in zip(axes[0], planes, names, tops, heights_mm, strict=False):
        result.colorbar(_show(panel, plane, grid, unit, top=top), ax=panel, label=unit, shrink=0.75)
        panel.set_title(plain(f"{name}, z = {z_mm:.0f} mm"))
    overlay = np.stack([plane / top for plane, top in zip(planes, tops, strict=True)], axis=-1) @ _OVERLAY_COLOURS
    _show(axes[0, 2], np.clip(overlay, 0, 1), grid, unit, top=1)
    axes[0, 2].set_title(plain(f"{names[0]} orange, {names[1]} blue, overlaid"))
    result.suptitle(f"Two tracers from one scan, in {thickness_mm:g} mm slabs")
    return result


def panels_figure(rows: Mapping[str, Mapping[str, np.ndarray]], grid: Grid) -> Figure:
    """Central slabs in a table of rows and columns, each scaled to its own hottest structure."""
    unit = "activity over the hottest structure's"
    result, axes = figure(len(rows), max(map(len, rows.values())), 2.7, 2.9, sharex=True, sharey=True)
    for panels, (row, images) in zip(axes, rows.items(), strict=True):
        for panel, (column, image) in zip(panels, images.items(), strict=False):
            shown = _show(panel, (plane := slab(image, grid)) / _ceiling(plane), grid, unit, top=1)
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
    result, axes = figure(1, 2, 4.6, 4.0)
    for panel, tracer, name in zip(axes[0], TRACERS, names, strict=True):
        plane = phantom.concentration(fine.centres_mm(), tracer)[:, :, 0]
        result.colorbar(_show(panel, plane, fine, _RELATIVE, top=plane.max()), ax=panel, label=_RELATIVE, shrink=0.8)
        _label_rois(panel, phantom)
        panel.set_title(plain(name))
    return result


def roi_figure(image: np.ndarray, centres_mm: np.ndarray, phantom: Phantom, unit: str) -> Figure:
    """The ROIs over the plane nearest z = 0, on any grid whose third axis is z."""
    plane = int(np.argmin(np.abs(centres_mm[..., 2]).mean(axis=(0, 1))))
    result, axes = figure(1, 1, 5.4, 4.6)
    x_mm, y_mm, values = centres_mm[:, :, plane, 0], centres_mm[:, :, plane, 1], image[:, :, plane]
    style = {"cmap": "inferno", "vmin": 0, "vmax": _ceiling(values), "rasterized": True}
    result.colorbar(axes[0, 0].pcolormesh(x_mm, y_mm, values, label=unit, **style), label=unit)
    axes[0, 0].set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
    _label_rois(axes[0, 0], phantom)
    return result
