"""Turn a GATE phantom's labels into attenuation, with its table of ranges and its database of materials."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, closest
from mplor_cli.io.root_reader import open_input
from mplor_cli.io.text.dialect import Dialect, text_lines
from mplor_cli.setup.materials import Element, density_from_mass, density_of_mixture, standard_densities

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_G_PER_ML = {"g/cm3": 1.0, "mg/cm3": 1e-3, "kg/m3": 1e-3}
#: Up to aluminium, density alone gives the attenuation within 7%. Heavier matter needs its elements.
_DENSEST_WITHOUT_ELEMENTS_G_PER_ML = 2.8


class _Range(NamedTuple):
    """One row of the table: the labels from `low` to `high` are of this material. `line` is its line's number."""

    low: float
    high: float
    material: str
    line: int


class _Component(NamedTuple):
    """One part of a material: an element, or another material."""

    is_element: bool
    name: str
    amount: float
    is_atom_count: bool  # otherwise the amount is a share of the mass


@dataclass
class _Material:
    """A material of the database: its mass density, and what it is made of."""

    g_per_ml: float
    components: list[_Component] = field(default_factory=list)


def density_from_labels(labels: np.ndarray, label: str, table: Path, database: Path | None) -> np.ndarray:
    """Turn an image of labels into each voxel's attenuation relative to water, as float32.

    As in GATE, values and bounds are cut to whole numbers, and a range reaches up to the next one's start.

    Args:
        labels: The image's values.
        label: The image's name, for messages.
        table: GATE's table of ranges and materials.
        database: A file like GateMaterials.db. Without one, only the standard materials are known.
    """
    ranges = _ranges_in(table)
    materials = _Database(database)
    whole_labels = np.trunc(labels)
    lows = np.trunc([entry.low for entry in ranges]).astype(labels.dtype)
    rows = np.searchsorted(lows, whole_labels, "right") - 1
    unlisted = labels[(rows < 0) | (whole_labels > np.trunc(ranges[-1].high))]
    if unlisted.size:
        raise InputError(
            f"{label}: holds the value {unlisted[0]:g}, which is in no range of {table}; add a row for it, or if the "
            "image was resampled, do that again with nearest neighbours"
        )
    densities = np.zeros(len(ranges), np.float32)
    used_rows = np.flatnonzero(np.bincount(rows.ravel()))  # only their materials must be defined
    for row in used_rows:
        densities[row] = materials.density(ranges[row].material, f"{table}, line {ranges[row].line}")
    return densities[rows]


def _lines(path: Path) -> list[tuple[int, str]]:
    """A file's numbered lines, without comments and blank lines."""
    open_input(path).close()  # refuses a missing or empty file with a clear message
    lines = [(number, line.partition("#")[0].strip()) for number, line in text_lines(path)]
    return [(number, text) for number, text in lines if text]


def _range_in(line: str, number: int) -> _Range | None:
    """Read a line as `low high material` or `label material`, or return None. GATE's colours may follow."""
    for separator in (None, ";", "|", ","):
        words = [word for word in Dialect(separator).split(line) if word]
        ends = [float(word) for word in itertools.takewhile(re.compile(_NUMBER).fullmatch, words)]
        if len(ends) in (1, 2) and len(words) > len(ends):
            material = words[len(ends)]
            if re.fullmatch(r"[^\W\d][^\s;|,]*", material):
                return _Range(ends[0], ends[-1], material, number)
    return None


def _ranges_in(path: Path) -> list[_Range]:
    """Read the table's rows, and sort them from the lowest. Titles and the count of rows may come before them."""
    ranges: list[_Range] = []
    count = None
    for number, line in _lines(path):
        row = _range_in(line, number)
        lone_number = re.fullmatch(r'[\s,;|"]*(\d+)[\s,;|"]*', line)
        if row:
            ranges.append(row)
        elif lone_number and not ranges:
            count = int(lone_number[1])
        elif ranges or re.match(_NUMBER, line):
            raise InputError(f"{path}, line {number}: cannot read {line[:40]!r}; write a row as in `1 4 Water`")
    if not ranges:
        raise InputError(f"{path}: holds no range with a material; write each row as in `1 4 Water`")
    if count not in (None, len(ranges)):
        raise InputError(f"{path}: it announces {count} rows, which GATE would read, but has {len(ranges)}; correct it")
    ranges.sort()
    _check_ranges(path, ranges)
    return ranges


