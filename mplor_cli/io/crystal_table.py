"""Get a scanner's crystals: from the user's look-up table if it has one, and else from its rings of modules."""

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
#: A table with a value this large, or with a NaN, is refused.
_WILD_VALUE = 1e5
#: A stated vector's length may differ from 1 by this much.
_LENGTH_TOLERANCE = 0.01
#: A vector points outward if its cosine with the direction from the origin to its crystal is at least this.
_LEAST_OUTWARD_COSINE = 0.1
#: The vectors are used as they are if fewer than this share of them fail to point outward.
_MOST_STRAY_SHARE = 0.02


def load_crystals(scanner: Scanner) -> Crystals:
    """Get a scanner's crystals, and give any warnings about its look-up table."""
    notes: list[str] = []
    crystals = read_crystals(scanner, notes)
    warn(*notes)
    return crystals


def read_crystals(scanner: Scanner, notes: list[str]) -> Crystals:
    """Get a scanner's crystals, and add any warnings about its look-up table to `notes`.

    If the table has no vectors, each crystal points away from the scanner's axis.
    """
    if scanner.lut is None:
        return ring_crystals(scanner)
    path = Path(scanner.lut)
    try:
        table = read_packed(path)
        if table is None:
            table = read_text(path, notes)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: not a table of crystals ({str(error)[:80]}); {_FORMS}") from error
    has_right_shape = table.ndim == 2 and table.shape[1] in (3, 6) and len(table) >= 2
    if not has_right_shape or not (np.abs(table) < _WILD_VALUE).all():
        raise InputError(f"{path}: not a table of crystals (its shape is {table.shape}, or a value is wild); {_FORMS}")

    centre_mm = table[:, :3]
    has_vectors = table.shape[1] == 6
    outward = table[:, 3:] if has_vectors else table * (1, 1, 0)
    lengths = np.linalg.norm(outward, axis=1, keepdims=True)
    if not lengths.all() or (has_vectors and np.abs(lengths - 1).max() > _LENGTH_TOLERANCE):
        raise InputError(f"{path}: a crystal has no unit vector along its depth; {_FORMS}")
    return Crystals(scanner, centre_mm, _pointing_outward(outward / lengths, centre_mm, path, notes))


def _pointing_outward(vectors: np.ndarray, centre_mm: np.ndarray, path: Path, notes: list[str]) -> np.ndarray:
    """The crystals' (n, 3) unit vectors, mended with a warning if they do not point outward.

    Such vectors would put hits into wrong crystals. If all point inward they are reversed, and otherwise vectors away
    from the axis take their place.
    """
    cosine = dot(vectors, centre_mm) / np.maximum(length(centre_mm), 1e-9)
    stray_share = np.mean(cosine < _LEAST_OUTWARD_COSINE)
    if stray_share < _MOST_STRAY_SHARE:
        return vectors
    all_inward = bool(np.all(cosine < -_LEAST_OUTWARD_COSINE))
    remedy = "they are reversed" if all_inward else "vectors away from the axis are used"
    notes.append(
        f"{path}: the vectors of {stray_share:.0%} of its crystals do not point outward, so {remedy}; correct their "
        "signs and order, or give x, y, z alone"
    )
    if all_inward:
        return -vectors
    radial_mm = centre_mm * (1, 1, 0)
    return radial_mm / np.maximum(length(radial_mm), 1e-9)[:, None]


def read_packed(path: Path) -> np.ndarray | None:
    """Read a binary table, .npy or .lut, as float64. Returns None for any other suffix, which means text."""
    with open_input(path) as file:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(file), np.float64)
        if path.suffix.lower() == ".lut":
            return np.frombuffer(file.read(), "<f4").reshape(-1, 6).astype(np.float64)
    return None
