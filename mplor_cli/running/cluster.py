"""Reach a Dask scheduler, or start workers through a batch system."""

import pickle
import re
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from mplor_cli.base.errors import ConfigError, MplorError, warn
from mplor_cli.base.version import __version__
from mplor_cli.running.renewal import Renewal, lifetime_s, time_limit_s
from mplor_cli.setup.config.cluster import Cluster

#: dask-jobqueue's class for each batch system.
_CLUSTER_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "htcondor": "HTCondorCluster"}
#: The scheduler's options that say where it listens.
_ADDRESS_KEYS = {"host", "interface"}
_CONNECT_SECONDS = 15
POLL_SECONDS = 2
#: A task is given up once the worker jobs have ended more often than this, on average, while it was waited for.
_MOST_GENERATIONS = 3
OUTLIVED = "one task outlived several Dask workers; give them more memory or time"


def _typed(value: Any) -> Any:
    """Convert the config's text into the whole numbers and booleans that dask-jobqueue wants, at any depth."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"0|[1-9]\d*", value):
        return int(value)
    return {"true": True, "false": False}.get(value.lower(), value)


def _one_line(message: str) -> str:
    """Another program's message, on one line and cut short."""
    return " ".join(message.split())[:300]


def _noting_refusals(job_class: Any, refusals: list[str]) -> Any:
    """A subclass of dask-jobqueue's job that adds the batch system's refusal to `refusals`.

    A job that raised the refusal would leave a cluster that never closes.
    """
    from distributed import Status

    class CarefulJob(job_class):
        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                stderr = str(error).rpartition("stderr:")[2]
                refusals.append(_one_line(stderr))
                self.status = Status.running  # Dask insists; with no job id there is nothing to cancel

        async def close(self) -> None:
            await super().close()
            self.status = Status.closed

    return CarefulJob


def _setting(system: str, arguments: dict[str, Any], key: str) -> Any:
    """One of dask-jobqueue's settings: from `arguments`, or else from the site's `jobqueue.yaml`."""
    import dask

    section = arguments.get("config_name") or system
    return arguments.get(key) or dask.config.get(f"jobqueue.{section}.{key}", None)


