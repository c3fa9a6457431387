"""Two tracers from one scan."""

import base64
import json
import re
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
import uproot
from scans import COARSE, PHANTOM, load, scan
from support import config, read_record, read_tree, write_root

import mplor_cli

FILLED = """phantom={water: [{radius_mm: 45, length_mm: 80}], background: {radius_mm: 33, length_mm: 50},
    sources: [{radius_mm: 45, length_mm: 80, isotope: 1, pure_isotope: 1}]}"""
SMALL = (
    "fov={radius_mm: 56, length_mm: 96}",
    "reconstruct={voxel_mm: 8, sensitivity_lines: 1e6, calibration_decays: 4e6}",
)


@pytest.mark.slow
def test_unmix_takes_each_tracer_out_of_the_others_image(mixed):
    settings = config(*COARSE, "reconstruct.sensitivity_lines=2e7")  # fewer are noisy on the spheres' plane
    summary = mplor_cli.unmix(mixed[0], "images", settings, doubles=mixed[1])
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
    summary = mplor_cli.unmix(triples, "images", config(*COARSE, "reconstruct.iterations=auto"), doubles=doubles)
    assert summary["F-18"]["background_mean"] == pytest.approx(4000, rel=0.15)
    assert summary["Na-22"]["background_mean"] < 0.03 * 4000


@pytest.mark.slow
def test_a_second_tracer_with_a_gamma_of_its_own_stays_out_of_the_first_image(tmp_path):
    """A seventh of Rb-82's positrons come with a gamma, which would add a fifth to Na-22."""
    wide = (FILLED.replace("45, length_mm: 80", "58, length_mm: 90"), "fov={radius_mm: 72, length_mm: 112}")
    triples, doubles, _ = scan(
        tmp_path, *wide, "pure_isotope=Rb-82", "simulate={background_bq_per_ml: 1000, seconds: 8}"
    )
    summary = mplor_cli.unmix(triples, "images", config(SMALL[1]), doubles=doubles)
    assert [summary[name]["background_mean"] for name in ("Na-22", "Rb-82")] == pytest.approx([1000, 1000], rel=0.06)
    assert summary["approximations"] == {}
    plain = mplor_cli.unmix(triples, "plain", config(SMALL[1], "reconstruct.regularization=none"), doubles=doubles)
    assert [plain[name]["background_mean"] for name in ("Na-22", "Rb-82")] == pytest.approx([1000, 1000], rel=0.08)
    for name, own_class in (("Na-22", "triples"), ("Rb-82", "doubles")):
        record = json.loads(nibabel.load(f"plain/{name}.nii.gz").header.extensions[0].get_content())
        settings = record["config"]["reconstruct"]
        assert [settings["subsets"], settings["iterations"]] == record["job"]["schedules"][own_class][0]
        assert settings["subsets"] * settings["iterations"] == plain["solver"]["updates"][name] >= 40
        assert own_class in record["job"]["averaged"]  # since the config gives no subsets or iterations
    with pytest.raises(mplor_cli.ConfigError, match="cannot tell Na-22 from Sc-44"):
        mplor_cli.unmix(triples, "other", config("pure_isotope=Sc-44"), doubles=doubles)


@pytest.mark.slow
def test_a_normalisation_scan_still_unmixes(tmp_path):
    rods = """phantom={water: [{radius_mm: 45, length_mm: 80}],
        sources: [{radius_mm: 14, length_mm: 60, centre_mm: [-24, 0, 0], isotope: 1},
                  {radius_mm: 14, length_mm: 60, centre_mm: [24, 0, 0], pure_isotope: 1}]}"""
    cylinder = scan(tmp_path / "cylinder", FILLED, SMALL[0], "simulate={seconds: 3, tracers: pure_isotope}")[1]
    triples, doubles, _ = scan(tmp_path, rods, SMALL[0], "simulate={background_bq_per_ml: 8000, seconds: 3}")
    own = f"reconstruct={{normalization: {cylinder}, normalization_cylinder: {{radius_mm: 45, length_mm: 80}}}}"
    summary = mplor_cli.unmix(triples, "images", config(*SMALL, own, "reconstruct.scatter=false"), doubles=doubles)
    (first, centres), (second, _) = (load(f"images/{name}.nii.gz") for name in ("Na-22", "F-18"))
    left, right = (np.linalg.norm((centres - (x, 0, 0)) * (1, 1, 0.4), axis=-1) < 11 for x in (-24, 24))
    assert summary["unit"] == "relative" and "attenuation" in summary["approximations"]
    assert second[left].mean() < 0.1 * second[right].mean()
    assert first[left].mean() == pytest.approx(second[right].mean(), rel=0.15)
    record = json.loads(nibabel.load("images/F-18.nii.gz").header.extensions[0].get_content())
    assert record["job"]["solver"] == summary["solver"] and summary["solver"]["converged"]
    box, shown = in_viewer("images/report.html")
    np.testing.assert_allclose([shown["Na-22"], shown["F-18"]], [first[box], second[box]], rtol=5e-4, atol=1e-30)


def in_viewer(path):
    """The voxels that a report's viewer shows, and each layer's values in them."""
    page = Path(path).read_text()
    settings, values = (re.search(f'id="viewer-{name}">([^<]*)', page)[1] for name in ("settings", "values"))
    settings, stream = json.loads(settings), zlib.decompress(base64.b64decode(values))
    parts = np.frombuffer(stream, np.uint8).reshape(-1, 3, *np.diff(settings["box"])[:, 0]).astype(np.uint32)
    images = (parts[:, 0] << 24 | parts[:, 1] << 16 | parts[:, 2] << 8).view(np.float32)
    names = [layer["name"] for layer in settings["layers"]]
    return tuple(slice(*ends) for ends in settings["box"]), dict(zip(names, images, strict=True))


@pytest.mark.slow
def test_a_policy_for_multiples_does_not_bias_the_image(tmp_path, caplog):
    """At this rate a fifth of the doubles are randoms, and as many more come from larger groups."""
    hot = "simulate={background_bq_per_ml: 80000, seconds: 0.04}"
    doubles = scan(tmp_path, FILLED, SMALL[0], hot, "coincide.multiples=takeAllGoods")[1]
    summary = mplor_cli.reconstruct(doubles, "image.nii", config(*SMALL))
    assert summary["background_mean"] == pytest.approx(160_000, rel=0.05)
    assert not caplog.text
    with_unmarked_doubles(doubles, "earlier.root")
    mplor_cli.reconstruct("earlier.root", "earlier.nii", config(*SMALL, "reconstruct.scatter=false"))
    assert "did not mark the doubles" in caplog.text


def with_unmarked_doubles(path, copy):
    """The file as the releases before the branch `multiplicity` wrote it."""
    trees = {tree: read_tree(path, tree) for tree in ("Coincidences", "Delayed")}
    del trees["Coincidences"]["multiplicity"]
    with open(write_root(copy, **trees), "r+b") as handle, uproot.update(handle) as file:
        file["mplor"] = json.dumps(read_record(path))
