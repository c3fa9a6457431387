"""From simulated decays to images, through the public API."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import SAMPLES, config, read_tree

import mplor_cli
from mplor_cli.physics.crystals import ring_crystals
from mplor_cli.pipeline import normalization

COARSE = (
    "reconstruct={voxel_mm: 8, iterations: 4, subsets: 4, sensitivity_lines: 2e6, calibration_decays: 5e6}",
    "scanner=petcoil2",
)
#: Two large spheres in a small cylinder, which gives many triples for few decays.
PHANTOM = """phantom={water: [{radius_mm: 80, length_mm: 140}], background: {radius_mm: 65, length_mm: 60},
    sources: [{radius_mm: 80, length_mm: 140, isotope: 1, pure_isotope: 1},
              {radius_mm: 26, centre_mm: [-35, 10, 0], isotope: 3},
              {radius_mm: 26, centre_mm: [35, -10, 0], pure_isotope: 3}],
    rois: [{radius_mm: 26, centre_mm: [-35, 10, 0]}, {radius_mm: 26, centre_mm: [35, -10, 0]}]}"""
FORCE = mplor_cli.Options(force=True)


def scan(folder, *overrides):
    mplor_cli.simulate(folder / "singles.root", config(*overrides))
    summary = mplor_cli.run(
        folder / "singles.root", folder / "triples.root", config(*overrides), doubles=folder / "doubles.root"
    )
    (folder / "singles.root").unlink()
    return folder / "triples.root", folder / "doubles.root", summary


@pytest.fixture(scope="module")
def point(tmp_path_factory):
    return scan(tmp_path_factory.mktemp("point"), "simulate.source_mm=[30,70,-20]", "resolution.time_fwhm_ps=200")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """At a high rate, so that randoms matter."""
    return scan(tmp_path_factory.mktemp("mixed"), PHANTOM, "simulate={background_bq_per_ml: 4000, seconds: 1.2}")


def load(path):
    image = nibabel.load(path)
    values = image.get_fdata()
    return values, nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(values.shape), 0, -1))


def assert_point_in_place(path):
    values, centres = load(path)
    near = np.linalg.norm(centres - (30, 70, -20), axis=-1) < 14
    assert values[near].sum() > 0.7 * values.sum()
    np.testing.assert_allclose(np.average(centres[near], axis=0, weights=values[near]), (30, 70, -20), atol=2.5)
    return values


def test_a_point_lands_in_place_with_its_activity(point, caplog):
    summary = mplor_cli.reconstruct(point[0], "triples.nii.gz", config(*COARSE))
    assert "too few for 4 subsets" in caplog.text
    assert Path("triples.png").read_bytes().startswith(b"\x89PNG")
    assert summary["unit"] == "Bq/mL"
    assert assert_point_in_place("triples.nii.gz").sum() * 0.512 == pytest.approx(16818, rel=0.2)
    mplor_cli.reconstruct(point[1], "doubles.nii", config(*COARSE))
    assert_point_in_place("doubles.nii")


def test_cores_change_only_rounding_and_the_normalisation_is_cached(point, monkeypatch):
    mplor_cli.reconstruct(point[1], "one.nii", config(*COARSE), options=mplor_cli.Options(jobs=1))
    monkeypatch.delattr(normalization.Normalization, "_from_ring")
    mplor_cli.reconstruct(point[1], "two.nii", config(*COARSE), options=mplor_cli.Options(jobs=2))
    np.testing.assert_allclose(load("one.nii")[0], load("two.nii")[0], rtol=1e-3, atol=1e-2)


def test_a_look_up_table_serves_as_the_scanner(point, caplog):
    np.save("crystals.npy", ring_crystals(config("scanner=petcoil2").scanner).centre_mm)
    summary = mplor_cli.reconstruct(point[0], "image.nii", config(*COARSE, "scanner={lut: crystals.npy}"))
    assert summary["unit"] == "relative"
    assert "only the geometric sensitivity" in caplog.text
    assert_point_in_place("image.nii")


def test_unmix_takes_each_tracer_out_of_the_others_image(mixed):
    summary = mplor_cli.unmix(mixed[0], "images", config(*COARSE), doubles=mixed[1])
    emitter, pure = summary["Na-22"], summary["F-18"]
    assert [emitter["background_mean"], pure["background_mean"]] == pytest.approx([4000, 4000], rel=0.15)
    assert min(emitter["merit"]["CRC 1"], pure["merit"]["CRC 2"]) > 0.6
    assert max(abs(emitter["merit"]["XR 2"]), abs(pure["merit"]["XR 1"])) < 0.3
    assert mplor_cli.reconstruct(mixed[1], "doubles.nii", config(*COARSE))["merit"]["XR 1"] > 0.7
    assert mplor_cli.evaluate("images/F-18.nii.gz", "report")["merit"] == pytest.approx(pure["merit"], abs=1e-4)
    assert Path("images/tracers.png").exists()


def test_the_randoms_model_takes_out_the_excess(mixed):
    uncorrected = mplor_cli.reconstruct(mixed[0], "a.nii", config(*COARSE, "reconstruct.randoms=false"))
    corrected = mplor_cli.reconstruct(mixed[0], "b.nii", config(*COARSE))
    assert uncorrected["background_mean"] > 1.2 * corrected["background_mean"]
    assert uncorrected["merit"]["XR 2"] > corrected["merit"]["XR 2"]


def test_the_delayed_estimates_equal_the_true_randoms(mixed):
    triples, doubles = read_tree(mixed[0], "Coincidences"), read_tree(mixed[1], "Coincidences")
    random_triples = np.sum((triples["eventID1"] != triples["eventID2"]) | (triples["eventID1"] != triples["eventID3"]))
    estimates = mixed[2]["estimated_randoms"]
    assert estimates["assigned"] == pytest.approx(random_triples, rel=0.04)
    assert estimates["doubles"] == pytest.approx(np.sum(doubles["eventID1"] != doubles["eventID2"]), rel=0.03)


def test_a_scan_of_the_pure_emitter_gives_an_empty_image_of_the_other(tmp_path):
    triples, doubles, _ = scan(
        tmp_path, PHANTOM, "simulate={background_bq_per_ml: 4000, seconds: 0.5, tracers: pure_isotope}"
    )
    summary = mplor_cli.unmix(triples, "images", config(*COARSE), doubles=doubles)
    assert summary["F-18"]["background_mean"] == pytest.approx(4000, rel=0.15)
    assert summary["Na-22"]["background_mean"] < 0.03 * 4000


def test_a_map_attenuates_as_the_phantom_does(mixed):
    x, y, z = np.meshgrid(*[np.arange(-89.0, 90, 2)] * 3, indexing="ij")
    water = (np.hypot(x, y) <= 80) & (np.abs(z) <= 70)
    affine = nibabel.affines.from_matvec(np.diag([-2.0, 2, 2]), (89, -89, -89))
    for name, per_cm in (("map.nii", 0.096), ("per_mm.nii", 0.0096)):
        nibabel.save(nibabel.Nifti1Image((water * per_cm).astype("f4"), affine), name)
    levels = [
        mplor_cli.reconstruct(
            mixed[1], "image.nii", config(*COARSE, f"reconstruct.attenuation={source}"), options=FORCE
        )["background_mean"]
        for source in ("phantom", "map.nii", "none")
    ]
    assert levels[1] == pytest.approx(levels[0], rel=0.05)
    assert levels[2] < 0.5 * levels[0]
    with pytest.raises(mplor_cli.InputError, match="in 1/cm"):
        mplor_cli.reconstruct(mixed[1], "other.nii", config(*COARSE, "reconstruct.attenuation=per_mm.nii"))


def test_a_scan_of_a_cylinder_normalises_another(tmp_path):
    uniform = ("phantom=uniform", "simulate={seconds: 1.2, tracers: pure_isotope}")
    cylinder, data = (scan(tmp_path / str(seed), *uniform, f"seed={seed}")[1] for seed in (1, 2))
    summary = mplor_cli.reconstruct(data, "image.nii", config(*COARSE, f"reconstruct.normalization={cylinder}"))
    assert summary["unit"] == "relative"
    assert [summary["flatness"][name] for name in ("edge/centre", "end/middle")] == pytest.approx([1, 1], abs=0.1)


def test_what_cannot_be_imaged_is_refused(point, mixed, tmp_path):
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "skimmed.root", config(), doubles="few.root")
    calls = {
        "needs the scanner": lambda: mplor_cli.reconstruct("skimmed.root", "a.nii"),
        "end in .nii": lambda: mplor_cli.reconstruct(point[0], "a.png"),
        "cannot fill": lambda: mplor_cli.reconstruct("few.root", "a.nii", config(*COARSE)),
        "the limit": lambda: mplor_cli.reconstruct(point[0], "a.nii", config("reconstruct.voxel_mm=0.1")),
        "wrong scanner": lambda: mplor_cli.reconstruct(
            point[0], "a.nii", config(*COARSE, "scanner.inner_radius_mm=200")
        ),
        "not from the same scan": lambda: mplor_cli.unmix(point[0], "a", doubles=mixed[1]),
        "skimmed": lambda: mplor_cli.unmix("skimmed.root", "a", doubles="few.root"),
        "reads list-mode triples": lambda: mplor_cli.unmix(point[1], "a", doubles=point[0]),
    }
    for message, call in calls.items():
        with pytest.raises(mplor_cli.MplorError, match=message):
            call()
    assert {path.name for path in tmp_path.iterdir()} == {"skimmed.root", "few.root"}


def test_a_skimmed_file_goes_on_without_randoms(caplog):
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "skimmed.root", config("resolution.time_fwhm_ps=200"))
    assert not mplor_cli.reconstruct(
        "skimmed.root", "image.nii", config(*COARSE, "phantom=point", "simulate.source_mm=[30,70,-20]")
    )["randoms_corrected"]
    assert "without a randoms estimate" in caplog.text


def test_settings_that_do_not_fit_the_data_are_named(point, mixed, caplog):
    with pytest.raises(mplor_cli.ConfigError, match="chosen for Na-22"):
        mplor_cli.reconstruct(point[0], "a.nii", config(*COARSE, "isotope=I-124"))
    assert "merit" not in mplor_cli.reconstruct(mixed[0], "small.nii", config(*COARSE, "fov.radius_mm=50"))
    assert "beyond fov.radius_mm" in caplog.text
    with pytest.raises(mplor_cli.InputError, match="does not cover"):
        mplor_cli.evaluate("small.nii")
    assert "detector window" not in caplog.text
    low = scan(Path("low"), "simulate={energy_window_kev: [250, 1500], seconds: 1}")[1]
    mplor_cli.reconstruct(low, "low.nii", config(*COARSE, "simulate.energy_window_kev=[460,1500]"))
    assert "detector window of 460 to 1500" in caplog.text
