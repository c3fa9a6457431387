"""The object that the config describes, against the one that the events show."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import COARSE, load, scan
from scans_of_other_scanners import simulated
from support import ONE_CORE, config, write_root

import mplor_cli
from mplor_cli.images.checks.object_checks import check_object_position
from mplor_cli.images.corrections.attenuation import attenuation_of
from mplor_cli.images.data.preview import preview_of
from mplor_cli.images.data.scan_files import ScanFiles

TORSO = "{radius_mm: 130, length_mm: 260, centre_mm: [10, -25, 0]"


@pytest.fixture(scope="module")
def torso(tmp_path_factory):
    phantom = f"phantom={{water: [{TORSO}}}], sources: [{TORSO}, isotope: 1, pure_isotope: 1}}]}}"
    return scan(
        tmp_path_factory.mktemp("torso"), "scanner=mct", phantom, "simulate={seconds: 1, background_bq_per_ml: 150}"
    )[1]


@pytest.mark.parametrize(
    ("centre_mm", "message"),
    [
        ((10, -25, 0), None),
        ((40, -25, 0), "moved by about"),
        ((10, -55, 0), "moved by about"),
        ((-10, 25, 0), "images.frame: lps"),
    ],
)
def test_a_map_is_checked_against_the_activity(torso, centre_mm, message, caplog):
    x, y, _ = (np.indices((56, 56, 52)).T - (27.5, 27.5, 25.5)).T * 5
    affine = nibabel.affines.from_matvec(5 * np.eye(3), np.subtract(centre_mm, (137.5, 137.5, 127.5)))
    nibabel.Nifti1Image((0.096 * (np.hypot(x, y) < 130)).astype("f4"), affine).to_filename("map.nii")
    files = ScanFiles([torso], "doubles")
    settings = files.config(config("reconstruct.attenuation=map.nii"))
    check_object_position(preview_of(files, settings), attenuation_of(settings), "scan")
    assert message in caplog.text if message else not caplog.text


@pytest.mark.slow
def test_a_small_object_in_a_large_bore_reads_right_and_gets_a_small_image(caplog):
    source = "{radius_mm: 30, length_mm: 60, centre_mm: [20, 0, 10]"
    phantom = f"phantom={{water: [{source}}}], sources: [{source}, pure_isotope: 1}}]}}"
    doubles = scan(Path("small"), "scanner=vereos", phantom, "simulate={seconds: 1, background_bq_per_ml: 8000}")[1]
    caplog.clear()
    mplor_cli.reconstruct(doubles, "a.nii", config(COARSE[0]))
    values, centres = load("a.nii")
    assert values[np.linalg.norm(centres - (20, 0, 10), axis=-1) < 20].mean() == pytest.approx(8000, rel=0.08)
    assert np.abs(centres).max() < 110
    assert not caplog.text


@pytest.mark.slow
def test_too_much_matter_no_clock_and_a_widened_fov_are_named(point, caplog):
    mplor_cli.reconstruct(point[0], "a.nii", config(*COARSE, "phantom=uniform", "fov.radius_mm=120"))
    assert "scale is wrong" in caplog.text and "attenuation map" in caplog.text
    assert "chosen within a smaller FOV" in caplog.text
    table = simulated("simulate.seconds=2")
    first = np.unique(table["eventID"], return_index=True, return_inverse=True)
    stuck = table | {"time": table["time"] - table["time"][first[1]][first[2]]}
    mplor_cli.run(write_root("stuck.root", stuck), "t.root", config("coincide.group_by=event"))
    assert (
        mplor_cli.reconstruct("t.root", "a.nii", config(*COARSE, "phantom=point"), options=ONE_CORE)["unit"]
        == "relative"
    )
    assert "clock never advanced" in caplog.text


@pytest.mark.parametrize("key", ["voxel_mm=5000", "voxel_mm=400", "post_filter_fwhm_mm=1e9"])
def test_absurd_sizes_are_refused(point, key):
    with pytest.raises(mplor_cli.ConfigError, match=key.split("=")[0]):
        mplor_cli.reconstruct(point[0], "a.nii", config(f"reconstruct.{key}"))


@pytest.mark.slow
def test_faint_activity_beyond_the_solved_box_stays_in_the_image(tmp_path, monkeypatch):
    """The reference is solved for on the whole grid."""
    body, faint = {"radius_mm": 20, "length_mm": 40}, {"radius_mm": 16, "centre_mm": [0, 70, 0]}
    sources = [body | {"pure_isotope": 1}, faint | {"pure_isotope": 0.15}]
    phantom = json.dumps({"water": [body, faint], "sources": sources})
    doubles = scan(tmp_path, f"phantom={phantom}", "simulate={background_bq_per_ml: 2000, seconds: 10}")[1]
    small = "reconstruct={voxel_mm: 5, sensitivity_lines: 2e6, calibration_decays: 5e5, efficiency: config}"
    mplor_cli.reconstruct(doubles, "box.nii", settings := config(f"phantom={json.dumps({'water': [body]})}", small))
    monkeypatch.setattr("mplor_cli.images.field._MOST_CROPPED_SHARE", 0)
    mplor_cli.reconstruct(doubles, "whole.nii", settings)
    (box, at_mm), (whole, _) = load("box.nii"), load("whole.nii")
    y_mm = at_mm[..., 1]
    assert box[y_mm > 45].sum() == pytest.approx(whole[y_mm > 45].sum(), rel=0.1)
    assert box[np.abs(y_mm) < 40].sum() == pytest.approx(whole[np.abs(y_mm) < 40].sum(), rel=0.01)
    assert not box[y_mm < -50].any()
