"""The paper's point-source study: accuracy by position, resolution and method."""

import numpy as np

from mplor_cli.events.assignment.methods import Assignment, Candidates, assign_lors
from mplor_cli.events.assignment.physical.estimate import estimate_model
from mplor_cli.events.assignment.physical.model_source import TripleSample, given_model, given_prior
from mplor_cli.io.report.page import Report, Row
from mplor_cli.reports.evaluation import published
from mplor_cli.reports.evaluation.listmode_accuracy import benchmark_accepts
from mplor_cli.studies import points_figures
from mplor_cli.studies.context import Context, method_settings
from mplor_cli.studies.sources import PointSource, load_sources
from mplor_cli.studies.sweep import Cell, deviation, grouped, mean_of, percent, sweep, where

_TENTHS = np.linspace(0, 1, 11)[1:-1]


def _assigned(candidates: Candidates, method: str) -> Assignment:
    settings = method_settings(candidates.config.assign, method)
    config = candidates.config.model_copy(update={"assign": settings})
    model = None
    if settings.method == "physical":
        sample = TripleSample()
        sample.add(candidates.hits)
        model = given_model(config) or estimate_model(sample.hits(), config, given_prior(config))
    return assign_lors(candidates, settings, model)


def _measure(cell: Cell) -> list[Row]:
    """The physical methods, which fit a model each time, run at the first position resolution only."""
    settings = cell.source.config.study
    results = []
    is_first = cell.resolution.position_fwhm_mm[0] == settings.position_fwhm_mm[0]
    possible = cell.source.correct.any(axis=1)
    for seed in range(settings.seeds):
        candidates = cell.source.candidates(cell.resolution, seed)
        benchmark = benchmark_accepts(candidates)
        for method in (name for name in settings.methods if is_first or not name.startswith("physical")):
            result = _assigned(candidates, method)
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
                posterior = result.chosen(result.scores.posterior)[judged]
                tenth = np.searchsorted(_TENTHS, posterior, "right")
                row["tenths"] = np.array(
                    [np.bincount(tenth, weights, 10) for weights in (None, posterior, right[judged])]
                )
            results.append(row)
    return results


def conduct(context: Context) -> Report:
    settings = context.config.study
    sources = load_sources(context)
    everything = sweep(context, sources, settings.position_fwhm_mm, _measure)
    runs = where(everything, position_fwhm_mm=settings.position_fwhm_mm[0])
    report = Report(
        "LOR assignment for point sources",
        f"Sources: {len(sources)}. Seeds: {settings.seeds}. Triples are grouped by event and then blurred, at "
        f"{settings.position_fwhm_mm[0]:g} mm unless stated. A triple is possible if one of its unblurred LORs passes "
        f"within {context.config.evaluate.radius_mm:g} mm of its decay. Accuracy is correct over possible triples, and "
        "one that gets no LOR counts as wrong. Columns named paper hold the published values.",
    )
    overall = _overall(runs)
    report.headlines["mean_accuracy_percent"] = {
        isotope: {row["method"]: round(row["accuracy_percent"], 2) for row in rows}
        for (isotope,), rows in grouped(overall, "isotope").items()
    }
    report.table("methods", "All methods", "Means over sources, resolutions and seeds.", overall)
    report.figure(
        "methods",
        "Accuracy against time resolution",
        "Means over sources; bars are the standard error between seeds.",
        points_figures.by_method(runs),
    )
    report.table(
        "counts",
        "Possible and benchmark triples (Tables 1 and 2)",
        f"The benchmark's share is at {settings.energy_fwhm_percent[0]:g}% energy resolution. The paper's scanner "
        "model is not public, so its counts differ.",
        _counts(sources, runs),
    )
    report.table(
        "single_terms",
        "Energy alone and time alone (Table 3)",
        "The deviation is over sources and seeds. The paper's time-only values do not follow from its equations "
        "at the stated blur; they are near what a tenth of it gives.",
        _single_terms(runs),
    )
    report.table(
        "resolutions",
        "Each resolution",
        "Accuracy in %, as means over sources and seeds.",
        _pivot(runs, "isotope", "energy_fwhm_percent", "time_fwhm_ps"),
    )
    report.table(
        "position_resolution",
        "Position resolution",
        "Accuracy in %. The paper found no difference between 3 and 4 mm.",
        _pivot(everything, "isotope", "position_fwhm_mm"),
    )
    report.table(
        "sensitivity",
        "Sensitivity and the triple-to-double ratio",
        "For unskimmed input only. A GATE file's decays are simulate.activity_bq times its span. The paper divides "
        "Na-22's triples by all decays, and I-124's by those with a positron and a gamma.",
        _sensitivity(sources),
    )
    report.table(
        "calibration",
        "Is the posterior a probability?",
        "Possible triples by tenth of the chosen LOR's posterior, pooled over sources and resolutions. Triples "
        "are counted for one seed.",
        _calibration(runs, settings.seeds),
    )
    points_figures.add_paper_figures(report, runs, sources)
    report.table(
        "runs", "", "", [{name: value for name, value in row.items() if name != "tenths"} for row in everything]
    )
    return report


