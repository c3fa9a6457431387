"""The scratch space and the cores that a step's images may use."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from mplor_cli.running.options import Options
from mplor_cli.running.workers import Result, Task, Workers, thread_each, thread_map


class Resources(NamedTuple):
    """A folder for working files, the workers, and the options that the step is run with."""

    scratch: Path
    workers: Workers
    options: Options

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Do the tasks on threads on this machine, and give the results in the tasks' order."""
        return thread_map(function, tasks, self.workers.cores)

    def each(self, function: Callable[[Task], object], tasks: Iterable[Task]) -> None:
        """Do the tasks in any order, on threads on this machine."""
        thread_each(function, tasks, self.workers.cores)
