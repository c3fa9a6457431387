"""Read singles from a ROOT file: find their tree, and read its runs as one table.

A tree may be split by run, as Singles, Singles_run1, Singles_run2 and so on. The name that those share is their stem.
"""

import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.tables import POSITION, SINGLES, Table, concat
from mplor_cli.events.singles.formats.layouts import ENABLE_SINGLES, NEEDS_SINGLES, find_names, missing_names
from mplor_cli.events.singles.formats.petsys import as_petsys, is_petsys_tree
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.baskets import Baskets, FlatBranch
from mplor_cli.io.products import KINDS, check_record
from mplor_cli.io.record import Record
from mplor_cli.io.root_reader import RootFile, Tree, damage_reported, open_input
from mplor_cli.io.spool import Spool
from mplor_cli.setup.config.files import Input

#: A tree's stem, and its run's number if it has one.
_RUN = re.compile(r"(.*?)(?:_run(\d+))?")
#: The names of trees that are read only if `input.tree` asks for them.
_NEVER_SINGLES = re.compile(r"(^|/)(hits?($|[^a-z])|opticaldata|pet_data)", re.IGNORECASE)
#: The names that GATE's tree output and PETsys give their trees.
_USUAL_NAMES = ("tree", "data")
#: Each branch keeps its latest basket, and a file may hold thousands of runs.
_MOST_OPEN_TREES = 16


class _Index(NamedTuple):
    """What the probe learned of one tree."""

    name: str
    rows: int
    baskets: list[Baskets] | None  # an RNTuple has none


class Trees:
    """A `RawTable` of one tree, or of many with the same branches laid end to end.

    Baskets are read straight from where the probe found them. uproot opens the file only for an RNTuple, or for a
    basket that is not plain.
    """

    def __init__(self, path: Path, dtypes: dict[str, np.dtype], index: Iterable[_Index]) -> None:
        self._path = path
        self._dtypes = dtypes
        self._index = list(index)
        self._first_rows = [0, *itertools.accumulate(tree.rows for tree in self._index)]
        self._handle = open_input(path)
        self._lock = threading.Lock()
        self._file: RootFile | None = None
        self._branches = lru_cache(_MOST_OPEN_TREES)(self._flat_branches)

    def _through_uproot(self, tree: str) -> Tree:
        """A tree as uproot reads it. The first call opens the file."""
        with self._lock:
            if self._file is None:
                self._file = RootFile(self._path)
            with self._file.lock:
                return self._file.tree(tree)

    def _flat_branches(self, number: int) -> dict[str, FlatBranch]:
        """Readers for the branches of the tree at this place in the index."""
        tree = self._index[number]

        def basket(branch: str, index: int) -> np.ndarray:
            return self._through_uproot(tree.name).basket(branch, index)

        return {baskets.name: FlatBranch(baskets, self._handle.fileno(), basket) for baskets in tree.baskets or ()}

    def _read_tree(self, number: int, names: Sequence[str], start: int, stop: int) -> Table:
        """Some rows of one tree, counted from its own first row."""
        tree = self._index[number]
        if tree.baskets is None:
            return self._through_uproot(tree.name).read(names, start, stop)
        return {name: self._branches(number)[name].read(start, stop) for name in names}

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """Some rows of the named branches. They may span several trees."""
        tables = []
        with damage_reported(self._path):
            for number, (tree_start, tree_stop) in enumerate(itertools.pairwise(self._first_rows)):
                first = max(start, tree_start)
                end = min(stop, tree_stop)
                if first < end:
                    tables.append(self._read_tree(number, names, first - tree_start, end - tree_start))
        if not tables:
            tables.append({name: np.empty(0, self._dtypes[name]) for name in names})
        return concat(tables)

    def close(self) -> None:
        self._branches.cache_clear()
        self._index.clear()
        self._handle.close()
        if self._file is not None:
            self._file.close()


def runs_by_tree(names: Sequence[str]) -> dict[str, list[str]]:
    """The trees' names by their stem, in the order of their runs. A name with no number comes first."""
    runs = defaultdict(list)
    for name in names:
        stem, run = _RUN.fullmatch(name).groups()  # type: ignore[union-attr]
        runs[stem].append((int(run or -1), name))
    return {stem: [name for _, name in sorted(numbered)] for stem, numbered in runs.items()}


class SeveralTreesError(InputError):
    """Several of a file's trees could hold the singles. It carries their names, and can be pickled."""

    def __init__(self, path: Path, trees: list[str]) -> None:
        super().__init__(
            f"{path}: several trees could hold the singles ({listed(trees)}); pick one with input.tree, or if they "
            f"are layers or parts of one scanner, read them together with input.tree: [{listed(trees)}]"
        )
        self.path = path
        self.trees = trees

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.path, self.trees)


