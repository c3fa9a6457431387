"""The report on a sweep of the rates: its best point, its tables and its curves."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Summary
from mplor_cli.events.assignment.accuracy import EVENT_KINDS
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import escape_maths, figure, line_style
from mplor_cli.setup.config.loader import config_text
from mplor_cli.studies.rates.counting import RATE_CLASSES
from mplor_cli.studies.rates.points import Point

BEST_CONFIG = "best.yaml"
_ALONE_STYLE = {"linestyle": "--", "fillstyle": "none"}
#: An axis whose values span this factor or more is logarithmic.
_LOG_SPAN = 8
#: A value that labels an axis is cut to this many characters.
_LABEL_WIDTH = 18


def page(points: list[Point], summaries: list[Summary], has_files: bool, folder: Path) -> Report:
    """The report on some points, each with its summary. Its `folder` gets the best one as a config."""
    best_for = points[0].config.study.best_for
    merits = [_merit(summary, best_for) for summary in summaries]
    if not any(necr for _, necr in merits):
        raise InputError(
            "no point gives true events of every tracer in the FOV; check the activities, the windows and the cuts, or "
            "name one tracer in study.best_for"
        )
    best_index = merits.index(max(merits))
    best = summaries[best_index]
    aim = "the noisiest tracer" if best_for == "all" else f"the {best_for}"
    dead_time = "the files have" if has_files else "detector.dead_time_ns gives"
    report = Report(
        "Count rates and noise",
        f"The best point is number {best['point']}, where {aim} has the highest noise-equivalent count rate (NECR). "
        f"{BEST_CONFIG} holds it as a config. A scan of t seconds gives a tracer's total to 1 / √(t NECR). The rates "
        f"are of the events that enter the images, with the dead time that {dead_time}.",
        {"best": best | {"config": str(folder / BEST_CONFIG)}, "points": summaries},
    )
    report.further_files[BEST_CONFIG] = config_text(points[best_index].config, left_out=("study",))
    curves = {key: _through(best, key, summaries) for key in best["settings"]}
    if notes := [note for key, curve in curves.items() if (note := _note(best, key, curve))]:
        report.headlines["notes"] = notes
        report.problems += notes

    text = (
        "Alone is the same tracer at the same activity with no other, from its doubles and triples together. The "
        "errors are standard deviations from the limited number of events."
    )
    report.table("noise", "Each tracer's NECR", text, [row for summary in summaries for row in _noise_rows(summary)])
    for number, (key, curve) in enumerate(curves.items(), start=1):
        if len(curve) > 1:
            picture = _curves_figure(curve, [one["settings"][key] for one in curve], key, curve.index(best))
            text = "The other keys are as at the best point, which the grey line marks."
            report.figure(f"curves_{number}", f"Against {key}", text, picture)
    picture = _curves_figure(summaries, [summary["point"] for summary in summaries], "point", best_index, joined=False)
    report.figure("points", "Every point", "The grey line marks the best one.", picture)
    text = (
        "A true event is of one decay, and its LOR passes through that. A scattered one's misses: a photon scattered, "
        "or the LOR ends at a prompt gamma. A random one is of several decays."
    )
    report.table("rates", "Count rates", text, list(map(_rates_row, summaries)))
    return report


def _merit(summary: Summary, best_for: str) -> tuple[bool, float]:
    """Whether a point has all its tracers, and the lowest NECR among those that count.

    With a tracer missing there is nothing to unmix, and the other's NECR is far higher than at any small activity.
    """
    tracers = summary["tracers"].values()
    has_all = all(one["alone_necr_per_s"] for one in tracers)
    return has_all, min(one["necr_per_s"] for one in tracers if best_for in ("all", one["key"]))


def _through(best: Summary, key: str, summaries: list[Summary]) -> list[Summary]:
    """The points that differ from the best one in this key alone. If its values are numbers, they are in order."""
    curve = [
        summary
        for summary in summaries
        if key in summary["settings"] and summary["settings"] | {key: None} == best["settings"] | {key: None}
    ]
    if _are_numbers([summary["settings"][key] for summary in curve]):
        curve.sort(key=lambda summary: summary["settings"][key])
    return curve


def _are_numbers(values: list[Any]) -> bool:
    return not any(isinstance(value, str) for value in values)


def _note(best: Summary, key: str, curve: list[Summary]) -> str | None:
    """A note if the best point has a key's lowest or highest number, or if the key changed nothing."""
    if len(curve) > 1 and all(summary["tracers"] == best["tracers"] for summary in curve):
        return f"The values of {key} all give the same NECR."
    values = [summary["settings"][key] for summary in curve]
    value = best["settings"][key]
    if len(set(values)) < 2 or not _are_numbers(values) or value not in (values[0], values[-1]) or value == 0:
        return None
    end = "lowest" if value == values[0] else "highest"
    return f"The best point has the {end} {key} of the sweep, so a better one may lie beyond it."


