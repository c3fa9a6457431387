"""Shards, merge, reruns and Dask. Everything that listens is on 127.0.0.1."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import (
    COMMAND,
    ONE_CORE,
    ROOT,
    SAMPLES,
    assert_same_trees,
    config,
    mplor,
    read_record,
    read_tree,
    write_root,
)

import mplor_cli
from mplor_cli import ConfigError, InputError, MplorError, Options
from mplor_cli.pipeline import inputs, stream, workers
from mplor_cli.pipeline.options import parse_shard

TREES = ("Coincidences", "Rejected", "Delayed")
FILES = 5
SCAN = ("simulate.seconds=0.5",)
LOOPBACK = "{host: 127.0.0.1, dashboard_address: '127.0.0.1:0'}"
EXAMPLES = ROOT / "docs" / "examples"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A folder with job files whose clocks and ids all start at 0, and what one core makes of them."""
    folder = tmp_path_factory.mktemp("whole")
    (folder / "jobs").mkdir()
    for number in range(FILES):
        mplor_cli.simulate(folder / "scan.root", config(*SCAN, f"seed={FILES - number}"), options=ONE_CORE)
        table = read_tree(folder / "scan.root", "Singles")
        del table["inputID"]
        write_root(folder / "jobs" / f"job_{8 + number}.root", table)
    mplor_cli.run(
        folder / "jobs/*.root", folder / "all.root", config(), doubles=folder / "pairs.root", options=ONE_CORE
    )
    return folder


@pytest.fixture
def jobs(whole):
    shutil.copytree(whole / "jobs", "jobs")
    return "jobs/*.root"


def run_shards(jobs, numbers, total, *settings, output="part_{shard}.root", **options):
    return [
        mplor_cli.run(
            jobs,
            output,
            config(*settings),
            doubles=f"pairs_{output}",
            options=Options(jobs=1, shard=f"{number}/{total}", **options),
        )
        for number in numbers
    ]


def assert_as_one_core(whole, triples="all.root", doubles="pairs.root"):
    assert len(read_tree(triples, "Coincidences")["time1"]) > 100
    assert_same_trees(whole / "all.root", triples, *TREES)
    assert_same_trees(whole / "pairs.root", doubles, "Coincidences", "Delayed")
    for key in ("counts", "acquisitions"):
        assert read_record(triples)[key] == read_record(whole / "all.root")[key]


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


def test_cores_respect_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert (Options().cores, Options(jobs=3).cores) == (1, 3)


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


def test_each_step_can_be_sharded(whole, jobs):
    for number in (1, 2):
        mplor_cli.blur(jobs, "blurred_{shard}.root", config(), options=Options(jobs=1, shard=f"{number}/2"))
        mplor_cli.coincide(f"blurred_{number}.root", f"grouped_{number}.root", config(), options=ONE_CORE)
    mplor_cli.merge(["grouped_2.root", "grouped_1.root"], "grouped.root")
    mplor_cli.assign("grouped.root", "all.root", config(), doubles="pairs.root", options=ONE_CORE)
    assert_same_trees(whole / "all.root", "all.root", *TREES)


@pytest.mark.skipif(not shutil.which("bash"), reason="the examples are bash scripts")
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


def test_a_shard_is_skipped_only_if_nothing_changed(jobs):
    def skipped(*settings, **options):
        return run_shards(jobs, [1], 2, *settings, **options)[0].get("skipped", False)

    first = run_shards(jobs, [1], 2)[0]
    assert run_shards(jobs, [1], 2)[0] == first | {"skipped": True}
    assert skipped("input.chunk_rows=77")
    assert not skipped(force=True)
    Path("pairs_part_1.root").unlink()
    assert not skipped()
    with pytest.raises(MplorError, match="--resume or --force"):
        skipped("seed=2")
    assert not skipped("seed=2", resume=True)
    shutil.copy("jobs/job_11.root", "jobs/job_12.root")  # another shard's
    assert skipped("seed=2")
    shutil.copy("jobs/job_11.root", "jobs/job_8.root")
    assert not skipped("seed=2", resume=True)


@pytest.mark.parametrize("lost", ["out.Cdf", "out_castor/scanner/petcoil2.lut", "out.Cdh"])
def test_resume_redoes_an_output_that_lost_a_file(jobs, lost):
    def skipped():
        return "skipped" in mplor_cli.run(
            jobs, "out.Cdh", config("scanner=petcoil2"), options=Options(jobs=1, resume=True)
        )

    assert [skipped(), skipped()] == [False, True]
    content = Path(lost).read_bytes()
    Path(lost).unlink()
    assert not skipped()
    assert Path(lost).read_bytes() == content


def test_resume_never_replaces_a_strangers_file(jobs):
    Path("out.root").write_text("a thesis")
    with pytest.raises(MplorError, match="--force"):
        mplor_cli.run(jobs, "out.root", config(), options=Options(jobs=1, resume=True))
    assert Path("out.root").read_text() == "a thesis"


@pytest.mark.parametrize("processes", [False, True], ids=["threads", "processes"])
def test_all_cores_equal_one(whole, jobs, monkeypatch, processes):
    calls, original = [], workers.Workers._process_map
    monkeypatch.setattr(workers.Workers, "_process_map", lambda *given: calls.append(1) or original(*given))
    monkeypatch.setattr(stream, "_SINGLES_WORTH_PROCESSES", 0 if processes else 10**9)
    monkeypatch.setattr(inputs, "_PROBES_WORTH_PROCESSES", 0 if processes else 10**9)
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


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


@contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


