"""Read a TTree's flat branches, which hold one number for each row, in bulk.

ROOT stores a branch in baskets: blocks of rows that are compressed separately, each after a header called its key.
uproot spends more time in Python for each 32 kB basket than it takes to inflate one. So this module reads a plain
basket directly, and hands any other to uproot.
"""

import os
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import cramjam
import deflate
import numpy as np
import uproot

from mplor_cli.io import inflating

_KEY = struct.Struct(">ihiIh")  # size on disk, version, size inflated, date, length of the key
_LAST = struct.Struct(">i")  # where the values end, five bytes before the key does
#: How many baskets in which a read has ended stay in memory, for each branch.
_MOST_BEGUN = 2


def flat_dtype(branch: Any) -> np.dtype | None:
    """The on-disk type of a branch that holds one number for each row, or None for any other branch."""
    interpretation = branch.interpretation
    if type(interpretation) is not uproot.AsDtype:
        return None
    dtype = interpretation.from_dtype
    return np.dtype(dtype) if dtype.kind in "biuf" and not dtype.shape else None


def _inflate(payload: memoryview, size: int) -> Any:
    """A basket's content of `size` bytes. Returns None unless it is uncompressed, or one zlib or zstd block."""
    if len(payload) == size:
        return payload
    if int.from_bytes(payload[6:9], "little") != size:  # the first block's inflated size
        return None
    if payload[:2] == b"ZL":
        return deflate.zlib_decompress(payload[inflating.BLOCK_HEADER :], size)
    if payload[:2] == b"ZS":
        return cramjam.zstd.decompress(payload[inflating.BLOCK_HEADER :], output_len=size)
    return None


class Baskets(NamedTuple):
    """Where a branch's baskets are. With this a file can be read without parsing its tree again."""

    name: str
    dtype: np.dtype
    entries: np.ndarray  # each basket's first row, and then the number of rows
    seeks: np.ndarray  # each basket's place in the file, in bytes
    sizes: np.ndarray  # each basket's size on disk, in bytes
    embedded: list[np.ndarray]  # the values of the last baskets, if they are stored inside the tree


def basket_values(branch: Any, index: int) -> np.ndarray:
    """Read one basket of a branch through uproot."""
    return np.asarray(branch.basket(index).array(library="np"))


def baskets_of(branch: Any) -> Baskets:
    """Find where a flat branch's baskets are."""
    entries = np.array(branch.entry_offsets, np.int64)
    written = int(branch.member("fWriteBasket"))
    seeks = np.array(branch.member("fBasketSeek")[:written], np.int64)
    sizes = np.array(branch.member("fBasketBytes")[:written], np.int64)
    embedded = [basket_values(branch, index) for index in range(len(seeks), len(entries) - 1)]
    return Baskets(branch.name, np.dtype(flat_dtype(branch)), entries, seeks, sizes, embedded)


class FlatBranch:
    """A reader of one flat branch, which several threads may use at once.

    `through_uproot` takes a branch's name and a basket's index, and reads a basket that this class cannot.
    """

    def __init__(self, baskets: Baskets, descriptor: int, through_uproot: Callable[[str, int], np.ndarray]) -> None:
        self._name = baskets.name
        self._dtype = baskets.dtype
        self._entries = baskets.entries
        self._seeks = baskets.seeks
        self._sizes = baskets.sizes
        self._embedded = baskets.embedded
        self._descriptor = descriptor
        self._through_uproot = through_uproot
        #: Whether to try `inflate_baskets`. That ends once it reads no basket, as in a file that is not zlib.
        self._in_bulk = inflating.available()
        #: The values of the baskets in which the last reads ended, by index, for the reads that start there.
        self._begun: dict[int, np.ndarray] = {}

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read the rows from `start` up to `stop`, in this machine's byte order."""
        if stop > self._entries[-1]:
            raise ValueError(f"branch {self._name} ends at row {self._entries[-1]}")
        first, last = (np.searchsorted(self._entries, [start, stop - 1], "right") - 1).tolist()
        # From here on, rows are counted from the start of the first basket.
        first_row = self._entries[first]
        edges = self._entries[first : last + 2] - first_row
        start = start - first_row
        stop = stop - first_row
        if first == last:
            values = self._begun.get(first)
            if values is None:
                values = self._read_baskets(first, edges)
            self._remember(first, values)
            return values[start:stop].copy()
        values = self._read_baskets(first, edges)
        self._remember(last, values[edges[-2] :].copy())
        is_small_part = 2 * (stop - start) < len(values)  # then a copy frees the rest
        return values[start:stop].copy() if is_small_part else values[start:stop]

    def _remember(self, index: int, values: np.ndarray) -> None:
        """Hold on to a basket's values, and drop the oldest. The dict is replaced, as other threads may be using it."""
        begun = self._begun | {index: values}
        self._begun = dict(list(begun.items())[-_MOST_BEGUN:])

    def _read_baskets(self, first: int, edges: np.ndarray) -> np.ndarray:
        """Read whole baskets from the index `first` on. `edges` has each one's first row in the result, and the end."""
        values = np.empty(edges[-1], self._dtype.newbyteorder("="))
        count = len(edges) - 1
        done = 0
        begun = self._begun.get(first)
        if begun is not None:
            values[: edges[1]] = begun
            done = 1
        while done < count:
            written = slice(first + done, min(first + count, len(self._seeks)))  # not those embedded in the tree
            if self._in_bulk and written.start < written.stop:
                end_bytes = (edges[done + 1 :] - edges[done]) * values.itemsize
                unfilled = values[edges[done] :].view(np.uint8)
                inflated = inflating.inflate_baskets(
                    self._descriptor, self._seeks[written], self._sizes[written], end_bytes, unfilled, values.itemsize
                )
                self._in_bulk = inflated > 0
                done += inflated
            if done < count:
                values[edges[done] : edges[done + 1]] = self._basket(first + done, edges[done + 1] - edges[done])
                done += 1
        return values

    def _basket(self, index: int, rows: int) -> np.ndarray:
        """Read one basket, which must hold this many rows: directly if it can, and else through uproot."""
        values = self._direct(index, rows) if index < len(self._seeks) else self._embedded[index - len(self._seeks)]
        if values is None:
            values = self._through_uproot(self._name, index)
        if len(values) != rows:
            raise ValueError(f"a basket of {self._name} holds {len(values)} rows, not {rows}")
        return values

    def _direct(self, index: int, rows: int) -> np.ndarray | None:
        """Read one basket without uproot. Returns None unless it is a plain one with this many rows."""
        raw = os.pread(self._descriptor, int(self._sizes[index]), int(self._seeks[index]))
        on_disk, _, inflated, _, key_bytes = _KEY.unpack_from(raw)
        if on_disk != len(raw):
            return None
        (values_end,) = _LAST.unpack_from(raw, key_bytes - 5)
        if values_end - key_bytes != rows * self._dtype.itemsize:
            return None
        content = _inflate(memoryview(raw)[key_bytes:], inflated)
        return None if content is None else np.frombuffer(content, self._dtype, rows)
