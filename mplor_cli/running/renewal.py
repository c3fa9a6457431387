"""Retire a batch system's worker jobs before their time is up, and replace those that end."""

import asyncio
import re
import time
from typing import Any

_POLL_S = 0.25
#: A worker that vanished early may be restarting, and a queue that refused a job may have room later.
_RESTART_S = 5.0
_RETRY_S = 60.0
#: How a job script states its time limit. HTCondor's first two are its own, and the others are common at its sites.
_LIMITS = {
    "slurm": r"^#SBATCH.*?\s(?:--time[=\s]|-t)\s*['\"]?([^\s'\"]+)",
    "pbs": r"^#PBS.*?\bwalltime=['\"]?([\d:]+)",
    "htcondor": r"^(?i:allowed_(?:job|execute)_duration|(?:\+|MY\.)(?:Max|Request)Runtime)\s*=\s*(\d+)\s*$",
}


def walltime_s(text: object, system: str) -> float | None:
    """None if there is no limit that can be read."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(text).strip())):
        return None
    parts = [int(part) for part in match[2].split(":")]
    # A lone number is minutes to SLURM and seconds to PBS. After days come the hours.
    units = (
        (3600, 60, 1) if match[1] else (60,) if system == "slurm" and len(parts) == 1 else (3600, 60, 1)[-len(parts) :]
    )
    return 86_400 * int(match[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False)) or None


def time_limit_s(script: str, system: str) -> float | None:
    """From a job script's directives. As for the batch system, the last one counts."""
    found = re.findall(_LIMITS[system], script, re.MULTILINE)
    return walltime_s(found[-1], system) if found else None


def lifetime_s(limit_s: float) -> float:
    """A worker's clock starts some time after its job's, and it needs some to retire."""
    return limit_s - min(0.3 * limit_s, 120.0)


class Renewal:
    """Keeps up the number of a dask-jobqueue cluster's jobs, from within its event loop."""

    def __init__(self, cluster: Any, jobs: int, life_s: float | None) -> None:
        self._cluster = cluster
        self._jobs = jobs
        self._life_s = life_s or float("inf")
        self._seen_s: dict[str, tuple[float, float]] = {}  # each job's first and last time with a worker
        self._replaced = 0
        self._stopped = False
        cluster.loop.add_callback(self._watch)

    @property
    def generations(self) -> float:
        """How often each job has ended so far, on average."""
        return self._replaced / self._jobs

    def stop(self) -> None:
        self._stopped = True

    async def _watch(self) -> None:
        retried_s = time.monotonic()
        while not self._stopped:
            now_s = time.monotonic()
            specs = self._cluster.worker_spec
            ended = self._ended(now_s)
            self._replaced += len(ended)
            if now_s > retried_s + _RETRY_S:
                ended += [name for name, job in self._cluster.workers.items() if job.job_id is None and name in specs]
                retried_s = now_s
            for name in ended:
                specs.update(self._cluster.new_worker_spec())  # first, so that it gets a name of its own
                del specs[name]
            if ended:
                self._cluster.scale(jobs=self._jobs)
            await asyncio.sleep(_POLL_S)

    def _ended(self, now_s: float) -> list[str]:
        present = {worker["name"] for worker in self._cluster.scheduler_info["workers"].values()}
        ended = []
        for name, spec in self._cluster.worker_spec.items():
            first_s, last_s = self._seen_s.get(name, (now_s, None))
            if any(name + suffix in present for suffix in spec.get("group", [""])):
                self._seen_s[name] = first_s, now_s
            elif last_s is not None and (last_s - first_s > 0.8 * self._life_s or now_s > last_s + _RESTART_S):
                ended.append(name)
        return ended
