"""The figure of the regions' time-activity curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.io.report.style import escape_maths, figure, line_style

#: The most regions that are drawn. More cannot be told apart in one panel.
MOST_CURVES = 20


def curves_figure(
    spans_s: np.ndarray, values: np.ndarray, tracers: Sequence[str], regions: Sequence[str], unit: str
) -> Figure:
    """A panel for each tracer, with a curve for each region.

    `spans_s` is (frames, 2), with each frame's start and stop. `values` is (tracers, regions, 2, frames), with the
    activities and then their errors.
    """
    result, axes = figure(1, len(tracers), 5.2, 4.0)
    middles_s = spans_s.mean(axis=1)
    for panel, tracer, by_region in zip(axes[0], tracers, values, strict=True):
        for index, (region, (activities, errors)) in enumerate(zip(regions[:MOST_CURVES], by_region, strict=False)):
            style = line_style(index) | {"markersize": 5}
            panel.errorbar(middles_s, activities, errors, capsize=2, label=escape_maths(f"region {region}"), **style)
        panel.set(xlabel="time (s)", ylabel=unit, title=escape_maths(tracer), xlim=(spans_s.min(), spans_s.max()))
    result.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return result
