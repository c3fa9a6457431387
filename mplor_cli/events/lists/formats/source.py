"""What the reader of a list's format provides."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mplor_cli.base.tables import Table
from mplor_cli.events.lists.rows import Keys

#: Rows are read about this many at a time. It is fixed, so that no setting can change a result.
TABLE_ROWS = 131_072


@dataclass(frozen=True)
class ListSource:
    """The description of a list of coincidences, and the means to read it. It must be picklable."""

    path: Path
    #: The format, as messages name it.
    description: str
    #: Gives the rows as `rows.py` lays them out, in at least one table. With exact keys they may come in any order.
    #: With others, a delayed row's second time still lacks the delay.
    tables: Callable[[], Iterator[Table]]
    #: About how many rows there are, for the progress bar.
    size: int
    keys: Keys
    #: What the format and its header say of the scan, as values of dotted config keys.
    settings: Mapping[str, Any] = field(default_factory=dict)
    #: Warnings about things that leave the images' activities right.
    warnings: Sequence[str] = ()
    #: Warnings about things that may make the activities wrong.
    doubts: Sequence[str] = ()