def _choose_trees(file: RootFile, runs: dict[str, list[str]], settings: Input) -> tuple[Sequence[str], list[str]]:
    """The stems of the trees to read, and of others that could have been meant.

    `input.tree` decides if it is given, and else a tree named Singles. Otherwise exactly one tree must be likely.
    """
    if missing := [name for name in settings.trees if name not in runs]:
        raise InputError(f"{file.path}: input.tree names {missing[0]}, but the trees are {listed(runs)}")
    if settings.trees:
        return settings.trees, []

    trees = {stem: file.tree(names[0]) for stem, names in runs.items() if not _NEVER_SINGLES.search(stem)}
    usable = _usable_trees(trees, settings)
    if SINGLES in trees:
        return [SINGLES], [stem for stem in usable if stem != SINGLES]

    likely = usable
    if not likely:  # go by the name, so that the later error can say which branches the tree lacks
        likely = [stem for stem in trees if "singles" in stem.lower() or stem in _USUAL_NAMES or settings.columns]
    if len(likely) > 1:
        raise SeveralTreesError(file.path, likely)
    if not likely:
        raise InputError(
            f"{file.path}: no tree of singles, only {listed(runs)}; {ENABLE_SINGLES}, or name a tree of your own "
            f"with input.tree and its branches with input.columns; if it holds coincidences, {NEEDS_SINGLES}"
        )
    return likely, []


def _usable_trees(trees: dict[str, Tree], settings: Input) -> list[str]:
    """The stems of trees with every needed branch. Those with positions win, and then those not named like hits."""
    usable = [stem for stem, tree in trees.items() if not missing_names(tree.dtypes, settings)]
    if with_positions := [stem for stem in usable if _has_positions(trees[stem].dtypes, settings)]:
        usable = with_positions
    if not_hits := [stem for stem in usable if not is_named_like_hits(stem)]:
        usable = not_hits
    return usable


def _has_positions(dtypes: dict[str, np.dtype], settings: Input) -> bool:
    return POSITION[0] in find_names(dtypes, settings)


def is_named_like_hits(name: str) -> bool:
    """Whether a tree is named like hits: crystal_hits, PETHitsCollection and LYSOHit are, and White is not."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name).lower()  # LYSOHit becomes "lyso hit"
    has_word_hit = bool(re.search(r"(?<![a-z])hit(?![a-z])", words))
    return (has_word_hit or "hits" in name.lower()) and "single" not in words


def probe_root(path: Path, settings: Input, scratch: Path) -> Source:
    """Describe the singles in a ROOT file. They may be GATE's, PETsys's, mplor's or the user's own."""
    with RootFile(path) as file:
        return _source(file, settings, scratch)


def _singles_record(file: RootFile) -> Record | None:
    """The file's record, if mplor wrote it. Refuses an output of mplor that holds no singles."""
    record = file.record()
    if record is not None:
        check_record(record, file.path)
        if record.kind != "singles":
            description = KINDS[record.kind].description
            raise InputError(f"{file.path}: this step reads singles, but the file holds {description}")
    return record


def source_of_trees(file: RootFile, names: Sequence[str], scratch: Path) -> Source:
    """Describe some trees of an open file as one table, which has the branches that they all share."""
    trees = {name: file.tree(name) for name in names}
    first = trees[names[0]]
    dtypes = {
        name: dtype
        for name, dtype in first.dtypes.items()
        if all((name, dtype) in tree.dtypes.items() for tree in trees.values())
    }
    # The index waits in scratch space, since it holds values and there may be thousands of files.
    index = [_Index(name, tree.rows, tree.baskets()) for name, tree in trees.items() if tree.rows]
    opener = partial(Trees, file.path.absolute(), dtypes, Spool(scratch, index))
    rows = sum(tree.rows for tree in trees.values())
    return Source(f"ROOT tree {names[0]}", opener, rows, dtypes, first.left_out)


def _source(file: RootFile, settings: Input, scratch: Path) -> Source:
    """Describe the singles in an open file. Of several trees, only the branches that they all share are read."""
    path = file.path
    record = _singles_record(file)
    runs = runs_by_tree(file.trees)
    # The user's `input` section does not apply to a file that mplor wrote.
    stems, others = _choose_trees(file, runs, settings if record is None else Input())
    for stem in stems:
        if any(file.tree(name).dtypes != file.tree(runs[stem][0]).dtypes for name in runs[stem]):
            raise InputError(f"{path}: the runs of {stem} have different branches; simulate them again with one set")
    trees = {name: file.tree(name) for stem in stems for name in runs[stem]}
    source = source_of_trees(file, list(trees), scratch)
    dtypes = source.dtypes

    warnings = []
    if others:
        warnings.append(f"{path}: reading {stems[0]} and not {listed(others)}; input.tree picks another, or a list")
    if unshared := sorted({name for tree in trees.values() for name in tree.dtypes} - set(dtypes)):
        warnings.append(f"{path}: the trees {listed(stems)} differ in {listed(unshared)}; these branches are left out")
    description = f"ROOT tree {' + '.join(stems)}"
    if len(trees) > len(stems):
        description += f" in {len(trees)} runs"

    source = replace(source, description=description, record=record, warnings=warnings, trees=stems)
    uses_own_positions = _has_positions(dtypes, settings) and not settings.channels
    if record is None and is_petsys_tree(dtypes) and not uses_own_positions:
        return as_petsys(source)
    return source
