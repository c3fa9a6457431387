"""Read NIfTI, and Analyze, from which it grew."""

from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.io.image_formats.stored import RAS_TO_LPS, Stored, centred, check_gzip, check_shape, corner_indices

#: A binary header starts with its own size, in either byte order: 348 in Analyze and NIfTI-1, and 540 in NIfTI-2.
_STARTS = {size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")}  # type: ignore[arg-type]
#: NIfTI's code for a header extension that holds a comment.
_COMMENT_CODE = 6
#: NIfTI's codes for metres and microns, with their sizes in mm. Any other code is taken to mean mm.
_MM_PER_UNIT = {1: 1e3, 3: 1e-3}
#: NIfTI's code for an affine in the scanner's frame. Any higher one is of a registration.
_SCANNER_CODE = 1
#: Two affines agree if they move no corner by this share of a voxel. A qform's quaternion is rounded.
_SAME_PLACE_VOXELS = 0.25


def is_nifti(path: Path) -> bool:
    """Whether a name is that of a NIfTI image in one file."""
    return path.name.lower().endswith((".nii", ".nii.gz"))


def other_of_pair(path: Path) -> Path:
    """The .img of a .hdr, or the .hdr of an .img."""
    suffix = ".img" if path.suffix.lower() == ".hdr" else ".hdr"
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def is_pair(path: Path) -> bool:
    """Whether this is either file of an image with a binary .hdr. Interfile uses that suffix too."""
    header = other_of_pair(path) if path.suffix.lower() == ".img" else path
    if header.suffix.lower() != ".hdr" or not header.is_file():
        return False
    with header.open("rb") as file:
        return file.read(4) in _STARTS


def comments_in(header: Any) -> list[bytes]:
    """The contents of a NIfTI header's comment extensions."""
    return [extension.get_content() for extension in header.extensions if extension.get_code() == _COMMENT_CODE]


def _affine_as_in_itk(header: Any, path: Path) -> np.ndarray:
    """The one of a header's two affines that ITK takes. It warns if they put the image in different places."""
    if not (header["sform_code"] and header["qform_code"]):
        return np.array(header.get_best_affine())
    sform = header.get_sform()
    qform = header.get_qform()
    corners = corner_indices(header.get_data_shape()[:3])
    apart_mm = np.linalg.norm(corners @ (sform - qform).T, axis=1).max()
    if apart_mm < _SAME_PLACE_VOXELS * min(header.get_zooms()[:3]):
        return np.array(sform)
    name, affine = ("sform", sform) if header["sform_code"] == _SCANNER_CODE else ("qform", qform)
    warn(
        f"{path}: its qform and its sform put it up to {apart_mm:.3g} mm apart, and the {name} is used, as in ITK's "
        "viewers; if the other is meant, save it with that one alone",
        casts_doubt=False,
    )
    return np.array(affine)


def read(path: Path) -> Stored:
    """Read a NIfTI or Analyze image. One whose header does not place it is centred on the origin."""
    import nibabel

    if not is_nifti(path) and not other_of_pair(path).is_file():
        raise InputError(f"{path}: its data file {other_of_pair(path)} is missing; put it beside the header")
    image = nibabel.load(path, mmap=False)
    check_shape(path, image.shape)
    if path.suffix.lower() == ".gz":
        with path.open("rb") as file:
            check_gzip(file)
    header = image.header
    values = np.asanyarray(image.dataobj).reshape(image.shape[:3])
    affine = centred(values.shape, header.get_zooms()[:3])  # nibabel would mirror x, which GATE does not
    if "sform_code" not in header:  # Analyze
        return Stored(values, affine)
    if header["sform_code"] or header["qform_code"]:
        affine = _affine_as_in_itk(header, path)
    unit_code = int(header["xyzt_units"]) % 8  # the higher bits give the unit of time
    if unit_code in _MM_PER_UNIT:
        affine[:3] = np.round(affine[:3] * _MM_PER_UNIT[unit_code], 4)  # rounded, as the header stores only float32
    return Stored(values, affine, comments_in(header), RAS_TO_LPS)
