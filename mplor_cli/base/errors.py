"""The errors that users see, and the log that carries warnings."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_log = logging.getLogger("mplor")
_strict = ContextVar("strict", default=False)


class MplorError(Exception):
    """A failure whose message names the file, the cause and the cure."""


class ConfigError(MplorError):
    """A bad config or command line."""


class InputError(MplorError):
    """An input file that cannot be used."""


class Notice(NamedTuple):
    """A warning that a step gave."""

    text: str
    casts_doubt: bool  # whether the activities that follow from this step may be wrong because of it


_notices: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


def warn(*messages: str, casts_doubt: bool = True) -> None:
    """Log messages that each give what was seen, what was assumed, and the key to set.

    In a strict `warning_scope` they are one error. Unless `casts_doubt` is false, they make every image doubtful that
    follows from this step.
    """
    if messages and _strict.get():
        raise MplorError("\n".join([*messages, "(--strict makes a warning an error)"]))
    kept = _notices.get()
    for message in messages:
        _log.warning(message)
        if kept is not None and Notice(message, casts_doubt) not in kept:
            kept.append(Notice(message, casts_doubt))


@contextmanager
def warning_scope(strict: bool) -> Iterator[None]:
    """Keep the warnings of one step, or make them errors. A scope within another shares its warnings."""
    outer = _notices.get()
    notices_token = _notices.set([] if outer is None else outer)
    strict_token = _strict.set(strict or _strict.get())
    try:
        yield
    finally:
        _strict.reset(strict_token)
        _notices.reset(notices_token)


def warnings_so_far() -> list[str]:
    """Every warning of the running step."""
    return [notice.text for notice in _notices.get() or ()]


def doubts_so_far() -> list[str]:
    """The running step's warnings that cast doubt on its activities."""
    return [notice.text for notice in _notices.get() or () if notice.casts_doubt]


def closest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelled most like `word`."""
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, word.lower(), choice.lower()).ratio())


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, cut short if there are many."""
    words = [str(name) for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return (", ".join(words[:most]) or "nothing") + more