def _labels(summary: Summary) -> Row:
    return {"point": summary["point"], **summary["settings"]}


def _noise_rows(summary: Summary) -> list[Row]:
    rows = []
    for name, rates in summary["tracers"].items():
        row = _labels(summary) | {"tracer": name}
        row |= {key: value for key, value in rates.items() if "necr" in key}
        row["of_alone_percent"] = (
            100 * rates["necr_per_s"] / rates["alone_necr_per_s"] if rates["alone_necr_per_s"] else None
        )
        rows.append(row)
    return rows


def _rates_row(summary: Summary) -> Row:
    row = _labels(summary) | {key: summary[key] for key in ("singles_per_s", "dead_time_loss_percent")}
    for name in RATE_CLASSES:
        row |= {f"{kind}_{name}_per_s": rate for kind, rate in summary[f"{name}_per_s"].items()}
    return row


def _curves_figure(curve: list[Summary], values: list[Any], label: str, best: int, joined: bool = True) -> Figure:
    """Three panels against some points' `values`: each tracer's NECR, and the rates of the doubles and the triples."""
    result, axes = figure(1, 3, 3.4, 3.9)
    noise_panel, *rate_panels = axes[0]
    places = np.array(values if _are_numbers(values) else range(len(values)), float)
    common: dict[str, Any] = {"markersize": 5} if joined else {"markersize": 5, "linestyle": "none"}

    names = dict.fromkeys(name for summary in curve for name in summary["tracers"])
    for index, name in enumerate(names):
        for prefix, how, style in (("", "unmixed", {"linestyle": "-"}), ("alone_", "alone", _ALONE_STYLE)):
            rates, errors = (
                [summary["tracers"].get(name, {}).get(prefix + key) or np.nan for summary in curve]
                for key in ("necr_per_s", "necr_error_per_s")
            )
            style = line_style(index) | style | common
            noise_panel.errorbar(places, rates, errors, label=escape_maths(f"{name}, {how}"), **style)
    noise_panel.set(title="Noise-equivalent counts", ylabel="NECR (per s)")
    for panel, name in zip(rate_panels, RATE_CLASSES, strict=True):
        for index, kind in enumerate(EVENT_KINDS):
            rates = [summary[f"{name}_per_s"][kind] or np.nan for summary in curve]
            panel.plot(places, rates, label=kind, **line_style(index + len(names)) | common)
        panel.set(title=name.capitalize(), ylabel=f"{name} (per s)")

    for panel in axes[0]:
        panel.axvline(places[best], color="0.6", linewidth=1, zorder=0)
        panel.set_xlabel(escape_maths(label))
        if np.isfinite(panel.dataLim.y0):
            panel.set_yscale("log")
        if not _are_numbers(values):
            labels = [escape_maths(str(value)[-_LABEL_WIDTH:]) for value in values]
            panel.set_xticks(places, labels, rotation=30, ha="right")
        elif not joined:
            panel.locator_params(axis="x", integer=True)
        elif places[0] > 0 and places[-1] >= _LOG_SPAN * places[0]:
            panel.set_xscale("log")
    of_noise = noise_panel.get_legend_handles_labels()
    of_rates = rate_panels[0].get_legend_handles_labels()
    result.legend(*of_noise, loc="outside lower left", ncols=len(names), frameon=False)
    result.legend(*of_rates, loc="outside lower right", ncols=len(EVENT_KINDS), frameon=False)
    return result
