"""Tell an image's format, and the files that it is made of."""

import contextlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mplor_cli.base.errors import InputError
from mplor_cli.io.dicom.reading import read_series
from mplor_cli.io.dicom.series import dicom_files_in, is_dicom
from mplor_cli.io.image_formats import interfile, itk, nifti
from mplor_cli.io.image_formats.stored import Stored, checked
from mplor_cli.io.root_reader import damage_reported, open_input

#: Enough of a file's start to get past a long comment to an Interfile key.
HEAD_BYTES = 4096


def reader_of(path: Path, head: bytes) -> Callable[[Path], Stored] | None:
    """The function that reads this image, or None for an unknown format. `head` is the file's first HEAD_BYTES."""
    if nifti.is_nifti(path) or nifti.is_pair(path):
        return nifti.read
    if path.suffix.lower() in (".mhd", ".mha"):
        return itk.read_metaimage
    if itk.is_nrrd(path):
        return itk.read_nrrd
    return interfile.read if interfile.is_header(head) else None


def read_stored(path: Path, series: int | None) -> Stored:
    """Read an image in any of the formats. `series` chooses among those of a folder of DICOM files."""
    reader = None
    head = b""
    if not path.is_dir():
        with open_input(path) as file:
            head = file.read(HEAD_BYTES)
        reader = reader_of(path, head)
    if reader is None and (path.is_dir() or is_dicom(head)):
        reader = partial(read_series, number=series)
    if reader is None:
        raise InputError(
            f"{path}: expected an image: NIfTI (.nii, .nii.gz), MetaImage (.mhd, .mha), NRRD, Analyze, Interfile or "
            "DICOM"
        )
    with damage_reported(path):
        return checked(reader(path), path)


def further_files_of(path: Path) -> list[Path]:
    """The existing files that an image is made of, beside the one that names it: its values, or its DICOM slices."""
    if path.is_dir():
        return dicom_files_in(path)
    others = []
    with contextlib.suppress(OSError), path.open("rb") as file:
        head = file.read(HEAD_BYTES)
        if nifti.is_pair(path):
            others = [nifti.other_of_pair(path)]
        elif path.suffix.lower() in (".mhd", ".nhdr"):
            others = [itk.ItkHeader(path).data_file]
        elif interfile.is_header(head):
            others = interfile.InterfileHeader(path).data_files()[:1]
        elif is_dicom(head):
            others = dicom_files_in(path.parent, "*")
    return [other for other in others if other != path and other.is_file()]
