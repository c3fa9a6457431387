"""A step's summary follows from its output's record."""

from mplor_cli.base.tables import Summary
from mplor_cli.events.assignment.methods import REASONS
from mplor_cli.events.coincidences import randoms
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Coincide, Resolution

#: singles = lone + 2 doubles + 3 triples + every count whose name starts with singles_.
_GROUP_COUNTS = (
    "singles", "lone", "doubles", "triples", "multiples", "singles_in_multiples", "singles_invalid",
    "singles_outside_energy_window", "singles_in_close_pairs", "singles_outside_doubles_window", "singles_merged",
)  # fmt: skip


def why_no_randoms(record: Record) -> str | None:
    """None if the file's delayed events estimate its randoms."""
    settings = Coincide.model_validate(record.config["coincide"])
    if settings.group_by == "event":
        return "it was grouped by event, which makes none"
    if not settings.has_delayed:
        return "it was grouped with coincide.delayed_windows: 0"
    return "its input was skimmed, so it lacks the lone singles" if record.skimmed else None


def summary_of(record: Record) -> Summary:
    counts = record.counts
    if record.kind == "singles":
        return {
            name: counts[name]
            for name in ("singles", "singles_invalid", "singles_masked", "decays")
            if name in counts or name == "singles"
        }
    summary: Summary = {name: counts[name] for name in _GROUP_COUNTS}
    summary |= {"singles_masked": counts["singles_masked"]} if "singles_masked" in counts else {}
    summary["doubles_from_multiples"] = counts["doubles_from_multiples"]
    summary["delayed_doubles"] = counts["delayed_doubles"]
    if record.kind == "listmode":
        rejected = {reason: counts[f"rejected_{reason}"] for reason in REASONS[1:]}
        summary |= {"assigned": counts["assigned"], "rejected": {name: n for name, n in rejected.items() if n}}
        summary["isotope"] = record.config["isotope"]["name"]
        summary |= {"tracers": [one["name"] for one in listed]} if (listed := record.config.get("tracers")) else {}
        summary["resolution"] = str(Resolution.model_validate(record.config["resolution"]))
        summary["fov"] = record.config["fov"]
        summary["method"] = record.config["assign"]["method"]
        summary |= {"model": record.model} if record.model else {}
    summary |= {"skimmed": True} if record.skimmed else {}
    if why_no_randoms(record) is None:
        windows = record.config["coincide"]["delayed_windows"]
        estimates = {"doubles": randoms.estimated_doubles(counts)}
        estimates["triples"] = randoms.estimated_triples(counts, "delayed_triples", windows)
        if record.kind == "listmode":
            estimates["assigned"] = randoms.estimated_triples(counts, "assigned_delayed_triples", windows)
        summary["estimated_randoms"] = {name: round(value, 1) for name, value in estimates.items()}
    return summary
