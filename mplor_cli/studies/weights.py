"""The grid search over the weights of the energy and time terms, scored on data that it did not see."""

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.base.errors import ConfigError
from mplor_cli.events.assignment.methods import assign_lors
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import figure, variant_style
from mplor_cli.studies.context import Context, method_settings
from mplor_cli.studies.sources import load_sources
from mplor_cli.studies.sweep import Cell, grouped, mean_of, percent, seed_error, sweep, where

#: The paper's weights, of the energy term and of the time term.
_PAPER = (1.0, 1.0)
#: The weights for the time term alone.
_TIME_ALONE = (0.0, 1.0)
#: The best weights are found anew for each value of these columns.
_SETTING = ("isotope", "energy_fwhm_percent", "time_fwhm_ps")


def _measure(cell: Cell) -> list[Row]:
    """A cell's accuracy for each seed and each pair of weights.

    The choice of LOR depends only on the weights' ratio, so energy's is one, or zero for time alone.
    """
    config = cell.source.config
    ratios = [(1.0, float(weight)) for weight in config.study.time_weights]
    grid = list(dict.fromkeys([_PAPER, *ratios, _TIME_ALONE]))  # without repeats, and in this order
    possible = cell.source.correct.any(axis=1)
    runs: list[Row] = []
    for seed in range(config.study.seeds):
        candidates = cell.source.candidates(cell.resolution, seed)
        for energy_weight, time_weight in grid:
            weights = {"energy_weight": energy_weight, "time_weight": time_weight}
            result = assign_lors(candidates, method_settings(config.assign, "mle").model_copy(update=weights))
            right = result.accepted & result.chosen(cell.source.correct)
            runs.append({"seed": seed, **weights, "accuracy_percent": percent(right.sum(), possible.sum())})
    return runs


def _split(runs: list[Row], seeds: int) -> list[Row]:
    """Mark each run's `part`: every other position with the first half of the seeds is for the search.

    The other positions with the other seeds are held out. A run that mixes the two is dropped.
    """
    marked = []
    for isotope_runs in grouped(runs, "isotope").values():
        places = list(grouped(isotope_runs, "x_mm", "y_mm", "z_mm"))
        for row in isotope_runs:
            unseen_place = places.index((row["x_mm"], row["y_mm"], row["z_mm"])) % 2 == 1
            unseen_seed = row["seed"] >= seeds // 2
            if unseen_place == unseen_seed:
                marked.append(row | {"part": "held out" if unseen_seed else "search"})
    return marked


def _best(rows: list[Row]) -> Row:
    """The weights that do best in the search, and what they gain over the paper's on the held-out runs.

    A tie goes to the paper's weights, which come first.
    """
    searched = grouped(where(rows, part="search"), "energy_weight", "time_weight")
    held_out = grouped(where(rows, part="held out"), "energy_weight", "time_weight")
    best = max(searched, key=lambda weights: mean_of(searched[weights]))
    gains = [
        {"seed": ours["seed"], "accuracy_percent": ours["accuracy_percent"] - equal["accuracy_percent"]}
        for ours, equal in zip(held_out[best], held_out[_PAPER], strict=True)
    ]
    energy_weight, time_weight = best
    return {
        "energy_weight": energy_weight,
        "time_weight": time_weight,
        "search_percent": mean_of(searched[best]),
        "held_out_percent": mean_of(held_out[best]),
        "held_out_equal_weights_percent": mean_of(held_out[_PAPER]),
        "gain_percent": mean_of(gains),
        "gain_error_percent": seed_error(gains),
    }


def _curves(runs: list[Row]) -> Figure:
    """The held-out accuracy against the weights' ratio, with a panel for each isotope and energy resolution."""
    panels = grouped(where(runs, part="held out", energy_weight=1.0), "isotope", "energy_fwhm_percent")
    columns = len(grouped(runs, "energy_fwhm_percent"))
    result, axes = figure(len(panels) // columns, columns, 4.8, 3.2)
    for axis, ((isotope, energy), panel_runs) in zip(axes.ravel(), panels.items(), strict=True):
        for index, ((time_ps,), rows) in enumerate(grouped(panel_runs, "time_fwhm_ps").items()):
            points = sorted(grouped(rows, "time_weight").items())
            weights = np.array([weight for (weight,), _ in points])
            means = np.array([mean_of(weight_runs) for _, weight_runs in points])
            axis.plot(weights, means, markersize=4, label=f"{time_ps:g} ps", **variant_style("mle", index))
        axis.axvline(1, color="0.6", linewidth=1)
        axis.set_xscale("symlog", linthresh=0.1, linscale=0.4)
        axis.set(
            title=f"{isotope}, {energy:g}%",
            xlabel="time weight / energy weight",
            ylabel="held-out accuracy (%)",
            xlim=(0, None),
        )
    axes[0, 0].legend()
    return result


def conduct(context: Context) -> Report:
    """Run the study of the weights, and return its report."""
    settings = context.config.study
    if settings.seeds < 2:
        raise ConfigError("study weights scores on seeds that it did not search on; set study.seeds to 2 or more")
    sources = load_sources(context)
    for isotope in {source.isotope for source in sources}:
        positions_mm = {source.position_mm for source in sources if source.isotope == isotope}
        if len(positions_mm) < 2:
            raise ConfigError(
                f"study weights scores on positions that it did not search on; give {isotope} at two or more"
            )
    all_runs = sweep(context, sources, settings.position_fwhm_mm[:1], _measure)
    runs = _split(all_runs, settings.seeds)
    best = [dict(zip(_SETTING, key, strict=True)) | _best(rows) for key, rows in grouped(runs, *_SETTING).items()]
    report = Report(
        "Weights of the energy and time terms",
        "The weights are searched on every other position and the first half of the seeds, and scored on the other "
        "positions with the other seeds. Only their ratio changes which LOR is chosen. The paper weighs both by one.",
    )
    report.headlines["mean_held_out_gain_percent"] = {
        isotope: round(mean_of(rows, "gain_percent"), 3) for (isotope,), rows in grouped(best, "isotope").items()
    }
    report.table(
        "weights",
        "The best weights",
        "The gain is over equal weights, on held-out data, with its standard error between seeds.",
        best,
    )
    report.figure(
        "weights", "Held-out accuracy along the grid", "The grey line marks the paper's weights.", _curves(runs)
    )
    report.table("runs", "", "", runs)
    return report
