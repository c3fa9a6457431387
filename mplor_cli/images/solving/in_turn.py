"""The paper's solver, plain OSEM: each tracer in turn from its own class, with the others as known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.resources import Resources
from mplor_cli.running.progress import progress_bar
from mplor_cli.tomography.kernel import kernel_of
from mplor_cli.tomography.model import LEAST_GOOD_SHARE, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Chain, Operator, Scale
from mplor_cli.tomography.regions.influence import each, influence_on
from mplor_cli.tomography.solving.osem import Unknown, osem

_NEGLIGIBLE_SHARE = 0.005  # an image that holds less of the later tracers is not made again
#: The filter on an image that is taken off holds so many events. Ten take no more bias out of the GATE scans, and blur
#: a hot rod's edge.
_FILTER_EVENTS = 3.0
_WIDE_VOXELS = 3.0
#: A step of the influences takes at least this many events. Fewer would make the errors too large.
_EVENTS_PER_STEP = 100_000


class Step(NamedTuple):
    """One tracer, solved for with some others as known."""

    tracer: str
    others: dict[str, Operator]  # each with the filter that its image passed first
    unknown: Unknown
    image: np.ndarray
    known: np.ndarray | float
    updates: int


@dataclass(frozen=True)
class OsemSolution:
    """The images that OSEM made, with the steps that made them."""

    images: dict[str, np.ndarray]
    model: ForwardModel  # after the elimination
    steps: list[Step]
    resources: Resources

    def detected(self, event_class: str) -> np.ndarray:
        *_, last = (step for step in self.steps if self.model.own_class[step.tracer] == event_class)
        return np.asarray(last.unknown.operator.forward(last.image) + last.known)

    def taken_off(self, tracer: str) -> dict[str, np.ndarray]:
        step = next(one for one in self.steps if one.tracer == tracer)
        return {name: own.forward(self.images[name]) for name, own in step.others.items()}

    def influences(self, weights: np.ndarray, events: Mapping[str, EventStore]) -> dict[str, np.ndarray]:
        """Go through the steps backwards. Each hands on what the images that it took as known add."""
        model = self.model
        mapper = self.resources.map
        waiting = {
            name: own for name, own in zip(model.own_class, np.moveaxis(weights, 0, -1), strict=True) if own.any()
        }
        found: dict[str, np.ndarray] = {}
        for step in reversed(self.steps):
            if (own := waiting.pop(step.tracer, None)) is None:
                continue
            name = model.own_class[step.tracer]
            subsets = events[name].one_pass(_EVENTS_PER_STEP)
            (image,), (back,) = influence_on([own], [step.unknown], [step.image], subsets, step.updates, mapper)
            found[name] = found.get(name, 0) + image
            for other, own_filter in step.others.items():
                taken = each(Chain(own_filter, model.operator(other, name)).adjoint, back, mapper)
                waiting[other] = waiting.get(other, 0) - taken
        return found

    def summary(self) -> Summary:
        return {"updates": {step.tracer: step.updates for step in self.steps}}


def triangular(model: ForwardModel) -> ForwardModel:
    """The model after Gaussian elimination of its efficiencies, in each voxel.

    A later tracer with a gamma of its own also shows in an earlier one's class. Solved from that class alone, the
    earlier image then holds some of the later tracer. What is left of the later one's efficiency allows for that.
    """
    efficiency = dict(model.efficiency)
    pairs = list(model.own_class.items())
    for place, (pivot, own_class) in enumerate(pairs):
        if not (efficiency[pivot, own_class] > 0).all():
            raise ConfigError(
                f"{pivot} gives as many triples for each double as {pairs[0][0]} does, so the two cannot be told "
                "apart; check `isotope`, `pure_isotope` and the energy windows"
            )
        for tracer, _ in pairs[place + 1 :]:
            held = efficiency[tracer, own_class] / efficiency[pivot, own_class]
            for _, later in pairs[place + 1 :]:
                efficiency[tracer, later] = efficiency[tracer, later] - held * efficiency[pivot, later]
    return replace(model, efficiency=efficiency)


def _in_turn(model: ForwardModel, images: Mapping[str, np.ndarray]) -> Iterator[str]:
    """The tracers in their order. Then, backwards, those whose `images` turn out to hold some of a later one."""
    yield from (tracers := list(model.own_class))
    for place, (tracer, own_class) in reversed(list(enumerate(model.own_class.items()))):
        own, *later = (
            model.projection.events(Scale(model.efficiency[name, own_class]).forward(images[name]))
            for name in tracers[place:]
        )
        if sum(later) > _NEGLIGIBLE_SHARE * own:
            yield tracer


def _subtraction_filter(model: ForwardModel, image: np.ndarray, events: float) -> Operator:
    """A slight filter for an image that is taken off another class.

    An image with under one event in a voxel is spikes and zeros. The other class does not share that noise, and since
    no image can go below zero, its own would fill the gaps.
    """
    sensitivity = model.projection.sensitivity
    counts = image.reshape(*sensitivity.shape, -1).mean(axis=3) * sensitivity
    counts = kernel_of(sensitivity > 0, _WIDE_VOXELS).forward(counts).astype(np.float64) + 1e-30
    voxels = _FILTER_EVENTS * counts.sum() ** 2 / np.square(counts).sum() / max(events, 1.0)
    return kernel_of(sensitivity > 0, min(voxels ** (1 / 3) / ROOT_TWO_PI, _WIDE_VOXELS) * (voxels > 1))


def solve(
    model: ForwardModel,
    events: Mapping[str, EventStore],
    schedules: Mapping[str, Schedule],
    resources: Resources,
    starts: Mapping[str, np.ndarray] | None = None,
    cautious: bool = False,
    filters_others: bool = False,
) -> OsemSolution:
    """Solve for events that have their backgrounds. It `filters_others` before it takes those tracers' images off."""
    model = triangular(model)
    steps: list[Step] = []
    images: dict[str, np.ndarray] = {}
    effective_counts: dict[str, float] = {}
    for tracer in _in_turn(model, images):
        own_class = model.own_class[tracer]
        filters = {
            name: _subtraction_filter(model, image, effective_counts[name]) if filters_others else IDENTITY
            for name, image in images.items()
            if name != tracer
        }
        others = {name: own.forward(images[name]) for name, own in filters.items()}
        counts = {
            name: model.projection.events(Scale(model.efficiency[name, own_class]).forward(image))
            for name, image in others.items()
        }
        good = model.good_events(own_class, events[own_class].weight)
        own_count = max(good - sum(counts.values()), LEAST_GOOD_SHARE * good)
        # What is taken off brings its noise with it. But no image is smoothed more than the one that it rests on.
        variance = good + sum(count**2 / max(effective_counts[name], 1) for name, count in counts.items())
        effective_counts[tracer] = max(own_count**2 / max(variance, 1), min(effective_counts.values(), default=0))
        unknown = Unknown(model.projection, model.operator(tracer, own_class))
        known = model.detected(own_class, others)
        start = starts[tracer] if starts else unknown.flat(own_count)
        updates = events[own_class].updates(schedules[own_class])
        with progress_bar(resources.options, tracer, len(updates), "updates", updates) as counted:
            (images[tracer],) = osem([unknown], [start], counted, known, cautious, resources)
        steps.append(Step(tracer, filters, unknown, images[tracer], known, len(updates)))
    return OsemSolution(images, model, steps, resources)
