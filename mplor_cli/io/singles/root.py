"""Singles in a ROOT file: find the tree, and read its runs as one table."""

import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.config.schema import Input
from mplor_cli.errors import InputError, listed
from mplor_cli.events import SINGLES, Table, concat
from mplor_cli.io.baskets import Baskets, FlatBranch
from mplor_cli.io.products import KINDS, check_record
from mplor_cli.io.root_reader import RootFile, Tree, damage_reported, open_input
from mplor_cli.io.singles.layouts import ENABLE_SINGLES, missing_names
from mplor_cli.io.singles.source import RawTable, Source
from mplor_cli.io.spool import Spool

_RUN = re.compile(r"(.*?)(?:_run(\d+))?")
_NEVER_SINGLES = re.compile(r"(^|/)(hits?($|[^a-z])|opticaldata|pet_data)", re.IGNORECASE)


class RunTrees:
    """Trees with the same branches, read as if they were one."""

    def __init__(self, file: RootFile, names: Sequence[str]) -> None:
        self._file = file
        self._trees = [self._file.tree(name) for name in names]
        self._firsts = [0, *itertools.accumulate(tree.rows for tree in self._trees)]

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        spans = zip(self._trees, self._firsts, self._firsts[1:], strict=False)
        parts = [
            tree.read(names, max(start - a, 0), min(stop, b) - a) for tree, a, b in spans if a < stop and start < b
        ]
        return concat(parts or [self._trees[0].read(names, 0, 0)])

    def close(self) -> None:
        self._file.close()


class IndexedTree:
    """A TTree whose baskets were located by the probe. uproot opens it only for one that is not plain."""

    def __init__(self, path: Path, name: str, index: Spool[Baskets]) -> None:
        self._path, self._name, self._handle = path, name, open_input(path)
        self._branches = {baskets.name: FlatBranch(baskets, self._handle.fileno(), self._basket) for baskets in index}
        self._file: RootFile | None = None
        self._lock = threading.Lock()

    def _basket(self, branch: str, index: int) -> np.ndarray:
        with self._lock:
            self._file = self._file or RootFile(self._path)
            return self._file.tree(self._name).basket(branch, index)

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        with damage_reported(self._path):
            return {name: self._branches[name].read(start, stop) for name in names}

    def close(self) -> None:
        self._handle.close()
        if self._file is not None:
            self._file.close()


def _opener(file: RootFile, names: Sequence[str], scratch: Path) -> Callable[[], RawTable]:
    """The index waits in scratch space, since it holds values and there may be thousands of files."""
    tree = file.tree(names[0])
    if len(names) == 1 and tree.rows and (baskets := tree.baskets()):
        return partial(IndexedTree, file.path.absolute(), names[0], Spool(scratch, baskets))
    return partial(_reopened, file.path.absolute(), names)


def _reopened(path: Path, names: Sequence[str]) -> RunTrees:
    return RunTrees(RootFile(path), names)


def _runs_by_tree(names: Sequence[str]) -> dict[str, list[str]]:
    """Singles, Singles_run1, Singles_run2 ... are one tree."""
    runs = defaultdict(list)
    for name in names:
        stem, run = _RUN.fullmatch(name).groups()  # type: ignore[union-attr]
        runs[stem].append((int(run or -1), name))
    return {stem: [name for _, name in sorted(found)] for stem, found in runs.items()}


def _choose(file: RootFile, runs: dict[str, list[str]], settings: Input) -> tuple[str, Tree, list[str]]:
    """The singles tree's name, its first run, and other trees that could have been meant."""
    if settings.tree is not None:
        if settings.tree not in runs:
            raise InputError(f"{file.path}: input.tree names {settings.tree}, but the trees are {listed(runs)}")
        return settings.tree, file.tree(runs[settings.tree][0]), []
    trees = {stem: file.tree(names[0]) for stem, names in runs.items() if not _NEVER_SINGLES.search(stem)}
    usable = [stem for stem, tree in trees.items() if not missing_names(tree.dtypes, settings)]
    if SINGLES in trees:
        return SINGLES, trees[SINGLES], [stem for stem in usable if stem != SINGLES]
    likely = usable or [stem for stem in trees if "singles" in stem.lower() or stem == "tree" or settings.columns]
    if len(likely) > 1:
        raise InputError(
            f"{file.path}: several trees could hold the singles ({listed(likely)}); pick one with input.tree"
        )
    if not likely:
        raise InputError(
            f"{file.path}: no tree of singles, only {listed(runs)}; {ENABLE_SINGLES}, or name a tree of your own "
            "with input.tree and its branches with input.columns"
        )
    return likely[0], trees[likely[0]], []


def probe_root(path: Path, settings: Input, scratch: Path) -> Source:
    file = RootFile(path)
    try:
        return _source(file, settings, scratch)
    except BaseException:
        file.close()
        raise


def _source(file: RootFile, settings: Input, scratch: Path) -> Source:
    path, record = file.path, file.record()
    if record is not None:
        check_record(record, path)
        if record.kind != "singles":
            raise InputError(f"{path}: this step reads singles, but the file holds {KINDS[record.kind][0]}")
    runs = _runs_by_tree(file.trees)
    stem, first, others = _choose(file, runs, settings if record is None else Input())
    trees = [file.tree(name) for name in runs[stem]]
    if any(tree.dtypes != first.dtypes for tree in trees):
        raise InputError(f"{path}: the runs of {stem} have different branches; simulate them again with one set")
    warnings = [f"{path}: reading {stem} and not {listed(others)}; input.tree picks another"] if others else []
    return Source(
        f"ROOT tree {stem}" + (f" in {len(trees)} runs" if len(trees) > 1 else ""),
        _opener(file, runs[stem], scratch),
        sum(tree.rows for tree in trees),
        first.dtypes,
        first.left_out,
        record,
        warnings=warnings,
        opened=RunTrees(file, runs[stem]),
    )
