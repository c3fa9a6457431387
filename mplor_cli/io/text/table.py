"""Read a text table: find its header, its columns' units and types, and parse its rows into structured arrays."""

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
#: The significant digits of a batch's columns are counted in this many of its last lines.
_DIGIT_LINES = 200
#: Fewer lines than this cannot tell round values from rounded ones.
_LEAST_DIGIT_LINES = 100
_WHOLE = re.compile(r"[-+]?\d{1,19}")
#: A column's name with a word in brackets after it, as in `time (ns)`.
_NAME_AND_UNIT = re.compile(r"(.*?)\s*[(\[](\w+)[)\]]")


class TextTable:
    """A text table whose start has been examined, and whose rows can be read once, with `batches`.

    Args:
        path: The file, for messages.
        lines: Its lines, as from `text_lines`.
        rows: What its rows are.
        missing: Given some columns' names, counts the needed columns that are not among them. Of the title lines that
            are as wide as the rows, the one that lacks the fewest is the header.
    """

    def __init__(self, path: Path, lines: Iterator[Line], rows: RowKind, missing: Callable[[list[str]], int]) -> None:
        self._path = path
        self.titles, first_row, separator = find_start(path, lines, rows)
        # Comments among the rows are skipped, and so are titles that come again.
        title_texts = {text for _, text in self.titles}
        self._lines = (
            (number, text)
            for number, text in itertools.chain([first_row], lines)
            if text[0] != "#" and text not in title_texts
        )
        self._sample = list(itertools.islice(self._lines, _SAMPLE_LINES))
        self.dialect = dialect_of(path, self._sample, separator)

        # The usual width of a row, without the empty fields at its end, and with them.
        least_width = statistics.mode(len(self.dialect.split(text)) for _, text in self._sample)
        most_width = statistics.mode(len(self.dialect.split(text, len(text))) for _, text in self._sample)
        split_titles = [self._title_fields(text) for _, text in self.titles]
        candidates = [fields for fields in split_titles if least_width <= len(fields) <= most_width]
        #: The fields of the title line that names the columns, if there is one.
        self.header = min(
            candidates, key=lambda fields: missing([_without_unit(field) for field in fields]), default=None
        )
        width = len(self.header) if self.header else least_width
        #: The columns' numbers, from 1, as names.
        self.numbers = [str(column + 1) for column in range(width)]

    def _title_fields(self, text: str) -> list[str]:
        return self.dialect.split(text.lstrip("# "))

    @property
    def names(self) -> list[str]:
        """The columns' names, without units. A column that no header names goes by its number."""
        titles = self.header or self.numbers
        return [_without_unit(title) or number for title, number in zip(titles, self.numbers, strict=True)]

    def dtype(self, names: Sequence[str], floats: Sequence[str] = ()) -> np.dtype:
        """The structured type of a row with these column names, as the first lines show it.

        The columns named in `floats` are float64 whatever they hold.
        """
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{self._path}: the header names {repeated[0]} twice; give each column a name of its own")
        columns = []
        for index, name in enumerate(names):
            column_type = "f8" if name in floats else _column_type(name, self.column(index))
            columns.append((name, column_type))
        return np.dtype(columns)

    def column(self, at: int) -> list[str]:
        """The fields of the column with index `at`, in those of the first lines that have the table's width."""
        width = len(self.numbers)
        sample_rows = (self.dialect.split(text, width) for _, text in self._sample)
        return [fields[at] for fields in sample_rows if len(fields) == width]

    def is_whole(self, at: int) -> bool:
        """Whether the column with index `at` holds only whole numbers in the first lines."""
        return all(map(_WHOLE.fullmatch, self.column(at)))

    def units(self, names: Sequence[str]) -> dict[str, str]:
        """The unit of each column whose unit the file states. `names` has a name for every column."""
        if not self.header:
            return {}
        _, last_title = self.titles[-1]
        return _stated_units(self.header, names, self._title_fields(last_title))

    def batches(self, dtype: np.dtype, finite: Sequence[str] = ()) -> Iterator[tuple[np.ndarray, dict[str, int]]]:
        """Read the rows in batches: each a structured array, with the most significant digits seen in each column.

        A NaN or an infinity in one of the `finite` columns is refused.
        """
        all_lines = itertools.chain(self._sample, self._lines)
        while batch := list(itertools.islice(all_lines, _BATCH_LINES)):
            records = _parse(self._path, batch, dtype, self.dialect)
            for name in finite:
                bad_rows = np.flatnonzero(~np.isfinite(records[name]))
                if len(bad_rows):
                    line_number, _ = batch[bad_rows[0]]
                    raise InputError(
                        f"{self._path}, line {line_number}: column {name} is {records[name][bad_rows[0]]}, which is "
                        "no number; mend the line"
                    )
            yield records, _significant_digits(batch, dtype, self.dialect)


