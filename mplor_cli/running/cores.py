"""How many cores this process may use."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def allowed_cores() -> int:
    """The least of the CPU affinity, the cgroup's quota, and what a batch system granted."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = (
        _first_number("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
        _first_number("NCPUS", "PBS_NUM_PPN", "PBS_NP"),
        _first_number("NSLOTS"),
        _first_number("LSB_DJOB_NUMPROC"),
        _from_htcondor(),
    )
    return min([affinity, *filter(None, granted), *_quotas()])


def _first_number(*variables: str) -> int | None:
    values = (os.environ.get(name, "").strip() for name in variables)
    return next((max(int(value), 1) for value in values if re.fullmatch("[0-9]{1,9}", value)), None)


def _text(path: Path | str) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _from_htcondor() -> int | None:
    """The slot's description, or else the job's, or else the limit that HTCondor sets for OpenMP."""
    for variable, key in (("MACHINE", "Cpus"), ("JOB", "CpusProvisioned"), ("JOB", "RequestCpus")):
        if found := re.search(rf"(?im)^{key} *= *(\d+) *$", _text(os.environ.get(f"_CONDOR_{variable}_AD", ""))):
            return int(found[1])
    in_job = any(f"_CONDOR_{name}" in os.environ for name in ("SLOT", "SCRATCH_DIR", "JOB_AD"))
    return _first_number("OMP_NUM_THREADS") if in_job else None


def _quotas() -> Iterator[int]:
    """Of this process's cgroup and of each above it, in versions 2 and 1. A part of a core counts as a core."""
    for controllers, own in re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text(_OWN_GROUPS)) or [("", "")]:
        if controllers and "cpu" not in controllers.split(","):
            continue
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (Path(own), *Path(own).parents):
            folder = _GROUPS / ("cpu" if controllers else "") / group
            with contextlib.suppress(ValueError, ZeroDivisionError):  # no file, or no limit
                quota, period = map(int, " ".join(_text(folder / name) for name in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)
