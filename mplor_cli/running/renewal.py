"""Retire a batch system's worker jobs before their time is up, and replace those that end."""

import asyncio
import re
import time
from typing import Any

_POLL_S = 0.25
#: A worker that vanished early may be restarting. Its job counts as ended only after this long.
_RESTART_S = 5.0
#: Refused jobs are submitted again this often, since the queue may have room later.
_RETRY_S = 60.0
#: A worker that vanishes after this share of its lifetime has retired, and its job is replaced at once.
_RETIRED_SHARE = 0.8
#: How a job script states its time limit. HTCondor's first two are its own, and the others are common at its sites.
_LIMITS = {
    "slurm": r"^#SBATCH.*?\s(?:--time[=\s]|-t)\s*['\"]?([^\s'\"]+)",
    "pbs": r"^#PBS.*?\bwalltime=['\"]?([\d:]+)",
    "htcondor": r"^(?i:allowed_(?:job|execute)_duration|(?:\+|MY\.)(?:Max|Request)Runtime)\s*=\s*(\d+)\s*$",
}


def walltime_s(text: object, system: str) -> float | None:
    """The seconds in a batch system's time limit, such as 1-12:30:00. It is None if that is zero or cannot be read."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(text).strip())
    if match is None:
        return None
    days, clock = match.groups()
    parts = [int(part) for part in clock.split(":")]
    if days:  # after days come the hours
        units_s = [3600, 60, 1]
    elif system == "slurm" and len(parts) == 1:  # a lone number is minutes to SLURM, and seconds to PBS
        units_s = [60]
    else:
        units_s = [3600, 60, 1][-len(parts) :]
    total_s = sum(part * unit_s for part, unit_s in zip(parts, units_s, strict=False))
    if days:
        total_s += 86_400 * int(days)
    return total_s if total_s else None


def time_limit_s(script: str, system: str) -> float | None:
    """The time limit that a job script's directives state, if any. As for the batch system, the last one counts."""
    limits = re.findall(_LIMITS[system], script, re.MULTILINE)
    return walltime_s(limits[-1], system) if limits else None


def lifetime_s(limit_s: float) -> float:
    """How long a worker may live in a job with this time limit.

    A margin is left, since a worker's clock starts some time after its job's, and it needs some time to retire.
    """
    return limit_s - min(0.3 * limit_s, 120.0)


class Renewal:
    """Keeps up the number of a dask-jobqueue cluster's jobs, by replacing those that end.

    It runs in the cluster's event loop.
    """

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
        """Replace no more jobs."""
        self._stopped = True

    async def _watch(self) -> None:
        """Until stopped, replace the jobs that have ended, and now and then those that were refused."""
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
        """The names of the jobs whose workers have gone for good. It also notes which jobs have a worker now."""
        present = {worker["name"] for worker in self._cluster.scheduler_info["workers"].values()}
        ended = []
        for name, spec in self._cluster.worker_spec.items():
            first_s, last_s = self._seen_s.get(name, (now_s, None))
            if any(name + suffix in present for suffix in spec.get("group", [""])):
                self._seen_s[name] = first_s, now_s
            elif last_s is not None:
                has_retired = last_s - first_s > _RETIRED_SHARE * self._life_s
                if has_retired or now_s > last_s + _RESTART_S:
                    ended.append(name)
        return ended
