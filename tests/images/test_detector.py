"""Activities from a detector that is not the config's. The doubles of a pure emitter keep these quick."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import config

import mplor_cli
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.detector.scale import ScaleCheck
from mplor_cli.images.tracers import tracers_of
from mplor_cli.io.products import Product
from mplor_cli.simulation.detector import simulated_scanner

QUICK = "reconstruct={sensitivity_lines: 1e6, calibration_decays: 2e6}"
SET_UP = (
    "scanner=inveon",
    "fov={radius_mm: 24, length_mm: 128}",
    "simulate={background_bq_per_ml: 2e5, tracers: pure_isotope, seconds: 0.8}",
)
NO_HITS = np.empty((0, 3))
FAULTS = "detector={efficiency: 0.8, dead_blocks: [17, 40], dead_time_ns: 3000}"


def cylinder(length_mm):
    shape = f"radius_mm: 18, length_mm: {length_mm}"
    return f"""phantom={{water: [{{{shape}}}], sources: [{{{shape}, pure_isotope: 1}}],
        background: {{radius_mm: 11, length_mm: 40}}}}"""


def doubles_of(folder, *overrides):
    mplor_cli.simulate(folder / "singles.root", config(*SET_UP, *overrides))
    settings = config(*SET_UP, overrides[0], "detector={efficiency: 1, dead_blocks: [], dead_time_ns: 0}")
    mplor_cli.run(folder / "singles.root", folder / "triples.root", settings, doubles=folder / "doubles.root")
    return folder / "doubles.root"


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    return doubles_of(tmp_path_factory.mktemp("faulty"), cylinder(60), FAULTS)


@pytest.mark.slow
def test_a_small_source_shows_the_detector_and_its_true_activity(faulty):
    """With no `calibration_decays`, so that the simulation's length follows the data."""
    summary = mplor_cli.reconstruct(faulty, "image.nii", config("reconstruct.sensitivity_lines=1e6"))
    detector = summary["detector"]
    assert summary["total_bq"] == pytest.approx(2e5 * np.pi * 1.8**2 * 6, rel=0.04)
    assert detector["scale"] == "fitted"
    assert detector["dead_blocks"] == {"config": [], "found": [17, 40]}
    assert detector["dead_time_ns"]["found"] == pytest.approx(3000, rel=0.1)
    efficiency, depth_mm = detector["efficiency"]["found"], detector.get("depth_mm", {"found": 10})["found"]
    stopped = np.expm1(-0.083 * depth_mm) / np.expm1(-0.83)  # with no gamma, only their product shows
    assert efficiency * stopped == pytest.approx(0.8, abs=0.045)


@pytest.mark.slow
def test_the_fit_is_the_same_on_any_number_of_cores(faulty, monkeypatch):
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    one, two = (
        mplor_cli.reconstruct(faulty, f"{jobs}.nii", config(QUICK), options=mplor_cli.Options(jobs=jobs))
        for jobs in (1, 2)
    )
    assert one["detector"] == two["detector"]
    assert one["total_bq"] == pytest.approx(two["total_bq"], rel=1e-4)


@pytest.mark.slow
def test_the_configs_detector_can_be_kept_with_a_warning(faulty, caplog):
    summary = mplor_cli.reconstruct(
        faulty, "image.nii", config(QUICK, "reconstruct.efficiency=config", FAULTS, "detector.efficiency=1")
    )
    assert summary["background_mean"] == pytest.approx(0.8**2 * 2e5, rel=0.08)
    assert summary["detector"]["scale"] == "contradicted"
    assert "the images' scale is wrong" in caplog.text


def test_a_stated_fault_is_held_against_the_data_and_the_findings_are_a_config(faulty, caplog):
    with Product(faulty, "doubles") as file:
        record = file.info
    findings = DetectorFindings(config(*SET_UP, FAULTS), record, NO_HITS, "scan")
    findings.warn()
    assert findings.detector == config(FAULTS).detector
    assert not caplog.text
    findings = DetectorFindings(config(*SET_UP, "detector.dead_time_ns=500"), record, NO_HITS, "scan")
    findings.warn()
    assert "another detector than the config's (dead_time_ns" in caplog.text
    Path("detector.yaml").write_text(findings.as_yaml())
    assert mplor_cli.load_config("detector.yaml").detector.model_dump() == findings.detector.model_dump()


