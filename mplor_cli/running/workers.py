"""Run tasks on threads, local processes or Dask. Results always come back in the tasks' order."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

from mplor_cli.base.errors import MplorError
from mplor_cli.setup.config.cluster import Cluster

Task = TypeVar("Task")
Result = TypeVar("Result")


def _in_order(
    submit: Callable[[Task], Any], tasks: Iterable[Task], ahead: Callable[[], int], cancels: bool = False
) -> Iterator[Any]:
    """Only a few results wait at a time, so memory stays bounded. `cancels` those that are not asked for in the end."""
    futures: deque[Any] = deque()
    try:
        for task in tasks:
            futures.append(submit(task))
            if len(futures) > ahead():
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        for future in futures if cancels else ():
            future.cancel()


def thread_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], threads: int, spare: int = 0
) -> Iterator[Result]:
    """For work that releases the GIL. `spare` more results may wait, for a caller that is busy at times."""
    if threads == 1:
        yield from map(function, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _in_order(lambda task: pool.submit(function, task), tasks, lambda: threads + spare)
    finally:
        pool.shutdown(cancel_futures=True)


def thread_each(function: Callable[[Task], object], tasks: Iterable[Task], threads: int) -> None:
    """As `thread_map`, for many short tasks with no results or order. Each thread, and the caller, takes its own."""
    waiting = iter(tasks)
    turn = threading.Lock()
    ended = threading.Event()

    def work() -> None:
        try:
            while not ended.is_set():
                with turn:
                    taken = list(itertools.islice(waiting, 1))
                if not taken:
                    return
                function(*taken)
        finally:
            ended.set()

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work) for _ in range(threads - 1)]
        work()
    for other in others:
        other.result()


def _start_worker(parent: int) -> None:
    """The parent handles Ctrl-C. A worker whose parent was killed follows it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _losses_reported() -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool as error:
        raise MplorError("a worker process was killed, probably for lack of memory; try fewer --jobs") from error


class Workers:
    """Local processes, or a Dask cluster if the config names one. Nothing starts until it is needed."""

    def __init__(self, cores: int, cluster: Cluster) -> None:
        self.cores = cores
        self._cluster = cluster
        self.remote = any(
            kind is not None for kind in (cluster.scheduler, cluster.slurm, cluster.pbs, cluster.htcondor)
        )
        self._pool: Any = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """`function` and the tasks must be picklable, and a task must bear being run twice."""
        if self.remote:
            yield from self._dask_map(function, tasks, small=True)
        elif self.cores == 1:
            yield from map(function, tasks)
        else:
            yield from self._process_map(function, tasks)

    def spread(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """As `map`, for work that releases the GIL and gives large results. On this machine it takes threads."""
        return self._dask_map(function, tasks, small=False) if self.remote else thread_map(function, tasks, self.cores)

    def start(self, function: Callable[[Task], Result], task: Task) -> Callable[[], Result]:
        """Hand a task to an idle core of this machine, if there may be one. The answer gives its result."""
        if self.remote or self.cores == 1:
            return partial(function, task)
        with _losses_reported():
            return _losses_reported()(self._processes().submit(function, task).result)

    def _processes(self) -> Any:
        if self._pool is None:
            # Forked workers start at once, and a user's script needs no __main__ guard.
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            self._pool = ProcessPoolExecutor(self.cores, context, _start_worker, (os.getpid(),))
            self._stack.callback(self._stop_processes)
        return self._pool

    def _process_map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        with _losses_reported():
            yield from _in_order(partial(self._processes().submit, function), tasks, lambda: 2 * self.cores)

    def _stop_processes(self) -> None:
        processes = list((self._pool._processes or {}).values())
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
        # A worker that died while it sent a result would leave the pool's thread waiting for the rest.
        self._pool._result_queue._writer.close()
        self._pool.shutdown(cancel_futures=True)

    def _dask_map(self, function: Callable[[Task], Result], tasks: Iterable[Task], small: bool) -> Iterator[Result]:
        from mplor_cli.running import cluster

        if self._pool is None:
            self._pool = cluster.connect(self._cluster, self._stack)
        connection = self._pool
        with cluster.failures_reported():
            yield from _in_order(
                lambda task: cluster.RemoteCall(connection, function, task, small),
                tasks,
                lambda: 3 * max(sum(connection.client.nthreads().values()), 1),
                cancels=True,
            )
