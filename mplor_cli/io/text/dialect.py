"""Find out how a text file writes its table: the encoding, the separator, the decimal mark and the title lines.

A title line is any line above the first row of data. The header, which names the columns, is one of them.
"""

import itertools
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import InputError

MOST_LINE_CHARACTERS = 10_000
MOST_TITLE_LINES = 50
NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
#: The separators, in the order in which they are tried. None stands for any white space.
_SEPARATORS = (";", "|", "\t", ",", None)
#: A number such as 1,234, whose comma could mark either thousands or decimals.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: A spreadsheet's error: #VALUE!, #DIV/0!, #N/A, #NAME?, their forms in other languages, or a narrow column's ####.
_SPREADSHEET_ERROR = re.compile(r'"?(#[^\s,;|"#a-z]+[!?]|#N/?[ABDV]\b|#[A-Z]+_DATA|Err:\d{3}|#{3,}"?[,;|\t])')
_QUOTED = re.compile(r'"[^"]*"')
#: Drops apostrophes, byte-order marks and DOS's end-of-file mark, and turns no-break spaces and minus signs into ASCII.
_TIDY = str.maketrans({"'": None, "\ufeff": None, "\x1a": None, "\u00a0": " ", "\u2212": "-"})
#: Stands for a separator inside quotes while a line is split.
_QUOTED_SEPARATOR = "\ue000"

#: A line's number in its file, from 1, and its text.
Line = tuple[int, str]


class RowKind(NamedTuple):
    """What a table's rows are, so that they can be told from titles and named in messages."""

    name: str  # such as "crystal"
    holds: str  # such as "a crystal's x, y and z"
    least_numbers: int  # the first line with this many numbers is the first row


@dataclass(frozen=True)
class Dialect:
    """A table's separator and decimal mark."""

    separator: str | None  # None: any white space
    decimal_comma: bool = False

    def _unquoted(self, line: str) -> str:
        """The line without quotes, and with a placeholder for each separator that stood inside them."""
        if '"' not in line:
            return line

        def without_quotes(match: re.Match[str]) -> str:
            separator_pattern = re.escape(self.separator) if self.separator else r"\s"
            return re.sub(separator_pattern, _QUOTED_SEPARATOR, match[0][1:-1].strip())

        return _QUOTED.sub(without_quotes, line)

    def split(self, line: str, width: int = 0) -> list[str]:
        """Split a line into its fields. Empty ones at the end are dropped, unless they are among the first `width`."""
        fields = [field.strip() for field in self._unquoted(line).split(self.separator)]
        while len(fields) > width and not fields[-1]:
            fields.pop()
        return [field.replace(_QUOTED_SEPARATOR, self.separator or " ") for field in fields]

    def plain(self, line: str, width: int) -> str:
        """Rewrite a line of a table with `width` columns for `numpy.loadtxt`: ASCII, decimal points and no quotes."""
        line = self._unquoted(line)
        if self.separator and line.endswith(self.separator):
            line = line.rstrip(self.separator)
            line += self.separator * (width - 1 - line.count(self.separator))
        if self.decimal_comma:
            # A point among decimal commas may group thousands, so it must not pass for a decimal point.
            line = line.replace(".", "?")
            decimal_mark = _QUOTED_SEPARATOR if self.separator == "," else ","
            line = line.replace(decimal_mark, ".")
        return line if line.isascii() else line.encode("ascii", "replace").decode()


def text_lines(path: Path, empty_rows: bool = False) -> Generator[Line, None, None]:
    """Read a file's lines, tidied and numbered. Blank lines are skipped.

    A line of nothing but commas, semicolons or bars counts as blank, unless `empty_rows` is set.
    """
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(64))
    blank_characters = ' \t"' if empty_rows else ' \t,;|"'
    with path.open(encoding=encoding, errors="replace") as file:
        read_line = partial(file.readline, MOST_LINE_CHARACTERS + 1)
        for number, line in enumerate(iter(read_line, ""), start=1):
            if len(line) > MOST_LINE_CHARACTERS:
                raise InputError(
                    f"{path}, line {number}: over {MOST_LINE_CHARACTERS:,} characters; write one row a line"
                )
            if not line.isascii() or "'" in line or "\x1a" in line:
                line = line.translate(_TIDY)
            line = line.strip(" \n\f")
            # A spreadsheet that took the whole line for one cell puts it in quotes.
            if line.startswith('"') and _QUOTED.fullmatch(line):
                line = line[1:-1].strip(" ")
            if _SPREADSHEET_ERROR.match(line):
                _refuse_spreadsheet_error(path, number, line)
            if line.strip(blank_characters):
                yield number, line


