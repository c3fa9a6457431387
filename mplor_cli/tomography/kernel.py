"""Smoothing operators: the kernel of kernel EM, which stops at the edges of some prior images, and plain Gaussians.

Each is a product of exchanges between voxels 1, 2, 4 ... apart along each axis. An exchange moves activity between two
voxels as far as their prior images agree. So it keeps a flat image flat, loses nothing, and costs little at any width.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import lean_kernel

_FULL = 255  # a link that is wholly open
#: Exchanges between neighbours, and at each wider stride. With fewer, a voxel in a corner keeps most of its noise.
_REPEATS = (3, 2)
_NEAR_STRIDE = 2  # an edge is blurred over about this many voxels
#: Passes of `not_negative`. In noise around zero each takes up a good part of what is left.
_SPREADS = 12


@lean_kernel
def _exchange(image: np.ndarray, result: np.ndarray, links: np.ndarray, offset: int, rate: float) -> None:
    """The loops run over slices from zero, which lets them vectorise."""
    count, scale = len(image) - offset, np.float32(rate / _FULL)
    own, later, ahead, target = image[offset:], image[2 * offset :], links[offset:], result[offset:]
    for voxel in range(len(later)):
        flow = ahead[voxel] * (later[voxel] - own[voxel]) - links[voxel] * (own[voxel] - image[voxel])
        target[voxel] = own[voxel] + scale * flow
    for voxel in range(np.uint64(len(later)), np.uint64(count)):
        target[voxel] = own[voxel] - scale * links[voxel] * (own[voxel] - image[voxel])
    for voxel in range(offset):
        result[voxel] = image[voxel]
    for voxel in range(min(offset, count)):
        result[voxel] += scale * links[voxel] * (own[voxel] - image[voxel])


class _Step(NamedTuple):
    links: np.ndarray  # flat uint8: how alike each voxel and the one `offset` further on are
    offset: int
    rate: float


class Kernel(NamedTuple):
    """An operator that smooths. Each of its steps is its own adjoint."""

    steps: tuple[_Step, ...]

    def forward(self, image: np.ndarray) -> np.ndarray:
        if image.ndim > 3:
            return np.stack([self.forward(one) for one in np.moveaxis(image, 3, 0)], axis=3)
        flat, spare = np.array(image, np.float32, order="C").ravel(), np.empty(image.size, np.float32)
        for step in self.steps:
            _exchange(flat, spare, *step)
            flat, spare = spare, flat
        return flat.reshape(image.shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return Kernel(self.steps[::-1]).forward(image)

    def not_negative(self, image: np.ndarray) -> np.ndarray:
        """The image with what lies below zero taken from like neighbours, which keeps a region's mean if it can."""
        for _ in range(_SPREADS):
            image = np.maximum(image, 0) + self.forward(np.minimum(image, 0))
        return np.maximum(image, 0)


def _links(
    priors: Sequence[np.ndarray], inside: np.ndarray, trust: np.ndarray, stride: int, strict: bool
) -> list[np.ndarray]:
    """For each axis, how alike each voxel and the one `stride` further on are.

    On a steep edge a voxel is like none of its neighbours, and alone would keep all its noise. So there the differences
    are scaled down, until the voxel is like half of its six neighbours, unless the links are `strict`.
    """
    parts = (slice(None, -stride), slice(stride, None))
    sides = [[(slice(None),) * axis + (part,) for part in parts] for axis in range(3)]
    links = [np.zeros(inside.shape, np.uint8) for _ in sides]
    for own, (here, there) in zip(links, sides, strict=True):
        own[here] = (inside[here] & inside[there]) * np.uint8(_FULL)
    if not priors:
        return links
    apart = np.full((3, 2, *inside.shape), np.inf, np.float32)  # squared, to the next voxel and to the one before
    for own, (to_next, to_last), (here, there) in zip(links, apart, sides, strict=True):
        exact, *noisy = (np.square(prior[here] - prior[there], dtype=np.float32) for prior in priors)
        squared = exact + sum(noisy) * np.minimum(trust[here], trust[there])
        to_next[here] = to_last[there] = np.where(own[here], squared, np.inf)
    scale = np.ones(inside.shape, np.float32)
    if stride <= _NEAR_STRIDE and not strict:
        third = np.partition(apart.reshape(6, *inside.shape), 2, axis=0)[2]
        scale = np.maximum(np.where(np.isfinite(third), third, 1), 1)
    for own, (to_next, _), (here, there) in zip(links, apart, sides, strict=True):
        alike = np.exp(-0.5 * to_next[here] / np.maximum(scale[here], scale[there]))
        own[here] = np.rint(own[here] * alike)
    return links


def kernel_of(
    inside: np.ndarray,
    sigma_voxels: np.ndarray | float,
    priors: Sequence[np.ndarray] = (),
    trust: np.ndarray | float = 1.0,
    strict: bool = False,
) -> Kernel:
    """A kernel that is about a Gaussian where the priors are flat. Voxels that differ by one there share 0.6 as much.

    Each axis may have its own sigma. The first prior has no noise. `trust`, from 0 to 1, scales the squared differences
    of the others. A `strict` kernel leaves the voxels on a steep edge as they are.
    """
    steps, stride, variances = [], 1, np.broadcast_to(sigma_voxels, 3) ** 2.0
    while variances.max() > 1e-3 and stride < max(inside.shape):
        links = _links(priors, inside, np.broadcast_to(np.float32(trust), inside.shape), stride, strict)
        for _ in range(_REPEATS[stride > 1]):
            rates = np.minimum(variances / (2 * stride**2), 0.25)  # above 1/4 an exchange would overshoot
            steps += [
                _Step(own.ravel(), stride * own.strides[axis], rate)
                for axis, (own, rate) in enumerate(zip(links, rates.tolist(), strict=True))
                if rate > 1e-4 and stride < inside.shape[axis]
            ]
            variances = variances - 2 * rates * stride**2
        stride *= 2
    return Kernel(tuple(steps[::-1]))  # the narrow steps come last, and smooth what the wide ones leave


def sharpened(image: np.ndarray) -> np.ndarray:
    """The image with each voxel on an edge joined to the nearer side. Like no neighbour, it would keep its noise."""
    from scipy.ndimage import maximum_filter, minimum_filter

    low, high = minimum_filter(image, 3), maximum_filter(image, 3)
    return np.where(image - low > high - image, high, low)
