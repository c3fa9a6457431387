"""The figures of the point-source study."""

from typing import Any

from matplotlib.figure import Figure

from mplor_cli.base.tables import take
from mplor_cli.events.assignment.assigner import scored
from mplor_cli.events.assignment.methods import assign_lors
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.reports.evaluation.plots import DistanceHistograms
from mplor_cli.studies.context import method_settings
from mplor_cli.studies.sources import PointSource, resolution_at
from mplor_cli.studies.sweep import grouped, mean_of, seed_error, where

_METHOD_COLOURS = dict(
    zip(("physical", "mle", "physical-self", "mle-time", "mle-energy", "", "benchmark"), COLOURS, strict=True)
)
_LINES = ("-", "--", ":", "-.")


def _curve(axis: Any, runs: list[Row], **style: Any) -> None:
    points = sorted(grouped(runs, "time_fwhm_ps").items())
    times_ps = [time_ps for (time_ps,), _ in points]
    means, errors = ([figure_of(rows) for _, rows in points] for figure_of in (mean_of, seed_error))
    axis.errorbar(
        times_ps,
        means,
        errors if len(grouped(runs, "seed")) > 1 else None,
        marker="o",
        markersize=4,
        capsize=2,
        **style,
    )
    axis.set(xscale="log", xlabel="single time resolution, FWHM (ps)")
    axis.set_xticks(times_ps, [f"{time_ps:g}" for time_ps in times_ps])
    axis.minorticks_off()
    axis.grid(visible=True, alpha=0.3)


def _one_legend(result: Figure, axes: Any) -> None:
    for row in axes:
        row[0].set_ylabel("accuracy (%)")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    result.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def by_method(runs: list[Row]) -> Figure:
    """Time alone is far below the others, and is left to the tables unless it is all there is."""
    runs = [row for row in runs if row["method"] != "mle-time"] or runs
    isotopes = list(grouped(runs, "isotope"))
    energies = list(grouped(runs, "energy_fwhm_percent"))
    result, axes = figure(len(isotopes), len(energies), 4.8, 3.1, sharey="row")
    for (isotope, energy, method), rows in grouped(runs, "isotope", "energy_fwhm_percent", "method").items():
        axis = axes[isotopes.index((isotope,)), energies.index((energy,))]
        _curve(axis, rows, label=method, color=_METHOD_COLOURS[method])
        axis.set_title(f"{isotope}, {energy:g}% energy resolution")
    _one_legend(result, axes)
    return result


def _three_panels(runs: list[Row]) -> Figure:
    result, axes = figure(1, 3, 4.4, 4.0, sharey=True)
    factors = (
        ("energy_fwhm_percent", "Energy resolution", "%"),
        ("x_mm", "Radial position", " mm"),
        ("z_mm", "Axial position", " mm"),
    )
    for axis, (name, title, unit) in zip(axes[0], factors, strict=True):
        for line, ((isotope,), own) in enumerate(grouped(runs, "isotope").items()):
            for colour, ((value,), rows) in enumerate(grouped(own, name).items()):
                label = isotope if value is None else f"{isotope}, {value:g}{unit}"
                _curve(
                    axis, rows, label=label, color=COLOURS[colour % len(COLOURS)], linestyle=_LINES[line % len(_LINES)]
                )
        axis.set_title(title)
        axis.legend(fontsize=8)
    axes[0, 0].set_ylabel("accuracy (%)")
    return result


def _against_benchmark(runs: list[Row], sources: list[PointSource]) -> Figure:
    groups = list(grouped(runs, "source").items())[:12]
    columns = min(len(groups), 3)
    result, axes = figure(-(-len(groups) // columns), columns, 4.4 if columns > 1 else 7.0, 3.0, sharey=True)
    for axis, ((number,), own) in zip(axes.ravel(), groups, strict=False):
        for colour, ((energy,), rows) in enumerate(grouped(own, "energy_fwhm_percent").items()):
            for method, alpha in (("mle", 1.0), ("benchmark", 0.35)):
                _curve(
                    axis,
                    where(rows, method=method),
                    label=f"{method}, {energy:g}%",
                    color=COLOURS[colour % len(COLOURS)],
                    alpha=alpha,
                )
        place = sources[number - 1].position_mm
        axis.set_title(f"source at {place} mm" if place else "extended source")
    for axis in axes.ravel()[len(groups) :]:
        axis.set_axis_off()
    _one_legend(result, axes)
    return result


def _distances(source: PointSource) -> tuple[str, Figure]:
    settings = source.config.study
    resolution = resolution_at(
        source.config, settings.time_fwhm_ps[0], settings.energy_fwhm_percent[0], settings.position_fwhm_mm[0]
    )
    candidates = source.candidates(resolution, 0)
    result = assign_lors(candidates, method_settings(source.config.assign, "mle"))
    histograms = DistanceHistograms(candidates.config)
    histograms.add(take(scored(source.blurred(resolution, 0), candidates, result), result.accepted))
    return f"The LORs that mle chose for the first source, at {resolution}.", histograms.figure()


def add_paper_figures(report: Report, runs: list[Row], sources: list[PointSource]) -> None:
    if mle := where(runs, method="mle"):
        report.figure(
            "mle",
            "What the accuracy of mle depends on",
            "Each panel averages over the other two factors.",
            _three_panels(mle),
        )
    for index, ((isotope,), own) in enumerate(grouped(runs, "isotope").items(), start=1):
        if mle and where(own, method="benchmark"):
            report.figure(
                f"benchmark_{index}",
                f"{isotope}: mle against the benchmark",
                "The benchmark is the paler line.",
                _against_benchmark(own, sources),
            )
        first = next(source for source in sources if source.isotope == isotope)
        report.figure(f"distance_{index}", f"{isotope}: log-probability against distance", *_distances(first))
