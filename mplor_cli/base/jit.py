"""The decorators that compile loops with numba, and the folder that caches their machine code.

A compiled function is called a kernel. `kernel` is the plain choice, and the others are for the hottest loops.
"""

import contextlib
import functools
import getpass
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba

from mplor_cli.base import numba_internals
from mplor_cli.base.digests import code_digest, digest_of

Function = TypeVar("Function", bound=Callable[..., Any])

#: LLVM's fast-math flags, all but those which assume that there is no NaN or infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


@functools.cache
def cache_folder() -> Path | None:
    """The folder for mplor's caches, or None if there is none that this user owns and can write to.

    It is the first usable one of MPLOR_CACHE, the user's cache folder, and a folder in the system's temporary one. It
    is never inside the install.
    """
    chosen = os.environ.get("MPLOR_CACHE", "")
    candidates: list[Callable[[], Path]] = [lambda: Path(chosen)] if chosen.strip() else []
    candidates += [
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mplor",
        lambda: Path(tempfile.gettempdir()) / f"mplor-{getpass.getuser()}",
    ]
    for candidate in candidates:
        try:
            folder = candidate()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
                return folder
        except (KeyError, OSError, RuntimeError):
            continue
    return None


@functools.cache
def _build_name(module: str) -> str:
    """The name of the cache folder for a module's kernels. It depends on the code, the processor and numba's version.

    numba does not notice a change in another file's function or constant, and jobs on different processors
    would race for one index, so each combination gets a folder of its own.
    """
    processor = llvmlite.binding.get_host_cpu_name() + llvmlite.binding.get_host_cpu_features().flatten()
    return digest_of(code_digest(module), processor, numba.__version__)


@functools.cache
def _marked_as_used(folder: Path) -> str:
    """Touch a folder, so that a full cache drops older code first, and return its path."""
    with contextlib.suppress(OSError):
        os.utime(folder)
    return str(folder)


def _compile(function: Function, **options: Any) -> Function:
    """Wrap a function with `numba.njit` and these options, with its machine code cached in mplor's own folder."""
    options |= numba_internals.if_known(no_cfunc_wrapper=True)  # no kernel is passed as an argument
    users_cache_dir = numba.config.CACHE_DIR  # the user's NUMBA_CACHE_DIR
    cache = Path(users_cache_dir, "mplor") if users_cache_dir else cache_folder()
    if cache is not None:
        numba.config.CACHE_DIR = _marked_as_used(cache / "kernels" / _build_name(function.__module__))
    try:
        jit = numba.njit(cache=cache is not None, nogil=True, error_model="numpy", **options)
        compiled = jit(function)
    finally:
        numba.config.CACHE_DIR = users_cache_dir
    if cache is not None:
        numba_internals.ease_cache(compiled)
    return cast(Function, numba_internals.typed_in_turn(compiled))


def kernel(function: Function) -> Function:
    """Compile a function on first use, with strict IEEE arithmetic. It runs without the GIL."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """Compile like `kernel`, but without reference counting. The function must make no arrays."""
    return _compile(function, **numba_internals.uncounted())


def pasted_kernel(function: Function) -> Function:
    """Compile like `lean_kernel`, and have the machine code inlined into the kernels that call it."""
    return _compile(function, forceinline=True, **numba_internals.uncounted())


def fast_kernel(function: Function) -> Function:
    """Compile like `kernel`, but let sums be reordered and vectorised.

    The last digit then depends on the processor, and on whether the code came from the cache.
    """
    return _compile(function, fastmath=_FAST_MATH)


def tight_kernel(function: Function) -> Function:
    """Compile like `fast_kernel`, but without reference counting. The function must make no arrays.

    It is inlined into the kernels that call it. Otherwise a call could reach one copy in new code and another in cached
    code, which round differently.
    """
    return _compile(function, fastmath=_FAST_MATH, forceinline=True, **numba_internals.uncounted())


def inlined(function: Function) -> Function:
    """Have numba paste a small helper into each kernel that calls it, before that kernel is compiled."""
    compiled = numba.njit(inline="always", error_model="numpy")(function)
    return cast(Function, numba_internals.typed_in_turn(compiled))
