"""Read flat numeric branches in bulk.

uproot spends more time in Python for each 32 kB basket than it takes to inflate one. This reads a
plain basket directly and hands any other to uproot.
"""

import os
import struct
import threading
from typing import Any

import cramjam
import deflate
import numpy as np
import uproot

_KEY = struct.Struct(">ihiIh")  # size on disk, version, size inflated, date, length of the key
_LAST = struct.Struct(">i")  # where the values end, five bytes before the key does
_BLOCK_HEADER = 9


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
        return deflate.zlib_decompress(payload[_BLOCK_HEADER:], size)
    if payload[:2] == b"ZS":
        return cramjam.zstd.decompress(payload[_BLOCK_HEADER:], output_len=size)
    return None


class FlatBranch:
    """One branch. Several threads may read it at once."""

    def __init__(self, branch: Any, descriptor: int, lock: threading.Lock) -> None:
        self._branch, self._descriptor, self._lock = branch, descriptor, lock
        self._dtype = np.dtype(flat_dtype(branch))
        self._entries = np.array(branch.entry_offsets, np.int64)
        written = int(branch.member("fWriteBasket"))
        self._seeks = branch.member("fBasketSeek")[:written]
        self._sizes = branch.member("fBasketBytes")[:written]
        self._latest = (-1, np.empty(0))

    def read(self, start: int, stop: int) -> np.ndarray:
        if stop > self._entries[-1]:
            raise ValueError(f"branch {self._branch.name} ends at row {self._entries[-1]}")
        values = np.empty(stop - start, self._dtype.newbyteorder("="))
        first = int(np.searchsorted(self._entries, start, "right")) - 1
        edges = self._entries[first : np.searchsorted(self._entries, stop) + 1].tolist()
        for index, begin, end in zip(range(first, first + len(edges)), edges, edges[1:], strict=False):
            low, high = max(begin, start), min(end, stop)
            values[low - start : high - start] = self._basket(index, end - begin)[low - begin : high - begin]
        return values

    def _basket(self, index: int, rows: int) -> np.ndarray:
        latest_index, values = self._latest
        if latest_index != index:
            direct = self._direct(index, rows) if index < len(self._seeks) else None
            values = self._through_uproot(index, rows) if direct is None else direct
            self._latest = (index, values)
        return values

    def _direct(self, index: int, rows: int) -> np.ndarray | None:
        raw = os.pread(self._descriptor, int(self._sizes[index]), int(self._seeks[index]))
        on_disk, _, inflated, _, key_bytes = _KEY.unpack_from(raw)
        if on_disk != len(raw) or _LAST.unpack_from(raw, key_bytes - 5)[0] - key_bytes != rows * self._dtype.itemsize:
            return None
        content = _inflate(memoryview(raw)[key_bytes:], inflated)
        return None if content is None else np.frombuffer(content, self._dtype, rows)

    def _through_uproot(self, index: int, rows: int) -> np.ndarray:
        with self._lock:
            values = np.asarray(self._branch.basket(index).array(library="np"))
        if len(values) != rows:
            raise ValueError(f"a basket of {self._branch.name} holds {len(values)} rows, not {rows}")
        return values
