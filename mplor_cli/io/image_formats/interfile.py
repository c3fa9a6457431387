"""Read Interfile, as GATE, STIR, CASToR and MedCon write it."""

import filecmp
import math
import re
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.io.image_formats.stored import BLOCK_BYTES, Stored, centred, check_shape

_PLANES = ("matrix size [3]", "number of slices", "total number of images", "number of images", "number of projections")
_SEPARATION = "centre-centre slice separation (pixels)"
_THICKNESS = "slice thickness (pixels)"
_SLOPES = ("image scaling factor [1]", "data rescale slope", "NUD/rescale slope")
#: Keys that GATE has no use for, and that show a writer who follows the standard.
_STANDARD_KEYS = (_SEPARATION, "NUD/rescale slope", "quantification units", "conversion program")


def is_header(head: bytes) -> bool:
    """Whether a file starts as Interfile. GATE needs no opening line, so other keys count too."""
    keys = rb"^\W*(interfile|name of data file|matrix size *\[\d\])\s*:="
    return re.search(keys, head, re.IGNORECASE | re.MULTILINE) is not None


class InterfileHeader(dict[str, str]):
    """Interfile's keys, which ignore case, spaces and the mark !."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            lines = file.read(BLOCK_BYTES).decode(errors="replace").splitlines()
        pairs = (line.partition(";")[0].partition(":=") for line in lines)
        super().__init__({self._plain(key): value.strip(" \t{}") for key, _, value in pairs if value.strip()})
        self.path = path

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub(r"[\s!_\ufeff]", "", key).lower()

    def has(self, *keys: str) -> bool:
        return any(self._plain(key) in self for key in keys)

    def first(self, *keys: str, default: str | None = None) -> str:
        found = next((self[key] for key in map(self._plain, keys) if key in self), default)
        if found is None:
            raise InputError(f"{self.path}: its Interfile header has no `{keys[0]}`; add that line")
        return found

    def data_files(self) -> list[Path]:
        """The files that the header may mean, best first. If none exists, the one that is missing.

        The standard counts the path from the header's folder, and GATE from the working folder, which may have been
        another than today's.
        """
        name = Path(self.first("name of data file", default=self.path.with_suffix(".i33").name))
        places = (self.path.parent / name, name, self.path.parent / name.name)
        return [place for place in places if place.is_file()] or [places[0]]


def read(path: Path) -> Stored:
    """Read an Interfile image. Its writers count offsets from different places, so it is centred."""
    header = InterfileHeader(path)
    shape = [int(header.first(*keys)) for keys in (["matrix size [1]"], ["matrix size [2]"], _PLANES)]
    check_shape(path, shape)
    pixel_mm = [float(header.first(f"scaling factor (mm/pixel) [{axis}]")) for axis in (1, 2)]
    slice_mm, doubt = _slice_mm(header, pixel_mm)
    intercept = np.float32(header.first("data rescale offset", "NUD/rescale intercept", default="0"))
    values = _numbers(header, shape) * np.float32(_slope(header)) + intercept
    return Stored(values, centred(shape, [*pixel_mm, slice_mm]), size_doubt=doubt)


def _numbers(header: InterfileHeader, shape: list[int]) -> np.ndarray:
    number_format = header.first("number format").lower()
    kind = "f" if "float" in number_format else "u" if "unsigned" in number_format else "i"
    order = "<" if "little" in header.first("imagedata byte order", default="bigendian").lower() else ">"
    usual = "8" if "long" in number_format else "4" if kind == "f" else "2"
    dtype = np.dtype(order + kind + header.first("number of bytes per pixel", default=usual))
    offset = int(header.first("data offset in bytes", "data offset in bytes [1]", default="0"))
    data, *others = header.data_files()
    if not data.is_file() or data.stat().st_size - offset != math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{header.path}: its data file {data} is missing, or is not {shape} values of {dtype.itemsize} bytes; "
            "correct the header"
        )
    if rivals := [other for other in others if not (data.samefile(other) or filecmp.cmp(data, other, shallow=False))]:
        warn(
            f"{header.path}: its data file could be {data} or {rivals[0]}, which differ, and the first is used; give "
            "the full path in the header"
        )
    return np.fromfile(data, dtype, offset=offset).reshape(shape[::-1]).T.astype(np.float32)


def _slope(header: InterfileHeader) -> float:
    """The factor on the stored numbers. Writers repeat it under several keys, or leave some of them at 1."""
    slopes = [float(header.first(key, default="1")) for key in _SLOPES]
    units = header.first("quantification units", default="")
    if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", units, re.IGNORECASE):  # it may also name a unit
        slopes.append(float(units))
    return next((slope for slope in slopes if slope != 1), 1.0)


def _slice_mm(header: InterfileHeader, pixel_mm: list[float]) -> tuple[float, str | None]:
    """The distance between slices, and a warning if it is in doubt.

    The standard gives it in pixels, but GATE and CASToR take that number as mm. GATE's users often edit a standard
    header to suit, so pixels are taken only if they also make the voxels more like cubes.
    """
    if header.has("scaling factor (mm/pixel) [3]") or not header.has(_THICKNESS, _SEPARATION):
        return float(header.first("scaling factor (mm/pixel) [3]")), None
    width_mm = sum(pixel_mm) / 2
    by_gate = float(header.first(_THICKNESS, _SEPARATION))
    by_standard = float(header.first(_SEPARATION, _THICKNESS))
    readings_mm = [by_gate, by_standard * width_mm]
    if math.isclose(*readings_mm, rel_tol=1e-3):  # headers round their numbers
        return by_gate, None
    if header.has(*_STANDARD_KEYS):
        readings_mm.sort(key=lambda size_mm: abs(math.log(size_mm / width_mm)))
    return readings_mm[0], (
        f"{header.path}: its slices are {by_gate:g} mm apart as GATE and CASToR read the header, but "
        f"{by_standard * width_mm:g} mm by the Interfile standard, which counts in pixels; {readings_mm[0]:g} mm is "
        f"used; state the size, as in images.voxel_mm: [{pixel_mm[0]:g}, {pixel_mm[1]:g}, {readings_mm[0]:g}]"
    )
