"""The errors that users see, and the log that carries warnings."""

import difflib
import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_log = logging.getLogger("mplor")
_strict = ContextVar("strict", default=False)
_held = ContextVar("held", default=False)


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
    """Log warnings. Each message should give what was seen, what was assumed, and the key to set.

    In a strict `warning_scope` they are raised as one error. Unless `casts_doubt` is false, every image that follows
    from this step becomes doubtful.
    """
    if messages and _strict.get():
        raise MplorError("\n".join([*messages, "(--strict makes a warning an error)"]))
    notices = _notices.get()
    for message in messages:
        if not _held.get():
            _log.warning(message)
        if notices is not None and Notice(message, casts_doubt) not in notices:
            notices.append(Notice(message, casts_doubt))


@contextmanager
def warning_scope(strict: bool) -> Iterator[None]:
    """Collect the warnings of one step or, if `strict`, make them errors.

    A scope within another shares its warnings, and is strict if that one is.
    """
    outer = _notices.get()
    notices_token = _notices.set([] if outer is None else outer)
    strict_token = _strict.set(strict or _strict.get())
    try:
        yield
    finally:
        _strict.reset(strict_token)
        _notices.reset(notices_token)


@contextmanager
def held_warnings() -> Iterator[list[Notice]]:
    """Collect a block's warnings in the list that this gives, and log none. A worker returns them to its caller."""
    notices: list[Notice] = []
    with ExitStack() as stack:
        stack.callback(_notices.reset, _notices.set(notices))
        stack.callback(_strict.reset, _strict.set(False))
        stack.callback(_held.reset, _held.set(True))
        yield notices


def _notices_so_far() -> list[Notice]:
    notices = _notices.get()
    return [] if notices is None else notices


def warnings_so_far() -> list[str]:
    """Every warning of the running step."""
    return [notice.text for notice in _notices_so_far()]


def doubts_so_far() -> list[str]:
    """The running step's warnings that cast doubt on its activities."""
    return [notice.text for notice in _notices_so_far() if notice.casts_doubt]


def closest(word: str, choices: Iterable[str]) -> str:
    """The choice that is spelled most like `word`."""
    return max(choices, key=lambda choice: difflib.SequenceMatcher(None, word.lower(), choice.lower()).ratio())


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names joined by commas, for a message. Those beyond the first `most` are only counted."""
    words = [str(name) for name in names]
    shown = ", ".join(words[:most]) or "nothing"
    if len(words) > most:
        return f"{shown} and {len(words) - most} more"
    return shown
