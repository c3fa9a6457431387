"""From simulated decays to one image, through the public API."""

from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import pytest
from scans import COARSE, PLAIN, load, scan
from support import SAMPLES, config

import mplor_cli
from mplor_cli.images.corrections import normalization, response
from mplor_cli.physics.crystals import ring_crystals

FORCE = mplor_cli.Options(force=True)


def assert_point_in_place(path):
    values, centres = load(path)
    near = np.linalg.norm(centres - (30, 70, -20), axis=-1) < 14
    assert values[near].sum() > 0.7 * values.sum()
    np.testing.assert_allclose(np.average(centres[near], axis=0, weights=values[near]), (30, 70, -20), atol=2.5)
    return values


@pytest.mark.slow
def test_a_point_lands_in_place_with_its_activity(point, caplog):
    summary = mplor_cli.reconstruct(point[0], "triples.nii.gz", config(*COARSE))
    assert "too few for 4 subsets" in caplog.text
    assert Path("triples.png").read_bytes().startswith(b"\x89PNG")
    assert summary["unit"] == "Bq/mL"
    assert assert_point_in_place("triples.nii.gz").sum() * 0.512 == pytest.approx(16818, rel=0.2)
    mplor_cli.reconstruct(point[1], "doubles.nii", config(*COARSE))
    assert_point_in_place("doubles.nii")


@pytest.mark.slow
def test_cores_change_only_rounding_and_the_normalisation_is_cached(point, monkeypatch):
    mplor_cli.reconstruct(point[1], "one.nii", config(*COARSE), options=mplor_cli.Options(jobs=1))
    monkeypatch.delattr(normalization.Normalization, "simulated")
    mplor_cli.reconstruct(point[1], "two.nii", config(*COARSE), options=mplor_cli.Options(jobs=2))
    np.testing.assert_allclose(load("one.nii")[0], load("two.nii")[0], rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_other_voxels_need_no_new_response_and_give_the_same_image_but_other_matter_does(point, monkeypatch):
    def image(*overrides):
        with mock.patch.object(response, "TracerScan", side_effect=response.TracerScan) as scans:
            settings = config(*COARSE, "reconstruct={sensitivity_lines: 2e5, calibration_decays: 1e6}", *overrides)
            mplor_cli.reconstruct(point[0], "image.nii", settings, options=mplor_cli.Options(force=True))
        return scans.call_count, load("image.nii")[0].copy()

    assert image()[0] == 1
    scans, again = image("reconstruct.voxel_mm=10", "reconstruct.iterations=3")
    assert scans == 0
    assert image("simulate.source_mm=[30, 70, -19]")[0] == 1
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    scans, afresh = image("reconstruct.voxel_mm=10", "reconstruct.iterations=3")
    assert scans == 1
    np.testing.assert_allclose(again, afresh, atol=1e-3 * afresh.max())


def test_a_look_up_table_serves_as_the_scanner(point, caplog):
    np.save("crystals.npy", ring_crystals(config("scanner=petcoil2").scanner).centre_mm)
    summary = mplor_cli.reconstruct(point[0], "image.nii", config(*COARSE, "scanner={lut: crystals.npy}"))
    assert summary["unit"] == "relative"
    assert "only the geometric sensitivity" in caplog.text
    assert_point_in_place("image.nii")


@pytest.mark.slow
def test_a_map_attenuates_as_the_phantom_does(mixed):
    x, y, z = np.meshgrid(*[np.arange(-89.0, 90, 2)] * 3, indexing="ij")
    water = (np.hypot(x, y) <= 80) & (np.abs(z) <= 70)
    affine = nibabel.affines.from_matvec(np.diag([-2.0, 2, 2]), (89, -89, -89))
    for name, per_cm in (("map.nii", 0.096), ("per_mm.nii", 0.0096)):
        nibabel.save(nibabel.Nifti1Image((water * per_cm).astype("f4"), affine), name)
    levels = [
        mplor_cli.reconstruct(
            mixed[1], "image.nii", config(*PLAIN, f"reconstruct.attenuation={source}"), options=FORCE
        )["background_mean"]
        for source in ("phantom", "map.nii", "none")
    ]
    assert levels[1] == pytest.approx(levels[0], rel=0.05)
    assert levels[2] < 0.5 * levels[0]
    with pytest.raises(mplor_cli.InputError, match="in 1/cm"):
        mplor_cli.reconstruct(mixed[1], "other.nii", config(*COARSE, "reconstruct.attenuation=per_mm.nii"))


@pytest.mark.slow
def test_a_scan_of_a_cylinder_normalises_another(tmp_path):
    uniform = ("phantom=uniform", "simulate={seconds: 1.2, tracers: pure_isotope}")
    cylinder, data = (scan(tmp_path / str(seed), *uniform, f"seed={seed}")[1] for seed in (1, 2))
    summary = mplor_cli.reconstruct(data, "image.nii", config(*COARSE, f"reconstruct.normalization={cylinder}"))
    assert summary["unit"] == "relative"
    assert [summary["flatness"][name] for name in ("edge/centre", "end/middle")] == pytest.approx([1, 1], abs=0.1)


@pytest.mark.slow
def test_a_small_cylinder_is_flat_to_its_rim_and_its_size_is_checked(tmp_path, caplog):
    shape = "{radius_mm: 12.5, length_mm: 60"
    own = (
        "scanner=inveon",
        "fov={radius_mm: 20, length_mm: 50}",
        f"phantom={{water: [{shape}}}], sources: [{shape}, pure_isotope: 1}}]}}",
    )
    cylinder, data = (
        scan(tmp_path / str(seed), *own, "simulate.background_bq_per_ml=5000", f"seed={seed}")[1] for seed in (1, 2)
    )
    settings = f"reconstruct={{voxel_mm: 2, scatter: false, normalization: {cylinder}}}"
    for stated in ([f"reconstruct.normalization_cylinder={shape}}}"], []):
        caplog.clear()
        mplor_cli.reconstruct(data, "image.nii", config(settings, *stated), options=FORCE)
        values, centres = load("image.nii")
        radius_mm, middle = np.hypot(centres[..., 0], centres[..., 1]), np.abs(centres[..., 2]) < 20
        rim, core = (values[middle & (radius_mm > low) & (radius_mm < high)].mean() for low, high in ((10, 12), (0, 6)))
        assert rim == pytest.approx(core, rel=0.1)
        assert not caplog.text if stated else "radius of about 12." in caplog.text


def test_what_cannot_be_imaged_is_refused(point, mixed, tmp_path):
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "skimmed.root", config(), doubles="few.root")
    calls = {
        "needs the scanner": lambda: mplor_cli.reconstruct("skimmed.root", "a.nii"),
        "end in .nii": lambda: mplor_cli.reconstruct(point[0], "a.png"),
        "holds no doubles": lambda: mplor_cli.reconstruct("few.root", "a.nii", config(*COARSE)),
        "the limit": lambda: mplor_cli.reconstruct(point[0], "a.nii", config("reconstruct.voxel_mm=0.1")),
        "wrong scanner": lambda: mplor_cli.reconstruct(
            point[0], "a.nii", config(*COARSE, "scanner.inner_radius_mm=200")
        ),
        "not from the same scan": lambda: mplor_cli.unmix(point[0], "a", doubles=mixed[1]),
        "the input was skimmed": lambda: mplor_cli.unmix("skimmed.root", "a", doubles="few.root"),
        "reads list-mode triples": lambda: mplor_cli.unmix(point[1], "a", doubles=point[0]),
    }
    for message, call in calls.items():
        with pytest.raises(mplor_cli.MplorError, match=message):
            call()
    assert {path.name for path in tmp_path.iterdir()} == {"skimmed.root", "few.root"}