def _check_ranges(path: Path, ranges: list[_Range]) -> None:
    """Refuse sorted ranges if one runs backward, or overlaps the one below by more than a shared end."""
    for below, row in zip([None, *ranges], ranges, strict=False):
        overlaps = below is not None and (row.low < below.high or row.low == below.low)
        if row.high < row.low or overlaps:
            raise InputError(
                f"{path}, line {row.line}: the range from {row.low:g} to {row.high:g} runs backward or overlaps "
                "another; give each value one material"
            )


class _Database:
    """The materials of a file like GateMaterials.db. The standard materials serve for any name that it lacks."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._elements: dict[str, Element] = {}
        self._materials: dict[str, _Material] = {}
        self._current = ""  # while reading: the material to which a line of +el or +mat belongs
        if path is None:
            return
        for number, line in _lines(path):
            try:
                self._read_line(line, number)
            except (LookupError, ValueError) as error:
                raise InputError(
                    f"{path}, line {number}: cannot read {line[:60]!r}; write it as in GateMaterials.db, with decimal "
                    f"points, and densities in {', '.join(_G_PER_ML)}"
                ) from error

    def _read_line(self, line: str, number: int) -> None:
        """Take in a line that defines a component, a material or an element. Any other is ignored."""
        head, _, rest = line.partition(":")
        head = head.strip()
        keys = {key: value.strip() for key, value in re.findall(r"(\w+)\s*=([^;]*)", rest)}
        if head in ("+el", "+mat") and self._current:
            name = self._current if keys["name"] == "auto" else keys["name"]
            is_atom_count = "f" not in keys
            amount = float(keys["n"] if is_atom_count else keys["f"])
            self._materials[self._current].components.append(_Component(head == "+el", name, amount, is_atom_count))
        elif "d" in keys:
            # GATE takes the first entry of a name, so a later one is stored where no table can ask for it.
            self._current = f"{head} {number}" if head in self._materials else head
            mass_density, unit = re.findall(rf"^({_NUMBER})\s*(\S+)$", keys["d"])[0]
            self._materials[self._current] = _Material(float(mass_density) * _G_PER_ML[unit])
        elif "Z" in keys and "A" in keys:
            element = Element(float(keys["Z"]), float(keys["A"].partition("g")[0]))
            self._elements.setdefault(head, element)

    def density(self, name: str, place: str) -> float:
        """A material's attenuation relative to water. `place` is the line that asks for it."""
        if name not in self._materials:
            return self._standard(name, place)
        g_per_ml = self._materials[name].g_per_ml
        if mixture := self._mixture(name, ()):
            return density_of_mixture(g_per_ml, mixture)
        if g_per_ml > _DENSEST_WITHOUT_ELEMENTS_G_PER_ML:
            raise InputError(f"{self._path}: does not define all that {name} is made of; add its elements")
        return float(density_from_mass(np.array(g_per_ml)))

    def _standard(self, name: str, place: str) -> float:
        """The attenuation of a standard material, relative to water. Any other name is refused."""
        standard = standard_densities()
        if name in standard:
            return standard[name]
        nearest = closest(name, [*self._materials, *standard])
        cure = f"add it to {self._path}" if self._path else "name your GateMaterials.db in images.material_database"
        raise InputError(f"{place}: the material {name} is not defined (the closest is {nearest}); {cure}")

    def _mixture(self, name: str, within: tuple[str, ...]) -> list[tuple[Element, float]]:
        """A material's elements with their shares of its mass. The list is empty if any component is undefined.

        `within` names the materials that this one is part of, so that a circular definition ends.
        """
        if name in within or name not in self._materials:
            return []
        masses: list[tuple[Element, float]] = []
        for component in self._materials[name].components:
            if component.is_element:
                element = self._elements.get(component.name)
                if element is None:
                    return []
                mass = component.amount * element.g_per_mol if component.is_atom_count else component.amount
                masses.append((element, mass))
            else:
                inner = self._mixture(component.name, (*within, name))
                if not inner:
                    return []
                masses += [(element, component.amount * share) for element, share in inner]
        total = sum(mass for _, mass in masses)
        return [(element, mass / total) for element, mass in masses] if total else []
