"""Both tracers' Bq/mL against the truth of a GATE scan. Only here can an error of our own Monte Carlo not cancel."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import load
from scipy import ndimage
from support import ROOT, SAMPLES

TRACERS = ("Sc-44", "F-18")
SIGMAS = 4
MODEL_ERROR = 0.02  # of Sc-44's scatter and efficiency in so short a calibration, which F-18 then inherits


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The folder that `make demo` ends with, made by the same script."""
    folder = tmp_path_factory.mktemp("demo")
    script = ["bash", "docs/examples/two_images.sh", "configs/mouse.yaml", folder, "sample_data/mouse.root"]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    result = subprocess.run(script, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    return folder / "images"


def truths():
    return [load(SAMPLES / f"mouse_true_{name}.nii.gz")[0] for name in TRACERS]


def mean_in(path, mask):
    """Of an image, at the centres of those voxels of the truth."""
    image, points_mm = nibabel.load(path), load(SAMPLES / "mouse_attenuation.nii.gz")[1][mask]
    indices = nibabel.affines.apply_affine(np.linalg.inv(image.affine), points_mm)
    return ndimage.map_coordinates(image.get_fdata(), indices.T, order=0).mean()


def clear(mask, mm):
    return ndimage.distance_transform_edt(np.pad(mask, 1), sampling=0.4)[1:-1, 1:-1, 1:-1] > mm


def counting_errors(summary, mask):
    """Of each tracer's mean in a region, relative: Poisson's. F-18's holds that of the Sc-44 which is taken off."""
    first, second = (
        math.sqrt(part["events"]) / (part["events"] - part["estimated_randoms"]) / (1 - part["scatter_fraction"])
        for part in (summary["triples"], summary["doubles"])
    )
    shares, fraction = [one[mask].sum() / one.sum() for one in truths()], summary["doubles"]["gamma_emitter_fraction"]
    own = first / math.sqrt(shares[0])
    return own, math.hypot(second / math.sqrt(shares[1]), fraction * own) / (1 - fraction)


def test_each_tracer_reads_its_true_activity_as_closely_as_its_counts_allow(images):
    summary, body = json.loads((images / "summary.json").read_text()), load(SAMPLES / "mouse_attenuation.nii.gz")[0] > 0
    even = np.logical_and.reduce([truth == np.median(truth[body]) for truth in truths()])
    assert summary["unit"] == "Bq/mL"
    assert [summary[name]["verdict"] for name in TRACERS] == ["sound", "sound"]
    assert "Sc-44 is sound" in (images / "report.html").read_text()
    for mask in (clear(body, 2), clear(even, 3)):
        for name, truth, error in zip(TRACERS, truths(), counting_errors(summary, mask), strict=True):
            assert error < 0.035
            mean = mean_in(images / f"{name}.nii.gz", mask)
            assert mean == pytest.approx(truth[mask].mean(), rel=SIGMAS * error + MODEL_ERROR)


def test_each_rod_shows_in_its_own_image_alone(images):
    """With 8,000 triples the regulariser leaves up to a seventh of a rod in the other image."""
    for name, own, other in zip(TRACERS, truths(), truths()[::-1], strict=True):
        level = np.median(own[own > 0])
        assert mean_in(images / f"{name}.nii.gz", clear(np.isclose(own, 4 * level), 1.5)) > 3.4 * level
        assert mean_in(images / f"{name}.nii.gz", clear((own == 0) & (other > 0), 1.5)) < 4 / 7 * level
