"""Run all acquisitions, here or on workers, as one ordered stream of pieces."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import SINGLES, Piece, rows, take
from mplor_cli.events.coincidences.grouper import Grouper, judge_sector_ids
from mplor_cli.events.coincidences.randoms import window_load
from mplor_cli.events.lists.joiner import through_sorter
from mplor_cli.events.singles.acquisitions import Acquisition, Singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.io.record import AcquisitionSpan, Record
from mplor_cli.io.spool import Spool
from mplor_cli.physics.detector.summary import SinglesSummary
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Task, Workers

#: An acquisition gives its span, then warnings and pieces, and last the summary and the counts of its singles.
Message = AcquisitionSpan | str | Piece | SinglesSummary | Counter[str]
#: Gives one acquisition's messages, on so many threads. With each piece it reports how much it has read.
MessagesOf = Callable[[Task, int, Callable[[int], None]], Iterator[Message]]
#: Below this many singles, starting processes costs more than it gains.
_SINGLES_WORTH_PROCESSES = 500_000
#: If one acquisition has a larger share of all the singles, threads are used and not processes.
_LARGEST_SHARE_FOR_PROCESSES = 0.7
#: Further warnings about the acquisitions are only counted.
_MOST_WARNINGS = 5
#: More unrelated singles than this in a window, on average, get a warning.
_MOST_LOAD = 0.4
#: That load is judged only from more isolated delayed pairs than this.
_LEAST_PAIRS_TO_JUDGE = 1000


@dataclass(frozen=True)
class Work(Generic[Task]):
    """The acquisitions of a step, and what to do with each."""

    tasks: Sequence[Task]
    messages_of: MessagesOf[Task]
    sizes: list[int]  # of the acquisitions, in `unit`
    unit: str
    scratch: Path
    summarises: bool = False  # whether to keep the summary of the singles


def _messages(plan: Plan, acquisition: Acquisition, threads: int, report: Callable[[int], None]) -> Iterator[Message]:
    """Carry out the plan on one acquisition. With each piece, `report` is told how many singles have been read."""
    with closing(Reader(acquisition, plan, threads)) as reader:
        span, warnings = reader.survey()
        yield span
        yield from warnings
        pieces: Iterable[Piece]
        if plan.groups:
            trusts_ids, warnings = judge_sector_ids(reader.parts[0], plan.config)
            yield from warnings
            pieces = _grouped(plan, reader, trusts_ids)
        else:
            pieces = (Piece(SINGLES, table) for table in reader.as_written())
        for tree, table in pieces:
            report(reader.counts["singles"])
            wanted = {name: column for name, column in table.items() if name not in plan.unwanted}
            yield Piece(tree, {"inputID": np.full(rows(table), acquisition.number, np.int32)} | wanted)
        yield reader.sampler.summary
        yield reader.counts


def _grouped(plan: Plan, reader: Reader, trusts_ids: bool) -> Iterator[Piece]:
    """An acquisition's coincidences, or whatever the plan's finder makes of its photons."""
    label = reader.parts[0].label
    grouper = Grouper(plan, reader.counts, label, trusts_ids)
    if plan.finder:
        photons = grouper.photons(reader.sorted(grouper.check))
        return plan.finder(photons, reader.counts, label)
    if plan.config.coincide.sorter:
        return through_sorter(grouper.photons(reader.sorted(grouper.check)), plan.config, reader.counts)
    ordered = reader.sorted(grouper.check, grouper.sieve)
    if chooses := plan.chooses:
        ordered = (take(singles, chooses(singles)) for singles in ordered)
    return grouper.by_event(ordered) if plan.by_event else grouper.by_window(ordered)


def _spooled(messages_of: MessagesOf[Task], scratch: Path, task: Task) -> Spool[Message]:
    """A worker's task: write one acquisition's messages to scratch space.

    Each attempt writes a file of its own, so a killed one leaves nothing behind.
    """
    return Spool(scratch, messages_of(task, 1, lambda done: None))


def _spreads_well(sizes: list[int], workers: Workers) -> bool:
    """Whether to give each worker whole acquisitions, rather than share each among threads."""
    if workers.remote:
        return True
    is_even = max(sizes) <= _LARGEST_SHARE_FOR_PROCESSES * sum(sizes)
    return workers.cores > 1 and is_even and sum(sizes) >= _SINGLES_WORTH_PROCESSES


def stream(singles: Singles, plan: Plan, record: Record, workers: Workers, options: Options) -> Iterator[Piece]:
    """Carry out the plan on every acquisition, and yield the pieces, one acquisition after another.

    Spans, counts and the summary of the singles go into `record` as they come. So it is whole only at the end.
    """
    sizes = [acquisition.size for acquisition in singles.acquisitions]
    work = Work(singles.acquisitions, partial(_messages, plan), sizes, singles.unit, plan.scratch, plan.summarises)
    return streamed(work, record, workers, options)


def streamed(work: Work[Task], record: Record, workers: Workers, options: Options) -> Iterator[Piece]:
    """Yield the pieces of all the acquisitions, one after another, and fill `record` with their other messages."""
    sizes = work.sizes
    warning_count = 0
    done = 0
    with progress_bar(options, record.job.get("command", ""), sum(sizes), work.unit) as bar:

        def report(count: int) -> None:
            if work.unit != "decays":
                bar.update(done + count - bar.n)

        streams: Iterable[Iterable[Message]]
        if _spreads_well(sizes, workers):
            spools = workers.map(partial(_spooled, work.messages_of, work.scratch), work.tasks)
            streams = (spool.drain() for spool in spools)
        else:
            streams = (work.messages_of(task, workers.cores, report) for task in work.tasks)
        for size, messages in zip(sizes, streams, strict=True):
            for message in messages:
                if isinstance(message, Piece):
                    yield message
                elif isinstance(message, str):
                    warning_count += 1
                    if warning_count <= _MOST_WARNINGS:
                        warn(message)
                else:
                    _add_to_record(message, record, work.summarises)
            done += size
            bar.update(done - bar.n)
    if warning_count > _MOST_WARNINGS:
        warn(f"and {warning_count - _MOST_WARNINGS} more warnings about the inputs' clocks or ids")
    _warn_about_load(record.counts)
    warn_about_invalid(record.counts)


def _add_to_record(message: AcquisitionSpan | SinglesSummary | Counter[str], record: Record, summarises: bool) -> None:
    """Add an acquisition's span, summary or counts. The record's lists change in place, since copies share them."""
    if isinstance(message, AcquisitionSpan):
        record.acquisitions.append(message)
    elif isinstance(message, SinglesSummary):
        record.summaries[:] = [sum(record.summaries, message)] if summarises else []
    else:
        record.counts.update(message)
        valid = message["singles"] - message["singles_invalid"] - message["singles_masked"]
        record.acquisitions[-1] = replace(record.acquisitions[-1], singles=valid)


def _warn_about_load(counts: Counter[str]) -> None:
    """Warn if the windows are too crowded for a good estimate of the randoms."""
    if counts["isolated_delayed_pairs"] <= _LEAST_PAIRS_TO_JUDGE:
        return
    load, _ = window_load(counts)
    if load > _MOST_LOAD:
        warn(
            f"a window holds {load:.1f} unrelated singles on average, so most triples are randoms, and their estimate "
            "may be off by a tenth or more; lower the activity or coincide.window_ns"
        )


def warn_about_invalid(counts: Counter[str]) -> None:
    """Say how many invalid singles were dropped, if there were any."""
    if counts["singles_invalid"]:
        warn(
            f"{counts['singles_invalid']:,} singles with a NaN, an infinity or a negative energy were dropped",
            casts_doubt=False,
        )
