"""Read and inflate many zlib baskets in one call that does not hold the GIL.

With a call for each 32 kB basket, threads spend a tenth of their time handing the GIL to each other. This calls the C
functions of the `deflate` package itself. Where its build hides them, `available` is false.

Geant4 ends each basket with a table of its rows' places, which is the same in all baskets of a size, and takes a third
of the time to inflate. So inflating stops after the values, and the checksum is verified with the table that is known.
"""

import ctypes
import functools
import sys

import deflate
import llvmlite.binding
import numpy as np
from numba import types

from mplor_cli.base.jit import inlined, kernel

_NAMES = (
    "libdeflate_alloc_decompressor",
    "libdeflate_zlib_decompress",
    "libdeflate_free_decompressor",
    "libdeflate_adler32",
)
_WORD = types.intp  # an address or a size
_allocate = types.ExternalFunction(_NAMES[0], _WORD())
_decompress = types.ExternalFunction(_NAMES[1], types.intc(_WORD, _WORD, _WORD, _WORD, _WORD, _WORD))
_free = types.ExternalFunction(_NAMES[2], types.void(_WORD))
_adler32 = types.ExternalFunction(_NAMES[3], types.uint32(types.uint32, _WORD, _WORD))
_pread = types.ExternalFunction("pread", _WORD(types.intc, _WORD, _WORD, types.int64))
BLOCK_HEADER = 9
_LEAST_KEY_BYTES = 23
_MOST_BYTES = 1 << 24
#: Inflating stops at the first match that does not fit, and a match is at most 258 bytes long.
_OVERRUN_BYTES = 300


@functools.cache
def available() -> bool:
    try:
        library = ctypes.CDLL(deflate._deflate.__file__)
        functions = {name: getattr(library, name) for name in _NAMES} | {"pread": ctypes.CDLL(None).pread}
    except (AttributeError, OSError, TypeError):
        return False
    for name, function in functions.items():
        llvmlite.binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return ctypes.sizeof(ctypes.c_void_p) == 8 and sys.byteorder == "little"


@inlined
def _big_endian(raw: np.ndarray, at: int, count: int) -> int:
    value = np.int64(0)
    for index in range(count):
        value = value << 8 | np.int64(raw[at + index])
    return int(value)


@kernel
def _copy_swapped(source: np.ndarray, target: np.ndarray, size: int) -> None:
    """Of bytes that are big-endian numbers of this size. The compiler makes one instruction of each loop's body."""
    if size == 8:
        numbers = source.view(np.uint64)
        swapped = target.view(np.uint64)
        for index in range(len(swapped)):
            value = np.uint64(0)
            for byte in range(8):
                value |= (numbers[index] >> np.uint64(8 * byte) & np.uint64(255)) << np.uint64(56 - 8 * byte)
            swapped[index] = value
    elif size == 4:
        words = source.view(np.uint32)
        turned = target.view(np.uint32)
        for index in range(len(turned)):
            word = words[index]
            turned[index] = word >> 24 | word >> 8 & 0xFF00 | word << 8 & 0xFF0000 | word << 24
    else:
        for index in range(len(target)):
            target[index] = source[index ^ (size - 1)]


@kernel
def _inflate_head(decompressor: int, packed: np.ndarray, content: np.ndarray, head: int, tail: np.ndarray) -> bool:
    """Inflate the first `head` bytes alone. True if they are all there, and with `tail` have the block's checksum."""
    content[head] = ~tail[0]
    _decompress(decompressor, packed.ctypes.data, len(packed), content.ctypes.data, head + _OVERRUN_BYTES, 0)
    checksum = _adler32(_adler32(1, content.ctypes.data, head), tail.ctypes.data, len(tail))
    return bool(content[head] == tail[0] and checksum == _big_endian(packed, len(packed) - 4, 4))


@kernel
def inflate_baskets(
    descriptor: int, seeks: np.ndarray, sizes: np.ndarray, ends: np.ndarray, values: np.ndarray, itemsize: int
) -> int:
    """Fill the bytes `values` up to each of `ends` with one basket's values, in this machine's byte order.

    It stops at the first basket that is anything but one sound zlib block of that many, and returns how many it did.
    """
    raw = np.empty(0, np.uint8)
    content = np.empty(0, np.uint8)
    decompressor = _allocate()
    tail = np.empty(0, np.uint8)
    tail_at = 0
    done = 0
    start = 0
    while decompressor and done < len(seeks):
        size = sizes[done]
        wanted = ends[done] - start
        if not (_LEAST_KEY_BYTES < size < _MOST_BYTES and 0 <= wanted <= len(values) - start):
            break
        raw = raw if len(raw) >= size else np.empty(2 * size, np.uint8)
        if _pread(descriptor, raw.ctypes.data, size, seeks[done]) != size or _big_endian(raw, 0, 4) != size:
            break
        inflated = _big_endian(raw, 6, 4)
        key = _big_endian(raw, 14, 2)
        if not (_LEAST_KEY_BYTES <= key < size - BLOCK_HEADER and wanted <= inflated < _MOST_BYTES):
            break
        is_zlib = raw[key] == ord("Z") and raw[key + 1] == ord("L") and size - key != inflated
        if not is_zlib or _big_endian(raw, key - 5, 4) - key != wanted:
            break
        content = content if len(content) >= inflated else np.empty(2 * inflated, np.uint8)
        packed = raw[key + BLOCK_HEADER : size]
        is_known = wanted == tail_at and inflated - wanted == len(tail) > _OVERRUN_BYTES and len(packed) > 4
        if not (is_known and _inflate_head(decompressor, packed, content, wanted, tail)):
            if _decompress(decompressor, packed.ctypes.data, len(packed), content.ctypes.data, inflated, 0):
                break
            tail = content[wanted:inflated].copy()
            tail_at = wanted
        _copy_swapped(content[:wanted], values[start : start + wanted], itemsize)
        done = done + 1
        start = start + wanted
    _free(decompressor)
    return done
