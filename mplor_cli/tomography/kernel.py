"""A Gaussian blur that keeps a flat image flat, and loses nothing at the rim of the imaged voxels.

It is a product of exchanges between voxels 1, 2, 4 ... apart along each axis, and so costs little at any width. An
exchange is one step of diffusion: a share of the difference between two voxels flows from the higher to the lower.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import lean_kernel

#: The most exchanges between neighbours. With fewer, the blur's shape would show the strides.
_REPEATS_AT_FIRST_STRIDE = 3
#: The most exchanges at each wider stride, for the same reason.
_REPEATS_AT_WIDER_STRIDES = 2
#: Above this rate an exchange would overshoot.
_MOST_RATE = 0.25
#: An exchange at no more than this rate is left out.
_NEGLIGIBLE_RATE = 1e-4
#: The blur is complete when no more than this is missing from its variance, in voxels squared.
_NEGLIGIBLE_VARIANCE = 1e-3


@lean_kernel
def _exchange(image: np.ndarray, result: np.ndarray, links: np.ndarray, offset: int, rate: float) -> None:
    """Write into `result` a flat image after one exchange between the linked voxels that are `offset` apart.

    The first loop is for the voxels with a partner on both sides, and the others for the two ends of the array. The
    loops run over slices from zero, which lets them vectorise.
    """
    count = len(image) - offset
    scale = np.float32(rate)
    middle = image[offset:]
    later = image[2 * offset :]
    links_ahead = links[offset:]
    target = result[offset:]
    for voxel in range(len(later)):
        flow = links_ahead[voxel] * (later[voxel] - middle[voxel]) - links[voxel] * (middle[voxel] - image[voxel])
        target[voxel] = middle[voxel] + scale * flow
    for voxel in range(np.uint64(len(later)), np.uint64(count)):
        target[voxel] = middle[voxel] - scale * links[voxel] * (middle[voxel] - image[voxel])
    for voxel in range(offset):
        result[voxel] = image[voxel]
    for voxel in range(min(offset, count)):
        result[voxel] += scale * links[voxel] * (middle[voxel] - image[voxel])


class _Step(NamedTuple):
    """One exchange, along one axis and at one stride."""

    links: np.ndarray  # flat uint8: one if a voxel and the one `offset` further on are both inside
    offset: int
    rate: float  # the share of the difference that flows


class Kernel(NamedTuple):
    """An operator that blurs an image. Each of its steps is its own adjoint."""

    steps: tuple[_Step, ...]

    def forward(self, image: np.ndarray) -> np.ndarray:
        """A blurred float32 copy of an image. Replicates are blurred one by one."""
        if image.ndim > 3:
            return np.stack([self.forward(replicate) for replicate in np.moveaxis(image, 3, 0)], axis=3)
        flat = np.array(image, np.float32, order="C").ravel()
        spare = np.empty(image.size, np.float32)
        for step in self.steps:
            _exchange(flat, spare, step.links, step.offset, step.rate)
            flat, spare = spare, flat
        return flat.reshape(image.shape)

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Apply the same steps in the reverse order."""
        return Kernel(self.steps[::-1]).forward(image)


def _links(inside: np.ndarray, axis: int, stride: int) -> np.ndarray:
    """Whether each voxel, and the one `stride` further along an axis, are both inside."""
    earlier_axes = (slice(None),) * axis
    here = (*earlier_axes, slice(None, -stride))
    there = (*earlier_axes, slice(stride, None))
    links = np.zeros(inside.shape, np.uint8)
    links[here] = inside[here] & inside[there]
    return links


def gaussian_blur(inside: np.ndarray, sigma_voxels: np.ndarray | float) -> Kernel:
    """Make the blur among the voxels that are `inside`. Each axis may have its own sigma."""
    steps = []
    stride = 1
    missing_variances = np.broadcast_to(sigma_voxels, 3) ** 2.0
    while missing_variances.max() > _NEGLIGIBLE_VARIANCE and stride < max(inside.shape):
        links = [_links(inside, axis, stride) for axis in range(3)]
        repeats = _REPEATS_AT_FIRST_STRIDE if stride == 1 else _REPEATS_AT_WIDER_STRIDES
        for _ in range(repeats):
            # An exchange adds a variance of 2 * rate * stride^2.
            rates = np.minimum(missing_variances / (2 * stride**2), _MOST_RATE)
            for axis, rate in enumerate(rates.tolist()):
                if rate > _NEGLIGIBLE_RATE and stride < inside.shape[axis]:
                    offset = stride * links[axis].strides[axis]  # a link is one byte, so `strides` counts voxels
                    steps.append(_Step(links[axis].ravel(), offset, rate))
            missing_variances = missing_variances - 2 * rates * stride**2
        stride *= 2
    return Kernel(tuple(steps[::-1]))  # the narrow steps come last, and smooth what the wide ones leave
