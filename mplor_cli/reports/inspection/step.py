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
from mplor_cli.events.lists.formats.choice import list_in
from mplor_cli.events.singles.acquisitions import Acquisition, needed_columns
from mplor_cli.events.singles.blocks import MOST_BLOCK_ROWS, refuse_broken_extras
from mplor_cli.events.singles.channels.source import NoMapError
from mplor_cli.events.singles.clocks import Clock, check_clock
from mplor_cli.events.singles.formats.layouts import kept_names
from mplor_cli.events.singles.part import Part, are_valid, probe
from mplor_cli.events.summary import summary_of
from mplor_cli.io.products import KINDS, Product, config_from_record
from mplor_cli.io.record import Record
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.io.root_reader import RootFile, damage_reported
from mplor_cli.physics.counting import Timeline, joined_timelines, pauses_s, timeline_of
from mplor_cli.physics.response import in_energy_window, looks_blurred, peak_counts
from mplor_cli.reports.inspection.lists import inspect_list
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs, temporary_scratch
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.loader import ConfigLike, as_config
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config

#: The kinds of mplor's own files that hold events. Any other file is read as singles.
_EVENT_KINDS = ("coincidences", "listmode", "doubles")
#: The page plots the rate of at most this many acquisitions.
_MOST_TIMELINES = 50


@heeds_strict
def inspect(
    inputs: Inputs, config: ConfigLike = None, *, output: PathLike | None = None, options: Options | None = None
) -> Summary:
    """Describe files. Each one's `problems` would stop a run, and its `notes` are that run's warnings.

    Args:
        inputs: Files of singles or of coincidences, or mplor's own ROOT files: a path, a pattern, or a list of them.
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

        shown_config = survey.sample.config if survey.sample else survey.config
        record = Record("report", shown_config.model_dump(mode="json"), [{"path": str(path)} for path in paths])
        report = page(survey.files, survey.sample, survey.timelines)
        return summary | report.write(folder, outputs, record)


@dataclass
class _Survey:
    """What the files have shown so far."""

    config: Config
    files: list[Summary] = field(default_factory=list)  # each one's facts
    warnings: dict[str, str] = field(default_factory=dict)  # the first of each kind
    sample: Sample | None = None  # from the first file that has singles
    timelines: list[Timeline] = field(default_factory=list)

    def add(self, path: Path) -> None:
        """Describe one more file. An error in reading it becomes one of its problems."""
        facts: Summary = {"path": str(path), "problems": [], "notes": []}
        self.files.append(facts)
        with _noted(facts["problems"]):
            if not (_describe_product(path, facts) or self._add_list(path, facts)):
                _describe_singles(path, self, facts)

    def _add_list(self, path: Path, facts: Summary) -> bool:
        """If the file is a list of coincidences, read it whole and add what it holds. Returns whether it is."""
        with temporary_scratch() as scratch:
            source = list_in(path, self.config, scratch)
            if source is None:
                return False
            facts |= {"kind": "list", "format": source.description}
            inspected = inspect_list(source, self.config, scratch)
        facts |= inspected.facts
        facts["notes"] += inspected.notes
        for note in inspected.notes:  # the same note about another file differs only in its name and its numbers
            self.warnings.setdefault("".join(filter(str.isalpha, note.removeprefix(str(source.path)))), note)
        if self.sample is None:
            self.sample = inspected.sample
        if len(self.timelines) < _MOST_TIMELINES:
            self.timelines.append(inspected.timeline)
        return True

    def check(self, parts: list[Part], facts: Summary) -> None:
        """Run the checks of `run` on a sample of a file's singles, and add their messages to its notes.

        The run is taken to have --no-blur if the energies are blurred and `blur.already` does not say what is.
        """
        record = parts[0].source.record
        config = config_from_record(self.config, record) if record else self.config
        sample = sample_of_singles(parts, config, blurs=True)
        sample = sample.with_config(with_fov(sample.config, lambda: sample.position_mm))
        sample.blurs = bool(self.config.blur.already) or not (sample.is_blurred or sample.applied)
        messages = run_checks(sample, ALL)
        facts["notes"] += messages.values()
        facts["fov"] = sample.config.fov.model_dump()
        for name, message in messages.items():
            self.warnings.setdefault(name, message)
        if self.sample is None and rows(sample.singles):
            self.sample = sample


@contextmanager
def _noted(problems: list[str]) -> Iterator[None]:
    """End the block at an error of mplor's, and add its message to `problems` in place of raising it."""
    try:
        yield
    except MplorError as error:
        problems.append(str(error))


def _describe_product(path: Path, facts: Summary) -> bool:
    """If the file is one of mplor's files of events, add what it records to `facts`. Returns whether it is."""
    try:
        with RootFile(path) as plain:
            record = plain.record()
    except MplorError:
        return False
    if record is None or record.kind not in _EVENT_KINDS:
        return False
    with damage_reported(path), Product(path, *_EVENT_KINDS) as file:
        kind_name = KINDS[file.info.kind][0]
        facts |= {"kind": kind_name, "mplor_version": file.info.mplor_version}
        facts |= {"trees": {tree: file.tree(tree).rows for tree in file.trees}, "seconds": file.info.seconds}
        facts |= {"acquisitions": len(file.info.acquisitions), "counts": summary_of(file.info)}
    return True


