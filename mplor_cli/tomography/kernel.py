"""A Gaussian blur that keeps a flat image flat, and loses nothing at the rim of the imaged voxels.

It is a product of exchanges between voxels 1, 2, 4 ... apart along each axis, and so costs little at any width.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import lean_kernel

#: Exchanges between neighbours, and at each wider stride. With fewer, the blur's shape would show the strides.
_REPEATS = (3, 2)


@lean_kernel
def _exchange(image: np.ndarray, result: np.ndarray, links: np.ndarray, offset: int, rate: float) -> None:
    """The loops run over slices from zero, which lets them vectorise."""
    count = len(image) - offset
    scale = np.float32(rate)
    own = image[offset:]
    later = image[2 * offset :]
    ahead = links[offset:]
    target = result[offset:]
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
    links: np.ndarray  # flat uint8: one if a voxel and the one `offset` further on are both inside
    offset: int
    rate: float


class Kernel(NamedTuple):
    """An operator that smooths. Each of its steps is its own adjoint."""

    steps: tuple[_Step, ...]

    def forward(self, image: np.ndarray) -> np.ndarray:
        if image.ndim > 3:
            return np.stack([self.forward(one) for one in np.moveaxis(image, 3, 0)], axis=3)
        flat = np.array(image, np.float32, order="C").ravel()
        spare = np.empty(image.size, np.float32)
        for step in self.steps:
            _exchange(flat, spare, *step)
            flat, spare = spare, flat
        return flat.reshape(image.shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        return Kernel(self.steps[::-1]).forward(image)


def _links(inside: np.ndarray, axis: int, stride: int) -> np.ndarray:
    """Whether each voxel, and the one `stride` further along an axis, are both inside."""
    here, there = ((slice(None),) * axis + (part,) for part in (slice(None, -stride), slice(stride, None)))
    links = np.zeros(inside.shape, np.uint8)
    links[here] = inside[here] & inside[there]
    return links


def kernel_of(inside: np.ndarray, sigma_voxels: np.ndarray | float) -> Kernel:
    """The blur among the voxels that are `inside`. Each axis may have its own sigma."""
    steps = []
    stride = 1
    variances = np.broadcast_to(sigma_voxels, 3) ** 2.0
    while variances.max() > 1e-3 and stride < max(inside.shape):
        links = [_links(inside, axis, stride) for axis in range(3)]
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
