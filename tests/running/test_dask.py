"""Dask and batch systems. Everything that listens is on 127.0.0.1."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import nibabel
import numpy as np
import pytest
from job_files import EXAMPLES, SCAN, assert_as_one_core
from scans import SMALL, count_as_long, small_shards
from support import (
    COMMAND,
    assert_same_trees,
    config,
    mplor,
)

import mplor_cli
from mplor_cli.base.jit import cache_folder
from mplor_cli.running.renewal import time_limit_s, walltime_s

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
from mplor_cli.images.corrections import normalization
from mplor_cli.images.data import all_events

def trapped(*arguments, original=stream._spooled):
    result = original(*arguments)
    print("_spooled", file=open("calls", "a"))
    try:
        os.unlink("trap")
    except FileNotFoundError:
        return result
    os.kill(os.getpid(), signal.SIGKILL)

def noted(*arguments, original=normalization._back_projected):
    print("_back_projected", file=open("calls", "a"))
    return original(*arguments)

def trapped_pass(*arguments, original=all_events._summed):
    print("_summed", file=open("calls", "a"))
    try:
        os.unlink("trap_in_pass")
    except FileNotFoundError:
        return original(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

stream._spooled, normalization._back_projected, all_events._summed = trapped, noted, trapped_pass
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_images_are_simulated_on_the_workers_and_equal_one_machines():
    pytest.importorskip("distributed")
    scan = ("isotope=Na-22", "scanner=inveon", "simulate={seconds: 2, activity_bq: 1e5}")
    scan += ("reconstruct={voxel_mm: 8, sensitivity_lines: 1e6, calibration_decays: 1e6, iterations: 2, subsets: 1}",)
    settings = [word for one in scan for word in ("--set", one)]
    assert mplor("simulate", "-o", "singles.root", *settings).returncode == 0
    assert mplor("run", "singles.root", "-o", "triples.root", *settings).returncode == 0
    with dask_cluster(Path("dask").absolute()) as (address, _):
        for name, more in (("there", ("--scheduler", address)), ("here", ())):
            Path(name).mkdir(mode=0o700)  # a cache that has the compiled loops, and no sensitivity
            Path(name, "kernels").symlink_to(cache_folder() / "kernels")
            done = mplor(
                "reconstruct",
                "triples.root",
                "-o",
                f"{name}.nii",
                *settings,
                *more,
                env=os.environ | {"MPLOR_CACHE": name},
            )
            assert (done.returncode, done.stderr) == (0, "")
    assert set(Path("dask/calls").read_text().split()) == {"_spooled", "_back_projected"}
    here, there = (nibabel.load(f"{name}.nii").get_fdata() for name in ("here", "there"))
    np.testing.assert_allclose(there, here, atol=1e-4 * here.max())


@pytest.mark.slow
def test_a_long_scans_shards_give_the_same_images_on_dask_though_a_worker_is_killed(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    count_as_long(monkeypatch)
    triples, doubles = small_shards(tmp_path)
    options = mplor_cli.Options(jobs=1)
    mplor_cli.unmix(triples, "here", config(*SMALL), doubles=doubles, options=options)
    with dask_cluster(Path("dask").absolute()) as (address, processes):
        Path("dask/trap_in_pass").touch()
        settings = config(*SMALL, f"cluster.scheduler={address}")
        mplor_cli.unmix(triples, "there", settings, doubles=doubles, options=options)
        assert {process.poll() for process in processes} == {None, -9}
        assert len(list(Path("dask").rglob("mplor-*"))) == 1  # only the killed worker's shares are left
    for name in ("Na-22", "F-18"):
        here, there = (nibabel.load(f"{folder}/{name}.nii.gz").get_fdata() for folder in ("here", "there"))
        np.testing.assert_allclose(there, here, atol=2e-3 * here.max())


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
@pytest.mark.slow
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


def test_a_sites_settings_are_used_and_its_time_limit_is_seen(monkeypatch):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    Path("site").mkdir()
    Path("site/jobqueue.yaml").write_text(
        "jobqueue: {slurm: {cores: 3, memory: 3GB, job-extra-directives: ['--time=10'], scheduler-options: "
        f"{{host: 127.0.0.1, port: {port}, dashboard_address: '127.0.0.1:0'}}}}}}"
    )
    monkeypatch.setenv("DASK_CONFIG", str(Path("site").absolute()))
    commands = {"sbatch": 'cat "$1" >> scripts; echo 41', "scancel": "true"}
    done = with_batch_system(commands, "--set", "cluster={wait_seconds: 0.2, slurm: {queue: short}}")
    assert done.stderr.startswith("mplor: error: no Dask worker joined")
    for line in (f"tcp://127.0.0.1:{port} ", "--cpus-per-task=3", "--nworkers 3", "--lifetime 480.0s"):
        assert line in Path("scripts").read_text()


def test_a_job_with_no_cores_is_a_config_error():
    done = with_batch_system({}, "--set", f"cluster.slurm={{memory: 1GB, scheduler_options: {LOOPBACK}}}")
    assert done.returncode == 2
    assert "set cluster.slurm.cores" in done.stderr


@pytest.mark.parametrize(
    ("header", "system", "seconds"),
    [
        ("#SBATCH -t 00:30:00\n#SBATCH --time-min=5\n#SBATCH -J the-tracer", "slurm", 1800),
        ("#SBATCH -t 00:30:00\n#SBATCH -p long --time 1-0", "slurm", 86_400),
        ("#SBATCH -t 00:30:00\n#SBATCH --time=UNLIMITED", "slurm", None),
        ("#PBS -l walltime=00:30:00\n#PBS -l mem=2gb,walltime=2:00:00", "pbs", 7200),
        ("RequestCpus = 2\n+MaxRuntime = 900", "htcondor", 900),
        ("RequestCpus = 2", "htcondor", None),
    ],
)
def test_the_last_time_limit_of_a_job_script_counts(header, system, seconds):
    assert time_limit_s(header, system) == seconds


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


@pytest.mark.parametrize("walltime", ["00:00:07", "01:00:00"], ids=["retired", "killed early"])
@pytest.mark.slow
def test_worker_jobs_that_end_are_replaced_and_no_result_is_lost(walltime, monkeypatch):
    """The stand-in for SLURM runs a job for eight seconds."""
    pytest.importorskip("dask_jobqueue")
    Path("bin").mkdir()
    commands = {
        "sbatch": 'cp "$1" job.$$; setsid timeout -s KILL 8 bash job.$$ >/dev/null 2>&1 & echo $! | tee -a submitted',
        "scancel": 'kill -KILL "-$1"',
    }
    for name, script in commands.items():
        Path("bin", name).write_text(f"#!/bin/bash\n{script}\n")
        Path("bin", name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("DASK_TEMPORARY_DIRECTORY", str(Path().absolute()))
    private = "[--host, 127.0.0.1, --no-dashboard, --dashboard-address, '127.0.0.1:0']"
    keys = f"cores: 1, memory: 2GB, nanny: false, worker_extra_args: {private}, scheduler_options: {LOOPBACK}"
    script = f"""
