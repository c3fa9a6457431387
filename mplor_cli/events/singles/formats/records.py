"""Read singles that are stored as packed records: NumPy's .npy, and GATE's binary output."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.root_reader import KILLED_JOB_ADVICE, damage_reported
from mplor_cli.setup.config.files import Input

#: The two columns of text that end each of GATE's singles.
VOLUME_NAMES = ("comptVolName", "RayleighVolName")
_SCATTER_COUNTS = ("comptonPhantom", "comptonCrystal", "RayleighPhantom", "RayleighCrystal")
#: The volume ids of GATE's cylindricalPET system.
_CYLINDRICAL_PET = ("gantryID", "rsectorID", "moduleID", "submoduleID", "crystalID", "layerID")
#: The numbers of volume ids that a GATE system can have, the usual one first.
LEVELS = (6, 3, 5, 4, 2, 1, 7, 8)
#: A plain matrix with more columns than this is not taken for a table of singles.
_MOST_COLUMNS = 1000
#: A binary file's layout is told from this many records, which are taken from this much of its start.
_HEAD_RECORDS = 16
_HEAD_BYTES = 65_536
#: The bounds of a believable GATE single: on each count of scatters, and on the energy (MeV) and the position (mm).
_MOST_SCATTERS = 100_000
_LARGEST_VALUE = 1e6


def gate_record(levels: int) -> np.dtype:
    """The columns of GATE's ASCII and binary singles, for a system with this many volume ids."""
    volumes = _CYLINDRICAL_PET if levels == len(_CYLINDRICAL_PET) else [f"level{i}ID" for i in range(levels)]
    kinds = [
        (("runID", "eventID", "sourceID"), "<i4"),
        (SOURCE_POSITION, "<f8"),
        (volumes, "<i4"),
        (("time", "energy", *POSITION), "<f8"),
        (_SCATTER_COUNTS, "<i4"),
        (VOLUME_NAMES, "S8"),
    ]
    return np.dtype([(name, kind) for names, kind in kinds for name in names])


class RecordFile:
    """A `RawTable` of records of one size, which start `offset` bytes into a file.

    `check` says which of some records are sound. Reading one that is not is an error, which says that the record "is
    not" `kind`.
    """

    def __init__(
        self,
        path: Path,
        dtype: np.dtype,
        offset: int,
        check: Callable[[np.ndarray], np.ndarray] | None = None,
        kind: str = "a GATE single",
    ) -> None:
        self._path = path
        self._dtype = dtype
        self._offset = offset
        self._check = check
        self._kind = kind
        self._file = path.open("rb")

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """The named fields of some records, in this machine's byte order."""
        record_bytes = self._dtype.itemsize
        with damage_reported(self._path):
            raw = os.pread(self._file.fileno(), (stop - start) * record_bytes, self._offset + start * record_bytes)
            records = np.frombuffer(raw, self._dtype, stop - start)
            if self._check is not None:
                is_sound = self._check(records)
                if not is_sound.all():
                    raise ValueError(f"record {start + int(np.argmin(is_sound)) + 1} is not {self._kind}")
        return {name: records[name].astype(records[name].dtype.newbyteorder("=")) for name in names}

    def close(self) -> None:
        self._file.close()


class ColumnFile(RecordFile):
    """A `RawTable` of a matrix in Fortran order, where each column's `rows` values stand together."""

    def __init__(self, path: Path, dtype: np.dtype, offset: int, rows: int) -> None:
        super().__init__(path, dtype, offset)
        self._rows = rows

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """Some rows of the named columns, in this machine's byte order."""
        value_dtype = self._dtype[0]  # a matrix has one type for all its columns
        value_bytes = value_dtype.itemsize
        all_names = self._dtype.names or ()
        table = {}
        for name in names:
            first = all_names.index(name) * self._rows + start
            with damage_reported(self._path):
                raw = os.pread(self._file.fileno(), (stop - start) * value_bytes, self._offset + first * value_bytes)
                table[name] = np.frombuffer(raw, value_dtype, stop - start).astype(value_dtype.newbyteorder("="))
        return table


def numeric_fields(dtype: np.dtype) -> tuple[dict[str, np.dtype], list[str]]:
    """Split a record's fields for `Source`: the types of those that hold one number, and the names of the others."""
    names = dtype.names or ()
    numeric = {name: dtype[name].newbyteorder("=") for name in names if dtype[name].kind in "biuf"}
    return numeric, [name for name in names if name not in numeric]


def probe_npy(path: Path, settings: Input, scratch: Path) -> Source:
    """Describe a .npy file: a structured array, or a matrix, whose columns are then named 1, 2, 3 and so on."""
    with damage_reported(path), path.open("rb") as file:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, is_fortran_order, dtype = read_header(file)
        offset = file.tell()

    is_matrix = len(shape) == 2 and dtype.names is None and 0 < shape[1] <= _MOST_COLUMNS
    if is_matrix:
        dtype = np.dtype([(str(column + 1), dtype) for column in range(shape[1])])
        shape = shape[:1]
    if len(shape) != 1 or not dtype.names or dtype.hasobject or not dtype.itemsize:
        raise InputError(
            f"{path}: an array of {dtype} with shape {shape}; save singles as a structured array of numbers"
        )
    rows = shape[0]
    data_bytes = path.stat().st_size - offset
    if data_bytes != rows * dtype.itemsize:
        raise InputError(
            f"{path}: the header promises {rows:,} rows, but there are {data_bytes // dtype.itemsize:,}; "
            f"{KILLED_JOB_ADVICE}"
        )

    opener: Callable[[], RecordFile]
    if is_matrix and is_fortran_order:
        opener = partial(ColumnFile, path.absolute(), dtype, offset, rows)
    else:
        opener = partial(RecordFile, path.absolute(), dtype, offset)
    dtypes, left_out = numeric_fields(dtype)
    return Source("NumPy array", opener, rows, dtypes, left_out)


def _is_gate_single(records: np.ndarray) -> np.ndarray:
    """Which records hold values that a GATE single can have. With no header, only the values show a file's layout."""
    is_sound = (records["runID"] >= 0) & (records["eventID"] >= -2) & (records["sourceID"] >= -1)
    for name in _SCATTER_COUNTS:
        is_sound &= (records[name] >= -1) & (records[name] < _MOST_SCATTERS)
    for name in ("energy", *POSITION):
        # A NaN or an infinity passes here. Such a single is dropped later.
        is_too_large = (np.abs(records[name]) > _LARGEST_VALUE) & np.isfinite(records[name])
        is_sound &= ~is_too_large
    for name in VOLUME_NAMES:
        first_letter = records[name].astype("S1")
        is_sound &= (first_letter >= b" ") & (first_letter <= b"~")  # printable ASCII
    return np.asarray(is_sound)


def probe_gate_binary(path: Path) -> Source | None:
    """Describe a file of GATE's binary singles. Returns None if its first records fit no number of volume ids."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for dtype in map(gate_record, LEVELS):
        records = np.frombuffer(head, dtype, len(head) // dtype.itemsize)[:_HEAD_RECORDS]
        if len(records) and _is_gate_single(records).all():
            if size % dtype.itemsize:
                raise InputError(
                    f"{path}: GATE's binary singles, but the last {dtype.itemsize}-byte record is cut; "
                    f"{KILLED_JOB_ADVICE}"
                )
            opener = partial(RecordFile, path.absolute(), dtype, 0, _is_gate_single)
            dtypes, left_out = numeric_fields(dtype)
            return Source("GATE binary", opener, size // dtype.itemsize, dtypes, left_out)
    return None
