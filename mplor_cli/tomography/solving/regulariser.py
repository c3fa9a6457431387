"""The regulariser: what it costs for images to be rough.

    R(u) = sum over links of  link * edge^2 * (sqrt(1 + step^2 / edge^2) - 1)

u are the images' roots, as in `objective.py`. A link is the weight between two neighbouring voxels. A step is the
length of the difference of all tracers' u across a link, so the tracers share their edges. A small step costs half its
square. One that is well above `edge` costs only in proportion to its size, as in total variation. With no `edge` every
step costs half its square.

To use another regulariser, construct it in `guided.solve`, which is the only place that makes one. There is no base
class. For (tracers, x, y, z) float32 roots, it must provide:

- `regulariser(roots)` returns the cost, and the `Laplacian` of a quadratic that stands for the cost near those roots.
  The objective only reads that Laplacian's (x, y, z) `diagonal`, and hands it back to `pull`.
- `regulariser.pull(laplacian, change)` returns that quadratic's Hessian times `change`. It must be linear in `change`,
  and for the roots themselves it must be the cost's gradient. The preconditioner and the regions' errors use it too.
- `regulariser.metric` is a (tracers, tracers) matrix. Times the `diagonal`, it is about the Hessian within one voxel.
- `regulariser.penalised(roots)` returns the part of the roots whose steps count. That may be all of them.
- `regulariser.amounts(roots)` gives the rest, as amounts of the `free` images. Only the labels' fitted levels need it,
  in `tomography/regions/pieces.py`.
"""

import math
from typing import Any

import numpy as np

from mplor_cli.base.jit import tight_kernel
from mplor_cli.tomography.solving.neighbours import Laplacian, squared_steps

#: A mixture of free images is left out if its cost is no more than this share of that of its parts.
_LEAST_COST = 0.02
#: A free image has no edge if it costs no more than a step of this size across one whole link.
_LEAST_EDGE_STEP = 0.1


@tight_kernel
def _add_products(factors: np.ndarray, values: np.ndarray, result: np.ndarray) -> None:
    """Add `factors * values` to `result`. There may be one factor for all."""
    if len(factors) == 1:
        factor = factors[0]
        for voxel in range(len(result)):
            result[voxel] += factor * values[voxel]
    else:
        for voxel in range(len(result)):
            result[voxel] += factors[voxel] * values[voxel]


def mixed(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Multiply the tracers' values in each voxel by a (tracers, tracers) matrix, or by (tracers, tracers, x, y, z)."""
    tracers = len(images)
    factors = np.ascontiguousarray(matrix, np.float32).reshape(tracers, tracers, -1)
    flat = np.ascontiguousarray(images, np.float32).reshape(tracers, -1)
    results = np.zeros_like(flat)
    for row, column in np.ndindex(tracers, tracers):
        _add_products(factors[row, column], flat[column], results[row])
    return results.reshape(images.shape)


def _inverse_of(costs: np.ndarray, whole_link: float) -> np.ndarray:
    """The inverse of the matrix of the free images' costs, without the mixtures of them that cost next to nothing.

    Neighbouring organs share their edges, so such mixtures are common, and their amounts would follow the noise. An
    image that costs far less than a step across one `whole_link` has no edge at all, and is left out too.
    """
    norms = np.sqrt(np.maximum(np.diag(costs), 0))
    has_edge = norms > _LEAST_EDGE_STEP * np.sqrt(whole_link)
    scales = np.divide(1, norms, where=has_edge, out=np.zeros_like(norms))
    normalised_costs = (costs + costs.T) / 2 * np.outer(scales, scales)
    eigenvalues, eigenvectors = np.linalg.eigh(normalised_costs)
    is_costly = eigenvalues > _LEAST_COST
    mixtures = eigenvectors[:, is_costly] * scales[:, None]
    return np.asarray(mixtures / eigenvalues[is_costly] @ mixtures.T)


class Regulariser:
    """The cost of roughness of the images' square roots, which are (tracers, x, y, z).

    Args:
        links: (13, x, y, z), as in `neighbours.py`. They include the strength.
        metric: The (tracers, tracers) matrix that gives a step's squared length from the tracers' differences.
        edge: The step from which the cost is that of total variation.
        free: Images of which any amount can be added at no cost, as a sparse array of (images, voxels). They may be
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
            self._free_laplacians = vstack([csr_array(self._laplacian(shape)) for shape in shapes], format="csr")
            costs = (self._free_laplacians @ free.T).toarray().astype(np.float64)
            self._inverse_costs = _inverse_of(costs, float(links.max()))

    def amounts(self, roots: np.ndarray) -> np.ndarray:
        """How much of each free image to take off the roots to leave them smoothest, as (tracers, free images)."""
        flat = roots.reshape(len(roots), -1)
        amounts = self._inverse_costs @ (self._free_laplacians @ flat.T)
        return np.asarray(amounts.T, np.float32)

    def penalised(self, roots: np.ndarray) -> np.ndarray:
        """The part of the roots whose steps count: the roots, less the `amounts` of the free images."""
        if self._free is None:
            return roots
        return np.asarray(roots - (self.amounts(roots) @ self._free).reshape(roots.shape))

    def _penalised_adjoint(self, roots: np.ndarray) -> np.ndarray:
        """The adjoint of `penalised`."""
        if self._free is None:
            return roots
        overlaps = self._free @ roots.reshape(len(roots), -1).T
        amounts = (self._inverse_costs @ overlaps).T.astype(np.float32)
        return np.asarray(roots - (amounts @ self._free_laplacians).reshape(roots.shape))

    def __call__(self, roots: np.ndarray) -> tuple[float, Laplacian]:
        """The roots' cost, and the Laplacian of the quadratic that touches the cost from above at these roots."""
        metric_root = np.linalg.cholesky(self.metric).T
        roots = mixed(metric_root, self.penalised(roots))  # a step's length is now a plain Euclidean one
        if math.isinf(self.edge):
            return float((roots * self._laplacian(roots)).sum(dtype=np.float64)) / 2, self._laplacian
        by_link = squared_steps(roots)
        cost = 0.0
        for links, squares in zip(self.links, by_link, strict=True):  # one direction at a time
            damping = np.sqrt(1 + squares / np.float32(self.edge**2))
            cost += float((links * squares / (damping + 1)).sum(dtype=np.float64))  # R, with no subtraction to round
            np.divide(links, damping, out=squares)  # the quadratic's links take the place of the squared steps
        return cost, Laplacian(by_link)

    def pull(self, laplacian: Laplacian, roots: np.ndarray) -> np.ndarray:
        """The gradient at `roots` of the quadratic that `__call__` gave as `laplacian`: its Hessian times them.

        At the roots for which the quadratic was made, this is the cost's own gradient.
        """
        return mixed(self.metric, self._penalised_adjoint(laplacian(self.penalised(roots))))
