"""The number of cores, which changes no result."""

import itertools
import os
from pathlib import Path
from unittest import mock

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
from mplor_cli.events.singles import acquisitions
from mplor_cli.running import cores, workers


@pytest.mark.parametrize(
    ("variables", "files", "expected"),
    [
        ({}, {"own": "0::/", "groups/cpu.max": "max 100000"}, 64),
        ({"SLURM_CPUS_PER_TASK": "5", "SLURM_CPUS_ON_NODE": "9"}, {}, 5),
        ({"NCPUS": "6"}, {}, 6),
        ({"NSLOTS": "3"}, {}, 3),
        ({"LSB_DJOB_NUMPROC": "12"}, {}, 12),
        ({"PBS_NUM_PPN": "4", "PBS_NP": "16"}, {}, 4),
        ({"_CONDOR_MACHINE_AD": "ad"}, {"ad": "TotalCpus = 64\nCpus = 3\n"}, 3),
        ({"_CONDOR_JOB_AD": "ad"}, {"ad": "RequestCpus = 7\n"}, 7),
        ({"_CONDOR_SLOT": "slot1", "OMP_NUM_THREADS": "2"}, {}, 2),
        ({"OMP_NUM_THREADS": "1", "NCPUS": "many"}, {}, 64),
        ({}, {"own": "0::/a/b", "groups/a/b/cpu.max": "max 100000", "groups/a/cpu.max": "250000 100000"}, 3),
        ({"NCPUS": "8"}, {"own": "0::/not/mounted", "groups/cpu.max": "20000 100000"}, 1),
        (
            {},
            {"own": "3:cpuset:/\n2:cpu,cpuacct:/a", "groups/cpu/a/cpu.cfs_quota_us": "200000"}
            | {"groups/cpu/cpu.cfs_quota_us": "-1", "groups/cpu/cpu.cfs_period_us": "100000"}
            | {"groups/cpu/a/cpu.cfs_period_us": "50000"},
            4,
        ),
    ],
)
def test_cores_respect_quotas_and_batch_systems(variables, files, expected):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    with (
        mock.patch.multiple(cores, _OWN_GROUPS=Path("own"), _GROUPS=Path("groups")),
        mock.patch.multiple(os, environ=variables, sched_getaffinity=lambda process: range(64)),
    ):
        assert (Options().cores, Options(jobs=99).cores) == (expected, 99)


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


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_do_each_task_once_and_stop_at_a_failure(threads):
    done = []
    workers.thread_each(done.append, (number for number in range(5000)), threads)
    assert sorted(done) == list(range(5000))
    with pytest.raises(ZeroDivisionError):
        workers.thread_each(lambda number: 1 / (number - 700), itertools.count(), threads)
