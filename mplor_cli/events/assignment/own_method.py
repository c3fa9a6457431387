"""Load and call the function that a user gives as `assign.method`.

This is the only place where mplor runs a user's code. Pass `own_method_of` the user's own config, and never one that
was completed from a file's record: a file must not be able to make mplor run anything.
"""

import contextlib
import functools
import hashlib
import importlib
import inspect
import operator
import pickle
import sys
import threading
import traceback
import types
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, MplorError
from mplor_cli.base.tables import Hits, Summary
from mplor_cli.setup.config.assign import Assign
from mplor_cli.setup.config.methods import GIVEN_FUNCTIONS, is_own_method

#: A user's code runs in one thread at a time, so it need not be safe for threads.
_ONE_AT_A_TIME = threading.RLock()
_RESULT = "(n, 3) log-weights that each photon is the prompt gamma"
#: The digest with which each loaded function was first seen, by its id. `_function_of` keeps the functions alive.
_FIRST_DIGESTS: dict[int, str] = {}
#: The folders of the files that have been run.
_FOLDERS: set[Path] = set()


class OwnMethod(NamedTuple):
    """A user's function. It holds only text, so it can be sent to a worker, which then loads the same source."""

    name: str  # as in the config
    place: str  # the file's absolute path, or the module's name
    digest: str  # of the function's name and its source

    def summary(self) -> Summary:
        """What a record keeps of the function."""
        return {"function": self.name, "digest": self.digest}

    def log_weights(self, hits: Hits) -> np.ndarray:
        """Call the function on n triples, and check its (n, 3) result."""
        if not len(hits):
            return np.zeros((0, 3))
        copies = {name: values.copy() for name, values in vars(hits).items()}
        function = _function_of(self)
        with _users_code(self.name, "raised"):
            result = function(**copies)
        return _checked(result, len(hits), self.name)


def own_method_of(settings: Assign) -> OwnMethod | None:
    """Load the function that the user's `assign.method` names. Returns None for one of mplor's own methods."""
    name = settings.method
    if not is_own_method(name):
        return None
    place, _, _ = name.rpartition(":")
    if name not in GIVEN_FUNCTIONS and place.endswith(".py"):
        place = str(Path(place).expanduser().absolute())
    method = OwnMethod(name, place, _digest(name, place))
    _function_of(method)  # so that a fault shows before any work
    return method


@contextlib.contextmanager
def _users_code(name: str, verb: str) -> Iterator[None]:
    """Run a block of the user's code. What it prints goes to standard error, and what it raises gets a clear error."""
    try:
        with _ONE_AT_A_TIME, contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        outside = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
        in_users_file = [frame for frame in outside if frame.filename == outside[0].filename]
        where = f" in {in_users_file[-1].filename}, line {in_users_file[-1].lineno}" if outside else ""
        cure = "correct it (--debug shows the traceback)"
        if isinstance(error, TypeError) and not outside:
            cure = f"it must take position_mm, energy_kev and time_ps as keywords, and return {_RESULT}"
        raise MplorError(f"assign.method: {name} {verb} {type(error).__name__}{where}: {error}; {cure}") from error


def _source(name: str, place: str) -> bytes:
    """The file that defines a function or, in a notebook, its own text. It is empty if there is neither."""
    if name in GIVEN_FUNCTIONS:
        defined: Any = GIVEN_FUNCTIONS[name]
        while isinstance(defined, functools.partial):
            defined = defined.func
    elif place.endswith(".py"):
        try:
            return Path(place).read_bytes()
        except OSError as error:
            raise ConfigError(
                f"assign.method: {name}: cannot read {place} ({error.strerror}); check the path"
            ) from error
    else:
        defined = _imported(name, place)
    with contextlib.suppress(OSError, TypeError):
        return Path(inspect.getfile(defined)).read_bytes()
    with contextlib.suppress(OSError, TypeError):
        return inspect.getsource(defined).encode()
    return b""


def _digest(name: str, place: str) -> str:
    """A hash of a function's name and source. It stays the same if the file is moved, or named as a module."""
    function_name, _, _ = name.rpartition(":")[2].partition("[")
    contents = _given_contents(name) if name in GIVEN_FUNCTIONS else _source(name, place)
    return hashlib.sha256(function_name.encode() + b":" + contents).hexdigest()[:16]


@functools.cache
def _given_contents(name: str) -> bytes:
    """What tells a given function from others, as it was when first used: its source, and the values that it carries.

    One whose values cannot be pickled is like no other, even in another run of the same script.
    """
    try:
        return _source(name, "") + pickle.dumps(_carried(GIVEN_FUNCTIONS[name]))
    except (pickle.PickleError, TypeError, AttributeError, ValueError, RecursionError):
        return uuid.uuid4().bytes


