"""The paper's appendix: what a threshold on the time log-probability keeps and removes.

Under the `physical` method it does the same for a threshold on the `trueProbability`, and recommends that one.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.tables import COINCIDENCES, TRIPLES, Summary, Table
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.assignment.mle import time_log_probability
from mplor_cli.events.assignment.own_method import own_method_of
from mplor_cli.io.products import config_from_record
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import escape_maths, figure, line_style
from mplor_cli.reports.evaluation import published
from mplor_cli.reports.evaluation.listmode_accuracy import WRONG_PURE_SOURCE
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.context import Context
from mplor_cli.studies.sweep import grouped, percent

_TIME_KEY = "assign.min_time_log_probability"
_PROBABILITY_KEY = "assign.min_true_probability"
#: The cuts that are lifted while one is tuned.
_CUT_KEYS = (_TIME_KEY, "assign.max_time_residual_sigma", _PROBABILITY_KEY)
_AXIS_LABELS = {_TIME_KEY: "least time log-probability", _PROBABILITY_KEY: "least true probability"}
#: The thresholds on the true probability.
_PROBABILITIES = np.arange(1, 50) / 50
#: The step between two thresholds, in log-probability.
_STEP = 0.25
#: The number of thresholds. They end just below the highest log-probability that there can be.
_STEPS = 60
#: The threshold that the paper uses.
_PAPER_THRESHOLD = 19.0
#: The kinds of triple. The paper's three class the LOR's two photons. The last two look at all three.
_KINDS = (*accuracy.KINDS, "one_decay", "good")
#: All that is counted: those kinds, and two more for checks. These are the triples whose tracer is not known, and
#: those of one decay of the pure emitter.
_MARKS = (*_KINDS, "tracer_unknown", "pure_one_decay")


class _Cut(NamedTuple):
    """A lower limit on one of the chosen LOR's scores."""

    key: str  # in the config
    branch: str  # in list-mode
    thresholds: np.ndarray  # those that are tried, rising
    highest: float | None = None  # for the time log-probability, its value at a residual of zero


def _marks(listmode: Table, config: Config, label: str) -> dict[str, np.ndarray]:
    """For each of `_MARKS`, the mask of the assigned triples that it counts."""
    accuracy.check_truth(listmode, config.evaluate, label)
    accuracy.check_event_ids(listmode, label)
    pure = accuracy.from_pure_emitter(listmode, config.evaluate)
    kind = accuracy.candidate_kinds(listmode, pure)[:, 0]
    one_decay = accuracy.same_decay(listmode).all(axis=1)
    marks = {name: kind == index for index, name in enumerate(accuracy.KINDS)}
    marks["one_decay"] = one_decay
    marks["good"] = one_decay & accuracy.correct_candidates(listmode, config.evaluate)[:, 0]
    marks["tracer_unknown"] = np.full(len(kind), pure is None)
    marks["pure_one_decay"] = one_decay & marks["pure_emitter"]
    return marks


def _check_counts(counts: dict[str, np.ndarray], needs_pure: bool, label: str) -> None:
    """Refuse a scan with no triples, or with its tracers swapped. Warn if its pure emitter cannot be told."""
    if not any(histogram.any() for histogram in counts.values()):
        raise InputError(f"{label}: no triple has a LOR in the FOV; check the input and fov")
    if counts["tracer_unknown"].any() or (needs_pure and not counts["pure_emitter"].any()):
        warn(
            f"{label}: does not show which source is the pure emitter, so its pairs count as true; "
            "set evaluate.pure_source_ids"
        )
    if accuracy.looks_swapped(counts["pure_one_decay"].sum(), counts["one_decay"].sum()):
        raise InputError(f"{label}: {WRONG_PURE_SOURCE}")


def _cuts(config: Config) -> list[_Cut]:
    """The cuts to tune: the paper's on the time, if there is TOF, and last the `physical` method's own."""
    cuts = []
    if config.has_tof:
        highest = float(time_log_probability(0.0, config.resolution, config.assign.time_log_probability == "full"))
        thresholds = _STEP * (math.ceil(highest / _STEP) - np.arange(_STEPS, 0, -1))
        cuts.append(_Cut(_TIME_KEY, "timeLogProbability", thresholds, highest))
    if config.assign.method == "physical":
        cuts.append(_Cut(_PROBABILITY_KEY, "trueProbability", _PROBABILITIES))
    if not cuts:
        raise ConfigError("the data have no TOF, so there is no time threshold to tune; set assign.method: physical")
    return cuts


