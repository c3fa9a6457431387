"""Reading a CT series, and writing a PET series that other programs lay on it."""

import json
import math
import shutil
import subprocess
from datetime import datetime, time
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK
from ct import PATIENT, read_with_itk, write_ct
from support import config

from mplor_cli import InputError
from mplor_cli.events.invocation import _files_named_in
from mplor_cli.io.dicom import reading
from mplor_cli.io.dicom.writing import PetSeries, files_of, own_files_in
from mplor_cli.io.record import Record
from mplor_cli.io.volumes import read_image, write_image
from mplor_cli.setup.isotopes import tabulated

VALUES = np.random.default_rng(1).integers(-1000, 2000, (6, 5, 7)).astype(float)
#: Rows run to the back, columns to the right, and the slices towards the head.
TURNED = np.array([[0, -0.5, 0, 10], [0.75, 0, 0, -20], [0, 0, 2, 300], [0, 0, 0, 1]])
COS, SIN = math.cos(0.3), math.sin(0.3)
TILTED = np.array([[0.5, 0, 0, 10], [0, COS, 0, -20], [0, -SIN, 2, 300], [0, 0, 0, 1]])


def read(path="ct", *overrides):
    return read_image(Path(path), config(*overrides).images)


@pytest.mark.parametrize("affine", [TURNED, TILTED])
def test_slices_go_by_their_positions_and_are_rescaled(affine):
    paths = write_ct("ct", VALUES, affine)
    for name in ("ct", paths[3]):
        volume = read(name)
        np.testing.assert_array_equal(volume.values, VALUES)
        np.testing.assert_allclose(volume.affine, affine, atol=1e-5)
        assert volume.unit == "HU"


@pytest.mark.parametrize(
    ("position", "left_back_head"),
    [("HFS", (1, 2, 3)), ("HFP", (-1, -2, 3)), ("FFS", (-1, 2, -3)), ("FFP", (1, -2, -3)), ("HFDR", (2, -1, 3))],
)
def test_the_patients_position_turns_the_ct_into_the_scanner(position, left_back_head):
    """The scanner's y points down, and its z into the gantry. On the right side, the patient's left is up."""
    affine = np.eye(4)
    affine[:3, 3] = 1, 2, 3
    write_ct("ct", VALUES, affine, position)
    np.testing.assert_allclose(read().affine[:3, 3], left_back_head)
    np.testing.assert_allclose(
        read("ct", "images.shift_mm=[5, 0, -9]").affine[:3, 3], np.add(left_back_head, (5, 0, -9))
    )
    np.testing.assert_allclose(read("ct", "images.frame=lps").affine, affine)


def test_a_folder_of_several_series_names_them_and_asks_which():
    write_ct("ct/a", VALUES, TURNED, number=2, SeriesDescription="soft")
    write_ct("ct", VALUES[..., :1], TURNED, number=1, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    Path("ct/notes.txt").write_text("no image")
    assert read().values.shape == VALUES.shape
    write_ct("ct/b", VALUES + 1, TURNED, number=5, SeriesDescription="bone")
    with pytest.raises(InputError, match=r"2 \(CT 'soft', 7 slices.*5 \(CT 'bone', 7 slices.*images.series") as error:
        read()
    assert not any(value in str(error.value) for value in PATIENT.values())
    np.testing.assert_array_equal(read("ct", "images.series=5").values, VALUES + 1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda paths: paths[3].unlink(), "some are missing"),
        (lambda paths: shutil.copy(paths[3], "ct/copy"), "there twice"),
        (lambda paths: paths[3].write_bytes(paths[3].read_bytes()[:-20]), "cut short"),
        (lambda paths: paths[0].write_bytes(paths[0].read_bytes()[:500]), "header is cut short"),
        (lambda paths: write_ct("ct", VALUES, TURNED, Modality="SEG"), "segmentation"),
        (lambda paths: [path.unlink() for path in paths[1:]], "only one slice"),
        (lambda paths: [path.unlink() for path in paths], "holds no DICOM"),
    ],
)
def test_a_spoiled_series_is_refused(spoil, message):
    spoil(write_ct("ct", VALUES, TURNED))
    with pytest.raises(InputError, match=message):
        read()


def test_a_named_folders_slices_are_inputs_but_not_those_of_one_that_is_called_as_a_keyword():
    paths = write_ct("ct", VALUES, TURNED)
    write_ct("phantom", VALUES, TURNED)
    write_ct("uniform", VALUES, TURNED)
    assert _files_named_in(config()) == []
    assert set(_files_named_in(config("reconstruct.attenuation=ct"))) == set(paths)


