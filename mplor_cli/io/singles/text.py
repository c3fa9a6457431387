"""Singles as text: GATE's ASCII output, and any other table.

The text is parsed once, before any other work, into packed records in scratch space.
"""

import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED
from mplor_cli.io.singles.layouts import find_names, missing_names
from mplor_cli.io.singles.records import LEVELS, RecordFile, gate_record, numeric_fields
from mplor_cli.io.singles.source import Source
from mplor_cli.io.spool import fullness_reported
from mplor_cli.io.text.dialect import RowKind, ends_a_line, lines_of
from mplor_cli.io.text.table import TextTable
from mplor_cli.setup.config.schema import Input

_GATE_COLUMNS_BESIDE_IDS = 17
_SINGLES = RowKind("single", "a time, an energy and a position", 5)


def _columns(path: Path, table: TextTable, settings: Input) -> np.dtype:
    """The columns' names and types: from a header, else GATE's, else their numbers."""
    names = table.numbers if any(name.isdigit() for name in settings.columns.values()) else table.names
    dtype = table.dtype(names, [name for ours, name in find_names(names, settings).items() if ours in MEASURED])
    if table.header is not None or settings.columns:
        return dtype
    levels = len(names) - _GATE_COLUMNS_BESIDE_IDS
    if levels not in LEVELS or [dtype[name].kind for name in names[-3:]] != ["f", "S", "S"]:
        raise InputError(
            f"{path}: {len(names)} columns and no header with as many names, which is not GATE's ASCII singles with "
            "all their columns; give the columns' numbers in input.columns and their units in input.units"
        )
    return gate_record(levels)


def probe_text(path: Path, settings: Input, scratch: Path) -> Source:
    with closing(lines_of(path)) as lines:
        table = TextTable(path, lines, _SINGLES, lambda names: len(missing_names(names, settings)))
        dtype, rows, digits = _columns(path, table, settings), 0, dict[str, int]()
        with (
            fullness_reported(scratch),
            tempfile.NamedTemporaryFile(prefix="text-", dir=scratch, delete=False) as packed,
        ):
            for records, seen in table.batches(dtype):
                packed.write(records.tobytes())
                rows, digits = rows + len(records), seen or digits
    may_be_cut = dtype[-1].kind != "S" and not ends_a_line(path)
    warnings = [f"{path}: the last line has no line end; check that its last number was not cut"] if may_be_cut else []
    opener, units = partial(RecordFile, Path(packed.name), dtype, 0), table.units(dtype.names or ())
    return Source("text", opener, rows, *numeric_fields(dtype), digits=digits, units=units, warnings=warnings)
