"""Read a table of crystals from a text file.

A crystal's id is its row, so no line may be dropped or taken for a row by mistake. The first half of this module
therefore tells rows from titles, and refuses or warns where it cannot. The second finds the columns of each crystal's
centre and of its outward vector.
"""

import itertools
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.io.text.dialect import MOST_TITLE_LINES, NUMBER, Dialect, Line, RowKind, numbers_in, text_lines
from mplor_cli.io.text.table import TextTable

_CRYSTALS = RowKind("crystal", "a crystal's x, y and z", 3)
_SEPARATORS = (None, ",", ";", "|")

# The names of columns. Those of a centre or a vector have their x, y or z before or after one of these words.
_CENTRE_WORD = "(?:crystal)?(?:pos|position|centre|center|coord|c|p)?"
_VECTOR_WORD = "(?:u|n|d|v|o|dir|direction|normal|orientation)"
_CENTRE = re.compile(f"{_CENTRE_WORD}([xyz])|([xyz]){_CENTRE_WORD}")
_VECTOR = re.compile(f"{_VECTOR_WORD}([xyz])|([xyz]){_VECTOR_WORD}")
_ID = re.compile(r"(.*[\W_])?(crystal|det|detector)?(id|index|number|no)|crystal|unnamed: 0", re.IGNORECASE)
_CHANNEL = re.compile(r"ch(an|annel)?[\W_]*(id|number|no)?", re.IGNORECASE)
_ANGLE = re.compile(r"(phi|theta|angle|azimuth|φ|θ)(deg|rad)?")
_RADIUS = re.compile("r|rho|radius|z")

_MM_PER_UNIT = {"um": 1e-3, "µm": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "inch": 25.4}
_UNITS = "|".join(_MM_PER_UNIT)
#: The unit at the end of a column's name, as in x_cm, x/cm, x in cm and xcm.
_UNIT = re.compile(rf"(?:[\W_]in)?[\W_]+({_UNITS})[\W_]*$|(?<=[xyz])(mm|cm)$", re.IGNORECASE)
#: A unit after a space, as in `x (cm)`, which would pass for a column of its own.
_SPACED_UNIT = re.compile(rf"(?<=[xyz]) +(?:in +|/ *)?[(\[]?({_UNITS})\b[)\]]?", re.IGNORECASE)
#: A unit other than mm that a title mentions.
_UNIT_IN_TITLE = re.compile(r"(?<![\d\s])\s*\b(cm|centimet\w+|met(?:re|er)s|inches)\b|\bin m\b|[(\[]m[)\]]", re.I)

#: What people write in place of a missing number.
_NO_VALUE = re.compile(r"#?n/?a|nan|null|none|nil|dead|missing|broken|masked|bad|off|empty|\?+", re.IGNORECASE)
#: A heading above a group of rows, such as `Ring 2`.
_HEADING = re.compile(r"\b(ring|module|block|layer|r?sector|head|panel|row|unit)s?(?![a-z])|:$", re.IGNORECASE)

#: Three columns hold unit vectors if every squared length is this near 1.
_UNIT_VECTOR_TOLERANCE = 0.05
#: A shorter table is not searched for a first or last row that lies far from the others.
_LEAST_ROWS_FOR_OUTLIERS = 16
#: A row lies far from the others if its neighbours are this many times as far away as those of any sampled row.
_OUTLIER_FACTOR = 3


class _RowShape(NamedTuple):
    """What most of a table's rows look like."""

    is_labelled: bool  # whether they start with a word
    width: int  # their number of fields


def read_text(path: Path, notes: list[str]) -> np.ndarray:
    """Read a table of crystals: (n, 3) centres in mm, or (n, 6) with a vector after each centre.

    The caller must check the shape, since unnamed columns are all passed on. Warnings are added to `notes`.
    """
    records, units = _records(path, notes)
    return _geometry_table(records, units, path, notes)


