"""lifetime, on a scanner that is not the paper's, and on GATE's files."""

import json
import shutil
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import pytest
from scans import load
from support import ONE_CORE, SAMPLE, SAMPLES, SHARED, config, mplor, needs_shared, read_tree, write_root

import mplor_cli
from mplor_cli.positronium.finder import DelayFinder
from mplor_cli.tomography.grid import Grid

RODS = {3: (-32, 1500), 70: (32, 2800)}  # each label's x in mm, and its lifetime in ps
ROD = "{{radius_mm: 22, length_mm: 50, centre_mm: [{}, 10, 0], isotope: 1, annihilation_delay_ps: {}}}"
MIXTURE = "[{{mean_ps: 125, share: 1}}, {{mean_ps: 400, share: 6}}, {{mean_ps: {}, share: 3}}]"
SETTINGS = (
    "isotope=Sc-44",
    "scanner={inner_radius_mm: 120, modules: 18, crystals: [10, 90], crystal_mm: [4, 4, 30]}",
    "phantom={water: [{radius_mm: 60, length_mm: 60}], sources: [{radius_mm: 60, length_mm: 60, pure_isotope: 0.2}, "
    + ", ".join(ROD.format(x_mm, MIXTURE.format(ortho_ps)) for x_mm, ortho_ps in RODS.values())
    + "]}",
    "simulate={background_bq_per_ml: 30000, seconds: 0.6}",
    "resolution.time_fwhm_ps=300",
    "reconstruct={voxel_mm: 4, sensitivity_lines: 2e6}",
)
GRID = Grid((40, 40, 20), 3.0)


def in_rod(centres_mm, x_mm, radius_mm=22):
    x, y, z = np.moveaxis(centres_mm, -1, 0)
    return (np.hypot(x - x_mm, y - 10) < radius_mm) & (np.abs(z) < 25)


def labels(values):
    nibabel.Nifti1Image(np.asarray(values, "f4"), GRID.affine).to_filename("labels.nii")
    return "lifetime.regions=labels.nii"


@pytest.mark.slow
def test_two_rods_show_their_own_lifetimes(caplog):
    values = sum(label * in_rod(GRID.centres_mm(), x_mm) for label, (x_mm, _) in RODS.items())
    values[0, 0, 0] = 9  # in the air
    mplor_cli.simulate("singles.root", config(*SETTINGS))
    summary = mplor_cli.lifetime("singles.root", "out", config(*SETTINGS, labels(values)))
    assert (caplog.text, summary["no_scatter_because"], list(summary["regions"])) == ("", None, ["3", "9", "70"])
    assert summary["singles"] == sum(
        summary[name] for name in ("annihilation_photons", "gammas", "singles_of_other_energies")
    )
    assert summary["regions"]["9"]["mean_delay_ps"] is summary["regions"]["9"]["ortho_lifetime_ps"] is None
    for label, (x_mm, ortho_ps) in RODS.items():
        for name, truth_ps in (("ortho_lifetime", ortho_ps), ("mean_delay", 252.5 + 0.3 * ortho_ps)):
            found, error = (summary["regions"][str(label)][f"{name}{kind}_ps"] for kind in ("", "_error"))
            assert (found, error < 0.05 * truth_ps) == (pytest.approx(truth_ps, abs=3.5 * error), True)
            (image, centres_mm), (errors, _) = (load(f"out/{name}{kind}.nii.gz") for kind in ("", "_error"))
            inside = in_rod(centres_mm, x_mm, 16)
            assert image[inside].mean() == pytest.approx(truth_ps, rel=0.12)
            assert np.median(np.abs(image - truth_ps)[inside] / errors[inside]) < 2
            assert np.array_equal(np.isnan(image), np.isnan(errors))
            assert np.isnan(image[centres_mm[..., 1] < -30]).all()
    assert json.loads(Path("out/summary.json").read_text())["regions"] == summary["regions"]
    assert Path("out/report.html").read_text().count("<img") == 2


