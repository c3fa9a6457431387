"""Tables of singles and coincidences: the names of their columns and trees, and the basic operations on them.

A table of singles has columns such as `time`. In a table of doubles or triples each column has its photon's number,
from 1, as in `time1`. `Hits` holds only the measured values, which are all that a decision about an event may see.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.units import KEV_PER_MEV, PS_PER_S

#: Columns of equal length, in GATE 9's names and units (s, MeV, mm).
Table = dict[str, np.ndarray]
#: What a command reports. It holds only what JSON can.
Summary = dict[str, Any]

POSITION = ("globalPosX", "globalPosY", "globalPosZ")
#: The columns that a real detector gives.
MEASURED = ("time", "energy", *POSITION)
#: The electronics' channel, for a single that was read with one in place of a position.
CHANNEL = "channelID"
#: GATE's number of the module around the ring.
SECTOR_BRANCH = "rsectorID"
#: Where a simulated decay took place.
SOURCE_POSITION = ("sourcePosX", "sourcePosY", "sourcePosZ")
UNBLURRED_POSITION = ("unblurredPosX", "unblurredPosY", "unblurredPosZ")
#: The values of `MEASURED` before the blur, in the same order.
UNBLURRED = ("unblurredTime", "unblurredEnergy", *UNBLURRED_POSITION)
#: Together these name one decay within an acquisition.
DECAY_IDS = ("fileID", "runID", "eventID")
#: The columns that only a simulation knows.
TRUTH = (*DECAY_IDS, "sourceID", *SOURCE_POSITION, *UNBLURRED)
#: In a coincidence these have no photon number: they are the earliest photon's.
SHARED = ("inputID", "runID")
#: The size of the group that a double is from. Only a policy that takes pairs from larger groups writes it.
MULTIPLICITY = "multiplicity"
#: A single's place in its acquisition. It breaks ties in time, and is never written.
ROW = "#row"

# The trees of mplor's ROOT files: first those of singles and of groups of singles.
SINGLES = "Singles"
DOUBLES = "Doubles"
TRIPLES = "Triples"
DELAYED_DOUBLES = "DelayedDoubles"
DELAYED_TRIPLES = "DelayedTriples"
# The trees of list-mode: the accepted events, the rejected ones, and those from delayed windows.
COINCIDENCES = "Coincidences"
REJECTED = "Rejected"
DELAYED = "Delayed"
TREES = (SINGLES, DOUBLES, TRIPLES, DELAYED_DOUBLES, DELAYED_TRIPLES, COINCIDENCES, REJECTED, DELAYED)


class Piece(NamedTuple):
    """Some rows of one tree."""

    tree: str
    table: Table


@dataclass(frozen=True)
class Hits:
    """What a detector measured of n events with k photons each. It holds no simulation truth."""

    time_ps: np.ndarray  # (n, k), from the event's earliest photon
    energy_kev: np.ndarray  # (n, k)
    position_mm: np.ndarray  # (n, k, 3)

    def __len__(self) -> int:
        return len(self.time_ps)

    def __getitem__(self, index: np.ndarray | slice) -> "Hits":
        return Hits(self.time_ps[index], self.energy_kev[index], self.position_mm[index])


def rows(table: Table) -> int:
    """The number of rows in a table."""
    return len(next(iter(table.values())))


def take(table: Table, index: np.ndarray | slice) -> Table:
    """Select a table's rows by a slice, a boolean mask or row numbers. A slice gives views, and the others copies."""
    if isinstance(index, slice):
        return {name: column[index] for name, column in table.items()}
    if isinstance(index, np.ndarray) and index.dtype == bool:
        index = np.flatnonzero(index)
    return {name: _rows_of(column, index) for name, column in table.items()}


