"""A user's look-up table of crystals."""

import re
from pathlib import Path

import numpy as np

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import InputError
from mplor_cli.io.root_reader import open_input
from mplor_cli.physics.crystals import Crystals, ring_crystals
from mplor_cli.setup.scanners import Scanner

_FORMS = (
    "give x, y, z in mm and optionally an outward unit vector: six float32 a row in a .lut, or a .npy or text table"
)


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
    return Crystals(scanner, table[:, :3], outward / lengths)


def _read(path: Path) -> np.ndarray:
    with open_input(path) as file:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(file), np.float64)
        raw = file.read()
    if path.suffix.lower() == ".lut":
        return np.frombuffer(raw, "<f4").reshape(-1, 6).astype(np.float64)
    lines = [line.strip() for line in raw.decode(encoding_of(raw), errors="replace").splitlines()]
    return np.array([re.split(r"[\s,;]+", line) for line in lines if re.match(r"[-+.\d]", line)], np.float64)
