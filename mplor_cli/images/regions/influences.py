"""The errors of some weighted sums over the tracers' activity, such as the regions' means or fitted levels.

The noise comes from the counts, the randoms, the scatter and the simulated efficiencies. Each source of noise is a set
of events, and each event has an influence on each sum: how much it moves that sum. The influences are found once, for
the whole scan. A frame's variance is the sum over its own events.

The sums are worked on in batches. An array's last axis has a lane for each sum of its batch, and may have spare ones.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import COINCIDENCES, Table, rows
from mplor_cli.images.corrections.backgrounds import EVENTS_PER_UPDATE, FIRST_UPDATES, Sampled
from mplor_cli.images.data.all_events import AllEvents
from mplor_cli.images.data.event_store import EventStore, samples_of
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_files import thinned
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.spool import Spool
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background, background_adder, events_in
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import LANES, REPLICATES
from mplor_cli.tomography.regions.influence import Influence, back_projected, influence_on
from mplor_cli.tomography.sums import added_up

#: The counts' variance is summed over so many events, which gives an error to 3% if one in 2,000 bears on it.
_SUMMED_EVENTS = 1_000_000
#: What the sums gain from a background is found from so many events.
_SAMPLE_EVENTS = 200_000
#: The backgrounds' own parts of the variance are small, and are found from so many of their events.
_BACKGROUND_EVENTS = 100_000
#: If a background's noise could add no more than this share to a variance, only its smoothest part is counted.
_SMALL_SHARE = 0.1
#: A fitted background below this share of its mean counts as held at zero.
_LEAST_DENSITY_SHARE = 0.02
#: Bounds the memory, since the errors take about 1 kB for each voxel.
_MOST_VOXELS = 16_000_000

#: A function that finds the influences on a batch of sums. It takes the sums' numbers, how many lanes they are to fill,
#: and each class's events, whose `background` is all that is expected of them. It gives each class's image of an
#: `Influence`, as (x, y, z, lanes).
InfluenceFinder = Callable[[range, int, Mapping[str, EventStore]], Mapping[str, np.ndarray]]


class _Dependence(NamedTuple):
    """How a batch of sums depend on one class."""

    #: The image whose projection gives the events' influences
    influence: np.ndarray
    #: More events bring a higher estimate of the scatter, which takes this off each one's influence.
    feedback: np.ndarray
    #: For each of the class's projections, the model's first: what the sums gain from the events of one more unit in
    #: each voxel
    gains: list[np.ndarray]
    #: What the noise of the estimate of the randoms adds to the whole scan's variance
    randoms_variance: np.ndarray
    #: The same for the estimate of the scatter
    scatter_variance: np.ndarray


class _Sample(NamedTuple):
    """Some of a class's prompt events, each with what the whole scan's images expect of it."""

    blocks: list[Events]
    stride: int  # one event in so many was taken


def check_size(grid: Grid) -> None:
    """Refuse a grid on which the regions' errors would take too much memory."""
    if math.prod(grid.shape) > _MOST_VOXELS:
        raise ConfigError(
            f"the errors of reconstruct.regions take about 1 kB for each of {grid.shape} voxels, and the limit is "
            f"{_MOST_VOXELS:,} voxels; use larger ones, or a smaller fov"
        )


