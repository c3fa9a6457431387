"""Read lists of coincidences: check the files, sample a few, and stream each one's events."""

import hashlib
import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import DOUBLES, MEASURED, POSITION, ROW, TRIPLES, Piece, Table, concat, rows, take
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.checks.sample import Sample, sample_of_groups
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.coincidences.policies import are_apart
from mplor_cli.events.coincidences.randoms import estimated_doubles
from mplor_cli.events.lists.description import Description, config_for_format, described, is_stated
from mplor_cli.events.lists.formats.choice import list_in
from mplor_cli.events.lists.formats.source import TABLE_ROWS, ListSource
from mplor_cli.events.lists.joiner import Joiner
from mplor_cli.events.lists.rows import IS_DELAYED, KEY, TICK, end_pairs, interleaved
from mplor_cli.events.singles.part import are_valid
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.io.sorting.disk import DiskSorter
from mplor_cli.physics import counting
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.schema import Config

#: The sample has about this many rows.
_SAMPLE_ROWS = 300_000
#: They come from at most this many files, spread over the job's.
_SAMPLED_FILES = 3
#: A file gives at most this many stretches, spread over its scan, since a tracer may be injected late.
_STRETCHES = 16
#: Among rows with one time, this puts the delayed ones last.
_AFTER_PROMPTS = 1 << 50


