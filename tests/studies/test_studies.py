import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SAMPLES, config, mplor

import mplor_cli
from mplor_cli.studies.bootstrap import paired_interval

SMALL = "study={seeds: 2, time_fwhm_ps: [100, 1000], energy_fwhm_percent: [12], positions_mm: [[0,0,0], [50,0,0]]}"


def table(name):
    with Path("report", f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def shipped(name, *overrides):
    return mplor_cli.load_config(ROOT / "configs" / f"study-{name}.yaml", overrides=overrides)


@pytest.mark.slow
def test_points_agrees_with_run_and_evaluate_and_keeps_names_as_text():
    odd = shutil.copy(SAMPLES / "na22_x50_z0.root", "=<b>na22 $x$.root")
    summary = mplor_cli.study("points", "report", shipped("points", SMALL), inputs=[odd, SAMPLES / "i124_x50_z0.root"])
    counts = table("counts")
    assert [(row["isotope"], row["triples"], row["paper_triples"]) for row in counts] == [
        ("Na-22", "1657", "1464"),
        ("I-124", "3305", "4902"),
    ]
    assert counts[0]["input"] == "'=<b>na22 $x$.root"
    mplor_cli.run(
        odd, "out.root", config("coincide.group_by=event", "resolution={time_fwhm_ps: 100, position_fwhm_mm: 4}")
    )
    direct = mplor_cli.evaluate("out.root")
    assert int(counts[0]["possible"]) == direct["possible"]
    assert float(table("resolutions")[0]["mle_percent"]) == pytest.approx(100 * direct["accuracy"], abs=0.6)
    assert len(summary["mean_accuracy_percent"]["I-124"]) == 6
    page = Path("report/report.html").read_text()
    assert "<b>" not in page
    assert "=&lt;b&gt;na22" in page
    assert set(re.findall(r'src="(\w+)', page)) == {"data"}
    assert {Path("report", link).is_file() for link in re.findall(r'href="(?!data:)([^"]+)', page)} == {True}
    assert json.loads(Path("report/summary.json").read_text())["tables"]["counts"][0]["triples"] == 1657
    assert not Path("report/sensitivity.csv").exists()


def test_points_simulates_and_reports_sensitivity():
    mplor_cli.study("points", "report", config(SMALL, "study.methods=[mle]", "simulate.seconds=3"))
    rows = table("sensitivity")
    assert [row["x_mm"] for row in rows] == ["0", "50"]
    assert float(rows[0]["of_decays_percent"]) == pytest.approx(100 * 2032 / 168180, rel=0.15)  # GATE's


def test_points_prints_the_papers_tables_and_takes_a_users_method():
    Path("mle_mine.py").write_text("def choose(energy_kev, **_):\n    return energy_kev\n")
    methods = "study.methods=[mle, mle-energy, mle-time, benchmark, 'mle_mine.py:choose']"
    flags = ["--set", SMALL, "--set", methods, "--set", "isotope=Na-22", "--set", "study.position_fwhm_mm=[4]"]
    printed = mplor("study", "points", SAMPLES / "na22_x50_z0.root", "-o", "report", *flags).stdout
    (counts,) = table("counts")
    cells = ["50", "0", "1657", counts["possible"], f"{float(counts['possible_percent']):.2f}"]
    assert re.search(" +".join(cells), printed)
    assert " & ".join(cells) in Path("report/table_1.tex").read_text()
    latex = Path("report/table_2.tex").read_text()
    assert r"Isotope & Energy, 12\% & Time, 100 ps & Time, 1000 ps \\" in latex
    assert f"Na-22 & {float(table('single_terms')[0]['accuracy_percent']):.2f} $\\pm$" in latex
    assert float(table("methods")[-1]["accuracy_percent"]) > 95


def test_threshold_tunes_the_true_probability_of_the_physical_method():
    mplor_cli.simulate("singles.root", config("phantom=heterogeneity", "simulate.seconds=0.1"))
    physical = ("assign.method=physical", "assign.min_time_log_probability=19")
    recommended = mplor_cli.study("threshold", "report", config(*physical), inputs="singles.root")["recommended"][
        "Na-22"
    ]
    best = max(table("threshold_true_probability"), key=lambda row: float(row["noise_equivalent"]))
    assert recommended["set"] == [
        f"assign.min_true_probability={best['threshold']}",
        "assign.min_time_log_probability=null",
    ]
    mplor_cli.run("singles.root", "out.root", config(*physical, *recommended["set"]))
    direct = mplor_cli.evaluate("out.root")
    assert direct["assigned"] == int(best["kept"])
    assert 100 * direct["good_fraction"] == pytest.approx(recommended["true_probability"]["good_percent"])
    assert 10 < recommended["threshold"] < 23  # still the time's, as scripts expect


def test_weights_are_scored_on_other_positions_and_seeds():
    mplor_cli.study("weights", "report", config(SMALL, "simulate={seconds: 4, annihilation_delay_ps: 400}"))
    parts = {(row["part"], row["x_mm"], row["seed"]) for row in table("runs")}
    assert parts == {("search", "0", "0"), ("held out", "50", "1")}
    sharp = table("weights")[0]
    assert float(sharp["time_weight"]) < 1  # the delay spoils the time term
    assert float(sharp["gain_percent"]) > 1


def test_threshold_agrees_with_run_and_evaluate():
    mplor_cli.simulate("singles.root", config("phantom=heterogeneity", "simulate.seconds=0.2"))
    summary = mplor_cli.study("threshold", "report", config(), inputs="singles.root")
    mplor_cli.run("singles.root", "out.root", config("assign.min_time_log_probability=19"))
    direct, rows = mplor_cli.evaluate("out.root"), table("threshold")
    at_19 = next(row for row in rows if row["threshold"] == "19.0")
    assert int(at_19["kept"]) == direct["assigned"]
    assert float(at_19["pure_emitter_percent"]) == pytest.approx(100 * direct["lor_fractions"]["pure_emitter"])
    assert float(at_19["random_removed_percent"]) > float(at_19["good_removed_percent"])
    best = max(rows, key=lambda row: float(row["good_percent"] or 0) ** 2 * int(row["kept"]))
    assert summary["recommended"]["Na-22"]["threshold"] == float(best["threshold"])


@pytest.mark.slow
def test_the_phantom_study_makes_an_image_of_the_good_triples_alone():
    tiny = (
        "isotope=Na-22",
        "simulate.seconds=0.6",
        "study={methods: [mle], bootstrap: 2, unmix: false}",
        "reconstruct={voxel_mm: 8, iterations: 3, subsets: 1, sensitivity_lines: 5e5, calibration_decays: 1e6}",
    )
    found = mplor_cli.study("phantom", "report", shipped("phantom", *tiny))["Na-22"]
    good = found["mle, good triples only (by the truth)"]
    assert good["CRC 1"] > found["mle"]["CRC 1"] > 0.3  # randoms and scatter only lower the contrast


@pytest.mark.slow
def test_a_small_phantom_study():
    small = (
        "isotope=Na-22",
        "simulate.seconds=1.2",
        "study={methods: [benchmark, mle, physical], bootstrap: 20, unmix_bootstrap: 5}",
        "reconstruct={voxel_mm: 8, iterations: 3, subsets: 2, sensitivity_lines: 1e6, calibration_decays: 3e6}",
    )
    summary = mplor_cli.study("phantom", "report", shipped("phantom", *small))
    merit = {row["method"]: row for row in table("merit") if row["figure"] == "CRC 1"}
    assert 0.4 < summary["Na-22"]["mle"]["CRC 1"] < 1
    spread = float(merit["mle"]["bootstrap_sd"])
    assert float(merit["mle"]["sem"]) == pytest.approx(spread / np.sqrt(20))
    paired = next(
        row
        for row in table("intervals")
        if (row["method"], row["minus"], row["figure"]) == ("physical", "mle", "CRC 1")
    )
    assert 0 < float(paired["high"]) - float(paired["low"]) < 2 * spread  # unpaired, it would be 5.5 of them
    in_pure = next(row for row in table("unmixing") if (row["image"], row["figure"]) == ("F-18", "XR 1"))
    assert float(in_pure["cross_talk"]) == pytest.approx(float(in_pure["unmixed"]) - float(in_pure["alone"]))
    assert float(in_pure["unmixed"]) < float(in_pure["uncorrected"]) - 0.2


def test_a_paired_interval_is_the_percentiles_of_the_differences():
    base = np.random.default_rng(1).normal(size=102)
    interval = paired_interval(base + np.append(0.4, np.linspace(0, 1, 101)), base)
    assert interval == pytest.approx({"difference": 0.4, "low": 0.025, "high": 0.975, "significant": True})


def test_inputs_that_do_not_suit_a_study_are_refused():
    sample = SAMPLES / "na22_x50_z0.root"
    mplor_cli.blur(sample, "blurred.root")
    cases = [
        ("points", config(), "blurred.root", "already blurred"),
        ("points", shipped("points"), "blurred.root", "none of study.isotopes"),
        ("points", config("evaluate.source_mm=[0,0,500]"), sample, "no triple has a LOR"),
        ("weights", config(), sample, "two or more"),
        ("weights", config("study.seeds=1"), sample, "2 or more"),
        ("phantom", config("phantom=point"), (), "with rois"),
        ("other", config(), (), "no study"),
    ]
    for name, settings, inputs, message in cases:
        with pytest.raises(mplor_cli.MplorError, match=message):
            mplor_cli.study(name, "report", settings, inputs=inputs)
    assert not list(Path().glob("report/*"))
