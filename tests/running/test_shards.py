"""Shards, and merging them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from job_files import EXAMPLES, FILES, TREES, assert_as_one_core, run_shards
from support import (
    ONE_CORE,
    SAMPLES,
    assert_same_trees,
    config,
)

import mplor_cli
from mplor_cli import ConfigError, InputError, Options
from mplor_cli.running.options import parse_shard


def test_shards_count_from_one_and_cover_every_file_once():
    for files in range(1, 12):
        for total in range(1, files + 1):
            shares = [parse_shard(f"{number}/{total}").share(files) for number in range(1, total + 1)]
            assert [index for share in shares for index in share] == list(range(files))
            assert all(shares)


@pytest.mark.parametrize("text", ["0/3", "4/3", "1/0", "3", "-1/3", "a/b", "", "/3"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(ConfigError, match="I from 1 to N"):
        parse_shard(text)


def array_task(*values):
    return {
        f"SLURM_ARRAY_TASK_{key}": str(v) for key, v in zip(("ID", "MIN", "MAX", "COUNT", "STEP"), values, strict=False)
    }


@pytest.mark.parametrize(
    ("task", "expected"),
    [
        ((0, 0, 3, 4, 1), (1, 4)),
        ((4, 1, 4, 4), (4, 4)),
        ((20, 10, 40, 4, 10), (2, 4)),
        ((3, 1, 7, 3, 1), "gaps"),
        ((), "no job array"),
    ],
)
def test_slurm_variables_give_the_shard(monkeypatch, task, expected):
    for name in array_task(*range(5)):
        monkeypatch.delenv(name, raising=False)
    for name, value in array_task(*task).items():
        monkeypatch.setenv(name, value)
    if isinstance(expected, str):
        with pytest.raises(ConfigError, match=expected):
            parse_shard("slurm")
    else:
        assert parse_shard("slurm") == expected


def test_shards_merged_in_any_order_equal_one_run(whole, jobs):
    parts = run_shards(jobs, (3, 1, 2), 3)
    summary = mplor_cli.merge(["part_2.root", "part_3.root", "part_1.root"], "all.root")
    mplor_cli.merge("pairs_part_*.root", "pairs.root")
    assert_as_one_core(whole)
    for key in ("singles", "doubles", "triples", "assigned"):
        assert summary[key] == sum(part[key] for part in parts)
    mplor_cli.merge("part_*.root", "merged.Cdh", config("scanner=petcoil2"))
    mplor_cli.export(whole / "all.root", "exported.Cdh", config("scanner=petcoil2"))
    assert Path("merged.Cdf").read_bytes() == Path("exported.Cdf").read_bytes()


@pytest.mark.slow
def test_each_step_can_be_sharded(whole, jobs):
    for number in (1, 2):
        mplor_cli.blur(jobs, "blurred_{shard}.root", config(), options=Options(jobs=1, shard=f"{number}/2"))
        mplor_cli.coincide(f"blurred_{number}.root", f"grouped_{number}.root", config(), options=ONE_CORE)
    mplor_cli.merge(["grouped_2.root", "grouped_1.root"], "grouped.root")
    mplor_cli.assign("grouped.root", "all.root", config(), doubles="pairs.root", options=ONE_CORE)
    assert_same_trees(whole / "all.root", "all.root", *TREES)


@pytest.mark.skipif(not shutil.which("bash"), reason="the examples are bash scripts")
@pytest.mark.slow
def test_the_array_example_works(whole, jobs):
    Path("config.yaml").write_text("isotope: Na-22\n")
    Path("mplor").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m mplor_cli "$@"\n')
    Path("mplor").chmod(0o755)
    environment = os.environ | {"PATH": f"{Path.cwd()}{os.pathsep}{os.environ['PATH']}"}
    for task in (0, 1):
        command = ["bash", EXAMPLES / "array.sbatch", "config.yaml", jobs]
        subprocess.run(command, env=environment | array_task(task, 0, 1, 2, 1), check=True, timeout=240)
    subprocess.run(["bash", EXAMPLES / "merge.sbatch"], env=environment, check=True, timeout=240)
    assert_as_one_core(whole, "listmode.root", "doubles.root")


def test_merge_refuses_shards_that_do_not_belong_together(jobs):
    run_shards(jobs, (1, 3), 3)
    with pytest.raises(InputError, match="3 shards, of which 2 did not come"):
        mplor_cli.merge("part_*.root", "all.root")
    shutil.copy("part_1.root", "copy.root")
    with pytest.raises(InputError, match=r"shard 1/3, as is"):
        mplor_cli.merge(["part_*.root", "copy.root"], "all.root")
    with pytest.raises(InputError, match="kind differs"):
        mplor_cli.merge(["part_1.root", "pairs_part_3.root"], "all.root")
    for files, total, settings, cause in [
        (jobs, 3, ["coincide.window_ns=4"], "coincide"),
        (jobs, 3, ["assign.method=benchmark"], "assign"),
        (jobs, 3, ["seed=2"], "seed"),
        (jobs, 4, [], "number of shards"),
        ("jobs/job_1*.root", 3, [], "list of inputs"),
    ]:
        run_shards(files, [2], total, *settings, force=True)
        with pytest.raises(InputError, match=f"{cause} differs"):
            mplor_cli.merge("part_*.root", "all.root")
    assert not Path("all.root").exists()


def test_shards_that_cannot_work_are_refused(jobs):
    with pytest.raises(ConfigError, match="no more shards than files"):
        run_shards(jobs, [1], FILES + 1)
    with pytest.raises(ConfigError, match="separate"):
        run_shards(jobs, [1], 2, "input.combine=sequence")
    with pytest.raises(ConfigError, match="add --shard"):
        mplor_cli.run(jobs, "part_{shard}.root", config())
    with pytest.raises(ConfigError, match="--save-model"):
        run_shards(jobs, [1], 2, "assign.method=physical")


def test_physical_shards_share_a_saved_model(jobs):
    physical = "assign.method=physical"
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "fit.root", config(physical), save_model="m.json", options=ONE_CORE)
    mplor_cli.run(jobs, "one.root", config(physical, "assign.model=m.json"), options=ONE_CORE)
    run_shards(jobs, (1, 2), 2, physical, "assign.model=m.json")
    mplor_cli.merge("part_*.root", "all.root")
    assert_same_trees("one.root", "all.root", *TREES)
