"""`read` and `iterate`, which give files of singles and mplor's own outputs as awkward arrays."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed, warn
from mplor_cli.base.paths import Inputs
from mplor_cli.base.tables import COINCIDENCES, SINGLES, TRIPLES, Table, concat, rows
from mplor_cli.events.arrays.conversion import FileRows, array_of, origin
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import open_singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.events.singles.part import UNCALIBRATED
from mplor_cli.io.products import KINDS, Product, record_in
from mplor_cli.io.record import Record
from mplor_cli.running.outputs import temporary_scratch
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.setup.config.loader import ConfigLike, as_config, with_overrides

if TYPE_CHECKING:
    import awkward as ak


class _Chunk(NamedTuple):
    """Some rows of one file, and what goes into their array's `attrs`. Only singles have the last two."""

    table: Table
    record: Record | None
    stretch: FileRows | None = None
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
    if any(set(chunk.table) != set(chunks[0].table) for chunk in chunks):
        raise InputError("the files have different branches; read them one by one")
    origins: dict[str, int] = {}
    for chunk in chunks:
        if chunk.origin:
            origins |= chunk.origin
    table = concat(chunk.table for chunk in chunks)
    return array_of(table, chunks[0].record, _joined_stretches(chunks), origins=origins)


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


def _joined_stretches(chunks: list[_Chunk]) -> list[FileRows]:
    """The chunks' stretches, joined into one for each part that was read."""
    stretches: list[FileRows] = []
    for chunk in chunks:
        stretch = chunk.stretch
        if stretch is None:
            continue
        if stretch.first_row == 0:
            stretches.append(stretch)
        else:
            stretches[-1] = stretches[-1]._replace(rows=stretch.first_row + stretch.rows)
    return stretches


def _chunks(inputs: Inputs, tree: str | None, config: ConfigLike) -> Iterator[_Chunk]:
    """The inputs' rows in chunks. The first file decides whether they are read as singles, or as a tree of mplor's."""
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
            yield from _output_tree(path, record.kind, tree, job.config.input.chunk_rows)


def _with_tree(config: ConfigLike, tree: str | None) -> ConfigLike:
    return config if tree is None else with_overrides(as_config(config), {"input.tree": tree})


def _singles(job: Invocation) -> Iterator[_Chunk]:
    """Every row of a job's files of singles, with its `inputID`. Invalid singles are not dropped."""
    with temporary_scratch() as scratch:
        singles = open_singles(job, job.config, scratch, Workers(1, Cluster()), groups=False, blurs=False)
        if raw_parts := [part for part in singles.parts if part.source.is_raw]:
            warn(f"{raw_parts[0].label}: {UNCALIBRATED}")
        plan = Plan(job.config, singles.columns, scratch, blurs=False, groups=False)
        for acquisition in singles.acquisitions:
            with closing(Reader(acquisition, plan, job.options.cores)) as reader:
                _, warnings = reader.survey()
                warn(*warnings)
                for block, table in reader.untouched():
                    number = acquisition.number
                    fingerprint = reader.parts[block.part].fingerprint
                    table = {"inputID": np.full(rows(table), number, np.int32)} | table
                    stretch = FileRows(number, fingerprint, block.start, rows(table))
                    yield _Chunk(table, singles.earlier, stretch, origin(number, reader.parts))


def _output_tree(path: Path, kind: str, tree: str | None, chunk_rows: int) -> Iterator[_Chunk]:
    """The rows of one tree of a file that mplor wrote. By default it is the triples, or the list-mode."""
    accepted_kinds = [kind] if kind in KINDS else list(KINDS)
    default_tree = TRIPLES if kind == "coincidences" else COINCIDENCES
    with Product(path, *accepted_kinds) as file:
        name = tree or default_tree
        if name not in file.trees:
            raise InputError(f"{path}: has no tree {name}; choose one of {listed(file.trees)}")
        for table in file.tables(name, rows=chunk_rows):
            yield _Chunk(table, file.info)
