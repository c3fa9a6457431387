"""List-mode OSEM (ordered-subsets expectation maximisation): the solver for images that have no regulariser."""

import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.operators import IDENTITY, Operator, Projection, with_axes_of
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.sums import HeldElsewhere

#: In a cautious update no voxel shrinks below this share, so that neither a subset that misses it nor events of
#: negative weight can end it for good. It still falls a hundredfold in three updates.
_LEAST_STEP = 0.2
#: Voxels below this are set to zero. Numbers this small are slow, and mean nothing.
_LEAST_VALUE = 1e-20
#: Up to this many values, an image costs little beside a block of events, and each block gets one of its own.
_MOST_VALUES_IN_ORDER = 300_000


class Threads(Protocol):
    """A pool of threads that does tasks on several cores."""

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Do the tasks, and yield their results in the tasks' order."""

    def each(self, function: Callable[[Any], object], tasks: Iterable[Any]) -> None:
        """Do the tasks in any order."""


class Unknown(NamedTuple):
    """An image to solve for. Its `operator` is applied to it first, and its `projection` then gives the events."""

    projection: Projection
    operator: Operator = IDENTITY
    smoothing_voxels: float = 0.0  # the sigma of a Gaussian filter after each update

    def flat(self, events: float) -> np.ndarray:
        """An even image that would give this many events."""
        image = (self.projection.sensitivity > 0).astype(np.float32)
        events_at_one = self.projection.events(self.operator.forward(image))
        return image * np.float32(events / max(events_at_one, 1e-30))


class Subset(NamedTuple):
    """The events of one update."""

    blocks: Iterable[Events]
    share: np.ndarray | float = 1.0  # their share of all events' weight; if they have replicates, one for each
    #: Whether the images after this update count in the result's mean. An image has the noise of the last few subsets
    #: alone. The mean of a whole iteration's has that of all the events.
    averaged: bool = False


def osem(
    unknowns: Sequence[Unknown],
    starts: Sequence[np.ndarray],
    updates: Iterable[Subset],
    known: np.ndarray | float = 0.0,
    cautious: bool = False,
    threads: Threads | None = None,
) -> list[np.ndarray]:
    """Update the images `starts` once from each subset. Returns the last, or the mean of those that are `averaged`.

    The events' mean is the sum of what the unknowns give, plus each event's own background, plus the first unknown's
    projection of the image `known`. If the events have bootstrap replicates, the images get an axis for them. With
    `cautious`, an update cannot take a voxel to zero.
    """
    projections = [unknown.projection for unknown in unknowns]
    images = list(starts)
    inverse_sensitivities = [_inverse_sensitivity(unknown) for unknown in unknowns]
    smoothers = [smoother(unknown.projection.sensitivity, unknown.smoothing_voxels) for unknown in unknowns]
    back_projector = None
    totals = [np.zeros((), np.float32)] * len(images)
    averaged_updates = 0
    for blocks, share, averaged in updates:
        if back_projector is None:  # the first subset tells whether there are replicates
            back_projector = BackProjector(projections, np.shape(share))
        for index, (unknown, padded) in enumerate(zip(unknowns, back_projector.padded, strict=True)):
            detected = with_axes_of(unknown.operator.forward(images[index]), padded)
            known_part = np.asarray(known if index == 0 else 0, np.float32)
            np.add(detected, with_axes_of(known_part, padded), out=Projector.crop(padded))
        back_projector.add_all(blocks, threads)
        for index, (unknown, back) in enumerate(zip(unknowns, back_projector.collected(), strict=True)):
            factor = unknown.operator.adjoint(back) * with_axes_of(inverse_sensitivities[index], back)
            factor /= np.float32(np.maximum(share, 1e-9))
            image = with_axes_of(images[index], factor) * (np.maximum(factor, _LEAST_STEP) if cautious else factor)
            image *= image >= _LEAST_VALUE
            if unknown.smoothing_voxels:
                image = _filtered(image, unknown.projection, smoothers[index])
            images[index] = image
        if averaged:
            totals = [total + image for total, image in zip(totals, images, strict=True)]
            averaged_updates += 1
    if not averaged_updates:
        return images
    return [total / averaged_updates for total in totals]


def _inverse_sensitivity(unknown: Unknown) -> np.ndarray:
    """One over the events that a unit in each of an unknown's voxels gives, and zero where it gives none."""
    sensitivity = unknown.operator.adjoint(unknown.projection.sensitivity)
    return np.asarray(np.divide(1, sensitivity, where=sensitivity > 0, out=np.zeros(sensitivity.shape, np.float32)))


