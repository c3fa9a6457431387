"""Singles in a ROOT file: find the tree, and read its runs as one table."""

import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.tables import POSITION, SINGLES, Table, concat
from mplor_cli.events.singles.formats.layouts import ENABLE_SINGLES, find_names, missing_names
from mplor_cli.events.singles.formats.petsys import as_petsys, is_petsys_tree
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.baskets import Baskets, FlatBranch
from mplor_cli.io.products import KINDS, check_record
from mplor_cli.io.root_reader import RootFile, Tree, damage_reported, open_input
from mplor_cli.io.spool import Spool
from mplor_cli.setup.config.schema import Input

_RUN = re.compile(r"(.*?)(?:_run(\d+))?")
_NEVER_SINGLES = re.compile(r"(^|/)(hits?($|[^a-z])|opticaldata|pet_data)", re.IGNORECASE)
#: Of GATE's tree output, and of PETsys.
_USUAL_NAMES = ("tree", "data")
#: Each branch keeps its latest basket, and a file may hold thousands of runs.
_MOST_OPEN_TREES = 16


class _Index(NamedTuple):
    """What the probe learned of one tree."""

    name: str
    rows: int
    baskets: list[Baskets] | None  # an RNTuple has none


class Trees:
    """One tree, or many with the same branches, read as one table.

    Baskets are read straight from where the probe found them. uproot opens the file only for an
    RNTuple, or for a basket that is not plain.
    """

    def __init__(self, path: Path, dtypes: dict[str, np.dtype], index: Iterable[_Index]) -> None:
        self._path = path
        self._dtypes = dtypes
        self._index = list(index)
        self._firsts = [0, *itertools.accumulate(tree.rows for tree in self._index)]
        self._handle = open_input(path)
        self._lock = threading.Lock()
        self._file: RootFile | None = None
        self._branches = lru_cache(_MOST_OPEN_TREES)(self._flat_branches)

    def _through_uproot(self, tree: str) -> Tree:
        with self._lock:
            self._file = self._file or RootFile(self._path)
            with self._file.lock:
                return self._file.tree(tree)

    def _flat_branches(self, number: int) -> dict[str, FlatBranch]:
        tree = self._index[number]

        def basket(branch: str, index: int) -> np.ndarray:
            return self._through_uproot(tree.name).basket(branch, index)

        return {baskets.name: FlatBranch(baskets, self._handle.fileno(), basket) for baskets in tree.baskets or ()}

    def _read_tree(self, number: int, names: Sequence[str], start: int, stop: int) -> Table:
        if self._index[number].baskets is None:
            return self._through_uproot(self._index[number].name).read(names, start, stop)
        return {name: self._branches(number)[name].read(start, stop) for name in names}

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        with damage_reported(self._path):
            parts = [
                self._read_tree(number, names, max(start, first) - first, min(stop, end) - first)
                for number, (first, end) in enumerate(itertools.pairwise(self._firsts))
                if max(start, first) < min(stop, end)
            ]
        return concat(parts or [{name: np.empty(0, self._dtypes[name]) for name in names}])

    def close(self) -> None:
        self._branches.cache_clear()
        self._index.clear()
        self._handle.close()
        if self._file is not None:
            self._file.close()


def _runs_by_tree(names: Sequence[str]) -> dict[str, list[str]]:
    """Singles, Singles_run1, Singles_run2 ... are one tree."""
    runs = defaultdict(list)
    for name in names:
        stem, run = _RUN.fullmatch(name).groups()  # type: ignore[union-attr]
        runs[stem].append((int(run or -1), name))
    return {stem: [name for _, name in sorted(found)] for stem, found in runs.items()}


class SeveralTreesError(InputError):
    def __init__(self, path: Path, trees: list[str]) -> None:
        super().__init__(
            f"{path}: several trees could hold the singles ({listed(trees)}); pick one with input.tree, or if they "
            f"are layers or parts of one scanner, read them together with input.tree: [{listed(trees)}]"
        )
        self.path = path
        self.trees = trees

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.path, self.trees)


