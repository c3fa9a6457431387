"""Short names for settings and for code, which change whenever those do."""

import functools
import hashlib
import json
import re
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^ *from (mplor_cli[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def _plain(value: Any) -> Any:
    if hasattr(value, "tobytes") and value.ndim:  # an array's text leaves out its middle
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return value.model_dump(mode="json") if hasattr(value, "model_dump") else str(value)


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()[:16]


@functools.cache
def _text_of(module: str) -> str:
    """The source of one of the package's modules. Any other name has none."""
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@functools.cache
def _imports_of(module: str) -> list[str]:
    found = []
    for home, names in _IMPORT.findall(_text_of(module)):
        found += [home] if _text_of(home) else [f"{home}.{name}" for name in re.findall(r"\w+", names)]
    return found


@functools.cache
def code_digest(module: str) -> str:
    """A name for a module's code, with that of every module behind it and the package's tables of data."""
    modules = [module]
    for name in modules:
        modules += [other for other in dict.fromkeys(_imports_of(name)) if other not in modules]
    tables = [path.read_bytes() for path in sorted((_PACKAGE / "setup" / "data").glob("*.csv"))]
    return hashlib.sha256(b"".join([*(_text_of(name).encode() for name in modules), *tables])).hexdigest()[:16]
