"""Images as one compressed stream of limited size, which `viewer.js` reads."""

import math
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

#: Of a float32's 23 bits of mantissa, ten are kept. That is right to 0.05%, however small the value.
_DROPPED_BITS = 13
_MOST_VALUES = 50_000_000  # a browser then holds 150 MB
_PIECE_BYTES = 1 << 20


def block_means(image: np.ndarray, block: int) -> np.ndarray:
    """The means over cubes of `block` voxels a side. The last along each axis may hold fewer."""
    if block == 1:
        return image
    starts = [np.arange(0, size, block) for size in image.shape]
    counts = [np.diff(own, append=size) for own, size in zip(starts, image.shape, strict=True)]
    means = np.empty([len(own) for own in starts], np.float32)
    for plane, start in zip(means, starts[0], strict=True):
        sums = image[start : start + block].mean(axis=0)
        plane[:] = np.add.reduceat(np.add.reduceat(sums, starts[1], 0), starts[2], 1) / np.outer(*counts[1:])
    return means


def _pieces(image: np.ndarray) -> Iterator[np.ndarray]:
    """The highest byte of every rounded float32, then the second, then the third. Apart, they compress better."""
    bits = np.array(image, "<f4", order="C").reshape(-1).view("<u4")
    bits += 1 << (_DROPPED_BITS - 1)
    bits &= (1 << 32) - (1 << _DROPPED_BITS)
    for byte in (3, 2, 1):
        own = bits.view(np.uint8)[byte::4]
        yield from (own[start : start + _PIECE_BYTES].copy() for start in range(0, len(own), _PIECE_BYTES))


def _stream(images: Sequence[np.ndarray], block: int, most_bytes: float) -> bytes | None:
    """The zlib stream of the images' block means, or None as soon as it is too long."""
    # noise has no repeats worth looking for
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    stream = bytearray()
    for image in images:
        for piece in _pieces(block_means(image, block)):
            stream += packer.compress(piece.data)
            if len(stream) > most_bytes:
                return None
    stream += packer.flush()
    return bytes(stream) if len(stream) <= most_bytes else None


def packed(images: Sequence[np.ndarray], most_bytes: int) -> tuple[int, bytes]:
    """The smallest block with which images of one shape fit, and their stream. One value of each always fits."""
    shape = images[0].shape
    block = 1
    while True:
        values = len(images) * math.prod(math.ceil(size / block) for size in shape)
        if values <= _MOST_VALUES and (stream := _stream(images, block, most_bytes if block < max(shape) else np.inf)):
            return block, stream
        block += 1
