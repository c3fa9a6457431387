"""What `inspect` says about a file, and that it foresees what would stop a run."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scans_of_other_scanners import CLINICAL, simulated
from support import ONE_CORE, SAMPLES, config, mplor, singles, write_root

import mplor_cli
from mplor_cli import MplorError
from mplor_cli.reports.inspection import step

STEADY = singles(1e9 + 1e6 * np.arange(101))


def facts_of(path, *overrides):
    summary = mplor_cli.inspect(path, config(*overrides))
    (facts,) = json.loads(json.dumps(summary, allow_nan=False))["files"]
    assert summary["usable"] == (not facts["problems"])
    return facts


def test_span_rate_order_and_energies():
    energy = np.r_[0.46, np.full(99, 0.511), 1.275].astype("f4")
    facts = facts_of(write_root("a.root", STEADY | {"energy": energy, "volumeID": np.zeros((101, 10), "i4")}))
    assert (facts["kind"], facts["format"], facts["layout"]) == ("singles", "ROOT tree Singles", "GATE 9")
    assert (facts["singles"], facts["singles_invalid"], facts["time_ordered"]) == (101, 0, True)
    assert (facts["start_s"], facts["stop_s"], facts["rate_per_s"]) == pytest.approx((1, 1.1, 101 / 0.1))
    assert facts["clock_step_ps"] == pytest.approx(2**-52 * 1e12)
    assert (facts["energy_range_kev"], facts["left_out"]) == ([460, 1275], ["volumeID"])
    assert set(facts["branches"]) == set(STEADY)
    assert facts["problems"] == facts["notes"] == []


def test_disorder_is_measured_across_blocks(monkeypatch):
    monkeypatch.setattr(step, "MOST_BLOCK_ROWS", 2)
    facts = facts_of(write_root("a.root", singles([0, 2000, np.nan, np.nan, 1, 3000])))
    assert (facts["time_ordered"], facts["singles_invalid"]) == (False, 2)
    assert facts["largest_step_back_ns"] == pytest.approx(1999)


def test_whether_a_file_looks_blurred():
    spread = np.random.default_rng(1).normal(0.511, 0.026, 101).astype("f4")
    assert facts_of(write_root("a.root", STEADY | {"energy": spread}))["looks_blurred"] is True
    assert facts_of(write_root("a.root", singles([0, 10])))["looks_blurred"] is None
    assert facts_of(write_root("a.root", STEADY))["looks_blurred"] is False
    mplor_cli.blur("a.root", "b.root", config("resolution.energy_fwhm_percent=0"), options=ONE_CORE)
    facts = facts_of("b.root")
    assert (facts["looks_blurred"], facts["resolution"]) == (True, "500 ps, 0%, 3 mm")


def test_the_acquisitions_of_one_file_are_not_compared_for_order():
    jobs = [write_root("a.root", STEADY), write_root("b.root", singles(1e6 * np.arange(101)))]
    mplor_cli.blur(jobs, "both.root", options=ONE_CORE)
    facts = facts_of("both.root")
    assert facts["time_ordered"]
    assert facts["rate_per_s"] == pytest.approx(202 / 0.2)


def test_a_gate10_file():
    facts = facts_of(SAMPLES / "i124_x50_z0_delayed.root")
    assert (facts["layout"], facts["singles"], facts["looks_blurred"]) == ("GATE 10", 43651, False)
    assert facts["stop_s"] == pytest.approx(10, abs=0.01)
    assert 460 <= facts["energy_range_kev"][0] < facts["energy_range_kev"][1] <= 1500


def test_mapped_text_leaves_no_scratch_files():
    Path("a.txt").write_text("5 511 100 0 0\n9 511 -100 0 0\n")
    columns, units = "{time: 1, energy: 2, x: 3, y: 4, z: 5}", "{time: ms, energy: keV, position: mm}"
    facts = facts_of("a.txt", f"input.columns={columns}", f"input.units={units}", "coincide.window_ns=1e6")
    assert (facts["format"], facts["layout"], facts["stop_s"]) == ("text", "mapped", 0.009)
    assert os.listdir() == ["a.txt"]


@pytest.mark.parametrize("time_ns", [[], [5], [np.nan]])
def test_files_with_next_to_nothing(time_ns):
    facts = facts_of(write_root("a.root", singles(time_ns)))
    assert (facts["singles"], facts.get("rate_per_s"), facts["problems"]) == (len(time_ns), None, [])


def test_a_coarse_clock_is_a_note():
    facts = facts_of(write_root("a.root", singles([1e15, 1e15 + 1e6])))
    assert "the clock's step is 116 ps" in facts["notes"][0]
    assert not facts["problems"]


def test_our_own_outputs():
    write_root("a.root", singles([0, 1, 100, 101, 102]))
    mplor_cli.coincide("a.root", "c.root", options=ONE_CORE)
    mplor_cli.run("a.root", "lm.root", config(), doubles="d.root", blur=False, options=ONE_CORE)
    grouped, triples, doubles = mplor_cli.inspect(["c.root", "lm.root", "d.root"])["files"]
    assert (grouped["trees"]["Doubles"], grouped["trees"]["Triples"], grouped["counts"]["singles"]) == (1, 1, 5)
    assert triples["trees"]["Coincidences"] + triples["trees"]["Rejected"] == doubles["trees"]["Coincidences"] == 1
    assert "list-mode triples" in triples["kind"] and "list-mode doubles" in doubles["kind"]


def test_a_damaged_output_of_ours_is_a_problem():
    mplor_cli.coincide(write_root("a.root", STEADY), "c.root", config("output.compression=none"), options=ONE_CORE)
    content = Path("c.root").read_bytes()
    for sound, damaged, cause in ((b'"coincide": {', b'"coinciXe": {', "damaged"), (b"Triples", b"TripleX", "missing")):
        Path("c.root").write_bytes(content.replace(sound, damaged))
        assert cause in facts_of("c.root")["problems"][0]


NO_IDS = {name: column for name, column in STEADY.items() if name != "eventID"}
CROWD = [0] * 70 + [1e9]


@pytest.mark.parametrize(
    ("table", "overrides", "cause"),
    [
        ({"energy": STEADY["energy"]}, [], "has no time"),
        (STEADY | {"energy": STEADY["energy"] * 1000}, [], "keV"),
        (STEADY | {"time": STEADY["time"].astype("f4")}, [], "too coarse"),
        (STEADY | {"axialPos": np.full(101, np.nan)}, [], "axialPos is NaN"),
        (STEADY, ["input.keep=[crystalID]"], "no numeric branch crystalID"),
        (singles(np.zeros(200)), [], "never advanced"),
        (singles([0] * 1001 + [1e9]), [], "never advanced"),
        (singles(CROWD), ["coincide.multiples=takeAllGoods"], "more than 64 singles"),
        (singles(CROWD, eventID=[0] * 71), ["coincide={multiples: takeAllGoods, group_by: event}"], "more than 64"),
        (NO_IDS, ["coincide.group_by=event"], "no event ids"),
        (NO_IDS, ["blur.annihilation_delay_ps=120"], "no event ids"),
        (STEADY, ["coincide.min_sector_difference=2"], "number of sectors"),
        (
            STEADY | {"rsectorID": np.arange(101)},
            ["coincide={sectors: 8, min_sector_difference: 2}", "input.keep=none"],
            "not one of 8 sectors",
        ),
    ],
)
def test_what_stops_a_run_is_a_problem(table, overrides, cause):
    write_root("a.root", table)
    with pytest.raises(MplorError, match=cause):
        mplor_cli.run("a.root", "lm.root", config("resolution.time_fwhm_ps=1", *overrides), options=ONE_CORE)
    (problem,) = facts_of("a.root", *overrides)["problems"]
    assert cause in problem


def test_singles_outside_the_energy_window_crowd_no_window():
    path = write_root("a.root", singles([0] * 1001 + [1e9], energy=[0.1] * 1001 + [0.5]))
    assert not facts_of(path, "coincide.energy_window_kev=[400, 600]")["problems"]


def test_the_command_goes_on_past_a_bad_file_and_exits_with_1():
    write_root("a 1.root", STEADY)
    Path("a 0.root").touch()
    result = mplor("inspect", "a *.root", "--json")
    bad, good = json.loads(result.stdout)["files"]
    assert (result.returncode, good["singles"], good["problems"]) == (1, 101, [])
    assert "0 bytes" in bad["problems"][0]
    result = mplor("inspect", "a 1.root")
    assert (result.returncode, result.stderr) == (0, "")
    assert "ROOT tree Singles" in result.stdout


def test_the_page_has_its_plots_and_each_problem_with_its_cure(tmp_path):
    name = write_root("<b>.root", simulated(*CLINICAL))
    summary = mplor_cli.inspect(name, config("scanner=vereos"), output="page")
    page = (tmp_path / summary["report"]).read_text()
    assert page.count("<img") == 4 and "set isotope: Sc-44" in page and "<b>.root" not in page
    assert mplor_cli.inspect(write_root("empty.root", singles([])), output="other")["usable"]


def test_the_page_of_an_unusable_file_opens_with_its_problem(tmp_path):
    (tmp_path / "junk.root").write_text("no singles")
    page = (tmp_path / mplor_cli.inspect("junk.root", output="page")["report"]).read_text()
    assert "junk.root: not a ROOT file" in page.partition('id="verdicts"')[2].partition("</section>")[0]
