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
    entries, written = np.array(branch.entry_offsets, np.int64), int(branch.member("fWriteBasket"))
    seeks, sizes = (np.array(branch.member(name)[:written], np.int64) for name in ("fBasketSeek", "fBasketBytes"))
    embedded = [basket_values(branch, index) for index in range(len(seeks), len(entries) - 1)]
    return Baskets(branch.name, np.dtype(flat_dtype(branch)), entries, seeks, sizes, embedded)


class FlatBranch:
    """One branch. Several threads may read it at once. `through_uproot` reads a basket that this cannot."""

    def __init__(self, baskets: Baskets, descriptor: int, through_uproot: Callable[[str, int], np.ndarray]) -> None:
        self._name, self._dtype, self._entries, self._seeks, self._sizes, self._embedded = baskets
        self._descriptor, self._through_uproot = descriptor, through_uproot
        self._latest, self._is_zlib = (-1, np.empty(0)), True

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop > self._entries[-1]:
            raise ValueError(f"branch {self._name} ends at row {self._entries[-1]}")
        values = np.empty(stop - start, self._dtype)
        index = int(np.searchsorted(self._entries, start, "right")) - 1
        whole_until = min(int(np.searchsorted(self._entries, stop, "right")) - 1, len(self._seeks))
        at = start
        while at < stop:
            begin, end = self._entries[index : index + 2].tolist()
            if begin == at and whole_until > index + 1 and self._is_zlib and inflating.available():
                done = self._inflate_into(values[at - start :], index, whole_until)
                self._is_zlib, index = done > 0, index + done
                at = int(self._entries[index])
            else:
                values[at - start : min(end, stop) - start] = self._basket(index, end - begin)[
                    at - begin : stop - begin
                ]
                at, index = min(end, stop), index + 1
        return values.astype(self._dtype.newbyteorder("="), copy=False)

    def _inflate_into(self, values: np.ndarray, first: int, stop: int) -> int:
        ends = (self._entries[first + 1 : stop + 1] - self._entries[first]) * self._dtype.itemsize
        places = self._seeks[first:stop], self._sizes[first:stop]
        return inflating.inflate_baskets(self._descriptor, *places, ends, values.view(np.uint8))

    def _basket(self, index: int, rows: int) -> np.ndarray:
        latest_index, values = self._latest
        if latest_index != index:
            direct = self._direct(index, rows) if index < len(self._seeks) else self._embedded[index - len(self._seeks)]
            values = self._through_uproot(self._name, index) if direct is None else direct
            if len(values) != rows:
                raise ValueError(f"a basket of {self._name} holds {len(values)} rows, not {rows}")
            self._latest = (index, values)
        return values

    def _direct(self, index: int, rows: int) -> np.ndarray | None:
        raw = os.pread(self._descriptor, int(self._sizes[index]), int(self._seeks[index]))
        on_disk, _, inflated, _, key_bytes = _KEY.unpack_from(raw)
        if on_disk != len(raw) or _LAST.unpack_from(raw, key_bytes - 5)[0] - key_bytes != rows * self._dtype.itemsize:
            return None
        content = _inflate(memoryview(raw)[key_bytes:], inflated)
        return None if content is None else np.frombuffer(content, self._dtype, rows)