class Influences:
    """How `count` sums depend on a scan's events. `detected` are the images that give each class's good events."""

    def __init__(
        self, reconstruction: Reconstruction, detected: Mapping[str, np.ndarray], count: int, find: InfluenceFinder
    ) -> None:
        model = reconstruction.model
        self._reconstruction = reconstruction
        self._map = reconstruction.field.resources.map
        self._count = count
        #: For each class, a function that adds all that the whole scan expects of events to their `background`
        self._expectations = {
            name: background_adder([*model.known(name), {model.projection: image}]) for name, image in detected.items()
        }
        #: For each class, the model's projection and then those of its known terms, each once
        self._projections: dict[str, list[Projection]] = {}
        for name in detected:
            of_known_terms = [projection for term in model.known(name) for projection in term]
            self._projections[name] = list(dict.fromkeys([model.projection, *of_known_terms]))

        events = {name: reconstruction.prompts[name].mapped(expect) for name, expect in self._expectations.items()}
        self._batches = Spool[dict[str, _Dependence]](reconstruction.field.resources.scratch)
        with samples_of(events, _SAMPLE_EVENTS) as samples:
            for first in range(0, count, REPLICATES):
                numbers = range(first, min(first + REPLICATES, count))
                lanes = LANES * math.ceil(len(numbers) / LANES)
                images = find(numbers, lanes, events)
                batch = {name: self._dependence(name, image, samples[name]) for name, image in images.items()}
                self._batches.extend([batch])
        for store in events.values():
            store.discard()

    def _influence(self, image: np.ndarray) -> Influence:
        """The influence that an image gives through the model's projection."""
        projection = self._reconstruction.model.projection
        return Influence([projection], [projection.projector.pad(image)])

    def _dependence(self, name: str, image: np.ndarray, sample: EventStore) -> _Dependence:
        """How a batch of sums depend on one class, from its image of their influence and a sample of its events."""
        reconstruction = self._reconstruction
        model = reconstruction.model
        scatter = model.scatter[name]
        randoms = model.randoms[name]
        projections = self._projections[name]
        back_projections = back_projected(self._influence(image), projections, sample, self._map)
        gains = {
            projection: back / np.float32(sample.share)
            for projection, back in zip(projections, back_projections, strict=True)
        }
        trues = events_in(scatter) + model.good_events(name, reconstruction.prompts[name].weight)
        feedback = np.asarray(_gained(gains, [scatter]) / max(trues, 1e-30), np.float32)
        net_gains = {
            projection: gain - projection.sensitivity[..., None] * feedback for projection, gain in gains.items()
        }
        return _Dependence(
            influence=image,
            feedback=feedback,
            gains=list(gains.values()),
            randoms_variance=self._fit_variance(name, randoms, reconstruction.delayed[name], net_gains),
            scatter_variance=self._fit_variance(name, scatter, reconstruction.sampled_scatter.get(name), net_gains),
        )

    def _fit_variance(self, name: str, fitted: Background, sampled: Sampled | None, gains: Background) -> np.ndarray:
        """What the noise of a background's own events adds, through the smooth images that were fitted to them.

        `gains` are what the sums gain from one more unit in each voxel, less the feedback of the scatter.
        """
        lanes = gains[self._reconstruction.model.projection].shape[3]
        no_variance = np.zeros(lanes)
        if not fitted or sampled is None:
            return no_variance
        sample = sampled.events.sample(_BACKGROUND_EVENTS)
        events = _with_fitted_density(sample, fitted)
        projections = [unknown.projection for unknown in sampled.unknowns]
        weights = [gains[projection] for projection in projections]
        solved = [fitted[projection] for projection in projections]

        squared_weights = sum(float(block.weight @ block.weight) for block in sample)
        unsmoothed_variance = squared_weights / sample.share / sampled.events.share
        is_noisy = unsmoothed_variance > _SMALL_SHARE * self._reconstruction.prompts[name].weight
        updates = FIRST_UPDATES if is_noisy else 1
        subsets = events.one_pass(EVENTS_PER_UPDATE)
        images, _ = influence_on(weights, sampled.unknowns, solved, subsets, updates, self._map)

        padded = [projection.projector.pad(image) for projection, image in zip(projections, images, strict=True)]
        influence = Influence(projections, padded)
        squares = self._map(lambda block: np.square(block.weight) @ np.square(influence.of(block)), events)
        variance = sum(squares, no_variance) / sample.share / sampled.events.share
        for store in (events, sample):
            store.discard()
        return np.asarray(variance)

    def values(self, part: Reconstruction) -> np.ndarray:
        """The summed influences of all the events of the scan or a frame, less those that its backgrounds would have.

        If the sums are free of any regulariser, this is their estimate from that part. It is linear in the events.
        """
        events = {name: part.with_expected(name, expect) for name, expect in self._expectations.items()}
        values = [
            sum(self._value(name, dependence, part, events[name]) for name, dependence in batch.items())
            for batch in self._batches
        ]
        for store in events.values():
            store.discard()
        return np.concatenate(values)[: self._count]

    def _value(
        self, name: str, dependence: _Dependence, part: Reconstruction, events: EventStore | AllEvents
    ) -> np.ndarray:
        """What one class adds to the `values` of a batch of sums."""
        summer = partial(_summed_influences, self._influence(dependence.influence))
        (of_prompts,) = (
            events.summed(summer) if isinstance(events, AllEvents) else added_up(self._map(summer, events.parts()))
        )
        gains = dict(zip(self._projections[name], dependence.gains, strict=True))
        return np.asarray(of_prompts - _gained(gains, part.model.known(name)))

    def errors(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each sum's standard deviation. `part` is the scan or a frame, and `decays` are its images."""
        samples = {measurement.event_class: self._sample(part, measurement) for measurement in part.measurements}
        variances = [
            sum(self._variance(name, dependence, part, decays, samples[name]) for name, dependence in batch.items())
            for batch in self._batches
        ]
        return np.asarray(np.sqrt(np.concatenate(variances)[: self._count]))

    def _sample(self, part: Reconstruction, measurement: Measurement) -> _Sample:
        """Every so many of a class's events in the scan or a frame, so that at most about _SUMMED_EVENTS are taken."""
        name = measurement.event_class
        stride = max(math.ceil(part.prompts[name].count / _SUMMED_EVENTS), 1)
        pack = part.packers[name]
        expect = self._expectations[name]
        rows = measurement.rows[COINCIDENCES]
        blocks = self._map(lambda table: expect(pack(table)), _every(stride, rows.sample))
        return _Sample(list(blocks), stride * rows.stride)

    def _variance(
        self,
        name: str,
        dependence: _Dependence,
        part: Reconstruction,
        decays: Mapping[str, np.ndarray],
        sample: _Sample,
    ) -> np.ndarray:
        """What one class adds to the variances of a batch of sums, in the scan or a frame."""
        squares = partial(_squared_influences, self._influence(dependence.influence), dependence.feedback)
        blocks = (block for block in sample.blocks if len(block.weight))
        no_variance = 0 * dependence.randoms_variance
        variance = sample.stride * sum(self._map(squares, blocks), no_variance)

        # A frame has delayed events of its own, but its scatter is from the same simulated events as the whole scan's.
        whole_model = self._reconstruction.model
        randoms_share = events_in(part.model.randoms[name]) / max(events_in(whole_model.randoms[name]), 1e-30)
        # In a long scan they are also less thinned.
        randoms_share *= self._reconstruction.delayed[name].events.share / part.delayed[name].events.share
        scatter_share = events_in(part.model.scatter[name]) / max(events_in(whole_model.scatter[name]), 1e-30)
        variance += randoms_share * dependence.randoms_variance + scatter_share**2 * dependence.scatter_variance

        of_efficiencies = sum(
            self._efficiency_variance(name, dependence, tracer, image) for tracer, image in decays.items()
        )
        return np.asarray(variance + of_efficiencies)

    def _efficiency_variance(
        self, name: str, dependence: _Dependence, tracer: str, decays: np.ndarray
    ) -> np.ndarray | float:
        """What the noise of one tracer's simulated efficiency in one class adds. It is given as independent modes."""
        model = self._reconstruction.model
        noise = self._reconstruction.system_terms.noise.get((tracer, name))
        if noise is None:
            return 0.0
        # The modes are smooth, so they may come after the PSF.
        detected = model.operator(tracer, name).forward(decays)
        mode_grid, modes = noise
        mode_voxel = mode_grid.voxel_of(self._reconstruction.field.grid.centres_mm().reshape(-1, 3))
        voxel_modes = modes.reshape(-1, modes.shape[-1])[mode_voxel]  # (voxels, modes)
        net_gain = dependence.gains[0] - model.projection.sensitivity[..., None] * dependence.feedback
        changes = (voxel_modes * detected.reshape(-1, 1)).T @ net_gain.reshape(detected.size, -1)  # (modes, lanes)
        return np.asarray(np.square(changes).sum(axis=0))


def _with_fitted_density(sample: EventStore, fitted: Background) -> EventStore:
    """A new store of a background's own events, each with the density that was fitted at it as its `background`.

    Where events of negative weight outnumber the others, the fit is held at zero, and they cannot move it. To first
    order they would seem to move it a great deal. A floor under their density takes that away.
    """
    with_density = background_adder([fitted])
    mean_density = sum(float(with_density(block).background.sum()) for block in sample) / sample.count

    def floored(events: Events) -> Events:
        events = with_density(events)
        floor = np.float32(_LEAST_DENSITY_SHARE * mean_density) * (events.weight < 0)
        return events._replace(background=np.maximum(events.background, floor))

    return sample.mapped(floored)


def _gained(gains: Mapping[Projection, np.ndarray], terms: Iterable[Background]) -> np.ndarray:
    """What the sums gain from the events of some terms."""
    lanes = next(iter(gains.values())).shape[3]
    by_image = (np.tensordot(image, gains[projection], 3) for term in terms for projection, image in term.items())
    return sum(by_image, np.zeros(lanes))


def _summed_influences(influence: Influence, blocks: Iterable[Events]) -> list[np.ndarray]:
    """The sum of some events' influences, by their weights."""
    of_none = np.zeros(influence.padded[0].shape[3])
    return [sum((block.weight.astype(np.float64) @ influence.of(block) for block in blocks), of_none)]


def _squared_influences(influence: Influence, feedback: np.ndarray, events: Events) -> np.ndarray:
    """The sum of the events' squared influences. The LORs of one triple come and go together."""
    by_row = events.weight[:, None] * (influence.of(events) - feedback)
    # Rows of one event share an identity. The value that is put before the first row differs from it.
    first_rows = np.flatnonzero(np.diff(events.identity, prepend=~events.identity[:1]))
    by_event = np.add.reduceat(by_row, first_rows)
    return np.asarray(np.square(by_event).sum(axis=0, dtype=np.float64))


def _every(stride: int, tables: Iterable[Table]) -> Iterator[Table]:
    """One row in `stride` of a stream, wherever its tables were cut."""
    earlier_rows = 0
    for table in tables:
        yield thinned(table, stride, earlier_rows)
        earlier_rows += rows(table)
