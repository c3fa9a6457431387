"""Cut the tracers' activity into pieces of known shape, whose amounts can be fitted with no regulariser.

Each connected part of a label is one piece for each tracer, with the label's own sharp outline. What the labels leave
out is another. Their shapes come from images in which a step at a label's edge costs nothing. Those hold no spill from
that edge, but do hold whatever is hot or cold within a label or outside them all. That then becomes a piece of its own.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.guided import Solved
from mplor_cli.tomography.solving.neighbours import Laplacian, squared_steps

#: A label has at most so many parts, and all labels together the second number. Its smaller specks join its last part.
_MOST_PARTS = 6
_MOST_PARTS_IN_ALL = 96
#: Where a root is this far from its part's median, another piece begins. One is the root of the body's usual level.
_BANDS = np.array([0.5, 1.5, 4])
_LEAST_VOXELS = 8  # a band with fewer joins the next one towards the median
#: Of the body's usual level, added to the shape of a label and to that of the rest. An empty one then has a shape too.
_LABEL_FLOOR = 0.05
_REST_FLOOR = 0.002
_NOISE_SLOPE = 0.15  # per voxel: noise leaves up to about this much in the regularised roots
_LEAST_SHARE = 1e-3  # of a voxel. Less is rounding.


class ActivityPiece(NamedTuple):
    """A part of one tracer's activity."""

    tracer: int
    voxels: np.ndarray  # flat indices
    decays_per_ml: np.ndarray  # in those voxels, for an amount of one
    levels: np.ndarray  # what that amount adds to the mean decays per mL in each label
    #: If this is a rim just outside a label, that label's number. A rim is empty if the label follows an organ's edge.
    rim_of: int | None = None


