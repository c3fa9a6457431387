"""Shares of some data, each made into a file by one worker, which keeps it for all the later passes.

Locally the workers are threads, and the files are in the scratch space. On a cluster each worker has the files of its
own shares on its own disk, so a pass sends it only a function and gets back only a result. If a worker goes, others
make its shares again. If more come, they take over some.
"""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from mplor_cli.running.workers import Result, Workers, thread_map

Share = TypeVar("Share")
Made = TypeVar("Made")
#: A worker makes its shares in about this many tasks, so that progress shows.
_MAKING_TASKS = 20
#: Some shares' numbers, each with the share itself if its file has yet to be made, and else with None.
Wanted = list[tuple[int, Any]]


def _work(
    make: Callable[[Any, Path], Any] | None, use: Callable[[list[Path]], Any] | None, folder: Path, wanted: Wanted
) -> Any:
    """Make the files that are missing. Returns the result of `use` on all the files, or else what each making gave."""
    folder.mkdir(exist_ok=True)
    made = [(number, make(share, folder / str(number))) for number, share in wanted if make and share is not None]
    return use([folder / str(number) for number, _ in wanted]) if use else made


class KeptShares(Generic[Share, Made]):
    """Some shares, and their files. `make` writes a share's file, and returns what the caller wants to know of it.

    The shares, `make` and every function that is used on the files must be picklable.
    """

    def __init__(
        self, shares: Sequence[Share], make: Callable[[Share, Path], Made], workers: Workers, scratch: Path
    ) -> None:
        self._shares = shares
        self._make = make
        self._cores = workers.cores
        self._holders = None
        #: The folder of the files, if they are on this machine.
        self.folder: Path | None = None
        if workers.remote:
            from mplor_cli.running.holders import Holders

            self._holders = Holders(workers.connection(), len(shares), f"mplor-{uuid.uuid4().hex}")
            workers.at_exit(self.discard)
        else:
            self.folder = Path(tempfile.mkdtemp(prefix="shares-", dir=scratch))

    def made(self) -> Iterator[tuple[int, Made]]:
        """Make all the files. Yields each share's number with what `make` returned, in any order."""
        for _, results in self._results(None, _MAKING_TASKS):
            yield from results

    def used(self, use: Callable[[list[Path]], Result]) -> Iterator[tuple[int, Result]]:
        """Make one pass over the files, by calling `use` on a few at a time. Yields how many each had, and its result.

        A cluster's worker takes all its files at once, so that only one result travels.
        """
        return self._results(use, tasks_each=1)

    def _results(self, use: Callable[[list[Path]], Any] | None, tasks_each: int) -> Iterator[tuple[int, Any]]:
        """Make or use all the files. On a cluster each thread does that in about so many tasks."""
        if self._holders:
            return self._holders.results(partial(self._call, use), tasks_each)

        def work(number: int) -> tuple[int, Any]:
            return 1, self._call(use, [number], missing=set() if use else {number})(self.folder)

        return thread_map(work, range(len(self._shares)), self._cores)

    def _call(self, use: Callable[[list[Path]], Any] | None, numbers: list[int], missing: set[int]) -> Any:
        """The function of a worker's folder that works on some shares. `make` travels only if a file is missing."""
        wanted = [(number, self._shares[number] if number in missing else None) for number in numbers]
        return partial(_work, self._make if missing else None, use, wanted=wanted)

    def discard(self) -> None:
        """Delete the files."""
        if self._holders:
            self._holders.discard()
        elif self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
