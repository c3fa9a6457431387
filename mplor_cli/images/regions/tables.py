"""The regions' fitted levels and means, for the summary and as rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.regions.weights import RegionWeights


class Values(NamedTuple):
    """One tracer's figures in the whole scan or one frame, each with a value for each region. NaN stands for none."""

    fitted: np.ndarray
    fitted_error: np.ndarray
    mean: np.ndarray
    error: np.ndarray


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def regions_summary(regions: RegionWeights, whole: Values, frames: Sequence[Values]) -> Summary:
    """One tracer's figures by label. With frames, each figure but the volume is a list."""
    values = np.array(frames or [whole])
    summary = Summary()
    for name, own, volume_ml in zip(regions.names, values.T, _plain(regions.volumes_ml), strict=True):
        figures = (_plain(one) if frames else _plain(one)[0] for one in own)
        summary[name] = dict(zip(Values._fields, figures, strict=True)) | {"volume_ml": volume_ml}
    return summary


def rows_of(
    regions: RegionWeights, tracer: str, parts: Sequence[tuple[Summary, Values]], unit: str, scale_error: float | None
) -> list[Summary]:
    """One tracer's rows, one for each region and part. A part is the whole scan or a frame, with its summary."""
    return [
        {"tracer": tracer, "region": name}
        | {key: summary[key] for key in ("start_s", "stop_s") if key in summary}
        | dict(zip(Values._fields, _plain(np.array(values)[:, number]), strict=True))
        | {"unit": unit, "volume_ml": volume_ml, "scale_error_percent": scale_error and round(100 * scale_error, 2)}
        for number, (name, volume_ml) in enumerate(zip(regions.names, _plain(regions.volumes_ml), strict=True))
        for summary, values in parts
    ]
