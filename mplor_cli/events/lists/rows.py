"""The table of a list's rows, and the rule that says when two rows hold the same single.

A row is a pair of singles, which are its two *ends*. It has the columns of a double, such as `time1` and `energy2`, and
those that are named here. In a delayed row the first end opened the window, if the list says which did, and the second
has its own, later time. The column `time` is the row's place in the stream.
"""

from dataclasses import dataclass

import numpy as np

from mplor_cli.base.tables import POSITION, SHARED, Table, rows
from mplor_cli.base.units import ANNIHILATION_KEV, KEV_PER_MEV

#: An int64 for each end, as `#key1` and `#key2`. Two ends can be one single only if their keys are equal.
KEY = "#key"
#: Whether a row is from the delayed window.
IS_DELAYED = "#delayed"
#: In a list with no times: the number of the time tag, or of the block, that a row follows.
TICK = "#tick"
#: The energy that stands for one that was not measured.
NOMINAL_MEV = np.float32(ANNIHILATION_KEV / KEV_PER_MEV)


@dataclass(frozen=True)
class Keys:
    """How far a list's keys can be trusted to name a single.

    An exact key is a single's own time and place. Any other is only its crystal, and holds among neighbouring rows.
    """

    #: The longest time between two ticks. It is zero for exact keys.
    tick_s: float = 0.0
    #: Whether each tick has its prompt rows first and its delayed ones after them, and not both in one order.
    delayeds_apart: bool = False

    @property
    def are_exact(self) -> bool:
        """Whether equal keys always mean one single."""
        return not self.tick_s


EXACT_KEYS = Keys()


def interleaved(table: Table, name: str) -> np.ndarray:
    """One quantity of all the ends, as (2 n,). End k of row i is at 2 i + k."""
    return np.column_stack([table[f"{name}1"], table[f"{name}2"]]).ravel()


def ends_of(table: Table) -> Table:
    """The ends of some rows as a table of singles, in the order of `interleaved`."""
    names = [name[:-1] for name in table if name.endswith("2") and not name.startswith("#")]
    shared = {name: np.repeat(table[name], 2) for name in SHARED if name in table}
    return shared | {name: interleaved(table, name) for name in names}


def end_pairs(table: Table) -> np.ndarray:
    """The (n, 2) places of each row's two ends in `ends_of`."""
    return np.arange(2 * rows(table)).reshape(-1, 2)


def rows_on_crystals(
    keys: np.ndarray, position_mm: np.ndarray, is_delayed: np.ndarray, tick: np.ndarray, time_s: np.ndarray
) -> Table:
    """Make rows that have no times of their own and no energies. `keys` is (n, 2), and `position_mm` is (n, 2, 3)."""
    table = {"time": time_s, TICK: tick, IS_DELAYED: is_delayed}
    for end in range(2):
        table[f"{KEY}{end + 1}"] = keys[:, end].astype(np.int64)
        table[f"time{end + 1}"] = time_s
        table[f"energy{end + 1}"] = np.full(len(keys), NOMINAL_MEV)
        for axis, name in enumerate(POSITION):
            table[f"{name}{end + 1}"] = position_mm[:, end, axis].astype(np.float32)
    return table
