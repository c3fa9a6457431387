"""A calibration's figures."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.io.report.style import COLOURS, figure

_WHEN_COLOURS = {"before": COLOURS[6], "after": COLOURS[0]}
_MOST_CELLS = (160, 80)
_MOST_MARKED = 3000
_ENERGY_GROUPS = 12


class ResidualHistogram(NamedTuple):
    """One class of events before and after, with the energy that they are plotted against."""

    title: str
    label: str
    values_ps: Mapping[str, np.ndarray]
    energy_kev: np.ndarray


def spectra_figure(edges_kev: np.ndarray, spectra: Mapping[str, np.ndarray], lines_kev: Sequence[float]) -> Figure:
    result, axes = figure(1, 1, 8.4, 3.8)
    for when, counts in spectra.items():
        axes[0, 0].stairs(counts, edges_kev, color=_WHEN_COLOURS[when], label=when, linewidth=1.4)
    for line_kev in lines_kev:
        axes[0, 0].axvline(line_kev, color=COLOURS[1], linewidth=0.8, linestyle=":")
    top = 2 * max(counts.max() for counts in spectra.values())
    axes[0, 0].set(
        xlabel="energy (keV)", ylabel="singles", yscale="log", xlim=edges_kev[[0, -1]], ylim=(top / 2e4, top)
    )
    axes[0, 0].legend(frameon=False)
    return result


def times_figure(classes: Sequence[ResidualHistogram]) -> Figure:
    """A row for each class: its histograms, and its medians against the energy."""
    result, axes = figure(len(classes), 2, 5.0, 3.4)
    for (left, right), own in zip(axes, classes, strict=True):
        edges_ps = np.linspace(-1, 1, 161) * 8 * max(np.percentile(np.abs(own.values_ps["before"]), 25), 50)
        for when, values_ps in own.values_ps.items():
            left.stairs(
                np.histogram(values_ps, edges_ps)[0], edges_ps, color=_WHEN_COLOURS[when], label=when, linewidth=1.4
            )
            inside = np.flatnonzero(np.abs(own.values_ps["after"]) < edges_ps[-1])
            groups = [
                one for one in np.array_split(inside[np.argsort(own.energy_kev[inside])], _ENERGY_GROUPS) if len(one)
            ]
            points = [[np.median(values[one]) for one in groups] for values in (own.energy_kev, values_ps)]
            right.plot(*points, "o-", color=_WHEN_COLOURS[when], label=when, markersize=3)
        left.set(xlabel=f"{own.label} (ps)", ylabel="events", title=own.title, xlim=edges_ps[[0, -1]])
        right.set(xlabel="energy (keV)", ylabel=f"median {own.label} (ps)", title=f"{own.title}, by energy")
        left.legend(frameon=False)
    return result


def maps_figure(position_mm: np.ndarray, values: Mapping[str, np.ndarray], marked: Mapping[str, np.ndarray]) -> Figure:
    """The scanner unrolled. A cell shows the mean of its channels. `marked` ones are drawn on the first map."""
    angle_deg = np.degrees(np.arctan2(position_mm[:, 1], position_mm[:, 0]))
    z_mm = position_mm[:, 2]
    rows = len(np.unique(z_mm.round(1)))
    cells = min(max(len(z_mm) // rows // 2, 1), _MOST_CELLS[0]), -(-rows // -(-rows // _MOST_CELLS[1]))
    half_mm = np.ptp(z_mm) / max(rows - 1, 1) / 2 or 1.0
    ranges = (-180, 180), (z_mm.min() - half_mm, z_mm.max() + half_mm)
    result, axes = figure(len(values), 1, 10.0, 2.6, sharex=True)
    for axis, (label, own) in zip(axes[:, 0], values.items(), strict=True):
        known = np.isfinite(own)
        total, count = (
            np.histogram2d(angle_deg[known], z_mm[known], cells, ranges, weights=one)[0].T for one in (own[known], None)
        )
        mean = np.divide(total, count, where=count > 0, out=np.full_like(total, np.nan))
        low, high = np.nanpercentile(mean, [0.5, 99.5])
        shown = axis.imshow(
            mean,
            origin="lower",
            extent=np.ravel(ranges),
            aspect="auto",
            vmin=low,
            vmax=high,
            label=label,
            interpolation="nearest",
        )
        result.colorbar(shown, ax=axis, label=label, pad=0.01)
        axis.set(ylabel="z (mm)", title=label)
    axes[-1, 0].set(xlabel="angle from +x towards +y (degrees)")
    for (name, chosen), style in zip(marked.items(), ("rx", "m+"), strict=True):
        if len(index := np.flatnonzero(chosen)[:: chosen.sum() // _MOST_MARKED + 1]):
            axes[0, 0].plot(angle_deg[index], z_mm[index], style, label=name, markersize=5)
            axes[0, 0].legend(loc="upper right", ncols=2)
    return result