def _curves(context: Context, config: Config, paths: list[Path]) -> dict[str, list[Row]]:
    """One isotope's table for each cut, by its key: a row for no threshold, and one for each step."""
    if not paths:
        config = with_simulation_defaults(config, "heterogeneity")
    own_method = own_method_of(config.assign)
    config = with_overrides(config, dict.fromkeys(_CUT_KEYS) | {"coincide.delayed_windows": 0})
    pieces, record = context.coincidences(config, paths, blurs=True)
    config = config_from_record(config, record)
    label = str(paths[0]) if paths else "the simulation"
    cuts = _cuts(config)

    # For each cut and each mark, the triples by how many thresholds they pass.
    counts = [{name: np.zeros(len(cut.thresholds) + 1) for name in _MARKS} for cut in cuts]
    needs_pure = False
    triples = (piece for piece in pieces if piece.tree == TRIPLES)
    assigner = Assigner(config, own_method)
    for tree, table in assigner.assigned(triples, record, context.outputs.scratch, context.workers.cores):
        if tree == COINCIDENCES:
            needs_pure = accuracy.needs_pure_photon(table, config.evaluate)
            marks = _marks(table, config, label)
            for cut, histograms in zip(cuts, counts, strict=True):
                passed = np.searchsorted(cut.thresholds, table[cut.branch], "right")
                for name, marked in marks.items():
                    histograms[name] += np.bincount(passed, marked, len(cut.thresholds) + 1)
    _check_counts(counts[0], needs_pure, label)
    labels = {"isotope": config.need_isotope().name}
    return {
        cut.key: [labels | row for row in _rows(cut, histograms, record.counts["triples"])]
        for cut, histograms in zip(cuts, counts, strict=True)
    }


def _rows(cut: _Cut, histograms: dict[str, np.ndarray], triples: int) -> Iterator[Row]:
    """The shares with no threshold and then at each, from each kind's triples by how many thresholds they pass.

    `sigma_t` is the time residual, in standard deviations, at which the log-probability falls to the threshold.
    """
    uncut = {kind: histograms[kind].sum() for kind in _KINDS}
    for step, threshold in enumerate([None, *cut.thresholds.tolist()]):
        kept = {kind: histograms[kind][step:].sum() for kind in _KINDS}
        total = sum(kept[kind] for kind in accuracy.KINDS)
        row: Row = {"threshold": threshold}
        if cut.highest is not None:
            row["sigma_t"] = None if threshold is None else math.sqrt(2 * (cut.highest - threshold))
        row |= {"kept": int(total), "kept_of_triples_percent": percent(total, triples)}
        row |= {f"{kind}_percent": percent(kept[kind], total) for kind in _KINDS}
        row |= {f"{kind}_removed_percent": percent(uncut[kind] - kept[kind], uncut[kind]) for kind in _KINDS}
        row["noise_equivalent"] = kept["good"] ** 2 / max(total, 1)
        yield row


def _figure(curves: list[Row], threshold_label: str) -> Figure:
    """Four panels for each isotope: what is kept, its kinds, what is removed, and the noise-equivalent counts."""
    isotopes = grouped([row for row in curves if row["threshold"] is not None], "isotope")
    result, axes = figure(len(isotopes), 4, 2.7, 2.9)
    for panels, ((isotope,), table) in zip(axes, isotopes.items(), strict=True):
        kept_axis, shares_axis, removed_axis, merit_axis = panels
        column = {name: np.array([row[name] for row in table], float) for name in table[0] if name != "isotope"}
        thresholds = column["threshold"]
        kept_axis.plot(thresholds, column["kept_of_triples_percent"], color="k")
        merit_axis.plot(thresholds, column["noise_equivalent"], color="k")
        for index, kind in enumerate(_KINDS):
            style = line_style(index) | {"label": kind.replace("_", " "), "markevery": 12, "markersize": 5}
            shares_axis.plot(thresholds, column[f"{kind}_percent"], **style)
            removed_axis.plot(thresholds, column[f"{kind}_removed_percent"], **style)
        best_threshold = thresholds[np.argmax(column["noise_equivalent"])]
        labels = ("triples kept (%)", "share of those kept (%)", "removed (%)", "good² / kept (triples)")
        for axis, label in zip(panels, labels, strict=True):
            axis.set(title=escape_maths(isotope), xlabel=threshold_label, ylabel=label)
            axis.axvline(best_threshold, color="0.6", linewidth=1)
    result.legend(*axes[0, 1].get_legend_handles_labels(), loc="outside lower center", ncols=len(_KINDS), frameon=False)
    return result