@dataclass(frozen=True)
class ListReader:
    """Reads lists under the cuts that the user stated. Those can only narrow the scanner's own."""

    given: Config
    scratch: Path

    def _passing(self, table: Table, source: ListSource, offset_ns: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are valid, and which of those pass the cuts. With no offset, no delayed row is cut by its time."""
        config = config_for_format(source, self.given)
        settings = config.coincide
        ends = {name: interleaved(table, name) for name in MEASURED}
        is_valid = are_valid(ends).reshape(-1, 2).all(axis=1) & (table[f"{KEY}1"] != table[f"{KEY}2"])
        rules, _ = pair_rules(config, trusts_ids=False)
        for name in POSITION:
            ends[name] = np.nan_to_num(ends[name])
        passes = is_valid & are_apart(ends, end_pairs(table), rules)
        if "energy" not in source.settings.get("coincide.unmeasured", ()):
            passes &= in_energy_window(ends["energy"], settings.energy_window_kev).reshape(-1, 2).all(axis=1)
        if is_stated(config, "coincide.window_ns"):
            apart_ns = np.abs(table["time2"] - table["time1"]) * NS_PER_S
            if source.keys.are_exact:
                apart_ns = np.where(table[IS_DELAYED], apart_ns - (offset_ns or np.inf), apart_ns)
            passes &= apart_ns < settings.window_ns
        return is_valid, passes

    def sample(self, sources: Sequence[ListSource]) -> Table:
        """Some stretches of rows that pass the cuts, from all over some lists and in order, as if they were one list.

        Lists with no prompt row among those are refused.
        """
        first = sources[0]
        wanted_rows = _SAMPLE_ROWS / len(sources)
        stretches = [stretch for source in sources for stretch in _stretches_of(source, wanted_rows)]
        table = concat(stretches if first.keys.are_exact else _end_to_end(stretches, first.keys.tick_s))
        apart_ns = (table["time2"] - table["time1"])[table[IS_DELAYED]] * NS_PER_S
        offset_ns = float(np.nanmin(apart_ns, initial=np.inf))
        table = take(table, self._passing(table, first, offset_ns)[1])
        if table[IS_DELAYED].all():
            raise InputError(
                f"{first.path}: no sampled row is a valid prompt that passes the cuts; check the file, `scanner` and "
                "the cuts under `coincide`"
            )
        return take(table, np.argsort(table["time"], kind="stable"))

    def rows(self, source: ListSource, config: Config, counts: Counter[str]) -> Iterator[Table]:
        """The list's rows that pass the cuts, in its order. The others are added to `counts`.

        So are the rows that pass, but that the cuts of the `config`, which were learned from a sample, would not keep.
        """

        learned = ListReader(config, self.scratch)
        offset_ns = config.coincide.offset_ns

        def passing() -> Iterator[Table]:
            for table in source.tables():
                is_valid, passes = self._passing(table, source, offset_ns)
                first_row = counts["list_rows"]
                counts.update(
                    list_rows=rows(table),
                    rows_invalid=int(np.count_nonzero(~is_valid)),
                    rows_outside_cuts=int(np.count_nonzero(is_valid & ~passes)),
                    rows_unlike_sample=int(np.count_nonzero(passes & ~learned._passing(table, source, offset_ns)[1])),
                )
                order = first_row + np.arange(rows(table)) + _AFTER_PROMPTS * table[IS_DELAYED]
                yield take(table | {ROW: order}, passes)

        if not source.keys.are_exact:
            return (with_delay(table, config) for table in passing())
        sorter = DiskSorter("time", self.scratch)
        for table in passing():
            sorter.add(table)
        return sorter.drain()


def _stretches_of(source: ListSource, wanted_rows: float) -> Iterator[Table]:
    """About so many rows, from the starts of tables that are spread over a list. It takes a pass over the file."""
    step = math.ceil(max(source.size, 1) / (_STRETCHES * TABLE_ROWS))
    share = min(step * wanted_rows / max(source.size, 1), 1)
    for table in itertools.islice(source.tables(), 0, None, step):
        place = table.get(TICK, table["time"])
        finite = place[np.isfinite(place)]
        if not len(finite):
            yield table
            continue
        is_sampled = place <= np.quantile(finite, share)
        if source.keys.are_exact:  # its table may take the delayed rows from another time, and they need no neighbours
            is_sampled |= table[IS_DELAYED] & (np.cumsum(table[IS_DELAYED]) <= share * np.sum(table[IS_DELAYED]) + 1)
        yield take(table, is_sampled)


def _end_to_end(stretches: list[Table], tick_s: float) -> Iterator[Table]:
    """Move stretches of a list with ticks so that each follows the one before, with a gap that no rows join across."""
    next_tick = 0
    next_s = 0.0
    for table in stretches:
        if rows(table):
            times = {name: table[name] - table["time"][0] + next_s for name in ("time", "time1", "time2")}
            table = table | times | {TICK: table[TICK] - table[TICK][0] + next_tick}
            next_tick = table[TICK][-1] + 2
            next_s = table["time"][-1] + 2 * tick_s
        yield table


def with_delay(table: Table, config: Config) -> Table:
    """Add the delayed window's offset to the second time of the delayed rows, in a list that does not hold it."""
    return table | {"time2": table["time2"] + table[IS_DELAYED] * (config.coincide.offset_ns / NS_PER_S)}


def timeline_of(source: ListSource) -> counting.Timeline:
    """When a list's rows came. It takes a pass over the file."""
    timeline = counting.timeline_of(np.empty(0))
    for table in source.tables():
        time_s = table["time"][np.isfinite(table["time"])]
        timeline = counting.joined_timelines(timeline, counting.timeline_of(time_s))
    return timeline


def span_of(timeline: counting.Timeline, number: int) -> AcquisitionSpan:
    """The span of the acquisition with this number and this timeline."""
    if not len(timeline.singles):
        return AcquisitionSpan(number, 0.0, 0.0)
    pauses_s = tuple(counting.pauses_s(timeline))
    return AcquisitionSpan(number, float(timeline.first_s[0]), float(timeline.last_s[-1]), pauses_s=pauses_s)


class SampledList:
    """A sample of some lists that are alike, and what it shows. `source` is the first of them."""

    def __init__(self, sources: Sequence[ListSource], reader: ListReader) -> None:
        self.source = sources[0]
        self.rows = reader.sample(sources)
        self.description: Description = described(self.source, self.rows, reader.given)

    @cached_property
    def events(self) -> tuple[dict[str, Table], Counter[str]]:
        """The sample's events by their tree, and its counts. Larger groups give none, since they need a FOV."""
        config = self.description.config
        config = config.model_copy(update={"coincide": config.coincide.model_copy(update={"larger_groups": "drop"})})
        joiner = Joiner(config, self.source.keys, Counter())
        table = self.rows if self.source.keys.are_exact else with_delay(self.rows, config)
        pieces = list(joiner.events([table]))
        trees = dict.fromkeys(piece.tree for piece in pieces)
        return {tree: concat(piece.table for piece in pieces if piece.tree == tree) for tree in trees}, joiner.counts

    def singles(self, config: Config) -> Sample:
        """The singles of the sample's triples and doubles, for the checks."""
        trees, counts = self.events
        sample = sample_of_groups(str(self.source.path), [trees[TRIPLES], trees[DOUBLES]], config, applied=None)
        if config.coincide.has_delayed:
            sample.random_share = estimated_doubles(counts) / max(counts["doubles"], 1)
        return sample


@dataclass(frozen=True)
class ListJob:
    """What is done with each list of a step."""

    reader: ListReader
    config: Config  # as the sample describes the lists

    def messages(
        self, numbered: tuple[int, ListSource], threads: int, report: Callable[[int], None]
    ) -> Iterator[AcquisitionSpan | Piece | Counter[str]]:
        """One list's span, its events and last its counts. `report` is told how many rows have been joined."""
        number, source = numbered
        yield span_of(timeline_of(source), number)
        counts: Counter[str] = Counter()
        for tree, table in joined_events(source, self.reader, self.config, counts):
            report(counts["prompt_rows"] + counts["delayed_rows"])
            yield Piece(tree, {"inputID": np.full(rows(table), number, np.int32)} | table)
        yield counts


def joined_events(source: ListSource, reader: ListReader, config: Config, counts: Counter[str]) -> Iterator[Piece]:
    """The events of a whole list. What becomes of each row and of its singles is added to `counts`."""
    joiner = Joiner(config, source.keys, counts)
    yield from joiner.events(reader.rows(source, config, counts))
    counts["singles"] = joiner.singles


def input_entry(source: ListSource) -> dict[str, Any]:
    """What an output's record says of one list. The fingerprint shows which files are copies."""
    first_rows = next(source.tables())
    digest = hashlib.sha256(str(source.size).encode() + first_rows[f"{KEY}1"].tobytes())
    return {"path": str(source.path), "format": source.description, "fingerprint": digest.hexdigest()[:16]}


def sampled_paths(paths: Sequence[Path]) -> list[Path]:
    """The few of a job's files that describe them all. The first is among them."""
    places = np.linspace(0, len(paths) - 1, min(len(paths), _SAMPLED_FILES)).astype(int)
    return [paths[place] for place in places]


def open_lists(paths: Sequence[Path], first: ListSource, config: Config, scratch: Path) -> list[ListSource]:
    """Check a step's files, which must all be lists like the `first` of its whole job."""
    if config.input.combine == "interleave":
        raise ConfigError(
            f"{first.path}: lists of coincidences cannot be interleaved, since they lack the singles that would pair "
            "with another's; simulate the sources together, or keep the singles"
        )
    if config.coincide.group_by == "event":
        raise ConfigError(f"{first.path}: its scanner has grouped it by a window; set coincide.group_by: window")
    sources = []
    for path in paths:
        source = first if path == first.path else list_in(path, config, scratch)
        if source is None or _traits(source) != _traits(first):
            raise InputError(
                f"{path}: not a list like {first.path}, in its columns, window or delayed rows; run it apart"
            )
        sources.append(source)
    return sources


def _traits(source: ListSource) -> Iterable[object]:
    """What must be equal in the lists of one step."""
    first_rows = next(source.tables())
    columns = {name: column.dtype for name, column in first_rows.items()}
    return source.keys.are_exact, dict(source.settings), columns
