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

#: With momentum, this many steps for each root of the number of updates do what the updates do, to a tenth in the worst
#: mode.
_STEPS_PER_ROOT = 2.2
#: A step may overshoot by this factor where a subset has more events than the image expects. From 2 on it would grow.
_MOST_OVERSHOOT = 1.3
#: An event whose expected density is below this is one that the images cannot explain. It has no influence.
LEAST_EXPLAINED = 1e-15


class Influence(NamedTuple):
    """The events' influences on some sums, as padded images. Each has the projection that gives its part of them."""

    projections: Sequence[Projection]
    padded: Sequence[np.ndarray]

    def of(self, events: Events) -> np.ndarray:
        """Each event's influence on each sum for a weight of one, as (n, sums).

        The events' `background` must be their whole expected density.
        """
        with_lanes = events._replace(weight=events.weight[:, None])
        terms = zip(self.projections, self.padded, strict=True)
        total = sum(projection.forward(with_lanes, image) for projection, image in terms)
        return np.asarray(total * inverse_expected(events)[:, None])


def inverse_expected(events: Events) -> np.ndarray:
    """One over each event's expected density, which must be in its `background`, or zero if it is unexplained."""
    is_explained = events.background > LEAST_EXPLAINED
    return np.asarray(np.divide(1, events.background, where=is_explained, out=np.zeros_like(events.background)))


def apply_to_each_sum(
    function: Callable[[np.ndarray], np.ndarray], images: np.ndarray, mapper: Mapper = map
) -> np.ndarray:
    """Apply a linear function of one image to each sum's, in (x, y, z, sums). Those that are all zero cost nothing."""
    by_sum = np.moveaxis(images, -1, 0).copy()
    used = np.flatnonzero(by_sum.reshape(len(by_sum), -1).any(axis=1))
    for number, image in zip(used, mapper(lambda number: function(by_sum[number]), used), strict=True):
        by_sum[number] = image
    return np.moveaxis(by_sum, 0, -1)


def back_projected(
    influence: Influence, onto: Sequence[Projection], blocks: Iterable[Events], mapper: Mapper
) -> list[np.ndarray]:
    """How much the sums would move for the events of one more unit in each voxel of some projections."""
    back_projector = _InfluenceBackProjector(influence, onto)
    list(mapper(back_projector.add, blocks))  # `list` runs the tasks
    return back_projector.collected()


class _InfluenceBackProjector(BackProjector):
    """Back-projects each event's influence. Its weight over its expected density makes that an integral over LORs."""

    def __init__(self, influence: Influence, onto: Sequence[Projection]) -> None:
        super().__init__(onto, replicates=influence.padded[0].shape[3:])
        self._influence = influence

    def _back_project(self, events: Events, backs: Sequence[np.ndarray]) -> None:
        """Add a block's influences to `backs`."""
        values = self._influence.of(events) * (events.weight * inverse_expected(events))[:, None]
        for projection, back in zip(self._projections, backs, strict=True):
            projection.adjoint(events._replace(weight=values), values, back)


@functools.cache
def steps_for(updates: int) -> tuple[int, float]:
    """The number of steps with momentum that stand for this many updates, and that momentum.

    A mode of the image that converges at some rate gets 1 - (1 - rate)^updates of its way. The momentum is the one, of
    a hundred that are tried, with which the worst mode comes nearest to that.
    """
    steps = min(math.ceil(_STEPS_PER_ROOT * math.sqrt(updates)), updates)
    rates = np.geomspace(0.2 / updates, 1, 50)
    momenta = np.linspace(0, 0.99, 100)[:, None]
    earlier_change = np.zeros(())
    change = np.ones(())
    progress = np.zeros((len(momenta), len(rates)))
    for _ in range(steps):
        progress += rates * change
        next_change = (1 - rates) * change + momenta * (change - earlier_change)
        earlier_change = change
        change = next_change
    wanted_progress = 1 - (1 - rates) ** updates
    worst_errors = np.abs(progress / wanted_progress - 1).max(axis=1)
    return steps, float(momenta[worst_errors.argmin(), 0])


