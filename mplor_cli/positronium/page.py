"""The page that `lifetime` writes."""

from collections.abc import Mapping, Sequence

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.io.report.page import Report
from mplor_cli.positronium.maps import Map
from mplor_cli.positronium.physics.spectrum import Axis, Result, Spectrum
from mplor_cli.positronium.plots import maps_figure, spectra_figure
from mplor_cli.tomography.grid import Grid

_SPECTRA_IN_FIGURE = 3


def page(
    axis: Axis,
    spectra: Mapping[str, Spectrum],
    results: Mapping[str, Result],
    maps: Sequence[Map],
    grid: Grid,
    summary: Summary,
) -> Report:
    reason = summary["no_scatter_because"]
    report = Report(
        "Positronium lifetime",
        "The delay runs from the prompt gamma to the annihilation. The ortho-positronium lifetime is that of its slow "
        f"part, with the two short lifetimes held at {axis.settings.para_ps:g} and {axis.settings.direct_ps:g} ps. "
        + (f"Scatter is not allowed for, since {reason}." if reason else "The regions' values allow for scatter."),
        summary,
    )
    rows = [
        {"region": name}
        | {key: round(value, 1) if value and key.endswith("_ps") else value for key, value in values.items()}
        for name, values in summary["regions"].items()
    ]
    report.table("regions", "Values", "Events are true triples. Each error is one standard deviation.", rows)
    names = ("mean delay", "ortho lifetime")
    if shown := {name: one for name, one in zip(names, maps, strict=True) if np.isfinite(one.values).any()}:
        widths = " and ".join(f"{one.cell_mm:.0f} mm for the {name}" for name, one in shown.items())
        text = f"Grey voxels have too few events. The images hold no detail finer than {widths}."
        report.figure("images", "Images", text, maps_figure({name: one[:2] for name, one in shown.items()}, grid))
    regions = list(summary["regions"])
    for start in range(0, len(regions), _SPECTRA_IN_FIGURE):
        own = {name: (spectra[name], results[name]) for name in regions[start : start + _SPECTRA_IN_FIGURE]}
        text = "The flat level is the randoms. A region's spectrum has its neighbours' events taken out."
        report.figure(
            f"spectra_{start // _SPECTRA_IN_FIGURE + 1}",
            f"Delays: {', '.join(own)}",
            text * (not start),
            spectra_figure(axis, own),
        )
    return report
