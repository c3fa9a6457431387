"""The paper's appendix: what a threshold on the time log-probability keeps and removes."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import COINCIDENCES, TRIPLES, Table
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.assignment.mle import time_log_probability
from mplor_cli.io.products import config_from_record
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.reports.evaluation import published
from mplor_cli.reports.evaluation.listmode_accuracy import WRONG_PURE_SOURCE
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.context import Context
from mplor_cli.studies.sweep import grouped, percent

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


def _curve(context: Context, config: Config, paths: list[Path]) -> list[Row]:
    """One isotope's table: a row for no threshold, and one for each step up to the highest that an event can pass."""
    if not paths:
        config = with_simulation_defaults(config, "heterogeneity")
    no_cuts = {
        "assign.min_time_log_probability": None,
        "assign.max_time_residual_sigma": None,
        "coincide.delayed_windows": 0,
    }
    config = with_overrides(config, no_cuts)
    pieces, record = context.coincidences(config, paths, blurs=True)
    config = config_from_record(config, record)
    label = str(paths[0]) if paths else "the simulation"
    highest = float(time_log_probability(0.0, config.resolution, config.assign.time_log_probability == "full"))
    thresholds = _STEP * (math.ceil(highest / _STEP) - np.arange(_STEPS, 0, -1))

    counts = {name: np.zeros(_STEPS + 1) for name in _MARKS}  # by how many thresholds a triple passes
    needs_pure = False
    triples = (piece for piece in pieces if piece.tree == TRIPLES)
    for tree, table in Assigner(config).assigned(triples, record, context.outputs.scratch, context.workers.cores):
        if tree == COINCIDENCES:
            needs_pure = accuracy.needs_pure_photon(table, config.evaluate)
            passed = np.searchsorted(thresholds, table["timeLogProbability"], "right")
            for name, marked in _marks(table, config, label).items():
                counts[name] += np.bincount(passed, marked, _STEPS + 1)
    _check_counts(counts, needs_pure, label)

    uncut = {kind: counts[kind].sum() for kind in _KINDS}
    curve = []
    for step, threshold in enumerate([None, *thresholds.tolist()]):
        kept = {kind: counts[kind][step:].sum() for kind in _KINDS}
        row = _row(threshold, highest, kept, uncut, record.counts["triples"])
        curve.append({"isotope": config.need_isotope().name, **row})
    return curve


def _row(threshold: float | None, highest: float, kept: dict[str, float], uncut: dict[str, float], triples: int) -> Row:
    """The shares at one threshold, from each kind's triples that it keeps and that there are with no threshold.

    `sigma_t` is the time residual, in standard deviations, at which the log-probability falls from `highest` to it.
    """
    total = sum(kept[kind] for kind in accuracy.KINDS)
    row: Row = {
        "threshold": threshold,
        "sigma_t": None if threshold is None else math.sqrt(2 * (highest - threshold)),
        "kept": int(total),
        "kept_of_triples_percent": percent(total, triples),
    }
    row |= {f"{kind}_percent": percent(kept[kind], total) for kind in _KINDS}
    row |= {f"{kind}_removed_percent": percent(uncut[kind] - kept[kind], uncut[kind]) for kind in _KINDS}
    row["noise_equivalent"] = kept["good"] ** 2 / max(total, 1)
    return row


def _figure(curves: list[Row]) -> Figure:
    """Four panels for each isotope: what is kept, its kinds, what is removed, and the noise-equivalent counts."""
    isotopes = grouped([row for row in curves if row["threshold"] is not None], "isotope")
    result, axes = figure(len(isotopes), 4, 3.6, 3.2)
    for panels, ((isotope,), table) in zip(axes, isotopes.items(), strict=True):
        kept_axis, shares_axis, removed_axis, merit_axis = panels
        column = {name: np.array([row[name] for row in table], float) for name in table[0] if name != "isotope"}
        thresholds = column["threshold"]
        kept_axis.plot(thresholds, column["kept_of_triples_percent"], color="k")
        merit_axis.plot(thresholds, column["noise_equivalent"], color="k")
        for kind, colour in zip(_KINDS, COLOURS, strict=False):
            style = {
                "color": colour,
                "label": kind.replace("_", " "),
                "linestyle": "-" if kind in accuracy.KINDS else "--",
            }
            shares_axis.plot(thresholds, column[f"{kind}_percent"], **style)
            removed_axis.plot(thresholds, column[f"{kind}_removed_percent"], **style)
        best_threshold = thresholds[np.argmax(column["noise_equivalent"])]
        labels = ("triples kept (%)", "share of those kept (%)", "removed (%)", "good² / kept (triples)")
        for axis, label in zip(panels, labels, strict=True):
            axis.set(title=isotope, xlabel="least time log-probability", ylabel=label)
            axis.axvline(best_threshold, color="0.6", linewidth=1)
        removed_axis.legend(fontsize=8)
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
    if isotope in published.KINDS:
        shares = {
            f"{kind}_percent": float(value)
            for kind, value in zip(accuracy.KINDS, published.KINDS[isotope], strict=True)
        }
        table.append({"isotope": isotope, "cut": "published shares", **shares})
    return table


def conduct(context: Context) -> Report:
    """Run the threshold study, and return its report."""
    report = Report(
        "The threshold on the time log-probability",
        "True, random and pure emitter class the chosen LOR's two photons, as the paper does. One decay means that all "
        "three photons are of one decay, and good that the LOR also passes through it. The recommended threshold gives "
        "the most noise-equivalent counts, good² / kept. It suits this activity and resolution; sigma_t carries over "
        "to other resolutions as assign.max_time_residual_sigma.",
        {"recommended": {}},
    )
    curves = []
    chosen = []
    for config, paths in context.by_isotope():
        curve = _curve(context, config, paths)
        curves += curve
        best = max(curve, key=lambda row: row["noise_equivalent"])
        isotope = best["isotope"]
        report.headlines["recommended"][isotope] = {
            name: best[name] for name in ("threshold", "sigma_t", "kept_of_triples_percent", "good_percent")
        }
        chosen += _chosen_cuts(isotope, curve, best)
    report.table(
        "chosen",
        "Three cuts",
        "Shares are of the triples kept. The paper gives no activity, on which its shares depend.",
        chosen,
    )
    report.figure("threshold", "Against the threshold", "The grey line marks the best one.", _figure(curves))
    report.table("threshold", "", "", curves)
    return report
