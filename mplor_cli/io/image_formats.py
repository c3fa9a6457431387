"""Read NIfTI, MetaImage, NRRD and Interfile, each as its own header places it."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError

MOST_VOXELS = 512**3
#: The values as (x, y, z) float32, the affine in mm, and any comments.
Stored = tuple[np.ndarray, np.ndarray, list[bytes]]


def is_nifti(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def reader_of(path: Path, head: bytes) -> Callable[[Path], Stored] | None:
    if is_nifti(path):
        return _nifti
    if path.suffix.lower() in (".mhd", ".mha", ".nrrd", ".nhdr"):
        return _through_itk
    return _interfile if re.search(rb"^\W*interfile\s*:=", head, re.IGNORECASE | re.MULTILINE) else None


def data_file_of(path: Path) -> Path | None:
    """The file of values that an image's header names, if it has one apart."""
    if path.suffix.lower() not in (".mhd", ".nhdr", ".h33", ".hv", ".hdr"):
        return None
    with contextlib.suppress(OSError), path.open("rb") as file:
        named = re.search(
            r"(?:ElementDataFile|data ?file)\s*(?::=|=|:)\s*(.+)",
            file.read(1 << 16).decode(errors="replace"),
            re.IGNORECASE,
        )
        return data if named and (data := path.parent / named[1].strip()).is_file() else None
    return None


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    if len(shape) < 3 or math.prod(shape[3:]) != 1 or not 0 < math.prod(shape) <= MOST_VOXELS:
        raise InputError(f"{path}: its shape is {tuple(shape)}; give one 3-D volume of at most {MOST_VOXELS:,} voxels")


def _centred(shape: Sequence[int], sizes_mm: Sequence[float]) -> np.ndarray:
    affine = np.diag([*sizes_mm, 1.0])
    affine[:3, 3] = (1 - np.array(shape)) / 2 * np.array(sizes_mm)
    return affine


def _nifti(path: Path) -> Stored:
    import nibabel

    image = nibabel.load(path, mmap=False)
    _check_shape(path, image.shape)
    header, affine = image.header, np.array(image.affine)
    if not (header["sform_code"] or header["qform_code"]):  # nibabel would mirror x
        affine = _centred(image.shape[:3], header.get_zooms()[:3])
    if mm_per_unit := {1: 1e3, 3: 1e-3}.get(int(header["xyzt_units"]) % 8):  # metres and microns, stored as float32
        affine[:3] = np.round(affine[:3] * mm_per_unit, 4)
    comments = [extension.get_content() for extension in header.extensions if extension.get_code() == 6]
    return image.get_fdata(dtype=np.float32).reshape(image.shape[:3]), affine, comments


def _through_itk(path: Path) -> Stored:
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO("MetaImageIO" if path.suffix.lower() in (".mhd", ".mha") else "NrrdImageIO")
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        _check_shape(
            path, (*reader.GetSize(), reader.GetNumberOfComponents()) if reader.GetDimension() > 2 else reader.GetSize()
        )
        image = reader.Execute()
    except RuntimeError as error:
        raise InputError(
            f"{path}: cannot be read; check its header, and that the data file which it names is there and whole"
        ) from error
    dimensions, affine = image.GetDimension(), np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (dimensions, dimensions))[:3, :3] * image.GetSpacing()[:3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return SimpleITK.GetArrayFromImage(image).T.reshape(image.GetSize()[:3]).astype(np.float32), affine, []


class _Header(dict[str, str]):
    """Interfile's keys, which ignore case, spaces and the mark !."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            lines = file.read(1 << 20).decode(errors="replace").splitlines()
        pairs = (line.partition(";")[0].partition(":=") for line in lines)
        super().__init__({self._plain(key): value.strip(" \t{}") for key, _, value in pairs if value.strip()})
        self._path = path

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub(r"[\s!_\ufeff]", "", key).lower()

    def first(self, *keys: str, default: str | None = None) -> str:
        found = next((self[key] for key in map(self._plain, keys) if key in self), default)
        if found is None:
            raise InputError(f"{self._path}: its Interfile header has no `{keys[0]}`; add that line")
        return found


def _interfile(path: Path) -> Stored:
    """As GATE, STIR and CASToR write it. They count offsets from different places, so the image is centred."""
    header = _Header(path)
    planes = ("matrix size [3]", "number of slices", "total number of images", "number of projections")
    shape = [int(header.first(*keys)) for keys in (["matrix size [1]"], ["matrix size [2]"], planes)]
    _check_shape(path, shape)
    sizes_mm = [float(header.first(f"scaling factor (mm/pixel) [{axis}]")) for axis in (1, 2)]
    # GATE takes the slice thickness as mm, whatever its key says.
    thickness = ("scaling factor (mm/pixel) [3]", "slice thickness (pixels)", "centre-centre slice separation (pixels)")
    sizes_mm.append(float(header.first(*thickness)))
    number_format = header.first("number format").lower()
    kind = "f" if "float" in number_format else "u" if "unsigned" in number_format else "i"
    order = "<" if "little" in header.first("imagedata byte order", default="bigendian").lower() else ">"
    usual = "8" if "long" in number_format else "4" if kind == "f" else "2"
    dtype = np.dtype(order + kind + header.first("number of bytes per pixel", default=usual))
    data, offset = (
        path.parent / header.first("name of data file"),
        header.first("data offset in bytes", "data offset in bytes [1]", default="0"),
    )
    if not data.is_file() or data.stat().st_size - int(offset) != math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{path}: its data file {data} is missing, or is not {shape} values of {dtype.itemsize} bytes; correct the "
            "header"
        )
    values = np.fromfile(data, dtype, offset=int(offset)).reshape(shape[::-1]).T.astype(np.float32)
    scale = float(header.first("image scaling factor [1]", "data rescale slope", default="1"))
    return (
        values * np.float32(scale) + np.float32(header.first("data rescale offset", default="0")),
        _centred(shape, sizes_mm),
        [],
    )
