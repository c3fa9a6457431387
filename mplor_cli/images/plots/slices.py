"""Figures of phantoms and of their images, as slices, and of the closure's profiles.

An `axis` is 0, 1 or 2 for x, y or z. A `panel` is one of a figure's matplotlib axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mplor_cli.io.report.style import COLOURS, escape_maths, figure
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid

#: The paper shows the central 5 mm.
SLAB_MM = 5.0
_RELATIVE_UNIT = "activity over the background's"


def slab(
    image: np.ndarray, grid: Grid, axis: int = 2, centre_mm: float = 0.0, thickness_mm: float = SLAB_MM
) -> np.ndarray:
    """An image's mean over a slab across one axis, with each plane weighed by how much of it lies inside."""
    place_mm = (np.arange(grid.shape[axis]) - (grid.shape[axis] - 1) / 2) * grid.voxel_mm - centre_mm
    inside_mm = np.clip((thickness_mm + grid.voxel_mm) / 2 - np.abs(place_mm), 0, min(grid.voxel_mm, thickness_mm))
    return np.asarray(np.average(image, axis=axis, weights=inside_mm))


def _ceiling(plane: np.ndarray) -> float:
    """The top of the colour scale: the hottest structure of a plane that has no smoothing, and so has noisy voxels."""
    return float(max(np.percentile(plane, 99.7), plane.max() / 2, 1e-30))


def show(panel: Any, plane: np.ndarray, framing: Framing, unit: str, top: float, names: str = "xy") -> Any:
    """Draw a plane with a colour scale from zero to `top`, and return what a colour bar takes. `names` are its axes."""
    half_mm = np.array(plane.shape[:2]) * framing.grid.voxel_mm / 2
    extent = (-half_mm[0], half_mm[0], -half_mm[1], half_mm[1])
    style = {"cmap": "inferno", "vmin": 0, "vmax": top, "interpolation": "none"}  # so that a PDF holds the voxels
    shown = panel.imshow(plane.swapaxes(0, 1), origin="lower", extent=extent, label=unit, **style)
    panel.set(xlabel=f"{names[0]} (mm)", ylabel=f"{names[1]} (mm)", **framing.limits_of(names))
    return shown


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


def panels_figure(rows: Mapping[str, Mapping[str, np.ndarray]], framing: Framing) -> Figure:
    """Images' central slabs in a table of rows and columns, each scaled to its own hottest structure."""
    unit = "activity over the hottest structure's"
    result, axes = figure(len(rows), max(map(len, rows.values())), 2.7, 2.9, sharex=True, sharey=True)
    for panels, (row, images) in zip(axes, rows.items(), strict=True):
        for panel, (column, image) in zip(panels, images.items(), strict=False):
            plane = slab(image, framing.grid)
            shown = show(panel, plane / _ceiling(plane), framing, unit, top=1)
            panel.set_title(escape_maths(f"{row}\n{column}"))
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
        shown = show(panel, level[:, :, 0], framing, _RELATIVE_UNIT, max(level.max(), 1))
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
