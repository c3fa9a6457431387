"""Two jobs with one output, and a scratch disk that fills."""

import errno
import fcntl
import os
import resource
import subprocess
from pathlib import Path

import pytest
from support import COMMAND, SAMPLE, mplor, read_record

from mplor_cli import MplorError
from mplor_cli.running import claims
from mplor_cli.running.outputs import Outputs

OUT = Path("new/out.txt")


@pytest.mark.parametrize("force", [(), ("--force",)])
@pytest.mark.slow
def test_of_two_jobs_that_write_one_output_one_fails(force):
    command = [*COMMAND, "simulate", "-o", "new/out.root", "--set", "isotope=Na-22", "--set", "simulate.seconds=300"]
    with (
        subprocess.Popen([*command, *force, "--set", "seed=1"], stderr=subprocess.PIPE, text=True) as first,
        subprocess.Popen([*command, *force, "--set", "seed=2"], stderr=subprocess.PIPE, text=True) as second,
    ):
        messages = first.communicate()[1] + second.communicate()[1]
    assert sorted([first.returncode, second.returncode]) == [0, 1]
    assert "new/out.root: another job" in messages
    assert read_record("new/out.root")["config"]["seed"] == 1 + first.returncode
    assert os.listdir("new") == ["out.root"]


def test_the_second_job_fails_before_any_work(monkeypatch):
    monkeypatch.setattr(claims, "_PATIENCE_S", 0)
    with Outputs([OUT], force=True) as first:
        first.stage(OUT).write_text("first")
        with pytest.raises(MplorError, match="another job is writing it"), Outputs([OUT], force=True):
            pass
    assert (OUT.read_text(), os.listdir("new")) == ("first", ["out.txt"])


def test_without_locks_the_job_that_ends_last_fails(monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    with pytest.raises(MplorError, match="another job wrote it"), Outputs([OUT], force=False) as slow:
        slow.stage(OUT).write_text("slow")
        with Outputs([OUT], force=False) as quick:
            quick.stage(OUT).write_text("quick")
    assert (OUT.read_text(), os.listdir("new")) == ("quick", ["out.txt"])


def test_a_full_scratch_disk_is_named_and_not_the_outputs():
    """A limit on the size of files stands in for it. The triples wait in scratch space for the physical model."""
    arguments = ("run", SAMPLE, "--set", "isotope=I-124", "--set", "assign.method=physical", "-o")
    assert mplor(*arguments, "warm.lm").returncode == 0
    done = mplor(
        *arguments,
        "out/triples.lm",
        env=os.environ | {"MPLOR_SCRATCH": "elsewhere"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40_000,) * 2),
    )
    assert done.returncode == 1
    assert done.stderr.startswith(f"mplor: error: {Path('elsewhere').absolute()}: the scratch space")
    assert "MPLOR_SCRATCH" in done.stderr
    assert list(Path().glob("out/*")) == os.listdir("elsewhere") == []


@pytest.mark.parametrize(("number", "is_full"), [(errno.ENOSPC, True), (errno.EDQUOT, True), (errno.EIO, False)])
def test_only_a_full_disk_is_blamed_on_the_disks_space(number, is_full):
    with pytest.raises(MplorError, match=os.strerror(number)) as caught, Outputs([OUT], force=False):
        raise OSError(number, os.strerror(number), "input.root")
    assert ("check the disk's space" in str(caught.value)) == is_full
    assert ("input.root" in str(caught.value)) != is_full