def _refuse_spreadsheet_error(path: Path, number: int, line: str) -> None:
    """Refuse a row whose first cell is a spreadsheet's error, and which would therefore pass for a comment.

    The line is taken for a row if it has several cells, and most of them are numbers or such errors.
    """
    cells = re.findall(r'[^\s,;|"]+', line)
    values = [cell for cell in cells if NUMBER.fullmatch(cell) or _SPREADSHEET_ERROR.match(f"{cell},")]
    if len(cells) > 1 and 2 * len(values) > len(cells):
        raise InputError(
            f"{path}, line {number}: its first cell, {cells[0][:20]}, is a spreadsheet's error and no comment, and "
            "skipping the row would shift all later ones; mend the cell, or remove the line"
        )


def ends_a_line(path: Path) -> bool:
    """Whether a file ends with a line break, in any of the encodings, so that its last line is complete."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        ending = file.read().rstrip(b"\0\x1a \t")
    return ending.endswith((b"\n", b"\r"))


def numbers_in(line: str, separator: str | None) -> int:
    """Count a line's fields that are numbers. The count is 0 for a comment, and unless most fields are numbers."""
    fields = [field for field in Dialect(separator).split(line) if field]
    numbers = sum(NUMBER.fullmatch(field) is not None for field in fields)
    return numbers if 2 * numbers > len(fields) and not line.startswith("#") else 0


def _refuse_numbered_header(path: Path, number: int, fields: list[str], rows: RowKind) -> None:
    """Refuse a first row that counts up from 0 or 1. pandas heads unnamed columns so, and that would pass for data."""
    if any(fields == [str(column) for column in range(first, first + len(fields))] for first in (0, 1)):
        raise InputError(
            f"{path}, line {number}: this could be a {rows.name} or the columns' numbers; name the columns, or remove "
            "it"
        )


def find_start(path: Path, lines: Iterator[Line], rows: RowKind) -> tuple[list[Line], Line, str | None]:
    """Read up to a table's first row. Returns the title lines, that row, and its separator."""
    titles: list[Line] = []
    for number, text in itertools.islice(lines, MOST_TITLE_LINES + 1):
        counts = {separator: numbers_in(text, separator) for separator in _SEPARATORS}
        for separator, count in counts.items():
            if count >= rows.least_numbers:
                _refuse_numbered_header(path, number, Dialect(separator).split(text), rows)
                return titles, (number, text), separator
        # A damaged row must not pass for a title. It shows in many groups of digits and no word, or in a few numbers.
        has_many_digits = len(re.findall(r"\d+", text)) > 8
        is_prose = re.search(r"[A-Za-z]{5}|^#", text) is not None
        if (has_many_digits and not is_prose) or max(counts.values()) >= 3:
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} is neither a title nor a row with {rows.holds}; "
                "mend or remove the line"
            )
        titles.append((number, text))
    raise InputError(
        f"{path}: no row with at least {rows.least_numbers} numbers near the start; is this a file of {rows.name}s?"
    )


def dialect_of(path: Path, sample: list[Line], separator: str | None) -> Dialect:
    """Find a table's dialect from a sample of its rows. The decimal mark is the one that most numbers there have."""
    fields = [(line_number, field) for line_number, text in sample for field in Dialect(separator).split(text)]
    numbers = [(line_number, field) for line_number, field in fields if NUMBER.fullmatch(field)]
    with_comma = [(line_number, field) for line_number, field in numbers if "," in field]
    with_point = [(line_number, field) for line_number, field in numbers if "." in field]
    if len(with_comma) <= len(with_point):
        return Dialect(separator)
    if all(_THOUSANDS.fullmatch(field) for _, field in with_comma):
        line_number, field = with_comma[0]
        raise InputError(
            f"{path}, line {line_number}: the comma in {field!r} could mark decimals or thousands; "
            "use decimal points and no thousands separators"
        )
    return Dialect(separator, decimal_comma=True)
