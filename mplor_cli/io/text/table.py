"""Singles as text: GATE's ASCII output, and tables as spreadsheets and scripts save them.

The text is parsed once, before any other work, into packed records in scratch space.
"""

import itertools
import re
import statistics
import tempfile
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED
from mplor_cli.io.singles.dialect import NUMBER, Dialect, Line, dialect_of, ends_a_line, find_start, lines_of
from mplor_cli.io.singles.layouts import PER_GATE9_UNIT, find_names, missing_names
from mplor_cli.io.singles.records import LEVELS, RecordFile, gate_record, numeric_fields
from mplor_cli.io.singles.source import Source
from mplor_cli.setup.config.schema import Input

_BATCH_LINES = 20_000
#: This many lines decide the decimal mark and the columns' types, so that one bad line cannot.
_SAMPLE_LINES = 200
_GATE_COLUMNS_BESIDE_IDS = 17
_WHOLE = re.compile(r"[-+]?\d{1,18}")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[](\w+)[)\]]")


def _header(titles: list[Line], sample: list[Line], dialect: Dialect, settings: Input) -> list[str] | None:
    """Of the title lines that are as wide as the data, the one that names most of what is needed."""
    least = statistics.mode(len(dialect.split(text)) for _, text in sample)
    most = statistics.mode(len(dialect.split(text, len(text))) for _, text in sample)
    headers = [dialect.split(text.lstrip("# ")) for _, text in titles]
    fitting = [names for names in headers if least <= len(names) <= most]
    return min(fitting, key=lambda names: len(missing_names(map(_bare, names), settings)), default=None)


def _unit_in(text: str) -> str | None:
    unit = text.strip("()[]").lower().replace("\u00b5", "u").replace("\u03bc", "u")
    return unit if unit in PER_GATE9_UNIT else None


def _bare(name: str) -> str:
    """`time (ns)` is the column time."""
    match = _NAME_AND_UNIT.fullmatch(name)
    return match[1] if match and _unit_in(match[2]) else name


def _stated_units(header: list[str], names: Sequence[str], last_title: list[str]) -> dict[str, str]:
    """The units that follow the names in brackets, or stand in a row below them."""
    below = last_title if last_title != header and len(last_title) <= len(header) else []
    units = dict(zip(names, map(_unit_in, below), strict=False))
    for name, title in zip(names, header, strict=True):
        if title != _bare(title):
            units[name] = _unit_in(title[len(_bare(title)) :].strip())
    return {name: unit for name, unit in units.items() if unit}


def _kind(name: str, fields: Sequence[str]) -> str:
    numbers = [field for field in fields if NUMBER.fullmatch(field)]
    if not numbers or 2 * len(numbers) < sum(map(bool, fields)):
        return "S1"
    return "i8" if name.lower().endswith("id") and all(map(_WHOLE.fullmatch, numbers)) else "f8"


def _columns(path: Path, header: list[str] | None, sample: list[Line], dialect: Dialect, settings: Input) -> np.dtype:
    """The columns' names and types: from a header, else GATE's, else their numbers."""
    width = len(header) if header else statistics.mode(len(dialect.split(text)) for _, text in sample)
    names = [str(column + 1) for column in range(width)]
    if header and not any(name.isdigit() for name in settings.columns.values()):
        names = [_bare(title) or number for title, number in zip(header, names, strict=True)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path}: the header names {repeated[0]} twice; give each column a name of its own")
    rows = [fields for _, text in sample if len(fields := dialect.split(text, width)) == width]
    measured = {name for ours, name in find_names(names, settings).items() if ours in MEASURED}
    kinds = ["f8" if name in measured else _kind(name, [row[at] for row in rows]) for at, name in enumerate(names)]
    if header is None and not settings.columns:
        if width - _GATE_COLUMNS_BESIDE_IDS not in LEVELS or kinds[-3:] != ["f8", "S1", "S1"]:
            raise InputError(
                f"{path}: {width} columns and no header with as many names, which is not GATE's ASCII singles with "
                "all their columns; give the columns' numbers in input.columns and their units in input.units"
            )
        return gate_record(width - _GATE_COLUMNS_BESIDE_IDS)
    return np.dtype(list(zip(names, kinds, strict=True)))


