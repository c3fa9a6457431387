"""A smooth image of some mean over the decays, with its errors, by least squares on a coarse lattice."""

import itertools
from typing import NamedTuple

import numpy as np

from mplor_cli.positronium.physics.origins import Nodes
from mplor_cli.tomography.grid import Grid

#: The most nodes in use. The system is dense, and one of this size is inverted in under a second.
_MOST_NODES = 1500
#: A node with under this share of the typical node's events may be left out, to stay within that number.
_FAINT_NODE_SHARE = 0.02
#: Neighbours are tied by this share of the poorer one's events: enough to damp a checkerboard, which TOF cannot see.
_TIE = 0.04
#: The (8, 3) corners of a cell, in steps from its first.
_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))


def _corners(shape: tuple[int, ...], spacing_mm: float, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the nodes around (n, 3) points, and their trilinear shares, each as (8, n)."""
    place = points_mm / spacing_mm + (np.array(shape) - 1) / 2
    corners = np.floor(place).astype(np.int64) + _CORNERS[:, None]
    index = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape)
    share = (1 - np.abs(place - corners)).prod(axis=-1)
    return index, share


def nodes_for(counts: np.ndarray, grid: Grid, spacing_mm: float) -> Nodes:
    """The nodes that hold all but a few of the events in an image, further apart if they would be too many."""
    points_mm = grid.centres_mm()[counts > 0]
    counts = counts[counts > 0]
    while True:
        shape = tuple(int(size * grid.voxel_mm / spacing_mm) + 3 for size in grid.shape)
        index, share = _corners(shape, spacing_mm, points_mm)
        node_events = np.bincount(index.ravel(), (share * counts).ravel(), np.prod(shape))
        typical_events = np.average(node_events, weights=node_events)
        if np.count_nonzero(node_events > _FAINT_NODE_SHARE * typical_events) <= _MOST_NODES:
            break
        spacing_mm *= 1.1
    used_count = min(_MOST_NODES, np.count_nonzero(node_events))
    used = np.argsort(-node_events, kind="stable")[:used_count]
    number = np.full(len(node_events), -1, np.int32)
    number[used] = np.arange(len(used))
    return Nodes(number.reshape(shape), float(spacing_mm))


class LatticeFit(NamedTuple):
    """The fitted values of some quantities at a lattice's nodes. Each quantity is a column."""

    nodes: Nodes
    values: np.ndarray  # (nodes + 1, columns). The last row stands for the nodes that are not in use.
    covariance: np.ndarray  # (nodes + 1, nodes + 1), of the first column

    def values_at(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, columns) values at (n, 3) points, and the standard deviations of the first column."""
        index, shares = _corners(self.nodes.number.shape, self.nodes.spacing_mm, points_mm)
        corners = list(zip(self.nodes.number.ravel()[index], shares, strict=True))
        values = sum(share[:, None] * self.values[node] for node, share in corners)
        variance = sum(
            share * other_share * self.covariance[node, other_node]
            for (node, share), (other_node, other_share) in itertools.product(corners, repeat=2)
        )
        return np.asarray(values), np.sqrt(np.maximum(variance, 0))


def solve(nodes: Nodes, sums: np.ndarray, mixing: np.ndarray, noise: np.ndarray) -> LatticeFit:
    """Fit the nodes' values, by undoing their `mixing` in the (nodes, columns) `sums`.

    `mixing` is (nodes, nodes), and so is `noise`, which is the covariance of the first column of `sums`.
    """
    events = mixing.sum(axis=1)
    system = mixing.copy()
    for axis in range(3):
        along = np.moveaxis(nodes.number, axis, 0)
        both_used = (along[1:] >= 0) & (along[:-1] >= 0)
        node = along[1:][both_used]
        neighbour = along[:-1][both_used]
        tie = _TIE * np.minimum(events[node], events[neighbour])
        system[node, node] += tie
        system[neighbour, neighbour] += tie
        system[node, neighbour] -= tie
        system[neighbour, node] -= tie
    ridge = 1e-3 * events + 1e-4 * events.max() + 1e-12  # pulls a node with few events towards zero
    inverse = np.linalg.inv(system + np.diag(ridge))
    values = np.pad(inverse @ sums, ((0, 1), (0, 0)))
    covariance = np.pad(inverse @ noise @ inverse, (0, 1))
    return LatticeFit(nodes, values, covariance)
