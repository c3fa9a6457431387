"""Run a function over every source and resolution, and average its rows."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.io.report.page import Row
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.studies.context import Context
from mplor_cli.studies.sources import PointSource, resolution_at


class Cell(NamedTuple):
    """One source at one resolution, which is a sweep's unit of work."""

    source: PointSource
    number: int  # of the source, from 1
    resolution: Resolution

    @property
    def labels(self) -> Row:
        """The columns that tell this cell's rows from those of others."""
        x_mm, y_mm, z_mm = self.source.position_mm or (None, None, None)
        return {
            "isotope": self.source.isotope,
            "source": self.number,
            "x_mm": x_mm,
            "y_mm": y_mm,
            "z_mm": z_mm,
            "time_fwhm_ps": self.resolution.time_fwhm_ps,
            "energy_fwhm_percent": self.resolution.energy_fwhm_percent,
            "position_fwhm_mm": self.resolution.position_fwhm_mm[0],
        }


def sweep(
    context: Context, sources: list[PointSource], widths_mm: Sequence[float], measure: Callable[[Cell], list[Row]]
) -> list[Row]:
    """Measure each source at each of the study's time and energy resolutions, and at these position FWHMs.

    Returns all the rows that `measure` gave, each with its cell's labels.
    """
    settings = context.config.study
    grid = list(itertools.product(settings.time_fwhm_ps, settings.energy_fwhm_percent, widths_mm))
    cells = [
        Cell(source, number, resolution_at(source.config, time_ps, energy_percent, position_mm))
        for number, source in enumerate(sources, start=1)
        for time_ps, energy_percent, position_mm in grid
    ]
    runs: list[Row] = []
    with progress_bar(context.job.options, "study", len(cells), "cells") as bar:
        for cell, results in zip(cells, context.workers.map(measure, cells), strict=True):
            runs += [cell.labels | result for result in results]
            bar.update()
    return runs


def where(table: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows whose columns have the wanted values."""
    return [row for row in table if all(row[name] == value for name, value in wanted.items())]


def grouped(table: Iterable[Row], *names: str) -> dict[tuple[Any, ...], list[Row]]:
    """The rows in groups, by the tuple of their values in these columns. Groups come in the order first seen."""
    groups = defaultdict(list)
    for row in table:
        groups[tuple(row[name] for name in names)].append(row)
    return dict(groups)


def mean_of(table: Iterable[Row], name: str = "accuracy_percent") -> float:
    """The mean of a column's values that are not None, or NaN if there are none."""
    values = [row[name] for row in table if row[name] is not None]
    return float(np.mean(values)) if values else np.nan


def deviation(values: Sequence[float] | np.ndarray) -> float:
    """The sample standard deviation, or NaN for fewer than two values."""
    return float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def seed_error(table: list[Row], name: str = "accuracy_percent") -> float:
    """The standard error of `mean_of`, from the spread between seeds."""
    means = [mean_of(rows, name) for rows in grouped(table, "seed").values()]
    return float(deviation(means) / np.sqrt(len(means)))


def percent(part: float, whole: float) -> float | None:
    """A part as a percentage of the whole, or None if the whole is zero."""
    return 100 * float(part) / float(whole) if whole else None
