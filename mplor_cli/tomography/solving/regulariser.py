"""The regulariser: what it costs for images to be rough.

    R(u) = sum over links of  link * edge^2 * (sqrt(1 + step^2 / edge^2) - 1)

A step is the length of the difference of all tracers' u between two neighbours, so the tracers share their edges. A
small step costs half its square. One that is well above `edge` costs only in proportion to its size, as in total
variation. With no `edge` every step costs half its square.
"""

import math
from typing import Any

import numpy as np

from mplor_cli.tomography.solving.neighbours import Laplacian, squared_steps

_LEAST_COST = 0.02  # of a mixture of free images, over that of its parts


def mixed(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """A (tracers, tracers) matrix times the tracers' values in each voxel. It may differ from voxel to voxel."""
    return np.asarray(np.einsum("ts...,s...->t...", matrix, images))


def _inverse_of(costs: np.ndarray, link: float) -> np.ndarray:
    """The inverse of the matrix of the free images' costs, without the mixtures of them that cost next to nothing.

    Neighbouring organs share their edges, so such mixtures are common, and their amounts would follow the noise. An
    image that costs far less than a step across one whole `link` has no edge at all.
    """
    sizes = np.sqrt(np.maximum(np.diag(costs), 0))
    scales = np.divide(1, sizes, where=sizes > 0.1 * np.sqrt(link), out=np.zeros_like(sizes))
    values, vectors = np.linalg.eigh((costs + costs.T) / 2 * np.outer(scales, scales))
    kept = vectors[:, values > _LEAST_COST] * scales[:, None]
    return np.asarray(kept / values[values > _LEAST_COST] @ kept.T)


class Regulariser:
    """The cost of roughness, for (tracers, x, y, z) images. `links` are as in `neighbours`, and hold the strength.

    `metric` is the (tracers, tracers) matrix that gives a step's squared length from the tracers' differences.

    Adding any amount of one of the `free` images costs nothing. They are a sparse array of (images, voxels), such as
    the shapes of organs whose edges are known.
    """

    def __init__(self, links: np.ndarray, metric: np.ndarray, edge: float = math.inf, free: Any = None) -> None:
        self.links = links
        self.metric = metric.astype(np.float32)
        self.edge = edge
        self._laplacian = Laplacian(links)
        self._free = free
        if free is not None:
            from scipy.sparse import csr_array, vstack

            shapes = (free[[number]].toarray() for number in range(free.shape[0]))
            self._pulls = vstack([csr_array(self._laplacian(shape)) for shape in shapes], format="csr")
            costs = (self._pulls @ free.T).toarray().astype(np.float64)
            self._inverse = _inverse_of(costs, float(links.max()))

    def amounts(self, images: np.ndarray) -> np.ndarray:
        """(tracers, free images): how much of each to take off the images, to leave them as smooth as can be."""
        return np.asarray((self._inverse @ (self._pulls @ images.reshape(len(images), -1).T)).T, np.float32)

    def penalised(self, images: np.ndarray) -> np.ndarray:
        """The part of the images whose steps count: all of them, less the free images."""
        if self._free is None:
            return images
        return np.asarray(images - (self.amounts(images) @ self._free).reshape(images.shape))

    def _penalised_adjoint(self, images: np.ndarray) -> np.ndarray:
        if self._free is None:
            return images
        amounts = (self._inverse @ (self._free @ images.reshape(len(images), -1).T)).T.astype(np.float32)
        return np.asarray(images - (amounts @ self._pulls).reshape(images.shape))

    def __call__(self, images: np.ndarray) -> tuple[float, Laplacian]:
        """The cost, and the Laplacian of the quadratic that touches it here from above."""
        images = mixed(np.linalg.cholesky(self.metric).T, self.penalised(images))
        if math.isinf(self.edge):
            return float((images * self._laplacian(images)).sum(dtype=np.float64)) / 2, self._laplacian
        squares = squared_steps(images)
        value = 0.0
        for links, own in zip(self.links, squares, strict=True):
            root = np.sqrt(1 + own / np.float32(self.edge**2))
            value += float((links * own / (root + 1)).sum(dtype=np.float64))
            np.divide(links, root, out=own)
        return value, Laplacian(squares)

    def pull(self, laplacian: Laplacian, images: np.ndarray) -> np.ndarray:
        """The gradient of that quadratic. At the images where it was made, this is the cost's own gradient."""
        return mixed(self.metric, self._penalised_adjoint(laplacian(self.penalised(images))))
