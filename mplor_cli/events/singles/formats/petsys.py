"""Read the singles and groups of PETsys's TOFPET2 software. A group is the rows of one photon.

The binary files have no header. So their values must show whether they hold singles, groups or coincidences.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import CHANNEL
from mplor_cli.events.singles.formats.layouts import PETSYS_SINGLES
from mplor_cli.events.singles.formats.records import RecordFile, numeric_fields
from mplor_cli.events.singles.formats.source import Source

#: The column with the number of rows in a row's group.
GROUP_SIZE = "mh_n"
#: The column with a row's place in its group, from 0.
IN_GROUP = "mh_j"
#: A record of a file of singles. The time is in ps.
SINGLE = np.dtype([("time", "<i8"), ("energy", "<f4"), (CHANNEL, "<i4")])
#: A record of a file of groups.
GROUP = np.dtype([(GROUP_SIZE, "u1"), (IN_GROUP, "u1"), *SINGLE.descr])
#: The record of a text file, by its number of columns.
BY_COLUMNS = {3: SINGLE, 5: GROUP}
#: This many records at a file's start decide what it holds.
_HEAD_ROWS = 4096
#: Of those, the first so many must all be sound.
_SOUND_ROWS = 64
#: Most charges lie between these. Bytes of another format, read as floats, often do not.
_USUAL_CHARGES = (1e-20, 1e9)
#: Channel numbers stay below this: 64 ports, each of which counts for 131,072.
_MOST_CHANNELS = 64 * 131_072
#: No two neighbouring rows are a day apart.
_LONGEST_GAP_PS = 1e17
#: No coincidence window is a microsecond wide.
_WIDEST_WINDOW_PS = 1e6
#: The limit in `_come_in_pairs`, midway between the shares of singles and of coincidences.
_LEAST_PAIRED_SHARE = 0.75
#: The trigger unit's pulses have one of these for an energy, with either sign: 1 where the energy is a charge, and the
#: clock's period in ns, at 200 or 160 MHz, where it is a time over threshold.
TRIGGER_PULSES = (1.0, 5.0, 6.25)


def as_petsys(source: Source) -> Source:
    """Mark a source as PETsys's: its energies are raw charges, and its times are in ps unless it says otherwise."""
    return replace(source, units={"time": "ps"} | source.units, is_raw=True)


def is_petsys_tree(dtypes: dict[str, np.dtype]) -> bool:
    """Whether a ROOT tree has the branches that PETsys writes, with times that are whole numbers."""
    return {"time", "energy", CHANNEL, "tot"} <= set(dtypes) and dtypes["time"].kind in "iu"


def coincidences_refused(path: Path) -> InputError:
    """The error to raise for a file of PETsys's coincidences."""
    return InputError(f"{path}: holds PETsys's coincidences, not singles or groups; {PETSYS_SINGLES}")


def _is_sound(records: np.ndarray) -> np.ndarray:
    """Which records have a possible time, channel and place in their group."""
    sound = (records["time"] >= 0) & (records[CHANNEL] >= 0) & (records[CHANNEL] < _MOST_CHANNELS)
    if records.dtype == GROUP:
        sound &= records[IN_GROUP] < records[GROUP_SIZE]
    return np.asarray(sound)


def _fits(records: np.ndarray) -> bool:
    """Whether a file's first bytes make sense when they are read as these records."""
    if not len(records):
        return False
    least_charge, most_charge = _USUAL_CHARGES
    with np.errstate(invalid="ignore"):
        charge = np.abs(records["energy"])
        is_usual = (charge > least_charge) & (charge < most_charge)
    gaps_ps = np.abs(np.diff(records["time"].astype(float)))
    is_steady = len(records) < 2 or np.median(gaps_ps) < _LONGEST_GAP_PS
    return bool(_is_sound(records[:_SOUND_ROWS]).all() and is_usual.mean() > 0.5 and is_steady)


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
    """Whether records that fit a file of groups are in fact coincidences.

    A coincidence is two such records. So the rows come in close pairs, and the places in a group do not count up.
    """
    pairs = records[: len(records) // 2 * 2].reshape(-1, 2)
    place = records[IN_GROUP].astype(int)
    counts_up = place.any() and np.all((place[1:] == 0) | (np.diff(place) == 1))
    is_close = np.abs(pairs["time"][:, 0] - pairs["time"][:, 1]) < _WIDEST_WINDOW_PS
    if counts_up or not (len(pairs) and is_close.all()):
        return False
    return bool(place.any()) or _come_in_pairs(records["time"])


def probe_petsys(path: Path) -> Source | None:
    """Describe a binary file of PETsys's groups or singles. Returns None if its first records are neither."""
    size = path.stat().st_size
    for dtype, kind in ((GROUP, "groups"), (SINGLE, "singles")):
        records = np.fromfile(path, dtype, min(_HEAD_ROWS, size // dtype.itemsize))
        if not _fits(records):
            continue
        if dtype == GROUP and _are_coincidences(records):
            raise coincidences_refused(path)
        return _source(path, size, dtype, kind)
    return None


def _source(path: Path, size: int, dtype: np.dtype, kind: str) -> Source:
    """Describe a file of `size` bytes whose record is known. Refuses one that is cut short."""
    steps = _acquisition_steps(path)
    indexed_bytes = max((end for end, _ in steps), default=0)
    has_cut_record = size % dtype.itemsize != 0
    if has_cut_record or size < indexed_bytes:
        fault = f"the last {dtype.itemsize}-byte record is cut" if has_cut_record else "it is cut short of its .lidx"
        raise InputError(f"{path}: PETsys {kind}, but {fault}; copy or convert the file again")

    doubts = []
    settings = {setting for _, setting in steps}
    if len(settings) > 1:
        doubts.append(
            f"{path}: its .lidx lists steps with {len(settings)} different settings, but they are read as one scan "
            "with one calibration; take a file for each setting"
        )
    opener = partial(RecordFile, path.absolute(), dtype, 0, _is_sound, f"one of PETsys's {kind}")
    dtypes, left_out = numeric_fields(dtype)
    return as_petsys(Source(f"PETsys {kind} file", opener, size // dtype.itemsize, dtypes, left_out, doubts=doubts))


def _acquisition_steps(path: Path) -> list[tuple[int, tuple[str, ...]]]:
    """Each acquisition step's last byte and settings, from the .lidx index beside a .ldat file, if there is one."""
    index = path.with_suffix(".lidx")
    if path.suffix != ".ldat" or not index.is_file():
        return []
    rows = map(str.split, index.read_text(errors="replace").splitlines())
    return [(int(row[1]), tuple(row[2:])) for row in rows if len(row) == 4 and row[1].isdecimal()]
