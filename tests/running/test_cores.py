"""The number of cores, which changes no result."""

from pathlib import Path

import numpy as np
import pytest
from job_files import SCAN, assert_as_one_core
from support import (
    assert_same_trees,
    config,
    read_record,
    read_tree,
)

import mplor_cli
from mplor_cli import Options
from mplor_cli.events import stream
from mplor_cli.events.reading import acquisitions
from mplor_cli.running import workers


def test_cores_respect_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (Options().cores, Options(jobs=3).cores) == (1, 3)


@pytest.mark.parametrize("processes", [False, True], ids=["threads", "processes"])
def test_all_cores_equal_one(whole, jobs, monkeypatch, processes):
    calls, original = [], workers.Workers._process_map
    monkeypatch.setattr(workers.Workers, "_process_map", lambda *given: calls.append(1) or original(*given))
    monkeypatch.setattr(stream, "_SINGLES_WORTH_PROCESSES", 0 if processes else 10**9)
    monkeypatch.setattr(acquisitions, "_PROBES_WORTH_PROCESSES", 0 if processes else 10**9)
    mplor_cli.run(jobs, "all.root", config(), doubles="pairs.root", options=Options(jobs=3))
    assert bool(calls) == processes
    assert_as_one_core(whole)


def test_simulate_on_all_cores_and_in_shards_equals_one_core(whole):
    mplor_cli.simulate("threads.root", config(*SCAN), options=Options(jobs=3))
    for number in range(1, 11):
        mplor_cli.simulate("part_{shard}.root", config(*SCAN), options=Options(jobs=1, shard=f"{number}/10"))
    assert Path("part_01.root").exists()
    mplor_cli.merge("part_*.root", "merged.root")
    for name in ("threads.root", "merged.root"):
        assert_same_trees(whole / "scan.root", name, "Singles")
        assert read_record(name)["acquisitions"] == read_record(whole / "scan.root")["acquisitions"]
    first, second = (read_tree(f"part_0{number}.root", "Singles")["globalPosX"] for number in (1, 2))
    assert not np.array_equal(first[:20], second[:20])
