"""Dask and batch systems. Everything that listens is on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from job_files import EXAMPLES, SCAN, assert_as_one_core
from support import (
    COMMAND,
    assert_same_trees,
    mplor,
)

LOOPBACK = "{host: 127.0.0.1, dashboard_address: '127.0.0.1:0'}"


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
from mplor_cli.events import stream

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
    script = "from mplor_cli.running import cluster; cluster._CONNECT_SECONDS = 0.2; import mplor_cli.commands.main"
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