def _width(dtype: np.dtype) -> int:
    return len(dtype.names or ())


def _load(lines: list[Line], dtype: np.dtype, dialect: Dialect) -> np.ndarray | None:
    texts = [dialect.plain(text, _width(dtype)) for _, text in lines]
    try:
        records = np.loadtxt(texts, dtype, delimiter=dialect.separator, comments=None, ndmin=1)
    except (ValueError, OverflowError):
        return None
    return records if len(records) == len(lines) else None


def _parse(path: Path, batch: list[Line], dtype: np.dtype, dialect: Dialect) -> np.ndarray:
    if (records := _load(batch, dtype, dialect)) is not None:
        return records
    if len(batch) == 1:
        raise InputError(f"{path}, line {batch[0][0]}: {_fault(batch[0][1], dtype, dialect)}")
    halves = batch[: len(batch) // 2], batch[len(batch) // 2 :]
    return np.concatenate([_parse(path, half, dtype, dialect) for half in halves])


def _fault(line: str, dtype: np.dtype, dialect: Dialect) -> str:
    fields = dialect.split(line, _width(dtype))
    if len(fields) != _width(dtype):
        return (
            f"{len(fields)} columns where the table has {_width(dtype)}; "
            "mend or remove the line (a killed job cuts the last one)"
        )
    mark, other = ("commas", ".") if dialect.decimal_comma else ("points", ",")
    for field, name in zip(fields, dtype.names or (), strict=True):
        pattern, kind = (_WHOLE, "whole number") if dtype[name].kind == "i" else (NUMBER, "number")
        if dtype[name].kind != "S" and (other in field or not field.isascii() or not pattern.fullmatch(field)):
            return (
                f"{field[:40]!r} in column {name} is not a plain {kind}; "
                f"use decimal {mark} throughout, no thousands separators and no gaps"
            )
    return "a number is too large for its column, or the line is damaged; mend or remove it"


def _digits(batch: list[Line], dtype: np.dtype, dialect: Dialect) -> dict[str, int]:
    """Too few lines cannot tell round values from rounded ones."""
    if len(batch) < 100:
        return {}
    columns = zip(*(dialect.split(text, _width(dtype)) for _, text in batch[-200:]), strict=False)
    mantissas = ([re.sub(r"[eE].*|\D", "", field).lstrip("0") for field in column] for column in columns)
    return {name: max(map(len, column)) for name, column in zip(dtype.names or (), mantissas, strict=False)}


def probe_text(path: Path, settings: Input, scratch: Path) -> Source:
    with closing(lines_of(path)) as lines:
        titles, first, separator = find_start(path, lines)
        repeated = {text for _, text in titles}
        data = (line for line in itertools.chain([first], lines) if line[1][0] != "#" and line[1] not in repeated)
        sample = list(itertools.islice(data, _SAMPLE_LINES))
        dialect = dialect_of(path, sample, separator)
        header = _header(titles, sample, dialect, settings)
        dtype = _columns(path, header, sample, dialect, settings)
        rows, digits, everything = 0, dict[str, int](), itertools.chain(sample, data)
        with tempfile.NamedTemporaryFile(prefix="text-", dir=scratch, delete=False) as packed:
            while batch := list(itertools.islice(everything, _BATCH_LINES)):
                packed.write(_parse(path, batch, dtype, dialect).tobytes())
                digits = _digits(batch, dtype, dialect) or digits
                rows += len(batch)
    units = _stated_units(header, dtype.names or (), dialect.split(titles[-1][1].lstrip("# "))) if header else {}
    may_be_cut = dtype[-1].kind != "S" and not ends_a_line(path)
    warnings = [f"{path}: the last line has no line end; check that its last number was not cut"] if may_be_cut else []
    opener = partial(RecordFile, Path(packed.name), dtype, 0)
    return Source("text", opener, rows, *numeric_fields(dtype), digits=digits, units=units, warnings=warnings)
