"""Read and write the table that `input.calibration` names. It has a row of `Constants` for each channel."""

import hashlib
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, closest, listed
from mplor_cli.events.singles.channels.channel_map import checked_numbers
from mplor_cli.events.singles.channels.constants import Constants
from mplor_cli.io.text.dialect import RowKind, text_lines
from mplor_cli.io.text.table import TextTable

#: The table's name in the folder that `calibrate` writes.
TABLE = "channels.csv"
#: The singles of a channel with any status but the first are dropped.
STATUSES = ("ok", "dead", "noisy")
#: The columns that every table must have.
_REQUIRED = ("channel", "gain_per_kev")
#: Columns that only inform a person who reads the table.
_REMARKS = ("singles", "gain_error_percent", "offset_error_ps")
_ROWS = RowKind("channel", "a channel's number and its constants", 2)
#: The lowest and the highest value that a usable channel may have, by constant.
_LIMITS = {"gain_per_kev": (1e-30, 1e30), "saturation_per_kev": (-0.001, 0.01)}
#: The limit on either side of zero for every other constant. Those are all times.
_MOST_PS = 1e9


class CalibrationTable(NamedTuple):
    """A checked calibration. The arrays have a value for each of the table's rows."""

    number: np.ndarray  # the channel's
    constants: Constants
    is_usable: np.ndarray  # whether the channel's status is ok
    digest: str  # of the file's bytes


def table_in(name: str) -> Path:
    """The table's path. `input.calibration` names the folder that `calibrate` wrote, or the table itself."""
    return Path(name) / TABLE if Path(name).is_dir() else Path(name)


def csv_text(columns: Mapping[str, np.ndarray]) -> str:
    """Columns as the text of a CSV file with a header. Floats get seven significant digits."""
    texts = [np.char.mod("%.7g" if values.dtype.kind == "f" else "%s", values).tolist() for values in columns.values()]
    header = ",".join(columns)
    lines = [",".join(row) for row in zip(*texts, strict=True)]
    return "\n".join([header, *lines]) + "\n"


def read_calibration(path: Path) -> CalibrationTable:
    """Read and check a calibration. A constant with no column is zero, and with no status every channel is usable."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; input.calibration names the folder that `mplor calibrate` wrote")
    known = ["channel", *Constants._fields, "status", *_REMARKS]
    with closing(text_lines(path)) as lines:
        table = TextTable(path, lines, _ROWS, lambda names: len({name.lower() for name in names} - set(known)))
        names = [name.strip().lower() for name in table.header or ()]
        _check_header(names, known, path)
        table.dtype(names)  # refuses a name that stands twice
        dtype = np.dtype([(name, "S16" if name == "status" or name in _REMARKS else "f8") for name in names])
        records = np.concatenate([batch for batch, _ in table.batches(dtype)])
    number = checked_numbers(records["channel"], path)
    is_usable = _usable(records["status"], number, path) if "status" in names else np.ones(len(number), bool)
    constants = Constants(*(_column(records, name, is_usable, path) for name in Constants._fields))
    digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return CalibrationTable(number, constants, is_usable, digest)


def _check_header(names: list[str], known: list[str], path: Path) -> None:
    """Refuse a header that lacks a required column, or has an unknown one."""
    if not set(_REQUIRED) <= set(names):
        optional = [name for name in known if name not in _REQUIRED and name not in _REMARKS]
        raise InputError(
            f"{path}: a calibration needs a header that names channel and gain_per_kev, with a name for every "
            f"column; it may also have {listed(optional)}"
        )
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{path}: a calibration has no column {unknown[0][:40]!r}; the nearest is "
            f"{closest(unknown[0], known)}, so rename it and check its unit, or remove it"
        )


def _usable(status: np.ndarray, number: np.ndarray, path: Path) -> np.ndarray:
    """Which channels have the status ok. Refuses an unknown status."""
    words = np.char.lower(np.char.strip(status.astype(str)))
    bad_rows = np.flatnonzero(~np.isin(words, STATUSES))
    if len(bad_rows):
        row = bad_rows[0]
        raise InputError(f"{path}: channel {number[row]} has the status '{words[row]}'; use {listed(STATUSES)}")
    return np.asarray(words == STATUSES[0])


def _column(records: np.ndarray, name: str, is_usable: np.ndarray, path: Path) -> np.ndarray:
    """One constant for every channel, checked against its limits.

    A channel that is not used may hold any value. One outside the limits is replaced by a neutral one.
    """
    values = records[name] if name in (records.dtype.names or ()) else np.zeros(len(records))
    low, high = _LIMITS.get(name, (-_MOST_PS, _MOST_PS))
    is_sound = (values >= low) & (values <= high)
    bad_rows = np.flatnonzero(is_usable & ~is_sound)
    if len(bad_rows):
        row = bad_rows[0]
        raise InputError(
            f"{path}: channel {records['channel'][row]:.0f} has {name} {values[row]:g}, outside {low:g} to "
            f"{high:g}; mend it and check its unit, or give the channel the status dead"
        )
    neutral = 1.0 if name == "gain_per_kev" else 0.0
    return np.where(is_sound, values, neutral)