#: Loaded by each worker. The first to finish a task's file while `trap` exists is killed before it can say so.
TRAP = """
import os, signal
from mplor_cli.pipeline import stream

def trapped(*arguments, original=stream._spooled):
    result = original(*arguments)
    try:
        os.unlink("trap")
    except FileNotFoundError:
        return result
    os.kill(os.getpid(), signal.SIGKILL)

stream._spooled = trapped
"""


@contextmanager
def dask_cluster(folder):
    """A scheduler's address and two worker processes, whose folder is not the client's."""
    folder.mkdir()
    (folder / "trap.py").write_text(TRAP)
    shared = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    shared += ("--scheduler-file", "scheduler.json")
    where = {"cwd": folder, "stderr": subprocess.DEVNULL, "env": os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}}
    worker = (sys.executable, "-m", "distributed.cli.dask_worker", *shared, "--no-nanny", "--nthreads", 1)
    with ExitStack() as stack:
        stack.enter_context(
            started(sys.executable, "-m", "distributed.cli.dask_scheduler", *shared, "--port", 0, **where)
        )
        processes = [stack.enter_context(started(*worker, "--preload", "trap.py", **where)) for _ in range(2)]
        file = folder / "scheduler.json"
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield json.loads(file.read_text())["address"], processes


def test_dask_equals_one_core_though_a_worker_is_killed(whole, jobs):
    pytest.importorskip("distributed")
    with dask_cluster(Path("dask").absolute()) as (address, processes):
        assert address.startswith("tcp://127.0.0.1:")
        shared = ("--set", "isotope=Na-22", "--set", "cluster.wait_seconds=200", "--scheduler", address)
        done = mplor("simulate", "-o", "scan.root", "--set", *SCAN, *shared)
        assert (done.returncode, done.stderr) == (0, "")
        assert_same_trees(whole / "scan.root", "scan.root", "Singles")
        endless = ("simulate", "-o", "long/scan.root", "--set", "simulate.seconds=20000")
        with started(*COMMAND, *endless, *shared, stderr=subprocess.PIPE, text=True) as process:
            wait_until(lambda: any(path.stat().st_size > 100_000 for path in Path("long").glob("*/partial-*")))
            process.terminate()
            assert process.communicate(timeout=200)[1].strip() == "mplor: interrupted"
        assert (process.returncode, os.listdir("long")) == (130, [])
        Path("dask/trap").touch()
        done = mplor("run", jobs, "-o", "all.root", "--doubles", "pairs.root", *shared)
        assert (done.returncode, done.stderr) == (0, "")
        assert {process.poll() for process in processes} == {None, -9}
    assert_as_one_core(whole)
    assert not list(Path().glob(".mplor-*"))


def test_a_scheduler_that_is_not_there_is_named():
    pytest.importorskip("distributed")
    script = "from mplor_cli.pipeline import cluster; cluster._CONNECT_SECONDS = 0.2; import mplor_cli.commands.main"
    script += "; mplor_cli.commands.main.main()"
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        arguments = ["simulate", "-o", "scan.root", "--set", "isotope=Na-22", "--scheduler", address]
        done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=240)
    assert done.returncode == 1
    assert done.stderr.startswith(f"mplor: error: {address}: no Dask scheduler")
    assert not list(Path().iterdir())


def with_batch_system(commands, *arguments):
    """Run `simulate` with shell scripts in place of the batch system's commands."""
    pytest.importorskip("dask_jobqueue")
    Path("bin").mkdir()
    for name, script in commands.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    environment = os.environ | {"PATH": f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}"}
    return mplor("simulate", "-o", "scan.root", "--set", "isotope=Na-22", *arguments, env=environment)


@pytest.mark.parametrize(
    ("section", "submit", "cancel", "keys", "lines"),
    [
        ("slurm", "sbatch", "scancel", "queue: short", ["#SBATCH -p short", "#SBATCH --cpus-per-task=2"]),
        ("pbs", "qsub", "qdel", "queue: short", ["#PBS -q short", "ncpus=2"]),
        ("htcondor", "condor_submit", "condor_rm", "disk: 1GB", ["RequestCpus", "MY.DaskWorkerCores = 2"]),
    ],
)
def test_a_batch_section_submits_job_scripts_and_cancels_them(section, submit, cancel, keys, lines):
    answer = "1 job(s) submitted to cluster 41." if section == "htcondor" else "41"
    commands = {
        submit: f'for last; do :; done; cat "$last" >> scripts; echo "{answer}"',
        cancel: 'echo "$@" >> cancelled',
    }
    settings = f"{{cores: 2, memory: 2GB, {keys}, scheduler_options: {LOOPBACK}}}"
    done = with_batch_system(commands, "--set", f"cluster={{jobs: 2, wait_seconds: 0.2, {section}: {settings}}}")
    assert done.returncode == 1
    assert done.stderr.startswith("mplor: error: no Dask worker joined")
    for line in [*lines, "tcp://127.0.0.1:", "--nworkers 2"]:
        assert Path("scripts").read_text().count(line) >= 2, line
    assert Path("cancelled").read_text().count("41") == 2


def test_a_refused_job_ends_the_run_with_the_reason():
    arguments = ("-c", EXAMPLES / "dask-slurm.yaml", "--set", f"cluster.slurm.scheduler_options={LOOPBACK}")
    done = with_batch_system({"sbatch": "echo invalid partition >&2; exit 1"}, *arguments)
    assert done.returncode == 1
    assert done.stderr == "mplor: error: the batch system took no job (invalid partition); check the cluster section\n"


def test_a_misspelt_batch_key_is_a_config_error():
    settings = f"cluster.slurm={{cores: 1, memory: 1GB, qeue: short, scheduler_options: {LOOPBACK}}}"
    done = with_batch_system({"sbatch": "exit 1"}, "--set", settings)
    assert done.returncode == 2
    assert "qeue" in done.stderr
    assert "Traceback" not in done.stderr
