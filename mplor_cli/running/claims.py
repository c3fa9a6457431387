"""Keep two jobs from writing one output."""

import contextlib
import fcntl
import os
import time
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import MplorError

#: How long to wait for a lock. The workers of a job that was killed hold its locks for a moment longer.
_PATIENCE_S = 1.5
_CURE = "give each job its own output, with {shard} in its name if they are shards"


class _FileState(NamedTuple):
    inode: int
    size: int
    modified_ns: int


def _state_of(path: Path) -> _FileState | None:
    """What changes when a file is written or replaced. It is None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return _FileState(status.st_ino, status.st_size, status.st_mtime_ns)


class Claim:
    """One job's right to an output. Its lock ends with the job, however that ends."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first_state = _state_of(path)
        self._lock_file = path.absolute().parent / f".mplor-lock-{digest_of(path.name)}"
        self._descriptor: int | None = None

    def check(self) -> None:
        """Raise if another job has written the output since the claim was made.

        On a file system without locks, this is the only protection.
        """
        if _state_of(self._path) not in (self._first_state, None):
            raise MplorError(
                f"{self._path}: another job wrote it while this one ran, and it was left as it is; {_CURE}"
            )

    def lock(self) -> None:
        """Take the lock, if the output's folder exists yet and allows locks, and then `check` the output."""
        deadline_s = time.monotonic() + _PATIENCE_S
        while self._descriptor is None:
            try:
                self._try_lock()
            except BlockingIOError:
                if time.monotonic() > deadline_s:
                    raise MplorError(
                        f"{self._path}: another job is writing it; wait for that one, or {_CURE}"
                    ) from None
                time.sleep(0.05)
            except OSError:
                break
        self.check()

    def _try_lock(self) -> None:
        """Try once to take the lock. Raises `BlockingIOError` if it is worth trying again."""
        descriptor = os.open(self._lock_file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            state = _state_of(self._lock_file)
            if state is None or state.inode != os.fstat(descriptor).st_ino:
                raise BlockingIOError  # its last holder has just removed it
            self._descriptor = descriptor
        except BlockingIOError:
            raise
        except OSError:  # this file system has no locks
            self._lock_file.unlink()
            raise
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def release(self) -> None:
        """Give up the lock, if it is held, and remove its file."""
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                self._lock_file.unlink()
            os.close(self._descriptor)
            self._descriptor = None