def _chosen_cuts(isotope: str, curve: list[Row], best: Row) -> list[Row]:
    """An isotope's rows for no threshold, the paper's and the best one, and then the paper's shares if it has any."""
    cuts = [("none", curve[0])]
    cuts += [("the paper's", row) for row in curve if row["threshold"] == _PAPER_THRESHOLD]
    cuts.append(("recommended", best))
    table: list[Row] = []
    for cut, row in cuts:
        columns = {name: value for name, value in row.items() if "removed" not in name}
        table.append({"isotope": isotope, "cut": cut, **columns})
    if isotope in published.KINDS and "sigma_t" in best:
        shares = {
            f"{kind}_percent": float(value)
            for kind, value in zip(accuracy.KINDS, published.KINDS[isotope], strict=True)
        }
        table.append({"isotope": isotope, "cut": "published shares", **shares})
    return table


def _recommended(best: dict[str, Row], config: Config) -> Summary:
    """The headlines for one isotope, from the best row of each cut. The last cut is the one to set."""
    names = ("threshold", "sigma_t", "kept_of_triples_percent", "good_percent")
    figures = {key: {name: row[name] for name in names if name in row} for key, row in best.items()}
    headlines = figures.get(_TIME_KEY, {})
    if _PROBABILITY_KEY in figures:
        headlines["true_probability"] = figures[_PROBABILITY_KEY]
    key = list(best)[-1]
    threshold = best[key]["threshold"]
    settings = [f"{key}={'null' if threshold is None else threshold}"]
    # The curves are for one cut alone, so the config's others must go.
    other_keys = [other for other in _CUT_KEYS if other != key]
    settings += [f"{other}=null" for other in other_keys if operator.attrgetter(other)(config) is not None]
    return {"set": settings} | headlines


def conduct(context: Context) -> Report:
    """Run the threshold study, and return its report."""
    report = Report(
        "The threshold for a triple",
        "True, random and pure emitter class the chosen LOR's two photons, as the paper does. One decay means that all "
        "three photons are of one decay, and good that the LOR also passes through it. The recommended threshold gives "
        "the most noise-equivalent counts, good² / kept. It suits this activity and resolution; sigma_t carries over "
        "to other resolutions as assign.max_time_residual_sigma.",
        {"recommended": {}},
    )
    curves: dict[str, list[Row]] = defaultdict(list)
    chosen: dict[str, list[Row]] = defaultdict(list)
    for config, paths in context.by_isotope():
        isotope = config.need_isotope().name
        best = {}
        for key, curve in _curves(context, config, paths).items():
            best[key] = max(curve, key=lambda row: row["noise_equivalent"])
            curves[key] += curve
            chosen[key] += _chosen_cuts(isotope, curve, best[key])
        report.headlines["recommended"][isotope] = _recommended(best, config)
    for key in reversed(curves):  # the one to set comes first
        suffix = "_true_probability" if key == _PROBABILITY_KEY else ""
        text = "Shares are of the triples kept. The paper gives no activity, on which its shares depend."
        report.table(f"chosen{suffix}", f"Cuts by {key}", text, chosen[key])
        picture = _figure(curves[key], _AXIS_LABELS[key])
        report.figure(f"threshold{suffix}", f"Against {key}", "The grey line marks the best one.", picture)
        report.table(f"threshold{suffix}", "", "", curves[key])
    return report
