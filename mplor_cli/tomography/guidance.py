"""A smoothing kernel that stops at the edges of guide images.

It is a product of exchanges between voxels 1, 2, 4 ... apart along each axis. Each moves activity between two
voxels as far as their guides agree. So it keeps a flat image flat, loses nothing, and costs little at any width.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel

_FULL = 255
_SPREADS = 12
#: Exchanges between neighbours, and at each wider stride. With fewer, a voxel in a corner keeps most of its noise.
_REPEATS = (3, 2)
#: Neighbours share this much across any edge.
_LEAST_LINK = 0.05
_NEAR_STRIDE = 2


@kernel
def _exchange(image: np.ndarray, links: np.ndarray, offset: int, rate: float) -> np.ndarray:
    result, scale = image.copy(), np.float32(rate / _FULL)
    for voxel in range(len(image) - offset):
        result[voxel] += scale * links[voxel] * (image[voxel + offset] - image[voxel])
    for voxel in range(len(image) - offset):
        result[voxel + offset] -= scale * links[voxel] * (image[voxel + offset] - image[voxel])
    return result


class _Step(NamedTuple):
    links: np.ndarray  # flat uint8: how alike each voxel and the one `offset` further on are
    offset: int
    rate: float


class Kernel(NamedTuple):
    """K of an image of (x, y, z), times `scale`."""

    steps: tuple[_Step, ...] = ()
    scale: np.ndarray | float = 1.0

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return image if self is IDENTITY else _stepped(image, self.steps) * self.scale

    def transposed(self, image: np.ndarray) -> np.ndarray:
        return image if self is IDENTITY else _stepped(image * self.scale, self.steps[::-1])

    def blurred(self, inside: np.ndarray, sigma_voxels: float) -> "Kernel":
        """This kernel, and then a blur that heeds no edge."""
        flat = np.zeros(inside.shape, np.float32)
        return self._replace(steps=self.steps + guided_kernel([flat], inside, sigma_voxels, flat).steps)

    def not_negative(self, image: np.ndarray) -> np.ndarray:
        """What lies below zero is taken from like neighbours, so that a region's mean is kept where it can be."""
        for _ in range(_SPREADS):
            image = np.maximum(image, 0) + _stepped(np.minimum(image, 0), self.steps)
        return np.maximum(image, 0)


IDENTITY = Kernel()


def _stepped(image: np.ndarray, steps: Sequence[_Step]) -> np.ndarray:
    flat = np.ascontiguousarray(image, np.float32).ravel()
    for step in steps:
        flat = _exchange(flat, *step)
    return flat.reshape(image.shape)


def _links(guides: Sequence[np.ndarray], inside: np.ndarray, trust: np.ndarray, stride: int) -> list[np.ndarray]:
    """For each axis. On a steep edge a voxel is like none of its neighbours, and alone would keep all its noise.

    So there the differences are scaled down, until the voxel is like half of its six neighbours.
    """
    parts = (slice(None, -stride), slice(stride, None))
    sides = [[(slice(None),) * axis + (part,) for part in parts] for axis in range(3)]
    apart = np.full((3, 2, *inside.shape), np.inf, np.float32)  # squared, to the next voxel and to the one before
    for (to_next, to_last), (here, there) in zip(apart, sides, strict=True):
        exact, *noisy = (np.square(guide[here] - guide[there], dtype=np.float32) for guide in guides)
        squared = exact + sum(noisy) * np.minimum(trust[here], trust[there])
        to_next[here] = to_last[there] = np.where(inside[here] & inside[there], squared, np.inf)
    scale = np.ones(inside.shape, np.float32)
    if stride <= _NEAR_STRIDE:
        third = np.partition(apart.reshape(6, *inside.shape), 2, axis=0)[2]
        scale = np.maximum(np.where(np.isfinite(third), third, 1), 1)
    links = [np.zeros(inside.shape, np.uint8) for _ in sides]
    for own, (to_next, _), (here, there) in zip(links, apart, sides, strict=True):
        alike = np.exp(-0.5 * to_next[here] / np.maximum(scale[here], scale[there]))
        own[here] = np.rint(_FULL * np.maximum(alike, _LEAST_LINK * (stride == 1))) * np.isfinite(to_next[here])
    return links


def guided_kernel(guides: Sequence[np.ndarray], inside: np.ndarray, sigma_voxels: float, trust: np.ndarray) -> Kernel:
    """Where the guides are flat it is about a Gaussian. Voxels whose guides differ by one share 0.6 as much.

    The first guide has no noise. `trust`, from 0 to 1, scales the squared differences of the others.
    """
    steps, stride, variance = [], 1, sigma_voxels**2
    while variance > 1e-3 and stride < max(inside.shape):
        links = _links(guides, inside, trust, stride)
        for _ in range(_REPEATS[stride > 1]):
            if (rate := min(variance / (2 * stride**2), 0.25)) > 1e-4:
                steps += [_Step(one.ravel(), stride * one.strides[axis], rate) for axis, one in enumerate(links)]
            variance -= 2 * rate * stride**2
        stride *= 2
    return Kernel(tuple(steps[::-1]))  # the narrow steps come last, and smooth what the wide ones leave


def sharpened(image: np.ndarray) -> np.ndarray:
    """A voxel that straddles an edge joins the nearer side. Like no neighbour, it would keep all its noise."""
    from scipy.ndimage import maximum_filter, minimum_filter

    low, high = minimum_filter(image, 3), maximum_filter(image, 3)
    return np.where(image - low > high - image, high, low)
