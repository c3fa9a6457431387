"""Read NIfTI, and Analyze, from which it grew."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.io.image_formats.stored import RAS_TO_LPS, Stored, centred, check_gzip, check_shape

#: A binary header starts with its own size, in either byte order: 348 in Analyze and NIfTI-1, and 540 in NIfTI-2.
_STARTS = {size.to_bytes(4, order) for size in (348, 540) for order in ("little", "big")}  # type: ignore[arg-type]
#: NIfTI's code for a header extension that holds a comment.
_COMMENT_CODE = 6
#: NIfTI's codes for metres and microns, with their sizes in mm. Any other code is taken to mean mm.
_MM_PER_UNIT = {1: 1e3, 3: 1e-3}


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
    values = image.get_fdata(dtype=np.float32).reshape(image.shape[:3])
    affine = centred(values.shape, header.get_zooms()[:3])  # nibabel would mirror x, which GATE does not
    if "sform_code" not in header:  # Analyze
        return Stored(values, affine)
    if header["sform_code"] or header["qform_code"]:
        affine = np.array(image.affine)
    unit_code = int(header["xyzt_units"]) % 8  # the higher bits give the unit of time
    if unit_code in _MM_PER_UNIT:
        affine[:3] = np.round(affine[:3] * _MM_PER_UNIT[unit_code], 4)  # rounded, as the header stores only float32
    comments = [extension.get_content() for extension in header.extensions if extension.get_code() == _COMMENT_CODE]
    return Stored(values, affine, comments, RAS_TO_LPS)
