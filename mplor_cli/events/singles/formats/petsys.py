"""The singles and groups of PETsys's TOFPET2 software. Binary files have no header, so their values show which."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import CHANNEL
from mplor_cli.events.singles.formats.layouts import PETSYS_SINGLES
from mplor_cli.events.singles.formats.records import RecordFile, numeric_fields
from mplor_cli.events.singles.formats.source import Source

#: A group is one photon's rows. These are their number, and a row's place among them.
GROUP_SIZE = "mh_n"
IN_GROUP = "mh_j"
SINGLE = np.dtype([("time", "<i8"), ("energy", "<f4"), (CHANNEL, "<i4")])
GROUP = np.dtype([(GROUP_SIZE, "u1"), (IN_GROUP, "u1"), *SINGLE.descr])
BY_COLUMNS = {3: SINGLE, 5: GROUP}
_HEAD_ROWS = 4096
_MOST_CHANNELS = 64 * 131_072
#: No two neighbouring rows are a day apart, and no coincidence window is a microsecond wide.
_LONGEST_GAP_PS = 1e17
_WIDEST_WINDOW_PS = 1e6
_LEAST_PAIRED_SHARE = 0.75
#: The trigger unit's pulses have one of these for an energy, with either sign: 1 where the energy is a charge, and the
#: clock's period in ns, at 200 or 160 MHz, where it is a time over threshold.
TRIGGER_PULSES = (1.0, 5.0, 6.25)


def as_petsys(source: Source) -> Source:
    return replace(source, units={"time": "ps"} | source.units, is_raw=True)


def is_petsys_tree(dtypes: dict[str, np.dtype]) -> bool:
    return {"time", "energy", CHANNEL, "tot"} <= set(dtypes) and dtypes["time"].kind in "iu"


def coincidences_refused(path: Path) -> InputError:
    return InputError(f"{path}: holds PETsys's coincidences, not singles or groups; {PETSYS_SINGLES}")


def _is_sound(records: np.ndarray) -> np.ndarray:
    sound = (records["time"] >= 0) & (records[CHANNEL] >= 0) & (records[CHANNEL] < _MOST_CHANNELS)
    if records.dtype == GROUP:
        sound &= records[IN_GROUP] < records[GROUP_SIZE]
    return np.asarray(sound)


def _fits(records: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        charge = np.abs(records["energy"])
        is_usual = (charge > 1e-20) & (charge < 1e9)
    is_steady = len(records) < 2 or np.median(np.abs(np.diff(records["time"].astype(float)))) < _LONGEST_GAP_PS
    return bool(len(records) and _is_sound(records[:64]).all() and is_usual.mean() > 0.5 and is_steady)


def _come_in_pairs(time_ps: np.ndarray) -> bool:
    """Whether each even row is nearer in time to the next than that one is to its own next.

    Singles at any rate are so for half of the rows, and coincidences for nearly all.
    """
    gaps_ps = np.abs(np.diff(time_ps))
    within_ps = gaps_ps[0::2]
    between_ps = gaps_ps[1::2]
    is_nearer = within_ps[: len(between_ps)] < between_ps
    return not len(is_nearer) or bool(is_nearer.mean() > _LEAST_PAIRED_SHARE)


def _are_coincidences(records: np.ndarray) -> bool:
    """A coincidence is two records of a group, so rows come in close pairs and no group's rows count up."""
    pairs = records[: len(records) // 2 * 2].reshape(-1, 2)
    place = records[IN_GROUP].astype(int)
    counts_up = place.any() and np.all((place[1:] == 0) | (np.diff(place) == 1))
    is_close = np.abs(pairs["time"][:, 0] - pairs["time"][:, 1]) < _WIDEST_WINDOW_PS
    if counts_up or not (len(pairs) and is_close.all()):
        return False
    return bool(place.any()) or _come_in_pairs(records["time"])


def probe_petsys(path: Path) -> Source | None:
    """None if the file's first records are not PETsys's."""
    size = path.stat().st_size
    for dtype, kind in ((GROUP, "groups"), (SINGLE, "singles")):
        records = np.fromfile(path, dtype, min(_HEAD_ROWS, size // dtype.itemsize))
        if not _fits(records):
            continue
        if dtype == GROUP and _are_coincidences(records):
            raise coincidences_refused(path)
        steps = _steps(path)
        if size % dtype.itemsize or size < max((end for end, _ in steps), default=0):
            seen = (
                f"the last {dtype.itemsize}-byte record is cut"
                if size % dtype.itemsize
                else "it is cut short of its .lidx"
            )
            raise InputError(f"{path}: PETsys {kind}, but {seen}; copy or convert the file again")
        doubts = []
        if len(settings := {setting for _, setting in steps}) > 1:
            doubts.append(
                f"{path}: its .lidx lists steps with {len(settings)} different settings, but they are read as one scan "
                "with one calibration; take a file for each setting"
            )
        opener = partial(RecordFile, path.absolute(), dtype, 0, _is_sound, f"one of PETsys's {kind}")
        return as_petsys(
            Source(f"PETsys {kind} file", opener, size // dtype.itemsize, *numeric_fields(dtype), doubts=doubts)
        )
    return None


def _steps(path: Path) -> list[tuple[int, tuple[str, ...]]]:
    """Each acquisition step's last byte and settings, from the index beside the file."""
    index = path.with_suffix(".lidx")
    if path.suffix != ".ldat" or not index.is_file():
        return []
    rows = map(str.split, index.read_text(errors="replace").splitlines())
    return [(int(row[1]), tuple(row[2:])) for row in rows if len(row) == 4 and row[1].isdecimal()]