class Labels:
    """Labels on the images' grid. `shares` is a sparse (labels, voxels) array of how much of each voxel they cover."""

    def __init__(self, shares: Any, anatomy: Anatomy) -> None:
        from scipy.sparse import vstack

        self._shares = shares
        self._anatomy = anatomy
        self._voxels = np.maximum(shares.sum(axis=1), 1e-30)
        self._room = np.maximum(anatomy.filled.ravel(), shares.sum(axis=0))  # how much of each voxel can hold activity
        parts = [(label, part) for label in range(shares.shape[0]) for part in self._parts_of(label)]
        self._owners = [label for label, _ in parts]
        self._parts = vstack([part for _, part in parts], format="csr")

    def _image_of(self, label: int) -> np.ndarray:
        return np.asarray(self._shares[[label]].toarray().reshape(self._anatomy.filled.shape))

    def _parts_of(self, label: int) -> Iterator[Any]:
        """A sparse row for each connected part of a label, from the largest down."""
        from scipy import ndimage
        from scipy.sparse import csr_array

        image = self._image_of(label)
        numbers, count = ndimage.label(image > 0, np.ones((3, 3, 3)))
        sizes = np.bincount(numbers.ravel(), image.ravel())[1:]
        parts = max(min(count, _MOST_PARTS, _MOST_PARTS_IN_ALL // len(self._voxels)), 1)
        ranks = np.minimum(np.append(0, np.argsort(np.argsort(-sizes))), parts - 1)[numbers]
        for rank in range(parts):
            yield csr_array((image * (ranks == rank)).reshape(1, -1))

    @property
    def free_shapes(self) -> Any:
        """The images of roots that the labels explain, as a sparse array for the regulariser.

        A voxel on an edge holds a mean of two activities, whose root is more than the mean of their roots. So each part
        has a second shape, on its edge alone.
        """
        from scipy.sparse import vstack

        within = self._parts.multiply(1 / self._room).tocsr().astype(np.float32)
        return vstack([within, within - within.multiply(within)], format="csr")

    def pieces(self, solved: Solved) -> list[ActivityPiece]:
        """The pieces of images that were solved for with the `free_shapes`."""
        roots = np.abs(solved.roots)
        regulariser = solved.objective.regulariser
        smooth = regulariser.penalised(roots).reshape(len(roots), -1)
        steps = regulariser.amounts(roots)
        usual = (solved.objective.reference / self._anatomy.filled).reshape(len(roots), -1)
        pieces: list[ActivityPiece] = []
        for number, label in enumerate(self._owners):
            part = self._parts[[number]]
            own = np.maximum(smooth[:, part.indices] + steps[:, [number]], 0)
            shapes = part.data * usual[:, part.indices] * (own**2 + _LABEL_FLOOR)
            in_labels = np.eye(len(self._voxels))[label] / self._voxels
            pieces += _split(part.indices, shapes, _bands(own, part.data), in_labels)
        rest = (self._room - self._shares.sum(axis=0)) * (usual[0] > 0)
        voxels = np.flatnonzero(rest > _LEAST_SHARE)
        own = np.maximum(smooth[:, voxels], 0)
        shapes = rest[voxels] * usual[:, voxels] * (own**2 + _REST_FLOOR)
        pieces += _split(voxels, shapes, _bands(own, rest[voxels]), np.zeros(len(self._voxels)))
        pieces += (rim for label in range(len(self._voxels)) for rim in self._rims(label, usual))
        return [piece for piece in pieces if piece.decays_per_ml.any()]

    def unexplained_edges(self, solved: Solved) -> np.ndarray:
        """For each label, the activity's edges at its rim that no label explains, as a rough share of its own activity.

        Blur moves activity across such an edge, so the label's level may be off by about this share.
        """
        from scipy.ndimage import gaussian_filter

        roots = np.abs(solved.roots)
        squares = squared_steps(solved.objective.regulariser.penalised(roots)) * self._anatomy.links
        slope = np.maximum(np.sqrt(Laplacian(squares).diagonal / 2) - _NOISE_SLOPE, 0)
        size = np.maximum(np.linalg.norm(roots, axis=0), 1)
        shares = []
        for label in range(len(self._voxels)):
            image = self._image_of(label)
            blurred = gaussian_filter(image, 1.0, truncate=2.0)
            shares.append((4 * blurred * (1 - blurred) * slope * size).sum() / max((image * size**2).sum(), 1e-30))
        return np.array(shares)

    def _rims(self, label: int, usual: np.ndarray) -> Iterator[ActivityPiece]:
        """For each tracer, what a blur of one voxel would move out of a label that had the body's `usual` level."""
        from scipy.ndimage import gaussian_filter

        image = self._image_of(label)
        blurred = gaussian_filter(image, 1.0, truncate=2.0).ravel()
        outside = 1 - image.ravel() / self._room
        voxels = np.flatnonzero(blurred * outside > _LEAST_SHARE)
        for tracer, own in enumerate(usual):
            density = blurred[voxels] * own[voxels]
            levels = self._shares[:, voxels] @ density / self._voxels
            levels[label] = 0
            yield ActivityPiece(tracer, voxels, density * (outside * self._room)[voxels], levels, label)


def _bands(roots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A number for each voxel of (tracers, voxels) roots, which is the same where they are alike.

    It tells which tracer is furthest from its median, on which side, and how far. All tracers are cut in the same way,
    since the pilot may have given one some of another's activity.
    """
    if not shares.size:
        return np.zeros(0, int)
    apart = roots - np.median(roots, axis=1, keepdims=True)
    sides = np.concatenate([apart, -apart])
    side = sides.argmax(axis=0)
    distance = np.digitize(sides.max(axis=0), _BANDS)
    for band in range(len(_BANDS), 0, -1):
        is_small = np.bincount(side, shares * (distance == band)) < _LEAST_VOXELS
        distance[(distance == band) & is_small[side]] -= 1
    return np.asarray(np.where(distance > 0, side * (len(_BANDS) + 1) + distance, 0))


def _split(voxels: np.ndarray, shapes: np.ndarray, bands: np.ndarray, in_labels: np.ndarray) -> Iterator[ActivityPiece]:
    """A piece for each band and tracer. `in_labels` is what one decay per mL in one voxel adds to each label's mean."""
    for band in np.unique(bands):
        for tracer, shape in enumerate(shapes[:, bands == band]):
            yield ActivityPiece(tracer, voxels[bands == band], shape, in_labels * shape.sum(dtype=np.float64))
