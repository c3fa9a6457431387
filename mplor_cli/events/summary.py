"""The summary that a step prints and returns. It is made from its output's record alone."""

from mplor_cli.base.tables import Summary
from mplor_cli.events.assignment.methods import REASONS
from mplor_cli.events.coincidences import randoms
from mplor_cli.io.record import Record
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.resolution import Resolution

#: The counts that say what became of the singles:
#: singles = lone + 2 doubles + 3 triples + every count whose name starts with singles_.
_GROUP_COUNTS = (
    "singles", "lone", "doubles", "triples", "multiples", "singles_in_multiples", "singles_invalid",
    "singles_outside_energy_window", "singles_in_close_pairs", "singles_outside_doubles_window", "singles_merged",
)  # fmt: skip
#: The counts that say what became of a list's rows, by their names in a summary:
#: all = invalid + outside_cuts + delayeds + prompts, and prompts = every count whose name starts with in_.
_ROW_COUNTS = {
    "all": "list_rows",
    "invalid": "rows_invalid",
    "outside_cuts": "rows_outside_cuts",
    "delayeds": "delayed_rows",
    "prompts": "prompt_rows",
    "in_doubles": "rows_in_doubles",
    "in_triples": "rows_in_triples",
    "in_larger_groups": "rows_in_larger_groups",
}


def why_no_randoms(record: Record) -> str | None:
    """The reason why a file's delayed events do not estimate its randoms, or None if they do."""
    settings = Coincide.model_validate(record.config["coincide"])
    if settings.group_by == "event":
        return "it was grouped by event, which makes none"
    if settings.sorter and not settings.has_delayed:
        return "its list has no delayed rows, or they were not used"
    if not settings.has_delayed:
        return "it was grouped with coincide.delayed_windows: 0"
    return "its input was skimmed, so it lacks the lone singles" if record.skimmed else None


def summary_of(record: Record) -> Summary:
    """The summary of a file of singles, coincidences or list-mode, from its record."""
    counts = record.counts
    if record.kind == "singles":
        optional = {name: counts[name] for name in ("singles_invalid", "singles_masked", "decays") if name in counts}
        return {"singles": counts["singles"], **optional}

    summary: Summary = {name: counts[name] for name in _GROUP_COUNTS}
    if "singles_masked" in counts:
        summary["singles_masked"] = counts["singles_masked"]
    if record.config["coincide"].get("larger_groups") == "triples":
        summary["triples_from_larger_groups"] = counts["triples_from_larger_groups"]
    if "list_rows" in counts:
        summary["rows"] = {name: counts[key] for name, key in _ROW_COUNTS.items()}
    summary["doubles_from_multiples"] = counts["doubles_from_multiples"]
    summary["delayed_doubles"] = counts["delayed_doubles"]
    if record.kind == "listmode":
        summary |= _assignment_summary(record)
    if record.skimmed:
        summary["skimmed"] = True
    if why_no_randoms(record) is None:
        summary["estimated_randoms"] = _estimated_randoms(record)
    return summary


def _assignment_summary(record: Record) -> Summary:
    """How many triples were assigned and rejected, and under which settings."""
    counts = record.counts
    rejected = {reason: counts[f"rejected_{reason}"] for reason in REASONS[1:]}  # the first stands for no rejection
    summary: Summary = {
        "assigned": counts["assigned"],
        "rejected": {reason: count for reason, count in rejected.items() if count},
        "isotope": record.config["isotope"]["name"],
    }
    if tracers := record.config.get("tracers"):
        summary["tracers"] = [tracer["name"] for tracer in tracers]
    summary["resolution"] = str(Resolution.model_validate(record.config["resolution"]))
    summary["fov"] = record.config["fov"]
    summary["method"] = record.config["assign"]["method"]
    if record.model:
        summary["model"] = record.model
    return summary


def _estimated_randoms(record: Record) -> dict[str, float]:
    """The numbers of randoms among the doubles and the triples, and for list-mode among the assigned triples."""
    counts = record.counts
    windows = record.config["coincide"]["delayed_windows"]
    estimates = {
        "doubles": randoms.estimated_doubles(counts),
        "triples": randoms.estimated_triples(counts, "delayed_triples", windows),
    }
    if record.kind == "listmode":
        estimates["assigned"] = randoms.estimated_triples(counts, "assigned_delayed_triples", windows)
    return {name: round(value, 1) for name, value in estimates.items()}
