"""Estimate the activity and its scatter in turn, on the coarse grid, and give each event its background."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.events.summary import summary_of
from mplor_cli.images.event_store import EventStore
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.scatter.lines import Splitter
from mplor_cli.images.scatter.replica import Replica, Response, simulate_replica
from mplor_cli.images.scatter.space import Space
from mplor_cli.images.solver import Problem
from mplor_cli.running.workers import thread_map
from mplor_cli.tomography.background import Background, Part
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.osem import Osem, smoothed

#: The rounds use no more events than this.
_MOST_EVENTS = 1_200_000
_ROUNDS = 3
#: More scatter leaves less activity, and so less scatter. Taking only this much of each new image damps that.
_DAMPING = 0.7
_FIRST_UPDATES, _LATER_UPDATES = 24, 12
_EVENTS_PER_UPDATE = 60_000
#: The smoothing of a background after each update, in its own voxels.
_SIGMA = 0.3
#: Strays lie far from their decays, and a simulation gives few: the part seen through the matter, and the other.
_STRAY_SIGMAS = (0.4, 0.6)
_SHARP_SIGMA_MM = 1.2


class _Tracer(NamedTuple):
    """One tracer's part in some events."""

    response: Response
    efficiency: np.ndarray


def _subsets(store: EventStore) -> list[Iterable[Events]]:
    return store.subsets(lambda events: events >= _EVENTS_PER_UPDATE)


def _mapper(space: Space) -> Callable[..., Iterable]:  # type: ignore[type-arg]
    return partial(thread_map, threads=space.field.resources.options.cores)


