"""Scan time is the time in which the scanner was counting."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scans_of_other_scanners import MOUSE, simulated, some
from support import ONE_CORE, config, read_record, write_root

import mplor_cli
from mplor_cli.physics.counting import joined_timelines, pauses_s, timeline_of


def test_pauses_are_found_whatever_the_order_and_the_blocks():
    generator = np.random.default_rng(1)
    time_s = generator.permutation(np.concatenate([start + generator.random(3000) for start in (5, 6.5, 3000)]))
    found = pauses_s(timeline_of(time_s))
    assert np.array(found)[-1] == pytest.approx((7.5, 3000), abs=0.01)
    assert pauses_s(joined_timelines(*map(timeline_of, np.array_split(np.sort(time_s), 17)))) == found


@pytest.mark.parametrize("strays_s", [[500], [-80, 300, 500, 500.001], [50, 70]])
def test_a_few_strays_add_no_scan_time(strays_s):
    scan_s = np.random.default_rng(1).random(5000)
    time_s = np.concatenate([scan_s, scan_s + 100, strays_s])
    paused_s = sum(stop - start for start, stop in pauses_s(timeline_of(time_s)))
    assert np.ptp(time_s) - paused_s == pytest.approx(2, abs=0.01)


def test_a_source_that_decays_away_makes_no_pause():
    assert pauses_s(timeline_of(np.repeat(np.random.default_rng(2).exponential(1, 100_000), 3))) == []


def test_headers_and_records_leave_pauses_out():
    table = simulated(*MOUSE)
    paused = table | {"time": table["time"] + 7 * (table["time"] > 0.25) + 20 * (table["time"] > 0.6)}
    later = some(table | {"time": table["time"] + 100}, table["time"] < 0.5)
    files = [write_root("a.root", paused), write_root("b.root", later)]
    mplor_cli.run(files, "t.root", config("scanner=inveon"), doubles="d.Cdh", options=ONE_CORE)
    assert len(read_record("t.root")["acquisitions"][0]["pauses_s"]) == 2
    assert float(re.search(r"Duration \(s\): (.*)", Path("d.Cdh").read_text())[1]) == pytest.approx(1.5, abs=0.003)
    time_ms = np.fromfile("d.Cdf", "<u4").reshape(-1, 4)[:, 0]
    assert np.histogram(time_ms, 15, (0, 1500))[0].min() > 0.8 * len(time_ms) / 15
    assert json.loads(Path("d.Cdh.json").read_text())["events"] == len(time_ms)
    assert mplor_cli.inspect("a.root")["files"][0]["seconds"] == pytest.approx(1, abs=0.002)