def _choose(file: RootFile, runs: dict[str, list[str]], settings: Input) -> tuple[Sequence[str], list[str]]:
    """The trees of singles, and others that could have been meant."""
    if missing := [name for name in settings.trees if name not in runs]:
        raise InputError(f"{file.path}: input.tree names {missing[0]}, but the trees are {listed(runs)}")
    if settings.trees:
        return settings.trees, []
    trees = {stem: file.tree(names[0]) for stem, names in runs.items() if not _NEVER_SINGLES.search(stem)}
    usable = [stem for stem, tree in trees.items() if not missing_names(tree.dtypes, settings)]
    usable = [stem for stem in usable if POSITION[0] in find_names(trees[stem].dtypes, settings)] or usable
    usable = [stem for stem in usable if not names_hits(stem)] or usable
    if SINGLES in trees:
        return [SINGLES], [stem for stem in usable if stem != SINGLES]
    likely = usable or [stem for stem in trees if "singles" in stem.lower() or stem in _USUAL_NAMES or settings.columns]
    if len(likely) > 1:
        raise SeveralTreesError(file.path, likely)
    if not likely:
        raise InputError(
            f"{file.path}: no tree of singles, only {listed(runs)}; {ENABLE_SINGLES}, or name a tree of your own "
            "with input.tree and its branches with input.columns"
        )
    return likely, []


def names_hits(name: str) -> bool:
    """Whether a tree is named like hits: crystal_hits, PETHitsCollection and LYSOHit are, and White is not."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).lower()
    return bool(re.search(r"(?<![a-z])hit(?![a-z])", words) or "hits" in name.lower()) and "single" not in words


def probe_root(path: Path, settings: Input, scratch: Path) -> Source:
    with RootFile(path) as file:
        return _source(file, settings, scratch)


def _source(file: RootFile, settings: Input, scratch: Path) -> Source:
    path = file.path
    record = file.record()
    if record is not None:
        check_record(record, path)
        if record.kind != "singles":
            raise InputError(f"{path}: this step reads singles, but the file holds {KINDS[record.kind][0]}")
    runs = _runs_by_tree(file.trees)
    stems, others = _choose(file, runs, settings if record is None else Input())
    for stem in stems:
        if any(file.tree(name).dtypes != file.tree(runs[stem][0]).dtypes for name in runs[stem]):
            raise InputError(f"{path}: the runs of {stem} have different branches; simulate them again with one set")
    trees = {name: file.tree(name) for stem in stems for name in runs[stem]}
    first = next(iter(trees.values()))
    dtypes = {
        name: kind
        for name, kind in first.dtypes.items()
        if all((name, kind) in t.dtypes.items() for t in trees.values())
    }
    warnings = (
        [f"{path}: reading {stems[0]} and not {listed(others)}; input.tree picks another, or a list"] if others else []
    )
    if unshared := sorted({name for tree in trees.values() for name in tree.dtypes} - set(dtypes)):
        warnings.append(f"{path}: the trees {listed(stems)} differ in {listed(unshared)}; these branches are left out")
    # The index waits in scratch space, since it holds values and there may be thousands of files.
    index = [_Index(name, tree.rows, tree.baskets()) for name, tree in trees.items() if tree.rows]
    source = Source(
        f"ROOT tree {' + '.join(stems)}" + (f" in {len(trees)} runs" if len(trees) > len(stems) else ""),
        partial(Trees, path.absolute(), dtypes, Spool(scratch, index)),
        sum(tree.rows for tree in trees.values()),
        dtypes,
        first.left_out,
        record,
        warnings=warnings,
        trees=stems,
    )
    is_placed = POSITION[0] in find_names(dtypes, settings) and not settings.channels
    return as_petsys(source) if record is None and is_petsys_tree(dtypes) and not is_placed else source
