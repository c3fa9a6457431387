"""The four things that numba has no public way to do. If its private parts change, mplor goes on without them.

Results never depend on these. Without them kernels are slower, a damaged cache is an error, and
threads that start together may fail.
"""

import contextlib
import importlib
import pickle
from typing import Any

#: What a damaged cache or a full disk raises.
_CACHE_FAULTS = (OSError, EOFError, pickle.UnpicklingError)
#: What is raised if a private part of numba has been moved or altered.
_NUMBA_CHANGED = (ImportError, AttributeError, TypeError)


def if_known(**options: bool) -> dict[str, bool]:
    """The given compiler options, without any that the installed numba does not know."""
    with contextlib.suppress(*_NUMBA_CHANGED):
        known = importlib.import_module("numba.core.cpu").CPUTargetOptions
        return {name: value for name, value in options.items() if hasattr(known, name)}
    return {}


def uncounted() -> dict[str, bool]:
    """The option that stops a kernel from counting references to its arrays."""
    return if_known(_nrt=False)


def ease_cache(compiled: Any) -> None:
    """Make a kernel's cache quick to read, and harmless if it is damaged or its disk is full."""

    def load_quickly(*arguments: Any) -> Any:
        try:
            # numba would first import all that compiling needs, which takes most of a second.
            importlib.import_module("numba.core.runtime").rtsys.initialize(arguments[1])
            return cache._load_overload(*arguments)
        except (*_NUMBA_CHANGED, IndexError):
            return load(*arguments)

    with contextlib.suppress(*_NUMBA_CHANGED):
        cache = compiled._cache
        load = cache.load_overload  # numba's own way, which `load_quickly` falls back on
        save = cache.save_overload
        cache.load_overload = _ignoring_cache_faults(load_quickly)
        cache.save_overload = _ignoring_cache_faults(save)


def typed_in_turn(compiled: Any) -> Any:
    """Make a kernel wait for numba's compiler lock before it looks up its arguments' types.

    Compiling or loading any kernel registers new types, under that lock. A thread that reads the registry without it
    can meet "dictionary changed size during iteration". Only a call with types that are new takes this path.
    """
    with contextlib.suppress(*_NUMBA_CHANGED):
        locked = importlib.import_module("numba.core.compiler_lock").global_compiler_lock
        compiled.typeof_pyval = locked(compiled.typeof_pyval)
        compiled._compile_for_args = locked(compiled._compile_for_args)
    return compiled


def _ignoring_cache_faults(function: Any) -> Any:
    """Wrap a function so that a fault of the cache makes it return None, as if nothing were cached."""

    def call(*arguments: Any) -> Any:
        with contextlib.suppress(*_CACHE_FAULTS):
            return function(*arguments)

    return call
