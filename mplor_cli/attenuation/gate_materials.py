"""Read GATE's table of ranges and materials, and its database of materials."""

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
    low: float
    high: float
    material: str
    line: int


@dataclass
class _Material:
    g_per_ml: float
    #: Each is "el" or "mat", a name, "n" for a count of atoms or "f" for a share of the mass, and that amount.
    parts: list[tuple[str, str, str, float]] = field(default_factory=list)


def density_from_labels(labels: np.ndarray, label: str, table: Path, database: Path | None) -> np.ndarray:
    """Each voxel's attenuation relative to water. As in GATE, a value that two ranges share belongs to the upper."""
    ranges = _ranges_in(table)
    materials = _Database(database)
    lows, highs = np.array([one[:2] for one in ranges], labels.dtype).T
    rows = np.searchsorted(lows, labels, "right") - 1
    if (unlisted := labels[(rows < 0) | (labels > highs[rows])]).size:
        raise InputError(
            f"{label}: holds the value {unlisted[0]:g}, which is in no range of {table}; add a row for it, or if the "
            "image was resampled, do that again with nearest neighbours"
        )
    densities = np.zeros(len(ranges), np.float32)
    for row in np.flatnonzero(np.bincount(rows.ravel())):
        densities[row] = materials.density(ranges[row].material, f"{table}, line {ranges[row].line}")
    return densities[rows]


def _lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines, without comments."""
    open_input(path).close()
    return [(number, text) for number, line in text_lines(path) if (text := line.partition("#")[0].strip())]


def _range_in(line: str, number: int) -> _Range | None:
    """A row of `low high material` or `label material`. GATE's colours may follow."""
    for separator in (None, ";", "|", ","):
        fields = [one for one in Dialect(separator).split(line) if one]
        ends = [float(one) for one in itertools.takewhile(re.compile(_NUMBER).fullmatch, fields)]
        if len(ends) in (1, 2) and len(fields) > len(ends) and re.fullmatch(r"[^\W\d][^\s;|,]*", fields[len(ends)]):
            return _Range(ends[0], ends[-1], fields[len(ends)], number)
    return None


def _ranges_in(path: Path) -> list[_Range]:
    """The table's rows, from the lowest. Titles and the count of rows may come before them."""
    ranges: list[_Range] = []
    count = None
    for number, line in _lines(path):
        if row := _range_in(line, number):
            ranges.append(row)
        elif not ranges and (lone := re.fullmatch(r'[\s,;|"]*(\d+)[\s,;|"]*', line)):
            count = int(lone[1])
        elif ranges or re.match(_NUMBER, line):
            raise InputError(f"{path}, line {number}: cannot read {line[:40]!r}; write a row as in `1 4 Water`")
    if not ranges:
        raise InputError(f"{path}: holds no range with a material; write each row as in `1 4 Water`")
    if count not in (None, len(ranges)):
        raise InputError(f"{path}: it announces {count} rows, which GATE would read, but has {len(ranges)}; correct it")
    ranges.sort()
    for below, row in zip([None, *ranges], ranges, strict=False):
        if row.high < row.low or (below and (row.low < below.high or row.low == below.low)):
            raise InputError(
                f"{path}, line {row.line}: the range from {row.low:g} to {row.high:g} runs backward or overlaps "
                "another; give each value one material"
            )
    return ranges


class _Database:
    """The materials of a file like GateMaterials.db, and behind them those that need no file."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._elements: dict[str, Element] = {}
        self._materials: dict[str, _Material] = {}
        name = ""
        for number, line in _lines(path) if path else ():
            head, _, rest = (part.strip() for part in line.partition(":"))
            keys = {key: value.strip() for key, value in re.findall(r"(\w+)\s*=([^;]*)", rest)}
            try:
                if head in ("+el", "+mat") and name:
                    by = "f" if "f" in keys else "n"
                    part = keys["name"]
                    self._materials[name].parts.append(
                        (head[1:], name if part == "auto" else part, by, float(keys[by]))
                    )
                elif "d" in keys:
                    # GATE takes the first entry of a name, so a later one is kept where no table can ask for it.
                    name = f"{head} {number}" if head in self._materials else head
                    amount, unit = re.findall(rf"^({_NUMBER})\s*(\S+)$", keys["d"])[0]
                    self._materials[name] = _Material(float(amount) * _G_PER_ML[unit])
                elif "Z" in keys and "A" in keys:
                    element = Element(float(keys["Z"]), float(keys["A"].partition("g")[0]))
                    self._elements.setdefault(head, element)
            except (LookupError, ValueError) as error:
                raise InputError(
                    f"{path}, line {number}: cannot read {line[:60]!r}; write it as in GateMaterials.db, with decimal "
                    f"points, and densities in {', '.join(_G_PER_ML)}"
                ) from error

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
        if name in (standard := standard_densities()):
            return standard[name]
        nearest = closest(name, [*self._materials, *standard])
        cure = f"add it to {self._path}" if self._path else "name your GateMaterials.db in images.material_database"
        raise InputError(f"{place}: the material {name} is not defined (the closest is {nearest}); {cure}")

    def _mixture(self, name: str, within: tuple[str, ...]) -> list[tuple[Element, float]]:
        """A material's elements with their shares of its mass, or nothing if any is undefined."""
        if name in within or name not in self._materials:
            return []
        masses: list[tuple[Element, float]] = []
        for kind, part, by, amount in self._materials[name].parts:
            if kind == "el" and (element := self._elements.get(part)):
                masses.append((element, amount * (element.g_per_mol if by == "n" else 1)))
            elif kind == "mat" and (inner := self._mixture(part, (*within, name))):
                masses += [(one, amount * share) for one, share in inner]
            else:
                return []
        total = sum(mass for _, mass in masses)
        return [(element, mass / total) for element, mass in masses] if total else []
