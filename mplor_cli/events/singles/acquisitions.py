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
from mplor_cli.events.singles.part import Part, probe, refuse_raw, stretches_of
from mplor_cli.io.record import CONSTANT, Record
from mplor_cli.running.job import Job
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.schema import Config, Input

_PROBES_WORTH_PROCESSES = 8
_FOV_HITS = 16_384


@dataclass(frozen=True)
class Acquisition:
    """Singles on one clock, which may pair with each other and with no others."""

    number: int
    load: Callable[[], Sequence[Part]]  # a simulated one is made only now
    size: int  # for the progress bar
    interleaved: bool = False


@dataclass(frozen=True)
class Singles:
    """All that a step reads."""

    acquisitions: list[Acquisition]
    columns: dict[str, np.dtype]
    inputs: list[dict[str, Any]]
    earlier: Record | None = None  # of the first file that mplor wrote
    unit: str = "singles"
    parts: Sequence[Part] = ()  # none if they are simulated as they are read


def _probe(settings: Input, scratch: Path, paths: tuple[Path, Path]) -> list[Part]:
    """Messages name the file as the user did, unless a remote worker cannot find it that way."""
    return probe(paths[0] if paths[0].absolute() == paths[1] else paths[1], settings, scratch)


def open_singles(job: Job, config: Config, scratch: Path, workers: Workers, groups: bool, blurs: bool) -> Singles:
    """Refuses a bad file before any work. `groups` and `blurs` say which ids will be needed."""
    if not job.paths:
        raise ConfigError("no input; name at least one file of singles")
    settings = config.input
    paths = sorted(job.paths, key=natural_key) if settings.combine == "sequence" else job.paths
    mapper = workers.map if len(paths) >= _PROBES_WORTH_PROCESSES else map
    first, *others = ((path, path.absolute()) for path in paths)
    # Workers that are forked after the first file find its kernels loaded, and its classes made.
    parts = _probe(settings, scratch, first)
    parts += itertools.chain.from_iterable(mapper(partial(_probe, settings, scratch), others))
    _warn_about(parts)
    records = [part.source.record for part in parts if part.source.record is not None]
    inputs = [{"path": part.label, "singles": part.rows, "fingerprint": part.fingerprint} for part in parts]
    for one, part in zip(inputs, parts, strict=True):
        one |= {CONSTANT: True} if part.source.record and part.source.record.has_constant_activity else {}
        one |= {"calibration": part.source.calibration} if part.source.calibration else {}
    columns = common_columns(parts, config, groups, blurs)
    return Singles(
        _acquisitions(parts, settings.combine, job.first_input), columns, inputs, next(iter(records), None), parts=parts
    )


def first_hits_mm(job: Job, config: Config, singles: Singles, scratch: Path) -> np.ndarray:
    """Hits of the first files of the whole job, so that every shard sees the same ones."""
    tables: list[Table] = []
    for path in job.all_paths or dict.fromkeys(Path(part.label) for part in singles.parts):
        try:
            parts = [part for part in singles.parts if part.label == str(path)] or probe(path, config.input, scratch)
            tables += [table for part in parts[:8] for table in stretches_of(part, MEASURED, _FOV_HITS, 4)]
        except InputError:  # the shard that has this file will say so
            continue
        if sum(map(rows, tables)) >= _FOV_HITS // 2:
            break
    return vectors(concat(tables), POSITION) if tables else np.empty((0, 3))


def _acquisitions(parts: list[Part], combine: str, first: int) -> list[Acquisition]:
    if combine == "separate" or len(parts) == 1:
        return [Acquisition(first + index, partial(list, [part]), part.rows) for index, part in enumerate(parts)]
    if combine == "interleave" and (mixed := [part for part in parts if "fileID" in part.layout]):
        raise InputError(f"{mixed[0].label}: already interleaved; interleave all the original files in one step")
    return [Acquisition(first, partial(list, parts), sum(part.rows for part in parts), combine == "interleave")]


def _warn_about(parts: list[Part]) -> None:
    for message in dict.fromkeys(message for part in parts for message in part.source.warnings):
        warn(message, casts_doubt=False)
    for message in dict.fromkeys(message for part in parts for message in part.source.doubts):
        warn(message)
    first_with: dict[str, Part] = {}
    copies = [part for part in parts if part.rows and first_with.setdefault(part.fingerprint, part) is not part]
    if copies:
        more = f" (and {len(copies) - 1} more files repeat another)" if len(copies) > 1 else ""
        original = first_with[copies[0].fingerprint].label
        warn(f"{copies[0].label} has the same content as {original}{more}; copies get the same noise and count twice")
    applied = [part.source.record and part.source.record.resolution_applied for part in parts]
    if odd := [part for part, blur in zip(parts, applied, strict=True) if blur != applied[0]]:
        warn(f"{odd[0].label} was not blurred like {parts[0].label}; later steps assume one resolution for all")


def needed_columns(part: Part, config: Config, groups: bool, blurs: bool) -> list[str]:
    """The columns that travel whatever `input.keep` says, since a step decides by them."""
    if groups or blurs:
        refuse_raw(part)
    by_event = config.coincide.group_by == "event"
    delays = blurs and adds_delay(config.blur)
    if ((by_event and groups) or delays) and "eventID" not in part.layout:
        key, cure = (
            ("blur.annihilation_delay_ps", "drop that key")
            if delays
            else ("coincide.group_by: event", "group by window")
        )
        raise InputError(f"{part.label}: has no event ids, which {key} needs; have GATE write them, or {cure}")
    needed = list(DECAY_IDS) if by_event or delays else []
    if config.coincide.min_sector_difference or config.coincide.delayed_min_sector_difference:
        needed.append(SECTOR_BRANCH)
    return [name for name in needed if name in part.layout]


def common_columns(parts: list[Part], config: Config, groups: bool, blurs: bool) -> dict[str, np.dtype]:
    wanted = [
        dict.fromkeys(
            [*kept_names(part.layout, config.input, part.label), *needed_columns(part, config, groups, blurs)]
        )
        for part in parts
    ]
    common = [name for name in wanted[0] if all(name in names for names in wanted)]
    if partial_names := sorted({name for names in wanted for name in names} - set(common)):
        if config.coincide.group_by == "event" and set(partial_names) & set(DECAY_IDS):
            raise InputError(
                f"only some inputs have {listed(set(partial_names) & set(DECAY_IDS))}, so decays cannot be told "
                "apart; run them separately"
            )
        warn(f"only some inputs have {listed(partial_names)}; these branches are left out", casts_doubt=False)
    return {name: np.result_type(*{part.layout[name].dtype for part in parts}) for name in common}
