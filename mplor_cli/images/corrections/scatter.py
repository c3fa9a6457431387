"""Scatter and mispaired events: estimated in turn with the activity, on the coarse grid."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.images.corrections import backgrounds
from mplor_cli.images.corrections.backgrounds import Sampled
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.response import Response
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.solving import in_turn
from mplor_cli.images.solving.solution import with_backgrounds
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import NONE, Background, ForwardModel, events_in
from mplor_cli.tomography.operators import IDENTITY
from mplor_cli.tomography.solving.osem import Unknown

#: The first round finds the level of the scatter, and the second its shape. A third moves no mean of the GATE torso or
#: the GATE mouse by more than 0.3%.
_ROUNDS = 2
#: The simulation has few scattered events, so their images are smoothed after each update: the attenuated one by this
#: sigma in voxels, and the other, whose events lie further from their decays, by the second.
_SMOOTHING_VOXELS = (0.4, 0.6)
#: The events' weights are evened over about one voxel, or the image's noise would leave few that count.
_WEIGHT_SIGMA_VOXELS = 0.7

Responses = Mapping[tuple[str, str], Response]


class Scatter(NamedTuple):
    """Each class's scatter, and each tracer's coarse image."""

    fitted: dict[str, Background]
    activities: dict[str, np.ndarray]  # on the long grid: those that give this scatter
    decays: dict[str, np.ndarray]
    trues: dict[str, float]  # the prompts less the randoms


def scatter_of(
    model: ForwardModel,
    responses: Responses,
    prompts: Mapping[str, EventStore],
    coarse: CoarseGrid,
    whole: Scatter | None = None,
) -> Scatter:
    """The scatter in these events. `model` is on the coarse grid, and has no scatter yet.

    More scatter leaves less activity, and so less scatter. A step towards each new image by the simulation's share of
    good events lands on the level at which the two agree. A frame starts from the estimate for the `whole` scan, scaled
    to its own events, and needs only the last round.
    """
    samples = {event_class: store.sample(backgrounds.MOST_EVENTS) for event_class, store in prompts.items()}
    activities = {tracer: np.zeros(coarse.long_grid.shape) for tracer in model.own_class}
    images = dict[str, np.ndarray]()
    scatter = dict[str, Background]()
    trues = {name: max(store.weight - events_in(model.randoms[name]), 0.0) for name, store in prompts.items()}
    if whole:
        shares = {name: np.float32(count / max(whole.trues[name], 1.0)) for name, count in trues.items()}
        scaled = {name: {one: z * shares[name] for one, z in own.items()} for name, own in whole.fitted.items()}
        model = replace(model, scatter={name: own if shares[name] else NONE for name, own in scaled.items()})
        images = {tracer: whole.decays[tracer] * shares[name] for tracer, name in model.own_class.items()}
    for _ in range(1 if whole else _ROUNDS):
        updates = backgrounds.LATER_UPDATES if images else backgrounds.FIRST_UPDATES
        schedules = {name: store.schedule(updates, backgrounds.EVENTS_PER_UPDATE) for name, store in samples.items()}
        with with_backgrounds(model, samples) as events:
            images = in_turn.solve(model, events, schedules, coarse.field.resources, images, cautious=True).images
        for tracer, own_class in model.own_class.items():
            step = responses[tracer, own_class].good.sum() / responses[tracer, own_class].detected.sum()
            activities[tracer] += (1 if whole else step) * (coarse.continued(images[tracer]) - activities[tracer])
        activities = _scaled_to_trues(activities, responses, trues)
        for name in samples:
            sampled = sampled_scatter(name, responses, activities, coarse)
            scatter[name] = backgrounds.fitted(sampled, coarse.field, model.scatter[name])
            sampled.events.discard()
        model = replace(model, scatter=dict(scatter))
    return Scatter(scatter, activities, images, trues)


def _expected(events: np.ndarray, response: Response, activity: np.ndarray) -> np.ndarray:
    """What an activity gives in each voxel, of a response's simulated `events`."""
    return np.asarray(events * activity / np.where(response.decays > 0, response.decays, np.inf))


def _scaled_to_trues(
    activities: Mapping[str, np.ndarray], responses: Responses, trues: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """The activities in the amounts whose simulated events, good and scattered, are as many as each class's true ones.

    A coarse image of few events reads high, since no voxel can go below zero. Its scatter would be too much, and
    would leave too little for the final images.
    """
    from scipy.optimize import nnls

    shares = [
        [
            _expected(responses[tracer, name].detected, responses[tracer, name], activity).sum() / max(count, 1)
            for tracer, activity in activities.items()
        ]
        for name, count in trues.items()
    ]
    amounts = nnls(shares, [1.0 * (count > 0) for count in trues.values()])[0]
    return {tracer: amount * activity for amount, (tracer, activity) in zip(amounts, activities.items(), strict=True)}


def sampled_scatter(
    event_class: str, responses: Responses, activities: Mapping[str, np.ndarray], coarse: CoarseGrid
) -> Sampled:
    """The scatter that these activities give in one class."""
    from scipy.ndimage import gaussian_filter

    def weighted() -> Iterator[Events]:
        for tracer, activity in activities.items():
            response = responses[tracer, event_class]
            sample = response.scatter
            scattered = response.detected - response.good
            expected = _expected(response.detected, response, activity)
            top, bottom = (gaussian_filter(one, _WEIGHT_SIGMA_VOXELS) for one in (expected, response.detected))
            evened = top / np.maximum(bottom, 1e-30)
            # Evening moves weight to voxels whose events are more often scattered, and must not add to the total.
            total = _expected(scattered, response, activity).sum() / max((scattered * evened).sum(), 1e-30)
            weights = (total * evened / sample.share).astype(np.float32).ravel()
            yield from (events._replace(weight=events.weight * weights[events.identity]) for events in sample)

    store = EventStore(weighted(), coarse.field.resources)
    projections = coarse.background_projections
    unknowns = [Unknown(one, IDENTITY, sigma) for one, sigma in zip(projections, _SMOOTHING_VOXELS, strict=True)]
    return Sampled(unknowns, store)
