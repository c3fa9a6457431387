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
    """The cores that this process may use: the least of its CPU affinity, a batch grant and its cgroup quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = (
        _first_number("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
        _first_number("NCPUS", "PBS_NUM_PPN", "PBS_NP"),  # PBS
        _first_number("NSLOTS"),  # Grid Engine
        _first_number("LSB_DJOB_NUMPROC"),  # LSF
        _from_htcondor(),
    )
    return min([affinity, *filter(None, granted), *_quotas()])


def _first_number(*variables: str) -> int | None:
    """The value, at least 1, of the first of these environment variables that holds a whole number."""
    for name in variables:
        value = os.environ.get(name, "").strip()
        if re.fullmatch("[0-9]{1,9}", value):
            return max(int(value), 1)
    return None


def _text(path: Path | str) -> str:
    """A file's text, which is empty if it cannot be read."""
    try:
        return Path(path).read_text(errors="replace")
    except OSError:
        return ""


def _from_htcondor() -> int | None:
    """The cores that HTCondor granted: by the slot's description, or else the job's, or else its limit for OpenMP."""
    for variable, key in (("MACHINE", "Cpus"), ("JOB", "CpusProvisioned"), ("JOB", "RequestCpus")):
        description = _text(os.environ.get(f"_CONDOR_{variable}_AD", ""))
        if match := re.search(rf"(?im)^{key} *= *(\d+) *$", description):
            return int(match[1])
    in_job = any(f"_CONDOR_{name}" in os.environ for name in ("SLOT", "SCRATCH_DIR", "JOB_AD"))
    return _first_number("OMP_NUM_THREADS") if in_job else None


def _quotas() -> Iterator[int]:
    """The CPU quotas of this process's cgroup and of each above it, in cores. A part of a core counts as a core."""
    memberships = re.findall(r"(?m)^\d+:([^:]*):/(.*)$", _text(_OWN_GROUPS))
    if not memberships:
        memberships = [("", "")]  # the root group of version 2
    for controllers, group_path in memberships:
        if not controllers:  # cgroups version 2
            root = _GROUPS
            files = ["cpu.max"]
        elif "cpu" in controllers.split(","):  # version 1
            root = _GROUPS / "cpu"
            files = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        for group in (Path(group_path), *Path(group_path).parents):
            with contextlib.suppress(ValueError, ZeroDivisionError):  # no file, or no limit
                text = " ".join(_text(root / group / name) for name in files)
                quota_us, period_us = map(int, text.split())
                if quota_us > 0:
                    yield math.ceil(quota_us / period_us)