def _scheduler_options(system: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The scheduler's options: the config's over the site's, key by key, and by default no dashboard.

    `host` and `interface` both say where the scheduler listens, so either in the config replaces both of the site's.
    """
    from_config = arguments.get("scheduler_options") or {}
    from_site = _setting(system, arguments | {"scheduler_options": None}, "scheduler_options") or {}
    replaced = _ADDRESS_KEYS if _ADDRESS_KEYS & set(from_config) else ()
    from_site = {key.replace("-", "_"): value for key, value in from_site.items() if key not in replaced}
    return {"dashboard_address": None, "dashboard": False} | from_site | from_config


def _give_lifetime(cluster: Any, system: str) -> float | None:
    """Have the workers retire before their job's time limit, and return their lifetime in seconds.

    It does nothing, and returns None, if no limit can be read or the user has given a lifetime.
    """
    limit_s = time_limit_s(cluster.job_script(), system)
    options = cluster.new_spec["options"]
    extra = _setting(system, options, "worker_extra_args") or []
    if limit_s is None or "--lifetime" in str(extra) or not isinstance(extra, list | tuple):
        return None
    options["worker_extra_args"] = [*extra, "--lifetime", f"{lifetime_s(limit_s):.1f}s"]
    return lifetime_s(limit_s)


def batch_cluster(settings: Cluster, refusals: list[str]) -> tuple[Any, float | None]:
    """Start a dask-jobqueue cluster with no jobs yet. Returns it, and its workers' lifetime in seconds or None.

    Each job that the batch system later refuses adds its message to `refusals`.
    """
    import dask_jobqueue

    system = next(system for system in _CLUSTER_CLASSES if getattr(settings, system) is not None)
    cluster_class = getattr(dask_jobqueue, _CLUSTER_CLASSES[system])
    arguments = _typed(getattr(settings, system))
    needed = ["cores", "memory"]
    if system == "htcondor":
        needed.append("disk")
    missing = [key for key in needed if not _setting(system, arguments, key)]
    if missing:
        raise ConfigError(
            f"cluster.{system}: a worker job needs its {' and '.join(missing)}; set cluster.{system}.{missing[0]}, or "
            "give it in Dask's jobqueue.yaml"
        )
    try:
        arguments["processes"] = _setting(system, arguments, "processes") or _setting(system, arguments, "cores")
        arguments["scheduler_options"] = _scheduler_options(system, arguments)
        cluster = cluster_class(job_cls=_noting_refusals(cluster_class.job_cls, refusals), **arguments)
    except (TypeError, ValueError, RuntimeError, KeyError, AttributeError) as error:
        raise ConfigError(f"cluster.{system}: {_one_line(str(error))}; the keys are those of dask-jobqueue") from error
    return cluster, _give_lifetime(cluster, system)


class Connection(NamedTuple):
    """An open connection to a Dask cluster."""

    client: Any
    wait_seconds: float  # how long to wait while there is no worker
    renewal: Renewal | None  # replaces the batch jobs that end; None with a scheduler that the user started


def connect(settings: Cluster, stack: ExitStack) -> Connection:
    """Connect to the cluster, and wait for one worker. `stack` closes the client, and cancels the batch jobs."""
    refusals: list[str] = []
    target: Any  # a scheduler's address, or a cluster of batch jobs
    life_s: float | None = None
    try:
        import dask
        import distributed

        if settings.scheduler:
            target = settings.scheduler
        else:
            target, life_s = batch_cluster(settings, refusals)
    except ImportError as error:
        raise MplorError("a cluster needs Dask; run pip install distributed dask-jobqueue") from error
    # Tasks carry images, which Dask would take for a mistake.
    stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}))
    if settings.scheduler is None:
        stack.enter_context(target)
    try:
        client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise MplorError(
            f"{settings.scheduler}: no Dask scheduler answers there; start one, or check the address"
        ) from error
    renewal = None
    if settings.scheduler is None:
        _submit(target, settings.jobs, refusals)
        renewal = Renewal(target, settings.jobs, life_s)
        stack.callback(renewal.stop)
    wait_for_worker(client, settings.wait_seconds)
    return Connection(client, settings.wait_seconds, renewal)


def _submit(cluster: Any, jobs: int, refusals: list[str]) -> None:
    """Submit the worker jobs. It is an error if all are refused, and a warning if some are."""
    cluster.scale(jobs=jobs)
    cluster.sync(cluster._correct_state)  # submits now, so that a refusal shows
    if len(refusals) >= jobs:
        raise MplorError(f"the batch system took no job ({refusals[0]}); check the cluster section")
    if refusals:
        warn(
            f"the batch system refused {len(refusals)} of {jobs} jobs ({refusals[0]}); the rest do the work",
            casts_doubt=False,
        )


def wait_for_worker(client: Any, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError as error:
        raise MplorError(
            f"no Dask worker joined within {seconds:g} s; start some, or raise cluster.wait_seconds"
        ) from error


def _run_pickled(version: str, call: bytes) -> Any:
    """Run a pickled function and task on a worker, which must have the caller's `version` of mplor."""
    if version != __version__:
        raise MplorError(f"a Dask worker has mplor {__version__}, not {version}; install the same release everywhere")
    function, task = pickle.loads(call)
    return function(task)


class RemoteCall:
    """One task on the cluster. It travels as bytes, so that Dask does not look into its arguments.

    A `small` result is fetched as soon as it is there, since it would be lost with its worker. `outcome` is then a
    plain future of it. With a `worker`'s address, no other may run the task.
    """

    def __init__(
        self, connection: Connection, function: Callable[[Any], Any], task: Any, small: bool, worker: str | None = None
    ) -> None:
        self._connection = connection
        call = pickle.dumps((function, task))
        self._remote = connection.client.submit(_run_pickled, __version__, call, pure=False, workers=worker)
        self.outcome: Any = Future() if small else self._remote
        if small:
            self._remote.add_done_callback(self._fetch)

    def _fetch(self, remote: Any) -> None:
        try:
            self.outcome.set_result(remote.result())
        except BaseException as error:
            self.outcome.set_exception(error)
        remote.release()

    def cancel(self) -> None:
        """Tell the scheduler that the result is no longer wanted."""
        self._remote.release()

    def result(self) -> Any:
        """Wait for the task's result. Gives up if no worker comes, or if the task outlives several of them."""
        client, wait_seconds, renewal = self._connection
        generations_before = renewal.generations if renewal else 0.0
        while renewal is None or renewal.generations <= generations_before + _MOST_GENERATIONS:
            has_failed = self._remote.status == "error"
            try:
                return self.outcome.result(timeout=POLL_SECONDS)
            except TimeoutError:
                if has_failed:  # the task's own error, and not the end of this wait
                    raise
            wait_for_worker(client, wait_seconds)
        raise MplorError(OUTLIVED)


@contextmanager
def failures_reported() -> Iterator[None]:
    """Turn Dask's failures within the block into errors that name the cause and the cure."""
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise MplorError(OUTLIVED) from error
    except FileNotFoundError as error:
        raise MplorError(
            f"{error.filename}: a Dask worker cannot find it; the inputs, the output's folder and MPLOR_SCRATCH "
            "must be on a file system that the workers share"
        ) from error
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise MplorError("the Dask scheduler went away; start it again and rerun") from error
