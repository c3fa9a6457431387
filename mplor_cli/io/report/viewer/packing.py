"""Pack images into one compressed stream of limited size, which `viewer.js` reads."""

import math
import zlib
from collections.abc import Iterator, Sequence

import numpy as np

#: Of a float32's 23 bits of mantissa, ten are kept. That is right to 0.05%, however small the value.
_DROPPED_BITS = 13
#: The most values of all the images together. A browser then holds 150 MB.
_MOST_VALUES = 50_000_000
#: So much is compressed at a time, between checks of the stream's length.
_PIECE_BYTES = 1 << 20


def block_means(image: np.ndarray, block: int) -> np.ndarray:
    """Average a 3-D image over cubes of `block` voxels a side. The last along each axis may hold fewer voxels."""
    if block == 1:
        return image
    x_starts, y_starts, z_starts = (np.arange(0, size, block) for size in image.shape)
    y_counts = np.diff(y_starts, append=image.shape[1])
    z_counts = np.diff(z_starts, append=image.shape[2])
    means = np.empty((len(x_starts), len(y_starts), len(z_starts)), np.float32)
    for plane, start in zip(means, x_starts, strict=True):
        slab_mean = image[start : start + block].mean(axis=0)
        sums = np.add.reduceat(np.add.reduceat(slab_mean, y_starts, 0), z_starts, 1)
        plane[:] = sums / np.outer(y_counts, z_counts)
    return means


def _pieces(image: np.ndarray) -> Iterator[np.ndarray]:
    """An image's bytes, in pieces: the highest byte of every rounded float32, then the second, then the third.

    Apart, they compress better. The lowest byte is zero after rounding, and is left out.
    """
    bits = np.array(image, "<f4", order="C").reshape(-1).view("<u4")
    bits += 1 << (_DROPPED_BITS - 1)  # so that clearing the dropped bits rounds to the nearest
    bits &= (1 << 32) - (1 << _DROPPED_BITS)
    for byte in (3, 2, 1):
        byte_plane = bits.view(np.uint8)[byte::4]
        for start in range(0, len(byte_plane), _PIECE_BYTES):
            yield byte_plane[start : start + _PIECE_BYTES].copy()


def _stream(images: Sequence[np.ndarray], block: int, most_bytes: float) -> bytes | None:
    """The zlib stream of the images' block means, or None as soon as it is too long."""
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no repeats worth looking for
    stream = bytearray()
    for image in images:
        for piece in _pieces(block_means(image, block)):
            stream += packer.compress(piece.data)
            if len(stream) > most_bytes:
                return None
    stream += packer.flush()
    return bytes(stream) if len(stream) <= most_bytes else None


def packed(images: Sequence[np.ndarray], most_bytes: int) -> tuple[int, bytes]:
    """Pack images of one shape, averaged over the smallest blocks that make them fit into `most_bytes`.

    Returns the block's side in voxels, and the stream. One value for each image is always taken to fit.
    """
    shape = images[0].shape
    block = 1
    while True:
        value_count = len(images) * math.prod(math.ceil(size / block) for size in shape)
        if value_count <= _MOST_VALUES:
            limit_bytes = most_bytes if block < max(shape) else np.inf
            if stream := _stream(images, block, limit_bytes):
                return block, stream
        block += 1
