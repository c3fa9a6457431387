"""Keep two jobs from writing one output."""

import contextlib
import fcntl
import os
import time
from pathlib import Path

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import MplorError

#: The workers of a job that was killed hold its locks for a moment longer.
_PATIENCE_S = 1.5
_CURE = "give each job its own output, with {shard} in its name if they are shards"


def _state_of(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Claim:
    """One job's right to an output. Its lock ends with the job, however that ends."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found = _state_of(path)
        self._file = path.absolute().parent / f".mplor-lock-{digest_of(path.name)}"
        self._descriptor: int | None = None

    def check(self) -> None:
        """This alone has to do on a file system without locks."""
        if _state_of(self._path) not in (self._found, None):
            raise MplorError(
                f"{self._path}: another job wrote it while this one ran, and it was left as it is; {_CURE}"
            )

    def lock(self) -> None:
        """If the folder is there yet, and allows it."""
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
        descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if (_state_of(self._file) or [None])[0] != os.fstat(descriptor).st_ino:
                raise BlockingIOError  # its last holder has just removed it
            self._descriptor = descriptor
        except BlockingIOError:
            raise
        except OSError:  # this file system has no locks
            self._file.unlink()
            raise
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def release(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                self._file.unlink()
            os.close(self._descriptor)
            self._descriptor = None
