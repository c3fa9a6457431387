"""Regions with errors, time frames, and three tracers."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import load, scan
from scipy.spatial.transform import Rotation
from support import ONE_CORE, config, read_tree, write_root

import mplor_cli
from mplor_cli.events.coincidences.randoms import relative_rates
from mplor_cli.images.corrections.decay import is_decay_corrected
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.tracers import tracers_of
from mplor_cli.io.labels.reading import read_labels
from mplor_cli.setup.config.files import Images
from mplor_cli.tomography.grid import Grid

QUICK = (
    "scanner=petcoil2",
    "fov={radius_mm: 54, length_mm: 72}",
    "reconstruct={voxel_mm: 9, sensitivity_lines: 1e6, calibration_decays: 1e6, regions: labels.nii}",
)
WATER = {"radius_mm": 45, "length_mm": 60}
FINE = Grid((60, 60, 40), 1.5)


def phantom(*sources):
    return "phantom=" + json.dumps({"water": [WATER], "sources": sources})


def write_labels(values, affine=FINE.affine):
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, "f4"), affine), "labels.nii")
    return Path("labels.nii")


def weights_of(labels, grid):
    return RegionWeights(read_labels(write_labels(labels), Images()), grid)


@pytest.mark.parametrize("voxel_mm", [0.7, 4, 6])
def test_a_region_takes_each_voxel_by_the_share_that_it_covers(voxel_mm):
    grid, at_mm = Grid((round(60 / voxel_mm),) * 3, voxel_mm), FINE.centres_mm()
    box = (np.abs(at_mm - (4.5, 0, 3)) < (9, 6, 4.5)).all(axis=-1)
    regions = weights_of(70 * box + 3 * (at_mm[..., 0] < -21), grid)
    assert regions.labels == ["3", "70"]
    assert regions.volumes_ml[1] == pytest.approx(18 * 12 * 9 / 1000)
    assert regions.means(grid.centres_mm()[..., 0])[1] == pytest.approx(4.5, abs=0.03 * voxel_mm)
    assert regions.weights(1).sum() == pytest.approx(1)


def test_regions_beyond_the_image_are_named(caplog):
    x_mm, grid = FINE.centres_mm()[..., 0], Grid((10, 20, 20), 6.0)
    regions = weights_of(np.digitize(x_mm, [0, 24, 36]), grid)
    regions.keep_within(np.ones(grid.shape, bool))
    assert "region 2 (50%), 3 (100%)" in caplog.text.replace(" and ", ", ")
    np.testing.assert_allclose(regions.means(np.ones(grid.shape)), [1, 1, np.nan])
    with pytest.raises(mplor_cli.InputError, match="lie outside the FOV"):
        weights_of(x_mm > 40, grid)


def test_the_rate_of_singles_comes_from_the_randoms_or_else_the_prompts():
    seconds, rates = np.array([1.0, 3.0, 0.0]), np.array([2.5, 0.5, 0])
    flat, following = 1e4 * seconds, 1e4 * rates * seconds
    assert relative_rates(flat, 1e5 * rates**2 * seconds, seconds) == pytest.approx(rates, abs=0.01)
    assert relative_rates(following, 0 * seconds, seconds) == pytest.approx(rates)


@pytest.mark.slow
def test_each_frame_has_its_own_decay_dead_time_and_randoms(tmp_path):
    """The activity falls eightfold. At first dead time takes a third of the doubles, and at the end an eighth."""
    fast = "pure_isotope={name: F-18, half_life_seconds: 0.1}"
    hot = "simulate={background_bq_per_ml: 50000, seconds: 0.3, decay: true, tracers: pure_isotope}"
    settings = (*QUICK, fast, "detector.dead_time_ns=2000")
    mplor_cli.simulate("singles.root", config(*settings, hot, phantom(WATER | {"pure_isotope": 1})))
    mplor_cli.run("singles.root", "triples.root", config(), doubles="doubles.root")
    at_mm = FINE.centres_mm()
    write_labels((np.hypot(at_mm[..., 0], at_mm[..., 1]) < 33) & (np.abs(at_mm[..., 2]) < 18))
    frames = "reconstruct.frames_s=[0, 0.04, 0.12, 0.5]"
    finer = "reconstruct.voxel_mm=6"  # the object ends between two planes of these, so its edge does not ring
    summary = mplor_cli.reconstruct("doubles.root", "image.nii", config(*QUICK, frames, finer))
    mean, error = (np.array(summary["regions"]["1"][key]) for key in ("mean", "error"))
    first, _, last = summary["frames"]
    assert first["live_share"] ** 2 < 0.7 < 0.85 < last["live_share"] ** 2 and last["seconds"] == pytest.approx(0.18)
    assert (np.abs(mean - 50_000) < 3 * error).all() and error.max() < 1500
    assert summary["detector"]["scale"] == "confirmed"
    counts = np.array([frame["doubles"]["events"] for frame in summary["frames"]])
    assert ((error / mean > counts**-0.5) & (error / mean < 4 * counts**-0.5)).all()
    assert nibabel.load("image.nii").shape[3] == 3
    rows = list(csv.DictReader(Path("image_regions.csv").read_text().splitlines()))
    assert [(float(row["start_s"]), float(row["mean"])) for row in rows] == list(
        zip([0, 0.04, 0.12], mean, strict=True)
    )
    with pytest.raises(mplor_cli.ConfigError, match=r"from 1 to 2 s lies after the scan's end at 0.3"):
        mplor_cli.reconstruct("doubles.root", "late.nii", config(*QUICK, "reconstruct.frames_s=[0, 1, 2]"))


@pytest.mark.parametrize(
    ("pure", "is_own", "expected"), [("O-15", False, True), ("O-15", True, False), ("F-18", False, False)]
)
def test_washing_in_or_out_does_not_decide_the_decay_correction_of_frames(pure, is_own, expected):
    settings = config(f"pure_isotope={pure}", "reconstruct.frames_s=[0, 1, 2]", "simulate.seconds=2")
    mplor_cli.simulate("own.root", settings, options=ONE_CORE)
    singles = read_tree("own.root", "Singles")
    draws = (singles["eventID"] * 0.6180339887) % 1
    for kept in (draws < singles["time"] / 2, draws > singles["time"] / 2):
        path = "own.root" if is_own else write_root("thin.root", {key: one[kept] for key, one in singles.items()})
        mplor_cli.run(path, "triples.root", settings, options=ONE_CORE)
        assert (
            is_decay_corrected(
                [Measurement(ScanFiles([Path("triples.root")], "listmode"), settings, None)], tracers_of(settings)
            )
            == expected
        )


@pytest.mark.slow
def test_three_tracers_come_apart_within_their_errors(tmp_path):
    names, keys = ("Tc-94m", "Na-22", "F-18"), ("second_isotope", "isotope", "pure_isotope")
    places_mm = [(24 * np.cos(angle), 24 * np.sin(angle), 0) for angle in (0, 2.1, 4.2)]
    rods = [
        {"radius_mm": 16, "length_mm": 50, "centre_mm": at, key: 1} for at, key in zip(places_mm, keys, strict=True)
    ]
    settings = (*QUICK, f"tracers={list(names)}", "reconstruct.voxel_mm=6")
    triples, doubles, _ = scan(
        tmp_path, *settings, phantom(*rods), "simulate={background_bq_per_ml: 30000, seconds: 1}"
    )
    offsets_mm = [FINE.centres_mm() - at for at in places_mm]
    write_labels(
        sum(label * (np.linalg.norm(one * (1, 1, 0.5), axis=-1) < 10) for label, one in enumerate(offsets_mm, 1))
    )
    summary = mplor_cli.unmix(triples, "images", config(*QUICK, "reconstruct.voxel_mm=6"), doubles=doubles)
    means, errors = (
        np.array([[summary[name]["regions"][label][key] for label in "123"] for name in names]) / 30000
        for key in ("mean", "error")
    )
    assert (np.abs(means - np.eye(3)) < 0.08 + 3 * errors).all() and errors.max() < 0.1
    assert errors[2, 1] > 1.5 * errors[1, 2]  # Na-22's noise is in F-18's image, and not the other way round
    assert summary["triples"]["events"] == sum(summary[f"{name} triples"]["events"] for name in names[:2])
    assert 0.03 < summary["Na-22"]["scale_error"] < 0.1
    values, centres_mm = load("images/Tc-94m.nii.gz")
    assert values[np.linalg.norm(centres_mm - places_mm[0], axis=-1) < 10].mean() == pytest.approx(30000, rel=0.2)
    assert len(Path("images/regions.csv").read_text().splitlines()) == 10
    assert "volume mL" in Path("images/report.html").read_text()


@pytest.mark.parametrize(("turn_deg", "tolerance"), [(0, 0.003), (25, 0.05)])
def test_a_label_on_other_voxels_fills_the_images_evenly(turn_deg, tolerance):
    affine = np.diag([0.65, 0.65, 0.65, 1])
    affine[:3, :3] = Rotation.from_euler("zx", [turn_deg, turn_deg], degrees=True).as_matrix() @ affine[:3, :3]
    affine[:3, 3] = affine[:3, :3] @ np.full(3, -19.5)
    nibabel.save(nibabel.Nifti1Image(np.ones((40, 40, 40), np.uint8), affine), "cube.nii")
    settings = config("images.labels_on=header").images
    grid = Grid((30, 30, 30), 2.0)
    regions = RegionWeights(read_labels(Path("cube.nii"), settings).placed(None, grid, settings), grid)
    shares = regions.shares_on(grid).toarray().reshape(grid.shape)
    assert shares[12:18, 12:18, 12:18] == pytest.approx(1, abs=tolerance)
    assert regions.volumes_ml == pytest.approx([2.6**3], rel=1e-4)
