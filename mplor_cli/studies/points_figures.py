"""The figures of the point-source study."""

import math
from typing import Any

from matplotlib.figure import Figure

from mplor_cli.base.tables import take
from mplor_cli.events.assignment.assigner import scored
from mplor_cli.events.assignment.methods import assign_lors
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import DASHES, escape_maths, figure, method_style, variant_style
from mplor_cli.reports.evaluation.plots import DistanceHistograms
from mplor_cli.studies.context import method_settings
from mplor_cli.studies.sources import PointSource, resolution_at
from mplor_cli.studies.sweep import grouped, mean_of, seed_error, where

#: The most sources that get a panel against the benchmark.
_MOST_PANELS = 12


def _curve(axis: Any, runs: list[Row], **style: Any) -> None:
    """Plot the runs' mean accuracy against the time resolution, with error bars if there are several seeds."""
    points = sorted(grouped(runs, "time_fwhm_ps").items())
    times_ps = [time_ps for (time_ps,), _ in points]
    means = [mean_of(rows) for _, rows in points]
    has_seeds = len(grouped(runs, "seed")) > 1
    errors = [seed_error(rows) for _, rows in points] if has_seeds else None
    axis.errorbar(times_ps, means, errors, markersize=5, capsize=2, **style)
    axis.set(xscale="log", xlabel="single time resolution, FWHM (ps)")
    axis.set_xticks(times_ps, [f"{time_ps:g}" for time_ps in times_ps])
    axis.minorticks_off()
    axis.grid(visible=True, alpha=0.3)


def _one_legend(result: Figure, axes: Any) -> None:
    """Label each row's first panel, and put the very first panel's legend below them all."""
    for row in axes:
        row[0].set_ylabel("accuracy (%)")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    result.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 2 * axes.shape[1]), frameon=False)


def by_method(runs: list[Row]) -> Figure:
    """Each method's accuracy against the time resolution, with a panel for each isotope and energy resolution.

    Time alone is far below the others, and is left to the tables unless it is all there is.
    """
    other_runs = [row for row in runs if row["method"] != "mle-time"]
    if other_runs:
        runs = other_runs
    methods = [method for (method,) in grouped(runs, "method")]
    isotopes = list(grouped(runs, "isotope"))
    energies = list(grouped(runs, "energy_fwhm_percent"))
    result, axes = figure(len(isotopes), len(energies), 4.8, 3.1, sharey="row")
    for (isotope, energy, method), rows in grouped(runs, "isotope", "energy_fwhm_percent", "method").items():
        axis = axes[isotopes.index((isotope,)), energies.index((energy,))]
        _curve(axis, rows, label=escape_maths(method), **method_style(method, methods))
        axis.set_title(f"{isotope}, {energy:g}% energy resolution")
    _one_legend(result, axes)
    return result


def _three_panels(runs: list[Row]) -> Figure:
    """The accuracy of mle against the time resolution, with a row for each isotope.

    The panels split it in turn by the energy resolution, and by the source's x and z.
    """
    isotopes = grouped(runs, "isotope")
    result, axes = figure(len(isotopes), 3, 3.4, 3.1, sharey="row")
    factors = (
        ("energy_fwhm_percent", "energy resolution", "%"),
        ("x_mm", "radial position", " mm"),
        ("z_mm", "axial position", " mm"),
    )
    for panels, ((isotope,), isotope_runs) in zip(axes, isotopes.items(), strict=True):
        for axis, (name, title, unit) in zip(panels, factors, strict=True):
            for index, ((value,), rows) in enumerate(grouped(isotope_runs, name).items()):
                label = "extended source" if value is None else f"{value:g}{unit}"
                _curve(axis, rows, label=label, **variant_style("mle", index))
            axis.set_title(escape_maths(f"{isotope}, by {title}"))
            axis.legend()
        panels[0].set_ylabel("accuracy (%)")
    return result


def _against_benchmark(runs: list[Row], sources: list[PointSource]) -> Figure:
    """The accuracy of mle and of the benchmark, with a panel for each source in the runs."""
    groups = list(grouped(runs, "source").items())[:_MOST_PANELS]
    columns = min(len(groups), 3)
    width = 3.4 if columns > 2 else 4.8
    result, axes = figure(math.ceil(len(groups) / columns), columns, width, 3.0, sharey=True)
    for axis, ((number,), source_runs) in zip(axes.ravel(), groups, strict=False):
        for index, ((energy,), rows) in enumerate(grouped(source_runs, "energy_fwhm_percent").items()):
            of_energy = {"linestyle": DASHES[index % len(DASHES)], "fillstyle": "none" if index % 2 else "full"}
            for method in ("mle", "benchmark"):
                style = method_style(method) | of_energy
                _curve(axis, where(rows, method=method), label=f"{method}, {energy:g}%", **style)
        place = sources[number - 1].position_mm
        axis.set_title(f"source at {place} mm" if place else "extended source")
    for axis in axes.ravel()[len(groups) :]:
        axis.set_axis_off()
    _one_legend(result, axes)
    return result


def _distances(source: PointSource) -> tuple[str, Figure]:
    """A caption and a figure of mle's scores against the distance from the source, at the study's first resolution."""
    settings = source.config.study
    resolution = resolution_at(
        source.config, settings.time_fwhm_ps[0], settings.energy_fwhm_percent[0], settings.position_fwhm_mm[0]
    )
    candidates = source.candidates(resolution, seed=0)
    result = assign_lors(candidates, method_settings(source.config.assign, "mle"))
    histograms = DistanceHistograms(candidates.config)
    listmode = scored(source.blurred(resolution, seed=0), candidates, result)
    histograms.add(take(listmode, result.accepted))
    return f"The LORs that mle chose for the first source, at {resolution}.", histograms.figure()


def add_paper_figures(report: Report, runs: list[Row], sources: list[PointSource]) -> None:
    """Add the figures that follow the paper's. Those of the accuracy need runs of mle, and of the benchmark."""
    mle_runs = where(runs, method="mle")
    if mle_runs:
        report.figure(
            "mle",
            "What the accuracy of mle depends on",
            "Each panel averages over the other two factors.",
            _three_panels(mle_runs),
        )
    for index, ((isotope,), isotope_runs) in enumerate(grouped(runs, "isotope").items(), start=1):
        if mle_runs and where(isotope_runs, method="benchmark"):
            report.figure(
                f"benchmark_{index}",
                f"{isotope}: mle against the benchmark",
                "Each panel is one source.",
                _against_benchmark(isotope_runs, sources),
            )
        first_source = next(source for source in sources if source.isotope == isotope)
        caption, picture = _distances(first_source)
        report.figure(f"distance_{index}", f"{isotope}: log-probability against distance", caption, picture)
