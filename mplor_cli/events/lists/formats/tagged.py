"""Read a scanner's stream of fixed-size words, in which time tags stand among the events.

Such an event has no time of its own. The events between two tags are spread evenly over that tick, so that each has a
time that no other has.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Table
from mplor_cli.events.lists.formats.source import TABLE_ROWS
from mplor_cli.events.lists.rows import rows_on_crystals
from mplor_cli.io.root_reader import open_input

#: Stands for a number that is no crystal's.
NO_CRYSTAL = -1
#: No scanner writes more words than this in one tick.
_MOST_WORDS_IN_TICK = 2_000_000
#: If a larger share of the events is on no crystal, the file is of another format or another scanner.
_MOST_INVALID_SHARE = 0.01
#: That share is judged on at least so many events.
_LEAST_EVENTS = 100


class Words(NamedTuple):
    """What some words say. A word that is neither a time tag nor an event is passed over."""

    is_tag: np.ndarray
    is_event: np.ndarray
    ticks: np.ndarray | None  # each time tag's number, or None if the tags are only to be counted
    crystals: np.ndarray  # (events, 2), which may be `NO_CRYSTAL`
    is_delayed: np.ndarray  # (events,)


class TaggedFile(NamedTuple):
    """A file of such words, and how to understand them."""

    path: Path
    format_name: str
    word_bytes: int
    tick_s: float
    decode: Callable[[bytes], Words]
    centre_mm: np.ndarray  # (crystals, 3)
    first_byte: int = 0

    def word_count(self) -> int:
        """The number of words in the file. One that ends within a word is refused."""
        with open_input(self.path):
            count, rest = divmod(self.path.stat().st_size - self.first_byte, self.word_bytes)
        if rest or count < 1:
            raise self._foreign(f"it ends within a word of {self.word_bytes} bytes")
        return count

    def _foreign(self, seen: str) -> InputError:
        return InputError(
            f"{self.path}: cut short, damaged or not {self.format_name}, since {seen}; copy it again, and check that "
            "`scanner` and any header are its own"
        )

    def tables(self) -> Iterator[Table]:
        """The file's rows. Each table holds whole ticks, and any events before the first tag belong to its tick."""
        held = b""
        next_tick = 0
        with open_input(self.path) as file:
            file.seek(self.first_byte)
            is_last = False
            while not is_last:
                fresh = file.read(TABLE_ROWS * self.word_bytes)
                is_last = not fresh
                content = held + fresh
                words = self.decode(content)
                self._check(words, is_last)
                tags = np.flatnonzero(words.is_tag)
                if len(tags) < 2 and not is_last:
                    held = content
                    continue
                ticks = next_tick + np.arange(len(tags)) if words.ticks is None else words.ticks
                if (np.diff(ticks) < 0).any():
                    raise self._foreign("its time tags run backwards")
                stop = len(words.is_tag) if is_last else int(tags[-1])
                yield self._rows(words, ticks, stop)
                held = content[stop * self.word_bytes :]
                next_tick = int(ticks[-1])

    def _check(self, words: Words, is_last: bool) -> None:
        """Refuse words that have no time tags, or whose events are on crystals that the scanner lacks."""
        invalid = np.count_nonzero((words.crystals == NO_CRYSTAL).any(axis=1))
        if invalid > _MOST_INVALID_SHARE * max(len(words.crystals), _LEAST_EVENTS):
            raise self._foreign(f"{invalid / len(words.crystals):.0%} of its events are on no crystal")
        tag_count = np.count_nonzero(words.is_tag)
        if (is_last and not tag_count) or (tag_count < 2 and len(words.is_tag) > _MOST_WORDS_IN_TICK):
            raise self._foreign("it has no time tags")

    def _rows(self, words: Words, ticks: np.ndarray, stop: int) -> Table:
        """The rows among the first `stop` words. A hit on no crystal gets no position."""
        tags_so_far = np.cumsum(words.is_tag[:stop])[words.is_event[:stop]]
        tick = ticks[np.maximum(tags_so_far - 1, 0)]
        crystals = words.crystals[: len(tick)]
        position_mm = np.where(crystals[..., None] == NO_CRYSTAL, np.nan, self.centre_mm[crystals])
        time_s = (tick + evenly_within(tick)) * self.tick_s
        return rows_on_crystals(crystals, position_mm, words.is_delayed[: len(tick)], tick, time_s)


def evenly_within(tick: np.ndarray) -> np.ndarray:
    """Spread the rows of each tick evenly from zero to one. `tick` is sorted."""
    first = np.searchsorted(tick, tick)
    stop = np.searchsorted(tick, tick, "right")
    return np.asarray((np.arange(len(tick)) - first + 0.5) / (stop - first))
