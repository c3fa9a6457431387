"""The errors of some sums over the tracers' activity: from the counts, the randoms, the scatter and the calibration.

Each source of noise is a set of events, and each event has an influence on each sum. The influences are found once,
for the whole scan. A frame's variance is the sum over its own events.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import COINCIDENCES, Table, rows, take
from mplor_cli.images.corrections.backgrounds import EVENTS_PER_UPDATE, FIRST_UPDATES, Sampled
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.spool import Spool
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background, adding, events_in
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import LANES, REPLICATES
from mplor_cli.tomography.regions.influence import Influence, back_projected, influence_on

#: The counts' variance is summed over so many events, which gives an error to 3% if one in 2,000 bears on it. The
#: backgrounds' parts are smaller, and take the second number.
_SUMMED_EVENTS = 1_000_000
_SAMPLE_EVENTS = 200_000
#: If a background's noise could add no more than this share to a variance, only its smoothest part is counted.
_SMALL_SHARE = 0.1
_MOST_VOXELS = 16_000_000

#: From the numbers of some sums, how many lanes they are to fill, and each class's events, to each class's image of an
#: `Influence`. The `background` of those events is all that is expected of them.
Finder = Callable[[range, int, Mapping[str, EventStore]], Mapping[str, np.ndarray]]


class _Dependence(NamedTuple):
    """How a batch of sums depend on one class."""

    influence: np.ndarray  # the image whose projection gives it
    #: More events bring a higher estimate of the scatter, which takes this off each one's influence.
    feedback: np.ndarray
    #: For each of the class's projections: what the sums gain from the events of one more unit in each voxel
    gains: list[np.ndarray]
    randoms_variance: np.ndarray
    scatter_variance: np.ndarray


def check_size(grid: Grid) -> None:
    if math.prod(grid.shape) > _MOST_VOXELS:
        raise ConfigError(
            f"the errors of reconstruct.regions take about 1 kB for each of {grid.shape} voxels, and the limit is "
            f"{_MOST_VOXELS:,} voxels; use larger ones, or a smaller fov"
        )


class Influences:
    """How `count` sums depend on a scan's events. `detected` are the images that give each class's good events."""

    def __init__(
        self, reconstruction: Reconstruction, detected: Mapping[str, np.ndarray], count: int, find: Finder
    ) -> None:
        model = reconstruction.model
        self._reconstruction = reconstruction
        self._map = reconstruction.field.resources.map
        self._count = count
        self._expectations = {
            name: adding([*model.known(name), {model.projection: image}]) for name, image in detected.items()
        }
        self._projections: dict[str, list[Projection]] = {
            name: list(dict.fromkeys([model.projection, *(one for term in model.known(name) for one in term)]))
            for name in detected
        }
        events = {name: reconstruction.prompts[name].mapped(expect) for name, expect in self._expectations.items()}
        samples = {name: store.sample(_SAMPLE_EVENTS) for name, store in events.items()}
        self._batches = Spool[dict[str, _Dependence]](reconstruction.field.resources.scratch)
        for first in range(0, count, REPLICATES):
            numbers = range(first, min(first + REPLICATES, count))
            images = find(numbers, LANES * math.ceil(len(numbers) / LANES), events)
            self._batches.extend([{name: self._dependence(name, one, samples[name]) for name, one in images.items()}])
        for store in {*events.values(), *samples.values()}:
            store.discard()

    def _influence(self, image: np.ndarray) -> Influence:
        projection = self._reconstruction.model.projection
        return Influence([projection], [projection.projector.pad(image)])

    def _dependence(self, name: str, image: np.ndarray, sample: EventStore) -> _Dependence:
        reconstruction = self._reconstruction
        model = self._reconstruction.model
        scatter = model.scatter[name]
        randoms = model.randoms[name]
        onto = self._projections[name]
        backs = back_projected(self._influence(image), onto, sample, self._map)
        gains = {one: back / np.float32(sample.share) for one, back in zip(onto, backs, strict=True)}
        trues = events_in(scatter) + model.good_events(name, reconstruction.prompts[name].weight)
        feedback = np.asarray(_gained(gains, [scatter]) / max(trues, 1e-30), np.float32)
        weights = {one: own - one.sensitivity[..., None] * feedback for one, own in gains.items()}
        return _Dependence(
            image,
            feedback,
            list(gains.values()),
            self._fit_variance(name, randoms, reconstruction.delayed[name], weights),
            self._fit_variance(name, scatter, reconstruction.sampled_scatter.get(name), weights),
        )

    def _fit_variance(self, name: str, fitted: Background, sampled: Sampled | None, weights: Background) -> np.ndarray:
        """What the noise of a background's own events adds, through the smooth images that were fitted to them."""
        nothing = np.zeros(weights[self._reconstruction.model.projection].shape[3])
        if not fitted or sampled is None:
            return nothing
        sample = sampled.events.sample(_SAMPLE_EVENTS)
        events = sample.mapped(adding([fitted]))
        projections = [one.projection for one in sampled.unknowns]
        own, solved = ([images[one] for one in projections] for images in (weights, fitted))
        unsmoothed = sum(float(block.weight @ block.weight) for block in sample) / sample.share / sampled.events.share
        updates = FIRST_UPDATES if unsmoothed > _SMALL_SHARE * self._reconstruction.prompts[name].weight else 1
        images, _ = influence_on(own, sampled.unknowns, solved, events.one_pass(EVENTS_PER_UPDATE), updates, self._map)
        influence = Influence(projections, [one.projector.pad(x) for one, x in zip(projections, images, strict=True)])
        squares = self._map(lambda block: np.square(block.weight) @ np.square(influence.of(block)), events)
        variance = sum(squares, nothing) / sample.share / sampled.events.share
        for store in {events, sample} - {sampled.events}:
            store.discard()
        return np.asarray(variance)

    def values(self, part: Reconstruction) -> np.ndarray:
        """The influences of all the events of the scan or a frame, less those that its backgrounds would have.

        If the sums are free of any regulariser, this is their estimate from that part. It is linear in the events.
        """
        events = {name: part.prompts[name].mapped(expect) for name, expect in self._expectations.items()}
        values = [sum(self._value(name, one, part, events[name]) for name, one in own.items()) for own in self._batches]
        for store in events.values():
            store.discard()
        return np.concatenate(values)[: self._count]

    def _value(self, name: str, on: _Dependence, part: Reconstruction, events: EventStore) -> np.ndarray:
        influence = self._influence(on.influence)
        total = sum(self._map(lambda block: block.weight.astype(np.float64) @ influence.of(block), events))
        return np.asarray(
            total - _gained(dict(zip(self._projections[name], on.gains, strict=True)), part.model.known(name))
        )

    def errors(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each sum's standard deviation. `part` is the scan or a frame, and `decays` are its images."""
        samples = {one.event_class: self._sample(part, one) for one in part.measurements}
        variances = [
            sum(self._variance(name, one, part, decays, *samples[name]) for name, one in batch.items())
            for batch in self._batches
        ]
        return np.asarray(np.sqrt(np.concatenate(variances)[: self._count]))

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
        squares = partial(_squares, self._influence(on.influence), on.feedback)
        variance = stride * sum(self._map(squares, (one for one in sample if len(one.weight))), 0 * on.randoms_variance)
        randoms, scatter = (
            events_in(getattr(part.model, term)[name])
            / max(events_in(getattr(self._reconstruction.model, term)[name]), 1e-30)
            for term in ("randoms", "scatter")
        )
        variance += randoms * on.randoms_variance + scatter**2 * on.scatter_variance
        return np.asarray(variance + sum(self._efficiency_variance(name, on, *one) for one in decays.items()))

    def _efficiency_variance(self, name: str, on: _Dependence, tracer: str, decays: np.ndarray) -> np.ndarray | float:
        model = self._reconstruction.model
        noise = self._reconstruction.system_terms.noise.get((tracer, name))
        if noise is None:
            return 0.0
        # The modes are smooth, so they may come after the PSF.
        seen = model.operator(tracer, name).forward(decays)
        (grid, modes) = noise
        by_mode = modes.reshape(-1, modes.shape[-1])[
            grid.voxel_of(self._reconstruction.field.grid.centres_mm().reshape(-1, 3))
        ]
        by_model = on.gains[0] - model.projection.sensitivity[..., None] * on.feedback
        return np.asarray(np.square((by_mode * seen.reshape(-1, 1)).T @ by_model.reshape(seen.size, -1)).sum(axis=0))


def _gained(gains: Mapping[Projection, np.ndarray], terms: Iterable[Background]) -> np.ndarray:
    """What the sums gain from the events of some terms."""
    nothing = np.zeros(next(iter(gains.values())).shape[3])
    return sum((np.tensordot(image, gains[one], 3) for term in terms for one, image in term.items()), nothing)


def _squares(influence: Influence, feedback: np.ndarray, events: Events) -> np.ndarray:
    """The sum of the events' squared influences. The LORs of one triple come and go together."""
    moved = events.weight[:, None] * (influence.of(events) - feedback)
    firsts = np.flatnonzero(np.diff(events.identity, prepend=~events.identity[:1]))
    return np.asarray(np.square(np.add.reduceat(moved, firsts)).sum(axis=0, dtype=np.float64))


def _every(stride: int, tables: Iterable[Table]) -> Iterator[Table]:
    done = 0
    for table in tables:
        yield take(table, np.arange(-done % stride, rows(table), stride))
        done += rows(table)
