"""One scan of a body with a hot and a cold rod: its labels' fitted levels, the solver's warnings, and its model."""

import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import load, scan
from support import config

import mplor_cli
from mplor_cli.setup.phantoms import Shape
from mplor_cli.tomography.grid import Grid

BQ_PER_ML, SECONDS = 10_000, 0.3
WATER = {"radius_mm": 45, "length_mm": 60}
HOT = {"radius_mm": 8, "length_mm": 40, "centre_mm": [-22, 0, 0]}
COLD = {"radius_mm": 14, "length_mm": 40, "centre_mm": [20, 0, 0]}
#: Na-22's and F-18's levels in the body, the hot rod and the cold rod
TRUTH = BQ_PER_ML * np.array([[1, 8, 0], [1, 1, 1]])
SETTINGS = (
    "scanner=petcoil2",
    "fov={radius_mm: 54, length_mm: 72}",
    "reconstruct={voxel_mm: 6, sensitivity_lines: 2e6, calibration_decays: 2e6}",
)
TRACERS = ("Na-22", "F-18")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("rods"), Grid((64, 64, 44), 1.5)
    labels = np.zeros(grid.shape, np.int16)
    for label, shape in enumerate((WATER, HOT, COLD), start=1):
        labels[Shape(**shape).contains(grid.centres_mm())] = label
    phantom = {"water": [WATER]}
    for key, levels in zip(("isotope", "pure_isotope"), TRUTH, strict=True):
        phantom[key] = str(folder / f"{key}.nii")
        nibabel.Nifti1Image(np.append(0, levels).astype("f4")[labels], grid.affine).to_filename(phantom[key])
    nibabel.Nifti1Image(labels, grid.affine).to_filename(folder / "labels.nii")
    scan(folder, *SETTINGS, "phantom=" + json.dumps(phantom), f"simulate.seconds={SECONDS}")
    return folder


def unmixed(folder, *overrides):
    settings = config(*SETTINGS, *overrides)
    options = mplor_cli.Options(force=True)
    return mplor_cli.unmix(
        folder / "triples.root", "images", settings, doubles=folder / "doubles.root", options=options
    )


def figures(summary, key):
    return np.array([[one[key] for one in summary[name]["regions"].values()] for name in TRACERS], float)


@pytest.mark.slow
def test_fitted_levels_are_true_and_those_of_short_frames_average_to_them(folder, caplog):
    labels = f"reconstruct.regions={folder / 'labels.nii'}"
    whole = unmixed(folder, labels)
    fitted, errors = figures(whole, "fitted"), figures(whole, "fitted_error")
    assert (np.abs(fitted - TRUTH) < 0.03 * TRUTH + 3 * errors).all() and errors[0, 1] < 0.08 * TRUTH[0, 1]
    assert figures(whole, "mean")[0, 1] < 0.9 * fitted[0, 1]
    assert next(csv.reader(Path("images/regions.csv").read_text().splitlines()))[:4] == [
        "tracer",
        "region",
        "fitted",
        "fitted_error",
    ]
    assert "free of blur" in Path("images/report.html").read_text()

    framed = unmixed(folder, labels, f"reconstruct.frames_s={np.linspace(0, SECONDS, 31).round(6).tolist()}")
    assert np.mean([frame["triples"]["events"] for frame in framed["frames"]]) < 300
    curves, stated = figures(framed, "fitted"), figures(framed, "fitted_error")
    assert (np.abs(curves.mean(axis=2) - fitted) < 0.01 * TRUTH + errors).all()
    ratios = curves.std(axis=2, ddof=1) / np.sqrt(np.mean(stated**2, axis=2))
    np.testing.assert_allclose(ratios, 1, atol=0.45)  # 30 frames give each to 13%
    assert not caplog.text


@pytest.mark.slow
def test_plain_osem_has_the_same_fitted_levels_and_none_without_a_psf(folder, caplog):
    labels = f"reconstruct.regions={folder / 'labels.nii'}"
    plain = unmixed(folder, labels, "reconstruct.regularization=none")
    assert (np.abs(figures(plain, "fitted") - TRUTH) < 0.03 * TRUTH + 3 * figures(plain, "fitted_error")).all()
    blunt = unmixed(folder, labels, "reconstruct={regularization: none, psf: false}")
    assert np.isnan(figures(blunt, "fitted")).all() and "no fitted levels" in caplog.text
    np.testing.assert_allclose(figures(blunt, "mean"), figures(plain, "mean"), rtol=1e-3)


@pytest.mark.parametrize("setting", ["{iterations: 1, subsets: 3}", "{iterations: 4, regularization: none}"])
@pytest.mark.slow
def test_too_few_iterations_draw_a_warning(folder, setting, caplog):
    summary = unmixed(folder, f"reconstruct={setting}")
    assert "not converged" in caplog.text and "reconstruct.iterations" in caplog.text
    assert summary["Na-22"]["verdict"] == "doubtful"


@pytest.mark.slow
def test_a_scans_model_is_the_one_that_unmix_solves(folder):
    summary = unmixed(folder, "reconstruct.regularization_strength=2")
    settings = config(*SETTINGS, "reconstruct.regularization_strength=2")
    with mplor_cli.open_scan(folder / "triples.root", settings, doubles=folder / "doubles.root") as model:
        images = model.solve()
        assert (model.tracers, model.classes) == (list(TRACERS), ["triples", "doubles"])
        np.testing.assert_allclose(images[1], load(summary["F-18"]["image"])[0], rtol=1e-3, atol=1)
        np.testing.assert_allclose(model.affine, nibabel.load(summary["F-18"]["image"]).affine)
        value, gradient = model.log_likelihood(images + 100)
        plain_value, plain_gradient = -(model.sensitivity * (images + 100)).sum(dtype=float), -model.sensitivity
        for name in model.classes:
            events = model.events(name)
            expected = model.forward(name, images + 100) + events["background"]
            plain_value += events["weight"] @ np.log(np.maximum(expected, 1e-25), dtype=float)
            plain_gradient = plain_gradient + model.back(name, events["weight"] / np.maximum(expected, 1e-25))
        assert value == pytest.approx(plain_value, rel=1e-5)
        np.testing.assert_allclose(gradient, plain_gradient, atol=1e-4 * model.sensitivity.max())
        with pytest.raises(ValueError, match="no class 'pairs'"):
            model.forward("pairs", images)
        with pytest.raises(ValueError, match="images of shape"):
            model.log_likelihood(images[0])
        with pytest.raises(ValueError, match=r"the triples need \d+ values"):
            model.back("triples", np.ones(3))
