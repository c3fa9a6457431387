"""A table of crystals as text. A crystal's id is its row, so no line may be dropped or taken for a row by mistake."""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.io.text.dialect import MOST_TITLE_LINES, NUMBER, Dialect, Line, RowKind, numbers_in, text_lines
from mplor_cli.io.text.table import TextTable

_CRYSTALS = RowKind("crystal", "a crystal's x, y and z", 3)
_SEPARATORS = (None, ",", ";", "|")
_PLACE = "(?:crystal)?(?:pos|position|centre|center|coord|c|p)?"
_WAY = "(?:u|n|d|v|o|dir|direction|normal|orientation)"
_CENTRE, _VECTOR = (re.compile(f"{word}([xyz])|([xyz]){word}") for word in (_PLACE, _WAY))
_ID = re.compile(r"(.*[\W_])?(crystal|det|detector)?(id|index|number|no)|crystal|unnamed: 0", re.IGNORECASE)
_CHANNEL = re.compile(r"ch(an|annel)?[\W_]*(id|number|no)?", re.IGNORECASE)
_ANGLE = re.compile(r"(phi|theta|angle|azimuth|φ|θ)(deg|rad)?")
_RADIUS = re.compile("r|rho|radius|z")
_MM_PER_UNIT = {"um": 1e-3, "µm": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "inch": 25.4}
_UNITS = "|".join(_MM_PER_UNIT)
#: As in x_cm, x/cm, x in cm and xcm.
_UNIT = re.compile(rf"(?:[\W_]in)?[\W_]+({_UNITS})[\W_]*$|(?<=[xyz])(mm|cm)$", re.IGNORECASE)
_SPACED_UNIT = re.compile(rf"(?<=[xyz]) +(?:in +|/ *)?[(\[]?({_UNITS})\b[)\]]?", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"(?<![\d\s])\s*\b(cm|centimet\w+|met(?:re|er)s|inches)\b|\bin m\b|[(\[]m[)\]]", re.I)
_NO_VALUE = re.compile(r"#?n/?a|nan|null|none|nil|dead|missing|broken|masked|bad|off|empty|\?+", re.IGNORECASE)
_HEADING = re.compile(r"\b(ring|module|block|layer|r?sector|head|panel|row|unit)s?(?![a-z])|:$", re.IGNORECASE)


def read_text(path: Path, notes: list[str]) -> np.ndarray:
    """The centre in mm, and the vector if there is one. Warnings are added to `notes`."""
    return _arranged(*_records(path, notes), path, notes)


