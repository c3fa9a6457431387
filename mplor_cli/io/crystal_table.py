"""A user's look-up table of crystals."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import PER_GATE9_UNIT
from mplor_cli.io.root_reader import open_input
from mplor_cli.io.text.dialect import Line, RowKind, lines_of, numbers_in
from mplor_cli.io.text.table import TextTable
from mplor_cli.physics.crystals import Crystals, ring_crystals
from mplor_cli.physics.geometry import dot, length
from mplor_cli.setup.scanners import Scanner

_FORMS = (
    "give x, y, z in mm and optionally an outward unit vector: six float32 a row in a .lut, or a .npy or text table"
)
_CRYSTALS = RowKind("crystal", "a crystal's x, y and z", 3)
_PLACE, _WAY = "(?:crystal)?(?:pos|position|centre|center|coord|c|p)?", "(?:u|n|d|v|o|dir|direction|normal|orientation)"
_CENTRE, _VECTOR = (re.compile(f"{word}([xyz])|([xyz]){word}") for word in (_PLACE, _WAY))
_ID = re.compile(r"(.*[\W_])?(crystal|det|detector)?(id|index|number|no)|crystal|unnamed: 0", re.IGNORECASE)


def load_crystals(scanner: Scanner) -> Crystals:
    if scanner.lut is None:
        return ring_crystals(scanner)
    path = Path(scanner.lut)
    try:
        table = _read(path)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a table of crystals ({str(error)[:80]}); {_FORMS}") from error
    if table.ndim != 2 or table.shape[1] not in (3, 6) or len(table) < 2 or not (np.abs(table) < 1e5).all():
        raise InputError(f"{path}: not a table of crystals (its shape is {table.shape}, or a value is wild); {_FORMS}")
    outward = table[:, 3:] if table.shape[1] == 6 else table * (1, 1, 0)
    lengths = np.linalg.norm(outward, axis=1, keepdims=True)
    if not lengths.all() or (table.shape[1] == 6 and np.abs(lengths - 1).max() > 0.01):
        raise InputError(f"{path}: a crystal has no unit vector along its depth; {_FORMS}")
    return Crystals(scanner, table[:, :3], _checked(outward / lengths, table[:, :3], path))


def _checked(outward: np.ndarray, centre_mm: np.ndarray, path: Path) -> np.ndarray:
    """Vectors that do not point outward would put hits into wrong crystals, so others are used."""
    cosine = dot(outward, centre_mm) / np.maximum(length(centre_mm), 1e-9)
    if (share := np.mean(cosine < 0.1)) < 0.02:
        return outward
    inward = bool(np.all(cosine < -0.1))
    warn(
        f"{path}: the vectors of {share:.0%} of its crystals do not point outward, so "
        f"{'they are reversed' if inward else 'vectors away from the axis are used'}; correct their signs and order, "
        "or give x, y, z alone"
    )
    radial = centre_mm * (1, 1, 0)
    return -outward if inward else radial / np.maximum(length(radial), 1e-9)[:, None]


def _read(path: Path) -> np.ndarray:
    with open_input(path) as file:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(file), np.float64)
        if path.suffix.lower() == ".lut":
            return np.frombuffer(file.read(), "<f4").reshape(-1, 6).astype(np.float64)
    with closing(lines_of(path)) as lines:
        table = TextTable(path, _without_footnotes(lines), _CRYSTALS, lambda names: 3 - len(_named(names, _CENTRE)))
        dtype = table.dtype(table.names)
        return _arranged(
            np.concatenate([records for records, _ in table.batches(dtype)]), table.units(table.names), path
        )


def _without_footnotes(lines: Iterator[Line]) -> Iterator[Line]:
    """Words may also stand between the rows and below them."""
    started = False
    for line in lines:
        is_row = any(numbers_in(line[1], separator) for separator in (None, ",", ";"))
        started |= is_row and len(re.findall(r"\d+", line[1])) >= 3
        if is_row or not started or not re.match(r"(?!nan|inf)[A-Za-z]", line[1], re.IGNORECASE):
            yield line


def _named(names: Sequence[str], pattern: re.Pattern[str]) -> list[str]:
    """The columns for x, y and z, as far as they are there."""
    found = {
        match[1] or match[2]: name
        for name in names
        if (match := pattern.fullmatch(re.sub(r"[\W_]|mm$", "", name.lower())))
    }
    return [found[axis] for axis in "xyz" if axis in found]


def _arranged(records: np.ndarray, units: Mapping[str, str], path: Path) -> np.ndarray:
    """The centre in mm, and the vector if there is one. Named columns may stand in any order."""
    names = [name for name in records.dtype.names or () if records.dtype[name].kind != "S"]
    ids = [name for name in names if _ID.fullmatch(name) or (name == "1" and len(names) in (4, 7))]
    if ids and np.array_equal(np.sort(records[ids[0]]) - records[ids[0]].min(), np.arange(len(records))):
        records = records[np.argsort(records[ids[0]])]
    elif ids == ["1"]:
        raise ValueError(f"it has {len(names)} columns, and the first does not number its rows")
    elif len(ids) == 1:
        warn(f"{path}: its column {ids[0]} does not number the crystals one by one, so each one's id is its row")
    names = [name for name in names if name not in ids]
    if len(centre := _named(names, _CENTRE)) == 3:
        rest = [name for name in names if name not in centre]
        is_unit = len(rest) == 3 and np.allclose(sum(records[name] ** 2.0 for name in rest), 1, atol=0.05)
        names = centre + (vector if len(vector := _named(rest, _VECTOR)) == 3 else rest * is_unit)
    if odd := [unit for name, unit in units.items() if name in names[:3] and unit not in ("mm", "cm", "m")]:
        raise ValueError(f"{odd[0]} is no unit of length")
    per_mm = [PER_GATE9_UNIT[units.get(name, "mm")] if at < 3 else 1 for at, name in enumerate(names)]
    return np.stack([records[name] / divisor for name, divisor in zip(names, per_mm, strict=True)], axis=1)