def _carried(value: Any) -> Any:
    """A value to pickle. For a function it is its line and its bound values, since pickle would take only its name."""
    if isinstance(value, functools.partial):
        return _carried(value.func), value.args, value.keywords
    if isinstance(value, types.FunctionType):
        enclosed = [_carried(cell.cell_contents) for cell in value.__closure__ or ()]
        return value.__code__.co_firstlineno, value.__defaults__, value.__kwdefaults__, enclosed
    return value


def _imported(name: str, module: str) -> types.ModuleType:
    """Import the module of a function's name."""
    if name.endswith("]"):
        raise ConfigError(
            f"assign.method: {name} stands for a function that another Python process was given; put it in a file, "
            "and name it as in my_file.py:choose"
        )
    with _users_code(name, "could not be imported, by"):
        try:
            return importlib.import_module(module)
        except ModuleNotFoundError as error:
            if not f"{module}.".startswith(f"{error.name}."):  # something that the module itself imports
                raise
    raise ConfigError(
        f"assign.method: {name}: there is no module {module}; install it or add its folder to PYTHONPATH, or name "
        "its file, as in my_file.py:choose"
    )


def _executed(method: OwnMethod) -> types.ModuleType:
    """Run a function's file as a module. It can import the files beside it, unless a package has their name."""
    path = Path(method.place)
    module = types.ModuleType(f"mplor_method_{method.digest}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    source = _source(method.name, method.place)
    with _users_code(method.name, "could not be loaded, by"):
        exec(compile(source, path, "exec"), vars(module))
    _check_own_helpers(method.name, path.parent)
    _FOLDERS.add(path.parent)
    return module


def _check_own_helpers(name: str, folder: Path) -> None:
    """Refuse a method if a file beside it differs from one of that name which another method has imported."""
    for own in folder.glob("*.py"):
        imported = Path(getattr(sys.modules.get(own.stem), "__file__", None) or own)
        if imported.parent in _FOLDERS - {folder} and imported.read_bytes() != own.read_bytes():
            raise ConfigError(
                f"assign.method: {name} would get {imported} in place of {own}, since Python holds one module of "
                "each name; rename one, or run the two methods apart"
            )


@functools.cache
def _function_of(method: OwnMethod) -> Callable[..., Any]:
    """A method's function. It is loaded once in each process, and again if its source changes."""
    name = method.name
    if name in GIVEN_FUNCTIONS:
        return GIVEN_FUNCTIONS[name]
    if _digest(name, method.place) != method.digest:
        raise MplorError(f"assign.method: {name} has changed since this run began, or differs on a worker; run again")
    module = _executed(method) if method.place.endswith(".py") else _imported(name, method.place)
    _, _, function_name = name.rpartition(":")
    function = None
    with contextlib.suppress(AttributeError):
        function = operator.attrgetter(function_name)(module)
    if not callable(function):
        raise ConfigError(f"assign.method: {method.place} has no function {function_name}; check its name")
    is_imported = not method.place.endswith(".py")
    if is_imported and _FIRST_DIGESTS.setdefault(id(function), method.digest) != method.digest:
        raise ConfigError(
            f"assign.method: {name} was edited after Python imported it, so its old code would run; reload the module"
        )
    return function


def _checked(result: Any, triples: int, name: str) -> np.ndarray:
    """A function's result as (triples, 3) float64. Anything that is no such array of log-weights is refused."""
    opening = f"assign.method: {name} returned"
    try:
        values = np.asarray(result)
    except (TypeError, ValueError, RuntimeError) as error:
        raise MplorError(f"{opening} a {type(result).__name__} that is no array; return {_RESULT}") from error
    if values.shape != (triples, 3):
        found = "None" if result is None else f"the shape {values.shape}"
        raise MplorError(f"{opening} {found} for {triples} triples; return {_RESULT}")
    if values.dtype.kind not in "fiu":
        raise MplorError(f"{opening} values of the type {values.dtype}; return {_RESULT}, as real numbers")
    for label, is_bad in (("NaN", np.isnan(values)), ("plus infinity", np.isposinf(values))):
        if is_bad.any():
            raise MplorError(
                f"{opening} {label} for {is_bad.any(axis=1).sum()} of {triples} triples; return finite log-weights, "
                "or minus infinity to rule a photon out"
            )
    return values.astype(np.float64)
