"""The regions' means and errors, for the summary and as rows."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.pipeline.parts import Part
from mplor_cli.images.regions.weights import Regions


def _plain(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]


def summary_of(regions: Regions, whole: Part, frames: Sequence[Part], tracer: int) -> Summary:
    """One tracer's, by label. With frames, each mean and error is a list."""
    values, summary = np.array([part.regions[tracer] for part in frames or [whole]]), Summary()
    for name, own, volume_ml in zip(regions.names, values.T, _plain(regions.volumes_ml), strict=True):
        mean, error = (_plain(one) if frames else _plain(one)[0] for one in own)
        summary[name] = {"mean": mean, "error": error, "volume_ml": volume_ml}
    return summary


def rows_of(
    regions: Regions, parts: Sequence[Part], tracers: Sequence[str], unit: str, scale_errors: Sequence[float | None]
) -> list[Summary]:
    return [
        {"tracer": tracer, "region": name}
        | {key: part.summary[key] for key in ("start_s", "stop_s") if key in part.summary}
        | dict(zip(("mean", "error"), _plain(part.regions[index][:, number]), strict=True))
        | {"unit": unit, "volume_ml": volume_ml, "scale_error_percent": scale_error and round(100 * scale_error, 2)}
        for index, (tracer, scale_error) in enumerate(zip(tracers, scale_errors, strict=True))
        for number, (name, volume_ml) in enumerate(zip(regions.names, _plain(regions.volumes_ml), strict=True))
        for part in parts
    ]
