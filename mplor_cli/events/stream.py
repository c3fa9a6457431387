"""Run all acquisitions, here or on workers, as one ordered stream of pieces."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import SINGLES, Piece, rows
from mplor_cli.events.coincidences.grouper import Grouper, judge_sector_ids
from mplor_cli.events.coincidences.randoms import window_load
from mplor_cli.events.singles.acquisitions import Acquisition, Singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.io.record import Record, Span
from mplor_cli.io.spool import Spool
from mplor_cli.physics.detector.summary import SinglesSummary
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Workers

#: An acquisition gives its span, then warnings and pieces, and last the summary and the counts of its singles.
Message = Span | str | Piece | SinglesSummary | Counter[str]
#: Below this many singles, starting processes costs more than it gains.
_SINGLES_WORTH_PROCESSES = 500_000
_MOST_WARNINGS = 5
_MOST_LOAD = 0.4


def _messages(plan: Plan, acquisition: Acquisition, threads: int, report: Callable[[int], None]) -> Iterator[Message]:
    with closing(Reader(acquisition, plan, threads)) as reader:
        span, warnings = reader.survey()
        yield span
        yield from warnings
        pieces: Iterable[Piece] = (Piece(SINGLES, table) for table in reader.as_written())
        if plan.groups:
            trusts_ids, warnings = judge_sector_ids(reader.parts[0], plan.config)
            yield from warnings
            grouper = Grouper(plan, reader.counts, reader.parts[0].label, trusts_ids)
            if plan.finder:
                photons = grouper.photons(reader.sorted(grouper.check))
                pieces = plan.finder(photons, reader.counts, reader.parts[0].label)
            else:
                ordered = reader.sorted(grouper.check, grouper.sieve)
                pieces = (grouper.by_event if plan.by_event else grouper.by_window)(ordered)
        for tree, table in pieces:
            report(reader.counts["singles"])
            wanted = {name: column for name, column in table.items() if name not in plan.unwanted}
            yield Piece(tree, {"inputID": np.full(rows(table), acquisition.number, np.int32)} | wanted)
        yield reader.sampler.summary
        yield reader.counts


def _spooled(plan: Plan, acquisition: Acquisition) -> Spool[Message]:
    """A worker's task. Each attempt writes a file of its own, so a killed one leaves nothing behind."""
    return Spool(plan.scratch, _messages(plan, acquisition, 1, lambda singles: None))


def _spreads_well(sizes: list[int], workers: Workers) -> bool:
    """Whether to give each worker whole acquisitions, rather than share each among threads."""
    if workers.remote:
        return True
    even = max(sizes) <= 0.7 * sum(sizes)
    return workers.cores > 1 and even and sum(sizes) >= _SINGLES_WORTH_PROCESSES


def stream(singles: Singles, plan: Plan, record: Record, workers: Workers, options: Options) -> Iterator[Piece]:
    """The pieces, by acquisition. Spans and counts go into `record` as they come."""
    sizes = [acquisition.size for acquisition in singles.acquisitions]
    warned = 0
    done = 0
    with progress_bar(options, record.job.get("command", ""), sum(sizes), singles.unit) as bar:

        def report(count: int) -> None:
            if singles.unit == "singles":
                bar.update(done + count - bar.n)

        streams: Iterable[Iterable[Message]]
        if _spreads_well(sizes, workers):
            streams = (spool.drain() for spool in workers.map(partial(_spooled, plan), singles.acquisitions))
        else:
            streams = (_messages(plan, acquisition, workers.cores, report) for acquisition in singles.acquisitions)
        for size, messages in zip(sizes, streams, strict=True):
            for message in messages:
                if isinstance(message, Piece):
                    yield message
                elif isinstance(message, Span):
                    record.acquisitions.append(message)
                elif isinstance(message, SinglesSummary):
                    record.summaries[:] = [sum(record.summaries, message)] * plan.summarises
                elif isinstance(message, Counter):
                    record.counts.update(message)
                    valid = message["singles"] - message["singles_invalid"] - message["singles_masked"]
                    record.acquisitions[-1] = replace(record.acquisitions[-1], singles=valid)
                elif (warned := warned + 1) <= _MOST_WARNINGS:
                    warn(message)
            done += size
            bar.update(done - bar.n)
    if warned > _MOST_WARNINGS:
        warn(f"and {warned - _MOST_WARNINGS} more warnings about the inputs' clocks or ids")
    if record.counts["isolated_delayed_pairs"] > 1000 and (load := window_load(record.counts)[0]) > _MOST_LOAD:
        warn(
            f"a window holds {load:.1f} unrelated singles on average, so most triples are randoms, and their estimate "
            "may be off by a tenth or more; lower the activity or coincide.window_ns"
        )
    warn_about_invalid(record.counts)


def warn_about_invalid(counts: Counter[str]) -> None:
    if counts["singles_invalid"]:
        warn(
            f"{counts['singles_invalid']:,} singles with a NaN, an infinity or a negative energy were dropped",
            casts_doubt=False,
        )