class _Tally:
    """What one pass over all of a file's singles shows."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.problems: list[str] = []  # only the first is reported
        self.notes: list[str] = []
        self.valid_singles = 0
        self.peak_counts = np.zeros(2, np.int64)  # as `looks_blurred` takes them
        self.step_back_s = 0.0  # the furthest that a single lies before one in an earlier row
        self.low_mev = math.inf
        self.high_mev = -math.inf
        self.clocks: list[Clock] = []  # one for each part
        self.timelines: list[Timeline] = []  # likewise

    def add_part(self, part: Part, names: list[str]) -> None:
        """Read these columns of a part, block by block. The blocks are checked until a problem is found."""
        first_s = math.inf
        last_s = -math.inf
        timeline = timeline_of(np.empty(0))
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
                    self._add_energies(table["energy"])
                    timeline = joined_timelines(timeline, timeline_of(table["time"]))
        self.clocks.append(Clock(part, first_s, last_s))
        self.timelines.append(timeline)

    def _add_energies(self, energy_mev: np.ndarray) -> None:
        self.valid_singles += len(energy_mev)
        self.peak_counts += peak_counts(energy_mev)
        self.low_mev = min(self.low_mev, float(energy_mev.min()))
        self.high_mev = max(self.high_mev, float(energy_mev.max()))


def _check_groups(singles: Table, config: Config, label: str, trusts_ids: bool) -> None:
    """Run the grouper's checks on one block of singles. They raise what would stop a run."""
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
    """Read a file of singles whole, and add to `facts` what it holds, and its problems and notes."""
    config = survey.config
    tally = _Tally(config)
    with temporary_scratch() as scratch:
        try:
            parts = probe(path, config.input, scratch)
        except NoMapError as error:
            description, singles = error.facts
            facts |= {"kind": "singles", "format": description, "singles": singles}
            raise
        source = parts[0].source
        facts |= _format_facts(parts[0], config)
        facts["notes"] += [*source.warnings, *source.doubts]
        names = kept_names(parts[0].layout, config.input, str(path))
        with _noted(tally.problems):
            names += needed_columns(parts[0], config, groups=True, blurs=True)
        for part in parts:
            tally.add_part(part, list(dict.fromkeys(names)))
        if not source.is_raw:
            with _noted(tally.problems):
                survey.check(parts, facts)

    room = _MOST_TIMELINES - len(survey.timelines)
    survey.timelines += [timeline for timeline in tally.timelines if len(timeline.singles)][:room]
    facts["singles_masked" if source.channels else "singles_invalid"] = source.rows - tally.valid_singles
    if tally.valid_singles:
        facts |= _time_facts(tally)
        facts |= _energy_facts(tally, source.is_raw)
    if source.record and source.record.resolution_applied:
        facts |= {"looks_blurred": True, "resolution": str(Resolution.model_validate(source.record.resolution_applied))}
    facts["notes"] += _clock_notes(tally.clocks, config)
    facts["notes"] += tally.notes
    facts["problems"] += tally.problems[:1]


def _format_facts(part: Part, config: Config) -> Summary:
    """What a file's first part says of its format and its columns."""
    source = part.source
    if source.channels:
        layout_name = "channels"
    elif config.input.columns:
        layout_name = "mapped"
    elif part.layout["time"].raw_name == "GlobalTime":
        layout_name = "GATE 10"
    else:
        layout_name = "GATE 9"
    used = {column.raw_name for column in part.layout.values()}
    unused = sorted(set(source.dtypes) - used - {"inputID"})
    return {
        "kind": "singles",
        "format": source.description,
        "layout": layout_name,
        "singles": source.rows,
        "branches": list(part.layout),
        "left_out": [*source.left_out, *unused],
    }


def _time_facts(tally: _Tally) -> Summary:
    """The span, rate and order of a file that has valid singles. Its pauses do not count as scan time."""
    clocks = [clock for clock in tally.clocks if clock.first_s <= clock.last_s]
    seconds = sum(clock.last_s - clock.first_s for clock in clocks)
    seconds -= sum(stop_s - start_s for timeline in tally.timelines for start_s, stop_s in pauses_s(timeline))
    start_s = min(clock.first_s for clock in clocks)
    stop_s = max(clock.last_s for clock in clocks)
    part = clocks[0].part
    return {
        "start_s": start_s + part.source.origin_s,
        "stop_s": stop_s + part.source.origin_s,
        "seconds": seconds,
        "rate_per_s": tally.valid_singles / seconds if seconds > 1e-200 else None,
        "clock_step_ps": part.clock_step_s(max(abs(start_s), abs(stop_s))) * PS_PER_S,
        "time_ordered": tally.step_back_s == 0,
        "largest_step_back_ns": tally.step_back_s * NS_PER_S,
    }


def _energy_facts(tally: _Tally, is_raw: bool) -> Summary:
    """The range of a file's energies, and whether they look blurred. A raw file has only a range of charges."""
    if is_raw:
        return {"charge_range": [tally.low_mev, tally.high_mev]}
    return {
        "energy_range_kev": [round(tally.low_mev * KEV_PER_MEV, 1), round(tally.high_mev * KEV_PER_MEV, 1)],
        "looks_blurred": looks_blurred(tally.peak_counts),
    }


def _clock_notes(clocks: list[Clock], config: Config) -> list[str]:
    """The warnings that a run would give about these clocks. Each is judged as an acquisition by itself."""
    windowed = config.coincide.group_by == "window"
    stand_in = Acquisition(number=0, load=list, size=0)
    notes = []
    for clock in clocks:
        _, warnings = check_clock([clock], stand_in, config.coincide.window_ns, windowed)
        notes += warnings
    return notes