@pytest.mark.slow
def test_gates_own_delay_on_any_cores_chunks_and_grouping():
    done = mplor(
        "lifetime", SAMPLE, "-o", "out", "--set", "isotope=I-124", "--set", "resolution.time_fwhm_ps=200", "--json"
    )
    (found,) = json.loads(done.stdout)["regions"].values()
    assert (done.stderr, found["ortho_lifetime_ps"]) == ("", None)
    assert found["mean_delay_ps"] == pytest.approx(120, abs=10 + 3 * found["mean_delay_error_ps"])
    assert np.isnan(load("out/ortho_lifetime.nii.gz")[0]).all()
    settings = {"isotope": "I-124", "resolution.time_fwhm_ps": 200, "input.chunk_rows": 777}
    assert mplor_cli.lifetime(SAMPLE, "out", settings, options=ONE_CORE)["regions"]["all"] == found
    mplor_cli.blur(SAMPLE, "blurred.root", settings)
    again = mplor_cli.lifetime(
        "blurred.root", "out", settings | {"coincide.group_by": "event"}, blur=False, options=ONE_CORE
    )
    assert again["regions"]["all"]["mean_delay_ps"] == pytest.approx(found["mean_delay_ps"], abs=3)


@pytest.mark.slow
def test_data_that_cannot_give_a_lifetime_get_a_statement(caplog):
    pure = (
        "phantom={sources: [{radius_mm: 5, pure_isotope: 1}]}",
        "simulate={background_bq_per_ml: 1e6, seconds: 0.3}",
    )
    mplor_cli.simulate("pure.root", config(*pure))
    table = read_tree(SAMPLES / "na22_x50_z0.root", "Singles")
    for rows in (0, 60):
        write_root(f"{rows}.root", {name: column[:rows] for name, column in table.items()})
    for path in ("pure.root", "0.root", "60.root"):
        caplog.clear()
        (found,) = mplor_cli.lifetime(path, "out", config("reconstruct.sensitivity_lines=1e5"), options=ONE_CORE)[
            "regions"
        ].values()
        assert found["mean_delay_ps"] is found["ortho_lifetime_ps"] is None
        assert "no delay can be measured" in caplog.text
        assert np.isnan(load("out/mean_delay.nii.gz")[0]).all()
    shutil.rmtree("out")
    write_root("stopped.root", table | {"time": table["time"] % 1e-9})
    with pytest.raises(mplor_cli.InputError, match="clock probably never advanced"):
        mplor_cli.lifetime("stopped.root", "out", config())
    with pytest.raises(mplor_cli.ConfigError, match="no prompt gamma"):
        mplor_cli.lifetime(SAMPLE, "out", {"isotope": "F-18"})
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize(("value", "message"), [(0.5, "whole numbers"), (-1, "whole numbers"), (0, "0 labels")])
def test_labels_are_checked_before_any_work(value, message):
    with mock.patch.object(DelayFinder, "__call__") as find, pytest.raises(mplor_cli.InputError, match=message):
        mplor_cli.lifetime(SAMPLE, "out", config(labels(np.full(GRID.shape, value))))
    find.assert_not_called()


def test_the_attenuation_map_is_checked_before_any_work():
    with mock.patch.object(DelayFinder, "__call__") as find, pytest.raises(mplor_cli.InputError, match=r"mu\.mhd"):
        mplor_cli.lifetime(SAMPLE, "out", config("isotope=I-124", "scanner=petcoil2", "reconstruct.attenuation=mu.mhd"))
    find.assert_not_called()


@pytest.mark.slow
def test_regions_that_miss_the_activity_and_missing_scatter_are_named(caplog):
    mplor_cli.lifetime(SAMPLES / "na22_x50_z0.root", "out", config(labels(in_rod(GRID.centres_mm(), -32))))
    assert "check where lifetime.regions lies" in caplog.text
    assert "without allowing for scatter" in caplog.text


@needs_shared
@pytest.mark.parametrize(("folder", "truth_ps"), [("points", 0), ("points-delayed", 120)])
@pytest.mark.parametrize(("isotope", "within_ps"), [("na22", 10), ("i124", 20)])
def test_gates_point_sources(folder, truth_ps, isotope, within_ps):
    summary = mplor_cli.lifetime(SHARED / "gate10" / folder / f"{isotope}_*.root", "out", {"isotope": isotope})
    assert summary["regions"]["all"]["mean_delay_ps"] == pytest.approx(truth_ps, abs=within_ps)
