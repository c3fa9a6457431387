"""Singles as text: GATE's ASCII output, and tables as spreadsheets and scripts save them.

The text is parsed once, before any other work, into packed records in scratch space.
"""

import itertools
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.config.document import encoding_of
from mplor_cli.config.schema import Input
from mplor_cli.errors import InputError
from mplor_cli.io.singles.records import LEVELS, RecordFile, gate_record, numeric_fields
from mplor_cli.io.singles.source import Source

MOST_LINE_CHARACTERS = 10_000
MOST_TITLE_LINES = 50
_BATCH_LINES = 20_000
_LEAST_NUMBERS = 5
_GATE_COLUMNS_BESIDE_IDS = 17
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE)
_TIDY = str.maketrans({'"': None, "'": None, "\ufeff": None, "\x1a": None, "\u00a0": " ", "\u2212": "-"})

Line = tuple[int, str]


@dataclass(frozen=True)
class _Dialect:
    separator: str | None  # None: any white space
    decimal_comma: bool

    def tidy(self, line: str) -> str:
        return (line.replace(",", ".") if self.decimal_comma else line).rstrip(self.separator or " ")

    def split(self, line: str) -> list[str]:
        return [field.strip() for field in line.rstrip(self.separator or " ").split(self.separator)]


def _lines(path: Path) -> Iterator[Line]:
    """The numbered lines that hold something."""
    with path.open("rb") as raw:
        encoding = encoding_of(raw.read(64))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(partial(file.readline, MOST_LINE_CHARACTERS + 1), ""), start=1):
            if len(line) > MOST_LINE_CHARACTERS:
                raise InputError(
                    f"{path}, line {number}: over {MOST_LINE_CHARACTERS:,} characters; write one single a line"
                )
            if not line.isascii() or '"' in line or "'" in line or "\x1a" in line:
                line = line.translate(_TIDY)
            if line.strip(" \t\n\f,;|"):
                yield number, line.strip(" \n\f").rstrip("\t")


def _dialect_of(line: str) -> _Dialect | None:
    """How a line of data is written. None for a title, a header or a comment."""
    for separator in (";", "|", "\t", ",", None):
        fields = _Dialect(separator, False).split(line)
        numbers = [field for field in fields if _NUMBER.fullmatch(field)]
        if len(numbers) >= max(_LEAST_NUMBERS, len(fields) // 2 + 1) and not line.startswith("#"):
            return _Dialect(separator, separator != "," and "." not in "".join(numbers))
    return None


def _columns(path: Path, first: list[str], titles: list[Line], dialect: _Dialect, settings: Input) -> np.dtype:
    """The columns' names and types: from a header, else GATE's, else their numbers."""
    kinds = ["f8" if _NUMBER.fullmatch(field) else "S1" for field in first]
    headers = [dialect.split(line.lstrip("# ")) for _, line in titles]
    header = next((names for names in headers if len(set(names)) == len(names) == len(first) and all(names)), None)
    levels = len(first) - _GATE_COLUMNS_BESIDE_IDS
    numbered = any(name.isdigit() for name in settings.columns.values())
    if header is None and not settings.columns:
        if levels not in LEVELS or kinds[-3:] != ["f8", "S1", "S1"]:
            raise InputError(
                f"{path}: {len(first)} columns and no header, which is not GATE's ASCII singles with all their "
                "columns; give the columns' numbers in input.columns and their units in input.units"
            )
        return gate_record(levels)
    names = [str(column + 1) for column in range(len(first))] if header is None or numbered else header
    is_id = [
        name.lower().endswith("id") and field.lstrip("-").isdigit() for name, field in zip(names, first, strict=True)
    ]
    return np.dtype([(name, "i8" if whole else kind) for name, kind, whole in zip(names, kinds, is_id, strict=True)])


def _parse(path: Path, batch: list[Line], dtype: np.dtype, dialect: _Dialect) -> np.ndarray:
    def load(lines: list[Line]) -> np.ndarray:
        texts = [dialect.tidy(text).encode("ascii", "replace").decode() for _, text in lines]
        return np.loadtxt(texts, dtype, delimiter=dialect.separator, comments=None, ndmin=1)

    try:
        return load(batch)
    except (ValueError, OverflowError):
        if len(batch) > 1:
            halves = batch[: len(batch) // 2], batch[len(batch) // 2 :]
            return np.concatenate([_parse(path, half, dtype, dialect) for half in halves])
    raise InputError(f"{path}, line {batch[0][0]}: {_fault(dialect.split(batch[0][1]), dtype)}")


def _fault(fields: list[str], dtype: np.dtype) -> str:
    if len(fields) != len(dtype.names or ()):
        return (
            f"{len(fields)} columns where the first row has {len(dtype.names or ())}; "
            "mend or remove the line (a killed job cuts the last one)"
        )
    for field, name in zip(fields, dtype.names or (), strict=True):
        pattern = {"f": r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", "i": r"[-+]?\d{1,9}"}.get(dtype[name].kind, ".*")
        if not re.fullmatch(pattern, field):
            kind = "whole number" if dtype[name].kind == "i" else "number"
            return (
                f"{field[:40]!r} in column {name} is not a plain {kind}; "
                "use decimal points, no thousands separators and no gaps"
            )
    return "the line cannot be read as numbers; mend or remove it"


def _digits(batch: list[Line], dtype: np.dtype, dialect: _Dialect) -> dict[str, int]:
    """Too few lines cannot tell round values from rounded ones."""
    if len(batch) < 100:
        return {}
    columns = zip(*(dialect.split(text) for _, text in batch[-500:]), strict=True)
    mantissas = ([re.sub(r"[eE].*|\D", "", field).lstrip("0") for field in column] for column in columns)
    return {name: max(map(len, column)) for name, column in zip(dtype.names or (), mantissas, strict=True)}


def _start(path: Path, lines: Iterator[Line]) -> tuple[list[Line], Line, _Dialect]:
    """The lines before the data, the first line of data, and its dialect."""
    titles: list[Line] = []
    for line in itertools.islice(lines, MOST_TITLE_LINES):
        if dialect := _dialect_of(line[1]):
            return titles, line, dialect
        if len(re.findall(r"\d+", line[1])) > 8 and not re.search(r"[A-Za-z]{5}|^#", line[1]):
            raise InputError(f"{path}, line {line[0]}: neither a title nor a row of numbers; mend or remove the line")
        titles.append(line)
    raise InputError(
        f"{path}: no row with at least {_LEAST_NUMBERS} numbers near the start; is this a file of singles?"
    )


def probe_text(path: Path, settings: Input, scratch: Path) -> Source:
    lines = _lines(path)
    titles, first, dialect = _start(path, lines)
    dtype = _columns(path, dialect.split(first[1]), titles, dialect, settings)
    repeated = {text for _, text in titles}
    data = (line for line in itertools.chain([first], lines) if line[1][0] != "#" and line[1] not in repeated)
    rows, digits = 0, dict[str, int]()
    with tempfile.NamedTemporaryFile(prefix="text-", dir=scratch, delete=False) as packed:
        while batch := list(itertools.islice(data, _BATCH_LINES)):
            packed.write(_parse(path, batch, dtype, dialect).tobytes())
            digits = _digits(batch, dtype, dialect) or digits
            rows += len(batch)
    opener = partial(RecordFile, Path(packed.name), dtype, 0)
    return Source("text", opener, rows, *numeric_fields(dtype), digits=digits)
