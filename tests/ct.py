"""Write a CT as a DICOM series, as a scanner would."""

from pathlib import Path

import numpy as np
import pydicom
import SimpleITK
from pydicom.dataset import FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

#: What a header says of the patient. None of it may reach any output but DICOM.
PATIENT = {"PatientName": "Zzyzx^Quux", "PatientID": "ID-8675309", "PatientBirthDate": "19610203"}
SLOPE = 0.5
INTERCEPT = -1024


def write_ct(folder, hounsfield, in_lps, position="HFS", number=2, **more):
    """Write (column, row, slice) values, whose affine is in the patient's frame. Neither the files' names nor their
    instance numbers are in the slices' order. Returns the paths by slice."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    sizes_mm = np.linalg.norm(in_lps[:3, :3], axis=0)
    paths = []
    for plane, instance in enumerate(np.random.default_rng(number).permutation(hounsfield.shape[2])):
        file = pydicom.Dataset()
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.update(PATIENT)
        file.SOPClassUID = CTImageStorage
        file.Modality = "CT"
        file.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
        file.StudyDate = "20260304"
        file.StudyTime = "091500"
        file.StudyInstanceUID = generate_uid(entropy_srcs=["study"])
        file.FrameOfReferenceUID = generate_uid(entropy_srcs=["frame"])
        file.SeriesInstanceUID = generate_uid(entropy_srcs=[str(number)])
        file.SeriesNumber = number
        file.InstanceNumber = int(instance) + 1
        file.PatientPosition = position
        file.ImagePositionPatient = [f"{value:.6f}" for value in (in_lps @ [0, 0, plane, 1])[:3]]
        file.ImageOrientationPatient = [f"{value:.8f}" for value in (in_lps[:3, :2] / sizes_mm[:2]).T.ravel()]
        file.PixelSpacing = [f"{sizes_mm[1]:.6f}", f"{sizes_mm[0]:.6f}"]
        file.RescaleSlope = SLOPE
        file.RescaleIntercept = INTERCEPT
        file.set_pixel_data(np.rint((hounsfield[..., plane].T - INTERCEPT) / SLOPE).astype("<i2"), "MONOCHROME2", 16)
        file.update(more)
        paths.append(folder / f"IM{number}_{instance}")
        file.save_as(paths[-1], enforce_file_format=True)
    return paths


def read_with_itk(folder):
    """A folder's one series, as ITK's viewers read it."""
    reader = SimpleITK.ImageSeriesReader()
    reader.SetFileNames(reader.GetGDCMSeriesFileNames(str(folder)))
    return reader.Execute()
