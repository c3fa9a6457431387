"""The regions' fitted levels and means, for the summary and as rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.regions.weights import RegionWeights


class RegionValues(NamedTuple):
    """One tracer's figures in the whole scan or one frame, each with a value for each region. NaN stands for none.

    The fields' names are the keys in the summary, and the columns of the rows.
    """

    fitted: np.ndarray
    fitted_error: np.ndarray
    mean: np.ndarray
    error: np.ndarray  # of the mean


def _rounded(values: np.ndarray) -> list[float | None]:
    """Values to six digits, with None for those that are not finite."""
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def regions_summary(regions: RegionWeights, whole: RegionValues, frames: Sequence[RegionValues]) -> Summary:
    """One tracer's figures by label. With frames, each figure but the volume is a list."""
    values = np.array(frames if frames else [whole])  # (frames, figures, regions)
    summary: Summary = {}
    for name, of_region, volume_ml in zip(regions.names, values.T, _rounded(regions.volumes_ml), strict=True):
        figures: Summary = {}
        for key, by_frame in zip(RegionValues._fields, of_region, strict=True):
            rounded = _rounded(by_frame)
            figures[key] = rounded if frames else rounded[0]
        figures["volume_ml"] = volume_ml
        summary[name] = figures
    return summary


def rows_of(
    regions: RegionWeights,
    tracer: str,
    parts: Sequence[tuple[Summary, RegionValues]],
    unit: str,
    scale_error: float | None,
) -> list[Summary]:
    """One tracer's rows, one for each region and part. A part is the whole scan or a frame, with its summary."""
    scale_error_percent = None if scale_error is None else round(100 * scale_error, 2)
    rows = []
    for number, (name, volume_ml) in enumerate(zip(regions.names, _rounded(regions.volumes_ml), strict=True)):
        for summary, values in parts:
            row: Summary = {"tracer": tracer, "region": name}
            row |= {key: summary[key] for key in ("start_s", "stop_s") if key in summary}
            row |= dict(zip(RegionValues._fields, _rounded(np.array(values)[:, number]), strict=True))
            row |= {"unit": unit, "volume_ml": volume_ml, "scale_error_percent": scale_error_percent}
            rows.append(row)
    return rows
