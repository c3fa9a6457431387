"""The values of `assign.method`: the name of one of mplor's methods, or that of a user's function.

A function's name is `my_file.py:choose` or `package.module:function`. Checking a name loads no code.
"""

import re
from collections.abc import Callable
from typing import Any

BUILT_IN_METHODS = ("mle", "mle-energy", "mle-time", "benchmark", "physical")
#: The functions that Python callers gave in place of a name, by the names that they got. A config holds only text.
GIVEN_FUNCTIONS: dict[str, Callable[..., Any]] = {}
#: A file or a module, and a function in it. A number in brackets tells apart given functions of the same name.
_FUNCTION_NAME = re.compile(r"(.+\.py|[\w.]+):[\w.]+(\[\d+\])?")


def is_own_method(name: str) -> bool:
    """Whether a checked name is that of a user's function."""
    return ":" in name


def checked_method(value: Any, further_names: tuple[str, ...] = ()) -> str:
    """A method's name as a config holds it. `further_names` are allowed beside mplor's own."""
    if callable(value):
        return _name_for(value)
    name = str(value).strip()
    names = (*BUILT_IN_METHODS, *further_names)
    if name.lower() in names:
        return name.lower()
    if not _FUNCTION_NAME.fullmatch(name):
        raise ValueError(f"expected {', '.join(names)}, or a function of yours such as my_file.py:choose")
    return name


def _name_for(function: Callable[..., Any]) -> str:
    """Keep a function in `GIVEN_FUNCTIONS`, and return its name there. No other function ever gets that name."""
    for name, known in GIVEN_FUNCTIONS.items():
        if known == function:
            return name
    words = re.findall(r"\w+", getattr(function, "__name__", type(function).__name__))
    module = getattr(function, "__module__", None) or "python"
    name = f"{module}:{'_'.join(words)}[{len(GIVEN_FUNCTIONS) + 1}]"
    GIVEN_FUNCTIONS[name] = function
    return name
