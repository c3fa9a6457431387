"""Turn the names and patterns that a user gives into a checked, ordered list of files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mplor_cli.base.errors import InputError

PathLike = str | os.PathLike[str]
Inputs = PathLike | Iterable[PathLike]


def natural_key(path: Path) -> list[Any]:
    """A sort key that compares digits as numbers, for the order a.root, a_1.root, a_2.root, a_10.root."""
    parts = re.split(r"(\d+)", str(path.with_suffix("")))  # text and digits in turn
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def expand(inputs: Inputs) -> list[Path]:
    """The files that names and patterns stand for. A name that exists is never a pattern.

    The inputs keep their order, and each pattern's matches are in natural order.
    """
    names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths: list[Path] = []
    for given in names:
        name = os.fspath(given)
        matches = [name] if os.path.exists(name) else glob.glob(os.path.expanduser(name), recursive=True)
        if not matches:
            raise InputError(f"{name}: no such file; check the path")
        paths += sorted(map(Path, sorted(matches)), key=lambda path: natural_key(path.absolute()))
    _refuse_broken_links_and_repeats(paths)
    return paths


def _refuse_broken_links_and_repeats(paths: Iterable[Path]) -> None:
    seen: dict[tuple[int, int], Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: a link to a file that is gone; mend or remove it")
        status = path.stat()
        inode = (status.st_dev, status.st_ino)
        if inode in seen:
            raise InputError(f"{path}: the same file as {seen[inode]}; name each input once")
        seen[inode] = path


def stamp_of(path: Path) -> tuple[object, ...]:
    """A file's resolved path, size and times, which together change whenever the file does."""
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
