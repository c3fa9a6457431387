"""The paper's solver, plain OSEM: each tracer in turn from its own class, with the others as known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.images.data.all_events import AllEvents
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.resources import Resources
from mplor_cli.running.progress import progress_bar
from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.model import LEAST_GOOD_SHARE, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Chain, Operator, Scale
from mplor_cli.tomography.regions.influence import apply_to_each_sum, influence_on
from mplor_cli.tomography.solving.osem import Unknown, osem

_NEGLIGIBLE_SHARE = 0.005  # an image that holds less of the later tracers is not made again
#: The filter on an image that is subtracted holds this many events. Ten take no more bias out of the GATE scans, and
#: blur a hot rod's edge.
_FILTER_EVENTS = 3.0
#: That filter's largest sigma. It is also the sigma of the blur that shows over how many voxels the events are spread.
_WIDE_VOXELS = 3.0
#: A step of the influences takes at least this many events. Fewer would make the errors too large.
_EVENTS_PER_STEP = 100_000


class Step(NamedTuple):
    """One run of OSEM: one tracer, solved for with some others as known."""

    tracer: str
    filters: dict[str, Operator]  # for each of those others, the filter that its image passed first
    unknown: Unknown
    image: np.ndarray  # the result, in decays per mL
    known: np.ndarray | float  # the sum of H E x over those others, in this tracer's class
    updates: int


@dataclass(frozen=True)
class OsemSolution:
    """The images that OSEM made, with the steps that made them. It is a `Solution`."""

    images: dict[str, np.ndarray]
    model: ForwardModel  # as `triangular` left it
    steps: list[Step]
    resources: Resources

    def detected(self, event_class: str) -> np.ndarray:
        """The image whose projection gives a class's good events, as the last step in that class expected them."""
        steps = [step for step in self.steps if self.model.own_class[step.tracer] == event_class]
        last = steps[-1]
        return np.asarray(last.unknown.operator.forward(last.image) + last.known)

    def subtracted(self, tracer: str) -> dict[str, np.ndarray]:
        """The images of the tracers that were known in this one's first step, each after its filter."""
        first = next(step for step in self.steps if step.tracer == tracer)
        return {other: image_filter.forward(self.images[other]) for other, image_filter in first.filters.items()}

    def influences(self, weights: np.ndarray, events: Mapping[str, EventStore]) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence`, for sums over the images with these (sums, tracers, x, y, z) weights.

        It goes through the steps backwards. A step's image also moves with the images that it took as known, so each
        step hands weights on to those.
        """
        model = self.model
        mapper = self.resources.map
        by_tracer = zip(model.own_class, np.moveaxis(weights, 0, -1), strict=True)
        waiting = {tracer: tracer_weights for tracer, tracer_weights in by_tracer if tracer_weights.any()}
        influences: dict[str, np.ndarray] = {}
        for step in reversed(self.steps):
            if step.tracer not in waiting:
                continue
            step_weights = waiting.pop(step.tracer)
            event_class = model.own_class[step.tracer]
            subsets = events[event_class].one_pass(_EVENTS_PER_STEP)
            (influence,), (back_projected,) = influence_on(
                [step_weights], [step.unknown], [step.image], subsets, step.updates, mapper
            )
            influences[event_class] = influences.get(event_class, 0) + influence
            for other, image_filter in step.filters.items():
                to_known = Chain(image_filter, model.operator(other, event_class))
                handed_on = apply_to_each_sum(to_known.adjoint, back_projected, mapper)
                waiting[other] = waiting.get(other, 0) - handed_on
        return influences

    def summary(self) -> Summary:
        """The number of updates that made each tracer's image."""
        return {"updates": {step.tracer: step.updates for step in self.steps}}


def triangular(model: ForwardModel) -> ForwardModel:
    """The model after Gaussian elimination of its efficiencies, in each voxel.

    A later tracer with a gamma of its own also shows in an earlier one's class. Solved from that class alone, the
    earlier image then holds some of the later tracer. What is left of the later one's efficiency allows for that.
    """
    efficiency = dict(model.efficiency)
    tracers = list(model.own_class)
    classes = list(model.own_class.values())
    for place, (pivot, pivot_class) in enumerate(model.own_class.items()):
        if not (efficiency[pivot, pivot_class] > 0).all():
            raise ConfigError(
                f"{pivot} gives as many triples for each double as {tracers[0]} does, so the two cannot be told "
                "apart; check `isotope`, `pure_isotope` and the energy windows"
            )
        for tracer in tracers[place + 1 :]:
            share_in_pivot = efficiency[tracer, pivot_class] / efficiency[pivot, pivot_class]
            for later in classes[place + 1 :]:
                efficiency[tracer, later] = efficiency[tracer, later] - share_in_pivot * efficiency[pivot, later]
    return replace(model, efficiency=efficiency)


def _events_from(model: ForwardModel, tracer: str, event_class: str, image: np.ndarray) -> float:
    """How many good events a tracer's image gives in a class, with the PSF left out."""
    return model.projection.events(Scale(model.efficiency[tracer, event_class]).forward(image))


def _in_turn(model: ForwardModel, images: Mapping[str, np.ndarray]) -> Iterator[str]:
    """The tracers to solve for: all in their order, and then, backwards, those whose images hold some of a later one.

    The caller must put each tracer's image into `images` before it asks for the next tracer.
    """
    tracers = list(model.own_class)
    yield from tracers
    for place in reversed(range(len(tracers))):
        tracer = tracers[place]
        own_class = model.own_class[tracer]
        own_events = _events_from(model, tracer, own_class, images[tracer])
        later_events = sum(_events_from(model, later, own_class, images[later]) for later in tracers[place + 1 :])
        if later_events > _NEGLIGIBLE_SHARE * own_events:
            yield tracer


def _subtraction_filter(model: ForwardModel, image: np.ndarray, events: float) -> Operator:
    """A slight filter for an image that is subtracted from another class. The image has the noise of so many `events`.

    An image with under one event in a voxel is spikes and zeros. The other class does not share that noise, and since
    no image can go below zero, its own would fill the gaps.
    """
    sensitivity = model.projection.sensitivity
    counts = image.reshape(*sensitivity.shape, -1).mean(axis=3) * sensitivity  # the mean of any replicates
    counts = gaussian_blur(sensitivity > 0, _WIDE_VOXELS).forward(counts).astype(np.float64) + 1e-30
    # The events are spread over (sum of counts)^2 / (sum of squares) voxels. This many of those hold `_FILTER_EVENTS`.
    volume_voxels = _FILTER_EVENTS * counts.sum() ** 2 / np.square(counts).sum() / max(events, 1.0)
    sigma_voxels = min(volume_voxels ** (1 / 3) / ROOT_TWO_PI, _WIDE_VOXELS) if volume_voxels > 1 else 0.0
    return gaussian_blur(sensitivity > 0, sigma_voxels)


def _effective_count(
    own_events: float, good_events: float, others_events: Mapping[str, float], effective_counts: Mapping[str, float]
) -> float:
    """The noise-equivalent counts of a tracer's image. The images that are subtracted bring their noise with them.

    Args:
        own_events: The events that the tracer gives in its own class.
        good_events: That class's good events, from all the tracers.
        others_events: The events that each subtracted tracer gives in that class.
        effective_counts: The noise-equivalent counts of the images so far. The result is no less than the least of
            them, so that no image is smoothed more than the one that it rests on.
    """
    others_variance = sum(count**2 / max(effective_counts[other], 1) for other, count in others_events.items())
    variance = good_events + others_variance
    return max(own_events**2 / max(variance, 1), min(effective_counts.values(), default=0))


def solve(
    model: ForwardModel,
    events: Mapping[str, EventStore | AllEvents],
    schedules: Mapping[str, Schedule],
    resources: Resources,
    starts: Mapping[str, np.ndarray] | None = None,
    cautious: bool = False,
    filters_others: bool = False,
) -> OsemSolution:
    """Solve for each tracer's image in turn, by OSEM.

    Args:
        model: The forward model.
        events: Each class's events, which must have their backgrounds.
        schedules: Each class's subsets and iterations.
        resources: The threads to use.
        starts: Each tracer's first image. By default it is flat.
        cautious: Whether to limit how far one update can shrink a voxel: see `osem`.
        filters_others: Whether the other tracers' images are smoothed slightly before they are subtracted.
    """
    model = triangular(model)
    steps: list[Step] = []
    images: dict[str, np.ndarray] = {}
    effective_counts: dict[str, float] = {}
    for tracer in _in_turn(model, images):
        own_class = model.own_class[tracer]
        filters = {
            other: _subtraction_filter(model, image, effective_counts[other]) if filters_others else IDENTITY
            for other, image in images.items()
            if other != tracer
        }
        others = {other: image_filter.forward(images[other]) for other, image_filter in filters.items()}

        others_events = {other: _events_from(model, other, own_class, image) for other, image in others.items()}
        good_events = model.good_events(own_class, events[own_class].weight)
        own_events = max(good_events - sum(others_events.values()), LEAST_GOOD_SHARE * good_events)
        effective_counts[tracer] = _effective_count(own_events, good_events, others_events, effective_counts)

        unknown = Unknown(model.projection, model.operator(tracer, own_class))
        known = model.detected(own_class, others)
        start = starts[tracer] if starts else unknown.flat(own_events)
        updates = events[own_class].updates(schedules[own_class])
        with progress_bar(resources.options, tracer, len(updates), "updates", updates) as counted:
            (images[tracer],) = osem([unknown], [start], counted, known, cautious, resources)
        steps.append(Step(tracer, filters, unknown, images[tracer], known, len(updates)))
    return OsemSolution(images, model, steps, resources)
