"""The errors that users see, and the log that carries warnings."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_log = logging.getLogger("mplor")
_strict = ContextVar("strict", default=False)


class MplorError(Exception):
    """A failure whose message names the file, the cause and the cure."""


class ConfigError(MplorError):
    """A bad config or command line."""


class InputError(MplorError):
    """An input file that cannot be used."""


def warn(*messages: str) -> None:
    """Each gives what was seen, what was assumed, and the key to set. Under `strictly` they are one error."""
    if messages and _strict.get():
        raise MplorError("\n".join([*messages, "(--strict makes a warning an error)"]))
    for message in messages:
        _log.warning(message)


@contextmanager
def strictly(on: bool) -> Iterator[None]:
    token = _strict.set(on or _strict.get())
    try:
        yield
    finally:
        _strict.reset(token)


def closest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelled most like `word`."""
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, word.lower(), choice.lower()).ratio())


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "nothing") + more
