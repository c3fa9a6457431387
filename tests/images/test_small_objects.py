"""The NEMA NU 4 phantom in a small ring of long crystals, whose parallax is as large as its rods."""

from pathlib import Path

import numpy as np
import pytest
from scans import load
from support import config

import mplor_cli

QUICK = "reconstruct={voxel_mm: 1.5, iterations: 8, subsets: 4, sensitivity_lines: 2e6, calibration_decays: 2e6}"
SET_UP = (
    "scanner={inner_radius_mm: 50, modules: 12, crystals: [16, 60], crystal_mm: [1.6, 1.6, 25]}",
    "phantom=nema-nu4",
    "fov={radius_mm: 22, length_mm: 66}",
    "resolution.position_fwhm_mm=0",
    QUICK,
    "simulate={background_bq_per_ml: 5e4, tracers: pure_isotope, seconds: 1.5}",
)


@pytest.fixture(scope="module")
def doubles(tmp_path_factory):
    """Only the data say that the hits are at their crystals' centres."""
    folder = tmp_path_factory.mktemp("nu4")
    mplor_cli.simulate(folder / "singles.root", config(*SET_UP, "detector.readout=crystal"))
    settings = config(*SET_UP, "detector.readout=centroid")
    mplor_cli.run(folder / "singles.root", folder / "triples.root", settings, doubles=folder / "doubles.root")
    return folder / "doubles.root"


@pytest.mark.slow
def test_parallax_does_not_magnify_the_image_and_the_psf_sharpens_it(doubles):
    plain, sharp = (
        mplor_cli.reconstruct(doubles, f"{psf}.nii", config(QUICK, f"reconstruct.psf={psf}"))
        for psf in ("auto", "true")
    )
    assert sharp["detector"]["readout"] == {"config": "centroid", "found": "crystal"}
    assert ("psf" in plain["approximations"], "psf" in sharp["approximations"]) == (True, False)
    image, at_mm = load("true.nii")
    filled_mm3 = np.pi * (15**2 * 30 - 2 * 5**2 * 15 + 55 / 4 * 20)
    assert image.sum() * 1.5**3 == pytest.approx(5e4 * filled_mm3, rel=0.03)
    uniform = np.abs(at_mm[..., 2] - 2.5) < 5
    radius_mm = np.sqrt(2 * np.average(at_mm[uniform][:, 0] ** 2 + at_mm[uniform][:, 1] ** 2, weights=image[uniform]))
    assert radius_mm == pytest.approx(15, rel=0.03)
    spilt = [one["nema"]["chambers"]["water"]["spill_over"] for one in (plain, sharp)]
    assert spilt[1] < 0.7 * spilt[0]
    assert mplor_cli.evaluate("true.nii", "report")["nema"]["rods"].keys() == sharp["nema"]["rods"].keys()
    assert "NU 4" in Path("report/report.html").read_text()


@pytest.mark.slow
def test_the_psf_needs_no_scatter_correction_and_can_be_left_out_of_regularised_images(doubles):
    quick = QUICK, "reconstruct={voxel_mm: 3, iterations: 1, subsets: 2}"
    for setting, lacks in (("{psf: true, scatter: false}", False), ("{psf: false, regularization: guided}", True)):
        summary = mplor_cli.reconstruct(doubles, f"{lacks}.nii", config(*quick, f"reconstruct={setting}"))
        assert ("psf" in summary["approximations"]) == lacks
