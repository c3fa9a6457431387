"""What every reader of images returns, and the checks that they share."""

import gzip
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError

MOST_VOXELS = 512**3
BLOCK_BYTES = 1 << 20
#: The signs of x, y and z that turn right-anterior-superior into left-posterior-superior.
RAS_TO_LPS = (-1, -1, 1)


class Stored(NamedTuple):
    """An image as its file stores it, before it is placed in the scanner."""

    values: np.ndarray  # (x, y, z), in a type that holds the file's numbers exactly
    affine: np.ndarray  # (4, 4), with the header's own numbers, in mm
    comments: Sequence[bytes] = ()  # a NIfTI header's comment extensions, where mplor keeps its record
    to_lps: tuple[int, int, int] = (1, 1, 1)  # the signs that ITK gives to the header's x, y and z
    is_turned_by_gate9: bool = False  # whether GATE 9 applies this format's rotation, as it does a MetaImage's
    size_doubt: str | None = None  # a warning, if the header's voxel size can be read in two ways
    unit: str | None = None  # of the values, if the format states it
    patient_position: str | None = None  # how the patient lay, if the header is in the patient's frame
    dicom_slice: Path | None = None  # one file of the series, if it is DICOM


def check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse a shape that is not one 3-D volume of at most MOST_VOXELS. Further axes of length 1 are allowed."""
    if len(shape) < 3 or math.prod(shape[3:]) != 1 or not 0 < math.prod(shape) <= MOST_VOXELS:
        raise InputError(f"{path}: its shape is {tuple(shape)}; give one 3-D volume of at most {MOST_VOXELS:,} voxels")


def checked(stored: Stored, path: Path) -> Stored:
    """The same image, unless it has values that are no numbers. It raises `LinAlgError` if the affine is singular."""
    np.linalg.inv(stored.affine)
    if not np.isfinite(stored.values).all():
        raise InputError(f"{path}: the image holds NaN or infinite values; replace them with zero")
    return stored


def centred(shape: Sequence[int], sizes_mm: Sequence[float]) -> np.ndarray:
    """The affine of an image whose middle is at the origin."""
    affine = np.diag([*sizes_mm, 1.0])
    affine[:3, 3] = (1 - np.array(shape)) / 2 * np.array(sizes_mm)
    return affine


def corner_indices(shape: Sequence[int]) -> np.ndarray:
    """The indices of an image's eight corner voxels, each followed by a 1 so that an affine applies, as (8, 4)."""
    ends = [(0, size - 1) for size in shape]
    return np.array(list(itertools.product(*ends, [1])))


def check_gzip(file: BinaryIO) -> None:
    """Read a gzip stream to its checksum. The libraries stop at the last voxel, and so would miss damage."""
    with gzip.GzipFile(fileobj=file) as stream:
        while stream.read(BLOCK_BYTES):
            pass