def _rows_of(column: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Copy some rows of a column. numpy's `take` is faster than indexing, unless the column is not contiguous."""
    return column.take(index, axis=0) if column.flags.c_contiguous else column[index]


def concat(tables: Iterable[Table]) -> Table:
    """Join one or more tables with the same columns, end to end. If only one has rows, its arrays are not copied."""
    tables = list(tables)
    filled = [table for table in tables if rows(table)]
    if len(filled) > 1:
        return {name: np.concatenate([table[name] for table in filled]) for name in filled[0]}
    return dict(filled[0] if filled else tables[0])


def vectors(table: Table, names: Sequence[str], suffix: object = "") -> np.ndarray:
    """Stack three columns as (n, 3) float64. A `suffix`, such as a photon's number, is added to their names."""
    return np.stack([table[f"{name}{suffix}"] for name in names], axis=-1, dtype=np.float64)


def photons_in(table: Table) -> int:
    """The number of photons in each of a table's coincidences."""
    return 3 if "time3" in table else 2


def photon_names(names: Sequence[str], photons: int) -> list[str]:
    """The columns of each photon, such as time1, time2, energy1, energy2 for `time` and `energy`."""
    return [f"{name}{photon + 1}" for name in names for photon in range(photons)]


def per_photon(table: Table, name: str, photons: int = 3) -> np.ndarray:
    """Stack one quantity's columns, such as time1, time2 and time3, as (n, photons)."""
    return np.stack([table[f"{name}{photon + 1}"] for photon in range(photons)], axis=1)


def photon_vectors(table: Table, names: Sequence[str], photons: int = 3) -> np.ndarray:
    """Stack each photon's three columns, such as those of `POSITION`, as (n, photons, 3) float64."""
    return np.stack([vectors(table, names, photon + 1) for photon in range(photons)], axis=1)


def hits_of(table: Table, photons: int = 3) -> Hits:
    """The measured values of a table of coincidences, converted to ps, keV and mm."""
    time_s = per_photon(table, "time", photons)
    return Hits(
        time_ps=(time_s - functools.reduce(np.minimum, time_s.T)[:, None]) * PS_PER_S,
        energy_kev=per_photon(table, "energy", photons).astype(np.float64) * KEV_PER_MEV,
        position_mm=photon_vectors(table, POSITION, photons),
    )


def earliest_time_s(table: Table) -> np.ndarray:
    """The time (n,) of each double's or triple's earliest photon."""
    times_s = [table[name] for name in photon_names(["time"], photons_in(table))]
    return functools.reduce(np.minimum, times_s)


def join_photons(singles: Table, members: np.ndarray) -> Table:
    """Make a table of coincidences from singles. `members` is (n, k) rows of `singles`, the earliest first."""
    rows_by_photon = [np.ascontiguousarray(column) for column in members.T]
    joined = {name: singles[name][rows_by_photon[0]] for name in SHARED if name in singles}
    for photon, index in enumerate(rows_by_photon, start=1):
        for name, column in singles.items():
            if name not in SHARED and name != ROW:
                joined[f"{name}{photon}"] = _rows_of(column, index)
    return joined


def reorder_photons(triples: Table, order: np.ndarray) -> Table:
    """Renumber each triple's photons. `order` is (n, 3): which old photon takes each place."""
    result = dict(triples)
    flat_index = order.T + 3 * np.arange(len(order))  # (3, n), into a flattened (n, 3) array
    quantities = [name[:-1] for name in triples if name.endswith("3")]
    for name in quantities:
        values = per_photon(triples, name).ravel()
        for photon in range(3):
            result[f"{name}{photon + 1}"] = values[flat_index[photon]]
    return result


def in_time_order(triples: Table) -> Table:
    """Renumber each triple's photons by their times. The positions break ties, so nothing of the old order stays."""
    keys = [per_photon(triples, name) for name in (*POSITION, "time")]
    return reorder_photons(triples, np.lexsort(keys))


def ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay the ranges [first, first + count) end to end. Returns each item's range number, and its value.

    For example, `first` [5, 20] and `counts` [2, 3] give [0, 0, 1, 1, 1] and [5, 6, 20, 21, 22].
    """
    range_number = np.repeat(np.arange(len(first)), counts)
    offset = first - np.cumsum(counts) + counts  # from a range's place in the result to its values
    return range_number, np.arange(len(range_number)) + offset[range_number]
