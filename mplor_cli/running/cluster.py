"""Reach a Dask scheduler, or start workers through a batch system."""

import pickle
import re
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, cast

from mplor_cli.base.errors import ConfigError, MplorError, warn
from mplor_cli.base.version import __version__
from mplor_cli.running.renewal import Renewal, lifetime_s, time_limit_s
from mplor_cli.setup.config.cluster import Cluster

_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "htcondor": "HTCondorCluster"}
_PLACES = {"host", "interface"}
_CONNECT_SECONDS = 15
_POLL_SECONDS = 2
_MOST_GENERATIONS = 3
_OUTLIVED = "one task outlived several Dask workers; give them more memory or time"


def _typed(value: Any) -> Any:
    """The config keeps scalars as text; dask-jobqueue wants numbers and booleans."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, str) and re.fullmatch(r"0|[1-9]\d*", value):
        return int(value)
    return {"true": True, "false": False}.get(value.lower(), value) if isinstance(value, str) else value


def _careful(job_class: Any, refusals: list[str]) -> Any:
    """A kind of batch job that notes a refusal. One that raises it leaves a cluster that never closes."""
    from distributed import Status

    class CarefulJob(job_class):
        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                refusals.append(" ".join(str(error).rpartition("stderr:")[2].split())[:300])
                self.status = Status.running  # Dask insists; with no job id there is nothing to cancel

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return CarefulJob


def _site(system: str, arguments: dict[str, Any], key: str) -> Any:
    """An argument of ours, or else the site's from its `jobqueue.yaml`."""
    import dask

    return arguments.get(key) or dask.config.get(f"jobqueue.{arguments.get('config_name') or system}.{key}", None)


def _scheduler_options(system: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Ours over the site's, key by key. Either's `host` or `interface` says where the scheduler listens."""
    ours = arguments.get("scheduler_options") or {}
    sites = _site(system, arguments | {"scheduler_options": None}, "scheduler_options") or {}
    replaced = _PLACES if _PLACES & set(ours) else ()
    sites = {key.replace("-", "_"): value for key, value in sites.items() if key not in replaced}
    return {"dashboard_address": None, "dashboard": False} | sites | ours


def _give_lifetime(cluster: Any, system: str) -> float | None:
    """Have the workers retire before the time limit, unless the user has seen to that. Returns their seconds."""
    limit_s = time_limit_s(cluster.job_script(), system)
    options = cluster.new_spec["options"]
    extra = _site(system, options, "worker_extra_args") or []
    if limit_s is None or "--lifetime" in str(extra) or not isinstance(extra, list | tuple):
        return None
    options["worker_extra_args"] = [*extra, "--lifetime", f"{lifetime_s(limit_s):.1f}s"]
    return lifetime_s(limit_s)


def batch_cluster(settings: Cluster, refusals: list[str]) -> tuple[Any, float | None]:
    """A scheduler with no jobs yet, and its workers' lifetime. Each job that is refused adds to `refusals`."""
    import dask_jobqueue

    name = next(name for name in _QUEUES if getattr(settings, name) is not None)
    kind = getattr(dask_jobqueue, _QUEUES[name])
    arguments = _typed(getattr(settings, name))
    needed = ("cores", "memory", *["disk"] * (name == "htcondor"))
    if missing := [key for key in needed if not _site(name, arguments, key)]:
        raise ConfigError(
            f"cluster.{name}: a worker job needs its {' and '.join(missing)}; set cluster.{name}.{missing[0]}, or "
            "give it in Dask's jobqueue.yaml"
        )
    try:
        arguments["processes"] = _site(name, arguments, "processes") or _site(name, arguments, "cores")
        arguments["scheduler_options"] = _scheduler_options(name, arguments)
        cluster = kind(job_cls=_careful(kind.job_cls, refusals), **arguments)
    except (TypeError, ValueError, RuntimeError, KeyError, AttributeError) as error:
        raise ConfigError(
            f"cluster.{name}: {' '.join(str(error).split())[:300]}; the keys are those of dask-jobqueue"
        ) from error
    return cluster, _give_lifetime(cluster, name)


class Connection(NamedTuple):
    client: Any
    wait_seconds: float
    renewal: Renewal | None  # of the jobs that we submit ourselves


def connect(settings: Cluster, stack: ExitStack) -> Connection:
    """A client with at least one worker. `stack` closes it, and cancels the batch jobs."""
    refusals: list[str] = []
    try:
        import distributed

        target, life_s = (settings.scheduler, None) if settings.scheduler else batch_cluster(settings, refusals)
    except ImportError as error:
        raise MplorError("a cluster needs Dask; run pip install distributed dask-jobqueue") from error
    if settings.scheduler is None:
        stack.enter_context(cast(Any, target))
    try:
        client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise MplorError(
            f"{settings.scheduler}: no Dask scheduler answers there; start one, or check the address"
        ) from error
    renewal = None
    if settings.scheduler is None:
        _submit(target, settings.jobs, refusals)
        stack.callback((renewal := Renewal(target, settings.jobs, life_s)).stop)
    _wait_for_worker(client, settings.wait_seconds)
    return Connection(client, settings.wait_seconds, renewal)


def _submit(cluster: Any, jobs: int, refusals: list[str]) -> None:
    cluster.scale(jobs=jobs)
    cluster.sync(cluster._correct_state)  # submits now, so that a refusal shows
    if len(refusals) >= jobs:
        raise MplorError(f"the batch system took no job ({refusals[0]}); check the cluster section")
    if refusals:
        warn(
            f"the batch system refused {len(refusals)} of {jobs} jobs ({refusals[0]}); the rest do the work",
            casts_doubt=False,
        )


def _wait_for_worker(client: Any, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError as error:
        raise MplorError(
            f"no Dask worker joined within {seconds:g} s; start some, or raise cluster.wait_seconds"
        ) from error


def _run_pickled(version: str, call: bytes) -> Any:
    if version != __version__:
        raise MplorError(f"a Dask worker has mplor {__version__}, not {version}; install the same release everywhere")
    function, task = pickle.loads(call)
    return function(task)


class RemoteCall:
    """One task on the cluster. It travels as bytes, so that Dask does not look into its arguments.

    A `small` result is fetched as soon as it is there, since it would be lost with its worker.
    """

    def __init__(self, connection: Connection, function: Callable[[Any], Any], task: Any, small: bool) -> None:
        self._connection = connection
        self._remote = connection.client.submit(_run_pickled, __version__, pickle.dumps((function, task)), pure=False)
        self._outcome: Any = Future() if small else self._remote
        if small:
            self._remote.add_done_callback(self._fetch)

    def _fetch(self, remote: Any) -> None:
        try:
            self._outcome.set_result(remote.result())
        except BaseException as error:
            self._outcome.set_exception(error)
        remote.release()

    def cancel(self) -> None:
        self._remote.release()

    def result(self) -> Any:
        client, wait_seconds, renewal = self._connection
        before = renewal.generations if renewal else 0.0
        while not (renewal and renewal.generations > before + _MOST_GENERATIONS):
            has_failed = self._remote.status == "error"
            try:
                return self._outcome.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if has_failed:
                    raise
            _wait_for_worker(client, wait_seconds)
        raise MplorError(_OUTLIVED)


@contextmanager
def failures_reported() -> Iterator[None]:
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise MplorError(_OUTLIVED) from error
    except FileNotFoundError as error:
        raise MplorError(
            f"{error.filename}: a Dask worker cannot find it; the inputs, the output's folder and MPLOR_SCRATCH "
            "must be on a file system that the workers share"
        ) from error
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise MplorError("the Dask scheduler went away; start it again and rerun") from error
