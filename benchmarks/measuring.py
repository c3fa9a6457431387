"""What a whole process costs, under this release or an earlier one."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).absolute().parent
MPLOR = [sys.executable, "-m", "mplor_cli"]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float  # of the largest process
    scratch_mb: float


def _size_mb(folder: str) -> float:
    total = 0
    for root, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                total += os.stat(Path(root, name)).st_size
    return total / 1e6


def _once(command: list[str], folder: Path, variables: Mapping[str, str]) -> Cost:
    def watch() -> None:
        while not done.wait(0.5):
            sizes_mb.append(_size_mb(scratch))

    with tempfile.TemporaryFile() as messages, tempfile.TemporaryDirectory(dir=folder) as scratch:
        done = threading.Event()
        sizes_mb = [0.0]
        start = time.perf_counter()
        environment = os.environ | {"MPLOR_SCRATCH": scratch} | dict(variables)
        process = subprocess.Popen(command, stdout=messages, stderr=messages, env=environment, cwd=folder)
        threading.Thread(target=watch, daemon=True).start()
        _, status, usage = os.wait4(process.pid, 0)
        done.set()
        if status:
            messages.seek(0)
            sys.exit(f"{' '.join(command[:4])} failed:\n{messages.read().decode()[-2000:]}")
        return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, max(sizes_mb))


def measure(*command: object, repeats: int = 1, folder: Path | None = None, **variables: str) -> Cost:
    """The fastest of some runs, in a folder and with further variables in its environment."""
    return min(_once(list(map(str, command)), folder or Path.cwd(), variables) for _ in range(repeats))


def make(task: str, *arguments: object) -> None:
    """In a process of its own: a child would inherit this one's peak memory."""
    measure(sys.executable, HERE / "inputs.py", task, *arguments)


def show(label: str, cost: Cost, remark: str = "") -> None:
    print(
        f"  {label:<26}{cost.seconds:8.2f} s{cost.cpu_seconds:8.2f} s CPU{cost.peak_mb:7.0f} MB   {remark}", flush=True
    )


def against(label: str, cost: Cost, base: Cost) -> None:
    show(label, cost, f"{cost.seconds / base.seconds:.2f} times the time, {cost.peak_mb / base.peak_mb:.2f} the memory")


def released(commit: str, folder: Path) -> Path | None:
    """A folder with an earlier release's package, for PYTHONPATH."""
    archive = subprocess.run(["git", "archive", commit, "mplor_cli"], cwd=HERE.parent, capture_output=True)
    if archive.returncode:
        print(f"  {commit} is not in this clone's history")
        return None
    (folder / commit).mkdir(exist_ok=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder / commit, check=True)
    return folder / commit
