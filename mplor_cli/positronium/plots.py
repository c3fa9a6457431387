"""Spectra of the annihilation delay, and its images."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mplor_cli.base.units import PS_PER_NS
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.positronium.physics.spectrum import BIN_PS, Axis, Result, Spectrum
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid


def _starts(axis: Axis) -> np.ndarray:
    """The first bins of those that are drawn as one: more of them, the further from the peak."""
    starts = [0]
    while starts[-1] < len(axis.time_ps):
        starts.append(
            starts[-1] + int(np.clip(abs(axis.time_ps[starts[-1]]) / 8, axis.sigma_ps / 2, 2000) / BIN_PS + 1)
        )
    return np.array(starts[:-1])


def _draw(top: Any, bottom: Any, axis: Axis, spectrum: Spectrum, result: Result) -> None:
    starts = _starts(axis)
    width_ns = np.diff(starts, append=len(axis.time_ps)) * BIN_PS / PS_PER_NS
    time_ns = (axis.time_ps[starts] - BIN_PS / 2) / PS_PER_NS + width_ns / 2
    counts, squares = (np.add.reduceat(values, starts) for values in spectrum)
    top.errorbar(
        time_ns,
        counts / width_ns,
        np.sqrt(squares) / width_ns,
        fmt=".",
        markersize=4,
        color=COLOURS[0],
        label="measured",
    )
    bottom.axhline(0, color="0.6", linewidth=1)
    if (fit := result.ortho) is None:
        bottom.text(0.5, 0.6, "no fit", transform=bottom.transAxes, ha="center")
    else:
        expected, variance = (np.add.reduceat(values, starts) for values in (fit.expected, fit.variance))
        label = f"fit: {fit.lifetime_ps.value:.0f} ± {fit.lifetime_ps.error:.0f} ps"
        top.plot(time_ns, expected / width_ns, color=COLOURS[1], label=label)
        bottom.plot(time_ns, (counts - expected) / np.sqrt(variance), ".", markersize=4, color=COLOURS[0])
    peak = max((counts / width_ns).max(), 10)
    flat = spectrum.counts[axis.sideband].mean() * PS_PER_NS / BIN_PS
    top.set(ylim=(max(flat / 3, peak / 1e4), 2 * peak), ylabel="events per ns")
    top.set_yscale("log")
    top.legend(frameon=False, loc="upper left", fontsize=9)
    bottom.set(xlabel="delay (ns)", ylabel="residual (σ)")  # noqa: RUF001


def spectra_figure(axis: Axis, regions: Mapping[str, tuple[Spectrum, Result]]) -> Figure:
    result, axes = figure(2, len(regions), 4.2 if len(regions) > 1 else 7.0, 2.4, sharex=True, height_ratios=(3, 1))
    for (top, bottom), (name, own) in zip(axes.T, regions.items(), strict=True):
        _draw(top, bottom, axis, *own)
        top.set_title(f"Region {name}" if name.isdigit() else "The whole object")
    return result


def maps_figure(maps: Mapping[str, tuple[np.ndarray, np.ndarray]], grid: Grid) -> Figure:
    """A row for each map: two planes where it has the most voxels, and its errors in the first."""
    known = np.isfinite(list(maps.values())[-1][0])
    (_, y, z) = (_fullest(known, axis) for axis in range(3))
    half_mm = np.array(grid.shape) * grid.voxel_mm / 2
    across, along = (
        f"{name} = {(at + 0.5) * grid.voxel_mm - half:z.0f} mm"
        for name, at, half in (("z", z, half_mm[2]), ("y", y, half_mm[1]))
    )
    (result, axes) = figure(len(maps), 3, 4.3, 3.7)
    framing = Framing.of(grid, [], np.any([np.isfinite(one[0]) for one in maps.values()], axis=0))
    for panels, (name, (values, errors)) in zip(axes, maps.items(), strict=True):
        (least, greatest) = np.nanpercentile(values, [1, 99])
        most = np.nanpercentile(errors, 99)
        limits = least, greatest
        planes = (
            (values[:, :, z], 1, f"{name} (ps)", across, "viridis", limits),
            (values[:, y], 2, f"{name} (ps)", along, "viridis", limits),
            (errors[:, :, z], 1, f"error of the {name} (ps)", across, "magma", (0 * most, most)),
        )
        for panel, (plane, up, label, title, colours, (low, high)) in zip(panels, planes, strict=True):
            extent = (-half_mm[0], half_mm[0], -half_mm[up], half_mm[up])
            style = {"cmap": colormaps[colours].with_extremes(bad="0.88"), "vmin": low, "vmax": high}
            shown = panel.imshow(plane.T, origin="lower", extent=extent, label=label, **style)
            result.colorbar(shown, ax=panel, label=label, shrink=0.85)
            panel.set(xlabel="x (mm)", ylabel=f"{'xyz'[up]} (mm)", title=title, **framing.limits_of("x" + "xyz"[up]))
    return result


def _fullest(known: np.ndarray, axis: int) -> int:
    """The middle one of the planes that have about the most known voxels."""
    counts = np.moveaxis(known, axis, 0).sum(axis=(1, 2))
    full = np.flatnonzero(counts >= 0.9 * counts.max())
    return int(full[len(full) // 2])
