"""Estimates the scatter, which includes mispaired events, in turn with the activity on the coarse grid.

Each round images the measured events with the scatter so far. Those images give weights to the simulated scattered
events, and smooth images that are fitted to the weighted events are the next estimate.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.images.corrections import backgrounds
from mplor_cli.images.corrections.backgrounds import Sampled
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.response import Response
from mplor_cli.images.data.event_store import EventStore, samples_of
from mplor_cli.images.solving import in_turn
from mplor_cli.images.solving.solution import with_backgrounds
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import NO_BACKGROUND, Background, ForwardModel, events_in
from mplor_cli.tomography.solving.osem import Unknown

#: The first round finds the level of the scatter, and the second its shape. A third moves no mean of the GATE torso or
#: the GATE mouse by more than 0.3%.
_ROUNDS = 2
#: The simulation has few scattered events, so their images are smoothed after each update. This is the sigma for the
#: attenuated image.
_ATTENUATED_SIGMA_VOXELS = 0.4
#: This is the sigma for the unattenuated image, whose events lie further from their decays.
_UNATTENUATED_SIGMA_VOXELS = 0.6
#: The events' weights are smoothed over about one voxel, or the image's noise would leave few that count.
_WEIGHT_SIGMA_VOXELS = 0.7

#: The Monte Carlo's responses, by tracer and class.
Responses = Mapping[tuple[str, str], Response]


class Scatter(NamedTuple):
    """A scatter estimate, with the coarse images of the tracers that it was made from."""

    fitted: dict[str, Background]  # each class's scatter
    activities: dict[str, np.ndarray]  # each tracer's decays per mL that give this scatter, on the long grid
    decays: dict[str, np.ndarray]  # each tracer's last image, in decays per mL on the coarse grid
    trues: dict[str, float]  # each class's prompts less its randoms


def scatter_of(
    model: ForwardModel,
    responses: Responses,
    prompts: Mapping[str, EventStore],
    coarse: CoarseGrid,
    whole: Scatter | None = None,
) -> Scatter:
    """Estimate the scatter in these events. `model` is on the coarse grid, and has no scatter yet.

    More scatter leaves less activity, and so less scatter. A step towards each new image by the simulation's share of
    good events lands on the level at which the two agree. A frame starts from the estimate for the `whole` scan, scaled
    to its own events, and needs only the last round.
    """
    activities = {tracer: np.zeros(coarse.long_grid.shape) for tracer in model.own_class}
    images: dict[str, np.ndarray] = {}
    scatter: dict[str, Background] = {}
    trues = {name: max(store.weight - events_in(model.randoms[name]), 0.0) for name, store in prompts.items()}
    if whole:
        model, images = _start_of_frame(model, whole, trues)
    with samples_of(prompts, backgrounds.MOST_EVENTS) as samples:
        for _ in range(1 if whole else _ROUNDS):
            images = _coarse_images(model, samples, coarse, images)
            for tracer, own_class in model.own_class.items():
                response = responses[tracer, own_class]
                step = 1 if whole else response.good.sum() / response.detected.sum()
                activities[tracer] += step * (coarse.extended_axially(images[tracer]) - activities[tracer])
            activities = _scaled_to_trues(activities, responses, trues)
            for event_class in samples:
                sampled = sampled_scatter(event_class, responses, activities, coarse)
                scatter[event_class] = backgrounds.fitted(sampled, coarse.field, earlier=model.scatter[event_class])
                sampled.events.discard()
            model = replace(model, scatter=dict(scatter))
    return Scatter(scatter, activities, images, trues)


def _start_of_frame(
    model: ForwardModel, whole: Scatter, trues: Mapping[str, float]
) -> tuple[ForwardModel, dict[str, np.ndarray]]:
    """A frame's first model and images: the whole scan's scatter and images, scaled to the frame's true events."""
    shares = {name: np.float32(count / max(whole.trues[name], 1.0)) for name, count in trues.items()}
    scatter: dict[str, Background] = {}
    for event_class, background in whole.fitted.items():
        share = shares[event_class]
        scaled = {projection: image * share for projection, image in background.items()}
        scatter[event_class] = scaled if share else NO_BACKGROUND
    images = {tracer: whole.decays[tracer] * shares[own_class] for tracer, own_class in model.own_class.items()}
    return replace(model, scatter=scatter), images


