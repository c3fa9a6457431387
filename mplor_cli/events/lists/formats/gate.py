"""Read GATE's trees of coincidences: the prompts, and the delayed ones if the file has them.

Their branches are those of the singles with a 1 or a 2 added, so the singles' layout serves for each end.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.tables import POSITION, SHARED, Table, concat, rows
from mplor_cli.events.lists.formats.source import TABLE_ROWS, ListSource
from mplor_cli.events.lists.rows import EXACT_KEYS, IS_DELAYED, KEY, NOMINAL_MEV
from mplor_cli.events.singles.formats.layouts import find_names, kept_names, layout_of, missing_names
from mplor_cli.events.singles.formats.root import is_named_like_hits, runs_by_tree, source_of_trees
from mplor_cli.events.singles.part import Part
from mplor_cli.io.root_reader import RootFile
from mplor_cli.setup.config.files import Input
from mplor_cli.setup.config.schema import Config

#: A branch of one end: its name, the end's number, and the axis that GATE 10 may put after that.
_OF_END = re.compile(r"(.+)([12])(_[XYZ])?")
#: Large odd numbers that mix the bits of a hit's coordinates into those of its time.
_MIXERS = (0x2545F4914F6CDD1D, 0x1B03738712FAD5C9, 0x369DEA0F31A53F85)


def _branches_by_end(names: Sequence[str]) -> tuple[dict[str, str], dict[str, str]]:
    """For each end, the tree's branches by the names that singles give them. Only those that both ends have count."""
    by_end: dict[str, dict[str, str]] = {"1": {}, "2": {}}
    for name in names:
        if match := _OF_END.fullmatch(name):
            by_end[match[2]][match[1] + (match[3] or "")] = name
    common = [name for name in by_end["1"] if name in by_end["2"]]
    shared = {name: name for name in names if name.lower() == "runid"}
    first, second = ({name: branches[name] for name in common} | shared for branches in by_end.values())
    return first, second


def _holds_coincidences(names: Sequence[str], settings: Input) -> bool:
    """Whether a tree with these branches has a time and a position for each of two ends."""
    first, _ = _branches_by_end(names)
    return {"time", *POSITION} <= set(find_names(first, settings))


def _chosen_trees(file: RootFile, runs: dict[str, list[str]], settings: Input) -> Sequence[str]:
    """The stems of the tree of prompts and of any delayed one. There are none if singles are to be read."""
    branches = {stem: list(file.tree(names[0]).dtypes) for stem, names in runs.items()}
    lists = [stem for stem in runs if _holds_coincidences(branches[stem], settings)]
    if settings.trees:
        return settings.trees if set(settings.trees) <= set(lists) and len(settings.trees) <= 2 else ()
    filled = [stem for stem in runs if any(file.tree(name).rows for name in runs[stem])]
    has_singles = any(not is_named_like_hits(stem) and not missing_names(branches[stem], settings) for stem in filled)
    if has_singles or not set(lists) & set(filled):
        return ()
    delayed = [stem for stem in lists if "delay" in stem.lower()]
    prompts = [stem for stem in lists if stem not in delayed]
    if len(prompts) != 1 or len(delayed) > 1:
        raise InputError(
            f"{file.path}: cannot tell which of its trees of coincidences to read ({listed(lists)}); name the prompts "
            "and then any delayed ones, as in input.tree: [Coincidences, delay]"
        )
    return [*prompts, *delayed]


def _ends_of_tree(file: RootFile, stem: str, runs: list[str], settings: Input, scratch: Path) -> list[Part]:
    """A tree's two ends, each as if it were a part with singles. With no energies, their layouts have none."""
    source = source_of_trees(file, runs, scratch)
    where = f"{file.path}: the ROOT tree {stem}"
    parts = []
    for branches in _branches_by_end(list(source.dtypes)):
        dtypes = {name: source.dtypes[branch] for name, branch in branches.items()}
        has_energies = "energy" in find_names(dtypes, settings)
        layout = layout_of(dtypes if has_energies else dtypes | {"energy": np.dtype("f4")}, settings, where)
        names = [name for name in kept_names(layout, settings, where) if has_energies or name != "energy"]
        layout = {name: layout[name]._replace(raw_name=branches[layout[name].raw_name]) for name in names}
        parts.append(Part(str(file.path), source, layout, 0, source.rows))
    return parts


def _key_of(end: Table) -> np.ndarray:
    """A number that two ends share only if they have the same time and place to the last bit."""
    key = np.ascontiguousarray(end["time"]).view(np.int64)
    for name, mixer in zip(POSITION, _MIXERS, strict=True):
        key = key + np.ascontiguousarray(end[name]).view(np.int32).astype(np.int64) * mixer  # it may overflow
    return key


def _rows(ends: Sequence[Table], is_delayed: bool) -> Table:
    """Make rows from the tables of their two ends."""
    first, second = ends
    table = {name: first[name] for name in SHARED if name in first}
    for number, end in enumerate(ends, start=1):
        with_energy = end if "energy" in end else end | {"energy": np.full(rows(end), NOMINAL_MEV)}
        table |= {f"{name}{number}": column for name, column in with_energy.items() if name not in SHARED}
        table[f"{KEY}{number}"] = _key_of(end)
    return table | {"time": np.minimum(first["time"], second["time"]), IS_DELAYED: np.full(rows(first), is_delayed)}


def _tables(trees: Sequence[Sequence[Part]]) -> Iterator[Table]:
    """The rows of the prompts' tree and of any delayed one. Each table has the same share of both."""
    steps = max(math.ceil(sum(first.rows for first, _ in trees) / TABLE_ROWS), 1)
    with ExitStack() as stack:
        opened = [stack.enter_context(closing(first.source.open())) for first, _ in trees]
        for step in range(steps):
            tables = []
            for number, (parts, raw) in enumerate(zip(trees, opened, strict=True)):
                start, stop = (parts[0].rows * edge // steps for edge in (step, step + 1))
                ends = [part.read(raw, list(part.layout), start, stop) for part in parts]
                tables.append(_rows(ends, is_delayed=number > 0))
            yield concat(tables)


def probe_gate(path: Path, head: bytes, config: Config, scratch: Path) -> ListSource | None:
    """Describe a ROOT file that has coincidences and no singles, or whose coincidences `input.tree` names."""
    if not head.startswith(b"root"):
        return None
    with RootFile(path) as file:
        runs = runs_by_tree(file.trees)
        stems = _chosen_trees(file, runs, config.input) if file.record() is None else ()
        trees = [_ends_of_tree(file, stem, runs[stem], config.input, scratch) for stem in stems]
    if not trees:
        return None
    layouts = [part.layout for part in itertools.chain.from_iterable(trees)]
    common = [name for name in layouts[0] if all(name in layout for layout in layouts)]
    trees = [[replace(part, layout={name: part.layout[name] for name in common}) for part in ends] for ends in trees]
    settings: dict[str, object] = {} if "energy" in common else {"coincide.unmeasured": ["energy"]}
    if len(trees) == 1:
        settings["coincide.delayed_windows"] = 0
    size = sum(first.rows for first, _ in trees)
    description = f"GATE's coincidences in {' and '.join(stems)}"
    return ListSource(path, description, partial(_tables, trees), size, EXACT_KEYS, settings)
