"""Read MetaImage and NRRD through ITK, and make up for what it overlooks: checksums, units and spaces."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.units import MM_PER_CM
from mplor_cli.io.image_formats.stored import BLOCK_BYTES, RAS_TO_LPS, Stored, check_gzip, check_shape

#: The NRRD spaces that ITK turns into its own, with the signs that it applies.
_TO_LPS = {
    **dict.fromkeys(("ras", "rightanteriorsuperior"), RAS_TO_LPS),
    **dict.fromkeys(("las", "leftanteriorsuperior"), (1, -1, 1)),
}
_MM_PER_UNIT = {
    **dict.fromkeys(("", "mm", "millimeter", "millimetre"), 1.0),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), MM_PER_CM),
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("um", "\u00b5m", "\u03bcm", "micron", "micrometer", "micrometre"), 1e-3),
}


class ItkHeader(dict[str, str]):
    """The header fields of a MetaImage or an NRRD, by their names in lower case and without spaces.

    `data_file` is the file with the values, which may be the header's own. `pairs` are an NRRD's further keys and
    values, which it writes as `key:=value`.
    """

    def __init__(self, path: Path) -> None:
        self.pairs: dict[str, str] = {}
        field_pattern = r"([\w ]+): (.*)" if is_nrrd(path) else r"\s*(\w+)\s*[=:](.*)"
        with path.open("rb") as file:
            # A MetaImage's header ends with its ElementDataFile, and an NRRD's with a blank line.
            while "elementdatafile" not in self:
                line = file.readline(BLOCK_BYTES).decode(errors="replace")
                if not line or (is_nrrd(path) and not line.strip()):
                    break
                if field := re.match(field_pattern, line):
                    self[field[1].replace(" ", "").lower()] = field[2].strip()
                elif pair := re.match(r"(\w+):=(.*)", line):
                    self.pairs[pair[1]] = pair[2].strip()
            self._header_end = file.tell()
        name = self.get("datafile" if is_nrrd(path) else "elementdatafile", "local")
        self._is_apart = name.lower() != "local"
        self.data_file = path.parent / name if self._is_apart else path

    @contextmanager
    def data(self) -> Iterator[BinaryIO]:
        """Open the file of values, at the place where they start."""
        with self.data_file.open("rb") as file:
            stated_offset = int(self.get("headersize", 0))
            if stated_offset > 0:
                file.seek(stated_offset)
            elif not self._is_apart:
                file.seek(self._header_end)
            for _ in range(int(self.get("lineskip", 0))):
                file.readline()
            yield file


def read_metaimage(path: Path) -> Stored:
    """Read a MetaImage. Compressed data must pass their checksum, and have the size that the header describes."""
    header = ItkHeader(path)
    inflated = None
    is_compressed = header.get("compresseddata", "").lower().startswith(("t", "1"))
    if is_compressed and header.data_file.is_file():
        with header.data() as file:
            inflated = _inflated_bytes(file)
    values, affine = _through_itk(path, "MetaImageIO")
    values = values[..., 0]
    if inflated not in (None, values.nbytes):
        raise InputError(
            f"{path}: its data hold {inflated:,} bytes, but its header describes {values.nbytes:,}; correct DimSize or "
            "ElementType"
        )
    return Stored(values, affine, is_turned_by_gate9=True)


def _inflated_bytes(file: BinaryIO) -> int:
    """The size of a zlib or gzip stream's content. It raises if the stream is cut or fails its checksum."""
    stream = zlib.decompressobj(zlib.MAX_WBITS | 32)  # 32 accepts either header
    size = 0
    while not stream.eof:
        block = stream.unconsumed_tail or file.read(BLOCK_BYTES)
        new_bytes = len(stream.decompress(block, BLOCK_BYTES))
        size += new_bytes
        if not (block or new_bytes or stream.eof):
            raise EOFError("its compressed data end early")
    return size


def is_nrrd(path: Path) -> bool:
    """Whether a name is that of an NRRD, or of its header."""
    return path.suffix.lower() in (".nrrd", ".nhdr")


def read_nrrd(path: Path) -> Stored:
    """Read an NRRD, with its affine in the header's own space and in mm."""
    (stored,) = read_nrrd_layers(path, most_layers=1)
    return stored


def read_nrrd_layers(path: Path, most_layers: int) -> list[Stored]:
    """Read an NRRD that may have several values in each voxel, as Slicer's segmentations do. Each gives an image."""
    header = ItkHeader(path)
    if header.get("encoding", "").lower() in ("gz", "gzip") and header.data_file.is_file():
        with header.data() as file:
            check_gzip(file)
    values, affine = _through_itk(path, "NrrdImageIO", most_layers)
    space = re.sub(r"[-_ ]", "", header.get("space", "")).lower()
    to_lps = _TO_LPS.get(space, (1, 1, 1))
    # ITK has applied these signs, so applying them again gives back the header's own.
    affine[:3] *= (np.array(to_lps) * _mm_per_unit(path, header))[:, None]
    return [Stored(layer, affine, to_lps=to_lps) for layer in np.moveaxis(values, -1, 0)]


def _mm_per_unit(path: Path, header: ItkHeader) -> np.ndarray:
    """The size in mm of an NRRD's unit of length along x, y and z. With no unit stated it is one value, 1."""
    stated = header.get("spaceunits") or header.get("units", "")
    units = re.findall(r'"([^"]*)"', stated)[:3]
    if not units:
        units = ["mm"]
    try:
        return np.array([_MM_PER_UNIT[unit.strip().lower().removesuffix("s")] for unit in units])
    except KeyError as error:
        raise InputError(f"{path}: its unit of length, {error}, is unknown; write mm, cm, m or um") from error


def _through_itk(path: Path, image_io: str, most_layers: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Read an image with ITK: its values as (x, y, z, layers) in their own type, and its affine in ITK's frame."""
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        shape = reader.GetSize()
        layers = reader.GetNumberOfComponents()
        if layers > most_layers:
            shape = (*shape, layers)
        check_shape(path, shape)
        image = reader.Execute()
    except RuntimeError as error:
        raise InputError(
            f"{path}: cannot be read; check its header, and that the data file which it names is there and whole"
        ) from error
    values = SimpleITK.GetArrayFromImage(image).reshape(*shape[2::-1], layers)
    return values.transpose(2, 1, 0, 3), _affine_of(image)


def affine_in_itk(path: Path) -> np.ndarray | None:
    """Where ITK puts an image's voxels, as an affine. It is None if ITK cannot read the header."""
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetFileName(str(path))
    shows_warnings = SimpleITK.ProcessObject.GetGlobalWarningDisplay()
    SimpleITK.ProcessObject.SetGlobalWarningDisplay(False)  # such as that Analyze is an old format
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return None
    finally:
        SimpleITK.ProcessObject.SetGlobalWarningDisplay(shows_warnings)
    return _affine_of(reader)


def _affine_of(image: Any) -> np.ndarray:
    """The affine of one of ITK's images, or of a reader that has read a header."""
    dimensions = image.GetDimension()
    directions = np.reshape(image.GetDirection(), (dimensions, dimensions))
    affine = np.eye(4)
    affine[:3, :3] = directions[:3, :3] * image.GetSpacing()[:3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return affine
