"""The paper's point-source study: accuracy by position, resolution and method.

A run is the row of results for one source, resolution, seed and method. The report's tables are means over runs.
"""

from functools import partial

import numpy as np

from mplor_cli.events.assignment.methods import Assignment, Candidates, MethodModel, assign_lors
from mplor_cli.events.assignment.own_method import OwnMethod, own_method_of
from mplor_cli.events.assignment.physical.estimate import estimate_model
from mplor_cli.events.assignment.physical.model_source import TripleSample, given_model, given_prior
from mplor_cli.io.report.page import Report, Row
from mplor_cli.reports.evaluation import published
from mplor_cli.reports.evaluation.listmode_accuracy import benchmark_accepts
from mplor_cli.studies import points_figures, points_tables
from mplor_cli.studies.context import Context, is_physical, method_settings
from mplor_cli.studies.sources import PointSource, load_sources
from mplor_cli.studies.sweep import Cell, deviation, grouped, mean_of, percent, sweep, where

#: The edges between the ten bins of a posterior.
_TENTHS = np.linspace(0, 1, 11)[1:-1]


def _assigned(candidates: Candidates, method: str, own_method: OwnMethod | None) -> Assignment:
    """Choose the triples' LORs by a method. A physical one fits its model to them, unless the config gives a model."""
    settings = method_settings(candidates.config.assign, method)
    config = candidates.config.model_copy(update={"assign": settings})
    model: MethodModel = own_method
    if settings.method == "physical":
        sample = TripleSample()
        sample.add(candidates.hits)
        model = given_model(config) or estimate_model(sample.hits(), config, given_prior(config))
    return assign_lors(candidates, settings, model)


def _by_tenth(posterior: np.ndarray, is_right: np.ndarray) -> np.ndarray:
    """For each tenth of the chosen LOR's posterior: the triples, their summed posterior, and the right ones (3, 10)."""
    tenth = np.searchsorted(_TENTHS, posterior, "right")
    triples = np.bincount(tenth, minlength=10)
    summed_posterior = np.bincount(tenth, posterior, minlength=10)
    right = np.bincount(tenth, is_right, minlength=10)
    return np.array([triples, summed_posterior, right])


def _measure(own_methods: dict[str, OwnMethod | None], cell: Cell) -> list[Row]:
    """A cell's run for each seed and method. `own_methods` has the function of each method that is the user's.

    The physical methods, which fit a model each time, run at the first position resolution only.
    """
    settings = cell.source.config.study
    methods = list(settings.methods)
    if cell.resolution.position_fwhm_mm[0] != settings.position_fwhm_mm[0]:
        methods = [method for method in methods if not is_physical(method)]
    possible = cell.source.correct.any(axis=1)
    runs = []
    for seed in range(settings.seeds):
        candidates = cell.source.candidates(cell.resolution, seed)
        benchmark = benchmark_accepts(candidates)
        for method in methods:
            result = _assigned(candidates, method, own_methods[method])
            right = result.accepted & result.chosen(cell.source.correct)
            judged = result.accepted & possible
            row: Row = {
                "seed": seed,
                "method": method,
                "accuracy_percent": percent(right.sum(), possible.sum()),
                "accuracy_of_assigned_percent": percent(right.sum(), judged.sum()),
                "where_benchmark_rejects_percent": percent((right & ~benchmark).sum(), (possible & ~benchmark).sum()),
                "benchmark_percent": percent(benchmark.sum(), len(benchmark)),
            }
            if result.scores.posterior is not None:
                row["tenths"] = _by_tenth(result.chosen(result.scores.posterior)[judged], right[judged])
            runs.append(row)
    return runs


