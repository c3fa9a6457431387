"""Results that are slow to compute, kept between runs. What was used longest ago goes when the cache is full.

The cache's folder may hold the user's own files too. So a file is deleted only if it shows that mplor wrote it.
"""

import contextlib
import mmap
import os
import pickle
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from mplor_cli.base.digests import code_digest, digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.base.jit import cache_folder

Value = TypeVar("Value")
#: The cache's subfolder for results.
_RESULTS = "results"
#: The cache's subfolder for the loops that numba has compiled.
_KERNELS = "kernels"
#: The name of a result's file, and of the folder with one module's compiled loops.
_DIGEST = re.compile(r"[0-9a-f]{16}")
#: Starts the name of a result while it is written. A job that is killed leaves it behind.
_PARTIAL = ".mplor-partial-"
#: The environment variable that sets the cache's size.
_LIMIT_VARIABLE = "MPLOR_CACHE_GB"
#: The cache's size by default, which holds about ten scans.
_DEFAULT_GB = 2.0
#: A result's file starts with a CRC-32 of the pickle that follows.
_CHECKSUM_BYTES = 4


def _limit_bytes() -> float:
    """The most that the cache may hold, as the environment sets it."""
    text = os.environ.get(_LIMIT_VARIABLE, "").strip()
    with contextlib.suppress(ValueError):
        limit_gb = float(text) if text else _DEFAULT_GB
        if limit_gb >= 0:
            return limit_gb * 1e9
    raise ConfigError(f"{_LIMIT_VARIABLE} is {text[:40]!r}; give the cache's size as a number of gigabytes, such as 2")


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECKSUM_BYTES)


def _is_intact(stored: memoryview) -> bool:
    """Whether these bytes are a checksum, and then the pickle that it belongs to."""
    content = stored[_CHECKSUM_BYTES:]
    return content[:1] == pickle.PROTO and stored[:_CHECKSUM_BYTES] == _checksum(content)


def cached(compute: Callable[[], Value], module: str, *settings: object) -> Value:
    """Return the value from an earlier run with the same settings and the same code behind `module`, or compute it.

    `settings` must hold everything else that the value depends on. A cache that fails is passed over. A value that
    would take half the cache or more is not stored.
    """
    folder = cache_folder()
    limit_bytes = _limit_bytes()
    if folder is None or not limit_bytes:
        return compute()
    path = folder / _RESULTS / digest_of(code_digest(module), module, settings)
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):
        stored = memoryview(path.read_bytes())
        if _is_intact(stored):
            os.utime(path)  # marks it as just used
            earlier_value: Value = pickle.loads(stored[_CHECKSUM_BYTES:])
            return earlier_value
    value = compute()
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        if len(content) < limit_bytes / 2:
            _make_room(folder, limit_bytes - len(content))
            _write(path, content)
    return value


def _write(path: Path, content: bytes) -> None:
    """Write a result under a temporary name and rename it, so that no other job reads half of it."""
    descriptor, name = tempfile.mkstemp(prefix=_PARTIAL, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.writelines([_checksum(content), content])
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


class _Entry(NamedTuple):
    """A result, or one module's compiled loops. Entries sort by the time of their last use."""

    used_ns: int
    size_bytes: int
    path: Path


def _compiled_loops(folder: Path) -> list[Path]:
    """The index and data files that numba wrote for one module."""
    return [path for path in folder.glob("*/*.nb[ic]") if not path.parent.is_symlink()]


def _entries(folder: Path) -> Iterator[_Entry]:
    """The cache's entries: whatever is named like a result, or like a folder of compiled loops."""
    for path in (*(folder / _RESULTS).glob("*"), *(folder / _KERNELS).glob("*")):
        if path.is_symlink() or not (_DIGEST.fullmatch(path.name) or path.name.startswith(_PARTIAL)):
            continue
        with contextlib.suppress(OSError):
            files = _compiled_loops(path) if path.parent.name == _KERNELS else [path]
            yield _Entry(path.stat().st_mtime_ns, sum(file.stat().st_size for file in files), path)


def _delete_result(path: Path) -> None:
    """Delete a file if its checksum, or its name as a partial one, shows that it is a result."""
    if not path.name.startswith(_PARTIAL):
        with path.open("rb") as file:
            stored = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        if not _is_intact(stored):
            return
    path.unlink()


def _delete_compiled_loops(folder: Path) -> None:
    """Delete numba's files, and then their folders if nothing else is in them."""
    files = _compiled_loops(folder)
    for file in files:
        file.unlink()
    for parent in {file.parent for file in files}:
        parent.rmdir()
    if files:
        folder.rmdir()


def _make_room(folder: Path, most_bytes: float) -> None:
    """Delete the oldest entries until the rest fit. Another job that then misses one only computes it again."""
    for entry in sorted(_entries(folder), reverse=True):
        most_bytes -= entry.size_bytes
        if most_bytes < 0:
            delete = _delete_compiled_loops if entry.path.parent.name == _KERNELS else _delete_result
            with contextlib.suppress(OSError, ValueError):  # an empty file cannot be mapped
                delete(entry.path)
