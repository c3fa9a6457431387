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
from mplor_cli.io.products import completed
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.reports.evaluation import published
from mplor_cli.reports.evaluation.listmode_accuracy import WRONG_PURE_SOURCE, check_truth
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.context import Context
from mplor_cli.studies.sweep import grouped, percent

_STEP = 0.25
_STEPS = 60
_PAPER_THRESHOLD = 19.0
#: The paper's three kinds class the LOR's two photons. The last two look at all three.
_KINDS = (*accuracy.KINDS, "one_decay", "good")


def _marks(listmode: Table, config: Config, label: str) -> np.ndarray:
    """(kinds + 2, n). For checks, the last two mark an unknown tracer, and one decay of the pure emitter."""
    check_truth(set(listmode), config, label)
    if "eventID1" not in listmode:
        raise InputError(
            f"{label}: has no event ids, so true and random triples cannot be told apart; have GATE write them"
        )
    pure = accuracy.from_pure_emitter(listmode, config.evaluate)
    kind = accuracy.candidate_kinds(listmode, pure)[:, 0]
    one_decay = accuracy.same_decay(listmode).all(axis=1)
    good = one_decay & accuracy.correct_candidates(listmode, config.evaluate)[:, 0]
    kinds = [kind == index for index in range(len(accuracy.KINDS))]
    return np.array([*kinds, one_decay, good, np.full(len(good), pure is None), one_decay & kinds[-1]])


def _curve(context: Context, config: Config, paths: list[Path]) -> list[Row]:
    """A row for no threshold, and one for each step up to the highest that an event can pass."""
    uncut = {
        "assign.min_time_log_probability": None,
        "assign.max_time_residual_sigma": None,
        "coincide.delayed_windows": 0,
    }
    config = changed(config if paths else with_simulation_defaults(config, "heterogeneity"), uncut)
    pieces, record = context.grouped(config, paths, blurs=True)
    config = completed(config, record)
    label = str(paths[0]) if paths else "the simulation"
    highest = float(time_log_probability(0.0, config.resolution, config.assign.time_log_probability == "full"))
    thresholds = _STEP * (math.ceil(highest / _STEP) - np.arange(_STEPS, 0, -1))
    counts = np.zeros((len(_KINDS) + 2, _STEPS + 1))
    triples = (piece for piece in pieces if piece.tree == TRIPLES)
    for tree, table in Assigner(config).assigned(triples, record, context.outputs.scratch, context.workers.cores):
        if tree == COINCIDENCES:
            needs_pure = accuracy.needs_pure_photon(table, config.evaluate)
            passed = np.searchsorted(thresholds, table["timeLogProbability"], "right")
            counts += [np.bincount(passed, marked, _STEPS + 1) for marked in _marks(table, config, label)]
    if not counts.any():
        raise InputError(f"{label}: no triple has a LOR in the FOV; check the input and fov")
    if counts[-2].any() or (needs_pure and not counts[_KINDS.index("pure_emitter")].any()):
        warn(
            f"{label}: does not show which source is the pure emitter, so its pairs count as true; "
            "set evaluate.pure_source_ids"
        )
    if accuracy.looks_swapped(counts[-1].sum(), counts[_KINDS.index("one_decay")].sum()):
        raise InputError(f"{label}: {WRONG_PURE_SOURCE}")
    kept = np.cumsum(counts[:-2, ::-1], axis=1)[:, ::-1]
    return [
        {"isotope": config.need_isotope().name} | _row(threshold, highest, column, kept[:, 0], record.counts["triples"])
        for threshold, column in zip([None, *thresholds.tolist()], kept.T, strict=True)
    ]


def _row(threshold: float | None, highest: float, kept: np.ndarray, uncut: np.ndarray, triples: int) -> Row:
    total = kept[: len(accuracy.KINDS)].sum()
    sigma = None if threshold is None else math.sqrt(2 * (highest - threshold))
    row = {
        "threshold": threshold,
        "sigma_t": sigma,
        "kept": int(total),
        "kept_of_triples_percent": percent(total, triples),
    }
    row |= {f"{kind}_percent": percent(count, total) for kind, count in zip(_KINDS, kept, strict=True)}
    row |= {
        f"{kind}_removed_percent": percent(all_ - count, all_)
        for kind, count, all_ in zip(_KINDS, kept, uncut, strict=True)
    }
    return row | {"noise_equivalent": kept[-1] ** 2 / max(total, 1)}


def _figure(curves: list[Row]) -> Figure:
    isotopes = grouped([row for row in curves if row["threshold"] is not None], "isotope")
    result, axes = figure(len(isotopes), 4, 3.6, 3.2)
    for (kept, shares, removed, merit), ((isotope,), table) in zip(axes, isotopes.items(), strict=True):
        column = {name: np.array([row[name] for row in table], float) for name in table[0] if name != "isotope"}
        kept.plot(column["threshold"], column["kept_of_triples_percent"], color="k")
        merit.plot(column["threshold"], column["noise_equivalent"], color="k")
        for kind, colour in zip(_KINDS, COLOURS, strict=False):
            style = {
                "color": colour,
                "label": kind.replace("_", " "),
                "linestyle": "-" if kind in accuracy.KINDS else "--",
            }
            shares.plot(column["threshold"], column[f"{kind}_percent"], **style)
            removed.plot(column["threshold"], column[f"{kind}_removed_percent"], **style)
        labels = ("triples kept (%)", "share of those kept (%)", "removed (%)", "good² / kept (triples)")
        for axis, label in zip((kept, shares, removed, merit), labels, strict=True):
            axis.set(title=isotope, xlabel="least time log-probability", ylabel=label)
            axis.axvline(column["threshold"][np.argmax(column["noise_equivalent"])], color="0.6", linewidth=1)
        removed.legend(fontsize=8)
    return result


def conduct(context: Context) -> Report:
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
        curves += (table := _curve(context, config, paths))
        best = max(table, key=lambda row: row["noise_equivalent"])
        isotope = table[0]["isotope"]
        report.headlines["recommended"][isotope] = {
            name: best[name] for name in ("threshold", "sigma_t", "kept_of_triples_percent", "good_percent")
        }
        marked = [
            ("none", table[0]),
            *(("the paper's", row) for row in table if row["threshold"] == _PAPER_THRESHOLD),
            ("recommended", best),
        ]
        chosen += [
            {"isotope": isotope, "cut": name} | {k: v for k, v in row.items() if "removed" not in k}
            for name, row in marked
        ]
        if isotope in published.KINDS:
            shares = {
                f"{kind}_percent": float(value)
                for kind, value in zip(accuracy.KINDS, published.KINDS[isotope], strict=True)
            }
            chosen.append({"isotope": isotope, "cut": "published shares"} | shares)
    report.table(
        "chosen",
        "Three cuts",
        "Shares are of the triples kept. The paper gives no activity, on which its shares depend.",
        chosen,
    )
    report.figure("threshold", "Against the threshold", "The grey line marks the best one.", _figure(curves))
    report.table("threshold", "", "", curves)
    return report