def _fitted(
    space: Space,
    start: Background,
    store: EventStore,
    weigh: Callable[[Events], Events],
    updates: int,
    sigmas: Sequence[float],
) -> Background:
    subsets, background = _subsets(store), start
    for update in range(-(-updates // len(subsets)) * len(subsets)):
        background = background.updated(
            map(weigh, subsets[update % len(subsets)]), store.share / len(subsets), _mapper(space)
        )
        images = [
            smoothed(image, part.sensitivity, sigma) for part, image, sigma in zip(*background, sigmas, strict=True)
        ]
        background = background._replace(images=images)
    return background


def _scaled(background: Background, events: float) -> Background:
    return background._replace(
        images=[image * np.float32(events / max(background.events, 1e-30)) for image in background.images]
    )


def _randoms(space: Space, delayed: EventStore | None, events: Measurement) -> list[Background]:
    """A pair with an unrelated third photon has the pattern of the pair's tracer, and so needs fine voxels."""
    if delayed is None or delayed.weight <= 0:
        return []
    field, sigmas = space.field, [_SIGMA] * 3
    parts = [*space.parts, space.timeless_part(events.config.coincide.window_ns)]
    if events.photons == 3:
        parts.append(Part(field.projector, field.sensitivity, True))
        sigmas.append(_SHARP_SIGMA_MM / field.grid.voxel_mm)
    start, sample = Background.flat(parts, delayed.weight), delayed.first(_MOST_EVENTS)
    return [_scaled(_fitted(space, start, sample, lambda events: events, _FIRST_UPDATES, sigmas), delayed.weight)]


def _strays(space: Space, response: Response, activity: np.ndarray, start: Background | None) -> Background:
    """`activity` is on the long grid."""
    weights, total = response.stray_weights(activity).ravel(), response.per_decay(response.stray, activity)
    if total <= 0:
        return Background.flat(space.parts, 0.0)

    def weigh(events: Events) -> Events:
        return events._replace(weight=events.weight * weights[events.identity])

    begin, updates = (
        (_scaled(start, total), _LATER_UPDATES)
        if start and start.events
        else (Background.flat(space.parts, total), _FIRST_UPDATES)
    )
    return _scaled(_fitted(space, begin, response.strays.first(_MOST_EVENTS), weigh, updates, _STRAY_SIGMAS), total)


def _with_backgrounds(space: Space, store: EventStore, backgrounds: Sequence[Background]) -> EventStore:
    densities = [background.density() for background in backgrounds]

    def add(events: Events) -> Events:
        return events._replace(background=events.background + sum(density(events) for density in densities))

    return store.mapped(add, space.field.resources)


def _solved(space: Space, store: EventStore, start: np.ndarray, known: np.ndarray | float, updates: int) -> np.ndarray:
    """Detected decays per mL. `known` is the image of another tracer's good events."""
    subsets = _subsets(store)
    osem = Osem(space.projector, space.sensitivity * np.float32(store.share), _mapper(space))
    images = osem.iterations(subsets, start, known, signed=True)
    return [next(images) for _ in range(-(-updates // len(subsets)))][-1].copy()


class _Estimate(NamedTuple):
    activity: np.ndarray  # decays per mL, on the long grid
    strays: list[Background]
    shares: np.ndarray  # of the tracers in it


def _iterated(
    space: Space,
    store: EventStore,
    tracers: Sequence[_Tracer],
    known: np.ndarray | float,
    events: float,
    mix: Callable[[np.ndarray], np.ndarray],
) -> _Estimate:
    """The activity that gives this many `events` beside the store's backgrounds. `mix` gives the tracers' shares."""
    store, shares = store.first(_MOST_EVENTS), np.full(len(tracers), 1 / len(tracers))
    detected = np.full(space.grid.shape, events / space.sensitivity.sum(dtype=np.float64), np.float32)
    strays: list[Background] = []
    activity = space.lengthened(0 * detected)
    for turn in range(_ROUNDS):
        current = _with_backgrounds(space, store, strays)
        detected = _solved(
            space, current, detected + 1e-3 * detected.mean(), known, _LATER_UPDATES if turn else _FIRST_UPDATES
        )
        current.discard()
        new = space.continued(
            detected / sum(share * one.efficiency for share, one in zip(shares, tracers, strict=True))
        )
        if turn:
            activity = _DAMPING * new + (1 - _DAMPING) * activity
        else:  # this image still holds its strays, and is scaled down to leave room for them
            counts = [one.response.per_decay(one.response.good + one.response.stray, new) for one in tracers]
            activity = new * np.float32(min(events / max(shares @ counts, 1e-30), 1))
        shares = mix(activity)
        earlier = [strays[index] if strays else None for index in range(len(tracers))]
        strays = [
            _strays(space, one.response, share * activity, start)
            for one, share, start in zip(tracers, shares, earlier, strict=True)
        ]
    return _Estimate(activity, strays, shares)


class _Side:
    """The triples or the doubles, with their randoms."""

    def __init__(self, space: Space, events: Measurement) -> None:
        self.space, self.events = space, events
        self.splitter = Splitter(events.packer, space, events.preview)
        prompts, delayed = events.stores(self.splitter)
        randoms = _randoms(space, delayed, events)
        self.store = _with_backgrounds(space, prompts, randoms)
        self.trues = max(prompts.weight - sum(one.events for one in randoms), 0.01 * prompts.weight)
        for used in filter(None, (prompts, delayed)):
            used.discard()

    def tracer(self, replica: Replica) -> _Tracer:
        return _Tracer(response := replica.responses[self.events.photons], response.efficiency())

    def problem(self, strays: Sequence[Background], tracers: Sequence[_Tracer]) -> Problem:
        store, stray_events = _with_backgrounds(self.space, self.store, strays), sum(one.events for one in strays)
        self.store.discard()
        factors = [self.space.on_field(tracer.efficiency) for tracer in tracers]
        return Problem(
            store,
            factors,
            0.0,
            max(self.trues - stray_events, 0.05 * self.trues),
            min(stray_events / max(self.trues, 1e-30), 1.0),
            blurs_mm=tuple(tracer.response.blur_mm for tracer in tracers),
        )


def _whole(activity: np.ndarray) -> np.ndarray:
    return np.ones(1)


def triples_problem(space: Space, events: Measurement) -> Problem:
    side = _Side(space, events)
    tracer = side.tracer(simulate_replica(space, events.selection(True), events.preview, {3: side.splitter}))
    return side.problem(_iterated(space, side.store, [tracer], 0.0, side.trues, _whole).strays, [tracer])


def doubles_problem(space: Space, events: Measurement) -> Problem:
    """Both tracers as one image, taken to be spread alike, in the shares that the number of triples shows."""
    counts = summary_of(events.record)
    side = _Side(space, events)
    emitter, pure = (
        simulate_replica(space, events.selection(first), events.preview, {2: side.splitter}) for first in (True, False)
    )
    triples = max(counts["triples"] - counts.get("estimated_randoms", {}).get("triples", 0), 0)

    def mix(activity: np.ndarray) -> np.ndarray:
        alone, none = ((replica.triples_per_decay * activity).sum() for replica in (emitter, pure))
        share = float(np.clip((triples - none) / max(alone - none, 1e-30), 0, 1))
        return np.array([share, 1 - share])

    tracers = [side.tracer(emitter), side.tracer(pure)]
    found = _iterated(space, side.store, tracers, 0.0, side.trues, mix)
    efficiency = found.shares[0] * tracers[0].efficiency + found.shares[1] * tracers[1].efficiency
    return side.problem(found.strays, [tracers[1]._replace(efficiency=efficiency)])._replace(
        emitter_share=float(found.shares[0])
    )


def two_problems(space: Space, triples: Measurement, doubles: Measurement) -> tuple[Problem, Problem]:
    """The doubles' problem has the pure emitter's efficiency, and then the other's."""
    three, two = _Side(space, triples), _Side(space, doubles)
    emitter = simulate_replica(space, triples.selection(True), triples.preview, {3: three.splitter, 2: two.splitter})
    in_triples, in_doubles = three.tracer(emitter), two.tracer(emitter)
    first = _iterated(space, three.store, [in_triples], 0.0, three.trues, _whole)
    pure = two.tracer(simulate_replica(space, doubles.selection(False), doubles.preview, {2: two.splitter}))
    own_strays = _strays(space, in_doubles.response, first.activity, None)
    known = space.shortened(first.activity) * in_doubles.efficiency * (space.sensitivity > 0)
    rest = max(two.trues - own_strays.events - float((known * space.sensitivity).sum()), 0.01 * two.trues)
    store = _with_backgrounds(space, two.store.first(_MOST_EVENTS), [own_strays])
    second = _iterated(space, store, [pure], known, rest, _whole)
    store.discard()
    return (
        three.problem(first.strays, [in_triples]),
        two.problem([own_strays, *second.strays], [pure, in_doubles]),
    )
