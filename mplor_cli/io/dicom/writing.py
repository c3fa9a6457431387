"""Make a tracer's image into a DICOM PET series, in the study and the frame of reference of a CT."""

import contextlib
import copy
import io
import math
import uuid
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.units import MS_PER_S
from mplor_cli.base.version import __version__
from mplor_cli.io.dicom.series import dicom_files_in, header_of, lenient
from mplor_cli.io.placement import directions_of
from mplor_cli.setup.config.protocol import Moment
from mplor_cli.setup.isotopes import Isotope

#: DICOM numbers the images of a series with 16 bits.
MOST_IMAGES = 65_535
_MANUFACTURER = "mplor"
_MOST_STORED = 32_767
_G_PER_KG = 1000
#: Scanners number their own series from 1, so ours stand apart.
_FIRST_SERIES_NUMBER = 901
#: The elements in DICOM's list of PET radionuclides, which spells them out.
_ELEMENTS = {
    "C": "Carbon", "N": "Nitrogen", "O": "Oxygen", "F": "Fluorine", "Na": "Sodium", "K": "Potassium", "Sc": "Scandium",
    "Ti": "Titanium", "Mn": "Manganese", "Fe": "Iron", "Cu": "Copper", "Zn": "Zinc", "Ga": "Gallium", "Ge": "Germanium",
    "As": "Arsenic", "Se": "Selenium", "Br": "Bromine", "Rb": "Rubidium", "Y": "Yttrium", "Zr": "Zirconium",
    "Nb": "Niobium", "Tc": "Technetium", "I": "Iodine", "Tb": "Terbium",
}  # fmt: skip
#: These tie the series to the CT's patient, study and frame. DICOM asks for each, even if it is empty.
_ALWAYS_FROM_CT = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator"),
)
#: These are copied if the CT has them. DICOM asks for those of an animal if the patient is one.
_FROM_CT = (
    *("SpecificCharacterSet", "IssuerOfPatientID", "StudyDescription", "TimezoneOffsetFromUTC"),
    *("PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence"),
    *("PatientSpeciesDescription", "PatientSpeciesCodeSequence", "PatientBreedDescription", "PatientBreedCodeSequence"),
    *("BreedRegistrationSequence", "ResponsiblePerson", "ResponsiblePersonRole", "ResponsibleOrganization"),
    *("PatientSexNeutered", "AnatomicalOrientationType"),
)
#: DICOM asks for these, and allows them to be empty.
_UNKNOWN = ("Laterality", "PatientOrientationCodeSequence", "PatientGantryRelationshipCodeSequence")


class PetSeries(NamedTuple):
    """One tracer's images, and what a PET series says of them."""

    place: int  # the tracer's, among the scan's
    isotope: Isotope
    frames: Sequence[np.ndarray]  # each is (x, y, z)
    affine: np.ndarray  # from their voxel indices to the CT's frame
    spans_s: Sequence[tuple[float, float]]  # each frame's start and stop, from the scan's start
    is_absolute: bool  # whether the values are in Bq/mL
    corrections: Sequence[str]  # DICOM's terms. With DECY, the values are for the scan's start.
    is_doubtful: bool
    start: Moment  # of the scan
    dose_bq: float | None = None
    injection_s: float = 0.0  # from the scan's start
    weight_g: float | None = None


def _decimal(value: float) -> str:
    """A number as DICOM's decimal string, which has at most 16 characters."""
    return f"{value + 0.0:.9g}"


def _uid(*facts: object) -> str:
    """A unique identifier that follows from these facts, so that the same images get the same one."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, digest_of(*facts)).int}"


def _date_and_time(moment: datetime) -> tuple[str, str]:
    return f"{moment:%Y%m%d}", f"{moment:%H%M%S.%f}"


def _start_of_study(ct: Any) -> datetime:
    """When the CT's study began. An anonymised one may not say, and gets the start of the year 2000."""
    from pydicom.valuerep import DA, TM

    start = datetime(2000, 1, 1)
    with contextlib.suppress(ValueError, TypeError):  # what could be read until then stands
        start = datetime.combine(DA(ct.get("StudyDate")), time())
        start = datetime.combine(start, TM(ct.get("StudyTime")))
    return start


