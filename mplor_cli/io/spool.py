"""Park a stream of objects in a scratch file of our own, and read it back in order."""

import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Spool(Generic[Item]):
    """It holds no open file, so it can be handed to another process."""

    def __init__(self, scratch: Path, items: Iterable[Item] = ()) -> None:
        descriptor, name = tempfile.mkstemp(prefix="spool-", dir=scratch)
        os.close(descriptor)
        self._path = Path(name)
        self.extend(items)

    def extend(self, items: Iterable[Item]) -> None:
        with self._path.open("ab") as file:
            for item in items:
                pickle.dump(item, file, protocol=pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[Item]:
        with self._path.open("rb") as file:
            while file.peek(1):
                yield pickle.load(file)

    def drain(self) -> Iterator[Item]:
        """Read it for the last time."""
        yield from self
        self.discard()

    def discard(self) -> None:
        self._path.unlink()
