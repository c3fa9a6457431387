"""Solve the forward model for its tracers: each in turn from its own class, with the others as known."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.resources import Resources
from mplor_cli.images.solving.kernel_em import KernelEm
from mplor_cli.running.progress import progress_bar
from mplor_cli.tomography.bootstrap import Resample
from mplor_cli.tomography.kernel import Kernel, kernel_of
from mplor_cli.tomography.model import LEAST_GOOD_SHARE, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Chain, Operator, Scale
from mplor_cli.tomography.osem import Unknown, osem

#: Kernel EM solves again for this share of what the other tracers give, and then takes it off. So the noise can go both
#: ways, and an empty region does not read high. All of it would be the subtraction of two images, which is noisier.
FREED_SHARE = 0.5
_NEGLIGIBLE_SHARE = 0.005  # an image that holds less of the later tracers is not made again
#: A calming filter holds so many events. Ten take no more bias out of the GATE scans, and blur a hot rod's edge.
_CALMING_EVENTS, _WIDE_VOXELS = 3.0, 3.0


class Step(NamedTuple):
    """One tracer, solved for with some others as known."""

    tracer: str
    others: dict[str, Operator]  # each with the filter that its image passed first
    kernel: Kernel | None
    unknown: Unknown
    solved: np.ndarray  # before the kernel
    known: np.ndarray | float
    updates: int


class Solution(NamedTuple):
    """Each tracer's decays per mL, and how they came about."""

    images: dict[str, np.ndarray]
    model: ForwardModel  # after the elimination
    steps: list[Step]
    evening: dict[str, Kernel]


@contextmanager
def with_backgrounds(
    model: ForwardModel, prompts: Mapping[str, EventStore], resample: Resample | None = None
) -> Iterator[dict[str, EventStore]]:
    """Each class's events, or their bootstrap replicates, with the model's scatter + randoms at each."""

    def added(event_class: str) -> EventStore:
        with_background, drawn = model.background(event_class), resample or (lambda events: events)
        return prompts[event_class].mapped(lambda events: with_background(drawn(events)))

    stores = {event_class: added(event_class) for event_class in prompts}
    yield stores
    for store in stores.values():
        store.discard()


def triangular(model: ForwardModel) -> ForwardModel:
    """The model after Gaussian elimination of its efficiencies, in each voxel.

    A later tracer with a gamma of its own also shows in an earlier one's class. Solved from that class alone, the
    earlier image then holds some of the later tracer. What is left of the later one's efficiency allows for that.
    """
    efficiency, pairs = dict(model.efficiency), list(model.own_class.items())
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


def _calming(model: ForwardModel, image: np.ndarray, events: float) -> Operator:
    """A slight filter for an image that is taken off another class.

    An image with under one event in a voxel is spikes and zeros. The other class does not share that noise, and since
    no image can go below zero, its own would fill the gaps.
    """
    sensitivity = model.projection.sensitivity
    counts = image.reshape(*sensitivity.shape, -1).mean(axis=3) * sensitivity
    counts = kernel_of(sensitivity > 0, _WIDE_VOXELS).forward(counts).astype(np.float64) + 1e-30
    voxels = _CALMING_EVENTS * counts.sum() ** 2 / np.square(counts).sum() / max(events, 1.0)
    return kernel_of(sensitivity > 0, min(voxels ** (1 / 3) / ROOT_TWO_PI, _WIDE_VOXELS) * (voxels > 1))


def solve(
    model: ForwardModel,
    events: Mapping[str, EventStore],
    schedules: Mapping[str, Schedule],
    resources: Resources,
    kernels: KernelEm | Solution | None = None,
    starts: Mapping[str, np.ndarray] | None = None,
    cautious: bool = False,
    calms: bool = False,
) -> Solution:
    """Solve for events that have their backgrounds. The `kernels` are made for them, or are an earlier solution's.

    Without kernels it `calms` the other tracers' images before it takes them off.
    """
    steps: list[Step] = []
    model, images, worth = triangular(model), dict[str, np.ndarray](), dict[str, float]()
    order = [step.tracer for step in kernels.steps] if isinstance(kernels, Solution) else _in_turn(model, images)
    for tracer in order:
        own_class, others = model.own_class[tracer], {name: one for name, one in images.items() if name != tracer}
        calming = {name: _calming(model, one, worth[name]) if calms else IDENTITY for name, one in others.items()}
        others = {name: calming[name].forward(one) for name, one in others.items()}
        theirs = {name: Scale(model.efficiency[name, own_class]).forward(image) for name, image in others.items()}
        counts = {name: model.projection.events(image) for name, image in theirs.items()}
        good = model.good_events(own_class, events[own_class].weight)
        own = max(good - sum(counts.values()), LEAST_GOOD_SHARE * good)
        # What is taken off brings its noise with it. But no image is smoothed more than the one that it rests on.
        variance = good + sum(count**2 / max(worth[name], 1) for name, count in counts.items())
        worth[tracer] = max(own**2 / max(variance, 1), min(worth.values(), default=0))
        if isinstance(kernels, Solution):
            kernel = kernels.steps[len(steps)].kernel
        else:
            kernel = kernels.kernel(worth[tracer]) if kernels else None
        operator = model.operator(tracer, own_class)
        known, freed = model.detected(own_class, others), np.zeros((), np.float32)
        if kernel and others:
            freed = Scale(FREED_SHARE / model.efficiency[tracer, own_class]).forward(np.sum([*theirs.values()], axis=0))
            known, own = np.maximum(known - operator.forward(freed), 0), own + FREED_SHARE * sum(counts.values())
        unknown = Unknown(model.projection, Chain(kernel or IDENTITY, operator))
        start = starts[tracer] if starts else unknown.flat(own)
        updates = events[own_class].updates(schedules[own_class])
        with progress_bar(resources.options, tracer, len(updates), "updates", updates) as counted:
            (image,) = osem([unknown], [start], counted, known, cautious, resources)
        images[tracer] = kernel.not_negative(kernel.forward(image) - freed) if kernel else image
        steps.append(Step(tracer, calming, kernel, unknown, image, known, len(updates)))
    if isinstance(kernels, KernelEm):
        evening = {name: kernels.evening(image, worth[name]) for name, image in images.items()}
    else:
        evening = kernels.evening if kernels else {}
    images |= {name: kernel.forward(images[name]) for name, kernel in evening.items()}
    return Solution(images, model, steps, evening)