def read_numbered(path: Path, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's channel, and the table as `read_text` gives it. With no column for it, the rows count from 0."""
    records, units = _records(path, notes)
    names = [name for name in records.dtype.names or () if records.dtype[name].kind != "S"]
    channels = [name for name in names if _CHANNEL.fullmatch(name)]
    ids = channels + [name for name in names if _is_id(name, names)]
    chosen = channels or [name for name in ids if len(np.unique(records[name])) == len(records)] or ids
    table = _arranged(records[[name for name in names if name not in ids]], units, path, notes)
    return records[chosen[0]] if chosen else np.arange(len(records)), table


def _is_id(name: str, names: Sequence[str]) -> bool:
    return bool(_ID.fullmatch(name)) or (name == "1" and len(names) in (4, 7))


def _records(path: Path, notes: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    """The rows, and the units that the header gives."""
    with closing(text_lines(path, empty_rows=True)) as lines:
        table = TextTable(path, _rows_and_titles(path, lines, notes), _CRYSTALS, lambda names: not _triples(names))
        _check_titles(path, table, notes)
        names = [name if name not in table.names[:at] else f"{name} {at + 1}" for at, name in enumerate(table.names)]
        dtype = table.dtype(names)
        places = [name for name in next(iter(_triples(names)), names) if dtype[name].kind == "f"]
        records = np.concatenate([records for records, _ in table.batches(dtype, finite=places)])
    units = {name: (found[1] or found[2]).lower() for name in names if (found := _UNIT.search(name))}
    units |= table.units(names)
    if not units and (title := next((line for line in table.titles if _UNIT_IN_TITLE.search(line[1])), None)):
        notes.append(
            f"{path}, line {title[0]}: {title[1][:60]!r} names a unit, but the columns have none and are read as mm; "
            "give it in the header, as in x_cm, y_cm, z_cm"
        )
    return records, units


def _fields(text: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', text)


def _numbers(text: str) -> int:
    return next(filter(None, (numbers_in(text, separator) for separator in _SEPARATORS)), 0)


def _is_labelled(text: str) -> bool:
    first = next(iter(_fields(text)), "").rstrip(":=")
    return first.isalpha() and not _NO_VALUE.fullmatch(first) and not NUMBER.fullmatch(first)


def _rows_and_titles(path: Path, lines: Iterator[Line], notes: list[str]) -> Iterator[Line]:
    """Words may also stand between the rows and below them."""
    ahead = list(itertools.islice(lines, 2 * MOST_TITLE_LINES))
    shapes = [(_is_labelled(text), len(_fields(text))) for _, text in ahead if _numbers(text) >= 3]
    have_labels, width = statistics.mode(shapes or [(False, 0)])
    titles: set[str] = set()
    held: list[Line] = []
    suspect: Line | None = None
    started = False
    doubtful = []
    for number, text in itertools.chain(ahead, lines):
        numbers = _numbers(text)
        if not started and not have_labels:
            if _has_word_before_numbers(text, width):
                suspect = (number, text)
                numbers = 0
                text = f"# {text}"
            elif suspect and numbers >= 3 and not _is_labelled(text):
                raise InputError(
                    f"{path}, line {suspect[0]}: {suspect[1][:60]!r} is neither a title nor a row with "
                    f"{_CRYSTALS.holds}, and skipping a row would shift all later ids; mend the line, or start it "
                    "with # if it is a title"
                )
            elif not numbers and _triples(_fields(text)):
                suspect = None  # no row stands above the header
        if (
            numbers
            and not have_labels
            and _is_labelled(text)
            and (len(_fields(text)) != width or _HEADING.search(text))
        ):
            # a title that holds figures
            numbers = 0
            text = text if started else f"# {text}"
        is_row = numbers > 0
        fields = [] if is_row else _fields(text)
        if numbers >= (1 if started else 3):
            for line in held:
                _refuse_without_values(path, line)
            doubtful += [line for line in held if line[1][0] != "#" and not _HEADING.search(line[1])]
            started = True
            held = []
            yield number, text
        elif not started:
            _refuse_without_values(path, (number, text))
            if is_row or fields:
                titles.add(text)
                yield number, _SPACED_UNIT.sub(r"_\1", text)
        elif fields and not re.match(r'"?([^\W\d]|#)', text):
            yield number, text  # a damaged row, which the table's reader names
        elif text not in titles:
            held.append((number, text))
    if doubtful:
        notes.append(_skipped(path, doubtful))


def _skipped(path: Path, lines: Sequence[Line]) -> str:
    more = f", like {len(lines) - 1} more" if len(lines) > 1 else ""
    return (
        f"{path}, line {lines[0][0]}: {lines[0][1][:60]!r} is no crystal and is skipped{more}; if it stands for one, "
        "all later ids are one too low, so give its x, y and z; else start the line with #"
    )


def _has_word_before_numbers(text: str, width: int) -> bool:
    """With as many numbers as a row, or a word in place of its first."""
    for separator in _SEPARATORS:
        fields = Dialect(separator).split(text)
        words = len(list(itertools.takewhile(lambda field: not NUMBER.fullmatch(field), fields)))
        figures = fields[words:]
        is_wide = len(figures) == width or (words == 1 and len(fields) == width)
        if words and width and is_wide and text[0] != "#" and all(map(NUMBER.fullmatch, figures)):
            return True
    return False


def _refuse_without_values(path: Path, line: Line) -> None:
    if (fields := _fields(line[1])) and all(map(_NO_VALUE.fullmatch, fields)):
        raise InputError(
            f"{path}, line {line[0]}: {line[1][:60]!r} gives a crystal no place, and skipping it would shift all later "
            "ids; give its x, y and z even if it is dead, or remove the line"
        )


def _check_titles(path: Path, table: TextTable, notes: list[str]) -> None:
    """A first row with a typing error must not pass for a title."""
    for number, text in table.titles:
        fields = table.dialect.split(text)
        numbers = [field for field in fields if NUMBER.fullmatch(field)]
        is_wide = len(fields) >= len(table.numbers) or sum(not field.isdigit() for field in numbers) > 1
        if text[0] == "#" or not numbers or not is_wide:
            continue
        if all(re.search(r"\d|^$", field) or _NO_VALUE.fullmatch(field) for field in fields):
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} is neither a title nor a row with {_CRYSTALS.holds}; mend the "
                "line, or start it with # if it is a title"
            )
        if len(fields) == len(table.numbers) and 2 * len(numbers) > len(fields) and number == table.titles[-1][0]:
            notes.append(_skipped(path, [(number, text)]))


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower())


