"""Add up what `evaluate` counts in several list-mode files, if they can stand for one result."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.setup.config.schema import Config


@dataclass
class FilePool:
    """The counts of each of some list-mode files. `config` is the first one's, and `record` is the report's."""

    config: Config
    record: Record
    counts: dict[Path, Counter[str]] = field(default_factory=dict)

    @property
    def total(self) -> Counter[str]:
        """The counts of all the files together."""
        total: Counter[str] = Counter()
        for counts in self.counts.values():
            total.update(counts)
        return total

    @classmethod
    def of(cls, job: Invocation, paths: Sequence[Path], kind: str, counted: Callable[[Product], Counter[str]]) -> Self:
        """Count some files of one kind with `counted`, and warn if singles repeat or shards are missing."""
        pool = None
        first = paths[0]
        first_holder: dict[str, Path] = {}  # by the fingerprint of a file of singles
        repeats = []
        shards = set()
        for path in paths:
            with Product(path, kind) as source:
                config = source.config(job.config)
                if pool is None:
                    pool = cls(config, job.record("report", config, source.info))
                    pool.record.inputs = []
                else:
                    pool.record.counts.update(source.info.counts)
                    pool.record.doubts = joined_doubts(pool.record.doubts, source.info.doubts)
                pool.record.inputs.append({"path": str(path), "inputs": source.info.inputs})
                _check_same_settings(config, path, pool.config, first)
                pool.counts[path] = counted(source)
                for fingerprint in singles_behind(source.info):
                    holder = first_holder.setdefault(fingerprint, path)
                    if holder != path:
                        repeats.append((path, holder))
                shards.add(tuple(source.info.job.get("shard") or ()))
        assert pool is not None
        if repeats:
            later, earlier = repeats[0]
            warn(
                f"{later} and {earlier} come from the same singles, so those count twice and the errors are too "
                "small; leave one out"
            )
        _warn_about_shards(shards, first)
        return pool


def _settings(config: Config) -> dict[str, Any]:
    """The settings that pooled files must share. Jobs may differ in seed, model and FOV, which follow their data."""
    sections = {name: getattr(config, name) for name in ("resolution", "blur", "coincide")}
    return {"isotope": config.emitter_names if config.isotope else None} | sections


def _check_same_settings(config: Config, path: Path, first_config: Config, first_path: Path) -> None:
    """Refuse a file whose events were made in another way than the first one's."""
    first_settings = _settings(first_config)
    for name, value in _settings(config).items():
        if value != first_settings[name]:
            raise InputError(
                f"{path}: its {name} differs from that of {first_path}, so one accuracy cannot stand for both; "
                "evaluate them apart"
            )


def singles_behind(record: Record) -> list[str]:
    """The fingerprints of the files of singles that a file was made from. Empty ones are left out."""
    return [origin["fingerprint"] for origin in _origins(record.inputs) if origin.get("singles") != 0]


def _origins(inputs: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The files of singles behind a record's inputs."""
    for entry in inputs:
        if "fingerprint" in entry:
            yield entry
        else:
            yield from _origins(entry.get("inputs", []))


def _warn_about_shards(shards: set[tuple[int, ...]], first: Path) -> None:
    """Warn if the files are several shards of one run, but not all. A shard is (number, total), and () is none."""
    totals = {shard[1:] for shard in shards}
    if len(shards) > 1 and len(totals) == 1:
        (total,) = totals.pop()
        missing = [number for number in range(1, total + 1) if (number, total) not in shards]
        if missing:
            warn(f"{first}: one of {total} shards, of which {listed(missing)} did not come; run or name them too")
