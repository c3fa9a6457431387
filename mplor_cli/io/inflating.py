"""Read and inflate many zlib baskets in one call that does not hold the GIL.

With a call for each 32 kB basket, threads spend a tenth of their time handing the GIL to each other. This calls the C
functions of the `deflate` package itself. Where its build hides them, `available` is false.
"""

import ctypes
import functools

import deflate
import llvmlite.binding
import numpy as np
from numba import types

from mplor_cli.base.jit import inlined, kernel

_NAMES = ("libdeflate_alloc_decompressor", "libdeflate_zlib_decompress", "libdeflate_free_decompressor")
_WORD = types.intp  # an address or a size
_allocate = types.ExternalFunction(_NAMES[0], _WORD())
_decompress = types.ExternalFunction(_NAMES[1], types.intc(_WORD, _WORD, _WORD, _WORD, _WORD, _WORD))
_free = types.ExternalFunction(_NAMES[2], types.void(_WORD))
_pread = types.ExternalFunction("pread", _WORD(types.intc, _WORD, _WORD, types.int64))
BLOCK_HEADER = 9
_LEAST_KEY_BYTES, _MOST_BYTES = 23, 1 << 24


@functools.cache
def available() -> bool:
    try:
        library = ctypes.CDLL(deflate._deflate.__file__)
        functions = {name: getattr(library, name) for name in _NAMES} | {"pread": ctypes.CDLL(None).pread}
    except (AttributeError, OSError, TypeError):
        return False
    for name, function in functions.items():
        llvmlite.binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return ctypes.sizeof(ctypes.c_void_p) == 8


@inlined
def _big_endian(raw: np.ndarray, at: int, count: int) -> int:
    value = np.int64(0)
    for index in range(count):
        value = value << 8 | np.int64(raw[at + index])
    return int(value)


@kernel
def inflate_baskets(descriptor: int, seeks: np.ndarray, sizes: np.ndarray, ends: np.ndarray, values: np.ndarray) -> int:
    """Fill the bytes `values` up to each of `ends` with one basket's values, as stored.

    It stops at the first basket that is anything but one sound zlib block of that many, and returns how many it did.
    """
    raw, content, decompressor = np.empty(0, np.uint8), np.empty(0, np.uint8), _allocate()
    done = start = 0
    while decompressor and done < len(seeks):
        size, wanted = sizes[done], ends[done] - start
        if not (_LEAST_KEY_BYTES < size < _MOST_BYTES and 0 <= wanted <= len(values) - start):
            break
        raw = raw if len(raw) >= size else np.empty(2 * size, np.uint8)
        if _pread(descriptor, raw.ctypes.data, size, seeks[done]) != size or _big_endian(raw, 0, 4) != size:
            break
        inflated, key = _big_endian(raw, 6, 4), _big_endian(raw, 14, 2)
        if not (_LEAST_KEY_BYTES <= key < size - BLOCK_HEADER and wanted <= inflated < _MOST_BYTES):
            break
        is_zlib = raw[key] == ord("Z") and raw[key + 1] == ord("L") and size - key != inflated
        if not is_zlib or _big_endian(raw, key - 5, 4) - key != wanted:
            break
        content = content if len(content) >= inflated else np.empty(2 * inflated, np.uint8)
        packed = raw[key + BLOCK_HEADER : size]
        if _decompress(decompressor, packed.ctypes.data, len(packed), content.ctypes.data, inflated, 0):
            break
        target = values[start : start + wanted]
        for index in range(wanted):
            target[index] = content[index]
        done, start = done + 1, start + wanted
    _free(decompressor)
    return done
