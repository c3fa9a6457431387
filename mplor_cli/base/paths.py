"""The files that a user names."""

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
    """Sorts a.root, a_1.root, a_2.root, a_10.root."""
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path.with_suffix(""))))
    ]


def expand(inputs: Inputs) -> list[Path]:
    """The files that names and patterns stand for. A name that exists is never a pattern."""
    paths: list[Path] = []
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        name = os.fspath(given)
        matches = [name] if os.path.exists(name) else glob.glob(os.path.expanduser(name), recursive=True)
        if not matches:
            raise InputError(f"{name}: no such file; check the path")
        paths += sorted(map(Path, sorted(matches)), key=lambda path: natural_key(path.absolute()))
    seen: dict[tuple[int, int], Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: a link to a file that is gone; mend or remove it")
        status = path.stat()
        if (status.st_dev, status.st_ino) in seen:
            raise InputError(f"{path}: the same file as {seen[status.st_dev, status.st_ino]}; name each input once")
        seen[status.st_dev, status.st_ino] = path
    return paths


def stamp_of(path: Path) -> tuple[object, ...]:
    """Changes whenever the file does."""
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns
