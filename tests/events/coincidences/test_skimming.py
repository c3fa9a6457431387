"""A file that has lost its lone singles is told from a scanner that seldom gives one."""

import json

import numpy as np
import pytest
from scans_of_other_scanners import simulated, some
from support import ONE_CORE, ROOT, config, read_record, write_root

import mplor_cli
from mplor_cli.io.record import Record

#: It stops nine in ten of the photons that it meets, and meets nine in ten.
DEEP = (
    "scanner={inner_radius_mm: 80, modules: 8, crystals: [16, 77], crystal_mm: [4, 4, 30], material: bgo}",
    "simulate={energy_window_kev: [350, 1500], seconds: 1}",
)


def coincide(table, *overrides):
    summary = mplor_cli.coincide(write_root("a.root", table), "out.root", config(*overrides), options=ONE_CORE)
    return summary, read_record("out.root")["skimmed"]


def test_fewer_lone_singles_than_doubles_are_no_skim():
    summary, skimmed = coincide(simulated(*DEEP))
    assert summary["lone"] < summary["doubles"]
    assert "estimated_randoms" in summary and not skimmed


@pytest.mark.parametrize("least", [2, 3])
@pytest.mark.parametrize("setting", ["coincide.energy_window_kev=[505, 1500]", "coincide.group_by=event"])
def test_a_skim_is_seen_whatever_a_later_cut_leaves_alone(least, setting):
    table = simulated(*DEEP)
    summary, skimmed = coincide(some(table, np.bincount(table["eventID"])[table["eventID"]] >= least), setting)
    assert "estimated_randoms" not in summary and skimmed


@pytest.mark.parametrize(("lone", "skimmed"), [(10, True), (10**6, False)])
def test_an_older_file_goes_by_its_counts(lone, skimmed):
    older = read_record(ROOT / "tests/released/format_1/doubles.root")
    older["counts"]["lone"] = lone
    assert Record.from_json(json.dumps(older), "older").skimmed is skimmed


def test_a_skim_is_seen_though_a_few_lone_singles_are_left():
    table = simulated("isotope=Sc-44", "scanner=inveon")
    in_group = np.bincount(table["eventID"])[table["eventID"]] >= 2
    assert coincide(some(table, in_group | (table["eventID"] % 40 == 0)), "isotope=Sc-44")[1]
