"""Results that are slow to compute, kept between runs. What was used longest ago goes when the cache is full."""

import contextlib
import os
import pickle
import shutil
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mplor_cli.base.digests import code_digest, digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.base.jit import cache_folder

Value = TypeVar("Value")
_RESULTS = "results"
#: Only what lies in these is ever deleted. Earlier releases wrote the last.
_OURS = (_RESULTS, "kernels", "normalization")
_LIMIT, _USUAL_GB = "MPLOR_CACHE_GB", 2.0  # about ten scans


def _limit_bytes() -> float:
    text = os.environ.get(_LIMIT, "").strip()
    with contextlib.suppress(ValueError):
        if (limit_gb := float(text or _USUAL_GB)) >= 0:
            return limit_gb * 1e9
    raise ConfigError(f"{_LIMIT} is {text[:40]!r}; give the cache's size as a number of gigabytes, such as 2")


def _checksum(content: bytes | memoryview) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def cached(compute: Callable[[], Value], module: str, *settings: object) -> Value:
    """The value from an earlier run with the same settings and the same code behind `module`, or else a new one.

    `settings` must hold everything else that it depends on. A cache that fails is passed over.
    """
    folder, limit_bytes = cache_folder(), _limit_bytes()
    if folder is None or not limit_bytes:
        return compute()
    path = folder / _RESULTS / digest_of(code_digest(module), module, settings)
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError, ImportError, AttributeError):
        stored = memoryview(path.read_bytes())
        if stored[:4] == _checksum(stored[4:]):
            os.utime(path)
            kept: Value = pickle.loads(stored[4:])
            return kept
    value = compute()
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        if len(content) < limit_bytes / 2:
            _make_room(folder, limit_bytes - len(content))
            _write(path, content)
    return value


def _write(path: Path, content: bytes) -> None:
    descriptor, name = tempfile.mkstemp(dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.writelines([_checksum(content), content])
        os.replace(name, path)
    finally:
        Path(name).unlink(missing_ok=True)


def _make_room(folder: Path, most_bytes: float) -> None:
    """Other jobs may be doing the same. One that loses an entry only computes it again."""
    entries = []
    for path in (path for name in _OURS for path in (folder / name).glob("*")):
        with contextlib.suppress(OSError):
            files = [Path(root, name) for root, _, names in os.walk(path) for name in names] or [path]
            entries.append((path.stat().st_mtime_ns, sum(file.stat().st_size for file in files), path))
    for _, size, path in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            shutil.rmtree(path, ignore_errors=True)
            with contextlib.suppress(OSError):
                path.unlink()
