"""Which of a Dask cluster's workers holds which share of some data, and the tasks that go to the shares.

Dask would move a task to whichever worker is free, and its data with it. Here a task goes to the worker that has its
files, and `kept_shares.py` says what the tasks are.
"""

import contextlib
import functools
import math
import shutil
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from pathlib import Path
from typing import Any, NamedTuple

from mplor_cli.base.errors import MplorError
from mplor_cli.running.cluster import OUTLIVED, POLL_SECONDS, Connection, RemoteCall, failures_reported, wait_for_worker

#: A pass is given up once it has lost the same share with this many workers.
_MOST_LOSSES = 4
#: Gives the function to call with a worker's folder, from some shares' numbers and those that the worker lacks.
CallFor = Callable[[list[int], set[int]], Callable[[Path], Any]]


class Slot(NamedTuple):
    """One thread of a worker."""

    address: str
    thread: int


def balanced(owners: list[Slot | None], slots: list[Slot]) -> list[Slot]:
    """Give each share to one of the slots, so that they have equally many. As many as can stay with their owners.

    The last shares move first, since they are made last.
    """
    fewest, with_one_more = divmod(len(owners), len(slots))
    held = Counter(owners)
    fullest_first = sorted(slots, key=lambda slot: -held[slot])
    room = Counter({slot: fewest + (place < with_one_more) for place, slot in enumerate(fullest_first)})
    staying: dict[int, Slot] = {}
    for number, owner in enumerate(owners):
        if owner is not None and room[owner] > 0:
            staying[number] = owner
            room[owner] -= 1
    free_places = room.elements()
    return [staying[number] if number in staying else next(free_places) for number in range(len(owners))]


def _in_own_folder(folder_name: str, call: Callable[[Path], Any]) -> Any:
    """Call a function on a worker, with a folder on that worker's own disk."""
    from distributed import get_worker

    return call(Path(get_worker().local_directory, folder_name))


def _delete_folder(folder_name: str, dask_worker: Any) -> None:
    shutil.rmtree(Path(dask_worker.local_directory, folder_name), ignore_errors=True)


def _free_bytes(dask_worker: Any) -> int:
    return shutil.disk_usage(dask_worker.local_directory).free


def free_bytes(connection: Connection) -> int:
    """The free space on the disks of the workers that are there now. Those on one machine count once."""
    from distributed.comm import get_address_host

    with failures_reported():
        by_worker = connection.client.run(_free_bytes, on_error="ignore")
    return sum({get_address_host(address): free for address, free in by_worker.items()}.values())


class Holders:
    """The workers that hold so many shares, each in a folder of this name."""

    def __init__(self, connection: Connection, shares: int, folder_name: str) -> None:
        self._connection = connection
        self._folder_name = folder_name
        self._owners: list[Slot | None] = [None] * shares
        #: The files that have been made, as (worker's address, share's number).
        self._files: set[tuple[str, int]] = set()

    def _slots(self) -> list[Slot]:
        """The threads of the workers that are there now. If there is none, it waits for one."""
        client, wait_seconds, _ = self._connection
        while not (threads := client.nthreads()):
            wait_for_worker(client, wait_seconds)
        return [Slot(address, thread) for address, count in sorted(threads.items()) for thread in range(count)]

    def results(self, call_for: CallFor, tasks_each: int) -> Iterator[tuple[int, Any]]:
        """Work on every share once, in about so many tasks for each slot.

        Yields each task's number of shares and its result, as they come.
        """
        waiting = set(range(len(self._owners)))
        running: dict[Slot, tuple[RemoteCall, list[int]]] = {}
        losses: Counter[int] = Counter()

        def cancel_running() -> None:
            for call, _ in running.values():
                call.cancel()

        with failures_reported(), contextlib.ExitStack() as at_end:
            at_end.callback(cancel_running)
            while waiting or running:
                slots = self._slots()
                for slot in set(running) - set(slots):
                    call, numbers = running.pop(slot)
                    call.cancel()
                    waiting.update(numbers)
                    losses.update(numbers)
                if max(losses.values(), default=0) >= _MOST_LOSSES:
                    raise MplorError(OUTLIVED)

                for slot, numbers in self._next_shares(waiting, slots, tasks_each).items():
                    if slot not in running:
                        running[slot] = self._submitted(call_for, slot, numbers), numbers
                        waiting.difference_update(numbers)

                wait([call.outcome for call, _ in running.values()], POLL_SECONDS, FIRST_COMPLETED)
                for slot, (call, numbers) in list(running.items()):
                    if call.outcome.done():
                        del running[slot]
                        self._files.update((slot.address, number) for number in numbers)
                        yield len(numbers), call.outcome.result()

    def _next_shares(self, waiting: set[int], slots: list[Slot], tasks_each: int) -> dict[Slot, list[int]]:
        """Share the work out anew, and return the waiting shares that each slot's next task would take."""
        owners = balanced(self._owners, slots)
        self._owners = list(owners)
        most = math.ceil(len(owners) / len(slots) / tasks_each)
        by_slot: dict[Slot, list[int]] = {}
        for number in sorted(waiting):
            by_slot.setdefault(owners[number], []).append(number)
        return {slot: numbers[:most] for slot, numbers in by_slot.items()}

    def _submitted(self, call_for: CallFor, slot: Slot, numbers: list[int]) -> RemoteCall:
        """Start the task for some shares on a slot's worker."""
        missing = {number for number in numbers if (slot.address, number) not in self._files}
        function = functools.partial(_in_own_folder, self._folder_name)
        return RemoteCall(self._connection, function, call_for(numbers, missing), small=True, worker=slot.address)

    def discard(self) -> None:
        """Delete the shares' files on all the workers that can still be reached."""
        client = self._connection.client
        if any(self._owners) and client.status == "running":
            with contextlib.suppress(OSError):
                client.run(_delete_folder, self._folder_name, on_error="ignore")
        self._owners = [None] * len(self._owners)
        self._files.clear()