@pytest.mark.slow
def test_settings_that_do_not_fit_the_data_are_named(point, mixed, caplog):
    with pytest.raises(mplor_cli.ConfigError, match="chosen for Na-22"):
        mplor_cli.reconstruct(point[0], "a.nii", config(*COARSE, "isotope=I-124"))
    assert "merit" not in mplor_cli.reconstruct(mixed[0], "small.nii", config(*PLAIN, "fov.radius_mm=50"))
    assert "beyond fov.radius_mm" in caplog.text
    with pytest.raises(mplor_cli.InputError, match="does not cover"):
        mplor_cli.evaluate("small.nii")
    assert "detector window" not in caplog.text
    low = scan(Path("low"), "simulate={energy_window_kev: [250, 1500], seconds: 1}")[1]
    mplor_cli.reconstruct(low, "low.nii", config(*PLAIN, "simulate.energy_window_kev=[460,1500]"))
    assert "detector window of 460 to 1500" in caplog.text


@pytest.mark.slow
def test_doubles_of_one_isotope_read_the_same_under_any_name_and_in_a_tiny_fov():
    sharp = (*PLAIN, "fov={radius_mm: 16, length_mm: 32}", "reconstruct={subsets: 1, calibration_decays: 1e6}")
    sharp += ("reconstruct.sensitivity_lines=1e7",)  # on the axis a line's copies add nothing
    doubles = scan(Path("centred"), "simulate.seconds=2")[1]
    same = config(*sharp, "pure_isotope=Na-22", "reconstruct.decay_correction=true")
    mplor_cli.reconstruct(doubles, "same.nii", same)
    assert load("same.nii")[0].sum() * 0.512 == pytest.approx(16818, rel=0.15)
    assert mplor_cli.reconstruct(doubles, "pure.nii", config(*sharp, "isotope=F-18"))["unit"] == "Bq/mL"
