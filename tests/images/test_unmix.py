"""Two tracers from one scan."""

from pathlib import Path

import pytest
from scans import COARSE, PHANTOM, scan
from support import config

import mplor_cli


@pytest.mark.slow
def test_unmix_takes_each_tracer_out_of_the_others_image(mixed):
    summary = mplor_cli.unmix(mixed[0], "images", config(*COARSE), doubles=mixed[1])
    emitter, pure = summary["Na-22"], summary["F-18"]
    assert [emitter["background_mean"], pure["background_mean"]] == pytest.approx([4000, 4000], rel=0.15)
    assert min(emitter["merit"]["CRC 1"], pure["merit"]["CRC 2"]) > 0.6
    assert max(abs(emitter["merit"]["XR 2"]), abs(pure["merit"]["XR 1"])) < 0.3
    assert mplor_cli.reconstruct(mixed[1], "doubles.nii", config(*COARSE))["merit"]["XR 1"] > 0.7
    assert mplor_cli.evaluate("images/F-18.nii.gz", "report")["merit"] == pytest.approx(pure["merit"], abs=1e-4)
    assert Path("images/tracers.png").exists()


@pytest.mark.slow
def test_a_scan_of_the_pure_emitter_gives_an_empty_image_of_the_other(tmp_path):
    triples, doubles, _ = scan(
        tmp_path, PHANTOM, "simulate={background_bq_per_ml: 4000, seconds: 0.5, tracers: pure_isotope}"
    )
    summary = mplor_cli.unmix(triples, "images", config(*COARSE), doubles=doubles)
    assert summary["F-18"]["background_mean"] == pytest.approx(4000, rel=0.15)
    assert summary["Na-22"]["background_mean"] < 0.03 * 4000
