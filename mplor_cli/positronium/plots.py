"""Figures of the annihilation delay: its spectra, and its images."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mplor_cli.base.units import PS_PER_NS
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.positronium.physics.spectrum import BIN_PS, DelayAxis, Result, Spectrum
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid


def _group_starts(axis: DelayAxis) -> np.ndarray:
    """The first bin of each group that is drawn as one point. The groups grow with their distance from the peak."""
    starts = []
    start = 0
    while start < len(axis.time_ps):
        starts.append(start)
        width_ps = np.clip(abs(axis.time_ps[start]) / 8, axis.sigma_ps / 2, 2000)
        start += int(width_ps / BIN_PS + 1)
    return np.array(starts)


def _draw_spectrum(top: Any, bottom: Any, axis: DelayAxis, spectrum: Spectrum, result: Result) -> None:
    """Draw a spectrum with its fit in the top panel, and the fit's residuals in the bottom one."""
    starts = _group_starts(axis)
    width_ns = np.diff(starts, append=len(axis.time_ps)) * BIN_PS / PS_PER_NS
    time_ns = (axis.time_ps[starts] - BIN_PS / 2) / PS_PER_NS + width_ns / 2
    counts = np.add.reduceat(spectrum.counts, starts)
    per_ns = counts / width_ns
    error_per_ns = np.sqrt(np.add.reduceat(spectrum.squares, starts)) / width_ns
    top.errorbar(time_ns, per_ns, error_per_ns, fmt=".", markersize=4, color=COLOURS[0], label="measured")
    bottom.axhline(0, color="0.6", linewidth=1)
    fit = result.ortho
    if fit is None:
        bottom.text(0.5, 0.6, "no fit", transform=bottom.transAxes, ha="center")
    else:
        expected = np.add.reduceat(fit.expected, starts)
        variance = np.add.reduceat(fit.variance, starts)
        label = f"fit: {fit.lifetime_ps.value:.0f} ± {fit.lifetime_ps.error:.0f} ps"
        top.plot(time_ns, expected / width_ns, color=COLOURS[1], label=label)
        bottom.plot(time_ns, (counts - expected) / np.sqrt(variance), ".", markersize=4, color=COLOURS[0])
    peak_per_ns = max(per_ns.max(), 10)
    flat_per_ns = spectrum.counts[axis.sideband].mean() * PS_PER_NS / BIN_PS
    top.set(ylim=(max(flat_per_ns / 3, peak_per_ns / 1e4), 2 * peak_per_ns), ylabel="events per ns")
    top.set_yscale("log")
    top.legend(frameon=False, loc="upper left")
    bottom.set(xlabel="delay (ns)", ylabel="residual (σ)")  # noqa: RUF001


def spectra_figure(axis: DelayAxis, regions: Mapping[str, tuple[Spectrum, Result]]) -> Figure:
    """A column for each region, with its spectrum and fit above the residuals."""
    width = 4.2 if len(regions) > 1 else 7.0
    drawn, axes = figure(2, len(regions), width, 2.4, sharex=True, height_ratios=(3, 1))
    for (top, bottom), (name, (spectrum, result)) in zip(axes.T, regions.items(), strict=True):
        _draw_spectrum(top, bottom, axis, spectrum, result)
        top.set_title(f"Region {name}" if name.isdigit() else "The whole object")
    return drawn


def maps_figure(maps: Mapping[str, tuple[np.ndarray, np.ndarray]], grid: Grid) -> Figure:
    """A row for each map, which is its values and their errors in ps.

    A row has two planes of the values, where the last map has the most voxels, and the errors in the first of them.
    """
    has_value = [np.isfinite(values) for values, _ in maps.values()]
    y = _fullest_plane(has_value[-1], axis=1)
    z = _fullest_plane(has_value[-1], axis=2)
    half_mm = np.array(grid.shape) * grid.voxel_mm / 2
    y_title = f"y = {(y + 0.5) * grid.voxel_mm - half_mm[1]:z.0f} mm"
    z_title = f"z = {(z + 0.5) * grid.voxel_mm - half_mm[2]:z.0f} mm"
    drawn, axes = figure(len(maps), 3, 4.3, 3.7)
    framing = Framing.of(grid, [], np.any(has_value, axis=0))

    def show(panel: Any, plane: np.ndarray, up: str, label: str, colours: str, limits: tuple[float, float]) -> None:
        """Draw a plane that has x across it, and "y" or "z" up it."""
        up_mm = half_mm["xyz".index(up)]
        extent = (-half_mm[0], half_mm[0], -up_mm, up_mm)
        low, high = limits
        style = {"cmap": colormaps[colours].with_extremes(bad="0.88"), "vmin": low, "vmax": high}
        shown = panel.imshow(plane.T, origin="lower", extent=extent, label=label, **style)
        drawn.colorbar(shown, ax=panel, label=label, shrink=0.85)
        title = z_title if up == "y" else y_title
        panel.set(xlabel="x (mm)", ylabel=f"{up} (mm)", title=title, **framing.limits_of("x" + up))

    for (left, middle, right), (name, (values, errors)) in zip(axes, maps.items(), strict=True):
        least, greatest = np.nanpercentile(values, [1, 99])
        most_error = float(np.nanpercentile(errors, 99))
        show(left, values[:, :, z], "y", f"{name} (ps)", "viridis", (least, greatest))
        show(middle, values[:, y], "z", f"{name} (ps)", "viridis", (least, greatest))
        show(right, errors[:, :, z], "y", f"error of the {name} (ps)", "magma", (0.0, most_error))
    return drawn


def _fullest_plane(has_value: np.ndarray, axis: int) -> int:
    """The middle one of the planes across an axis that have about the most voxels with a value."""
    counts = np.moveaxis(has_value, axis, 0).sum(axis=(1, 2))
    full = np.flatnonzero(counts >= 0.9 * counts.max())
    return int(full[len(full) // 2])
