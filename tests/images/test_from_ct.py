"""From GATE's sample mouse, a CT in DICOM and a Slicer segmentation to a table of organs, as the manual has it."""

import csv
import gzip
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
from ct import PATIENT, read_with_itk, write_ct
from scipy import ndimage
from support import ONE_CORE, ROOT, SAMPLES, config, mplor

from mplor_cli import unmix
from mplor_cli.io.volumes import read_image

pytestmark = pytest.mark.slow

SHAPE = (70, 64, 90)
SHIFT_MM = np.array([1.5, -6, -412])  # as on the manual's page
#: Feet first and prone, the patient's left is the scanner's x, and the back and the head are its -y and -z.
TO_SCANNER = np.diag([1.0, -1, -1, 1])
TO_SCANNER[:3, 3] = SHIFT_MM
COS, SIN = np.cos(1.8), np.sin(1.8)
IN_LPS = np.eye(4)
IN_LPS[:3, :3] = np.array([[COS, -SIN, 0], [SIN, COS, 0], [0, 0, 1]]) * (0.7, 0.75, 0.9)
IN_LPS[:3, 3] = np.linalg.solve(TO_SCANNER, [0, 0, 0, 1])[:3] - IN_LPS[:3, :3] @ (np.array(SHAPE) - 1) / 2
NAMES = {"Sc-44": "=liver <b>$x$", "F-18": "heart"}
#: The manual's doses, as decay has left them at the scan's start
DOSES_BQ = {"Sc-44": 3.2e6 * 0.5 ** (1 / 4.042), "F-18": 3.1e6 * 0.5 ** (45 / 109.77)}


def on_ct(name, order):
    volume = read_image(SAMPLES / name, config().images)
    to_index = np.linalg.inv(volume.affine) @ TO_SCANNER @ IN_LPS
    return ndimage.affine_transform(volume.values, to_index, output_shape=SHAPE, order=order)


def rod_of(name):
    """A tracer's own rod on the CT's voxels, and its Bq/mL."""
    truth = on_ct(f"mouse_true_{name}.nii.gz", order=0)
    level = 4 * float(np.median(truth[truth > 0]))
    return np.isclose(truth, level), level


def write_segmentation():
    """A segment for each tracer's rod, and in a second layer one for both."""
    labels = sum(number * rod_of(name)[0] for number, name in enumerate(NAMES, start=1))
    image = SimpleITK.Compose([SimpleITK.GetImageFromArray(one.T.astype(np.uint8)) for one in (labels, labels > 0)])
    image.CopyInformation(read_with_itk("ct"))
    for number, segment in enumerate(zip([*NAMES.values(), "both"], (0, 0, 1), (1, 2, 1), strict=True)):
        for key, value in zip(("Name", "Layer", "LabelValue"), segment, strict=True):
            image.SetMetaData(f"Segment{number}_{key}", str(value))
    SimpleITK.WriteImage(image, "organs.seg.nrrd")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder, and what `unmix` printed."""
    folder = tmp_path_factory.mktemp("study")
    page = (ROOT / "docs/organs.md").read_text()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_ct("ct", 1000 * (on_ct("mouse_attenuation.nii.gz", order=1) / 0.096 - 1), IN_LPS, "FFP")
        write_segmentation()
        Path("study.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.S)[1])
        shutil.copy(ROOT / "configs/mouse.yaml", "scan.yaml")
        mplor("run", SAMPLES / "mouse.root", "-c", "scan.yaml", "-o", "listmode.root", "--doubles", "doubles.root")
        result = mplor(*re.search(r"^mplor (unmix .*)", page, re.M)[1].split())
    assert (result.returncode, result.stderr) == (0, "")
    return folder, result.stdout


def test_each_named_organ_has_its_true_share_of_the_dose(study):
    folder, printed = study
    table = csv.DictReader((folder / "images/regions.csv").read_text().splitlines())
    rows = {(row["tracer"], row["region"]): row for row in table}
    for label, name in zip("12", NAMES, strict=True):
        row = rows[name, label]
        mask, level = rod_of(name)
        error = float(row["percent_id_per_ml_error"])
        expected = 100 * level / DOSES_BQ[name]
        assert error < 0.1 * expected
        assert float(row["percent_id_per_ml"]) == pytest.approx(expected, abs=3 * error + 0.05 * expected)
        assert float(row["suv"]) == pytest.approx(float(row["percent_id_per_ml"]) * 32 / 100, rel=1e-4)
        assert float(row["volume_ml"]) == pytest.approx(mask.sum() * 0.7 * 0.75 * 0.9 / 1000, rel=1e-3)
        totals_bq = [float(rows[name, one]["total_bq"]) for one in ("1", "2", "2:1")]
        assert totals_bq[2] == pytest.approx(totals_bq[0] + totals_bq[1], rel=1e-4)
    assert re.search(r"2 heart +[\d.]+ \+/- [\d.]+ %ID/mL, SUV", printed)
    assert rows["F-18", "1"]["name"] == "'" + NAMES["Sc-44"]
    assert "=liver &lt;b&gt;$x$" in (folder / "images/report.html").read_text()


@pytest.mark.parametrize("name", NAMES)
def test_itk_lays_each_output_on_the_ct(study, name):
    folder, _ = study
    ct = read_with_itk(folder / "ct")
    mask, level = rod_of(name)
    images = [
        read_with_itk(folder / "images/dicom" / name),
        SimpleITK.ReadImage(folder / f"images/on_map/{name}.nii.gz"),
    ]
    from_dicom, on_map = (SimpleITK.GetArrayFromImage(SimpleITK.Resample(image, ct)).T for image in images)
    assert images[1].GetSize() == SHAPE
    expected = on_ct(folder / f"images/{name}.nii.gz", order=1)
    body = on_ct("mouse_attenuation.nii.gz", order=0) > 0
    for image in (from_dicom, on_map):  # a tenth of a voxel's shift would show at the rods' edges
        np.testing.assert_allclose(image[body], expected[body], atol=0.005 * level)
        assert image[mask].mean() > 0.65 * level
    suv = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(folder / f"images/on_map/{name}_suv.nii.gz")).T
    np.testing.assert_allclose(suv[mask], on_map[mask] * 32 / DOSES_BQ[name], rtol=0.005)


def test_a_rerun_leaves_none_of_its_own_outdated_images_and_all_of_the_users(study):
    folder, _ = study
    shutil.copytree(folder / "images", "images")
    shutil.copy(SAMPLES / "mouse_true_F-18.nii.gz", "images/on_map/F-18_suv.nii.gz")
    shutil.copy(next((folder / "ct").iterdir()), "images/dicom/F-18/users.dcm")
    quick = {"reconstruct": {"voxel_mm": 4, "attenuation": "none", "sensitivity_lines": 1e5, "calibration_decays": 1e6}}
    unmix(folder / "listmode.root", "images", quick, doubles=folder / "doubles.root", options=ONE_CORE)
    left = {str(path) for pattern in ("*.nii.gz", "*.dcm") for path in Path("images").rglob(pattern)}
    users = {"images/on_map/F-18_suv.nii.gz", "images/dicom/F-18/users.dcm"}
    assert left == users | {"images/F-18.nii.gz", "images/Sc-44.nii.gz"}


def test_the_patients_header_reaches_only_the_dicom_files(study):
    folder, printed = study
    assert json.loads((folder / "images/summary.json").read_text())["F-18"]["verdict"] == "sound"
    for path in (path for path in (folder / "images").rglob("*") if path.is_file()):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        for value in PATIENT.values():
            assert (value.encode() in content) == (path.suffix == ".dcm") and value not in printed
