"""Open ROOT files and read the numeric columns of their trees."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
import uproot

from mplor_cli.base.errors import InputError, MplorError
from mplor_cli.base.tables import Table
from mplor_cli.io.baskets import Baskets, FlatBranch, basket_values, baskets_of, flat_dtype
from mplor_cli.io.record import RECORD_KEY, Record

#: The likely cause and the cure, with which the messages about a damaged file end.
KILLED_JOB_ADVICE = "its job was probably killed, or the copy cut short; run or copy it again, or leave it out"
_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")
#: A file that lists more objects than this is taken to be damaged.
_MOST_KEYS = 100_000
#: A tree that claims more rows than this for each byte of its file is taken to be damaged.
_MOST_ROWS_PER_BYTE = 10_000


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Report any foreign exception as damage to this file, since a damaged file can make a reader raise anything."""
    try:
        yield
    except MplorError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: the file is damaged ({cause}); {KILLED_JOB_ADVICE}") from error


class Tree:
    """A TTree or an RNTuple in an open file.

    `dtypes` has the type of each branch that holds one number a row. `left_out` names the others, of text, arrays and
    objects, which cannot be read.
    """

    def __init__(self, tree: Any, file: "RootFile") -> None:
        self._tree = tree
        self._file = file
        self.rows = int(tree.num_entries)
        self._is_ttree = isinstance(tree, uproot.TTree)
        self._branches = {branch.name: branch for branch in tree.branches} if self._is_ttree else {}
        self._readers: dict[str, FlatBranch] = {}
        if self._is_ttree:
            kinds = {name: flat_dtype(branch) for name, branch in self._branches.items()}
        else:
            form = tree.to_akform()[0]
            kinds = {name: _plain_dtype(form.content(name)) for name in form.fields}
        self.dtypes = {name: kind.newbyteorder("=") for name, kind in kinds.items() if kind is not None}
        self.left_out = [name for name in kinds if name not in self.dtypes]
        if not 0 <= self.rows <= _MOST_ROWS_PER_BYTE * file.size:
            raise ValueError(f"a tree claims {self.rows} rows")

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """Read the rows from `start` up to `stop` of the named branches."""
        if start == stop:
            return {name: np.empty(0, self.dtypes[name]) for name in names}
        with damage_reported(self._file.path):
            return {name: self._column(name, start, stop) for name in names}

    def _column(self, name: str, start: int, stop: int) -> np.ndarray:
        with self._file.lock:
            if not self._is_ttree:
                return np.array(self._tree[name].array(entry_start=start, entry_stop=stop), self.dtypes[name])
            if name not in self._readers:
                self._readers[name] = FlatBranch(baskets_of(self._branches[name]), self._file.descriptor, self.basket)
        return self._readers[name].read(start, stop)

    def basket(self, name: str, index: int) -> np.ndarray:
        """Read one basket of a branch through uproot, which only one thread may use at a time."""
        with self._file.lock:
            return basket_values(self._branches[name], index)

    def baskets(self) -> list[Baskets] | None:
        """Where the baskets of every numeric branch are. Returns None for an RNTuple, which has no baskets."""
        with damage_reported(self._file.path):
            return [baskets_of(self._branches[name]) for name in self.dtypes] if self._is_ttree else None

    def drop_baskets(self) -> None:
        """Free the baskets that reads have left in memory. A tree is part of a cycle, so Python frees it only late."""
        self._readers.clear()

    def chunks(self, rows: int, names: Sequence[str] | None = None) -> Iterator[Table]:
        """Read the whole tree in tables of at most `rows` rows. An empty tree gives one empty table."""
        for start in range(0, max(self.rows, 1), rows):
            yield self.read(list(self.dtypes) if names is None else names, start, min(start + rows, self.rows))


def _plain_dtype(form: Any) -> np.dtype | None:
    """The type of an RNTuple's field that holds one number for each row, or None for any other field."""
    return np.dtype(form.primitive) if form.is_numpy and not form.inner_shape else None


class RootFile:
    """An open local ROOT file. One that is cut short, or that its writer never closed, is refused.

    `trees` lists the names of its trees.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lock = threading.Lock()
        self._parsed: dict[str, Tree] = {}
        self._handle = open_input(path)
        try:
            self.descriptor = self._handle.fileno()
            self.size = path.stat().st_size
            if self._handle.read(4) != b"root":
                raise InputError(f"{path}: not a ROOT file; check the path, or whether it is compressed")
            self._handle.seek(0)
            with damage_reported(path):
                self._directory = self._open()
                self.trees = self._tree_names()
        except BaseException:
            self._handle.close()
            raise

    def _open(self) -> Any:
        """Open the file with uproot, check that it is complete, and return its top directory."""
        # An open file, not a name: uproot would read a:b as a file and an object in it.
        file = uproot.ReadOnlyFile(self._handle, object_cache=None, array_cache=None, use_threads=False)
        if self.size < file.fEND:
            raise InputError(f"{self.path}: cut short, {self.size:,} of {file.fEND:,} bytes; {KILLED_JOB_ADVICE}")
        if not file.root_directory.keys(recursive=False):
            raise InputError(f"{self.path}: the ROOT file has no keys, so it was never closed; {KILLED_JOB_ADVICE}")
        return file.root_directory

    def _tree_names(self) -> list[str]:
        """The names of the file's trees, each once and without its cycle number. Reading a name gives its highest."""
        names: dict[str, None] = {}
        for count, (name, kind) in enumerate(self._directory.iterclassnames()):
            if count > _MOST_KEYS:
                raise ValueError("its folders have no end")
            if kind in _TREE_CLASSES:
                names[name.rpartition(";")[0]] = None
        return list(names)

    def tree(self, name: str) -> Tree:
        """The tree of this name. It is parsed only once."""
        with damage_reported(self.path):
            if name not in self._parsed:
                self._parsed[name] = Tree(self._directory[name], self)
            return self._parsed[name]

    def record(self) -> Record | None:
        """The file's mplor record, or None if it has none."""
        with damage_reported(self.path):
            if RECORD_KEY not in self._directory.keys(recursive=False, cycle=False):
                return None
            return Record.from_json(str(self._directory[RECORD_KEY]), self.path)

    @property
    def names(self) -> list[str]:
        """The names of all the objects at the top of the file."""
        return list(self._directory.keys(recursive=False, cycle=False))

    def close(self) -> None:
        """Close the file. Its trees can no longer be read."""
        for tree in self._parsed.values():
            tree.drop_baskets()
        self._parsed.clear()
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()


def open_input(path: Path) -> Any:
    """Open an input for reading bytes. Anything but a plain, readable file with some content is refused."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a plain file; name the files themselves, as in 'folder/*.root'")
        if path.stat().st_size == 0:
            raise InputError(f"{path}: the file is empty (0 bytes); {KILLED_JOB_ADVICE}")
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path and its permissions") from error
