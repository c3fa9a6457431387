"""How much each event moves some sums over the images that OSEM makes, to first order.

Near its result, an update of OSEM is linear in the error of the image and in that of the counts. Running the updates
backwards from a sum's weights gives an image. An event's influence is that image's projection, over the event's
expected density. The variance of the sum is then that of the events' influences added up, with no replicates.

Images here have several sums along a last axis, as the projector's replicates.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.likelihood import Mapper
from mplor_cli.tomography.solving.osem import BackProjector, Subset, Unknown, smoother

#: With momentum, this times the root of the number of updates does what they do, to a tenth in the worst mode.
_STEPS_PER_ROOT = 2.2
#: A step may overshoot by this factor where a subset has more events than the image expects. From 2 on it would grow.
_MOST_OVERSHOOT = 1.3
LEAST_EXPLAINED = 1e-15  # below this an event is one that the images cannot explain, and has no influence


class Influence(NamedTuple):
    """Images, each with the projection that gives its part of the events' influences."""

    projections: Sequence[Projection]
    padded: Sequence[np.ndarray]

    def of(self, events: Events) -> np.ndarray:
        """(n, sums), for each unit of weight. The events' `background` must be all that is expected of them."""
        wide = events._replace(weight=events.weight[:, None])
        total = sum(one.forward(wide, image) for one, image in zip(self.projections, self.padded, strict=True))
        return np.asarray(total * inverse_expected(events)[:, None])


def inverse_expected(events: Events) -> np.ndarray:
    is_explained = events.background > LEAST_EXPLAINED
    return np.asarray(np.divide(1, events.background, where=is_explained, out=np.zeros_like(events.background)))


def each(function: Callable[[np.ndarray], np.ndarray], images: np.ndarray, mapper: Mapper = map) -> np.ndarray:
    """A linear function of one image, applied to each sum's. Those that are all zero cost nothing."""
    apart = np.ascontiguousarray(np.moveaxis(images, -1, 0))
    used = np.flatnonzero(apart.reshape(len(apart), -1).any(axis=1))
    for number, image in zip(used, mapper(lambda number: function(apart[number]), used), strict=True):
        apart[number] = image
    return np.moveaxis(apart, 0, -1)


def back_projected(
    influence: Influence, onto: Sequence[Projection], blocks: Iterable[Events], mapper: Mapper
) -> list[np.ndarray]:
    """How much the sums would move for the events of one more unit in each voxel of some projections."""
    sums = _Weighted(influence, onto)
    list(mapper(sums.add, blocks))
    return sums.collected()


class _Weighted(BackProjector):
    """Back-projects each event's influence. Its weight over its expected density makes that an integral over LORs."""

    def __init__(self, influence: Influence, onto: Sequence[Projection]) -> None:
        super().__init__(onto, influence.padded[0].shape[3:])
        self._influence = influence

    def _back_project(self, events: Events, backs: Sequence[np.ndarray]) -> None:
        values = self._influence.of(events) * (events.weight * inverse_expected(events))[:, None]
        for projection, back in zip(self._projections, backs, strict=True):
            projection.adjoint(events._replace(weight=values), values, back)


@functools.cache
def steps_for(updates: int) -> tuple[int, float]:
    """The steps that stand for this many updates, and the momentum with which every mode gets as far as in those."""
    steps = min(math.ceil(_STEPS_PER_ROOT * math.sqrt(updates)), updates)
    rates = np.geomspace(0.2 / updates, 1, 50)
    momenta = np.linspace(0, 0.99, 100)[:, None]
    earlier = np.zeros(())
    change = np.ones(())
    total = np.zeros((len(momenta), len(rates)))
    for _ in range(steps):
        total += rates * change
        earlier, change = change, (1 - rates) * change + momenta * (change - earlier)
    return steps, float(momenta[np.abs(total / (1 - (1 - rates) ** updates) - 1).max(axis=1).argmin(), 0])


def influence_on(
    weights: Sequence[np.ndarray],
    unknowns: Sequence[Unknown],
    solved: Sequence[np.ndarray],
    subsets: Callable[[], list[Subset]],
    updates: int,
    mapper: Mapper,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For sums of `weights` times the images `solved`: the images of their `Influence`, and those `back_projected`.

    `subsets` gives those of one pass. Their events' `background` must be all that is expected of them.
    """
    projections = [one.projection for one in unknowns]
    (steps, momentum) = steps_for(updates)
    gains = _gains(unknowns, solved, subsets(), mapper)
    padded = [one.projector.zeros(weights[0].shape[3]) for one in projections]
    sums = _Weighted(Influence(projections, padded), projections)
    changes = list(weights)
    earlier, totals, backs = ([np.zeros(one.shape, np.float32) for one in weights] for _ in range(3))
    for blocks, share, _ in itertools.islice((one for _ in range(steps) for one in subsets()), steps):
        spread = [_filtered(one, change) for one, change in zip(unknowns, changes, strict=True)]
        for unknown, gain, change, image, total in zip(unknowns, gains, spread, padded, totals, strict=True):
            Projector.crop(image)[...] = each(unknown.operator.forward, change * gain, mapper)
            total += Projector.crop(image)
        list(mapper(sums.add, blocks))
        for index, (unknown, back) in enumerate(zip(unknowns, sums.collected(), strict=True)):
            backs[index] += (back := back / np.float32(max(float(share), 1e-9)))
            step = spread[index] - each(unknown.operator.adjoint, back, mapper)
            earlier[index], changes[index] = changes[index], step + momentum * (changes[index] - earlier[index])
    return totals, backs


def _gains(
    unknowns: Sequence[Unknown], solved: Sequence[np.ndarray], subsets: Iterable[Subset], mapper: Mapper
) -> list[np.ndarray]:
    """The step of EM for each unit of the likelihood's gradient."""
    sums = BackProjector([one.projection for one in unknowns], ())  # its images are zero, so it divides by `background`
    bottoms = [one.operator.adjoint(one.projection.sensitivity) for one in unknowns]
    for blocks, share, _ in subsets:
        list(mapper(sums.add, (events._replace(weight=np.abs(events.weight)) for events in blocks)))
        for index, (unknown, back) in enumerate(zip(unknowns, sums.collected(), strict=True)):
            most = unknown.operator.adjoint(back) / np.float32(_MOST_OVERSHOOT * max(float(share), 1e-9))
            bottoms[index] = np.maximum(bottoms[index], most)
    return [
        np.divide(image, bottom, where=bottom > 0, out=np.zeros(image.shape, np.float32))[..., None]
        for image, bottom in zip(solved, bottoms, strict=True)
    ]


def _filtered(unknown: Unknown, images: np.ndarray) -> np.ndarray:
    """The filter after each update, which is its own adjoint but for the rim."""
    if not unknown.smoothing_voxels:
        return images
    return each(smoother(unknown.projection.sensitivity, unknown.smoothing_voxels), images)
