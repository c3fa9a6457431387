"""What `coincide` and `run` do with lists of coincidences, in place of reading and grouping singles."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mplor_cli.base.errors import ConfigError, Notice, warn
from mplor_cli.base.tables import Piece
from mplor_cli.events.checks.catalogue import LISTS, run_checks
from mplor_cli.events.coincidences import list_rates, randoms
from mplor_cli.events.fov import with_fov, with_model_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.reading import ListJob, ListReader, SampledList, input_entry, open_lists, sampled_paths
from mplor_cli.events.stream import Work, streamed
from mplor_cli.io.record import Record
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.schema import Config

#: This share of the rows may be unlike the sample with no warning.
_MOST_UNLIKE_SHARE = 0.005
#: With more unrelated singles than this beside an event, the randoms may be off by a tenth.
_MOST_UNRELATED = 0.4
#: With more chance matches than this for each delayed single, their correction may be off by a tenth of the randoms.
_MOST_CHANCE = 0.2


def list_stream(
    job: Invocation, first: ListSource, scratch: Path, workers: Workers, assigns: bool
) -> tuple[Iterator[Piece], Record]:
    """Plan a step on lists. Returns its stream, checked but not yet started, and the record that it will fill.

    `first` is the whole job's first list. The sample is of the whole job too, so that every shard has the same config.
    """
    to_sample = sampled_paths(job.all_paths)
    paths = list(dict.fromkeys([*to_sample, *job.paths]))
    opened = dict(zip(paths, open_lists(paths, first, job.config, scratch), strict=True))
    sources = [opened[path] for path in job.paths]
    reader = ListReader(job.config, scratch)
    sampled = SampledList([opened[path] for path in to_sample], reader)
    config = sampled.description.config
    if assigns:
        config = with_model_fov(config, job.config, None)
    config = settled(config, sampled)
    for source in sources:
        warn(*source.warnings, casts_doubt=False)
        warn(*source.doubts)
    _give(sampled.description.notices)
    job.warn_about_findings(run_checks(sampled.singles(config), LISTS))

    record = job.record("coincidences", config)
    record.inputs = [input_entry(source) for source in sources]
    record.resolution_applied = config.resolution.model_dump(mode="json")
    if len({entry["fingerprint"] for entry in record.inputs}) < len(sources):
        warn(f"{first.path}: some of the lists have the same content, so their events count twice")
    tasks = list(enumerate(sources, start=job.first_input))
    work = Work(tasks, ListJob(reader, config).messages, [source.size for source in sources], "rows", scratch)

    def pieces() -> Iterator[Piece]:
        yield from streamed(work, record, workers, job.options)
        _give(notices_about(record.counts, config, str(first.path)))

    return pieces(), record


def settled(config: Config, sampled: SampledList) -> Config:
    """A list's config with its FOV. A setting that the list has too little information for is refused."""
    if config.coincide.larger_groups == "triples" and not (config.has_energies or config.has_tof):
        raise ConfigError(
            "coincide.larger_groups: triples chooses by energies or TOF, and the list has neither; set it to drop"
        )
    return with_fov(config, lambda: sampled.singles(config).position_mm)


def _give(notices: list[Notice]) -> None:
    for text, casts_doubt in notices:
        warn(text, casts_doubt=casts_doubt)


def _unlike_sample(counts: Counter[str], config: Config) -> str | None:
    """A phrase for what whole lists hold that their sample did not, if that is more than a few strays."""
    most_rows = _MOST_UNLIKE_SHARE * counts["list_rows"]
    if counts["rows_unlike_sample"] > most_rows:
        return f"{counts['rows_unlike_sample']:,} of its rows lie beyond the windows or the cuts"
    if config.coincide.multiples == "killAll" and counts["rows_in_triples"] > most_rows:
        return f"it has {counts['triples']:,} triples"
    return None


def notices_about(counts: Counter[str], config: Config, label: str) -> list[Notice]:
    """The warnings that follow from the counts of whole lists."""
    notices = []
    if counts["rows_invalid"]:
        text = f"{counts['rows_invalid']:,} rows with a NaN, a hit on no crystal, or one single twice were dropped"
        notices.append(Notice(f"{label}: {text}", casts_doubt=False))
    if seen := _unlike_sample(counts, config):
        text = (
            f"{seen}, unlike the rows that were sampled to learn its sorter, so its simulation and its randoms are "
            "wrong; run only files with the same settings together"
        )
        notices.append(Notice(f"{label}: {text}", casts_doubt=True))
    if not config.coincide.has_delayed:
        return notices
    if (unrelated := list_rates.unrelated_per_event(counts)) > _MOST_UNRELATED:
        text = (
            f"an event has {unrelated:.1f} unrelated singles near it on average, so most triples are randoms, and "
            "their estimate may be off by a tenth or more; lower the activity"
        )
        notices.append(Notice(f"{label}: {text}", casts_doubt=True))
    if (chance := list_rates.chance_share(counts)) > _MOST_CHANCE:
        text = (
            f"at least {chance:.0%} of its delayed singles share a crystal with a nearby prompt by chance, so the "
            "randoms are wrong; have the list written with shorter time blocks"
        )
        notices.append(Notice(f"{label}: {text}", casts_doubt=True))
    triples = counts["triples"]
    random_triples = randoms.estimated_triples(counts, "delayed_triples", config.coincide.delayed_windows)
    if triples and randoms.are_only_randoms(triples, random_triples):
        text = (
            f"it shows no gamma emitter: its {triples:,} triples are about as many as the {random_triples:,.0f} that "
            "randoms give, so their image means nothing; `reconstruct` images its doubles"
        )
        notices.append(Notice(f"{label}: {text}", casts_doubt=False))
    return notices
