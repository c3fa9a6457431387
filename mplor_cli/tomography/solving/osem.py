"""List-mode ordered-subsets expectation maximisation: the solver behind every image."""

import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.operators import IDENTITY, Operator, Projection, with_axes_of
from mplor_cli.tomography.projector import Projector

#: In a cautious update no voxel shrinks below this share, so that neither a subset that misses it nor events of
#: negative weight can end it for good. It still falls a hundredfold in three updates.
_LEAST_STEP = 0.2
#: Up to this many values, an image costs little beside a block of events, and each block gets one of its own.
_MOST_VALUES_IN_ORDER = 300_000


class Threads(Protocol):
    """Does tasks on several cores."""

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """The results, in the tasks' order."""

    def each(self, function: Callable[[Any], object], tasks: Iterable[Any]) -> None:
        """Do the tasks in any order."""


class Unknown(NamedTuple):
    """An image to solve for. It gives the events `projection` of `operator` of the image."""

    projection: Projection
    operator: Operator = IDENTITY
    smoothing_voxels: float = 0.0  # the sigma of a Gaussian filter after each update

    def flat(self, events: float) -> np.ndarray:
        """An even image that would give this many events."""
        image = (self.projection.sensitivity > 0).astype(np.float32)
        return image * np.float32(events / max(self.projection.events(self.operator.forward(image)), 1e-30))


class Subset(NamedTuple):
    blocks: Iterable[Events]
    share: np.ndarray | float = 1.0  # of the weight of all the events; if they have replicates, for each
    #: An image has the noise of the last few subsets alone. The mean of a whole iteration's has that of all the events.
    averaged: bool = False


def osem(
    unknowns: Sequence[Unknown],
    starts: Sequence[np.ndarray],
    updates: Iterable[Subset],
    known: np.ndarray | float = 0.0,
    cautious: bool = False,
    threads: Threads | None = None,
) -> list[np.ndarray]:
    """The images after one update from each subset, or the mean of those after the updates that are `averaged`.

    The events' mean is the sum of what the unknowns give, plus each event's own background, plus the first unknown's
    projection of the image `known`. If the events have bootstrap replicates, the images get an axis for them.
    """
    projections = [one.projection for one in unknowns]
    images = list(starts)
    sensitivities = [one.operator.adjoint(one.projection.sensitivity) for one in unknowns]
    inverses = [np.divide(1, one, where=one > 0, out=np.zeros(one.shape, np.float32)) for one in sensitivities]
    smoothers = [smoother(one.projection.sensitivity, one.smoothing_voxels) for one in unknowns]
    sums = None
    totals = [np.zeros((), np.float32)] * len(images)
    count = 0
    for blocks, share, averaged in updates:
        sums = sums or BackProjector(projections, np.shape(share))
        for index, (unknown, padded) in enumerate(zip(unknowns, sums.padded, strict=True)):
            seen = with_axes_of(unknown.operator.forward(images[index]), padded)
            np.add(
                seen, with_axes_of(np.asarray(0 if index else known, np.float32), padded), out=Projector.crop(padded)
            )
        sums.add_all(blocks, threads)
        for index, (unknown, back) in enumerate(zip(unknowns, sums.collected(), strict=True)):
            step = unknown.operator.adjoint(back) * with_axes_of(inverses[index], back)
            step /= np.float32(np.maximum(share, 1e-9))
            image = with_axes_of(images[index], step) * (np.maximum(step, _LEAST_STEP) if cautious else step)
            image *= image >= 1e-20  # numbers this small are slow, and mean nothing
            images[index] = (
                _filtered(image, unknown.projection, smoothers[index]) if unknown.smoothing_voxels else image
            )
        if averaged:
            totals = [total + image for total, image in zip(totals, images, strict=True)]
            count = count + 1
    return [total / count for total in totals] if count else images


class BackProjector:
    """Sums measured over expected along the events' LORs. Each thread adds to images that no other is using."""

    def __init__(self, projections: Sequence[Projection], replicates: tuple[int, ...]) -> None:
        self._projections = projections
        self._replicates = replicates
        self._idle: queue.SimpleQueue[list[np.ndarray]] = queue.SimpleQueue()
        self._idle.put(self._zeros())

    @cached_property
    def padded(self) -> list[np.ndarray]:
        """The images that give the expected events."""
        return self._zeros()

    def _zeros(self) -> list[np.ndarray]:
        return [projection.projector.zeros(*self._replicates) for projection in self._projections]

    def add(self, events: Events) -> None:
        try:
            backs = self._idle.get_nowait()
        except queue.Empty:
            backs = self._zeros()
        self._back_project(events, backs)
        self._idle.put(backs)

    def add_all(self, blocks: Iterable[Events], threads: Threads | None) -> None:
        """Small images are summed in the blocks' order, so that not even their rounding depends on the threads.

        Simulations draw their decays from such images, and the least change in one would draw other events.
        """
        if threads and max(padded.size for padded in self.padded) > _MOST_VALUES_IN_ORDER:
            threads.each(self.add, blocks)
            return
        totals = self._idle.get()
        for backs in (threads.map if threads else map)(self._back_projected, blocks):
            for total, back in zip(totals, backs, strict=True):
                total += back
        self._idle.put(totals)

    def _back_projected(self, events: Events) -> list[np.ndarray]:
        backs = self._zeros()
        self._back_project(events, backs)
        return backs

    def _back_project(self, events: Events, backs: Sequence[np.ndarray]) -> None:
        (first, image, back), *rest = zip(self._projections, self.padded, backs, strict=True)
        others = sum((projection.forward(events, padded) for projection, padded, _ in rest), events.background)
        ratios = first.ratios(events, others, image, back)
        for projection, _, own in rest:
            projection.adjoint(events, ratios, own)

    def collected(self) -> list[np.ndarray]:
        """The sums so far, where there is to be an image. They then start again from zero."""
        parts = [self._idle.get() for _ in range(self._idle.qsize())]
        totals = []
        for projection, first, *others in zip(self._projections, *parts, strict=True):
            totals.append(Projector.crop(sum(others, first)) * with_axes_of(projection.sensitivity > 0, first))
            for back in (first, *others):
                back.fill(0)
        for backs in parts:
            self._idle.put(backs)
        return totals


def _filtered(image: np.ndarray, projection: Projection, smooth: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The image after its filter, scaled to give as many events as before."""
    result = smooth(image)
    return result * np.float32(projection.events(image) / max(projection.events(result), 1e-30))


def smoother(sensitivity: np.ndarray, sigma_voxels: float) -> Callable[[np.ndarray], np.ndarray]:
    """A Gaussian filter that loses nothing over the edge of the sensitive region."""
    from scipy.ndimage import gaussian_filter

    if not sigma_voxels:
        return IDENTITY.forward
    radius = min(int(4 * sigma_voxels + 0.5), max(sensitivity.shape))  # no use in reaching beyond the image
    blurred = partial(gaussian_filter, sigma=sigma_voxels, mode="constant", axes=(0, 1, 2), radius=radius)
    inside = (sensitivity > 0).astype(np.float32)
    evening = inside / np.maximum(blurred(inside), 1e-12)
    return lambda image: blurred(image * with_axes_of(inside, image)) * with_axes_of(evening, image)
