"""Read Interfile, as GATE, STIR, CASToR and MedCon write it."""

import filecmp
import math
import re
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.io.image_formats.stored import BLOCK_BYTES, Stored, centred, check_shape

#: The keys that may give the number of slices, best first.
_PLANES = ("matrix size [3]", "number of slices", "total number of images", "number of images", "number of projections")
_SEPARATION = "centre-centre slice separation (pixels)"
_THICKNESS = "slice thickness (pixels)"
#: The keys that may give a factor on the stored numbers.
_SLOPES = ("image scaling factor [1]", "data rescale slope", "NUD/rescale slope")
#: Keys that GATE has no use for, and that show a writer who follows the standard.
_STANDARD_KEYS = (_SEPARATION, "NUD/rescale slope", "quantification units", "conversion program")


def is_header(head: bytes) -> bool:
    """Whether a file starts as Interfile. GATE needs no opening line, so other keys count too."""
    keys = rb"^\W*(interfile|name of data file|matrix size *\[\d\])\s*:="
    return re.search(keys, head, re.IGNORECASE | re.MULTILINE) is not None


class InterfileHeader(dict[str, str]):
    """An Interfile header's values by key. Its methods ignore a key's case, spaces, underscores and the mark !."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            lines = file.read(BLOCK_BYTES).decode(errors="replace").splitlines()
        super().__init__()
        for line in lines:
            without_comment = line.partition(";")[0]
            key, _, value = without_comment.partition(":=")
            if value.strip():
                self[self._plain(key)] = value.strip(" \t{}")
        self.path = path

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub(r"[\s!_\ufeff]", "", key).lower()

    def has(self, *keys: str) -> bool:
        """Whether the header has any of these keys."""
        return any(self._plain(key) in self for key in keys)

    def first(self, *keys: str, default: str | None = None) -> str:
        """The value of the first of these keys that the header has. With none, and no default, it is refused."""
        for key in map(self._plain, keys):
            if key in self:
                return self[key]
        if default is None:
            raise InputError(f"{self.path}: its Interfile header has no `{keys[0]}`; add that line")
        return default

    def data_files(self) -> list[Path]:
        """The files that the header may mean, best first. If none exists, the one that is missing.

        The standard counts the path from the header's folder, and GATE from the working folder, which may have been
        another than today's.
        """
        name = Path(self.first("name of data file", default=self.path.with_suffix(".i33").name))
        places = (self.path.parent / name, name, self.path.parent / name.name)
        existing = [place for place in places if place.is_file()]
        return existing if existing else [places[0]]


def read(path: Path) -> Stored:
    """Read an Interfile image. Its writers count offsets from different places, so it is centred."""
    header = InterfileHeader(path)
    shape = [int(header.first("matrix size [1]")), int(header.first("matrix size [2]")), int(header.first(*_PLANES))]
    check_shape(path, shape)
    pixel_mm = [float(header.first(f"scaling factor (mm/pixel) [{axis}]")) for axis in (1, 2)]
    slice_mm, doubt = _slice_mm(header, pixel_mm)
    slope = _slope(header)
    intercept = float(header.first("data rescale offset", "NUD/rescale intercept", default="0"))
    values = _numbers(header, shape)
    if slope != 1 or intercept:
        values = values.astype(np.float32) * slope + intercept
    return Stored(values, centred(shape, [*pixel_mm, slice_mm]), size_doubt=doubt)


def _dtype(header: InterfileHeader) -> np.dtype:
    """The type of the numbers in the data file."""
    number_format = header.first("number format").lower()
    if "float" in number_format:
        kind = "f"
    elif "unsigned" in number_format:
        kind = "u"
    else:
        kind = "i"
    if "long" in number_format:
        default_bytes = "8"
    elif kind == "f":
        default_bytes = "4"
    else:
        default_bytes = "2"
    order = "<" if "little" in header.first("imagedata byte order", default="bigendian").lower() else ">"
    return np.dtype(order + kind + header.first("number of bytes per pixel", default=default_bytes))


def _numbers(header: InterfileHeader, shape: list[int]) -> np.ndarray:
    """Read the numbers in the data file as (x, y, z), before the slope and the intercept are applied."""
    dtype = _dtype(header)
    offset = int(header.first("data offset in bytes", "data offset in bytes [1]", default="0"))
    data, *others = header.data_files()
    if not data.is_file() or data.stat().st_size - offset != math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"{header.path}: its data file {data} is missing, or is not {shape} values of {dtype.itemsize} bytes; "
            "correct the header"
        )
    rivals = [other for other in others if not (data.samefile(other) or filecmp.cmp(data, other, shallow=False))]
    if rivals:
        warn(
            f"{header.path}: its data file could be {data} or {rivals[0]}, which differ, and the first is used; give "
            "the full path in the header"
        )
    return np.fromfile(data, dtype, offset=offset).reshape(shape[::-1]).T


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
    by_gate_mm = float(header.first(_THICKNESS, _SEPARATION))
    by_standard_mm = float(header.first(_SEPARATION, _THICKNESS)) * width_mm
    if math.isclose(by_gate_mm, by_standard_mm, rel_tol=1e-3):  # headers round their numbers
        return by_gate_mm, None
    slice_mm = by_gate_mm
    if header.has(*_STANDARD_KEYS):
        slice_mm = min(by_gate_mm, by_standard_mm, key=lambda size_mm: abs(math.log(size_mm / width_mm)))
    return slice_mm, (
        f"{header.path}: its slices are {by_gate_mm:g} mm apart as GATE and CASToR read the header, but "
        f"{by_standard_mm:g} mm by the Interfile standard, which counts in pixels; {slice_mm:g} mm is "
        f"used; state the size, as in images.voxel_mm: [{pixel_mm[0]:g}, {pixel_mm[1]:g}, {slice_mm:g}]"
    )