def _dated(start: Moment, ct: Any) -> datetime:
    """The scan's start as a date and a time. What the protocol leaves open is taken from the CT's study."""
    if isinstance(start, datetime):
        return start
    if isinstance(start, time):
        return datetime.combine(_start_of_study(ct), start)
    return _start_of_study(ct)


def _nuclide_codes(isotope: Isotope) -> list[Any]:
    """The isotope's code in DICOM's list of PET radionuclides, as a sequence. It is empty if the list lacks it."""
    from pydicom import Dataset
    from pydicom.sr.codedict import codes

    symbol, _, mass_number = isotope.name.partition("-")
    code = codes.CID4020.concepts.get(f"_{mass_number}{_ELEMENTS.get(symbol)}")
    if code is None:
        return []
    item = Dataset()
    item.CodeValue = code.value
    item.CodingSchemeDesignator = code.scheme_designator
    item.CodeMeaning = code.meaning
    return [item]


def _radiopharmaceutical(series: PetSeries, start: datetime) -> Any:
    """The item that describes the isotope and its dose."""
    from pydicom import Dataset

    isotope = series.isotope
    item = Dataset()
    item.Radiopharmaceutical = _plain(isotope.name)
    item.RadionuclideCodeSequence = _nuclide_codes(isotope)
    item.RadionuclidePositronFraction = _decimal(isotope.positron_fraction)
    if isotope.decay_rate_per_s:
        item.RadionuclideHalfLife = _decimal(math.log(2) / isotope.decay_rate_per_s)
    if series.dose_bq:
        date, time_of_day = _date_and_time(start + timedelta(seconds=series.injection_s))
        item.RadionuclideTotalDose = _decimal(series.dose_bq)
        item.RadiopharmaceuticalStartTime = time_of_day
        item.RadiopharmaceuticalStartDateTime = date + time_of_day
    return item


def _plain(name: str) -> str:
    """A name in the characters that every DICOM character set has."""
    return name.encode("ascii", "replace").decode()


def _shared_header(series: PetSeries, ct: Any, start: datetime, planes: int) -> Any:
    """All that the images of a series have in common, but for their geometry."""
    from pydicom import Dataset
    from pydicom.uid import PositronEmissionTomographyImageStorage

    header = Dataset()
    header.update({keyword: ct.get(keyword) for keyword in _ALWAYS_FROM_CT})
    header.update({keyword: ct.get(keyword) for keyword in _FROM_CT if keyword in ct})
    header.update(dict.fromkeys(_UNKNOWN))
    header.StudyInstanceUID = header.StudyInstanceUID or _uid("study", ct.get("SeriesInstanceUID"))
    header.FrameOfReferenceUID = header.FrameOfReferenceUID or _uid("frame", ct.get("SeriesInstanceUID"))
    header.SOPClassUID = PositronEmissionTomographyImageStorage
    header.Modality = "PT"
    header.Manufacturer = _MANUFACTURER
    header.SoftwareVersions = __version__
    header.ImageType = ["ORIGINAL", "PRIMARY"]

    header.SeriesInstanceUID = _uid(str(header.FrameOfReferenceUID), __version__, tuple(series))
    header.SeriesNumber = _FIRST_SERIES_NUMBER + series.place
    header.SeriesDescription = _plain(series.isotope.name) + (" (doubtful)" if series.is_doubtful else "")
    header.SeriesDate, header.SeriesTime = _date_and_time(start)
    header.SeriesType = ["DYNAMIC" if len(series.frames) > 1 else "STATIC", "IMAGE"]
    header.NumberOfSlices = planes
    if len(series.frames) > 1:
        header.NumberOfTimeSlices = len(series.frames)

    header.Units = "BQML" if series.is_absolute else "PROPCNTS"
    header.CountsSource = "EMISSION"
    header.CollimatorType = "NONE"
    header.CorrectedImage = list(series.corrections)
    header.DecayCorrection = "START" if "DECY" in series.corrections else "NONE"
    header.RadiopharmaceuticalInformationSequence = [_radiopharmaceutical(series, start)]
    if series.weight_g:
        header.PatientWeight = _decimal(series.weight_g / _G_PER_KG)
    return header


