"""The page that `inspect` writes."""

from collections.abc import Sequence

from mplor_cli.base.tables import Summary, rows
from mplor_cli.events.checks.places import annihilation_pairs
from mplor_cli.events.checks.sample import PAIR_SPAN_NS, Sample
from mplor_cli.io.report.page import Report, Row
from mplor_cli.physics.counting import Timeline
from mplor_cli.reports.inspection import plots

_COLUMNS = ("path", "format", "singles", "seconds", "rate_per_s", "time_ordered", "looks_blurred")


def _findings(files: Sequence[Summary]) -> list[Row]:
    """A row for each kind of message, with the first file that has it. Messages of one kind differ only in numbers."""
    kinds: dict[str, Row] = {}
    for facts in files:
        for effect, text in [
            *(("stops a run", one) for one in facts["problems"]),
            *(("misleads", one) for one in facts["notes"]),
        ]:
            message = text.removeprefix(facts["path"])
            seen, _, cure = message.lstrip(":, ").rpartition("; ")
            row = {
                "effect": effect,
                "files": 0,
                "first_file": facts["path"],
                "problem": seen or cure,
                "cure": cure * bool(seen),
            }
            kinds.setdefault("".join(filter(str.isalpha, message)), row)["files"] += 1
    return list(kinds.values())


def page(files: Sequence[Summary], sample: Sample | None, lines: Sequence[Timeline]) -> Report:
    found = _findings(files)
    verdict = f"{len(found)} thing{'s' * (len(found) > 1)} to look at." if found else "No check found anything wrong."
    report = Report("Before the run", f"{len(files)} file{'s' * (len(files) > 1)}, compared with the config. {verdict}")
    flawed = [facts for facts in files if facts["problems"]] or [facts for facts in files if facts["notes"]]
    report.problems = [*flawed[0]["problems"], *flawed[0]["notes"]] if flawed else []
    report.table("problems", "Problems and their cures", "Each file is judged on its own.", found)
    if sample is not None and rows(sample.singles):
        config = sample.config
        pairs = sample.pairs
        source = f"{rows(sample.singles):,} singles of {sample.label}, before any blur that mplor adds."
        no_isotope = "" if config.isotope else " The config names no isotope, so no line of one is marked."
        report.figure("spectrum", "Energies", source + no_isotope, plots.spectrum_figure(sample.energy_kev, config))
        outline = "The hits should lie inside the modules, and the FOV should hold the object."
        no_scanner = "" if config.scanner else " The config names no scanner."
        report.figure("hits", "Hits", outline + no_scanner, plots.hits_figure(sample.position_mm, config))
        report.figure(
            "rate",
            "Rate over time",
            f"All singles of {'the first ' * (len(files) > len(lines))}{len(lines)} acquisition"
            f"{'s' * (len(lines) > 1)}. A grey stretch is a pause, which is not scan time.",
            plots.rate_figure(lines),
        )
        report.figure(
            "differences",
            "Time differences in groups",
            "The window should end where the pairs have fallen to the randoms. The blur will widen them.",
            plots.differences_figure(pairs.apart_ps, pairs.weight, annihilation_pairs(sample), PAIR_SPAN_NS, config),
        )
    report.table("files", "Files", "", [{name: facts.get(name) for name in _COLUMNS} for facts in files])
    return report