def _overall(runs: list[Row]) -> list[Row]:
    names = ("accuracy_percent", "accuracy_of_assigned_percent", "where_benchmark_rejects_percent")
    return [
        {"isotope": isotope, "method": method} | {name: mean_of(rows, name) for name in names}
        for (isotope, method), rows in grouped(runs, "isotope", "method").items()
    ]


def _pivot(runs: list[Row], *names: str) -> list[Row]:
    """A column for each method."""
    order = list(grouped(runs, "isotope"))
    groups = sorted(grouped(runs, *names).items(), key=lambda group: (order.index(group[0][:1]), group[0][1:]))
    return [
        dict(zip(names, key, strict=True))
        | {f"{method}_percent": mean_of(some) for (method,), some in grouped(rows, "method").items()}
        for key, rows in groups
    ]


def _place(source: PointSource) -> Row:
    x_mm, y_mm, z_mm = source.position_mm or (None, None, None)
    return {"isotope": source.isotope, "input": source.label, "x_mm": x_mm, "y_mm": y_mm, "z_mm": z_mm}


def _counts(sources: list[PointSource], runs: list[Row]) -> list[Row]:
    table = []
    for number, source in enumerate(sources, start=1):
        row = _place(source)
        possible = int(source.correct.any(axis=1).sum())
        own = where(runs, source=number, energy_fwhm_percent=source.config.study.energy_fwhm_percent[0])
        ours = (
            len(source.correct),
            possible,
            percent(possible, len(source.correct)),
            mean_of(own, "benchmark_percent"),
        )
        paper = published.COUNTS.get(source.isotope, {}).get((row["x_mm"], row["z_mm"])) if row["y_mm"] == 0 else None
        for index, name in enumerate(("triples", "possible", "possible_percent", "benchmark_percent")):
            row |= {name: ours[index], f"paper_{name}": paper[index] if paper else None}
        table.append(row)
    return table


def _single_terms(runs: list[Row]) -> list[Row]:
    table = []
    for method, name in (("mle-energy", "energy_fwhm_percent"), ("mle-time", "time_fwhm_ps")):
        for (isotope, width), rows in grouped(where(runs, method=method), "isotope", name).items():
            table.append(
                {
                    "isotope": isotope,
                    "method": method,
                    "energy_fwhm_percent": None,
                    "time_fwhm_ps": None,
                    name: width,
                    "accuracy_percent": mean_of(rows),
                    "deviation_percent": deviation(
                        [mean_of(some) for some in grouped(rows, "source", "seed").values()]
                    ),
                    "paper_percent": published.table_3(isotope, method, width, width),
                }
            )
    return table


def _sensitivity(sources: list[PointSource]) -> list[Row]:
    return [
        _place(source)
        | {
            "singles": source.counts["singles"],
            "doubles": source.counts["doubles"],
            "triples": source.counts["triples"],
            "of_decays_percent": percent(source.counts["triples"], source.decays),
            "of_positron_gamma_decays_percent": percent(
                source.counts["triples"], source.decays * source.config.need_isotope().triple_yield
            ),
            "paper_percent": published.SENSITIVITY.get(source.isotope),
            "triples_per_double": source.counts["triples"] / max(source.counts["doubles"], 1),
            "paper_triples_per_double": published.TRIPLE_TO_DOUBLE.get(source.isotope),
        }
        for source in sources
        if not source.skimmed
    ]


def _calibration(runs: list[Row], seeds: int) -> list[Row]:
    table = []
    for (isotope, method), rows in grouped(runs, "isotope", "method").items():
        if method == "mle" or method.startswith("physical"):
            for tenth, (count, posterior, right) in enumerate(np.sum([row["tenths"] for row in rows], axis=0).T):
                if count:
                    table.append(
                        {
                            "isotope": isotope,
                            "method": method,
                            "tenth": f"{tenth / 10:.1f} to {(tenth + 1) / 10:.1f}",
                            "triples": round(count / seeds),
                            "posterior_percent": percent(posterior, count),
                            "correct_percent": percent(right, count),
                        }
                    )
    return table