def _time_frame(header: Any, series: PetSeries, span_s: tuple[float, float], start: datetime) -> None:
    """Put a frame's times into a header. Its reference time is when the decaying activity had its mean value."""
    start_s, stop_s = span_s
    rate_per_s = series.isotope.decay_rate_per_s
    reference_s = (start_s + stop_s) / 2
    if rate_per_s and stop_s > start_s:
        mean_lives = rate_per_s * (stop_s - start_s)
        reference_s = start_s + math.log(mean_lives / -math.expm1(-mean_lives)) / rate_per_s
    header.AcquisitionDate, header.AcquisitionTime = _date_and_time(start + timedelta(seconds=start_s))
    header.ActualFrameDuration = round(MS_PER_S * (stop_s - start_s))
    header.FrameReferenceTime = _decimal(MS_PER_S * reference_s)
    if rate_per_s and "DECY" in series.corrections:
        header.DecayFactor = _decimal(math.exp(rate_per_s * reference_s))


def _along_patient_axes(image: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same voxels and their affine, with the indices running most nearly to the left, the back and the head."""
    from nibabel import orientations

    turn = orientations.io_orientation(affine)
    return orientations.apply_orientation(image, turn), affine @ orientations.inv_ornt_aff(turn, image.shape)


def _put_plane(header: Any, image: np.ndarray, affine: np.ndarray, plane: int) -> None:
    """Put one plane's geometry and pixels into a header. Each plane has its own slope, so a hot one spoils no other."""
    sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
    directions = directions_of(affine).T
    header.ImageOrientationPatient = [_decimal(value) for value in directions[:2].round(9).ravel()]
    header.ImagePositionPatient = [_decimal(value) for value in (affine @ [0, 0, plane, 1])[:3].round(6)]
    header.PixelSpacing = [_decimal(sizes_mm[1]), _decimal(sizes_mm[0])]
    header.SliceThickness = _decimal(sizes_mm[2])

    values = image[..., plane]
    # An empty plane gets a slope that is no whole number, or ITK would read the whole series as integers.
    slope = _decimal(max(float(np.abs(values).max()), 1e-6) / _MOST_STORED)
    stored = np.rint(values.T / float(slope)).astype("<i2")
    header.set_pixel_data(stored, "MONOCHROME2", bits_stored=16, generate_instance_uid=False)
    header.RescaleSlope = slope
    header.RescaleIntercept = 0


def files_of(series: PetSeries, ct_slice: Path) -> Iterator[bytes]:
    """The contents of a series' files, plane by plane and then frame by frame. `ct_slice` is any file of the CT."""
    from pydicom.dataset import FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian

    frames = [_along_patient_axes(image, series.affine) for image in series.frames]
    planes = frames[0][0].shape[2]
    with lenient():
        ct = header_of(ct_slice)
        start = _dated(series.start, ct)
        shared = _shared_header(series, ct, start, planes)
    for frame, ((image, affine), span_s) in enumerate(zip(frames, series.spans_s, strict=True)):
        for plane in range(planes):
            content = io.BytesIO()
            with lenient():
                header = copy.deepcopy(shared)
                header.file_meta = FileMetaDataset()
                header.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                header.ImageIndex = frame * planes + plane + 1
                header.InstanceNumber = header.ImageIndex
                header.SOPInstanceUID = _uid(str(shared.SeriesInstanceUID), header.ImageIndex)
                _time_frame(header, series, span_s, start)
                _put_plane(header, image, affine, plane)
                header.save_as(content, enforce_file_format=True)
            yield content.getvalue()


def own_files_in(folder: Path) -> list[Path]:
    """The DICOM files in a folder that mplor wrote."""
    with lenient():
        return [
            path for path in dicom_files_in(folder, "*.dcm") if header_of(path).get("Manufacturer") == _MANUFACTURER
        ]
