"""A text table's header, units and rows."""

import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.units import PER_GATE9_UNIT
from mplor_cli.io.text.dialect import NUMBER, Dialect, Line, RowKind, dialect_of, find_start

_BATCH_LINES = 20_000
#: This many lines decide the decimal mark and the columns' types, so that one bad line cannot.
_SAMPLE_LINES = 200
_WHOLE = re.compile(r"[-+]?\d{1,19}")
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[](\w+)[)\]]")


class TextTable:
    """`missing` counts the needed columns that some names lack. The title line with the fewest is the header."""

    def __init__(self, path: Path, lines: Iterator[Line], rows: RowKind, missing: Callable[[list[str]], int]) -> None:
        self._path = path
        self.titles, first, separator = find_start(path, lines, rows)
        repeated = {text for _, text in self.titles}
        self._lines = (
            line for line in itertools.chain([first], lines) if line[1][0] != "#" and line[1] not in repeated
        )
        self._sample = list(itertools.islice(self._lines, _SAMPLE_LINES))
        self.dialect = dialect = dialect_of(path, self._sample, separator)
        least = statistics.mode(len(dialect.split(text)) for _, text in self._sample)
        most = statistics.mode(len(dialect.split(text, len(text))) for _, text in self._sample)
        fitting = [names for _, text in self.titles if least <= len(names := dialect.split(text.lstrip("# "))) <= most]
        self.header = min(fitting, key=lambda names: missing(list(map(_bare, names))), default=None)
        #: The columns' numbers, from 1, as names.
        self.numbers = [str(column + 1) for column in range(len(self.header) if self.header else least)]

    @property
    def names(self) -> list[str]:
        """The header's, or else the numbers."""
        return [_bare(title) or number for title, number in zip(self.header or self.numbers, self.numbers, strict=True)]

    def dtype(self, names: Sequence[str], floats: Sequence[str] = ()) -> np.dtype:
        """The types of the columns under these names, as the first lines show them."""
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{self._path}: the header names {repeated[0]} twice; give each column a name of its own")
        return np.dtype(
            [(name, "f8" if name in floats else _kind(name, self.column(at))) for at, name in enumerate(names)]
        )

    def column(self, at: int) -> list[str]:
        """A column's fields in the first lines."""
        width = len(self.numbers)
        return [fields[at] for _, text in self._sample if len(fields := self.dialect.split(text, width)) == width]

    def is_whole(self, at: int) -> bool:
        return all(map(_WHOLE.fullmatch, self.column(at)))

    def units(self, names: Sequence[str]) -> dict[str, str]:
        return (
            _stated_units(self.header, names, self.dialect.split(self.titles[-1][1].lstrip("# ")))
            if self.header
            else {}
        )

    def batches(self, dtype: np.dtype, finite: Sequence[str] = ()) -> Iterator[tuple[np.ndarray, dict[str, int]]]:
        """Records, each time with the most significant digits that their columns were seen with.

        A NaN or an infinity in one of the `finite` columns is refused.
        """
        everything = itertools.chain(self._sample, self._lines)
        while batch := list(itertools.islice(everything, _BATCH_LINES)):
            records = _parse(self._path, batch, dtype, self.dialect)
            for name in finite:
                if len(odd := np.flatnonzero(~np.isfinite(records[name]))):
                    raise InputError(
                        f"{self._path}, line {batch[odd[0]][0]}: column {name} is {records[name][odd[0]]}, which is "
                        "no number; mend the line"
                    )
            yield records, _digits(batch, dtype, self.dialect)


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
    return (
        "i8"
        if name.lower().endswith("id") and all(_WHOLE.fullmatch(one) and abs(int(one)) < 2**63 for one in numbers)
        else "f8"
    )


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
