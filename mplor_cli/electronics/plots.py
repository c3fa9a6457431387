"""The figures in a calibration's report."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.io.report.style import COLOURS, figure

_WHEN_STYLES = {"before": {"color": COLOURS[6], "linestyle": "--"}, "after": {"color": COLOURS[0], "linestyle": "-"}}
#: The most cells that a map has around the ring.
_MOST_CELLS_AROUND = 160
#: The most cells that a map has along z.
_MOST_CELLS_ALONG = 80
#: The most channels of one kind that are marked on a map.
_MOST_MARKED = 3000
#: The residuals' medians are taken in this many groups of equal size, by energy.
_ENERGY_GROUPS = 12


class ResidualHistogram(NamedTuple):
    """One class of events before and after, with the energy that they are plotted against."""

    title: str
    label: str
    values_ps: Mapping[str, np.ndarray]  # (n,) residuals, `before` and `after`
    energy_kev: np.ndarray  # (n,)


def spectra_figure(edges_kev: np.ndarray, spectra: Mapping[str, np.ndarray], lines_kev: Sequence[float]) -> Figure:
    """The singles' spectra `before` and `after` the calibration, with the lines that they should show."""
    result, axes = figure(1, 1, 8.4, 3.8)
    axis = axes[0, 0]
    for when, counts in spectra.items():
        axis.stairs(counts, edges_kev, label=when, **_WHEN_STYLES[when])
    for line_kev in lines_kev:
        axis.axvline(line_kev, color=COLOURS[1], linewidth=0.8, linestyle=":")
    top = 2 * max(counts.max() for counts in spectra.values())
    axis.set(xlabel="energy (keV)", ylabel="singles", yscale="log", xlim=edges_kev[[0, -1]], ylim=(top / 2e4, top))
    axis.legend(frameon=False)
    return result


def _energy_groups(events: ResidualHistogram, reach_ps: float) -> list[np.ndarray]:
    """The indices of the events whose calibrated residual is within reach, in groups of rising energy."""
    inside = np.flatnonzero(np.abs(events.values_ps["after"]) < reach_ps)
    by_energy = inside[np.argsort(events.energy_kev[inside])]
    return [group for group in np.array_split(by_energy, _ENERGY_GROUPS) if len(group)]


def times_figure(classes: Sequence[ResidualHistogram]) -> Figure:
    """A row of panels for each class of events: its residuals' histograms, and their medians against the energy."""
    result, axes = figure(len(classes), 2, 5.0, 3.4)
    for (left, right), events in zip(axes, classes, strict=True):
        quartile_ps = max(np.percentile(np.abs(events.values_ps["before"]), 25), 50)
        edges_ps = np.linspace(-1, 1, 161) * 8 * quartile_ps
        groups = _energy_groups(events, edges_ps[-1])
        medians_kev = [np.median(events.energy_kev[group]) for group in groups]
        for when, values_ps in events.values_ps.items():
            counts, _ = np.histogram(values_ps, edges_ps)
            left.stairs(counts, edges_ps, label=when, **_WHEN_STYLES[when])
            medians_ps = [np.median(values_ps[group]) for group in groups]
            right.plot(medians_kev, medians_ps, label=when, marker="o", markersize=4, **_WHEN_STYLES[when])
        left.set(xlabel=f"{events.label} (ps)", ylabel="events", title=events.title, xlim=edges_ps[[0, -1]])
        right.set(xlabel="energy (keV)", ylabel=f"median {events.label} (ps)", title=f"{events.title}, by energy")
        left.legend(frameon=False)
    return result


def _map_cells(z_mm: np.ndarray) -> tuple[tuple[int, int], tuple[tuple[float, float], tuple[float, float]]]:
    """The numbers of a map's cells and the ranges that they cover: around the ring in degrees, and along z in mm."""
    rings = len(np.unique(z_mm.round(1)))
    channels_per_ring = len(z_mm) // rings
    cells_around = min(max(channels_per_ring // 2, 1), _MOST_CELLS_AROUND)
    rings_per_cell = math.ceil(rings / _MOST_CELLS_ALONG)
    cells_along = math.ceil(rings / rings_per_cell)
    margin_mm = np.ptp(z_mm) / max(rings - 1, 1) / 2
    if margin_mm == 0:
        margin_mm = 1.0
    z_range_mm = (z_mm.min() - margin_mm, z_mm.max() + margin_mm)
    return (cells_around, cells_along), ((-180, 180), z_range_mm)


def maps_figure(position_mm: np.ndarray, values: Mapping[str, np.ndarray], marked: Mapping[str, np.ndarray]) -> Figure:
    """A map of the unrolled scanner for each of the channels' `values`. A cell shows the mean of its finite ones.

    `marked` holds two masks of channels, which are drawn on the first map.
    """
    angle_deg = np.degrees(np.arctan2(position_mm[:, 1], position_mm[:, 0]))
    z_mm = position_mm[:, 2]
    cells, ranges = _map_cells(z_mm)
    result, axes = figure(len(values), 1, 10.0, 2.6, sharex=True)
    for axis, (label, by_channel) in zip(axes[:, 0], values.items(), strict=True):
        known = np.isfinite(by_channel)
        total = np.histogram2d(angle_deg[known], z_mm[known], cells, ranges, weights=by_channel[known])[0].T
        count = np.histogram2d(angle_deg[known], z_mm[known], cells, ranges)[0].T
        mean = np.divide(total, count, where=count > 0, out=np.full_like(total, np.nan))
        low, high = np.nanpercentile(mean, [0.5, 99.5])
        image = axis.imshow(
            mean,
            origin="lower",
            extent=np.ravel(ranges),
            aspect="auto",
            vmin=low,
            vmax=high,
            label=label,
            interpolation="nearest",
        )
        result.colorbar(image, ax=axis, label=label, pad=0.01)
        axis.set(ylabel="z (mm)", title=label)
    axes[-1, 0].set(xlabel="angle from +x towards +y (degrees)")
    for (name, is_marked), style in zip(marked.items(), ("rx", "m+"), strict=True):
        step = is_marked.sum() // _MOST_MARKED + 1
        index = np.flatnonzero(is_marked)[::step]
        if len(index):
            axes[0, 0].plot(angle_deg[index], z_mm[index], style, label=name, markersize=5)
            axes[0, 0].legend(loc="upper right", ncols=2)
    return result
