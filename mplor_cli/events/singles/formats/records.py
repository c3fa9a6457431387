"""Singles as packed records: NumPy's .npy, and GATE's binary output."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.root_reader import KILLED, damage_reported
from mplor_cli.setup.config.schema import Input

VOLUME_NAMES = ("comptVolName", "RayleighVolName")
_SCATTER_COUNTS = ("comptonPhantom", "comptonCrystal", "RayleighPhantom", "RayleighCrystal")
_CYLINDRICAL_PET = ("gantryID", "rsectorID", "moduleID", "submoduleID", "crystalID", "layerID")
#: The numbers of volume ids that a GATE system can have, the usual one first.
LEVELS = (6, 3, 5, 4, 2, 1, 7, 8)
_MOST_COLUMNS = 1000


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
    """Records of one size from `offset` on. `check` tells which of them are sound."""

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
        size = self._dtype.itemsize
        with damage_reported(self._path):
            raw = os.pread(self._file.fileno(), (stop - start) * size, self._offset + start * size)
            records = np.frombuffer(raw, self._dtype, stop - start)
            if self._check is not None and not (sound := self._check(records)).all():
                raise ValueError(f"record {start + int(np.argmin(sound)) + 1} is not {self._kind}")
        return {name: records[name].astype(records[name].dtype.newbyteorder("=")) for name in names}

    def close(self) -> None:
        self._file.close()


class ColumnFile(RecordFile):
    """A matrix in Fortran order: each column's `rows` values stand together."""

    def __init__(self, path: Path, dtype: np.dtype, offset: int, rows: int) -> None:
        super().__init__(path, dtype, offset)
        self._rows = rows

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        kind = self._dtype[0]
        table = {}
        for name in names:
            first = (self._dtype.names or ()).index(name) * self._rows + start
            with damage_reported(self._path):
                raw = os.pread(
                    self._file.fileno(), (stop - start) * kind.itemsize, self._offset + first * kind.itemsize
                )
                table[name] = np.frombuffer(raw, kind, stop - start).astype(kind.newbyteorder("="))
        return table


def numeric_fields(dtype: np.dtype) -> tuple[dict[str, np.dtype], list[str]]:
    """The fields that hold one number, and the names of the others."""
    names = dtype.names or ()
    numeric = {name: dtype[name].newbyteorder("=") for name in names if dtype[name].kind in "biuf"}
    return numeric, [name for name in names if name not in numeric]


def probe_npy(path: Path, settings: Input, scratch: Path) -> Source:
    with damage_reported(path), path.open("rb") as file:
        major = np.lib.format.read_magic(file)[0]
        header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        shape, by_column, dtype = header(file)
        offset = file.tell()
    is_matrix = len(shape) == 2 and dtype.names is None and 0 < shape[1] <= _MOST_COLUMNS
    if is_matrix:
        dtype = np.dtype([(str(column + 1), dtype) for column in range(shape[1])])
        shape = shape[:1]
    if len(shape) != 1 or not dtype.names or dtype.hasobject or not dtype.itemsize:
        raise InputError(
            f"{path}: an array of {dtype} with shape {shape}; save singles as a structured array of numbers"
        )
    if (size := path.stat().st_size) != offset + shape[0] * dtype.itemsize:
        raise InputError(
            f"{path}: the header promises {shape[0]:,} rows, but there are {(size - offset) // dtype.itemsize:,}; "
            f"{KILLED}"
        )
    reader = partial(ColumnFile, rows=shape[0]) if is_matrix and by_column else partial(RecordFile)
    return Source("NumPy array", partial(reader, path.absolute(), dtype, offset), shape[0], *numeric_fields(dtype))


def _is_gate_single(records: np.ndarray) -> np.ndarray:
    """Binary output has no header, so the values themselves must show the layout."""
    sound = (records["runID"] >= 0) & (records["eventID"] >= -2) & (records["sourceID"] >= -1)
    for name in _SCATTER_COUNTS:
        sound &= (records[name] >= -1) & (records[name] < 100_000)
    for name in ("energy", *POSITION):
        sound &= ~(np.abs(records[name]) > 1e6) | ~np.isfinite(records[name])
    for name in VOLUME_NAMES:
        first = records[name].astype("S1")
        sound &= (first >= b" ") & (first <= b"~")
    return np.asarray(sound)


def probe_gate_binary(path: Path) -> Source | None:
    """None if the file's first records are not GATE's."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(65_536)
    for dtype in map(gate_record, LEVELS):
        records = np.frombuffer(head, dtype, len(head) // dtype.itemsize)[:16]
        if len(records) and _is_gate_single(records).all():
            if size % dtype.itemsize:
                raise InputError(
                    f"{path}: GATE's binary singles, but the last {dtype.itemsize}-byte record is cut; {KILLED}"
                )
            opener = partial(RecordFile, path.absolute(), dtype, 0, _is_gate_single)
            return Source("GATE binary", opener, size // dtype.itemsize, *numeric_fields(dtype))
    return None
