"""Read flat numeric branches in bulk.

uproot spends more time in Python for each 32 kB basket than it takes to inflate one. This reads a
plain basket directly and hands any other to uproot.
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
_MOST_BEGUN = 2


def flat_dtype(branch: Any) -> np.dtype | None:
    """The on-disk type of a branch that holds one number for each row."""
    meaning = branch.interpretation
    if type(meaning) is uproot.AsDtype and meaning.from_dtype.kind in "biuf" and not meaning.from_dtype.shape:
        return np.dtype(meaning.from_dtype)
    return None


def _inflate(payload: memoryview, size: int) -> Any:
    """A basket's content, or None if it is not stored as one zlib or zstd block, or plain."""
    if len(payload) == size:
        return payload
    if int.from_bytes(payload[6:9], "little") != size:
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
    seeks: np.ndarray
    sizes: np.ndarray
    embedded: list[np.ndarray]  # the values of the last baskets, if they are stored inside the tree


def basket_values(branch: Any, index: int) -> np.ndarray:
    return np.asarray(branch.basket(index).array(library="np"))


def baskets_of(branch: Any) -> Baskets:
    entries = np.array(branch.entry_offsets, np.int64)
    written = int(branch.member("fWriteBasket"))
    seeks, sizes = (np.array(branch.member(name)[:written], np.int64) for name in ("fBasketSeek", "fBasketBytes"))
    embedded = [basket_values(branch, index) for index in range(len(seeks), len(entries) - 1)]
    return Baskets(branch.name, np.dtype(flat_dtype(branch)), entries, seeks, sizes, embedded)


class FlatBranch:
    """One branch. Several threads may read it at once. `through_uproot` reads a basket that this cannot."""

    def __init__(self, baskets: Baskets, descriptor: int, through_uproot: Callable[[str, int], np.ndarray]) -> None:
        self._name, self._dtype, self._entries, self._seeks, self._sizes, self._embedded = baskets
        self._descriptor = descriptor
        self._through_uproot = through_uproot
        self._is_zlib = inflating.available()
        #: Baskets that a read has ended in, for the read that starts there
        self._begun: dict[int, np.ndarray] = {}

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop > self._entries[-1]:
            raise ValueError(f"branch {self._name} ends at row {self._entries[-1]}")
        first, last = (np.searchsorted(self._entries, [start, stop - 1], "right") - 1).tolist()
        edges = self._entries[first : last + 2] - self._entries[first]
        start = start - self._entries[first]
        stop = stop - self._entries[first]
        if first == last:
            whole = self._begun.get(first)
            whole = self._whole(first, edges) if whole is None else whole
            self._remember(first, whole)
            return whole[start:stop].copy()
        whole = self._whole(first, edges)
        self._remember(last, whole[edges[-2] :].copy())
        return whole[start:stop].copy() if 2 * (stop - start) < len(whole) else whole[start:stop]

    def _remember(self, index: int, values: np.ndarray) -> None:
        self._begun = dict(list((self._begun | {index: values}).items())[-_MOST_BEGUN:])

    def _whole(self, first: int, edges: np.ndarray) -> np.ndarray:
        """The baskets from `first` on, whose rows start at `edges`."""
        values = np.empty(edges[-1], self._dtype.newbyteorder("="))
        done = 0
        if (begun := self._begun.get(first)) is not None:
            values[: edges[1]] = begun
            done = 1
        while done < len(edges) - 1:
            written = slice(first + done, min(first + len(edges) - 1, len(self._seeks)))
            if self._is_zlib and written.start < written.stop:
                places = (self._seeks[written], self._sizes[written])
                ends = edges[done + 1 :] - edges[done]
                rest = values[edges[done] :].view(np.uint8)
                size = values.itemsize
                count = inflating.inflate_baskets(self._descriptor, *places, ends * size, rest, size)
                self._is_zlib = count > 0
                done = done + count
            if done < len(edges) - 1:
                values[edges[done] : edges[done + 1]] = self._basket(first + done, edges[done + 1] - edges[done])
                done += 1
        return values

    def _basket(self, index: int, rows: int) -> np.ndarray:
        values = self._direct(index, rows) if index < len(self._seeks) else self._embedded[index - len(self._seeks)]
        values = self._through_uproot(self._name, index) if values is None else values
        if len(values) != rows:
            raise ValueError(f"a basket of {self._name} holds {len(values)} rows, not {rows}")
        return values

    def _direct(self, index: int, rows: int) -> np.ndarray | None:
        raw = os.pread(self._descriptor, int(self._sizes[index]), int(self._seeks[index]))
        on_disk, _, inflated, _, key_bytes = _KEY.unpack_from(raw)
        if on_disk != len(raw) or _LAST.unpack_from(raw, key_bytes - 5)[0] - key_bytes != rows * self._dtype.itemsize:
            return None
        content = _inflate(memoryview(raw)[key_bytes:], inflated)
        return None if content is None else np.frombuffer(content, self._dtype, rows)