def test_a_large_series_is_averaged_in_place(monkeypatch):
    monkeypatch.setattr(reading, "MOST_VOXELS", VALUES.size // 3)
    write_ct("ct", VALUES, TURNED)
    volume = read()
    assert volume.values[1, 1, 4] == VALUES[2:4, 2:4, 4].mean()
    np.testing.assert_allclose(volume.affine @ [1, 1, 4, 1], TURNED @ [2.5, 2.5, 4, 1])


def test_a_real_scanners_series_is_read_as_itk_reads_it():
    folder = Path(pydicom.__file__).parent / "data/test_files/dicomdirtests/98892001"
    by_itk = read_with_itk(folder / "CT5N")
    volume = read(folder, "images.frame=lps")  # the folder has scouts too
    np.testing.assert_array_equal(volume.values, SimpleITK.GetArrayFromImage(by_itk).T)
    np.testing.assert_allclose(
        (volume.affine @ [3, 9, 4, 1])[:3], by_itk.TransformIndexToPhysicalPoint((3, 9, 4)), 1e-5
    )


@pytest.mark.parametrize("affine", [TURNED, TILTED])
def test_an_image_on_the_cts_voxels_lies_on_it_in_itk_and_is_read_back_in_place(affine):
    write_ct("ct", VALUES, affine, "FFP")
    ct = read()
    write_image(Path("on.nii.gz"), VALUES, ct.placement().without_tilt(), Record("image", {}), "Bq/mL")
    on_ct = SimpleITK.Resample(SimpleITK.ReadImage("on.nii.gz"), read_with_itk("ct"))
    np.testing.assert_allclose(SimpleITK.GetArrayFromImage(on_ct).T, VALUES, atol=1)
    np.testing.assert_allclose(read("on.nii.gz").affine, ct.affine, atol=1e-3)


ACTIVITY = np.random.default_rng(2).uniform(0, 1, (5, 6, 4)) * [1, 0, 1e6, 30]
SERIES = PetSeries(
    place=0,
    isotope=tabulated("F-18"),
    frames=[ACTIVITY],
    affine=np.array([[2, 0, 0, 5], [0, -2, 0, 8], [0, 0, -2, 310], [0, 0, 0, 1.0]]),
    spans_s=[(0.0, 600.0)],
    is_absolute=True,
    corrections=["NORM", "ATTN", "DECY"],
    is_doubtful=False,
    start=time(10, 30),
    dose_bq=5e6,
    injection_s=-3600.0,
    weight_g=25.0,
)
FRAMES = SERIES._replace(frames=[ACTIVITY, 2 * ACTIVITY], spans_s=[(0.0, 60.0), (60.0, 600.0)])


def write_pet(series):
    ct_slice = write_ct("ct", VALUES, TURNED)[0]
    Path("pet").mkdir()
    paths = []
    for number, content in enumerate(files_of(series, ct_slice)):
        paths.append(Path(f"pet/{number}.dcm"))
        paths[-1].write_bytes(content)
    return paths


def test_itk_reads_each_voxel_of_a_pet_series_in_its_place():
    write_pet(SERIES)
    image = read_with_itk("pet")
    for index in np.ndindex(ACTIVITY.shape):
        value = image[image.TransformPhysicalPointToIndex((SERIES.affine @ [*index, 1])[:3])]
        assert value == pytest.approx(ACTIVITY[index], abs=ACTIVITY[..., index[2]].max() / 30_000)


def test_a_pet_series_joins_the_cts_study_and_gives_its_times():
    last = pydicom.dcmread(write_pet(FRAMES._replace(start=datetime(2026, 3, 5, 0, 30)))[-1])
    ct = pydicom.dcmread(next(Path("ct").iterdir()))
    for key in ("StudyInstanceUID", "FrameOfReferenceUID", *PATIENT):
        assert last.get(key) == ct.get(key)
    (tracer,) = last.RadiopharmaceuticalInformationSequence
    assert tracer.RadionuclideCodeSequence[0].CodeMeaning == "^18^Fluorine"
    assert tracer.RadionuclideHalfLife == pytest.approx(109.77 * 60, rel=1e-3)
    assert (tracer.RadionuclideTotalDose, tracer.RadiopharmaceuticalStartDateTime[:12]) == (5e6, "202603042330")
    assert (last.Units, last.DecayCorrection, last.PatientWeight) == ("BQML", "START", 0.025)
    assert (last.SeriesTime[:6], last.AcquisitionTime[:6], last.ActualFrameDuration) == ("003000", "003100", 540_000)
    times_s = np.linspace(60, 600, 1001)
    assert last.DecayFactor == pytest.approx(1 / np.mean(0.5 ** (times_s / tracer.RadionuclideHalfLife)), rel=1e-5)


@pytest.mark.skipif(
    not (shutil.which("dciodvfy") and shutil.which("dcm2niix")), reason="needs dicom3tools and dcm2niix"
)
@pytest.mark.parametrize("series", [SERIES, FRAMES])
def test_other_programs_accept_a_pet_series(series):
    for path in write_pet(series):
        verdict = subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
        assert "PETImage" in verdict and "Error" not in verdict
    subprocess.run(["dcm2niix", "-o", ".", "-f", "converted", "pet"], capture_output=True, check=True)
    image = nibabel.load("converted.nii")
    sums = image.get_fdata().reshape(ACTIVITY.size, -1).sum(axis=0)
    np.testing.assert_allclose(sums, [frame.sum() for frame in series.frames], rtol=1e-4)
    hottest_ras = image.affine @ [*np.unravel_index(image.get_fdata().argmax(), image.shape)[:3], 1]
    hottest_lps = series.affine @ [*np.unravel_index(ACTIVITY.argmax(), ACTIVITY.shape), 1]
    np.testing.assert_allclose(hottest_ras * [-1, -1, 1, 1], hottest_lps, atol=1e-3)
    assert json.loads(Path("converted.json").read_text())["Units"] == "BQML"


def test_only_its_own_dicom_files_are_known_as_mplors():
    paths = write_pet(SERIES)
    shutil.copy(next(Path("ct").iterdir()), "pet/foreign.dcm")
    assert own_files_in(Path("pet")) == paths
