"""How a text file writes its table: the encoding, the separator, the decimal mark and the title lines."""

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
_SEPARATORS = (";", "|", "\t", ",", None)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: Such as #VALUE!, #DIV/0!, #N/A, #NAME?, their forms in other languages, and the #### of a narrow column.
_SPREADSHEET_ERROR = re.compile(r'"?(#[^\s,;|"#a-z]+[!?]|#N/?[ABDV]\b|#[A-Z]+_DATA|Err:\d{3}|#{3,}"?[,;|\t])')
_QUOTED = re.compile(r'"[^"]*"')
_TIDY = str.maketrans({"'": None, "\ufeff": None, "\x1a": None, "\u00a0": " ", "\u2212": "-"})
#: Stands for a separator inside quotes while a line is split.
_HIDDEN = "\ue000"

Line = tuple[int, str]


class RowKind(NamedTuple):
    name: str
    holds: str
    least_numbers: int


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None: any white space
    decimal_comma: bool = False

    def _unquoted(self, line: str) -> str:
        if '"' not in line:
            return line

        def bare(match: re.Match[str]) -> str:
            return re.sub(re.escape(self.separator) if self.separator else r"\s", _HIDDEN, match[0][1:-1].strip())

        return _QUOTED.sub(bare, line)

    def split(self, line: str, width: int = 0) -> list[str]:
        """The fields, without the empty ones that follow the first `width`."""
        fields = [field.strip() for field in self._unquoted(line).split(self.separator)]
        while len(fields) > width and not fields[-1]:
            fields.pop()
        return [field.replace(_HIDDEN, self.separator or " ") for field in fields]

    def plain(self, line: str, width: int) -> str:
        """The line as `numpy.loadtxt` reads it."""
        line = self._unquoted(line)
        if self.separator and line.endswith(self.separator):
            line = line.rstrip(self.separator)
            line += self.separator * (width - 1 - line.count(self.separator))
        if self.decimal_comma:
            # A point among decimal commas may group thousands, so it must not pass for a decimal point.
            line = line.replace(".", "?").replace(_HIDDEN if self.separator == "," else ",", ".")
        return line if line.isascii() else line.encode("ascii", "replace").decode()


def text_lines(path: Path, empty_rows: bool = False) -> Generator[Line, None, None]:
    """The numbered lines that hold something, or with `empty_rows` at least a separator."""
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(64))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(partial(file.readline, MOST_LINE_CHARACTERS + 1), ""), start=1):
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
            if line.strip(' \t"' if empty_rows else ' \t,;|"'):
                yield number, line


def _refuse_spreadsheet_error(path: Path, number: int, line: str) -> None:
    """It starts like a comment, but the cells after it are those of a row."""
    cells = re.findall(r'[^\s,;|"]+', line)
    if 2 * sum(bool(NUMBER.fullmatch(cell) or _SPREADSHEET_ERROR.match(f"{cell},")) for cell in cells) > len(cells) > 1:
        raise InputError(
            f"{path}, line {number}: its first cell, {cells[0][:20]}, is a spreadsheet's error and no comment, and "
            "skipping the row would shift all later ones; mend the cell, or remove the line"
        )


def ends_a_line(path: Path) -> bool:
    """Whether the last line is complete, in any of the encodings."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 8, 0))
        return file.read().rstrip(b"\0\x1a \t")[-1:] in (b"\n", b"\r")


def numbers_in(line: str, separator: str | None) -> int:
    """How many fields are numbers, if most are."""
    fields = [field for field in Dialect(separator).split(line) if field]
    numbers = sum(NUMBER.fullmatch(field) is not None for field in fields)
    return numbers if 2 * numbers > len(fields) and not line.startswith("#") else 0


def _refuse_numbered_header(path: Path, number: int, fields: list[str], rows: RowKind) -> None:
    """pandas heads unnamed columns 0, 1, 2 ..., which would pass for a single."""
    if any(fields == [str(column) for column in range(first, first + len(fields))] for first in (0, 1)):
        raise InputError(
            f"{path}, line {number}: this could be a {rows.name} or the columns' numbers; name the columns, or remove "
            "it"
        )


def find_start(path: Path, lines: Iterator[Line], rows: RowKind) -> tuple[list[Line], Line, str | None]:
    """The lines before the data, the first line of data, and its separator."""
    titles: list[Line] = []
    for number, text in itertools.islice(lines, MOST_TITLE_LINES + 1):
        counts = {separator: numbers_in(text, separator) for separator in _SEPARATORS}
        for separator, count in counts.items():
            if count >= rows.least_numbers:
                _refuse_numbered_header(path, number, Dialect(separator).split(text), rows)
                return titles, (number, text), separator
        wordless = len(re.findall(r"\d+", text)) > 8 and not re.search(r"[A-Za-z]{5}|^#", text)
        if wordless or max(counts.values()) >= 3:
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} is neither a title nor a row with {rows.holds}; "
                "mend or remove the line"
            )
        titles.append((number, text))
    raise InputError(
        f"{path}: no row with at least {rows.least_numbers} numbers near the start; is this a file of {rows.name}s?"
    )


def dialect_of(path: Path, sample: list[Line], separator: str | None) -> Dialect:
    """The decimal mark is the one that most numbers in the sample have."""
    fields = [(number, field) for number, text in sample for field in Dialect(separator).split(text)]
    numbers = [(number, field) for number, field in fields if NUMBER.fullmatch(field)]
    commas = [(number, field) for number, field in numbers if "," in field]
    if len(commas) <= sum("." in field for _, field in numbers):
        return Dialect(separator)
    if all(_THOUSANDS.fullmatch(field) for _, field in commas):
        raise InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "use decimal points and no thousands separators"
        )
    return Dialect(separator, decimal_comma=True)
