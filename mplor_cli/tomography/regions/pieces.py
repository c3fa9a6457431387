"""Cut the tracers' activity into pieces of known shape, whose amounts can be fitted with no regulariser.

Each label is one piece for each tracer, with the label's own sharp outline, and what the labels leave out is another.
Their shapes come from images in which a step at a label's edge costs nothing. Those hold no spill from that edge, but
do hold whatever is hot or cold within a label or outside them all. Such a part then becomes a piece of its own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.guided import Solved

#: Where a root is this far from its label's median, another piece begins. One is the root of the body's usual level.
_BANDS = np.array([-4, -1.5, -0.5, 0.5, 1.5, 4])
_LEAST_VOXELS = 8  # a smaller part stays with the rest of its label
#: Of the body's usual level, added to the shape of a label and to that of the rest. An empty one then has a shape too.
_LABEL_FLOOR, _REST_FLOOR = 0.05, 0.002


class Piece(NamedTuple):
    """A part of one tracer's activity."""

    tracer: int
    label: int | None  # None: outside all labels
    voxels: np.ndarray  # flat indices
    decays_per_ml: np.ndarray  # in those voxels, for an amount of one


def free_shapes(shares: Any, anatomy: Anatomy) -> Any:
    """The images of roots that the labels explain. `shares` is a sparse (labels, voxels) array of what each covers.

    A voxel on an edge holds a mean of two activities, whose root is more than the mean of their roots. So each label
    has a second shape, on its edge alone.
    """
    from scipy.sparse import vstack

    room = np.maximum(anatomy.filled.ravel(), shares.sum(axis=0))
    within = shares.multiply(1 / room).tocsr().astype(np.float32)
    return vstack([within, within - within.multiply(within)], format="csr")


def pieces_of(shares: Any, anatomy: Anatomy, solved: Solved) -> list[Piece]:
    """The pieces of images that were solved for with the `free_shapes` of these labels."""
    roots = np.abs(solved.roots)
    regulariser = solved.objective.regulariser
    smooth = regulariser.penalised(roots).reshape(len(roots), -1)
    steps = regulariser.amounts(roots)
    levels = (solved.objective.reference / anatomy.filled).reshape(len(roots), -1)
    rest = np.maximum(anatomy.filled.ravel() - shares.sum(axis=0), 0) * (levels[0] > 0)
    pieces: list[Piece] = []
    for tracer in range(len(roots)):
        for label in range(shares.shape[0]):
            row = shares[[label]]
            own = np.maximum(smooth[tracer, row.indices] + steps[tracer, label], 0)
            decays_per_ml = row.data * levels[tracer, row.indices] * (own**2 + _LABEL_FLOOR)
            pieces += _split(Piece(tracer, label, row.indices, decays_per_ml), own, row.data)
        voxels = np.flatnonzero(rest > 1e-3)
        own = np.maximum(smooth[tracer, voxels], 0)
        decays_per_ml = rest[voxels] * levels[tracer, voxels] * (own**2 + _REST_FLOOR)
        pieces += _split(Piece(tracer, None, voxels, decays_per_ml), own, rest[voxels])
    return [piece for piece in pieces if piece.decays_per_ml.any()]


def _split(whole: Piece, roots: np.ndarray, shares: np.ndarray) -> Iterator[Piece]:
    """The parts of a piece in which its roots are alike. `shares` is how much of each of its voxels it covers."""
    if not len(roots):
        return
    bands = np.digitize(roots - np.median(roots), _BANDS)
    is_small = np.bincount(bands, shares) < _LEAST_VOXELS
    bands[is_small[bands]] = np.digitize(0, _BANDS)
    for band in np.unique(bands):
        yield whole._replace(voxels=whole.voxels[bands == band], decays_per_ml=whole.decays_per_ml[bands == band])