import subprocess, mplor_cli
from mplor_cli.running import renewal, workers
renewal._RESTART_S = 0.5
settings = mplor_cli.load_config(overrides=["cluster={{wait_seconds: 60, slurm: {{walltime: '{walltime}', {keys}}}}}"])
with workers.Workers(1, settings.cluster) as pool:
    print(*pool.map(subprocess.getoutput, [f"sleep 0.5; echo {{n}} | tee -a done" for n in range(18)]))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=240)
    assert result.stdout.split() == [str(number) for number in range(18)], result.stderr
    jobs = len(Path("submitted").read_text().split())
    assert jobs >= 2
    assert len(Path("done").read_text().split()) <= 18 + jobs  # at most the task that each job was in is done again
    assert ("--lifetime 4.9s" in next(Path().glob("job.*")).read_text()) == (walltime == "00:00:07")


@pytest.mark.parametrize(
    ("text", "system", "seconds"),
    [
        ("30", "slurm", 1800),
        (30, "pbs", 30),
        ("30:15", "slurm", 1815),
        ("01:00:05", "pbs", 3605),
        ("2-12", "slurm", 216_000),
        ("1-00:30", "slurm", 88_200),
        ("UNLIMITED", "slurm", None),
        (0, "slurm", None),
    ],
)
def test_walltimes_read_as_their_batch_system_does(text, system, seconds):
    assert walltime_s(text, system) == seconds