def _named(names: Sequence[str], pattern: re.Pattern[str]) -> list[str]:
    """The columns for x, y and z, if all are there."""
    found = {match[1] or match[2]: name for name in names if (match := pattern.fullmatch(_plain(name)))}
    return [found[axis] for axis in "xyz"] if len(found) == 3 else []


def _triples(names: Sequence[str]) -> list[list[str]]:
    """The sets of columns whose names differ only in an x, a y and a z, each in that order."""
    if centre := _named(names, _CENTRE):
        return [centre, *_triples([name for name in names if name not in centre])]
    by_stem: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name in names:
        for letter in re.finditer("[xyz]", plain := _plain(name)):
            by_stem[plain[: letter.start()], plain[letter.end() :]][letter[0]] = name
    return [[found[axis] for axis in "xyz"] for found in by_stem.values() if len(found) == 3]


def _columns(records: np.ndarray, names: list[str]) -> list[str]:
    """Those of the centre and the vector. Named ones may stand in any order."""

    def is_unit(columns: Sequence[str]) -> bool:
        return len(columns) == 3 and np.allclose(sum(records[name] ** 2.0 for name in columns), 1, atol=0.05)

    triples = _triples(names)
    vector = _named(names, _VECTOR) or next(filter(is_unit, triples), [])
    places = [columns for columns in triples if columns != vector]
    if len(places) > 1 and not _named(names, _CENTRE):
        raise ValueError(f"both {places[0][0]} and {places[1][0]} could be the centre's x")
    if places:
        rest = [name for name in names if name not in places[0]]
        return places[0] + (vector or rest * is_unit(rest))
    names = [name for name in names if name not in vector] + vector if len(names) == 6 else names
    plain = [_plain(name) for name in names[:3]]
    polar = any(map(_ANGLE.fullmatch, plain)) and any(map(_RADIUS.fullmatch, plain))
    if polar or any(name in ("x", "y", "z") and name != axis for name, axis in zip(plain, "xyz", strict=False)):
        raise ValueError(f"its columns are {listed(names[:3])}, not x, y, z")
    return names


def _arranged(records: np.ndarray, units: Mapping[str, str], path: Path, notes: list[str]) -> np.ndarray:
    names = [name for name in records.dtype.names or () if records.dtype[name].kind != "S"]
    ids = [name for name in names if _is_id(name, names)]
    if ids and np.array_equal(np.sort(records[ids[0]]) - records[ids[0]].min(), np.arange(len(records))):
        records = records[np.argsort(records[ids[0]])]
    elif ids == ["1"]:
        raise ValueError(f"it has {len(names)} columns, and the first does not number its rows")
    elif len(names) in (3, 6) and any((records[name] < 0).any() for name in ids):
        ids = []  # the header is a title with as many words as there are columns
    elif len(ids) == 1:
        notes.append(
            f"{path}: its column {ids[0]} does not number the crystals one by one, so each one's id is its row"
        )
    names = _columns(records, [name for name in names if name not in ids])
    stated = [units[name] for name in names[:3] if name in units]
    if odd := [unit for unit in stated if unit not in _MM_PER_UNIT]:
        raise ValueError(f"{odd[0]} is no unit of length")
    usual = stated[0] if len(set(stated)) == 1 else "mm"
    factors = [_MM_PER_UNIT[units.get(name, usual)] if at < 3 else 1 for at, name in enumerate(names)]
    table = np.stack([records[name] * factor for name, factor in zip(names, factors, strict=True)], axis=1)
    _refuse_numeric_title(path, records, table)
    return table


def _refuse_numeric_title(path: Path, records: np.ndarray, table: np.ndarray) -> None:
    """A date or some counts above or below the rows would be a crystal with whole coordinates and no neighbours."""

    def reach_mm(row: int) -> float:
        return float(np.partition(np.linalg.norm(table[:, :3] - table[row, :3], axis=1), 3)[3])

    if table.shape[1] != 3 or len(table) < 16:
        return
    for row, end in ((0, "first"), (-1, "last")):
        values = [value for value in records[row].tolist() if not isinstance(value, bytes)]
        others = np.linspace(3, len(table) - 4, 9).astype(int)
        if all(float(value).is_integer() for value in values) and reach_mm(row) > 3 * max(map(reach_mm, others)):
            raise InputError(
                f"{path}: its {end} row, {' '.join(f'{value:g}' for value in values)}, lies far from all other "
                "crystals; start the line with # if it is a date or a count, or else mend it"
            )
