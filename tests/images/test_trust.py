"""Verdicts, and the inputs that would give a wrong image in silence."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import uproot
from scans_of_other_scanners import simulated, some
from support import ONE_CORE, ROOT, SAMPLES, config, read_record, read_tree, write_root

import mplor_cli
from mplor_cli import InputError
from mplor_cli.images.checks.object_checks import check_object_position
from mplor_cli.images.corrections.attenuation import attenuation_of
from mplor_cli.images.data.preview import preview_of
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.field import Field
from mplor_cli.io.record import Record

QUICK = "reconstruct={voxel_mm: 4, sensitivity_lines: 1e6, calibration_decays: 2e6}"
#: Planes of 4 mm fall unevenly into eighths of this length, which is 148 mm.
RING = "scanner={inner_radius_mm: 100, modules: 18, crystals: [16, 16], crystal_mm: [2.2, 2.2, 14], module_rings: 4, "
RING += "ring_gap_mm: 2.4}"
TRUE_BQ = 3e4 * np.pi * 2.0**2 * 6


def phantom(length_mm=60, tracer="pure_isotope"):
    shape = {"radius_mm": 20, "length_mm": length_mm, "centre_mm": [5, -8, 4]}
    background = shape | {"radius_mm": 12, "length_mm": 40}
    return "phantom=" + json.dumps({"water": [shape], "sources": [shape | {tracer: 1}], "background": background})


def doubles_of(folder, body, *faults, isotope="Na-22"):
    """Of a scan whose config has none of the detector's faults."""
    settings = RING, body, f"isotope={isotope}", "simulate={background_bq_per_ml: 3e4, seconds: 1}"
    mplor_cli.simulate(folder / "own.root", config(*settings, *faults))
    singles = read_tree(folder / "own.root", "Singles")
    plain = write_root(folder / "plain.root", {name: singles[name] for name in singles if name != "inputID"})
    mplor_cli.run(plain, folder / "triples.root", config(*settings), doubles=folder / "doubles.root")
    return folder / "doubles.root"


def rewritten(path, record, cut=None):
    trees = {tree: read_tree(path, tree) for tree in ("Coincidences", "Delayed")}
    trees |= {cut: some(trees[cut], slice(0, None, 2))} if cut else {}
    with uproot.update(write_root("copy.root", **trees)) as file:
        file["mplor"] = json.dumps(record)
    return "copy.root"


@pytest.fixture(scope="module")
def lossy(tmp_path_factory):
    return doubles_of(tmp_path_factory.mktemp("lossy"), phantom(), "detector={efficiency: 0.82, cover_mm: 4}")


@pytest.mark.slow
def test_losses_and_a_cover_are_fitted_in_a_ring_of_any_length(lossy):
    summary = mplor_cli.reconstruct(lossy, "a.nii", config(QUICK))
    assert (summary["detector"]["scale"], summary["verdict"], summary["doubts"]) == ("fitted", "sound", [])
    assert summary["total_bq"] == pytest.approx(TRUE_BQ, rel=0.06)


@pytest.mark.slow
def test_a_scale_that_is_far_off_is_doubtful_though_it_cannot_be_fitted(lossy, caplog, monkeypatch):
    monkeypatch.setattr("mplor_cli.images.detector.scale._MOST_NOISE", 0.001)
    summary = mplor_cli.reconstruct(lossy, "a.nii", config(QUICK))
    assert (summary["detector"]["scale"], summary["verdict"]) == ("contradicted", "doubtful")
    assert "at most 0.8" in caplog.text and "the events are few" in summary["doubts"][0]


def test_an_image_with_no_attenuation_says_so_and_keeps_the_doubts_of_run(lossy, caplog):
    assert "no prompt gamma" in read_record(lossy.with_name("triples.root"))["doubts"][0]
    doubted = rewritten(lossy, read_record(lossy) | {"doubts": ["its clock is coarse"]})
    summary = mplor_cli.reconstruct(doubted, "a.nii", config(QUICK, "reconstruct.attenuation=null"))
    assert "without correcting attenuation" in caplog.text
    assert summary["doubts"][0].startswith("Attenuation is not corrected")
    assert summary["doubts"][1] == "its clock is coarse."


@pytest.mark.parametrize("tree", ["Coincidences", "Delayed"])
def test_a_file_whose_rows_were_cut_is_refused(lossy, tree):
    with pytest.raises(InputError, match=f"its tree {tree} has .* rows, but its record counts"):
        mplor_cli.reconstruct(rewritten(lossy, read_record(lossy), cut=tree), "a.nii", config(QUICK))


def test_unmix_refuses_a_scan_with_no_triples():
    table = simulated("isotope=F-18", "simulate.seconds=1")
    mplor_cli.run(write_root("a.root", table), "t.root", config("scanner=petcoil2"), doubles="d.root", options=ONE_CORE)
    with pytest.raises(InputError, match=r"t\.root: holds no triples"):
        mplor_cli.unmix("t.root", "images", doubles="d.root")


def test_a_scan_with_no_clock_is_simulated_with_the_faults_that_were_found():
    field = Field(config("scanner=inveon", "phantom=point"), None)
    found = field.with_detector(config("detector.dead_blocks=[3]").detector, Record("doubles", {}))
    assert np.flatnonzero(found.losses.by_block == 0).tolist() == [3]


@pytest.mark.slow
def test_the_doubles_of_a_gamma_emitter_alone_are_scored_as_its_own(tmp_path):
    doubles = doubles_of(tmp_path, phantom(tracer="isotope"), isotope="I-124")
    summary = mplor_cli.reconstruct(doubles, "a.nii", config(QUICK, "isotope=I-124"))
    assert mplor_cli.evaluate("a.nii")["tracer"] == "isotope"
    assert summary["background_mean"] == pytest.approx(3e4, rel=0.12)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.slow
def test_a_map_that_lies_a_little_off_is_named(mirrored, caplog):
    """The sample's mouse is 64 mm long, and its middle is 3 mm from the scanner's."""
    image = nibabel.load(SAMPLES / "mouse_attenuation.nii.gz")
    nibabel.Nifti1Image(image.get_fdata(), np.diag([1, 1, 1 - 2 * mirrored, 1]) @ image.affine).to_filename("map.nii")
    settings = mplor_cli.load_config(ROOT / "configs/mouse.yaml", overrides=["reconstruct.attenuation=map.nii"])
    mplor_cli.run(
        SAMPLES / "mouse.root", "t.root", {"isotope": "Sc-44", "resolution": settings.resolution}, doubles="d.root"
    )
    files = ScanFiles([Path("d.root")], "doubles")
    check_object_position(preview_of(files, settings), attenuation_of(settings), "scan")
    assert ("would fit if moved" in caplog.text) == mirrored
