"""Stack the slices of a DICOM series into an image, in the patient's frame: left, posterior, superior (LPS)."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.io.dicom.series import Series, frames_in, lenient, series_at
from mplor_cli.io.image_formats.stored import MOST_VOXELS, Stored

#: A slice may lie this share of a step from an even stack. Headers round their numbers, and a gap gives at least 1/3.
_MOST_UNEVEN_STEPS = 0.25
#: Slices agree if their directions and their pixels' sizes in mm differ by less than this.
_ROUNDING = 1e-3
#: A series may have this many times MOST_VOXELS. Its pixels are then averaged over squares.
_MOST_SHRINKING = 16


class _Slice(NamedTuple):
    """What a header says of one slice."""

    path: Path
    shape: tuple[int, int]  # its columns and its rows
    corner_mm: np.ndarray  # the centre of its first pixel
    steps_mm: np.ndarray  # (2, 3): from one column to the next, and from one row to the next
    slope: float
    intercept: float


def _value_of(header: Any, frame: int, group: str, keyword: str) -> Any:
    """One value of a slice, or None. A file of many slices keeps it in a `group`, for each one or for them all."""
    own_groups = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    for groups in (*own_groups, *header.get("SharedFunctionalGroupsSequence", [])):
        if groups.get(group):
            return groups.get(group)[0].get(keyword)
    return header.get(keyword)


def _slice_of(path: Path, header: Any, frame: int) -> _Slice:
    corner_mm = _value_of(header, frame, "PlanePositionSequence", "ImagePositionPatient")
    directions = _value_of(header, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    spacing_mm = _value_of(header, frame, "PixelMeasuresSequence", "PixelSpacing")
    if not (corner_mm and directions and spacing_mm):
        raise InputError(f"{path}: its header gives no position, orientation or pixel spacing; export the CT again")
    row_spacing_mm, column_spacing_mm = spacing_mm
    steps_mm = np.array(directions, float).reshape(2, 3) * [[column_spacing_mm], [row_spacing_mm]]
    slope = _value_of(header, frame, "PixelValueTransformationSequence", "RescaleSlope")
    intercept = _value_of(header, frame, "PixelValueTransformationSequence", "RescaleIntercept")
    shape = (header.Columns, header.Rows)
    return _Slice(path, shape, np.array(corner_mm, float), steps_mm, float(slope or 1), float(intercept or 0))


def _stacked(slices: list[_Slice], label: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's place in the stack, and the stack's affine.

    The slices go by their positions, since their names and numbers may be in any order. With a tilted gantry the step
    between them is not at right angles to them, and the affine has that shear.
    """
    first = slices[0]
    if len(slices) < 2:
        raise InputError(f"{label}: its series has only one slice; put all of them into one folder")
    for other in slices:
        if other.shape != first.shape or not np.allclose(other.steps_mm, first.steps_mm, atol=_ROUNDING):
            raise InputError(
                f"{other.path}: its size or direction is not that of {first.path}; keep one stack of slices"
            )
    corners_mm = np.array([one.corner_mm for one in slices])
    normal = np.cross(*first.steps_mm)
    order = np.argsort(corners_mm @ normal)
    corners_mm = corners_mm[order]
    step_mm = (corners_mm[-1] - corners_mm[0]) / (len(slices) - 1)

    even_mm = corners_mm[0] + np.outer(np.arange(len(slices)), step_mm)
    if np.linalg.norm(corners_mm - even_mm, axis=1).max() >= _MOST_UNEVEN_STEPS * np.linalg.norm(step_mm):
        gaps_mm = np.linalg.norm(np.diff(corners_mm, axis=0), axis=1)
        cause = "some are there twice" if gaps_mm.min() < _ROUNDING else "some are missing, or their spacing changes"
        raise InputError(
            f"{label}: its slices lie from {gaps_mm.min():.3g} to {gaps_mm.max():.3g} mm apart, so {cause}; give each "
            "slice of one stack once, or resample the CT to even spacing"
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.steps_mm, step_mm, corners_mm[0]])
    return np.argsort(order), affine


def _pixels_of(path: Path) -> np.ndarray:
    """A file's stored numbers, as (slices, columns, rows)."""
    import pydicom

    file = pydicom.dcmread(path)
    syntax = file.file_meta.TransferSyntaxUID
    if syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise InputError(f"{path}: its pixels are compressed as {syntax.name}; run pip install python-gdcm")
    try:
        return np.asarray(file.pixel_array.reshape(frames_in(file), file.Rows, file.Columns).swapaxes(1, 2))
    except (AttributeError, ValueError, RuntimeError, EOFError) as error:
        raise InputError(f"{path}: its pixels are cut short, damaged or in colour; copy the series again") from error


def _pixels_in_a_side(shape: tuple[int, ...], label: Path) -> int:
    """How many pixels along each side of a square to average, so that the image has at most MOST_VOXELS."""
    excess = math.prod(shape) / MOST_VOXELS
    if excess > _MOST_SHRINKING:
        raise InputError(f"{label}: its shape is {shape}; give at most {_MOST_SHRINKING * MOST_VOXELS:,} voxels")
    return math.ceil(math.sqrt(excess))


def _image_of(series: Series, label: Path) -> Stored:
    if series.headers[0].get("Modality") == "SEG":
        raise InputError(f"{label}: a DICOM segmentation, which mplor does not read; save it from Slicer as .seg.nrrd")
    files = zip(series.paths, series.headers, strict=True)
    slices = [_slice_of(path, header, frame) for path, header in files for frame in range(frames_in(header))]
    places, affine = _stacked(slices, label)
    side = _pixels_in_a_side((*slices[0].shape, len(slices)), label)
    columns, rows = (size // side for size in slices[0].shape)
    square_to_pixel = np.diag([side, side, 1.0, 1.0])
    square_to_pixel[:2, 3] = (side - 1) / 2

    values = np.empty((columns, rows, len(slices)), np.float32, order="F")
    planes = (plane for path in series.paths for plane in _pixels_of(path))
    for one, place, plane in zip(slices, places, planes, strict=True):
        squares = plane[: columns * side, : rows * side].reshape(columns, side, rows, side)
        values[..., place] = squares.mean(axis=(1, 3)) * one.slope + one.intercept
    return Stored(
        values,
        affine @ square_to_pixel,
        unit="HU" if series.is_ct else None,
        patient_position=str(series.headers[0].get("PatientPosition") or ""),
        dicom_slice=series.paths[0],
    )


def read_series(path: Path, number: int | None) -> Stored:
    """Read the series that a file or a folder stands for. `number` chooses among those of a folder."""
    with lenient():
        return _image_of(series_at(path, number), path)