def conduct(context: Context) -> Report:
    """Run the point-source study, and return its report."""
    settings = context.config.study
    assign = context.config.assign
    own_methods = {method: own_method_of(method_settings(assign, method)) for method in settings.methods}
    sources = load_sources(context)
    all_runs = sweep(context, sources, settings.position_fwhm_mm, partial(_measure, own_methods))
    runs = where(all_runs, position_fwhm_mm=settings.position_fwhm_mm[0])
    report = Report(
        "LOR assignment for point sources",
        f"Sources: {len(sources)}. Seeds: {settings.seeds}. Triples are grouped by event and then blurred, at "
        f"{settings.position_fwhm_mm[0]:g} mm unless stated. A triple is possible if one of its unblurred LORs passes "
        f"within {context.config.evaluate.radius_mm:g} mm of its decay. Accuracy is correct over possible triples, and "
        "one that gets no LOR counts as wrong. Columns named paper hold the published values.",
    )
    _add_methods(report, runs)
    counts = _counts(sources, runs)
    points_tables.add_paper_tables(report, counts, _single_terms(runs))
    report.table(
        "counts",
        "Possible and benchmark triples, beside the paper's",
        f"The benchmark's share is at {settings.energy_fwhm_percent[0]:g}% energy resolution. The paper's scanner "
        "model is not public, so its counts differ.",
        counts,
    )
    _add_resolutions(report, runs, all_runs)
    report.table(
        "sensitivity",
        "Sensitivity and the triple-to-double ratio",
        "For unskimmed input only. A GATE file's decays are simulate.activity_bq times its span. The paper divides "
        "Na-22's triples by all decays, and I-124's by those with a positron and a gamma.",
        [_sensitivity(source) for source in sources if not source.skimmed],
    )
    report.table(
        "calibration",
        "Is the posterior a probability?",
        "Possible triples by tenth of the chosen LOR's posterior, pooled over sources and resolutions. Triples "
        "are counted for one seed.",
        _posterior_check(runs, settings.seeds),
    )
    points_figures.add_paper_figures(report, runs, sources)
    without_tenths = [{name: value for name, value in row.items() if name != "tenths"} for row in all_runs]
    report.table("runs", "", "", without_tenths)
    return report


def _add_methods(report: Report, runs: list[Row]) -> None:
    """Add each method's mean accuracy, as the headlines and as a table, and its figure."""
    names = ("accuracy_percent", "accuracy_of_assigned_percent", "where_benchmark_rejects_percent")
    means: list[Row] = [
        {"isotope": isotope, "method": method} | {name: mean_of(rows, name) for name in names}
        for (isotope, method), rows in grouped(runs, "isotope", "method").items()
    ]
    report.headlines["mean_accuracy_percent"] = {
        isotope: {row["method"]: round(row["accuracy_percent"], 2) for row in rows}
        for (isotope,), rows in grouped(means, "isotope").items()
    }
    report.table("methods", "All methods", "Means over sources, resolutions and seeds.", means)
    report.figure(
        "methods",
        "Accuracy against time resolution",
        "Means over sources; bars are the standard error between seeds.",
        points_figures.by_method(runs),
    )


def _add_resolutions(report: Report, runs: list[Row], all_runs: list[Row]) -> None:
    """Add the tables of accuracy by resolution. `runs` are those at the first position resolution."""
    report.table(
        "single_terms",
        "Energy alone and time alone, beside the paper's",
        "The deviation is over sources and seeds. The paper's time-only values do not follow from its equations "
        "at the stated blur; they are near what a tenth of it gives.",
        _single_terms(runs),
    )
    report.table(
        "resolutions",
        "Each resolution",
        "Accuracy in %, as means over sources and seeds.",
        _pivot(runs, "energy_fwhm_percent", "time_fwhm_ps"),
    )
    report.table(
        "position_resolution",
        "Position resolution",
        "Accuracy in %. The paper found no difference between 3 and 4 mm.",
        _pivot(all_runs, "position_fwhm_mm"),
    )


