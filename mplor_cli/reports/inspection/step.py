"""Tell a user what a file is, and what would stop or mislead a run."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import MplorError, warn
from mplor_cli.base.paths import Inputs, PathLike, expand
from mplor_cli.base.tables import DECAY_IDS, Summary, Table, rows, take
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S, PS_PER_S
from mplor_cli.events.checks.catalogue import ALL, run_checks
from mplor_cli.events.checks.sample import Sample, sample_of_singles
from mplor_cli.events.coincidences.grouper import check_group_sizes, check_sectors, judge_sector_ids, pair_rules
from mplor_cli.events.coincidences.grouping import group_by_decay, group_by_window
from mplor_cli.events.fov import with_fov
from mplor_cli.events.singles.acquisitions import Acquisition, needed_columns
from mplor_cli.events.singles.blocks import MOST_BLOCK_ROWS, refuse_broken_extras
from mplor_cli.events.singles.channels.source import NoMapError
from mplor_cli.events.singles.clocks import Clock, check_clock
from mplor_cli.events.singles.formats.layouts import kept_names
from mplor_cli.events.singles.part import Part, are_valid, probe
from mplor_cli.events.summary import summary_of
from mplor_cli.io.products import KINDS, Product, completed
from mplor_cli.io.record import Record
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.io.root_reader import RootFile, damage_reported
from mplor_cli.physics.counting import Timeline, joined_counts, pauses_s, timeline_of
from mplor_cli.physics.response import in_energy_window, looks_blurred, peak_counts
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs, temporary_scratch
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.loader import ConfigLike, as_config
from mplor_cli.setup.config.schema import Config, Resolution

_EVENT_KINDS = ("coincidences", "listmode", "doubles")
_MOST_LINES = 50


@heeds_strict
def inspect(
    inputs: Inputs, config: ConfigLike = None, *, output: PathLike | None = None, options: Options | None = None
) -> Summary:
    """Describe files. Each one's `problems` would stop a run, and its `notes` are that run's warnings.

    Args:
        inputs: Files of singles, or mplor's own ROOT files: a path, a pattern, or a list of them.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        output: A folder for a page with plots, if one is wanted.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    paths = expand(inputs)
    options = options or Options()
    survey = _Survey(as_config(config))
    folder = Path(output or "")
    with Outputs([] if output is None else [folder / PAGE, folder / DATA], options.force, paths) as outputs:
        with progress_bar(options, "inspect", len(paths), "files") as bar:
            for path in paths:
                survey.add(path)
                bar.update()
        warn(*survey.warnings.values())
        summary = {"files": survey.files, "usable": not any(facts["problems"] for facts in survey.files)}
        if output is None:
            return summary
        from mplor_cli.reports.inspection.page import page

        shown = survey.sample.config if survey.sample else survey.config
        record = Record("report", shown.model_dump(mode="json"), [{"path": str(path)} for path in paths])
        return summary | page(survey.files, survey.sample, survey.lines).write(folder, outputs, record)


@dataclass
class _Survey:
    config: Config
    files: list[Summary] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)  # the first of each kind
    sample: Sample | None = None  # the first file's that has singles
    lines: list[Timeline] = field(default_factory=list)

    def add(self, path: Path) -> None:
        facts: Summary = {"path": str(path), "problems": [], "notes": []}
        self.files.append(facts)
        with _noted(facts["problems"]):
            if not _describe_product(path, facts):
                _describe_singles(path, self, facts)

    def check(self, parts: list[Part], facts: Summary) -> None:
        """As `run` would, with --no-blur if the energies are blurred and `blur.already` does not say what is."""
        record = parts[0].source.record
        sample = sample_of_singles(parts, completed(self.config, record) if record else self.config, blurs=True)
        sample = sample.under(with_fov(sample.config, lambda: sample.position_mm))
        sample.blurs = bool(self.config.blur.already) or not (sample.is_blurred or sample.applied)
        found = run_checks(sample, ALL)
        facts["notes"] += found.values()
        facts["fov"] = sample.config.fov.model_dump()
        self.warnings |= {name: message for name, message in found.items() if name not in self.warnings}
        self.sample = self.sample or (sample if rows(sample.singles) else None)


