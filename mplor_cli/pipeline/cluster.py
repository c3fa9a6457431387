"""Reach a Dask scheduler, or start workers through a batch system."""

import pickle
import re
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from mplor_cli.config.schema import Cluster
from mplor_cli.errors import ConfigError, MplorError
from mplor_cli.version import __version__

_QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "htcondor": "HTCondorCluster"}
_CONNECT_SECONDS = 15
_POLL_SECONDS = 2


def _typed(value: Any) -> Any:
    """The config keeps scalars as text; dask-jobqueue wants numbers and booleans."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, str) and re.fullmatch(r"0|[1-9]\d*", value):
        return int(value)
    return {"true": True, "false": False}.get(value.lower(), value) if isinstance(value, str) else value


def batch_cluster(settings: Cluster) -> Any:
    import dask_jobqueue

    name = next(name for name in _QUEUES if getattr(settings, name) is not None)
    arguments = _typed(getattr(settings, name))
    arguments.setdefault("processes", arguments.get("cores"))
    arguments["scheduler_options"] = {"dashboard_address": None, "dashboard": False} | arguments.get(
        "scheduler_options", {}
    )
    try:
        return getattr(dask_jobqueue, _QUEUES[name])(**arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ConfigError(
            f"cluster.{name}: {' '.join(str(error).split())[:300]}; the keys are those of dask-jobqueue"
        ) from error


def connect(settings: Cluster, stack: ExitStack) -> Any:
    """A client with at least one worker. `stack` closes it, and cancels the batch jobs."""
    try:
        import distributed

        target: Any = settings.scheduler or stack.enter_context(batch_cluster(settings))
    except ImportError as error:
        raise MplorError("a cluster needs Dask; run pip install distributed dask-jobqueue") from error
    try:
        client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise MplorError(
            f"{settings.scheduler}: no Dask scheduler answers there; start one, or check the address"
        ) from error
    if settings.scheduler is None:
        try:
            target.scale(jobs=settings.jobs)
            target.sync(target._correct_state)  # submits now, so that a refusal shows
        except (OSError, RuntimeError) as error:
            raise MplorError(
                f"the batch system took no job ({' '.join(str(error).split())[:300]}); check the cluster section"
            ) from error
    _wait_for_worker(client, settings.wait_seconds)
    return client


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


class Call:
    """One task on the cluster. It travels as bytes, so that Dask does not look into its arguments."""

    def __init__(self, client: Any, function: Callable[[Any], Any], task: Any, wait_seconds: float) -> None:
        self._client, self._wait_seconds = client, wait_seconds
        self._future = client.submit(_run_pickled, __version__, pickle.dumps((function, task)), pure=False)

    def result(self) -> Any:
        while True:
            try:
                return self._future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if self._future.status == "error":
                    raise
                _wait_for_worker(self._client, self._wait_seconds)


@contextmanager
def failures_reported() -> Iterator[None]:
    import distributed

    try:
        yield
    except distributed.KilledWorker as error:
        raise MplorError("one task outlived several Dask workers; give them more memory or time") from error
    except (CancelledError, distributed.comm.CommClosedError) as error:
        raise MplorError("the Dask scheduler went away; start it again and rerun") from error
