"""Scatter, half-lives and closure, on a scanner that is not the paper's and a body that is longer than it."""

import json
import math
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import load, scan
from support import config

import mplor_cli
from mplor_cli.images.corrections.decay import ScanTime
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.tomography.grid import Grid

SETTINGS = (
    "scanner={inner_radius_mm: 150, modules: 12, crystals: [19, 60], crystal_mm: [4, 4, 25]}",
    "isotope={name: Sc-44, half_life_seconds: 8}",
    "resolution.time_fwhm_ps=180",
    "reconstruct={voxel_mm: 8, sensitivity_lines: 2e6, calibration_decays: 3e6}",
)
GRID, LEVEL = Grid((48, 40, 80), 4.0), 120.0


def regions(centres_mm, margin_mm=0):
    """A body with a rod of each tracer alone, three times as hot."""
    x, y, _ = np.moveaxis(centres_mm, -1, 0)
    first, second = np.hypot(x + 45, y) - 28, np.hypot(x - 45, y) - 28
    body = np.hypot(x / (92 - margin_mm), y / (72 - margin_mm)) < 1
    return body & (np.minimum(first, second) > margin_mm), first < -margin_mm, second < -margin_mm


def means(path):
    values, centres_mm = load(path)
    return [values[mask & (np.abs(centres_mm[..., 2]) < 80)].mean() / LEVEL for mask in regions(centres_mm, 11)]


@pytest.fixture(scope="module")
def fading(tmp_path_factory):
    folder, (body, first, second) = tmp_path_factory.mktemp("fading"), regions(GRID.centres_mm())
    images = {
        "attenuation": 0.096 * (body | first | second),
        "isotope": LEVEL * (body + 3 * first),
        "pure_isotope": LEVEL * (body + 3 * second),
    }
    for name, values in images.items():
        nibabel.Nifti1Image(values.astype("f4"), GRID.affine).to_filename(folder / f"{name}.nii")
    phantom = json.dumps({name: str(folder / f"{name}.nii") for name in images})
    return scan(folder, *SETTINGS, f"phantom={phantom}", "simulate={seconds: 8, decay: true}")


@pytest.mark.slow
def test_each_tracer_reads_its_starting_activity_and_an_empty_rod_reads_zero(fading, caplog):
    summary = mplor_cli.unmix(fading[0], "images", config(*SETTINGS), doubles=fading[1])
    assert not caplog.text
    assert means("images/Sc-44.nii.gz") == pytest.approx([1, 3, 0], rel=0.15, abs=0.12)
    assert means("images/F-18.nii.gz") == pytest.approx([1, 0, 3], rel=0.15, abs=0.12)
    assert summary["closure"] == pytest.approx(1, abs=0.04)
    assert summary["decay_corrected_to_s"] == pytest.approx(0, abs=0.01)
    assert json.loads(Path("images/summary.json").read_text()) == summary | {"warnings": []}
    assert Path("images/report.html").read_text().count("<img") == 4


@pytest.mark.slow
def test_the_corrections_can_be_turned_off(fading):
    off = "reconstruct={scatter: false, decay_correction: false}"
    summary = mplor_cli.reconstruct(fading[0], "plain.nii", config(*SETTINGS, off))
    assert (summary["scatter_fraction"], summary["closure"], summary["decay_corrected_to_s"]) == (None, None, None)
    background, _, empty = means("plain.nii")
    assert background == pytest.approx(0.5 / math.log(2), rel=0.15)  # the mean over one half-life
    assert empty > 0.05 * background


@pytest.mark.slow
def test_a_model_that_does_not_describe_the_data_is_named(fading, caplog):
    wrong = (
        "resolution.energy_fwhm_percent=12",
        "simulate.energy_window_kev=[250,1500]",
        "isotope.half_life_seconds=30",
    )
    mplor_cli.reconstruct(fading[1], "image.nii", config(*SETTINGS, *wrong))
    assert "do not describe the data" in caplog.text
    assert "which the isotopes' half-lives do not explain" in caplog.text


@pytest.mark.slow
def test_without_attenuation_it_goes_on_and_says_so(fading, caplog):
    summary = mplor_cli.reconstruct(fading[0], "image.nii", config(*SETTINGS, "reconstruct.attenuation=none"))
    assert summary["no_scatter_because"] in caplog.text


def test_the_exposure_allows_for_pauses_and_later_acquisitions():
    clock = ScanTime(
        [AcquisitionSpan(0, 1, 11, origin_s=100, pauses_s=((3, 7),)), AcquisitionSpan(1, 0, 5, origin_s=131)]
    )
    stretches = ((0, 2), (6, 10), (30, 35))
    assert clock.start_s == 101
    assert clock.exposure_s(0.1) == pytest.approx(
        sum(10 * (math.exp(-a / 10) - math.exp(-b / 10)) for a, b in stretches)
    )
    assert clock.mean_time_s(0) == pytest.approx((2 * 1 + 4 * 8 + 5 * 32.5) / 11)
