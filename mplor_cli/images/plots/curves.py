"""Time-activity curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.io.report.style import COLOURS, figure, plain

_LINES = ("o-", "s--", "^:")  # for each round of the colours
MOST_CURVES = 20  # more cannot be told apart in one panel


def curves_figure(
    spans_s: np.ndarray, values: np.ndarray, tracers: Sequence[str], regions: Sequence[str], unit: str
) -> Figure:
    """A panel for each tracer. `spans_s` is (frames, 2), and `values` (tracers, regions, 2, frames) with the errors."""
    result, axes = figure(1, len(tracers), 5.2, 4.0)
    for panel, tracer, own in zip(axes[0], tracers, values, strict=True):
        for index, (region, (means, errors)) in enumerate(zip(regions[:MOST_CURVES], own, strict=False)):
            style = {"color": COLOURS[index % len(COLOURS)], "fmt": _LINES[index // len(COLOURS)], "markersize": 4}
            panel.errorbar(spans_s.mean(axis=1), means, errors, capsize=2, label=f"region {region}", **style)
        panel.set(xlabel="time (s)", ylabel=unit, title=plain(tracer), xlim=(spans_s.min(), spans_s.max()))
    result.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return result
