"""Check the input files, and arrange them as acquisitions."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed, warn
from mplor_cli.base.paths import natural_key
from mplor_cli.base.tables import DECAY_IDS, MEASURED, POSITION, SECTOR_BRANCH, Table, concat, rows, vectors
from mplor_cli.events.singles.blur import adds_delay
from mplor_cli.events.singles.formats.layouts import kept_names
from mplor_cli.events.singles.part import Part, probe, refuse_raw, sample_of_part
from mplor_cli.io.record import CONSTANT, Record
from mplor_cli.running.job import Job
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.files import Input
from mplor_cli.setup.config.schema import Config

#: From this many files on, the workers share the checking of them.
_PROBES_WORTH_PROCESSES = 8
#: To find the FOV, up to this many hits are sampled from each part. Files are read until they give half as many.
_FOV_HITS = 16_384
#: Those hits come from this many stretches of a part.
_FOV_STRETCHES = 4
#: Only so many of a file's parts are sampled.
_MOST_FOV_PARTS = 8


@dataclass(frozen=True)
class Acquisition:
    """Singles on one clock, which may pair with each other and with no others."""

    number: int  # its `inputID` in the outputs
    load: Callable[[], Sequence[Part]]  # gives its parts; simulated singles are made only then
    size: int  # in `Singles.unit`, for the progress bar and for sharing out the work
    interleaved: bool = False  # whether its parts cover the same time, and do not follow each other


@dataclass(frozen=True)
class Singles:
    """All the singles that a step reads, checked but not read yet."""

    acquisitions: list[Acquisition]
    columns: dict[str, np.dtype]  # those that are carried into the outputs
    inputs: list[dict[str, Any]]  # what the output's record will say of each part
    earlier: Record | None = None  # the record of the first input that mplor wrote
    unit: str = "singles"  # what the progress bar counts
    parts: Sequence[Part] = ()  # none if they are simulated as they are read


def _probe(settings: Input, scratch: Path, paths: tuple[Path, Path]) -> list[Part]:
    """Check one file, whose `paths` are the user's and the absolute one.

    Messages name the file as the user did, unless a remote worker cannot find it that way.
    """
    as_given, absolute = paths
    return probe(as_given if as_given.absolute() == absolute else absolute, settings, scratch)


def open_singles(job: Job, config: Config, scratch: Path, workers: Workers, groups: bool, blurs: bool) -> Singles:
    """Check a job's files of singles, so that a bad one is refused before any work, and arrange them as acquisitions.

    `groups` and `blurs` say what the step will do to the singles, and so which ids it needs.
    """
    if not job.paths:
        raise ConfigError("no input; name at least one file of singles")
    settings = config.input
    paths = sorted(job.paths, key=natural_key) if settings.combine == "sequence" else job.paths
    mapper = workers.map if len(paths) >= _PROBES_WORTH_PROCESSES else map
    first, *others = [(path, path.absolute()) for path in paths]
    # Workers that are forked after the first file find its kernels loaded, and its classes made.
    parts = _probe(settings, scratch, first)
    parts += itertools.chain.from_iterable(mapper(partial(_probe, settings, scratch), others))
    _warn_about(parts)
    records = [part.source.record for part in parts if part.source.record is not None]
    earlier = records[0] if records else None
    inputs = [_input_entry(part) for part in parts]
    columns = common_columns(parts, config, groups, blurs)
    acquisitions = _acquisitions(parts, settings.combine, job.first_input)
    return Singles(acquisitions, columns, inputs, earlier, parts=parts)


def _input_entry(part: Part) -> dict[str, Any]:
    """What an output's record says of one part of its input."""
    entry: dict[str, Any] = {"path": part.label, "singles": part.rows, "fingerprint": part.fingerprint}
    if part.source.record and part.source.record.has_constant_activity:
        entry[CONSTANT] = True
    if part.source.calibration:
        entry["calibration"] = part.source.calibration
    return entry


