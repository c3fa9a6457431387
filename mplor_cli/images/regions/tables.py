"""The regions' fitted levels and means, with their totals and their shares of a dose, for the summary and as rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import listed, warn
from mplor_cli.base.tables import Summary
from mplor_cli.images.doses import PERCENT_ID_PER_ML, Subjects
from mplor_cli.images.regions.weights import RegionWeights

#: A region belongs to the subject that has at least this share of it.
_LEAST_OWN_SHARE = 0.98
_NO_SUBJECT = -1


class RegionValues(NamedTuple):
    """One tracer's figures in the whole scan or one frame, each with a value for each region. NaN stands for none.

    The fields' names are the keys in the summary, and the columns of the rows.
    """

    fitted: np.ndarray
    fitted_error: np.ndarray
    mean: np.ndarray
    error: np.ndarray  # of the mean


def _keys_of(quantity: str) -> tuple[str, ...]:
    """The keys of the four `RegionValues` once they are turned into another quantity, such as "suv"."""
    return quantity, f"{quantity}_error", f"mean_{quantity}", f"mean_{quantity}_error"


def _rounded(value: float) -> float | None:
    """A value to six digits, or None if it is not finite."""
    return float(f"{value:.6g}") if np.isfinite(value) else None


def _owners_of(regions: RegionWeights, subjects: Subjects) -> np.ndarray:
    """The index of each region's subject. One that lies in several has none, and gets a warning."""
    shares = np.array([regions.means(subjects.owners == index) for index in range(len(subjects.names))])
    is_shared = shares.max(axis=0) < _LEAST_OWN_SHARE
    if is_shared.any():
        titles = np.compress(is_shared, regions.titles)
        warn(
            f"{regions.path}: region {listed(titles)} lies in several subjects, so it gets no %ID or SUV; give each "
            "subject's organs labels of their own, and check each centre_mm",
            casts_doubt=False,
        )
    return np.where(is_shared | (regions.volumes_ml == 0), _NO_SUBJECT, shares.argmax(axis=0))


class RegionTables:
    """Lays out the regions' figures. Tracers are given by their index."""

    def __init__(self, regions: RegionWeights, unit: str, subjects: Subjects | None) -> None:
        self._regions = regions
        self._unit = unit
        self._subjects = subjects
        self._owners = _owners_of(regions, subjects) if subjects else np.full(len(regions.labels), _NO_SUBJECT)

    def factors(self, tracer: int) -> dict[str, np.ndarray]:
        """For each quantity that follows from a tracer's Bq/mL, every region's factor to it, or NaN."""
        volumes_ml = self._regions.volumes_ml
        factors = {"total_bq": volumes_ml} if self._unit == "Bq/mL" else {}
        if self._subjects:
            for key, by_subject in self._subjects.factors(tracer).items():
                factors[key] = np.where(self._owners == _NO_SUBJECT, np.nan, by_subject[self._owners])
        if PERCENT_ID_PER_ML in factors:
            factors["percent_id"] = factors[PERCENT_ID_PER_ML] * volumes_ml
        return factors

    def _descriptions(self) -> list[Summary]:
        """Each region's name and subject. A key that no region has a value for is left out."""
        regions = self._regions
        descriptions: list[Summary] = [{} for _ in regions.labels]
        for description, label, owner in zip(descriptions, regions.labels, self._owners, strict=True):
            if regions.names:
                description["name"] = regions.names.get(label)
            if self._subjects:
                description["subject"] = None if owner == _NO_SUBJECT else self._subjects.names[owner]
        return descriptions

    def _figures(self, tracer: int, values: RegionValues) -> list[Summary]:
        """Each region's figures in the whole scan or one frame: the `values`, and then all that follow from them."""
        columns = values._asdict()
        for quantity, factor in self.factors(tracer).items():
            columns.update(zip(_keys_of(quantity), np.array(values) * factor, strict=True))
        by_region = np.transpose(list(columns.values()))
        return [dict(zip(columns, map(_rounded, figures), strict=True)) for figures in by_region]

    def summary(self, tracer: int, whole: RegionValues, frames: Sequence[RegionValues]) -> Summary:
        """One tracer's figures by label. With frames, each figure but the volume is a list."""
        by_region = self._figures(tracer, whole)
        by_frame = [self._figures(tracer, frame) for frame in frames]
        volumes_ml = self._regions.volumes_ml
        summary: Summary = {}
        for number, (label, description) in enumerate(zip(self._regions.labels, self._descriptions(), strict=True)):
            figures = by_region[number]
            if frames:
                figures = {key: [frame[number][key] for frame in by_frame] for key in figures}
            summary[label] = description | figures | {"volume_ml": _rounded(volumes_ml[number])}
        return summary

    def rows(
        self, tracer: int, name: str, parts: Sequence[tuple[Summary, RegionValues]], scale_error: float | None
    ) -> list[Summary]:
        """One tracer's rows, one for each region and part. A part is the whole scan or a frame, with its summary."""
        scale_error_percent = None if scale_error is None else round(100 * scale_error, 2)
        by_part = [(summary, self._figures(tracer, values)) for summary, values in parts]
        volumes_ml = self._regions.volumes_ml
        rows = []
        for number, (label, description) in enumerate(zip(self._regions.labels, self._descriptions(), strict=True)):
            for summary, by_region in by_part:
                figures = by_region[number]
                row: Summary = {"tracer": name, "region": label}
                row |= {key: summary[key] for key in ("start_s", "stop_s") if key in summary}
                row |= {key: figures[key] for key in RegionValues._fields}
                row |= {"unit": self._unit, "volume_ml": _rounded(volumes_ml[number])}
                row["scale_error_percent"] = scale_error_percent
                rows.append(row | description | figures)  # the further columns come last, for scripts that count them
        return rows