def _pivot(runs: list[Row], *names: str) -> list[Row]:
    """The mean accuracy with a column for each method, and a row for each isotope and each value of these columns."""
    table = []
    for (isotope,), isotope_runs in grouped(runs, "isotope").items():
        groups = grouped(isotope_runs, *names)
        for values in sorted(groups):
            row: Row = {"isotope": isotope}
            row.update(zip(names, values, strict=True))
            for (method,), method_runs in grouped(groups[values], "method").items():
                row[f"{method}_percent"] = mean_of(method_runs)
            table.append(row)
    return table


def _source_labels(source: PointSource) -> Row:
    x_mm, y_mm, z_mm = source.position_mm or (None, None, None)
    return {"isotope": source.isotope, "input": source.label, "x_mm": x_mm, "y_mm": y_mm, "z_mm": z_mm}


def _counts(sources: list[PointSource], runs: list[Row]) -> list[Row]:
    """Each source's possible and benchmark triples, beside the paper's if it has a source at that place."""
    table = []
    for number, source in enumerate(sources, start=1):
        row = _source_labels(source)
        triples = len(source.correct)
        possible = int(source.correct.any(axis=1).sum())
        source_runs = where(runs, source=number, energy_fwhm_percent=source.config.study.energy_fwhm_percent[0])
        ours = {  # in the order of `published.COUNTS`
            "triples": triples,
            "possible": possible,
            "possible_percent": percent(possible, triples),
            "benchmark_percent": mean_of(source_runs, "benchmark_percent"),
        }
        paper = None
        if row["y_mm"] == 0:
            paper = published.COUNTS.get(source.isotope, {}).get((row["x_mm"], row["z_mm"]))
        for index, (name, value) in enumerate(ours.items()):
            row[name] = value
            row[f"paper_{name}"] = paper[index] if paper else None
        table.append(row)
    return table


def _single_terms(runs: list[Row]) -> list[Row]:
    """The accuracy of the energy term alone and of the time term alone, each at every value of its own resolution."""
    table = []
    for method, width_name in (("mle-energy", "energy_fwhm_percent"), ("mle-time", "time_fwhm_ps")):
        for (isotope, width), rows in grouped(where(runs, method=method), "isotope", width_name).items():
            means = [mean_of(repeats) for repeats in grouped(rows, "source", "seed").values()]
            row: Row = {
                "isotope": isotope,
                "method": method,
                "energy_fwhm_percent": None,
                "time_fwhm_ps": None,
                "accuracy_percent": mean_of(rows),
                "deviation_percent": deviation(means),
                "paper_percent": published.table_3(isotope, method, width, width),
            }
            row[width_name] = width
            table.append(row)
    return table


def _sensitivity(source: PointSource) -> Row:
    """A source's triples as shares of its decays and of its doubles, beside the paper's ranges."""
    triples = source.counts["triples"]
    positron_gamma_decays = source.decays * source.config.need_isotope().triple_yield
    return _source_labels(source) | {
        "singles": source.counts["singles"],
        "doubles": source.counts["doubles"],
        "triples": triples,
        "of_decays_percent": percent(triples, source.decays),
        "of_positron_gamma_decays_percent": percent(triples, positron_gamma_decays),
        "paper_percent": published.SENSITIVITY.get(source.isotope),
        "triples_per_double": triples / max(source.counts["doubles"], 1),
        "paper_triples_per_double": published.TRIPLE_TO_DOUBLE.get(source.isotope),
    }


def _posterior_check(runs: list[Row], seeds: int) -> list[Row]:
    """For each tenth of the posterior, its mean beside the share that was right. A true probability has them equal."""
    table = []
    for (isotope, method), rows in grouped(runs, "isotope", "method").items():
        if method in ("benchmark", "mle-energy", "mle-time"):
            continue
        sums = np.sum([row["tenths"] for row in rows], axis=0)
        for tenth, (count, summed_posterior, right) in enumerate(sums.T):
            if count:
                table.append(
                    {
                        "isotope": isotope,
                        "method": method,
                        "tenth": f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}",
                        "triples": round(count / seeds),
                        "posterior_percent": percent(summed_posterior, count),
                        "correct_percent": percent(right, count),
                    }
                )
    return table