def read_numbered(path: Path, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read a table of channels: each row's channel number, and the table as `read_text` gives it.

    The numbers are those of a column named as a channel, or else of a column of ids, at best one with no repeats.
    With no such column the rows count from 0.
    """
    records, units = _records(path, notes)
    names = _numeric_names(records)
    channel_names = [name for name in names if _CHANNEL.fullmatch(name)]
    id_names = channel_names + [name for name in names if _is_id(name, names)]
    other_names = [name for name in names if name not in id_names]
    table = _geometry_table(records[other_names], units, path, notes)
    if channel_names:
        return records[channel_names[0]], table
    for name in id_names:
        if len(np.unique(records[name])) == len(records):
            return records[name], table
    if id_names:
        return records[id_names[0]], table
    return np.arange(len(records)), table


def _numeric_names(records: np.ndarray) -> list[str]:
    return [name for name in records.dtype.names or () if records.dtype[name].kind != "S"]


def _is_id(name: str, names: Sequence[str]) -> bool:
    """Whether a column holds ids: by its name, or as an unnamed first column before three or six others."""
    return bool(_ID.fullmatch(name)) or (name == "1" and len(names) in (4, 7))


def _records(path: Path, notes: list[str]) -> tuple[np.ndarray, dict[str, str]]:
    """Read all the rows as a structured array, and the units that the header gives to its columns."""
    with closing(text_lines(path, empty_rows=True)) as lines:
        table = TextTable(path, _rows_and_titles(path, lines, notes), _CRYSTALS, lambda names: not _xyz_sets(names))
        _check_titles(path, table, notes)
        names = _distinct(table.names)
        dtype = table.dtype(names)
        xyz_sets = _xyz_sets(names)
        coordinates = xyz_sets[0] if xyz_sets else names
        finite = [name for name in coordinates if dtype[name].kind == "f"]
        records = np.concatenate([batch for batch, _ in table.batches(dtype, finite=finite)])
    return records, _column_units(path, table, names, notes)


def _distinct(names: Sequence[str]) -> list[str]:
    """The columns' names, with the column's number added to each that repeats an earlier one."""
    return [f"{name} {index + 1}" if name in names[:index] else name for index, name in enumerate(names)]


def _column_units(path: Path, table: TextTable, names: Sequence[str], notes: list[str]) -> dict[str, str]:
    """The unit of each column that has one. If none has, a title that mentions a unit gets a warning."""
    units = {}
    for name in names:
        if match := _UNIT.search(name):
            units[name] = (match[1] or match[2]).lower()
    units |= table.units(names)
    if not units:
        for number, text in table.titles:
            if _UNIT_IN_TITLE.search(text):
                notes.append(
                    f"{path}, line {number}: {text[:60]!r} names a unit, but the columns have none and are read as mm; "
                    "give it in the header, as in x_cm, y_cm, z_cm"
                )
                break
    return units


def _fields(text: str) -> list[str]:
    """A line's fields, split at every possible separator."""
    return re.findall(r'[^\s,;|"]+', text)


def _count_numbers(text: str) -> int:
    """How many numbers a line has, by the first separator that makes most of its fields numbers. Else 0."""
    for separator in _SEPARATORS:
        if count := numbers_in(text, separator):
            return count
    return 0


def _is_labelled(text: str) -> bool:
    """Whether a line starts with a word, other than one that stands for a number or for a missing one."""
    fields = _fields(text)
    if not fields:
        return False
    first = fields[0].rstrip(":=")
    return first.isalpha() and not _NO_VALUE.fullmatch(first) and not NUMBER.fullmatch(first)


def _rows_and_titles(path: Path, lines: Iterator[Line], notes: list[str]) -> Iterator[Line]:
    """Pass on a file's titles and rows, without the lines of words that stand between the rows or below them."""
    first_lines = list(itertools.islice(lines, 2 * MOST_TITLE_LINES))
    shape = _usual_shape(first_lines)
    all_lines = itertools.chain(first_lines, lines)
    titles: set[str] = set()
    yield from _titles_and_first_row(path, all_lines, shape, titles)
    yield from _later_rows(path, all_lines, shape, titles, notes)


def _usual_shape(lines: Sequence[Line]) -> _RowShape:
    """The commonest shape among the lines that have enough numbers for a row."""
    rows = [text for _, text in lines if _count_numbers(text) >= _CRYSTALS.least_numbers]
    if not rows:
        return _RowShape(is_labelled=False, width=0)
    return statistics.mode(_RowShape(_is_labelled(text), len(_fields(text))) for text in rows)


def _is_title_with_figures(text: str, shape: _RowShape) -> bool:
    """Whether a line that is mostly numbers is still no row.

    That is so if it starts with a word while the rows do not, and it either has another width or reads as a heading.
    """
    if shape.is_labelled or not _is_labelled(text):
        return False
    return len(_fields(text)) != shape.width or _HEADING.search(text) is not None


def _titles_and_first_row(path: Path, lines: Iterator[Line], shape: _RowShape, titles: set[str]) -> Iterator[Line]:
    """Pass on the lines up to and including the first row, and add each title's text to `titles`.

    A title that could pass for a row is made a comment.
    """
    suspect: Line | None = None  # a line that may be a title, or a damaged first row
    for number, text in lines:
        count = _count_numbers(text)
        if not shape.is_labelled:
            if _has_word_before_numbers(text, shape.width):
                suspect = (number, text)
                count = 0
                text = f"# {text}"
            elif suspect and count >= _CRYSTALS.least_numbers and not _is_labelled(text):
                suspect_number, suspect_text = suspect
                raise InputError(
                    f"{path}, line {suspect_number}: {suspect_text[:60]!r} is neither a title nor a row with "
                    f"{_CRYSTALS.holds}, and skipping a row would shift all later ids; mend the line, or start it "
                    "with # if it is a title"
                )
            elif not count and _xyz_sets(_fields(text)):
                suspect = None  # this is the header, and no row stands above that
        if count and _is_title_with_figures(text, shape):
            count = 0
            text = f"# {text}"
        if count >= _CRYSTALS.least_numbers:
            yield number, text
            return
        _refuse_without_values(path, (number, text))
        if count or _fields(text):
            titles.add(text)
            yield number, _SPACED_UNIT.sub(r"_\1", text)


def _later_rows(
    path: Path, lines: Iterator[Line], shape: _RowShape, titles: set[str], notes: list[str]
) -> Iterator[Line]:
    """Pass on the rows after the first, and skip the lines of words.

    A skipped line between two rows may stand for a crystal. So it gets a warning, unless it is a comment, a heading or
    one of the `titles` again. Lines below the last row shift no id, and get none.
    """
    since_last_row: list[Line] = []
    doubtful: list[Line] = []
    for number, text in lines:
        if _count_numbers(text) and not _is_title_with_figures(text, shape):
            for skipped in since_last_row:
                _refuse_without_values(path, skipped)
                _, skipped_text = skipped
                if skipped_text[0] != "#" and not _HEADING.search(skipped_text):
                    doubtful.append(skipped)
            since_last_row = []
            yield number, text
        elif _fields(text) and not re.match(r'"?([^\W\d]|#)', text):
            yield number, text  # it starts with no letter or #, so it is a damaged row, which the table's reader names
        elif text not in titles:
            since_last_row.append((number, text))
    if doubtful:
        notes.append(_skipped_warning(path, doubtful))


def _skipped_warning(path: Path, lines: Sequence[Line]) -> str:
    number, text = lines[0]
    more = f", like {len(lines) - 1} more" if len(lines) > 1 else ""
    return (
        f"{path}, line {number}: {text[:60]!r} is no crystal and is skipped{more}; if it stands for one, "
        "all later ids are one too low, so give its x, y and z; else start the line with #"
    )


def _has_word_before_numbers(text: str, width: int) -> bool:
    """Whether a line is a row of `width` numbers but for words before it, or for one word in place of its first."""
    for separator in _SEPARATORS:
        fields = Dialect(separator).split(text)
        words = len(list(itertools.takewhile(lambda field: not NUMBER.fullmatch(field), fields)))
        figures = fields[words:]
        is_wide = len(figures) == width or (words == 1 and len(fields) == width)
        if words and width and is_wide and text[0] != "#" and all(map(NUMBER.fullmatch, figures)):
            return True
    return False


def _refuse_without_values(path: Path, line: Line) -> None:
    """Refuse a line such as `dead` or `n/a n/a n/a`, which stands for a crystal but gives it no place."""
    number, text = line
    fields = _fields(text)
    if fields and all(map(_NO_VALUE.fullmatch, fields)):
        raise InputError(
            f"{path}, line {number}: {text[:60]!r} gives a crystal no place, and skipping it would shift all later "
            "ids; give its x, y and z even if it is dead, or remove the line"
        )


def _check_titles(path: Path, table: TextTable, notes: list[str]) -> None:
    """Refuse, or warn of, a title that looks like a first row with a typing error."""
    for number, text in table.titles:
        fields = table.dialect.split(text)
        numbers = [field for field in fields if NUMBER.fullmatch(field)]
        coordinates = [field for field in numbers if not field.isdigit()]  # a sign or decimals show it is no count
        is_like_row = len(fields) >= len(table.numbers) or len(coordinates) > 1
        if text[0] == "#" or not numbers or not is_like_row:
            continue
        if all(re.search(r"\d|^$", field) or _NO_VALUE.fullmatch(field) for field in fields):
            raise InputError(
                f"{path}, line {number}: {text[:60]!r} is neither a title nor a row with {_CRYSTALS.holds}; mend the "
                "line, or start it with # if it is a title"
            )
        last_title_number, _ = table.titles[-1]
        if len(fields) == len(table.numbers) and 2 * len(numbers) > len(fields) and number == last_title_number:
            notes.append(_skipped_warning(path, [(number, text)]))


def _plain(name: str) -> str:
    """A column's name in lower case, without its unit, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower())


def _xyz_matching(names: Sequence[str], pattern: re.Pattern[str]) -> list[str]:
    """The x, y and z columns whose names match a pattern. The list is empty unless all three are there."""
    by_axis = {}
    for name in names:
        if match := pattern.fullmatch(_plain(name)):
            by_axis[match[1] or match[2]] = name
    return [by_axis[axis] for axis in "xyz"] if len(by_axis) == 3 else []


def _xyz_sets(names: Sequence[str]) -> list[list[str]]:
    """The sets of three columns whose names differ only in an x, a y and a z, each in that order.

    A set that is named as a centre comes first.
    """
    if centre := _xyz_matching(names, _CENTRE):
        others = [name for name in names if name not in centre]
        return [centre, *_xyz_sets(others)]
    by_stem: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name in names:
        plain = _plain(name)
        for letter in re.finditer("[xyz]", plain):
            stem = (plain[: letter.start()], plain[letter.end() :])
            by_stem[stem][letter[0]] = name
    return [[by_axis[axis] for axis in "xyz"] for by_axis in by_stem.values() if len(by_axis) == 3]


def _holds_unit_vectors(records: np.ndarray, names: Sequence[str]) -> bool:
    if len(names) != 3:
        return False
    squared_lengths = sum(records[name] ** 2.0 for name in names)
    return np.allclose(squared_lengths, 1, atol=_UNIT_VECTOR_TOLERANCE)


def _geometry_columns(records: np.ndarray, names: list[str]) -> list[str]:
    """Choose the columns of the centre, and then those of the vector if there is one.

    Named ones may stand in any order. If no names show the centre, the columns are taken as they stand.
    """
    xyz_sets = _xyz_sets(names)
    vector = _xyz_matching(names, _VECTOR)
    if not vector:
        vector = next((columns for columns in xyz_sets if _holds_unit_vectors(records, columns)), [])
    centres = [columns for columns in xyz_sets if columns != vector]
    if len(centres) > 1 and not _xyz_matching(names, _CENTRE):
        raise ValueError(f"both {centres[0][0]} and {centres[1][0]} could be the centre's x")
    if centres:
        others = [name for name in names if name not in centres[0]]
        if not vector and _holds_unit_vectors(records, others):
            vector = others
        return centres[0] + vector

    if len(names) == 6:
        names = [name for name in names if name not in vector] + vector
    plain = [_plain(name) for name in names[:3]]
    is_polar = any(map(_ANGLE.fullmatch, plain)) and any(map(_RADIUS.fullmatch, plain))
    is_out_of_order = any(name in ("x", "y", "z") and name != axis for name, axis in zip(plain, "xyz", strict=False))
    if is_polar or is_out_of_order:
        raise ValueError(f"its columns are {listed(names[:3])}, not x, y, z")
    return names


def _geometry_table(records: np.ndarray, units: Mapping[str, str], path: Path, notes: list[str]) -> np.ndarray:
    """Turn the records into an array of centres in mm and vectors, with the rows in the order of their ids."""
    names = _numeric_names(records)
    id_names = [name for name in names if _is_id(name, names)]
    if id_names and _is_consecutive(records[id_names[0]]):
        records = records[np.argsort(records[id_names[0]])]
    elif id_names == ["1"]:
        raise ValueError(f"it has {len(names)} columns, and the first does not number its rows")
    elif len(names) in (3, 6) and any((records[name] < 0).any() for name in id_names):
        id_names = []  # the header is a title with as many words as there are columns
    elif len(id_names) == 1:
        notes.append(
            f"{path}: its column {id_names[0]} does not number the crystals one by one, so each one's id is its row"
        )
    names = _geometry_columns(records, [name for name in names if name not in id_names])
    factors = _mm_per_unit(names[:3], units)
    factors.extend(1 for _ in names[3:])  # a vector has no unit
    table = np.stack([records[name] * factor for name, factor in zip(names, factors, strict=True)], axis=1)
    _refuse_numeric_title(path, records, table)
    return table


def _is_consecutive(ids: np.ndarray) -> bool:
    """Whether the ids, once sorted, rise one by one."""
    return np.array_equal(np.sort(ids) - ids.min(), np.arange(len(ids)))


def _mm_per_unit(names: Sequence[str], units: Mapping[str, str]) -> list[float]:
    """The factor to mm for each of the centre's columns. One with no unit has the others' if they agree, or else mm."""
    stated = [units[name] for name in names if name in units]
    if unknown := [unit for unit in stated if unit not in _MM_PER_UNIT]:
        raise ValueError(f"{unknown[0]} is no unit of length")
    default = stated[0] if len(set(stated)) == 1 else "mm"
    return [_MM_PER_UNIT[units.get(name, default)] for name in names]


def _refuse_numeric_title(path: Path, records: np.ndarray, table: np.ndarray) -> None:
    """Refuse a first or last row that is really a date or some counts.

    Such a line shows as a crystal with whole coordinates and no neighbours.
    """

    def third_neighbour_mm(row: int) -> float:
        distances_mm = np.linalg.norm(table[:, :3] - table[row, :3], axis=1)
        return float(np.partition(distances_mm, 3)[3])

    if table.shape[1] != 3 or len(table) < _LEAST_ROWS_FOR_OUTLIERS:
        return
    sampled_rows = np.linspace(3, len(table) - 4, 9).astype(int)  # spread over the table, away from its ends
    for row, end in ((0, "first"), (-1, "last")):
        values = [value for value in records[row].tolist() if not isinstance(value, bytes)]
        is_whole = all(float(value).is_integer() for value in values)
        if is_whole and third_neighbour_mm(row) > _OUTLIER_FACTOR * max(map(third_neighbour_mm, sampled_rows)):
            raise InputError(
                f"{path}: its {end} row, {' '.join(f'{value:g}' for value in values)}, lies far from all other "
                "crystals; start the line with # if it is a date or a count, or else mend it"
            )
