"""The FOV follows the scanner or the hits."""

import json

import pytest
import uproot
from scans_of_other_scanners import CLINICAL, MOUSE, scaled, simulated, some
from support import ONE_CORE, assert_same_trees, config, read_record, read_tree, write_root

import mplor_cli


def fov_of(table, *overrides):
    summary = mplor_cli.run(write_root("a.root", table), "out.root", config(*overrides), options=ONE_CORE)
    assert summary["fov"] == read_record("out.root")["config"]["fov"]
    return tuple(summary["fov"].values())


def test_it_is_two_thirds_of_the_bore_and_its_length():
    assert fov_of(simulated(*CLINICAL)) == pytest.approx((2 / 3 * 382, 164), abs=3)
    assert mplor_cli.evaluate("out.root")["accuracy"] > 0.96
    assert fov_of(simulated(*MOUSE)) == pytest.approx((2 / 3 * 80.5, 127.2), abs=3)
    assert fov_of(simulated(*CLINICAL), "scanner=quadra") == pytest.approx((2 / 3 * 410, 1060), abs=0.1)


def test_a_given_size_stands_and_auto_takes_it_back():
    assert fov_of(simulated(*CLINICAL), "fov.radius_mm=200") == (200, 165)
    assert fov_of(simulated(*CLINICAL), "fov.radius_mm=200", "fov=auto") == (255, 165)
    assert config("fov=auto").fov.radius_mm == 105


@pytest.mark.parametrize("count", [0, 3, 50, 400, None])
def test_the_papers_scanner_keeps_its_fov(count):
    assert fov_of(some(simulated("simulate.source_mm=[100,0,40]"), slice(count))) == (105, 160)


def test_shards_steps_and_separate_runs_agree(caplog):
    table, settings = simulated(*CLINICAL), config("isotope=Sc-44")
    files = [write_root("a.root", table), write_root("b.root", scaled(some(table, slice(5000)), 1.02))]
    mplor_cli.run(files, "whole.root", settings)
    for shard in (1, 2):
        mplor_cli.run(files, "part{shard}.root", settings, options=mplor_cli.Options(shard=f"{shard}/2"))
        mplor_cli.run(files[shard - 1], f"own{shard}.root", settings)
    mplor_cli.merge("part?.root", "merged.root")
    mplor_cli.blur(files, "blurred.root")
    mplor_cli.coincide("blurred.root", "grouped.root")
    mplor_cli.assign("grouped.root", "steps.root", settings)
    for other in ("merged.root", "steps.root"):
        assert_same_trees("whole.root", other, "Coincidences", "Rejected")
    assert read_record("own1.root")["config"]["fov"] != read_record("own2.root")["config"]["fov"]
    assert mplor_cli.merge("own?.root", "both.root")["files"] == 2
    assert not caplog.text


@pytest.mark.parametrize(("radius_mm", "expected_mm"), [(105.0, 255), (200.0, 200)])
def test_the_first_releases_default_does_not_pin_it(radius_mm, expected_mm):
    mplor_cli.blur(write_root("a.root", simulated(*CLINICAL)), "new.root")
    record = read_record("new.root")
    del record["automatic_fov"]
    record["config"]["fov"] = {"radius_mm": radius_mm, "length_mm": 160.0}
    with write_root("old.root", read_tree("new.root", "Singles")).open("r+b") as handle, uproot.update(handle) as file:
        file["mplor"] = json.dumps(record)
    summary = mplor_cli.run("old.root", "out.root", config("isotope=Sc-44"), blur=False)
    assert tuple(summary["fov"].values()) == pytest.approx((expected_mm, 165), abs=10)
    assert summary["fov"]["length_mm"] >= 164  # the ring's length, which the blur widens, and not the old 160


def test_it_may_be_endless():
    assert fov_of(simulated(), "fov.length_mm=1e6") == (105, 1e6)
