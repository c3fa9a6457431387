"""A smooth image of some mean over the decays, with its errors, by least squares on a coarse lattice."""

import itertools
from typing import NamedTuple

import numpy as np

from mplor_cli.positronium.physics.origins import Nodes
from mplor_cli.tomography.grid import Grid

_MOST_NODES = 1500  # the system is dense, and one of this size is inverted in under a second
#: Neighbours are tied by this share of the poorer one's events: enough to damp a checkerboard, which TOF cannot see.
_TIE = 0.04
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def _corners(shape: tuple[int, ...], spacing_mm: float, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the nodes around some points, and their shares, each as (8, n)."""
    place = points_mm / spacing_mm + (np.array(shape) - 1) / 2
    corners = np.floor(place).astype(np.int64) + _CORNERS[:, None]
    return np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape), (1 - np.abs(place - corners)).prod(axis=-1)


def nodes_for(counts: np.ndarray, grid: Grid, spacing_mm: float) -> Nodes:
    """The nodes that hold all but a few of the events in `counts`, further apart if they would be too many."""
    points_mm = grid.centres_mm()[counts > 0]
    counts = counts[counts > 0]
    while True:
        shape = tuple(int(size * grid.voxel_mm / spacing_mm) + 3 for size in grid.shape)
        index, share = _corners(shape, spacing_mm, points_mm)
        held = np.bincount(index.ravel(), (share * counts).ravel(), np.prod(shape))
        order = np.argsort(-held, kind="stable")[: min(_MOST_NODES, np.count_nonzero(held))]
        if np.count_nonzero(held > 0.02 * np.average(held, weights=held)) <= _MOST_NODES:
            number = np.full(len(held), -1, np.int32)
            number[order] = np.arange(len(order))
            return Nodes(number.reshape(shape), float(spacing_mm))
        spacing_mm *= 1.1


class LatticeFit(NamedTuple):
    nodes: Nodes
    values: np.ndarray  # (nodes + 1, columns). The last row stands for the nodes that are not in use.
    covariance: np.ndarray  # of the first column

    def at(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, columns) values, and the first column's error."""
        index, share = _corners(self.nodes.number.shape, self.nodes.spacing_mm, points_mm)
        corners = list(zip(self.nodes.number.ravel()[index], share, strict=True))
        variance = sum(a * b * self.covariance[i, j] for (i, a), (j, b) in itertools.product(corners, repeat=2))
        return np.asarray(sum(own[:, None] * self.values[node] for node, own in corners)), np.sqrt(
            np.maximum(variance, 0)
        )


def solve(nodes: Nodes, sums: np.ndarray, mixing: np.ndarray, noise: np.ndarray) -> LatticeFit:
    """Undo the `mixing` of the nodes in `sums`, whose first column has the covariance `noise`."""
    events = mixing.sum(axis=1)
    system = mixing.copy()
    for axis in range(3):
        along = np.moveaxis(nodes.number, axis, 0)
        used = (along[1:] >= 0) & (along[:-1] >= 0)
        here = along[1:][used]
        there = along[:-1][used]
        tie = _TIE * np.minimum(events[here], events[there])
        for row, column, sign in ((here, here, 1), (there, there, 1), (here, there, -1), (there, here, -1)):
            system[row, column] += sign * tie
    inverse = np.linalg.inv(system + np.diag(1e-3 * events + 1e-4 * events.max() + 1e-12))
    return LatticeFit(nodes, np.pad(inverse @ sums, ((0, 1), (0, 0))), np.pad(inverse @ noise @ inverse, (0, 1)))
