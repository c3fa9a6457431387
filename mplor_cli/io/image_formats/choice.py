"""Tell an image's format, and the files that it is made of."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from mplor_cli.io.image_formats import interfile, itk, nifti
from mplor_cli.io.image_formats.stored import Stored

#: Enough of a file's start to get past a long comment to an Interfile key.
HEAD_BYTES = 4096


def reader_of(path: Path, head: bytes) -> Callable[[Path], Stored] | None:
    """The function that reads this image, or None for an unknown format. `head` is the file's first HEAD_BYTES."""
    if nifti.is_nifti(path) or nifti.is_pair(path):
        return nifti.read
    if path.suffix.lower() in (".mhd", ".mha"):
        return itk.read_metaimage
    if path.suffix.lower() in (".nrrd", ".nhdr"):
        return itk.read_nrrd
    return interfile.read if interfile.is_header(head) else None


def data_file_of(path: Path) -> Path | None:
    """The other file of an image whose header and values are apart. Returns None if there is none, or it is missing."""
    other = None
    with contextlib.suppress(OSError), path.open("rb") as file:
        if nifti.is_pair(path):
            other = nifti.other_of_pair(path)
        elif path.suffix.lower() in (".mhd", ".nhdr"):
            other = itk.ItkHeader(path).data_file
        elif interfile.is_header(file.read(HEAD_BYTES)):
            other = interfile.InterfileHeader(path).data_files()[0]
    return other if other and other != path and other.is_file() else None
