"""read and iterate."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed, warn
from mplor_cli.base.paths import Inputs
from mplor_cli.base.tables import COINCIDENCES, SINGLES, TRIPLES, Table, concat, rows
from mplor_cli.events.arrays.conversion import Stretch, array_of, origin
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import open_singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.events.singles.part import UNCALIBRATED
from mplor_cli.io.products import KINDS, Product, record_in
from mplor_cli.io.record import Record
from mplor_cli.running.outputs import temporary_scratch
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.setup.config.loader import ConfigLike, as_config, changed

if TYPE_CHECKING:
    import awkward as ak


class _Chunk(NamedTuple):
    table: Table
    record: Record | None
    stretch: Stretch | None = None
    origin: dict[str, int] | None = None


def read(path: Inputs, tree: str | None = None, config: ConfigLike = None) -> "ak.Array":
    """Read a file whole, with GATE 9's names and units: `time` in s, `energy` in MeV and `globalPosX/Y/Z` in mm.

    Args:
        path: Singles in any format that mplor reads, or a ROOT file that it wrote. A pattern or a list names several.
        tree: The tree to read. By default it is the singles, a list-mode's `Coincidences`, or the `Triples` that
            `coincide` wrote.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. Its `input` section says how to read
            singles.

    Returns:
        An awkward array with one record for each row, in the file's order.
    """
    chunks = list(_chunks(path, tree, config))
    stretches = list[Stretch]()
    if any(set(chunk.table) != set(chunks[0].table) for chunk in chunks):
        raise InputError("the files have different branches; read them one by one")
    for new in filter(None, (chunk.stretch for chunk in chunks)):
        stretches.append(stretches.pop()._replace(rows=new.first_row + new.rows) if new.first_row else new)
    origins = {key: number for chunk in chunks for key, number in (chunk.origin or {}).items()}
    return array_of(concat(chunk.table for chunk in chunks), chunks[0].record, stretches, origins=origins)


def iterate(inputs: Inputs, tree: str | None = None, config: ConfigLike = None) -> Iterator["ak.Array"]:
    """As `read`, but in chunks, so that memory does not grow with the input.

    A chunk can end in the middle of a decay. So use `group` on whole files, where that matters.

    Args:
        inputs: A path, a pattern such as `"jobs/*.root"`, or a list of them.
        tree: The tree to read, as for `read`.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. No chunk is longer than
            `input.chunk_rows`.

    Yields:
        Awkward arrays of records, each from one file.
    """
    for table, record, stretch, origins in _chunks(inputs, tree, config):
        yield array_of(table, record, [stretch] if stretch else [], origins=origins)


def _chunks(inputs: Inputs, tree: str | None, config: ConfigLike) -> Iterator[_Chunk]:
    if tree is not None and (not isinstance(tree, str) or tree.endswith((".yaml", ".yml"))):
        raise ConfigError("the second argument is a tree's name; give the config as config=...")
    job = Invocation("read", inputs, config, None)
    record = record_in(job.paths[0]) if job.paths else None
    if record is None:
        yield from _singles(Invocation("read", job.paths, _with_tree(config, tree), None))
    elif record.kind == "singles" and tree in (None, SINGLES):
        yield from _singles(job)
    else:
        for path in job.paths:
            yield from _own_tree(path, record.kind, tree, job.config.input.chunk_rows)


def _with_tree(config: ConfigLike, tree: str | None) -> ConfigLike:
    return config if tree is None else changed(as_config(config), {"input.tree": tree})


def _singles(job: Invocation) -> Iterator[_Chunk]:
    with temporary_scratch() as scratch:
        singles = open_singles(job, job.config, scratch, Workers(1, Cluster()), groups=False, blurs=False)
        warn(*[f"{part.label}: {UNCALIBRATED}" for part in singles.parts if part.source.is_raw][:1])
        plan = Plan(job.config, singles.columns, scratch, blurs=False, groups=False)
        for acquisition in singles.acquisitions:
            with closing(Reader(acquisition, plan, job.options.cores)) as reader:
                warn(*reader.survey()[1])
                for block, table in reader.untouched():
                    number = acquisition.number
                    fingerprint = reader.parts[block.part].fingerprint
                    table = {"inputID": np.full(rows(table), number, np.int32)} | table
                    stretch = Stretch(number, fingerprint, block.start, rows(table))
                    yield _Chunk(table, singles.earlier, stretch, origin(number, reader.parts))


def _own_tree(path: Path, kind: str, tree: str | None, chunk_rows: int) -> Iterator[_Chunk]:
    with Product(path, *([kind] if kind in KINDS else KINDS)) as file:
        name = tree or (TRIPLES if kind == "coincidences" else COINCIDENCES)
        if name not in file.trees:
            raise InputError(f"{path}: has no tree {name}; choose one of {listed(file.trees)}")
        for table in file.tables(name, rows=chunk_rows):
            yield _Chunk(table, file.info)