@contextmanager
def _noted(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except MplorError as error:
        problems.append(str(error))


def _describe_product(path: Path, facts: Summary) -> bool:
    """False if the file is not one of mplor's files of events."""
    try:
        with RootFile(path) as plain:
            record = plain.record()
    except MplorError:
        return False
    if record is None or record.kind not in _EVENT_KINDS:
        return False
    with damage_reported(path), Product(path, *_EVENT_KINDS) as file:
        facts |= {"kind": KINDS[file.info.kind][0], "mplor_version": file.info.mplor_version}
        facts |= {"trees": {tree: file.tree(tree).rows for tree in file.trees}, "seconds": file.info.seconds}
        facts |= {"acquisitions": len(file.info.acquisitions), "counts": summary_of(file.info)}
    return True


class _Tally:
    """What one pass over the singles shows."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.problems: list[str] = []  # the first, if any
        self.notes: list[str] = []
        self.valid = 0
        self.peak = np.zeros(2, np.int64)
        self.step_back_s = 0.0
        self.low_mev = math.inf
        self.high_mev = -math.inf
        self.clocks: list[Clock] = []
        self.lines: list[Timeline] = []

    def add_part(self, part: Part, names: list[str]) -> None:
        first_s = math.inf
        last_s = -math.inf
        line = timeline_of(np.empty(0))
        trusts_ids = True
        with _noted(self.problems):
            trusts_ids, notes = judge_sector_ids(part, self._config)
            self.notes += notes
        with closing(part.source.open()) as raw:
            for start in range(0, part.rows, MOST_BLOCK_ROWS):
                table = part.read(raw, names, start, min(start + MOST_BLOCK_ROWS, part.rows))
                valid = are_valid(table)
                if not self.problems:
                    with _noted(self.problems):
                        refuse_broken_extras(table, valid, part, start)
                        _check_groups(take(table, valid), self._config, part.label, trusts_ids)
                table = take({name: table[name] for name in ("time", "energy")}, valid)
                if rows(table):
                    latest_s = np.maximum(np.maximum.accumulate(table["time"]), last_s)
                    self.step_back_s = max(self.step_back_s, float((latest_s - table["time"]).max()))
                    first_s = min(first_s, float(table["time"].min()))
                    last_s = float(latest_s[-1])
                    self._add(table)
                    line = joined_counts(line, timeline_of(table["time"]))
        self.clocks.append(Clock(part, first_s, last_s))
        self.lines.append(line)

    def _add(self, table: Table) -> None:
        energy = table["energy"]
        self.valid += len(energy)
        self.peak += peak_counts(energy)
        self.low_mev, self.high_mev = min(self.low_mev, float(energy.min())), max(self.high_mev, float(energy.max()))


def _check_groups(singles: Table, config: Config, label: str, trusts_ids: bool) -> None:
    """The grouper's checks, on one block."""
    settings = config.coincide
    singles = take(singles, in_energy_window(singles["energy"], settings.energy_window_kev))
    check_sectors(singles, pair_rules(config, trusts_ids), label)
    if settings.group_by == "window":
        time_s = np.sort(singles["time"])
        check_group_sizes(group_by_window(time_s, settings.window_ns / NS_PER_S), time_s, settings, label)
    elif "eventID" in singles:
        singles = take(singles, singles["eventID"] >= 0)
        ids = [singles[name] for name in DECAY_IDS if name in singles]
        order, starts = group_by_decay(singles["time"], ids, settings.event_span_ns / NS_PER_S)
        check_group_sizes(starts, singles["time"][order], settings, label)


def _describe_singles(path: Path, survey: _Survey, facts: Summary) -> None:
    config = survey.config
    tally = _Tally(survey.config)
    with temporary_scratch() as scratch:
        try:
            parts = probe(path, config.input, scratch)
        except NoMapError as error:
            facts |= {"kind": "singles"} | dict(zip(("format", "singles"), error.facts, strict=True))
            raise
        source = parts[0].source
        layout = parts[0].layout
        unused = sorted(set(source.dtypes) - {column.raw_name for column in layout.values()} - {"inputID"})
        generation = "GATE 10" if layout["time"].raw_name == "GlobalTime" else "GATE 9"
        facts |= {
            "kind": "singles",
            "format": source.description,
            "layout": "channels" if source.channels else "mapped" if config.input.columns else generation,
        }
        facts |= {"singles": source.rows, "branches": list(layout), "left_out": [*source.left_out, *unused]}
        facts["notes"] += [*source.warnings, *source.doubts]
        names = kept_names(layout, config.input, str(path))
        with _noted(tally.problems):
            names += needed_columns(parts[0], config, groups=True, blurs=True)
        for part in parts:
            tally.add_part(part, list(dict.fromkeys(names)))
        if not source.is_raw:
            with _noted(tally.problems):
                survey.check(parts, facts)
    survey.lines += [line for line in tally.lines if len(line.singles)][: _MOST_LINES - len(survey.lines)]
    facts["singles_masked" if source.channels else "singles_invalid"] = source.rows - tally.valid
    if tally.valid:
        facts |= _figures(tally)
    if tally.valid and source.is_raw:
        del facts["energy_range_kev"], facts["looks_blurred"]
        facts["charge_range"] = [tally.low_mev, tally.high_mev]
    if source.record and source.record.resolution_applied:
        facts |= {"looks_blurred": True, "resolution": str(Resolution.model_validate(source.record.resolution_applied))}
    windowed = config.coincide.group_by == "window"
    for clock in tally.clocks:
        facts["notes"] += check_clock([clock], Acquisition(0, list, 0), config.coincide.window_ns, windowed)[1]
    facts["notes"] += tally.notes
    facts["problems"] += tally.problems[:1]


def _figures(tally: _Tally) -> Summary:
    clocks = [clock for clock in tally.clocks if clock.first_s <= clock.last_s]
    seconds = sum(clock.last_s - clock.first_s for clock in clocks)
    seconds -= sum(stop_s - start_s for line in tally.lines for start_s, stop_s in pauses_s(line))
    start_s = min(clock.first_s for clock in clocks)
    stop_s = max(clock.last_s for clock in clocks)
    return {
        "start_s": start_s + clocks[0].part.source.origin_s,
        "stop_s": stop_s + clocks[0].part.source.origin_s,
        "seconds": seconds,
        "rate_per_s": tally.valid / seconds if seconds > 1e-200 else None,
        "clock_step_ps": clocks[0].part.clock_step_s(max(abs(start_s), abs(stop_s))) * PS_PER_S,
        "time_ordered": tally.step_back_s == 0,
        "largest_step_back_ns": tally.step_back_s * NS_PER_S,
        "energy_range_kev": [round(tally.low_mev * KEV_PER_MEV, 1), round(tally.high_mev * KEV_PER_MEV, 1)],
        "looks_blurred": looks_blurred(tally.peak),
    }