def first_hits_mm(job: Job, config: Config, singles: Singles, scratch: Path) -> np.ndarray:
    """A sample of hits to find the FOV from, as (n, 3).

    They come from the first files of the whole job, so that every shard sees the same ones.
    """
    paths = job.all_paths
    if not paths:
        paths = list(dict.fromkeys(Path(part.label) for part in singles.parts))
    tables: list[Table] = []
    for path in paths:
        try:
            parts = [part for part in singles.parts if part.label == str(path)]
            if not parts:  # the file is another shard's
                parts = probe(path, config.input, scratch)
            samples = [sample_of_part(part, MEASURED, _FOV_HITS, _FOV_STRETCHES) for part in parts[:_MOST_FOV_PARTS]]
        except InputError:  # the shard that has this file will say so
            continue
        tables += itertools.chain.from_iterable(samples)
        if sum(map(rows, tables)) >= _FOV_HITS // 2:
            break
    return vectors(concat(tables), POSITION) if tables else np.empty((0, 3))


def _acquisitions(parts: list[Part], combine: str, first: int) -> list[Acquisition]:
    """Arrange parts as `input.combine` says: each as an acquisition, or all as one. Numbers count from `first`."""
    if combine == "separate" or len(parts) == 1:
        return [Acquisition(first + index, partial(list, [part]), part.rows) for index, part in enumerate(parts)]
    interleaved = combine == "interleave"
    already_interleaved = [part for part in parts if "fileID" in part.layout]
    if interleaved and already_interleaved:
        raise InputError(
            f"{already_interleaved[0].label}: already interleaved; interleave all the original files in one step"
        )
    return [Acquisition(first, partial(list, parts), sum(part.rows for part in parts), interleaved)]


def _warn_about(parts: list[Part]) -> None:
    """Pass on the readers' warnings, each once. Also warn of copies, and of parts that were blurred differently."""
    for message in dict.fromkeys(message for part in parts for message in part.source.warnings):
        warn(message, casts_doubt=False)
    for message in dict.fromkeys(message for part in parts for message in part.source.doubts):
        warn(message)

    originals: dict[str, Part] = {}  # the first part with each fingerprint
    copies = []
    for part in parts:
        if part.rows and originals.setdefault(part.fingerprint, part) is not part:
            copies.append(part)
    if copies:
        more = f" (and {len(copies) - 1} more files repeat another)" if len(copies) > 1 else ""
        original = originals[copies[0].fingerprint].label
        warn(f"{copies[0].label} has the same content as {original}{more}; copies get the same noise and count twice")

    applied = [part.source.record.resolution_applied if part.source.record else None for part in parts]
    if unlike := [part for part, blur in zip(parts, applied, strict=True) if blur != applied[0]]:
        warn(f"{unlike[0].label} was not blurred like {parts[0].label}; later steps assume one resolution for all")


def needed_columns(part: Part, config: Config, groups: bool, blurs: bool) -> list[str]:
    """The columns that are kept whatever `input.keep` says, since a step decides by them.

    It refuses a part that the step cannot use: one with raw charges, or without the event ids that are needed.
    """
    if groups or blurs:
        refuse_raw(part)
    by_event = config.coincide.group_by == "event"
    delays = blurs and adds_delay(config.blur)
    if ((by_event and groups) or delays) and "eventID" not in part.layout:
        key = "blur.annihilation_delay_ps" if delays else "coincide.group_by: event"
        cure = "drop that key" if delays else "group by window"
        raise InputError(f"{part.label}: has no event ids, which {key} needs; have GATE write them, or {cure}")
    needed = list(DECAY_IDS) if by_event or delays else []
    if config.coincide.min_sector_difference or config.coincide.delayed_min_sector_difference:
        needed.append(SECTOR_BRANCH)
    return [name for name in needed if name in part.layout]


def common_columns(parts: list[Part], config: Config, groups: bool, blurs: bool) -> dict[str, np.dtype]:
    """The columns to carry into the outputs, with types that suit every part. Any that a part lacks is left out."""
    wanted = []
    for part in parts:
        kept = kept_names(part.layout, config.input, part.label)
        needed = needed_columns(part, config, groups, blurs)
        wanted.append(dict.fromkeys([*kept, *needed]))
    common = [name for name in wanted[0] if all(name in names for names in wanted)]
    if unshared := sorted({name for names in wanted for name in names} - set(common)):
        unshared_ids = set(unshared) & set(DECAY_IDS)
        if config.coincide.group_by == "event" and unshared_ids:
            raise InputError(
                f"only some inputs have {listed(unshared_ids)}, so decays cannot be told apart; run them separately"
            )
        warn(f"only some inputs have {listed(unshared)}; these branches are left out", casts_doubt=False)
    return {name: np.result_type(*{part.layout[name].dtype for part in parts}) for name in common}