class BackProjector:
    """Back-projects the events' weight / expected density, into one image for each projection.

    Fill `padded`, add the events, and then read the sums with `collected`. Each thread adds to a set of images that no
    other is using. The sets that are not in use wait in a queue.
    """

    def __init__(self, projections: Sequence[Projection], replicates: tuple[int, ...]) -> None:
        self._projections = projections
        self._replicates = replicates
        self._idle: queue.SimpleQueue[list[np.ndarray]] = queue.SimpleQueue()
        self._idle.put(self._zeros())

    @cached_property
    def padded(self) -> list[np.ndarray]:
        """The padded images whose projections give the expected events. The caller fills them."""
        return self._zeros()

    def _zeros(self) -> list[np.ndarray]:
        return [projection.projector.zeros(*self._replicates) for projection in self._projections]

    def add(self, events: Events) -> None:
        """Add one block of events to the sums. Several threads may call this at once."""
        try:
            backs = self._idle.get_nowait()
        except queue.Empty:
            backs = self._zeros()
        self._back_project(events, backs)
        self._idle.put(backs)

    def add_all(self, blocks: Iterable[Events], threads: Threads | None) -> None:
        """Add all blocks of events to the sums.

        Small images are summed in the blocks' order, so that not even their rounding depends on the threads.
        Simulations draw their decays from such images, and the least change in one would draw other events.
        """
        if isinstance(blocks, HeldElsewhere):
            projections = [projection.without_sensitivity() for projection in self._projections]
            sums = blocks.summed(partial(_back_projected, projections, self.padded))
            totals = self._idle.get()
            for total, back in zip(totals, sums, strict=True):
                total += back
            self._idle.put(totals)
            return
        if threads and max(padded.size for padded in self.padded) > _MOST_VALUES_IN_ORDER:
            threads.each(self.add, blocks)
            return
        totals = self._idle.get()
        by_block = threads.map(self._back_projected, blocks) if threads else map(self._back_projected, blocks)
        for backs in by_block:
            for total, back in zip(totals, backs, strict=True):
                total += back
        self._idle.put(totals)

    def _back_projected(self, events: Events) -> list[np.ndarray]:
        backs = self._zeros()
        self._back_project(events, backs)
        return backs

    def _back_project(self, events: Events, backs: Sequence[np.ndarray]) -> None:
        """Add a block's ratios to `backs`."""
        _add_ratios(self._projections, self.padded, events, backs)

    def collected(self) -> list[np.ndarray]:
        """Each projection's sum so far, cropped, and zero where there is to be no image. The sums then start anew."""
        by_thread = [self._idle.get() for _ in range(self._idle.qsize())]
        totals = []
        for projection, first, *others in zip(self._projections, *by_thread, strict=True):
            totals.append(Projector.crop(sum(others, first)) * with_axes_of(projection.sensitivity > 0, first))
            for back in (first, *others):
                back.fill(0)
        for backs in by_thread:
            self._idle.put(backs)
        return totals


def _add_ratios(
    projections: Sequence[Projection], images: Sequence[np.ndarray], events: Events, backs: Sequence[np.ndarray]
) -> None:
    """Back-project the events' weight / expected density. The first projection goes forward and back in one pass."""
    (first_projection, first_padded, first_back), *others = zip(projections, images, backs, strict=True)
    other_densities = (projection.forward(events, padded) for projection, padded, _ in others)
    background = sum(other_densities, events.background)
    ratios = first_projection.ratios(events, background, first_padded, first_back)
    for projection, _, back in others:
        projection.adjoint(events, ratios, back)


def _back_projected(
    projections: Sequence[Projection], images: Sequence[np.ndarray], blocks: Iterable[Events]
) -> list[np.ndarray]:
    """Each projection's padded back-projection of some events' weight / expected density, under these padded images."""
    backs = [
        projection.projector.zeros(*image.shape[3:]) for projection, image in zip(projections, images, strict=True)
    ]
    for events in blocks:
        _add_ratios(projections, images, events, backs)
    return backs


def _filtered(image: np.ndarray, projection: Projection, smooth: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The image after its filter, scaled to give as many events as before."""
    result = smooth(image)
    return result * np.float32(projection.events(image) / max(projection.events(result), 1e-30))


def smoother(sensitivity: np.ndarray, sigma_voxels: float) -> Callable[[np.ndarray], np.ndarray]:
    """Make a Gaussian filter that loses nothing over the edge of the sensitive region."""
    from scipy.ndimage import gaussian_filter

    if not sigma_voxels:
        return IDENTITY.forward
    radius = min(int(4 * sigma_voxels + 0.5), max(sensitivity.shape))  # scipy's default, but not beyond the image
    blurred = partial(gaussian_filter, sigma=sigma_voxels, mode="constant", axes=(0, 1, 2), radius=radius)
    inside = (sensitivity > 0).astype(np.float32)
    normalisation = inside / np.maximum(blurred(inside), 1e-12)
    return lambda image: blurred(image * with_axes_of(inside, image)) * with_axes_of(normalisation, image)