def test_a_file_with_no_summary_is_unchecked(faulty):
    with Product(faulty, "doubles") as file:
        record = file.info
    record.summaries = []
    assert (
        "no summary of its singles" in DetectorFindings(config(*SET_UP), record, NO_HITS, "scan").summary()["notes"][0]
    )
    with pytest.raises(mplor_cli.InputError, match="efficiency is data, but"):
        DetectorFindings(config(*SET_UP, "reconstruct.efficiency=data"), record, NO_HITS, "scan")


@pytest.mark.parametrize(
    ("overrides", "scale", "is_doubted"),
    [
        (["detector.guessed_depth_mm=10"], "unchecked", True),
        (["detector.guessed_depth_mm=10"], "fitted", False),
        (["detector={guessed_depth_mm: 10, depth_mm: 12}"], "unchecked", False),
        ([], "unchecked", False),
    ],
)
def test_an_unchecked_scale_is_a_doubt_only_while_the_depth_is_a_guess(faulty, caplog, overrides, scale, is_doubted):
    with Product(faulty, "doubles") as file:
        findings = DetectorFindings(config(*SET_UP, *overrides), file.info, NO_HITS, "scan")
    findings.scale["scale"] = scale
    findings.warn_if_unfounded()
    assert ("which `init` only guessed" in caplog.text) == is_doubted


def test_a_small_sources_findings_clear_the_guess_of_a_later_scan(faulty):
    with Product(faulty, "doubles") as file:
        findings = DetectorFindings(config(*SET_UP), file.info, NO_HITS, "scan")
    findings.scale["scale"] = "confirmed"
    Path("detector.yaml").write_text(findings.as_yaml())
    Path("scan.yaml").write_text("detector: {guessed_depth_mm: 10}")
    assert mplor_cli.load_config("scan.yaml", "detector.yaml").detector.guessed_depth_mm is None


@pytest.mark.slow
def test_activity_beyond_the_scanner_does_not_pass_for_a_poor_detector(tmp_path, caplog):
    """The config's body ends where the scanner does, as a map that is cut there."""
    doubles = doubles_of(tmp_path, cylinder(260), "simulate.background_bq_per_ml=8e4", "detector.dead_time_ns=3000")
    caplog.clear()
    summary = mplor_cli.reconstruct(doubles, "image.nii", config(QUICK, cylinder(126), "detector.dead_time_ns=3000"))
    assert summary["background_mean"] == pytest.approx(8e4, rel=0.1)
    assert summary["detector"]["scale"] == "unchecked"
    assert summary["detector"]["efficiency_between"][0] < 1
    assert not caplog.text


@pytest.mark.parametrize(("singles", "materials"), [(0, ["lyso", "lso", "bgo", "gso"]), (100, ["lyso", "lso"])])
def test_crystals_that_give_the_singles_of_lutetium_are_taken_to_hold_it(singles, materials):
    check = SimpleNamespace(
        _findings=SimpleNamespace(stated={"material": "lyso"}.get),
        _model=SimpleNamespace(lutetium=np.array([singles])),
        _reconstruction=SimpleNamespace(tracers=tracers_of(config("isotope=Na-22"))),
    )
    assert ScaleCheck._materials(check) == materials


def test_a_packing_fraction_thins_the_simulated_crystals_and_moves_none():
    stated = config("scanner=inveon").scanner
    simulated = simulated_scanner(config("scanner=inveon", "detector.packing_fraction=0.64"))
    assert simulated.crystal_mm[:2] == pytest.approx(0.8 * np.array(stated.step_mm))
    assert simulated.module_mm == stated.module_mm
