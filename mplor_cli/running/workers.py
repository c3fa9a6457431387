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
    """Submit tasks and yield their results in order. Only `ahead()` of them wait at a time, which bounds memory.

    `submit` returns a future. With `cancels`, the futures that are left when the caller stops are cancelled.
    """
    futures: deque[Any] = deque()
    try:
        for task in tasks:
            futures.append(submit(task))
            if len(futures) > ahead():
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    finally:
        if cancels:
            for future in futures:
                future.cancel()


def thread_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], threads: int, spare: int = 0
) -> Iterator[Result]:
    """Map a function that releases the GIL over tasks, on threads, and yield the results in order.

    `spare` more results than there are threads may wait, for a caller that is busy at times.
    """
    if threads == 1:
        yield from map(function, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _in_order(lambda task: pool.submit(function, task), tasks, lambda: threads + spare)
    finally:
        pool.shutdown(cancel_futures=True)


def thread_each(function: Callable[[Task], object], tasks: Iterable[Task], threads: int) -> None:
    """Run a function that releases the GIL on many short tasks, in any order and with no results.

    Each thread takes the next task when it is free. The caller's thread is one of them.
    """
    waiting = iter(tasks)
    lock = threading.Lock()
    ended = threading.Event()

    def work() -> None:
        try:
            while not ended.is_set():
                with lock:
                    taken = list(itertools.islice(waiting, 1))  # the next task, or nothing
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


def _start_worker(parent_pid: int) -> None:
    """Set up a worker process. It leaves Ctrl-C to its parent, and exits if the parent is killed."""

    def exit_with_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=exit_with_parent, daemon=True).start()


@contextmanager
def _losses_reported() -> Iterator[None]:
    """Turn the death of a worker process into an error for users."""
    try:
        yield
    except BrokenProcessPool as error:
        raise MplorError("a worker process was killed, probably for lack of memory; try fewer --jobs") from error


class Workers:
    """A step's workers: local processes, or the config's Dask cluster. Nothing starts until it is needed."""

    def __init__(self, cores: int, cluster: Cluster) -> None:
        self.cores = cores
        self._cluster = cluster
        self.remote = any(
            kind is not None for kind in (cluster.scheduler, cluster.slurm, cluster.pbs, cluster.htcondor)
        )
        self._pool: Any = None  # the pool of processes or, if `remote`, the connection to the cluster
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Map a function over tasks, on processes or on the cluster, and yield the results in order.

        `function` and the tasks must be picklable, and a task must bear being run twice.
        """
        if self.remote:
            yield from self._dask_map(function, tasks, small=True)
        elif self.cores == 1:
            yield from map(function, tasks)
        else:
            yield from self._process_map(function, tasks)

    def spread(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Map like `map`, for work that releases the GIL and gives large results. Locally it runs on threads."""
        if self.remote:
            return self._dask_map(function, tasks, small=False)
        return thread_map(function, tasks, self.cores)

    def start(self, function: Callable[[Task], Result], task: Task) -> Callable[[], Result]:
        """Start one task in a local process, and return a function that waits for its result.

        With one core or a cluster, the task runs in this process instead, when that function is called.
        """
        if self.remote or self.cores == 1:
            return partial(function, task)
        with _losses_reported():
            future = self._processes().submit(function, task)

        def result() -> Result:
            with _losses_reported():
                return future.result()

        return result

    def _processes(self) -> Any:
        """The pool of local processes, which is started on first use."""
        if self._pool is None:
            # Forked workers start at once, and a user's script needs no __main__ guard.
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            self._pool = ProcessPoolExecutor(self.cores, context, initializer=_start_worker, initargs=(os.getpid(),))
            self._stack.callback(self._stop_processes)
        return self._pool

    def _process_map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        with _losses_reported():
            yield from _in_order(partial(self._processes().submit, function), tasks, lambda: 2 * self.cores)

    def _stop_processes(self) -> None:
        """Kill the local processes, without waiting for their tasks to end."""
        processes = list((self._pool._processes or {}).values())
        for process in processes:
            process.kill()
        for process in processes:
            process.join()
        # A worker that died while it sent a result would leave the pool's thread waiting for the rest.
        self._pool._result_queue._writer.close()
        self._pool.shutdown(cancel_futures=True)

    def connection(self) -> Any:
        """The `cluster.Connection` of workers that are `remote`. It is made on first use."""
        from mplor_cli.running import cluster

        if self._pool is None:
            self._pool = cluster.connect(self._cluster, self._stack)
        return self._pool

    def at_exit(self, clear_up: Callable[[], object]) -> None:
        """Have a function called at the end, while the workers that have been started are still there."""
        self._stack.callback(clear_up)

    def _dask_map(self, function: Callable[[Task], Result], tasks: Iterable[Task], small: bool) -> Iterator[Result]:
        """Map over the cluster. `RemoteCall` explains `small`."""
        from mplor_cli.running import cluster

        connection = self.connection()

        def tasks_ahead() -> int:
            worker_threads = sum(connection.client.nthreads().values())  # workers come and go
            return 3 * max(worker_threads, 1)

        with cluster.failures_reported():
            yield from _in_order(
                lambda task: cluster.RemoteCall(connection, function, task, small),
                tasks,
                tasks_ahead,
                cancels=True,
            )
