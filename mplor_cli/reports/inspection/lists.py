"""What `inspect` finds in a list of coincidences. It joins the whole list, as a run would."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.tables import Summary
from mplor_cli.events.checks.catalogue import LISTS, run_checks
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.list_steps import notices_about, settled
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.joining import shared_by_distance
from mplor_cli.events.lists.reading import ListReader, SampledList, joined_events, span_of, timeline_of
from mplor_cli.events.summary import summary_of
from mplor_cli.io.record import Record
from mplor_cli.physics.counting import Timeline
from mplor_cli.setup.config.schema import Config

#: The rows that share a crystal are counted up to this many times `coincide.reach_rows` apart.
_SHOWN_REACHES = 3


class InspectedList(NamedTuple):
    """A list's facts for the summary, the warnings that a run would give, and what the page plots."""

    facts: Summary
    notes: list[str]
    sample: Sample
    timeline: Timeline


def inspect_list(source: ListSource, given: Config, scratch: Path) -> InspectedList:
    """Read a list whole, and describe it."""
    reader = ListReader(given, scratch)
    sampled = SampledList([source], reader)
    config = settled(sampled.description.config, sampled)
    counts: Counter[str] = Counter()
    for _ in joined_events(source, reader, config, counts):  # reading them fills the counts
        pass
    timeline = timeline_of(source)
    seconds = span_of(timeline, number=0).seconds
    holdings = {
        "triples": counts["triples"] > 0 and config.coincide.multiples != "killAll",
        "delayeds": counts["delayed_rows"] > 0,
        "energies": config.has_energies,
        "TOF": config.has_tof,
    }
    facts: Summary = {
        "rows": counts["list_rows"],
        "seconds": seconds,
        "rate_per_s": counts["list_rows"] / seconds if seconds else None,
        "doubles": counts["doubles"],
        "triples": counts["triples"],
        "holds": ", ".join(name if is_held else f"no {name}" for name, is_held in holdings.items()),
        "counts": summary_of(Record("coincidences", config.model_dump(mode="json"), counts=counts)),
        "learned": sampled.description.learned,
        "fov": config.fov.model_dump(),
    }
    if not source.keys.are_exact:
        facts["shared_by_distance"] = shared_by_distance(sampled.rows, _SHOWN_REACHES * config.coincide.reach_rows)
    sample = sampled.singles(config)
    notices = [*sampled.description.notices, *notices_about(counts, config, str(source.path))]
    notes = [
        *source.warnings,
        *source.doubts,
        *(notice.text for notice in notices),
    ]
    notes += run_checks(sample, LISTS).values()
    return InspectedList(facts, notes, sample, timeline)
