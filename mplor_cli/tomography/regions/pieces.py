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

#: A label has at most so many parts. Its smaller specks join its last part.
_MOST_PARTS = 6
#: All labels together have at most so many parts, though each has at least one.
_MOST_PARTS_IN_ALL = 96
#: Where a root is this far from its part's median, another piece begins. One is the root of the body's usual level.
_BANDS = np.array([0.5, 1.5, 4])
#: A band with fewer voxels joins the next one towards the median.
_LEAST_VOXELS = 8
#: This share of the body's usual level is added to the shape of a label, so that an empty one has a shape too.
_LABEL_FLOOR = 0.05
#: And this share is added to the shape of what the labels leave out.
_REST_FLOOR = 0.002
#: Noise leaves a slope of up to about this much per voxel in the regularised roots.
_NOISE_SLOPE = 0.15
#: A smaller share of a voxel than this is only rounding.
_LEAST_SHARE = 1e-3
#: Resampling a turned label leaves gaps of up to this share of a voxel inside it. As a piece of their own, those could
#: hardly be told from the label, and would take its activity.
_LEAST_REST = 0.05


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
        self._count = shares.shape[0]
        self._volumes_voxels = np.maximum(shares.sum(axis=1), 1e-30)
        #: How much of each voxel can hold activity.
        self._capacity = np.maximum(anatomy.filled.ravel(), shares.sum(axis=0))
        parts = [(label, part) for label in range(self._count) for part in self._parts_of(label)]
        self._label_of_part = [label for label, _ in parts]
        self._parts = vstack([part for _, part in parts], format="csr")

    def _image_of(self, label: int) -> np.ndarray:
        """The share of each voxel that a label covers, as (x, y, z)."""
        return np.asarray(self._shares[[label]].toarray().reshape(self._anatomy.filled.shape))

    def _parts_of(self, label: int) -> Iterator[Any]:
        """A sparse row for each connected part of a label, from the largest down."""
        from scipy import ndimage
        from scipy.sparse import csr_array

        image = self._image_of(label)
        components, count = ndimage.label(image > 0, np.ones((3, 3, 3)))  # numbered from 1, with 0 outside the label
        sizes = np.bincount(components.ravel(), image.ravel())[1:]
        parts = max(min(count, _MOST_PARTS, _MOST_PARTS_IN_ALL // self._count), 1)
        rank_of_component = np.append(0, np.argsort(np.argsort(-sizes)))
        part_of_voxel = np.minimum(rank_of_component, parts - 1)[components]
        for part in range(parts):
            yield csr_array((image * (part_of_voxel == part)).reshape(1, -1))

    @property
    def free_shapes(self) -> Any:
        """The images of roots that the labels explain, as a sparse array for the regulariser.

        A voxel on an edge holds a mean of two activities, whose root is more than the mean of their roots. So each part
        has a second shape, on its edge alone.
        """
        from scipy.sparse import vstack

        within = self._parts.multiply(1 / self._capacity).tocsr().astype(np.float32)
        on_edge = within - within.multiply(within)
        return vstack([within, on_edge], format="csr")

    def pieces(self, solved: Solved) -> list[ActivityPiece]:
        """Cut images that were solved for with the `free_shapes` into pieces: the labels', the rest's, and the rims."""
        roots = np.abs(solved.roots)
        regulariser = solved.objective.regulariser
        smooth_roots = regulariser.penalised(roots).reshape(len(roots), -1)
        steps = regulariser.amounts(roots)  # by which each part's roots stand above the smooth ones
        usual_level = (solved.objective.reference / self._anatomy.filled).reshape(len(roots), -1)  # decays per mL

        pieces: list[ActivityPiece] = []
        for number, label in enumerate(self._label_of_part):
            part = self._parts[[number]]  # its `indices` are its voxels, and its `data` their shares
            part_roots = np.maximum(smooth_roots[:, part.indices] + steps[:, [number]], 0)
            shapes = part.data * usual_level[:, part.indices] * (part_roots**2 + _LABEL_FLOOR)
            in_labels = np.eye(self._count)[label] / self._volumes_voxels
            pieces.extend(_split(part.indices, shapes, _bands(part_roots, part.data), in_labels))

        rest = (self._capacity - self._shares.sum(axis=0)) * (usual_level[0] > 0)
        voxels = np.flatnonzero(rest > _LEAST_REST)
        rest_roots = np.maximum(smooth_roots[:, voxels], 0)
        shapes = rest[voxels] * usual_level[:, voxels] * (rest_roots**2 + _REST_FLOOR)
        pieces.extend(_split(voxels, shapes, _bands(rest_roots, rest[voxels]), np.zeros(self._count)))

        for label in range(self._count):
            pieces.extend(self._rims(label, usual_level))
        return [piece for piece in pieces if piece.decays_per_ml.any()]

    def unexplained_edges(self, solved: Solved) -> np.ndarray:
        """For each label, the activity's edges at its rim that no label explains, as a rough share of its own activity.

        Blur moves activity across such an edge, so the label's level may be off by about this share.
        """
        roots = np.abs(solved.roots)
        squares = squared_steps(solved.objective.regulariser.penalised(roots)) * self._anatomy.links
        slope = np.sqrt(Laplacian(squares).diagonal / 2)
        slope = np.maximum(slope - _NOISE_SLOPE, 0)
        root_norm = np.maximum(np.linalg.norm(roots, axis=0), 1)
        shares = []
        for label in range(self._count):
            image = self._image_of(label)
            blurred = _blurred_by_a_voxel(image)
            nearness_to_rim = 4 * blurred * (1 - blurred)  # one on the label's outline, and zero far from it
            at_rim = (nearness_to_rim * slope * root_norm).sum()
            activity = (image * root_norm**2).sum()
            shares.append(at_rim / max(activity, 1e-30))
        return np.array(shares)

    def _rims(self, label: int, usual_level: np.ndarray) -> Iterator[ActivityPiece]:
        """A label's rim for each tracer: what a blur of one voxel would move out of it at the body's usual level."""
        image = self._image_of(label)
        blurred = _blurred_by_a_voxel(image).ravel()
        outside = 1 - image.ravel() / self._capacity
        voxels = np.flatnonzero(blurred * outside > _LEAST_SHARE)
        for tracer, tracer_level in enumerate(usual_level):
            concentration = blurred[voxels] * tracer_level[voxels]
            levels = self._shares[:, voxels] @ concentration / self._volumes_voxels
            levels[label] = 0
            decays_per_ml = concentration * (outside * self._capacity)[voxels]
            yield ActivityPiece(tracer, voxels, decays_per_ml, levels, rim_of=label)


def _blurred_by_a_voxel(image: np.ndarray) -> np.ndarray:
    """The image after a Gaussian filter with a sigma of one voxel, cut at two."""
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(image, 1.0, truncate=2.0))


def _bands(roots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Group the voxels of (tracers, voxels) roots into bands of like activity. Returns each voxel's band's number.

    The number tells which tracer is furthest from its median, on which side, and how far. All tracers are cut in the
    same way, since the pilot may have given one some of another's activity. `shares` is how much each voxel counts.
    """
    if not shares.size:
        return np.zeros(0, int)
    deviations = roots - np.median(roots, axis=1, keepdims=True)
    signed_deviations = np.concatenate([deviations, -deviations])
    side = signed_deviations.argmax(axis=0)  # a tracer and a sign
    distance = np.digitize(signed_deviations.max(axis=0), _BANDS)
    for band in range(len(_BANDS), 0, -1):
        is_small = np.bincount(side, shares * (distance == band)) < _LEAST_VOXELS
        distance[(distance == band) & is_small[side]] -= 1
    return np.asarray(np.where(distance > 0, side * (len(_BANDS) + 1) + distance, 0))


def _split(voxels: np.ndarray, shapes: np.ndarray, bands: np.ndarray, in_labels: np.ndarray) -> Iterator[ActivityPiece]:
    """A piece for each band and tracer. `in_labels` is what one decay per mL in one voxel adds to each label's mean."""
    for band in np.unique(bands):
        for tracer, shape in enumerate(shapes[:, bands == band]):
            yield ActivityPiece(tracer, voxels[bands == band], shape, in_labels * shape.sum(dtype=np.float64))
