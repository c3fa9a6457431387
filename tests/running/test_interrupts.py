"""Signals, full disks, and many jobs that start at once."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from support import COMMAND, ROOT, SAMPLES, assert_same_trees, mplor

pytestmark = pytest.mark.skipif(os.name != "posix", reason="signals and limits are POSIX's")

SAMPLE = SAMPLES / "na22_x50_z0.root"
SETTINGS = ("--set", "isotope=Na-22", "--set", "scanner=petcoil2")
#: The command, but it stops for good once it has written some events, and says so. Its pool always starts.
STALLING = """
import pathlib, time
from mplor_cli.commands.main import main
from mplor_cli.events import steps
from mplor_cli.events import stream

def stalled(pieces):
    for piece in pieces:
        yield piece
        if piece.tree == "Doubles" and len(piece.table["time1"]):
            pathlib.Path("stalled").touch()
            while True:
                time.sleep(0.05)

write = steps.write_pieces
steps.write_pieces = lambda pieces, *rest: write(stalled(pieces), *rest)
stream._SINGLES_WORTH_PROCESSES = 0
main()
"""
#: The signal arrives while Python runs a finalizer, which drops exceptions.
IN_A_FINALIZER = """
import signal, time
import mplor_cli
from mplor_cli.commands.main import main

class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def simulate(**arguments):
    Doomed()
    while True:
        time.sleep(0.05)

mplor_cli.simulate = simulate
main()
"""


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


@contextmanager
def started(*command, **options):
    """In a process group of its own."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **pipes, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)


def ended(process):
    """Workers hold the pipes too, so this returns only when they have all gone."""
    errors = process.communicate(timeout=200)[1]
    return process.returncode, errors.strip()


def older_output(name):
    Path("out").mkdir()
    Path("out", name).write_text("older")
    return Path("out", name)


@contextmanager
def in_mid_write(output, **options):
    copies = [shutil.copy(SAMPLES / "i124_x50_z0_delayed.root", f"job{number}.root") for number in range(3)]
    arguments = ("run", *copies, "-o", output, "--doubles", "out/doubles.Cdh", "--force", "--jobs", 2, *SETTINGS)
    with started(sys.executable, "-c", STALLING, *arguments, **options) as process:
        wait_until(lambda: Path("stalled").exists() or process.poll() is not None)
        assert list(Path("out").glob(".mplor-*/partial-*")), ended(process)
        yield process


@pytest.mark.parametrize(
    ("number", "send"),
    [(signal.SIGINT, "killpg"), (signal.SIGTERM, "kill"), (signal.SIGTERM, "killpg")],
    ids=["Ctrl-C", "TERM", "TERM to all, as SLURM sends it"],
)
def test_a_signal_stops_the_workers_and_leaves_nothing(number, send):
    output = older_output("triples.root")
    with in_mid_write(output, env=os.environ | {"MPLOR_SCRATCH": "scratch"}) as process:
        assert list(Path("scratch").glob(".mplor-*/*"))
        getattr(os, send)(process.pid, number)
        code, errors = ended(process)
    assert (code, errors.splitlines()[-1]) == (130, "mplor: interrupted")
    assert "Traceback" not in errors
    assert [path.read_text() for path in Path("out").iterdir()] == ["older"]
    assert not list(Path("scratch").iterdir())


@pytest.mark.slow
def test_simulate_can_be_interrupted():
    arguments = ("simulate", "-o", "scan.root", "--set", "simulate.seconds=20000", "--jobs", 2, *SETTINGS)
    with started(*COMMAND, *arguments) as process:
        wait_until(lambda: any(path.stat().st_size > 100_000 for path in Path().glob(".mplor-*/partial-*")))
        process.terminate()
        assert ended(process) == (130, "mplor: interrupted")
    assert not list(Path().iterdir())


def test_a_signal_during_a_finalizer_is_not_lost():
    with started(sys.executable, "-c", IN_A_FINALIZER, "simulate", "-o", "scan.root") as process:
        assert ended(process) == (130, "mplor: interrupted")


@pytest.mark.slow
def test_kill_leaves_no_output_and_no_worker():
    output = older_output("triples.root")
    with in_mid_write(output) as process:
        process.kill()
        assert ended(process)[0] == -signal.SIGKILL
    assert [path.name for path in Path("out").iterdir() if not path.name.startswith(".mplor-")] == [output.name]
    assert output.read_text() == "older"


@pytest.mark.parametrize("suffix", [".root", ".lm", ".Cdh", ".petsird"])
@pytest.mark.slow
def test_a_full_disk_leaves_the_older_output(suffix):
    import resource

    if suffix == ".petsird":
        pytest.importorskip("petsird")
    output = older_output(f"triples{suffix}")
    arguments = ("run", SAMPLE, "--jobs", 1, "--force", *SETTINGS)
    if suffix == ".root":  # so that the kernels are cached
        assert mplor(*arguments, "-o", "warm.root").returncode == 0
    done = mplor(*arguments, "-o", output, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40_000,) * 2))
    assert done.returncode == 1
    assert done.stderr == f"mplor: error: {output}: not written (File too large); check the disk's space and quota\n"
    assert [path.read_text() for path in Path("out").iterdir()] == ["older"]


@pytest.mark.slow
def test_jobs_that_start_at_once_share_an_empty_cache_and_leave_the_install_alone():
    install, cache = Path("install").absolute(), Path("cache").absolute()
    shutil.copytree(ROOT / "mplor_cli", install / "mplor_cli", ignore=shutil.ignore_patterns("__pycache__"))
    before = set(install.rglob("*"))
    environment = os.environ | {"PYTHONPATH": str(install), "MPLOR_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = (*COMMAND, "run", SAMPLE, "--jobs", 1, *SETTINGS, "-o")
    with ExitStack() as stack:
        processes = [stack.enter_context(started(*command, f"out/{n}.root", env=environment)) for n in range(3)]
        assert [ended(process) for process in processes] == [(0, "")] * 3
    compiled = {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
    with started(*command, "out/3.root", env=environment) as process:
        assert ended(process) == (0, "")
    assert compiled
    assert compiled == {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}
    assert set(install.rglob("*")) == before
    assert sorted(os.listdir("out")) == [f"{number}.root" for number in range(4)]
    for number in range(3):
        assert_same_trees("out/3.root", f"out/{number}.root", "Coincidences", "Rejected")