def _coarse_images(
    model: ForwardModel, samples: Mapping[str, EventStore], coarse: CoarseGrid, earlier: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each tracer's image under this model, by OSEM. It starts from the `earlier` images if there are any."""
    updates = backgrounds.LATER_UPDATES if earlier else backgrounds.FIRST_UPDATES
    schedules = {name: store.schedule(updates, backgrounds.EVENTS_PER_UPDATE) for name, store in samples.items()}
    with with_backgrounds(model, samples) as events:
        return in_turn.solve(model, events, schedules, coarse.field.resources, starts=earlier, cautious=True).images


def _expected(events: np.ndarray, response: Response, activity: np.ndarray) -> np.ndarray:
    """Scale a response's `events` from each voxel, from the simulated decays to this activity's."""
    return np.asarray(events * activity / np.where(response.decays > 0, response.decays, np.inf))


def _scaled_to_trues(
    activities: Mapping[str, np.ndarray], responses: Responses, trues: Mapping[str, float]
) -> dict[str, np.ndarray]:
    """Scale the activities so that their simulated events, good and scattered, are as many as each class's true ones.

    A coarse image of few events reads high, since no voxel can go below zero. Its scatter would be too much, and
    would leave too little for the final images.
    """
    from scipy.optimize import nnls

    def share_of_trues(tracer: str, event_class: str) -> float:
        response = responses[tracer, event_class]
        return _expected(response.detected, response, activities[tracer]).sum() / max(trues[event_class], 1)

    shares = [[share_of_trues(tracer, event_class) for tracer in activities] for event_class in trues]
    wanted_shares = [1.0 if count > 0 else 0.0 for count in trues.values()]
    scales = nnls(shares, wanted_shares)[0]
    return {tracer: scale * activity for scale, (tracer, activity) in zip(scales, activities.items(), strict=True)}


def _scatter_weights(response: Response, activity: np.ndarray) -> np.ndarray:
    """For each voxel of the long grid, flat, the factor that makes its sampled scatter stand for this activity's."""
    from scipy.ndimage import gaussian_filter

    smooth_expected = gaussian_filter(_expected(response.detected, response, activity), _WEIGHT_SIGMA_VOXELS)
    smooth_simulated = gaussian_filter(response.detected, _WEIGHT_SIGMA_VOXELS)
    weights = smooth_expected / np.maximum(smooth_simulated, 1e-30)
    # Smoothing moves weight to voxels whose events are more often scattered, and must not add to the total.
    scattered = response.detected - response.good
    scale = _expected(scattered, response, activity).sum() / max((scattered * weights).sum(), 1e-30)
    return (scale * weights / response.scatter.share).astype(np.float32).ravel()


def sampled_scatter(
    event_class: str, responses: Responses, activities: Mapping[str, np.ndarray], coarse: CoarseGrid
) -> Sampled:
    """One class's simulated scatter, weighted by these activities, with the two images that are to be fitted to it."""

    def weighted() -> Iterator[Events]:
        for tracer, activity in activities.items():
            response = responses[tracer, event_class]
            weights = _scatter_weights(response, activity)
            for events in response.scatter:  # each one's identity is the voxel of its decay
                yield events._replace(weight=events.weight * weights[events.identity])

    store = EventStore(weighted(), coarse.field.resources)
    attenuated, unattenuated = coarse.background_projections
    unknowns = [
        Unknown(attenuated, smoothing_voxels=_ATTENUATED_SIGMA_VOXELS),
        Unknown(unattenuated, smoothing_voxels=_UNATTENUATED_SIGMA_VOXELS),
    ]
    return Sampled(unknowns, store)