def _unit_in(text: str) -> str | None:
    """The known unit that a text such as `(ns)` names, if any."""
    unit = text.strip("()[]").lower().replace("\u00b5", "u").replace("\u03bc", "u")
    return unit if unit in PER_GATE9_UNIT else None


def _without_unit(name: str) -> str:
    """A column's name without its unit: `time (ns)` gives `time`."""
    match = _NAME_AND_UNIT.fullmatch(name)
    return match[1] if match and _unit_in(match[2]) else name


def _stated_units(header: list[str], names: Sequence[str], last_title: list[str]) -> dict[str, str]:
    """The columns' units, from brackets after their names in the header, or else from a row of units below it."""
    unit_row = last_title if last_title != header and len(last_title) <= len(header) else []
    units = {name: _unit_in(field) for name, field in zip(names, unit_row, strict=False)}
    for name, title in zip(names, header, strict=True):
        bare_title = _without_unit(title)
        if title != bare_title:
            units[name] = _unit_in(title.removeprefix(bare_title).strip())
    return {name: unit for name, unit in units.items() if unit}


def _column_type(name: str, fields: Sequence[str]) -> str:
    """The type for a column with these fields: one byte for text, int64 for ids that fit, and else float64."""
    numbers = [field for field in fields if NUMBER.fullmatch(field)]
    filled = [field for field in fields if field]
    if not numbers or 2 * len(numbers) < len(filled):
        return "S1"
    if name.lower().endswith("id") and all(_WHOLE.fullmatch(field) and abs(int(field)) < 2**63 for field in numbers):
        return "i8"
    return "f8"


def _width(dtype: np.dtype) -> int:
    return len(dtype.names or ())


def _load(lines: list[Line], dtype: np.dtype, dialect: Dialect) -> np.ndarray | None:
    """Parse lines with NumPy. Returns None unless every line gives one record."""
    texts = [dialect.plain(text, _width(dtype)) for _, text in lines]
    try:
        records = np.loadtxt(texts, dtype, delimiter=dialect.separator, comments=None, ndmin=1)
    except (ValueError, OverflowError):
        return None
    return records if len(records) == len(lines) else None


def _parse(path: Path, batch: list[Line], dtype: np.dtype, dialect: Dialect) -> np.ndarray:
    """Parse lines into records. A batch that fails is halved until the first bad line is found, and refused."""
    records = _load(batch, dtype, dialect)
    if records is not None:
        return records
    if len(batch) == 1:
        line_number, text = batch[0]
        raise InputError(f"{path}, line {line_number}: {_fault(text, dtype, dialect)}")
    middle = len(batch) // 2
    return np.concatenate([_parse(path, half, dtype, dialect) for half in (batch[:middle], batch[middle:])])


def _fault(line: str, dtype: np.dtype, dialect: Dialect) -> str:
    """Say what is wrong with a line that could not be parsed, and how to mend it."""
    fields = dialect.split(line, _width(dtype))
    if len(fields) != _width(dtype):
        return (
            f"{len(fields)} columns where the table has {_width(dtype)}; "
            "mend or remove the line (a killed job cuts the last one)"
        )
    mark = "commas" if dialect.decimal_comma else "points"
    wrong_mark = "." if dialect.decimal_comma else ","
    for field, name in zip(fields, dtype.names or (), strict=True):
        if dtype[name].kind == "S":
            continue
        is_integer = dtype[name].kind == "i"
        pattern = _WHOLE if is_integer else NUMBER
        if wrong_mark in field or not field.isascii() or not pattern.fullmatch(field):
            kind = "whole number" if is_integer else "number"
            return (
                f"{field[:40]!r} in column {name} is not a plain {kind}; "
                f"use decimal {mark} throughout, no thousands separators and no gaps"
            )
    return "a number is too large for its column, or the line is damaged; mend or remove it"


def _significant_digits(batch: list[Line], dtype: np.dtype, dialect: Dialect) -> dict[str, int]:
    """The most significant digits that each column has in a batch's last lines. A short batch gives no counts."""
    if len(batch) < _LEAST_DIGIT_LINES:
        return {}
    last_rows = [dialect.split(text, _width(dtype)) for _, text in batch[-_DIGIT_LINES:]]
    columns = zip(*last_rows, strict=False)
    digits = {}
    for name, column in zip(dtype.names or (), columns, strict=False):
        mantissas = [re.sub(r"[eE].*|\D", "", field).lstrip("0") for field in column]
        digits[name] = max(map(len, mantissas))
    return digits
