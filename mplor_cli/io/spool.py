"""Park a stream of objects in a scratch file of our own, and read it back in order."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

from mplor_cli.base.errors import MplorError
from mplor_cli.running.outputs import FULL_DISK

Item = TypeVar("Item")


@contextmanager
def fullness_reported(scratch: Path) -> Iterator[None]:
    """Turn a full disk into an error that names the scratch space, which may be on another disk than the output."""
    try:
        yield
    except OSError as error:
        if error.errno not in FULL_DISK:
            raise
        raise MplorError(
            f"{scratch.parent}: the scratch space for working files is full ({error.strerror}); free some there, or "
            "set MPLOR_SCRATCH to a folder on a larger disk"
        ) from error


class Spool(Generic[Item]):
    """A sequence of objects, pickled into a scratch file. It can be read many times.

    It holds no open file, so it can be handed to another process.
    """

    def __init__(self, scratch: Path, items: Iterable[Item] = ()) -> None:
        with fullness_reported(scratch):
            descriptor, name = tempfile.mkstemp(prefix="spool-", dir=scratch)
        os.close(descriptor)
        self._path = Path(name)
        self.extend(items)

    def extend(self, items: Iterable[Item]) -> None:
        """Append items to the file."""
        with fullness_reported(self._path.parent), self._path.open("ab") as file:
            for item in items:
                pickle.dump(item, file, protocol=pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[Item]:
        with self._path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)

    def drain(self) -> Iterator[Item]:
        """Read the items for the last time, and then delete the file."""
        yield from self
        self.discard()

    def discard(self) -> None:
        """Delete the file."""
        self._path.unlink()