def influence_on(
    weights: Sequence[np.ndarray],
    unknowns: Sequence[Unknown],
    solved: Sequence[np.ndarray],
    subsets: Callable[[], list[Subset]],
    updates: int,
    mapper: Mapper,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Run OSEM's updates backwards, for the events' influences on the sums of `weights` times the images `solved`.

    Args:
        weights: For each unknown, (x, y, z, sums).
        unknowns: What OSEM solved for.
        solved: For each unknown, the image that OSEM gave.
        subsets: Gives the subsets of one pass. Their events' `background` must be their whole expected density.
        updates: How many updates OSEM made.
        mapper: As the built-in `map`.

    Returns:
        For each unknown, the unpadded image of the `Influence`. And for each, that influence `back_projected`.
    """
    projections = [unknown.projection for unknown in unknowns]
    steps, momentum = steps_for(updates)
    gains = _gains(unknowns, solved, subsets(), mapper)
    sums = weights[0].shape[3]
    padded = [projection.projector.zeros(sums) for projection in projections]
    back_projector = _InfluenceBackProjector(Influence(projections, padded), projections)

    def zero_images() -> list[np.ndarray]:
        return [np.zeros(image.shape, np.float32) for image in weights]

    changes = list(weights)
    earlier_changes = zero_images()
    influences = zero_images()
    backs = zero_images()
    pass_after_pass = (subset for _ in range(steps) for subset in subsets())
    for blocks, share, _ in itertools.islice(pass_after_pass, steps):
        filtered = [_filtered(unknown, change) for unknown, change in zip(unknowns, changes, strict=True)]
        for unknown, gain, change, image, total in zip(unknowns, gains, filtered, padded, influences, strict=True):
            Projector.crop(image)[...] = apply_to_each_sum(unknown.operator.forward, change * gain, mapper)
            total += Projector.crop(image)
        list(mapper(back_projector.add, blocks))
        for index, (unknown, back) in enumerate(zip(unknowns, back_projector.collected(), strict=True)):
            back = back / np.float32(max(float(share), 1e-9))
            backs[index] += back
            step = filtered[index] - apply_to_each_sum(unknown.operator.adjoint, back, mapper)
            next_change = step + momentum * (changes[index] - earlier_changes[index])
            earlier_changes[index] = changes[index]
            changes[index] = next_change
    return influences, backs


def _gains(
    unknowns: Sequence[Unknown], solved: Sequence[np.ndarray], subsets: Iterable[Subset], mapper: Mapper
) -> list[np.ndarray]:
    """For each unknown, the step of EM for each unit of the likelihood's gradient, as (x, y, z, 1).

    It is the image over its sensitivity, and less where some subset's step would overshoot by `_MOST_OVERSHOOT`.
    """
    # The back-projector's own images stay zero, so it divides by the events' `background` alone.
    back_projector = BackProjector([unknown.projection for unknown in unknowns], ())
    divisors = [unknown.operator.adjoint(unknown.projection.sensitivity) for unknown in unknowns]
    for blocks, share, _ in subsets:
        unsigned_blocks = (events._replace(weight=np.abs(events.weight)) for events in blocks)
        list(mapper(back_projector.add, unsigned_blocks))
        for index, (unknown, back) in enumerate(zip(unknowns, back_projector.collected(), strict=True)):
            least_divisor = unknown.operator.adjoint(back) / np.float32(_MOST_OVERSHOOT * max(float(share), 1e-9))
            divisors[index] = np.maximum(divisors[index], least_divisor)
    return [
        np.divide(image, divisor, where=divisor > 0, out=np.zeros(image.shape, np.float32))[..., None]
        for image, divisor in zip(solved, divisors, strict=True)
    ]


def _filtered(unknown: Unknown, images: np.ndarray) -> np.ndarray:
    """Apply the filter that follows each of OSEM's updates. It is its own adjoint but for the rim."""
    if not unknown.smoothing_voxels:
        return images
    return apply_to_each_sum(smoother(unknown.projection.sensitivity, unknown.smoothing_voxels), images)
