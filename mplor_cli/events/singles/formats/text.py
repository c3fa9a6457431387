"""Singles as text: GATE's ASCII output, PETsys's, and any other table.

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
from mplor_cli.setup.config.schema import Input

_GATE_COLUMNS_BESIDE_IDS = 17
_SINGLES = RowKind("single", "a time, an energy and a position", 5)
_OF_CHANNELS = RowKind("single", "a time, an energy and a channel", 3)
_PETSYS_ROW = r"(\d+\s+\d+\s+)?\d+\s+-?(\d+\.\d+|nan|inf)\s+\d+"
#: From here on float64 cannot hold every whole number.
_LARGE = 2**52


def _first_row(path: Path) -> str:
    with closing(text_lines(path)) as lines:
        return next((text for _, text in itertools.islice(lines, MOST_TITLE_LINES) if text[0].isdigit()), "")


def _columns(path: Path, table: TextTable, settings: Input, may_be_petsys: bool) -> np.dtype:
    """The columns' names and types: from a header, else PETsys's or GATE's, else their numbers."""
    names = table.numbers if any(name.isdigit() for name in settings.columns.values()) else table.names
    dtype = table.dtype(names, [name for ours, name in find_names(names, settings).items() if ours in MEASURED])
    if find_channel(names, settings) and (time := find_names(names, settings).get("time")):
        at = names.index(time)
        if table.is_whole(at) and max(map(int, table.column(at))) > _LARGE / 2:
            dtype = np.dtype([(name, "i8" if name == time else dtype[name]) for name in names])
    if table.header is not None or settings.columns:
        return dtype
    if may_be_petsys and len(names) in BY_COLUMNS:
        return BY_COLUMNS[len(names)]
    levels = len(names) - _GATE_COLUMNS_BESIDE_IDS
    if levels not in LEVELS or [dtype[name].kind for name in names[-3:]] != ["f", "S", "S"]:
        raise InputError(
            f"{path}: {len(names)} columns and no header with as many names, which is not GATE's ASCII singles with "
            "all their columns; give the columns' numbers in input.columns and their units in input.units"
        )
    return gate_record(levels)


def probe_text(path: Path, settings: Input, scratch: Path) -> Source:
    first_row = "" if settings.columns else _first_row(path)
    if re.fullmatch(rf"{_PETSYS_ROW}\s+{_PETSYS_ROW}", first_row) and len(first_row.split()) == 2 * max(BY_COLUMNS):
        raise coincidences_refused(path)
    may_be_petsys = bool(settings.channels or re.fullmatch(_PETSYS_ROW, first_row))
    with closing(text_lines(path)) as lines:
        kind = _OF_CHANNELS if may_be_petsys or "channel" in settings.columns else _SINGLES
        table = TextTable(path, lines, kind, lambda names: len(missing_names(names, settings)))
        dtype = _columns(path, table, settings, may_be_petsys)
        rows = 0
        digits = dict[str, int]()
        with (
            fullness_reported(scratch),
            tempfile.NamedTemporaryFile(prefix="text-", dir=scratch, delete=False) as packed,
        ):
            for records, seen in table.batches(dtype):
                packed.write(records.tobytes())
                rows = rows + len(records)
                digits = seen or digits
    may_be_cut = dtype[-1].kind != "S" and not ends_a_line(path)
    warnings = [f"{path}: the last line has no line end; check that its last number was not cut"] if may_be_cut else []
    opener = partial(RecordFile, Path(packed.name), dtype, 0)
    units = table.units(dtype.names or ())
    source = Source("text", opener, rows, *numeric_fields(dtype), digits=digits, units=units, warnings=warnings)
    return (
        as_petsys(replace(source, description="PETsys text"))
        if dtype in BY_COLUMNS.values() and not table.header
        else source
    )
