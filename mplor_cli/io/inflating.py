"""Read and inflate many zlib baskets of a ROOT file in one call that does not hold the GIL.

With a call for each 32 kB basket, threads spend a tenth of their time handing the GIL to each other. So this module
calls the C functions of the `deflate` package itself. Where that package's build hides them, `available` is false.

Geant4 ends each basket with a table of its rows' places, called the tail here. It is the same in all baskets of a size,
and takes a third of the time to inflate. So inflating stops after the values, and the checksum is verified with the
tail that is known from an earlier basket.
"""

import ctypes
import functools
import sys

import deflate
import llvmlite.binding
import numpy as np
from numba import types

from mplor_cli.base.jit import inlined, kernel

_ALLOCATE = "libdeflate_alloc_decompressor"
_DECOMPRESS = "libdeflate_zlib_decompress"
_FREE = "libdeflate_free_decompressor"
_ADLER32 = "libdeflate_adler32"
_WORD = types.intp  # an address or a size
_allocate = types.ExternalFunction(_ALLOCATE, _WORD())
_decompress = types.ExternalFunction(_DECOMPRESS, types.intc(_WORD, _WORD, _WORD, _WORD, _WORD, _WORD))
_free = types.ExternalFunction(_FREE, types.void(_WORD))
_adler32 = types.ExternalFunction(_ADLER32, types.uint32(types.uint32, _WORD, _WORD))
_pread = types.ExternalFunction("pread", _WORD(types.intc, _WORD, _WORD, types.int64))
#: The bytes that ROOT puts before a compressed block, with its algorithm and its sizes.
BLOCK_HEADER = 9
#: A basket starts with its key, a header. A shorter one than this is not read here.
_LEAST_KEY_BYTES = 23
#: A basket of this size or more, on disk or inflated, is not read here.
_MOST_BYTES = 1 << 24
#: Inflating stops at the first match that does not fit, and a match is at most 258 bytes long.
_OVERRUN_BYTES = 300


@functools.cache
def available() -> bool:
    """Whether `inflate_baskets` can run here. The first call makes the C functions known to numba's compiler."""
    try:
        library = ctypes.CDLL(deflate._deflate.__file__)
        functions = {name: getattr(library, name) for name in (_ALLOCATE, _DECOMPRESS, _FREE, _ADLER32)}
        functions["pread"] = ctypes.CDLL(None).pread
    except (AttributeError, OSError, TypeError):
        return False
    for name, function in functions.items():
        llvmlite.binding.add_symbol(name, ctypes.cast(function, ctypes.c_void_p).value)
    return ctypes.sizeof(ctypes.c_void_p) == 8 and sys.byteorder == "little"


@inlined
def _big_endian(raw: np.ndarray, offset: int, count: int) -> int:
    """The big-endian integer in `count` bytes from `offset` on."""
    value = np.int64(0)
    for index in range(count):
        value = value << 8 | np.int64(raw[offset + index])
    return int(value)


@kernel
def _copy_swapped(source: np.ndarray, target: np.ndarray, size: int) -> None:
    """Copy bytes that are big-endian numbers of `size` bytes each, and make them little-endian.

    The compiler makes one instruction of each loop's body.
    """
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
        swapped_words = target.view(np.uint32)
        for index in range(len(swapped_words)):
            word = words[index]
            swapped_words[index] = word >> 24 | word >> 8 & 0xFF00 | word << 8 & 0xFF0000 | word << 24
    else:
        for index in range(len(target)):
            target[index] = source[index ^ (size - 1)]


@kernel
def _inflate_head(decompressor: int, packed: np.ndarray, content: np.ndarray, head: int, tail: np.ndarray) -> bool:
    """Inflate the first `head` bytes alone. True if they are all there, and with `tail` have the block's checksum."""
    content[head] = ~tail[0]  # this byte becomes the tail's first only if inflating gets past the head
    _decompress(decompressor, packed.ctypes.data, len(packed), content.ctypes.data, head + _OVERRUN_BYTES, 0)
    checksum = _adler32(_adler32(1, content.ctypes.data, head), tail.ctypes.data, len(tail))
    return bool(content[head] == tail[0] and checksum == _big_endian(packed, len(packed) - 4, 4))


@kernel
def inflate_baskets(
    descriptor: int, seeks: np.ndarray, sizes: np.ndarray, ends: np.ndarray, values: np.ndarray, itemsize: int
) -> int:
    """Read consecutive baskets of one branch into `values`, in this machine's byte order.

    It stops at the first basket that is anything but one sound zlib block with the expected number of values.

    Args:
        descriptor: The open file.
        seeks: Each basket's place in the file, in bytes.
        sizes: Each basket's size on disk, in bytes.
        ends: Where each basket's values end in `values`, in bytes.
        values: The bytes to fill.
        itemsize: The bytes in one value.

    Returns:
        How many baskets were read.
    """
    raw = np.empty(0, np.uint8)
    content = np.empty(0, np.uint8)
    decompressor = _allocate()
    tail = np.empty(0, np.uint8)
    tail_offset = 0
    done = 0
    start = 0
    while decompressor and done < len(seeks):
        size = sizes[done]
        value_bytes = ends[done] - start
        if not (_LEAST_KEY_BYTES < size < _MOST_BYTES and 0 <= value_bytes <= len(values) - start):
            break
        raw = raw if len(raw) >= size else np.empty(2 * size, np.uint8)
        # The key gives the basket's size on disk at byte 0, its inflated size at byte 6, and its own length at byte 14.
        if _pread(descriptor, raw.ctypes.data, size, seeks[done]) != size or _big_endian(raw, 0, 4) != size:
            break
        inflated = _big_endian(raw, 6, 4)
        key_bytes = _big_endian(raw, 14, 2)
        if not (_LEAST_KEY_BYTES <= key_bytes < size - BLOCK_HEADER and value_bytes <= inflated < _MOST_BYTES):
            break
        is_zlib = raw[key_bytes] == ord("Z") and raw[key_bytes + 1] == ord("L") and size - key_bytes != inflated
        # Five bytes before its end, the key says where the values end, counted from the basket's start.
        if not is_zlib or _big_endian(raw, key_bytes - 5, 4) - key_bytes != value_bytes:
            break
        content = content if len(content) >= inflated else np.empty(2 * inflated, np.uint8)
        packed = raw[key_bytes + BLOCK_HEADER : size]
        is_tail_known = (
            value_bytes == tail_offset and inflated - value_bytes == len(tail) > _OVERRUN_BYTES and len(packed) > 4
        )
        if not (is_tail_known and _inflate_head(decompressor, packed, content, value_bytes, tail)):
            # Inflate the whole basket, and remember its tail for the next ones.
            if _decompress(decompressor, packed.ctypes.data, len(packed), content.ctypes.data, inflated, 0):
                break
            tail = content[value_bytes:inflated].copy()
            tail_offset = value_bytes
        _copy_swapped(content[:value_bytes], values[start : start + value_bytes], itemsize)
        done = done + 1
        start = start + value_bytes
    _free(decompressor)
    return done
