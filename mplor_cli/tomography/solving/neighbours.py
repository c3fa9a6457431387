"""Links between each voxel and its 26 neighbours, and the Laplacian that they make.

A link is the weight that the regulariser gives to the step between two neighbours. It is stored once, at the first of
its two voxels, so links are arrays of (13, x, y, z).
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mplor_cli.base.jit import tight_kernel

#: (13, 3): the steps from a voxel to its neighbours, with one of each opposite pair.
DIRECTIONS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
SQUARED_LENGTHS = np.square(DIRECTIONS).sum(axis=1)
#: The share of all directions that is nearest to a step along an axis, across a face, and across a cube.
_SOLID_ANGLES = np.array([0.0916, 0.0740, 0.0704])[SQUARED_LENGTHS - 1]
_LENGTHS = np.sqrt(SQUARED_LENGTHS)
#: By Cauchy and Crofton's formula, these weights make an edge cost about its area, whichever way it faces.
#: An even slope then costs as much as with six neighbours of weight one.
WEIGHTS = (3 * _SOLID_ANGLES / _LENGTHS / (_SOLID_ANGLES @ _LENGTHS)).astype(np.float32)
#: A part of an image: its slices along x, y and z.
Box = tuple[slice, slice, slice]
_BLOCK = 2048  # voxels that are worked on together, so that they stay in the processor's cache


def _ends(direction: np.ndarray) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The slices of an image that hold the first and the second voxels of all the links in one direction."""
    with_neighbour_at = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    steps = direction.tolist()
    first = tuple(with_neighbour_at[step] for step in steps)
    second = tuple(with_neighbour_at[-step] for step in steps)
    return first, second


def across_links(function: Callable[[np.ndarray, np.ndarray], np.ndarray], image: np.ndarray) -> np.ndarray:
    """Apply a function to the values at the two ends of each link, as (13, x, y, z). Links that leave the grid get 0.

    The image may have further axes in front, which the function must take out.
    """
    links = np.zeros((len(DIRECTIONS), *image.shape[-3:]), np.float32)
    leading = [slice(None)] * (image.ndim - 3)
    for in_direction, direction in zip(links, DIRECTIONS, strict=True):
        first, second = _ends(direction)
        in_direction[first] = function(image[(*leading, *first)], image[(*leading, *second)])
    return links


def squared_steps(images: np.ndarray) -> np.ndarray:
    """The squared difference across each link, summed over (tracers, x, y, z) images."""
    return across_links(lambda first, second: np.square(first - second).sum(axis=0), images)


def even_links(inside: np.ndarray) -> np.ndarray:
    """Links that prefer no direction, among the voxels that are `inside`."""
    return np.asarray(across_links(np.logical_and, inside) * WEIGHTS[:, None, None, None])


@tight_kernel
def _add_pulls(links: np.ndarray, values: np.ndarray, neighbours: np.ndarray, result: np.ndarray) -> None:
    """Add each voxel's link times its difference from one neighbour to `result`, whose length sets the range."""
    for voxel in range(len(result)):
        result[voxel] += links[voxel] * (values[voxel] - neighbours[voxel])


@tight_kernel
def _add_both_pulls(links: np.ndarray, image: np.ndarray, offset: int, result: np.ndarray) -> None:
    """Add the pulls of the neighbours that are `offset` behind and ahead. The first two arrays begin as far behind."""
    links_ahead = links[offset:]
    values = image[offset:]
    ahead = image[2 * offset :]
    for voxel in range(len(result)):
        pull_behind = links[voxel] * (values[voxel] - image[voxel])
        result[voxel] += pull_behind + links_ahead[voxel] * (values[voxel] - ahead[voxel])


@tight_kernel
def _laplacian(links: np.ndarray, offsets: np.ndarray, images: np.ndarray, results: np.ndarray) -> None:
    """Add the Laplacian of some (images, voxels) to `results`. `links` are (13, voxels).

    In each direction a voxel has one neighbour that is its `offset` ahead, and one as far behind.
    """
    size = images.shape[1]
    for start in range(0, size, _BLOCK):
        stop = min(start + _BLOCK, size)
        for number in range(len(images)):
            image = images[number]
            result = results[number]
            for direction in range(len(offsets)):
                offset = offsets[direction]
                in_direction = links[direction]
                behind = start - offset
                if behind >= 0 and stop + offset <= size:
                    _add_both_pulls(in_direction[behind:], image[behind:], offset, result[start:stop])
                    continue
                end = max(min(stop, size - offset), start)
                _add_pulls(in_direction[start:], image[start:], image[start + offset :], result[start:end])
                first = max(start, offset)
                _add_pulls(in_direction[first - offset :], image[first:], image[first - offset :], result[first:stop])


class Laplacian:
    """The graph Laplacian of some (13, x, y, z) links.

    Applied to an image, it is the gradient of half the sum, over all links, of the link times the squared step.
    """

    def __init__(self, links: np.ndarray) -> None:
        self.links = links
        _, _, rows, columns = links.shape
        # On a grid that is one voxel thick an offset can be negative, but the links of its direction are all zero.
        self._offsets = np.abs(DIRECTIONS @ [rows * columns, columns, 1])

    def __call__(self, images: np.ndarray) -> np.ndarray:
        """Apply the Laplacian to an image, or to each of several along a first axis. The result has the same shape."""
        flat_links = self.links.reshape(len(DIRECTIONS), -1)
        flat = np.ascontiguousarray(images, np.float32).reshape(-1, flat_links.shape[1])
        results = np.zeros_like(flat)
        _laplacian(flat_links, self._offsets, flat, results)
        return results.reshape(images.shape)

    def within(self, box: Box) -> "Laplacian":
        """The Laplacian of the links that have both their ends in a box, for images of that box."""
        links = self.links[:, *box]
        return Laplacian(links * across_links(np.logical_and, np.ones(links.shape[1:], bool)))

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The Laplacian's diagonal, as (x, y, z): the sum of each voxel's links."""
        total = self.links.sum(axis=0)
        for in_direction, direction in zip(self.links, DIRECTIONS, strict=True):
            first, second = _ends(direction)
            total[second] += in_direction[first]
        return np.asarray(total)
