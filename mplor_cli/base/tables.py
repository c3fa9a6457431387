"""Tables of singles and coincidences, and the measured values that decisions may see."""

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
MEASURED = ("time", "energy", *POSITION)
#: Of a single that was read with a channel in place of a position.
CHANNEL = "channelID"
#: GATE's number of the module around the ring.
SECTOR_BRANCH = "rsectorID"
SOURCE_POSITION = ("sourcePosX", "sourcePosY", "sourcePosZ")
UNBLURRED_POSITION = ("unblurredPosX", "unblurredPosY", "unblurredPosZ")
UNBLURRED = ("unblurredTime", "unblurredEnergy", *UNBLURRED_POSITION)
#: Together these name one decay within an acquisition.
DECAY_IDS = ("fileID", "runID", "eventID")
TRUTH = (*DECAY_IDS, "sourceID", *SOURCE_POSITION, *UNBLURRED)
#: In a coincidence these have no photon number: they are the earliest photon's.
SHARED = ("inputID", "runID")
#: The size of the group that a double is from. Only a policy that takes pairs from larger groups writes it.
MULTIPLICITY = "multiplicity"
#: A single's place in its acquisition. It breaks ties in time, and is never written.
ROW = "#row"

SINGLES = "Singles"
DOUBLES = "Doubles"
TRIPLES = "Triples"
DELAYED_DOUBLES = "DelayedDoubles"
DELAYED_TRIPLES = "DelayedTriples"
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
    return len(next(iter(table.values())))


def take(table: Table, index: np.ndarray | slice) -> Table:
    if isinstance(index, np.ndarray) and index.dtype == bool:
        index = np.flatnonzero(index)
    return {
        name: column[index] if isinstance(index, slice) else _rows_of(column, index) for name, column in table.items()
    }


def _rows_of(column: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`take` is the faster, unless it would first have to copy a column that has gaps."""
    return column.take(index, axis=0) if column.flags.c_contiguous else column[index]


def concat(tables: Iterable[Table]) -> Table:
    """The rows of one or more tables with the same columns."""
    tables = list(tables)
    filled = [table for table in tables if rows(table)] or tables[:1]
    if len(filled) == 1:
        return dict(filled[0])
    return {name: np.concatenate([table[name] for table in filled]) for name in filled[0]}


def vectors(table: Table, names: Sequence[str], suffix: object = "") -> np.ndarray:
    """(n, 3) float64 from three columns."""
    return np.stack([table[f"{name}{suffix}"] for name in names], axis=-1, dtype=np.float64)


def photon_names(names: Sequence[str], photons: int) -> list[str]:
    return [f"{name}{photon + 1}" for name in names for photon in range(photons)]


def per_photon(table: Table, name: str, photons: int = 3) -> np.ndarray:
    """(n, photons) from the columns name1, name2 ..."""
    return np.stack([table[f"{name}{photon + 1}"] for photon in range(photons)], axis=1)


def photon_vectors(table: Table, names: Sequence[str], photons: int = 3) -> np.ndarray:
    """(n, photons, 3) float64."""
    return np.stack([vectors(table, names, photon + 1) for photon in range(photons)], axis=1)


def hits_of(table: Table, photons: int = 3) -> Hits:
    time_s = per_photon(table, "time", photons)
    return Hits(
        (time_s - functools.reduce(np.minimum, time_s.T)[:, None]) * PS_PER_S,
        per_photon(table, "energy", photons).astype(np.float64) * KEV_PER_MEV,
        photon_vectors(table, POSITION, photons),
    )


def earliest_time_s(table: Table) -> np.ndarray:
    return functools.reduce(np.minimum, map(table.__getitem__, photon_names(["time"], 3 if "time3" in table else 2)))


def join_photons(singles: Table, members: np.ndarray) -> Table:
    """Coincidences from singles. `members` is (n, k) rows of `singles`, the earliest first."""
    columns = [np.ascontiguousarray(column) for column in members.T]
    joined = {name: singles[name][columns[0]] for name in SHARED if name in singles}
    for photon, index in enumerate(columns, start=1):
        for name, column in singles.items():
            if name not in SHARED and name != ROW:
                joined[f"{name}{photon}"] = _rows_of(column, index)
    return joined


def reorder_photons(triples: Table, order: np.ndarray) -> Table:
    """Renumber each triple's photons. `order` is (n, 3): which old photon takes each place."""
    result = dict(triples)
    flat = order.T + 3 * np.arange(len(order))
    for name in [name[:-1] for name in triples if name.endswith("3")]:
        values = per_photon(triples, name).ravel()
        for photon in range(3):
            result[f"{name}{photon + 1}"] = values[flat[photon]]
    return result


def ranges(first: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the ranges [first, first + count) laid end to end: each item's range, and its value."""
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]
