"""Find the series of slices in a folder of DICOM files, and choose one.

A header holds a patient's data. None of it may go into a warning, since reports and records repeat those.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.paths import natural_key

#: A DICOM file has these bytes after its preamble.
_MAGIC = b"DICM"
_PREAMBLE_BYTES = 128
_CT_IMAGE_STORAGE = "1.2.840.10008.5.1.4.1.1.2"
#: The most files in a folder and below it. More than this is an archive, and would take minutes to go through.
_MOST_FILES = 50_000


class Series(NamedTuple):
    """The files of one series, each with its header as a pydicom dataset."""

    paths: list[Path]
    headers: list[Any]

    @property
    def is_ct(self) -> bool:
        return bool(self.headers[0].get("Modality") == "CT")

    @property
    def number(self) -> int | None:
        """The series' number, which a header may leave empty."""
        number = self.headers[0].get("SeriesNumber")
        return None if number is None else int(number)

    def __str__(self) -> str:
        header = self.headers[0]
        description = str(header.get("SeriesDescription", ""))
        slices = sum(frames_in(one) for one in self.headers)
        return f"{self.number} ({header.get('Modality')} {description!r}, {slices} slices, {self.paths[0]})"


def is_dicom(head: bytes) -> bool:
    """Whether a file that starts with these bytes is DICOM."""
    return head.startswith(_MAGIC, _PREAMBLE_BYTES)


def frames_in(header: Any) -> int:
    """How many slices a file holds."""
    return int(header.get("NumberOfFrames") or 1)


def dicom_files_in(folder: Path, pattern: str = "**/*") -> list[Path]:
    """The DICOM files in a folder and below it, whatever their names."""
    paths = []
    for count, path in enumerate(folder.glob(pattern)):
        if count > _MOST_FILES:
            raise InputError(f"{folder}: holds over {_MOST_FILES:,} files; name the folder of one series")
        if path.is_file():
            with path.open("rb") as file:
                if is_dicom(file.read(_PREAMBLE_BYTES + len(_MAGIC))):
                    paths.append(path)
    return sorted(paths, key=natural_key)


@contextmanager
def lenient() -> Iterator[None]:
    """Keep pydicom quiet about values that break the standard's form. Most scanners write some."""
    from pydicom.config import disable_value_validation

    with disable_value_validation(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")
        yield


def header_of(path: Path) -> Any:
    """A file's header, without its pixels."""
    import pydicom

    try:
        return pydicom.dcmread(path, stop_before_pixels=True)
    except Exception as error:  # a damaged file can make the reader raise anything
        raise InputError(f"{path}: its DICOM header is cut short or damaged; copy the series again") from error


def _all_series(paths: list[Path]) -> list[Series]:
    """The series of slices among some files. Scouts, dose reports and the like are passed over."""
    by_uid: dict[str, Series] = defaultdict(lambda: Series([], []))
    for path in paths:
        header = header_of(path)
        has_place = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
        is_ct_slice = header.file_meta.get("MediaStorageSOPClassUID") == _CT_IMAGE_STORAGE
        if is_ct_slice and "BitsAllocated" not in header:
            raise InputError(f"{path}: its DICOM header is cut short; copy the series again")
        if "Rows" in header and has_place and "LOCALIZER" not in (header.get("ImageType") or ()):
            series = by_uid[header.get("SeriesInstanceUID")]
            series.paths.append(path)
            series.headers.append(header)
    return list(by_uid.values())


def series_at(path: Path, number: int | None) -> Series:
    """The series that a path stands for.

    A file stands for its own series, as far as that is in the same folder. A folder stands for its only series, or its
    only CT, or the one with this `number`.
    """
    if path.is_file():
        candidates = [series for series in _all_series(dicom_files_in(path.parent, "*")) if path in series.paths]
    else:
        candidates = _all_series(dicom_files_in(path))
    if not candidates:
        raise InputError(f"{path}: holds no DICOM slices with positions; name a CT's folder, or a file of an image")
    if len(candidates) == 1 and (number is None or path.is_file()):
        return candidates[0]

    chosen = [series for series in candidates if (series.is_ct if number is None else series.number == number)]
    if len(chosen) != 1:
        wanted = "which is meant?" if number is None else f"{len(chosen)} of them have the number {number};"
        raise InputError(
            f"{path}: holds the series {listed(candidates)}; {wanted} give its number in images.series, or name one of "
            "its files in place of the folder"
        )
    return chosen[0]
