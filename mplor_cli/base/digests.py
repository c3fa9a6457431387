"""Short hashes of settings and of code. They name cached results, and change whenever those would."""

import functools
import hashlib
import json
import re
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
#: Matches `from mplor_cli... import ...`. Its groups are the module, and the text of the imported names.
_IMPORT = re.compile(r"^ *from (mplor_cli[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def _for_json(value: Any) -> Any:
    """What stands in a digest for a value that JSON cannot hold: an array, a config section or anything else."""
    if hasattr(value, "tobytes") and value.ndim:  # an array's text leaves out its middle
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    return value.model_dump(mode="json") if hasattr(value, "model_dump") else str(value)


def digest_of(*parts: Any) -> str:
    """A hash of any settings, as 16 hexadecimal digits. The order of a mapping's keys does not matter."""
    text = json.dumps(parts, sort_keys=True, default=_for_json)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@functools.cache
def _source_of(module: str) -> str:
    """The source text of one of the package's modules. It is empty for any other name, such as a folder's."""
    path = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@functools.cache
def _imports_of(module: str) -> list[str]:
    """The package's modules that a module imports directly."""
    imported = []
    for origin, names in _IMPORT.findall(_source_of(module)):
        if _source_of(origin):
            imported.append(origin)
        else:  # a folder, so the imported names are its modules
            imported += [f"{origin}.{name}" for name in re.findall(r"\w+", names)]
    return imported


@functools.cache
def code_digest(module: str) -> str:
    """A hash of a module's source, of all that it imports from the package at any depth, and of the data tables."""
    modules = [module]
    for name in modules:  # the list grows as it is walked
        for imported in _imports_of(name):
            if imported not in modules:
                modules.append(imported)
    tables = [path.read_bytes() for path in sorted((_PACKAGE / "setup" / "data").glob("*.csv"))]
    sources = [_source_of(name).encode() for name in modules]
    return hashlib.sha256(b"".join(sources + tables)).hexdigest()[:16]
