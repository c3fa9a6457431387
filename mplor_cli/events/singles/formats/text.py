"""Read singles from text: GATE's ASCII output, PETsys's, and any other table.

The text is parsed once, before any other work, into packed records in scratch space.
"""

import itertools
import re
import tempfile
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED
from mplor_cli.events.singles.formats.layouts import find_channel, find_names, missing_names
from mplor_cli.events.singles.formats.petsys import BY_COLUMNS, as_petsys, coincidences_refused
from mplor_cli.events.singles.formats.records import LEVELS, RecordFile, gate_record, numeric_fields
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.spool import fullness_reported
from mplor_cli.io.text.dialect import MOST_TITLE_LINES, RowKind, ends_a_line, text_lines
from mplor_cli.io.text.table import TextTable
from mplor_cli.setup.config.files import Input

#: GATE's ASCII singles have this many columns, and one more for each volume id.
_GATE_COLUMNS_BESIDE_IDS = 17
_ROWS_WITH_POSITIONS = RowKind("single", "a time, an energy and a position", 5)
_ROWS_WITH_CHANNELS = RowKind("single", "a time, an energy and a channel", 3)
#: A row of PETsys's text: two whole numbers if it is part of a group, and then the time, the energy and the channel.
_PETSYS_ROW = r"(\d+\s+\d+\s+)?\d+\s+-?(\d+\.\d+|nan|inf)\s+\d+"
#: From here on float64 cannot hold every whole number.
_LARGEST_EXACT_FLOAT = 2**52


def _first_row(path: Path) -> str:
    """The first line that starts with a digit, or "" if none is near the top of the file."""
    with closing(text_lines(path)) as lines:
        for _, text in itertools.islice(lines, MOST_TITLE_LINES):
            if text[0].isdigit():
                return text
    return ""


def _columns(path: Path, table: TextTable, settings: Input, may_be_petsys: bool) -> np.dtype:
    """The columns' names and types: from the header or `input.columns`, or else those of PETsys's or GATE's text."""
    is_named_by_number = any(name.isdigit() for name in settings.columns.values())
    names = table.numbers if is_named_by_number else table.names
    matched = find_names(names, settings)
    dtype = table.dtype(names, floats=[raw_name for name, raw_name in matched.items() if name in MEASURED])
    time_name = matched.get("time")
    if find_channel(names, settings) and time_name:
        # Time stamps that may outgrow float64 are read as whole numbers.
        time_column = names.index(time_name)
        if table.is_whole(time_column) and max(map(int, table.column(time_column))) > _LARGEST_EXACT_FLOAT / 2:
            dtype = np.dtype([(name, "i8" if name == time_name else dtype[name]) for name in names])

    if table.header is not None or settings.columns:
        return dtype
    if may_be_petsys and len(names) in BY_COLUMNS:
        return BY_COLUMNS[len(names)]
    levels = len(names) - _GATE_COLUMNS_BESIDE_IDS
    last_kinds = [dtype[name].kind for name in names[-3:]]  # GATE's rows end with a number and two volumes' names
    if levels not in LEVELS or last_kinds != ["f", "S", "S"]:
        raise InputError(
            f"{path}: {len(names)} columns and no header with as many names, which is not GATE's ASCII singles with "
            "all their columns; give the columns' numbers in input.columns and their units in input.units"
        )
    return gate_record(levels)


def _pack(table: TextTable, dtype: np.dtype, scratch: Path) -> tuple[Path, int, dict[str, int]]:
    """Parse the text into a scratch file of records. Returns its path, its number of rows, and `Source.digits`."""
    rows = 0
    digits: dict[str, int] = {}
    with (
        fullness_reported(scratch),
        tempfile.NamedTemporaryFile(prefix="text-", dir=scratch, delete=False) as packed,
    ):
        for records, batch_digits in table.batches(dtype):
            packed.write(records.tobytes())
            rows += len(records)
            if batch_digits:  # a short batch gives none
                digits = batch_digits
    return Path(packed.name), rows, digits


def probe_text(path: Path, settings: Input, scratch: Path) -> Source:
    """Parse a whole text file of singles, and describe it. PETsys's coincidences are refused."""
    first_row = "" if settings.columns else _first_row(path)
    if re.fullmatch(rf"{_PETSYS_ROW}\s+{_PETSYS_ROW}", first_row) and len(first_row.split()) == 2 * max(BY_COLUMNS):
        raise coincidences_refused(path)
    may_be_petsys = bool(settings.channels or re.fullmatch(_PETSYS_ROW, first_row))
    row_kind = _ROWS_WITH_CHANNELS if may_be_petsys or "channel" in settings.columns else _ROWS_WITH_POSITIONS
    with closing(text_lines(path)) as lines:
        table = TextTable(path, lines, row_kind, lambda names: len(missing_names(names, settings)))
        dtype = _columns(path, table, settings, may_be_petsys)
        packed_path, rows, digits = _pack(table, dtype, scratch)

    warnings = []
    ends_with_number = dtype[-1].kind != "S"
    if ends_with_number and not ends_a_line(path):
        warnings.append(f"{path}: the last line has no line end; check that its last number was not cut")
    opener = partial(RecordFile, packed_path, dtype, 0)
    units = table.units(dtype.names or ())
    dtypes, left_out = numeric_fields(dtype)
    source = Source("text", opener, rows, dtypes, left_out, digits=digits, units=units, warnings=warnings)
    if dtype in BY_COLUMNS.values() and not table.header:
        return as_petsys(replace(source, description="PETsys text"))
    return source
