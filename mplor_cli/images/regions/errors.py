"""The errors of the regions' means: from the counts, the randoms, the other tracers and the calibration's noise.

Each source of noise is a set of events, and each event has an influence on each mean. The influences are found once,
for the whole scan. A frame's variance is the sum over its own events.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import COINCIDENCES, Table, rows, take
from mplor_cli.images.corrections.backgrounds import EVENTS_PER_UPDATE, FIRST_UPDATES, Sampled
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.weights import Regions
from mplor_cli.images.solving.in_turn import FREED_SHARE, Solution
from mplor_cli.io.spool import Spool
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.influence import Influence, back_projected, each, influence_on
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background, adding, events_in
from mplor_cli.tomography.operators import Chain
from mplor_cli.tomography.osem import Subset
from mplor_cli.tomography.projector import LANES, REPLICATES

#: A step of the influences takes at least this many events, and a sixth of all. Fewer would make the errors too large.
_EVENTS_PER_STEP, _MOST_SUBSETS = 100_000, 6
#: The counts' variance is summed over so many events, which gives an error to 3% if one in 2,000 bears on it. The
#: backgrounds' parts are smaller, and take the second number.
_SUMMED_EVENTS, _SAMPLE_EVENTS = 1_000_000, 200_000
#: If a background's noise could add no more than this share to a variance, only its smoothest part is counted.
_SMALL_SHARE = 0.1
_MOST_VOXELS = 16_000_000


class _Dependence(NamedTuple):
    """How a batch of means depend on one class."""

    influence: np.ndarray  # the image whose projection gives it
    #: More events bring a higher estimate of the scatter, which takes this off each one's influence.
    feedback: np.ndarray
    #: What the means lose if the model expects one more unit of the image that is projected, in each voxel
    by_model: np.ndarray
    randoms_variance: np.ndarray
    scatter_variance: np.ndarray


def check_size(grid: Grid) -> None:
    if math.prod(grid.shape) > _MOST_VOXELS:
        raise ConfigError(
            f"the errors of reconstruct.regions take about 1 kB for each of {grid.shape} voxels, and the limit is "
            f"{_MOST_VOXELS:,} voxels; use larger ones, or a smaller fov"
        )


def _passes(store: EventStore, least_events: float) -> Callable[[], list[Subset]]:
    return partial(store.updates, Schedule(store.most_subsets(least_events, _MOST_SUBSETS), 1))


class Errors:
    """The errors of a scan's means, and of those of its frames."""

    def __init__(self, made: Reconstruction, solution: Solution, regions: Regions) -> None:
        self._made, self._solution, self._regions, self._map = made, solution, regions, made.field.resources.map
        self._expectations: dict[str, Callable[[Events], Events]] = {}
        for step in solution.steps:
            name, seen = made.model.own_class[step.tracer], step.unknown.operator.forward(step.solved) + step.known
            self._expectations[name] = adding([*made.model.known(name), {made.model.projection: seen}])
        self._events = {name: made.prompts[name].mapped(expect) for name, expect in self._expectations.items()}
        self._samples = {name: store.sample(_SAMPLE_EVENTS) for name, store in self._events.items()}
        means = list(itertools.product(solution.images, range(len(regions.names))))
        self._width = width = LANES if len(means) <= LANES else REPLICATES
        batches = (means[start : start + width] for start in range(0, len(means), width))
        self._batches = Spool(made.field.resources.scratch, map(self._dependences, batches))
        for store in {*self._events.values(), *self._samples.values()}:
            store.discard()

    def _weights(self, means: Sequence[tuple[str, int]]) -> dict[str, np.ndarray]:
        """What each voxel of each tracer's last step adds to each mean."""
        grid, weights = self._made.field.grid, dict[str, np.ndarray]()
        for place, (tracer, number) in enumerate(means):
            image = self._made.filtered(grid.fitted(self._regions.weights(number)))
            own = weights.setdefault(tracer, np.zeros((*grid.shape, self._width), np.float32))
            own[..., place] = kernel.adjoint(image) if (kernel := self._solution.evening.get(tracer)) else image
        return weights

    def _dependences(self, means: Sequence[tuple[str, int]]) -> dict[str, _Dependence]:
        """Go through the solver's steps backwards. Each hands on what the images that it took as known add."""
        model, weights, found = self._solution.model, self._weights(means), dict[str, np.ndarray]()
        for step in reversed(self._solution.steps):
            if (own := weights.pop(step.tracer, None)) is None:
                continue
            name = model.own_class[step.tracer]
            subsets = _passes(self._events[name], _EVENTS_PER_STEP)
            before = each(step.kernel.adjoint, own, self._map) if step.kernel else own
            (image,), (back,) = influence_on([before], [step.unknown], [step.solved], subsets, step.updates, self._map)
            found[name] = found.get(name, 0) + np.array([image, back])
            left = each(model.operator(step.tracer, name).adjoint, back, self._map) - own if step.kernel else 0
            for other, calming in step.others.items():
                freed = FREED_SHARE * model.efficiency[other, name] / model.efficiency[step.tracer, name]
                taken = each(Chain(calming, model.operator(other, name)).adjoint, back, self._map)
                weights[other] = weights.get(other, 0) + freed[..., None] * left - taken
        return {name: self._dependence(name, *images) for name, images in found.items()}

    def _dependence(self, name: str, image: np.ndarray, back: np.ndarray) -> _Dependence:
        made, model, projection = self._made, self._made.model, self._made.model.projection
        scatter, randoms = model.scatter[name], model.randoms[name]
        onto, sample = list({**scatter, **randoms}), self._samples[name]
        influence = Influence([projection], [projection.projector.pad(image)])
        backs = dict(zip(onto, back_projected(influence, onto, sample, self._map), strict=True))
        moved = sum(np.tensordot(own, backs[one], 3) for one, own in scatter.items()) / sample.share
        trues = events_in(scatter) + model.good_events(name, made.prompts[name].weight)
        feedback = np.asarray(np.zeros(self._width) + moved / max(trues, 1e-30), np.float32)
        weights = {one: own / sample.share - one.sensitivity[..., None] * feedback for one, own in backs.items()}
        return _Dependence(
            image,
            feedback,
            back - projection.sensitivity[..., None] * feedback,
            self._fit_variance(name, randoms, made.delayed[name], weights),
            self._fit_variance(name, scatter, made.sampled_scatter.get(name), weights),
        )

    def _fit_variance(self, name: str, fitted: Background, sampled: Sampled | None, weights: Background) -> np.ndarray:
        """What the noise of a background's own events adds, through the smooth images that were fitted to them."""
        if not fitted or sampled is None:
            return np.zeros(self._width)
        sample = sampled.events.sample(_SAMPLE_EVENTS)
        events, projections = sample.mapped(adding([fitted])), [one.projection for one in sampled.unknowns]
        own, solved = [weights[one] for one in projections], [fitted[one] for one in projections]
        subsets = _passes(events, EVENTS_PER_UPDATE)
        unsmoothed = sum(float(block.weight @ block.weight) for block in sample) / sample.share / sampled.events.share
        updates = FIRST_UPDATES if unsmoothed > _SMALL_SHARE * self._events[name].weight else 1
        images, _ = influence_on(own, sampled.unknowns, solved, subsets, updates, self._map)
        influence = Influence(projections, [one.projector.pad(x) for one, x in zip(projections, images, strict=True)])
        squares = self._map(lambda block: np.square(block.weight) @ np.square(influence.of(block)), events)
        variance = sum(squares, np.zeros(self._width)) / sample.share / sampled.events.share
        events.discard()
        return np.asarray(variance)

    def of(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each tracer's error in each region, in decays per mL. `part` is the scan or a frame, with these images."""
        samples = {one.event_class: self._sample(part, one) for one in part.measurements}
        variances = [
            sum(self._variance(name, one, part, decays, *samples[name]) for name, one in batch.items())
            for batch in self._batches
        ]
        shape = len(decays), len(self._regions.names)
        errors = np.sqrt(np.concatenate(variances)[: math.prod(shape)]).reshape(shape)
        return dict(zip(self._solution.images, errors, strict=True))

    def _sample(self, part: Reconstruction, measurement: Measurement) -> tuple[list[Events], int]:
        """Every so many of a class's events, with what the whole scan's images expect of them; and how many."""
        name = measurement.event_class
        stride = math.ceil(part.prompts[name].count / _SUMMED_EVENTS) or 1
        tables = _every(stride, measurement.tables(COINCIDENCES))
        return list(self._map(lambda table: self._expectations[name](part.packers[name](table)), tables)), stride

    def _variance(
        self,
        name: str,
        on: _Dependence,
        part: Reconstruction,
        decays: Mapping[str, np.ndarray],
        sample: Sequence[Events],
        stride: int,
    ) -> np.ndarray:
        whole, projection = self._made.model, self._made.model.projection
        influence = Influence([projection], [projection.projector.pad(on.influence)])

        def squares(events: Events) -> np.ndarray:
            """The LORs of one triple come and go together."""
            moved = events.weight[:, None] * (influence.of(events) - on.feedback)
            firsts = np.flatnonzero(np.diff(events.identity, prepend=~events.identity[:1]))
            return np.asarray(np.square(np.add.reduceat(moved, firsts)).sum(axis=0, dtype=np.float64))

        variance = stride * sum(self._map(squares, (one for one in sample if len(one.weight))), np.zeros(self._width))
        randoms, scatter = (
            events_in(getattr(part.model, term)[name]) / max(events_in(getattr(whole, term)[name]), 1e-30)
            for term in ("randoms", "scatter")
        )
        variance += randoms * on.randoms_variance + scatter**2 * on.scatter_variance
        return np.asarray(variance + sum(self._efficiency_variance(name, on, *one) for one in decays.items()))

    def _efficiency_variance(self, name: str, on: _Dependence, tracer: str, decays: np.ndarray) -> np.ndarray:
        model, noise = self._made.model, self._made.calibration.noise.get((tracer, name))
        if noise is None:
            return np.zeros(self._width)
        # The modes are smooth, so they may come after the PSF.
        seen, (grid, modes) = model.operator(tracer, name).forward(decays), noise
        by_mode = modes.reshape(-1, modes.shape[-1])[grid.voxel_of(self._made.field.grid.centres_mm().reshape(-1, 3))]
        return np.asarray(
            np.square((by_mode * seen.reshape(-1, 1)).T @ on.by_model.reshape(-1, self._width)).sum(axis=0)
        )


def _every(stride: int, tables: Iterable[Table]) -> Iterator[Table]:
    done = 0
    for table in tables:
        yield take(table, np.arange(-done % stride, rows(table), stride))
        done += rows(table)
