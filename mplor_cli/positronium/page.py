"""The page that `lifetime` writes."""

from collections.abc import Mapping, Sequence

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.io.report.page import Report
from mplor_cli.positronium.maps import Map
from mplor_cli.positronium.physics.spectrum import DelayAxis, Result, Spectrum
from mplor_cli.positronium.plots import maps_figure, spectra_figure
from mplor_cli.tomography.grid import Grid

_SPECTRA_IN_FIGURE = 3


def page(
    axis: DelayAxis,
    spectra: Mapping[str, Spectrum],
    results: Mapping[str, Result],
    maps: Sequence[Map],
    grid: Grid,
    summary: Summary,
) -> Report:
    """The report with the regions' values, the images, and each region's spectrum.

    `spectra` and `results` are by region. `maps` are those of the mean delay and of the lifetime.
    """
    reason = summary["no_scatter_because"]
    on_scatter = f"Scatter is not allowed for, since {reason}." if reason else "The regions' values allow for scatter."
    opening = (
        "The delay runs from the prompt gamma to the annihilation. The ortho-positronium lifetime is that of its slow "
        f"part, with the two short lifetimes held at {axis.settings.para_ps:g} and {axis.settings.direct_ps:g} ps. "
    )
    report = Report("Positronium lifetime", opening + on_scatter, summary)
    rows = [_row(name, values) for name, values in summary["regions"].items()]
    report.table("regions", "Values", "Events are true triples. Each error is one standard deviation.", rows)
    _add_maps(report, maps, grid)

    regions = list(summary["regions"])
    note = "The flat level is the randoms. A region's spectrum has its neighbours' events taken out."
    for number, start in enumerate(range(0, len(regions), _SPECTRA_IN_FIGURE), start=1):
        shown = {name: (spectra[name], results[name]) for name in regions[start : start + _SPECTRA_IN_FIGURE]}
        text = note if number == 1 else ""
        report.figure(f"spectra_{number}", f"Delays: {', '.join(shown)}", text, spectra_figure(axis, shown))
    return report


def _row(region: str, values: Summary) -> Summary:
    """A region's values as a row of the table, with the times rounded to a tenth of a ps."""
    row: Summary = {"region": region}
    for key, value in values.items():
        is_time = key.endswith("_ps") and value is not None
        row[key] = round(value, 1) if is_time else value
    return row


def _add_maps(report: Report, maps: Sequence[Map], grid: Grid) -> None:
    """Add a figure of the maps that have any value."""
    names = ("mean delay", "ortho lifetime")
    shown = {name: image for name, image in zip(names, maps, strict=True) if np.isfinite(image.values).any()}
    if not shown:
        return
    widths = " and ".join(f"{image.cell_mm:.0f} mm for the {name}" for name, image in shown.items())
    text = f"Grey voxels have too few events. The images hold no detail finer than {widths}."
    arrays = {name: (image.values, image.errors) for name, image in shown.items()}
    report.figure("images", "Images", text, maps_figure(arrays, grid))
