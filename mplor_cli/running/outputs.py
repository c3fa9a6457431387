"""Outputs that appear whole or not at all, and scratch space beside them."""

import errno
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import TracebackType
from typing import Self

from mplor_cli.base.errors import ConfigError, MplorError
from mplor_cli.running.claims import Claim

#: The system's errors that more space, or a larger quota, would cure.
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _identity_of(path: Path) -> object:
    """What all the names of one file have in common: its inode, or its resolved path if it does not exist yet."""
    if not path.exists():
        return path.resolve()
    status = path.stat()
    return status.st_dev, status.st_ino


def _cause_of(error: OSError) -> str:
    """The end of a message about an output that this error kept from being written."""
    if error.errno in FULL_DISK:
        return f" ({error.strerror}); check the disk's space and quota"
    cause = error.strerror or str(error)
    if error.filename is None:
        return f", since the system reported: {cause}"
    return f", since {error.filename} could not be used ({cause}); check that file and its folder"


@contextmanager
def temporary_scratch() -> Iterator[Path]:
    """A temporary folder for work that has no output to put its files beside. It is in MPLOR_SCRATCH, if set."""
    parent = os.environ.get("MPLOR_SCRATCH") or None  # an empty value is as good as none
    if parent is not None:
        os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".mplor-", dir=parent) as folder:
        yield Path(folder)


class Outputs:
    """A step's output files, as a context manager.

    They are written under temporary names, and renamed together when the block ends without error.
    """

    def __init__(
        self, paths: Iterable[Path], force: bool, inputs: Iterable[Path] = (), replaceable: Collection[Path] = ()
    ) -> None:
        """Announce the `paths`. With `force` any file may be replaced, and otherwise only the `replaceable` ones.

        None of the `inputs` is ever replaced.
        """
        self._force = force
        self._inputs = set(map(_identity_of, inputs))
        self._replaceable = replaceable
        self._paths: dict[Path, int] = {}  # each output's place in the order
        self._identities: set[object] = set()
        self._outdated: list[Path] = []
        self._folders: dict[Path, Path] = {}  # the temporary folder within each folder that is in use
        self._staged: dict[Path, Path] = {}  # each output's temporary path
        self._claims: list[Claim] = []
        self.announce(paths)
        self._locked = self._claims[:]  # outputs that are announced later go with these, and need no lock of their own

    def announce(self, paths: Iterable[Path]) -> None:
        """Add paths to the outputs. One that is taken, is an input, or is named twice is refused at once."""
        for path in paths:
            identity = _identity_of(path)
            if identity in self._identities:
                raise ConfigError(f"{path}: two outputs would have this name; give them different names")
            if identity in self._inputs:
                raise MplorError(f"{path}: the output is also an input; choose another name")
            if path.exists() and not path.is_file():
                raise MplorError(f"{path}: exists and is not a plain file; give the output a file's name")
            self._claims.append(Claim(path))
            if path.exists() and not (self._force or path in self._replaceable):
                raise MplorError(f"{path}: the output exists; pass --force to replace it, or choose another name")
            self._paths[path] = len(self._paths)
            self._identities.add(identity)

    def supersede(self, paths: Iterable[Path]) -> None:
        """Have an earlier run's files deleted once the outputs are in place.

        The caller must know that mplor wrote them. Those that are outputs or inputs of this run stay.
        """
        self._outdated += [path for path in paths if _identity_of(path) not in self._inputs]

    @property
    def _first(self) -> Path:
        return next(iter(self._paths))

    def __enter__(self) -> Self:
        try:
            self._lock()
        except BaseException:
            self._clear()
            raise
        return self

    def _lock(self) -> None:
        for claim in self._locked:
            claim.lock()

    def _clear(self) -> None:
        """Remove the temporary folders, and release the locks."""
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
        for claim in self._locked:
            claim.release()

    def _temporary_folder(self, parent: Path) -> Path:
        """The temporary folder within `parent`. Both are made on first use."""
        if parent not in self._folders:
            try:
                parent.mkdir(parents=True, exist_ok=True)
                self._folders[parent] = Path(tempfile.mkdtemp(prefix=".mplor-", dir=parent))
            except OSError as error:
                raise MplorError(f"{parent}: cannot write here ({error.strerror}); choose another folder") from error
            self._lock()  # a lock could not be taken while its folder was missing
        return self._folders[parent]

    def stage(self, path: Path) -> Path:
        """The temporary path at which to write what will become `path`."""
        assert path in self._paths, f"{path} was not announced"
        folder = path.absolute().parent
        nearest = next(parent for parent in (folder, *folder.parents) if parent.exists())
        # A new folder below one that is in use is made only at the end, so that a failure does not leave it.
        temporary = self._temporary_folder(nearest if nearest in self._folders else folder)
        self._staged[path] = temporary / f"partial-{self._paths[path]}-{path.name[-60:]}"
        return self._staged[path]

    @property
    def scratch(self) -> Path:
        """A folder for working files: beside the first output, or under MPLOR_SCRATCH."""
        parent = Path(os.environ.get("MPLOR_SCRATCH") or self._first.parent)
        return self._temporary_folder(parent.absolute())

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None:
                self._commit()
        finally:
            self._clear()
        if isinstance(error, OSError) and self._paths:
            raise MplorError(f"{self._first}: not written{_cause_of(error)}") from error

    def _commit(self) -> None:
        """Flush the staged files to disk, check that no other job has written the outputs, and rename them all."""
        for path, staged in self._staged.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with staged.open("rb+") as file:
                os.fsync(file.fileno())
        self._lock()
        for claim in self._claims:
            claim.check()
        # The first output comes last, so that its presence shows the others to be complete.
        for path in reversed(self._paths):
            if path in self._staged:
                os.replace(self._staged[path], path)
        for path in self._outdated:
            if path not in self._paths:
                path.unlink(missing_ok=True)
