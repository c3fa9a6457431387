"""A user's look-up table of crystals."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.io.root_reader import open_input
from mplor_cli.io.text.crystals import read_text
from mplor_cli.physics.crystals import Crystals, ring_crystals
from mplor_cli.physics.geometry import dot, length
from mplor_cli.setup.scanners import Scanner

_FORMS = (
    "give x, y, z in mm and optionally an outward unit vector: six float32 a row in a .lut, or a .npy or text table"
)


def load_crystals(scanner: Scanner) -> Crystals:
    notes: list[str] = []
    crystals = read_crystals(scanner, notes)
    warn(*notes)
    return crystals


def read_crystals(scanner: Scanner, notes: list[str]) -> Crystals:
    """Warnings are added to `notes`."""
    if scanner.lut is None:
        return ring_crystals(scanner)
    path = Path(scanner.lut)
    try:
        table = packed if (packed := read_packed(path)) is not None else read_text(path, notes)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a table of crystals ({str(error)[:80]}); {_FORMS}") from error
    if table.ndim != 2 or table.shape[1] not in (3, 6) or len(table) < 2 or not (np.abs(table) < 1e5).all():
        raise InputError(f"{path}: not a table of crystals (its shape is {table.shape}, or a value is wild); {_FORMS}")
    outward = table[:, 3:] if table.shape[1] == 6 else table * (1, 1, 0)
    lengths = np.linalg.norm(outward, axis=1, keepdims=True)
    if not lengths.all() or (table.shape[1] == 6 and np.abs(lengths - 1).max() > 0.01):
        raise InputError(f"{path}: a crystal has no unit vector along its depth; {_FORMS}")
    return Crystals(scanner, table[:, :3], _checked(outward / lengths, table[:, :3], path, notes))


def _checked(outward: np.ndarray, centre_mm: np.ndarray, path: Path, notes: list[str]) -> np.ndarray:
    """Vectors that do not point outward would put hits into wrong crystals, so others are used."""
    cosine = dot(outward, centre_mm) / np.maximum(length(centre_mm), 1e-9)
    if (share := np.mean(cosine < 0.1)) < 0.02:
        return outward
    inward = bool(np.all(cosine < -0.1))
    notes.append(
        f"{path}: the vectors of {share:.0%} of its crystals do not point outward, so "
        f"{'they are reversed' if inward else 'vectors away from the axis are used'}; correct their signs and order, "
        "or give x, y, z alone"
    )
    radial = centre_mm * (1, 1, 0)
    return -outward if inward else radial / np.maximum(length(radial), 1e-9)[:, None]


def read_packed(path: Path) -> np.ndarray | None:
    """None for text."""
    with open_input(path) as file:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(file), np.float64)
        if path.suffix.lower() == ".lut":
            return np.frombuffer(file.read(), "<f4").reshape(-1, 6).astype(np.float64)
    return None
