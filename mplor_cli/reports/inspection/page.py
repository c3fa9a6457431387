"""The page that `inspect` writes."""

from collections.abc import Sequence

from mplor_cli.base.tables import Summary, rows
from mplor_cli.events.checks.places import annihilation_pairs
from mplor_cli.events.checks.sample import PAIR_SPAN_NS, Sample
from mplor_cli.io.report.page import Report, Row
from mplor_cli.physics.counting import Timeline
from mplor_cli.reports.inspection import plots

_COLUMNS = ("path", "format", "singles", "rows", "seconds", "rate_per_s", "time_ordered", "looks_blurred")


def _count_of(number: int, noun: str) -> str:
    """A number with its noun, which is plural above one."""
    return f"{number} {noun}s" if number > 1 else f"{number} {noun}"


def _findings(files: Sequence[Summary]) -> list[Row]:
    """A row for each kind of message, with the first file that has it. Messages of one kind differ only in numbers."""
    row_by_kind: dict[str, Row] = {}
    for facts in files:
        texts = [("stops a run", text) for text in facts["problems"]]
        texts += [("misleads", text) for text in facts["notes"]]
        for effect, text in texts:
            message = text.removeprefix(facts["path"])
            problem, _, cure = message.lstrip(":, ").rpartition("; ")
            if not problem:  # the message names no cure
                problem = cure
                cure = ""
            kind = "".join(filter(str.isalpha, message))
            row = {"effect": effect, "files": 0, "first_file": facts["path"], "problem": problem, "cure": cure}
            row_by_kind.setdefault(kind, row)["files"] += 1
    return list(row_by_kind.values())


def _opening_problems(files: Sequence[Summary]) -> list[str]:
    """The messages that the page opens with: those of the first file with problems, or else of the first with notes."""
    for key in ("problems", "notes"):
        for facts in files:
            if facts[key]:
                return [*facts["problems"], *facts["notes"]]
    return []


def _add_figures(report: Report, sample: Sample, timelines: Sequence[Timeline], file_count: int) -> None:
    """Add the sample's spectrum, hits and time differences, and the rate of all the singles."""
    config = sample.config
    pairs = sample.pairs

    text = f"{rows(sample.singles):,} singles of {sample.label}, before any blur that mplor adds."
    if not config.isotope:
        text += " The config names no isotope, so no line of one is marked."
    if config.has_energies:
        report.figure("spectrum", "Energies", text, plots.spectrum_figure(sample.energy_kev, config))

    text = "The hits should lie inside the modules, and the FOV should hold the object."
    if not config.scanner:
        text += " The config names no scanner."
    report.figure("hits", "Hits", text, plots.hits_figure(sample.position_mm, config))

    acquisitions = _count_of(len(timelines), "acquisition")
    if file_count > len(timelines):
        acquisitions = f"the first {acquisitions}"
    counted = "rows" if sample.grouped else "singles"
    text = f"All {counted} of {acquisitions}. A grey stretch is a pause, which is not scan time."
    report.figure("rate", "Rate over time", text, plots.rate_figure(timelines))

    if "time" in config.coincide.unmeasured:
        return
    report.figure(
        "differences",
        "Time differences in groups",
        "The window should end where the pairs have fallen to the randoms. The blur will widen them.",
        plots.differences_figure(pairs.apart_ps, pairs.weight, annihilation_pairs(sample), PAIR_SPAN_NS, config),
    )


def page(files: Sequence[Summary], sample: Sample | None, timelines: Sequence[Timeline]) -> Report:
    """The report on some files: their problems, plots of the `sample` if there is one, and a row for each file."""
    findings = _findings(files)
    verdict = f"{_count_of(len(findings), 'thing')} to look at." if findings else "No check found anything wrong."
    report = Report("Before the run", f"{_count_of(len(files), 'file')}, compared with the config. {verdict}")
    report.problems = _opening_problems(files)
    report.table("problems", "Problems and their cures", "Each file is judged on its own.", findings)
    if sample is not None and rows(sample.singles):
        _add_figures(report, sample, timelines, len(files))
    if shared := next((facts["shared_by_distance"] for facts in files if "shared_by_distance" in facts), None):
        text = "Pairs of prompt rows that share a crystal, in a sample. Triples lie above the level that chance gives."
        by_distance = [{"rows_apart": distance, "pairs": pairs} for distance, pairs in enumerate(shared, start=1)]
        report.table("shared", "Rows that share a crystal", text, by_distance)
    columns = [name for name in _COLUMNS if name != "rows" or any(name in facts for facts in files)]
    report.table("files", "Files", "", [{name: facts.get(name) for name in columns} for facts in files])
    return report
