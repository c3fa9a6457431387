"""`input.calibration`: a table with a row of constants for each channel."""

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

TABLE = "channels.csv"
#: The singles of a channel with any status but the first are dropped.
STATUSES = ("ok", "dead", "noisy")
#: These are for the reader of the table.
_REMARKS = ("singles", "gain_error_percent", "offset_error_ps")
_ROWS = RowKind("channel", "a channel's number and its constants", 2)
_LIMITS = {"gain_per_kev": (1e-30, 1e30), "saturation_per_kev": (-0.001, 0.01)}
_MOST_PS = 1e9


class CalibrationTable(NamedTuple):
    number: np.ndarray
    constants: Constants
    is_usable: np.ndarray
    digest: str


def table_in(name: str) -> Path:
    """`input.calibration` names the folder that `calibrate` wrote, or the table itself."""
    return Path(name) / TABLE if Path(name).is_dir() else Path(name)


def csv_text(columns: Mapping[str, np.ndarray]) -> str:
    texts = [np.char.mod("%.7g" if one.dtype.kind == "f" else "%s", one).tolist() for one in columns.values()]
    return "\n".join(map(",".join, [columns, *zip(*texts, strict=True)])) + "\n"


def read_calibration(path: Path) -> CalibrationTable:
    if not path.is_file():
        raise InputError(f"{path}: no such file; input.calibration names the folder that `mplor calibrate` wrote")
    known = ["channel", *Constants._fields, "status", *_REMARKS]
    with closing(text_lines(path)) as lines:
        table = TextTable(path, lines, _ROWS, lambda names: len({name.lower() for name in names} - set(known)))
        names = [name.strip().lower() for name in table.header or ()]
        if not {"channel", "gain_per_kev"} <= set(names):
            raise InputError(
                f"{path}: a calibration needs a header that names channel and gain_per_kev, with a name for every "
                f"column; it may also have {listed(known[2:7])}"
            )
        if unknown := [name for name in names if name not in known]:
            raise InputError(
                f"{path}: a calibration has no column {unknown[0][:40]!r}; the nearest is "
                f"{closest(unknown[0], known)}, so rename it and check its unit, or remove it"
            )
        table.dtype(names)
        dtype = np.dtype([(name, "S16" if name == "status" or name in _REMARKS else "f8") for name in names])
        records = np.concatenate([records for records, _ in table.batches(dtype)])
    number = checked_numbers(records["channel"], path)
    is_usable = _usable(records["status"], number, path) if "status" in names else np.ones(len(number), bool)
    constants = Constants(*(_column(records, name, is_usable, path) for name in Constants._fields))
    return CalibrationTable(number, constants, is_usable, hashlib.sha256(path.read_bytes()).hexdigest()[:16])


def _usable(status: np.ndarray, number: np.ndarray, path: Path) -> np.ndarray:
    words = np.char.lower(np.char.strip(status.astype(str)))
    if len(odd := np.flatnonzero(~np.isin(words, STATUSES))):
        raise InputError(f"{path}: channel {number[odd[0]]} has the status '{words[odd[0]]}'; use {listed(STATUSES)}")
    return np.asarray(words == STATUSES[0])


def _column(records: np.ndarray, name: str, is_usable: np.ndarray, path: Path) -> np.ndarray:
    """A channel that is not used may hold any value."""
    values = records[name] if name in (records.dtype.names or ()) else np.zeros(len(records))
    low, high = _LIMITS.get(name, (-_MOST_PS, _MOST_PS))
    is_sound = (values >= low) & (values <= high)
    if len(odd := np.flatnonzero(is_usable & ~is_sound)):
        raise InputError(
            f"{path}: channel {records['channel'][odd[0]]:.0f} has {name} {values[odd[0]]:g}, outside {low:g} to "
            f"{high:g}; mend it and check its unit, or give the channel the status dead"
        )
    return np.where(is_sound, values, float(name == "gain_per_kev"))
