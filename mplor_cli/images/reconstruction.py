"""From a scan's list-mode to its tracers' images: build the forward model, and solve it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED, Table
from mplor_cli.images.corrections.approximations import approximations, can_simulate_psf, why_no_scatter
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.corrections.backgrounds import Sampled, fitted, randoms_of
from mplor_cli.images.corrections.decay import exposure_s
from mplor_cli.images.corrections.scatter import Scatter, sampled_scatter, scatter_of
from mplor_cli.images.corrections.system_terms import CoarseModel, SystemTerms
from mplor_cli.images.data.all_events import AllEvents, Change
from mplor_cli.images.data.event_store import EventStore, samples_of
from mplor_cli.images.data.measurement import Measurement, scan_key
from mplor_cli.images.data.scan_time import ScanTime
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.solving import in_turn, joint
from mplor_cli.images.solving.schedule import schedule_of
from mplor_cli.images.solving.solution import Solution, with_backgrounds
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import Value, cached
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.bootstrap import Resample
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background, ForwardModel, events_in
from mplor_cli.tomography.solving.likelihood import Likelihood, Parts
from mplor_cli.tomography.sums import HeldElsewhere


def is_guided(config: Config, tracers: int) -> bool:
    """Whether the images of this many tracers are regularised, and not plain OSEM's."""
    regularization = config.reconstruct.regularization
    return regularization == "guided" or (regularization == "auto" and tracers > 1)


#: The guided solver needs no subsets of a long scan's shares. These only bound the memory that packing takes.
_GUIDED_SUBSETS = 4


class Reconstruction:
    """The events of a scan or of one frame, their forward model, and the way to solve it.

    There is one class of events for each tracer: `measurements[i]` is the class that tells most about `tracers[i]`.
    The terms of the model are computed when they are first asked for. The config's `reconstruct` section sets it all.
    """

    def __init__(
        self, corrections: Corrections, tracers: Sequence[Tracer], measurements: Sequence[Measurement]
    ) -> None:
        self.field = corrections.field
        self.tracers = tracers
        self.no_scatter_because = why_no_scatter(self.field, measurements[0].path)
        #: The coarse grid, or None if scatter is not corrected.
        self.coarse = None if self.no_scatter_because else corrections.coarse
        self.is_guided = is_guided(self.field.config, len(tracers))
        self.approximations = approximations(self.field, measurements, self.no_scatter_because, self.is_guided)
        self._corrections = corrections
        self._whole_scan: Reconstruction | None = None  # set only if this is a frame
        self._coarse_model = corrections.coarse_model(tracers, measurements) if self.coarse else None
        self._load(measurements)

    def _load(self, measurements: Sequence[Measurement]) -> None:
        """Read each class's prompt and delayed events into stores, and choose its schedule for OSEM.

        Those of a long scan are samples, and `all_events` has the rest.
        """
        self.measurements = measurements
        self._all_events: dict[str, AllEvents] | None = None
        self.packers = {measured.event_class: self._packer(measured) for measured in measurements}
        self.prompts = {
            measured.event_class: measured.store(COINCIDENCES, self.packers[measured.event_class])
            for measured in measurements
        }
        self._delayed_stores = {
            measured: measured.store(DELAYED, self.packers[measured.event_class]) for measured in measurements
        }
        self.schedules = {event_class: schedule_of(self.field, store) for event_class, store in self.prompts.items()}

    def _packer(self, measurement: Measurement) -> Callable[[Table], Events]:
        """The function that turns a class's rows into events. The scatter correction needs one LOR in each."""
        return Splitter(measurement, self.field) if self.coarse else measurement.packer_in(self.field)

    def cached(self, compute: Callable[[], Value], module: str, *settings: object) -> Value:
        """The result of `compute`, from the cache if an earlier run on this scan left it. A frame's is never cached.

        The key holds the scan, the code behind `module` and the further `settings`, but not the images' voxels.
        """
        if self._whole_scan:
            return compute()
        key = scan_key(self.field, self.tracers, self.measurements)
        subsets = [measurement.subsets for measurement in self.measurements]
        return cached(compute, module, key, subsets, *settings)

    @cached_property
    def system_terms(self) -> SystemTerms:
        """The efficiencies and the PSFs, on the field's grid."""
        with_psf = "psf" not in self.approximations
        return self._corrections.system_terms(self.tracers, self.measurements, self._coarse_model, with_psf)

    @cached_property
    def delayed(self) -> dict[str, Sampled]:
        """Each class's delayed events, with the images that are fitted to them to give its randoms."""
        return {
            measurement.event_class: randoms_of(measurement, store, self.field, self.coarse)
            for measurement, store in self._delayed_stores.items()
        }

    def _fitted_randoms(self, event_class: str, sampled: Sampled) -> Background:
        """One class's randoms, fitted to its delayed events. A frame's fit starts from the whole scan's randoms."""
        start = self._whole_scan.model.randoms[event_class] if self._whole_scan else None

        def compute() -> list[np.ndarray]:
            return list(fitted(sampled, self.field, start).values())

        unknowns_key = [(unknown.projection.sensitivity, unknown.smoothing_voxels) for unknown in sampled.unknowns]
        images = self.cached(compute, __name__, "randoms", (event_class, unknowns_key))
        projections = [unknown.projection for unknown in sampled.unknowns]
        return dict(zip(projections, images, strict=False))  # with no delayed events there are no images

    @cached_property
    def _fine_randoms(self) -> dict[str, Background]:
        """Each class's randoms, as the forward model takes them."""
        return {name: self._fitted_randoms(name, sampled) for name, sampled in self.delayed.items()}

    def _coarse_randoms(self, coarse_model: CoarseModel) -> dict[str, Background]:
        """Each class's randoms from the coarse grid alone, so that they do not depend on the images' voxels."""
        randoms = {}
        for measurement, store in self._delayed_stores.items():
            sampled = randoms_of(measurement, store, self.field, coarse_model.coarse, coarse_only=True)
            randoms[measurement.event_class] = self._fitted_randoms(measurement.event_class, sampled)
            sampled.events.discard()
        return randoms

    @cached_property
    def scatter(self) -> Scatter | None:
        """The scatter estimate on the coarse grid, or None if scatter is not corrected.

        A frame's estimate starts from the whole scan's.
        """
        coarse_model = self._coarse_model
        if not coarse_model:
            return None
        if not self._whole_scan:
            return self._scatter_of_whole_scan(coarse_model)
        model = coarse_model.model(self._fine_randoms)
        return scatter_of(model, coarse_model.responses, self.prompts, coarse_model.coarse, self._whole_scan.scatter)

    def _scatter_of_whole_scan(self, coarse_model: CoarseModel) -> Scatter:
        """The whole scan's scatter estimate. It rests on the coarse randoms, so the cached one holds for any voxels."""

        def compute() -> tuple[Any, ...]:
            model = coarse_model.model(self._coarse_randoms(coarse_model))
            scatter = scatter_of(model, coarse_model.responses, self.prompts, coarse_model.coarse)
            # The cache holds the images without their projections.
            images = {name: list(background.values()) for name, background in scatter.fitted.items()}
            return images, scatter.activities, scatter.decays, scatter.trues

        images_by_class, activities, decays, trues = self.cached(compute, __name__, "scatter")
        projections = coarse_model.coarse.background_projections
        backgrounds: dict[str, Background] = {
            name: dict(zip(projections, images, strict=False)) for name, images in images_by_class.items()
        }
        return Scatter(backgrounds, activities, decays, trues)

    @cached_property
    def sampled_scatter(self) -> dict[str, Sampled]:
        """The simulated events that each class's scatter was fitted to."""
        coarse_model = self._coarse_model
        if not (coarse_model and self.scatter):
            return {}
        activities = self.scatter.activities
        return {
            event_class: sampled_scatter(event_class, coarse_model.responses, activities, coarse_model.coarse)
            for event_class in self.prompts
        }

    @cached_property
    def model(self) -> ForwardModel:
        """The forward model of these events, with all its terms."""
        return self.system_terms.model(self._fine_randoms, self.scatter)

    @property
    def all_events(self) -> dict[str, AllEvents]:
        """All the prompts of each class whose store is only a sample, with their backgrounds. They are packed once."""
        if self._all_events is None:
            self._all_events = self._packed(self.model)
        return self._all_events

    def _packed(self, model: ForwardModel, *changes: Change) -> dict[str, AllEvents]:
        """Have the workers pack the prompts of each long class, with some changes and then this model's background."""
        long_classes = [name for name, store in self.prompts.items() if store.share < 1]
        return {name: self._all_of(name, [*changes, model.background(name)]) for name in long_classes}

    def _all_of(self, event_class: str, changes: Sequence[Change]) -> AllEvents:
        """Have the workers pack all the prompts of one class, with some changes."""
        (measurement,) = (one for one in self.measurements if one.event_class == event_class)
        stretches = measurement.rows[COINCIDENCES].stretches
        pack = self.packers[event_class]
        subsets = _GUIDED_SUBSETS if self.is_guided else measurement.subsets
        return AllEvents(stretches, pack, changes, subsets, self.field.resources, event_class)

    def with_expected(self, event_class: str, expect: Change) -> EventStore | AllEvents:
        """All the prompts of one class, in a new store, with the `background` that a function gives them."""
        store = self.prompts[event_class]
        return store.mapped(expect) if store.share == 1 else self._all_of(event_class, [expect])

    def of_frame(self, measurements: Sequence[Measurement]) -> "Reconstruction":
        """The reconstruction of one frame's events. It has its own scatter and randoms, and the scan's system terms."""
        frame = copy.copy(self)
        for cached_name in ("delayed", "_fine_randoms", "scatter", "sampled_scatter", "model"):
            vars(frame).pop(cached_name, None)
        frame._whole_scan = self
        frame.system_terms = self.system_terms
        frame._load(measurements)
        return frame

    def _resampled_randoms(self, resample: Resample) -> dict[str, Background]:
        """Each class's randoms, fitted to bootstrap replicates of its delayed events."""
        randoms = {}
        for measurement, store in self._delayed_stores.items():
            replicates = store.mapped(resample)
            sampled = randoms_of(measurement, replicates, self.field, self.coarse)
            randoms[measurement.event_class] = fitted(sampled, self.field)
            sampled.events.discard()
            replicates.discard()
        return randoms

    def solved(self, resample: Resample | None = None, whole: Solution | None = None) -> Solution:
        """Solve the forward model for the tracers' images.

        Args:
            resample: Draws bootstrap replicates of the prompt and the delayed events. Only OSEM takes those.
            whole: The solution for the whole scan, which a frame needs.
        """
        if self.is_guided:
            with self.likelihood(self.model) as likelihood:
                return joint.solve(self.field, likelihood, whole if isinstance(whole, joint.JointSolution) else None)
        model = replace(self.model, randoms=self._resampled_randoms(resample)) if resample else self.model
        all_events = self._packed(model, resample) if resample else self.all_events
        whole_stores = {name: store for name, store in self.prompts.items() if name not in all_events}
        with with_backgrounds(model, whole_stores, resample) as stores:
            events: dict[str, EventStore | AllEvents] = {**stores, **all_events}
            solution = in_turn.solve(
                model, events, self.schedules, self.field.resources, filters_others=bool(self.coarse)
            )
        for replicates in all_events.values() if resample else ():
            replicates.discard()
        return solution

    @contextmanager
    def likelihood(self, model: ForwardModel) -> Iterator[Likelihood]:
        """The likelihood of the prompts, under a model that has these events' backgrounds. Use it in a `with` block."""
        events: dict[str, Parts | HeldElsewhere] = {}
        all_events: dict[str, Parts | HeldElsewhere] = {}
        with ExitStack() as stack:
            for name, store in self.prompts.items():
                if name in self.all_events:
                    events[name] = self.all_events[name]
                else:
                    events[name] = stack.enter_context(with_backgrounds(model, {name: store}))[name].parts()
                if self._steps_on_sample(store):
                    all_events[name] = events[name]
                    with samples_of({name: store}, joint.events_for_steps(self.field, store)) as sample:
                        weighted = stack.enter_context(with_backgrounds(model, sample, stand_for_all=True))
                    events[name] = weighted[name].parts()
            yield Likelihood(model, events, self.field.resources.map, all_events)

    def _steps_on_sample(self, store: EventStore) -> bool:
        """Whether the solver takes its steps on a sample of one class's store. Only a long scan's does."""
        is_thinned = store.share < 1 or store.count > joint.events_for_steps(self.field, store)
        is_dense = store.count >= joint.EVENTS_PER_VOXEL * self.field.body_voxels
        return bool(self.all_events) and is_thinned and is_dense

    def model_with_psf(self) -> ForwardModel | None:
        """The forward model with the PSF, even if the images have none. It is None if the config rules the PSF out."""
        if "psf" not in self.approximations:
            return self.model
        if self.field.config.reconstruct.psf is False or not can_simulate_psf(self.field):
            return None
        model = self.model
        terms = self._corrections.system_terms(self.tracers, self.measurements, self._coarse_model, with_psf=True)
        return replace(model, psf=terms.psf)

    def discard_events(self) -> None:
        """Delete the stored prompt and delayed events from the scratch space, and the samples of the backgrounds."""
        for store in (*self.prompts.values(), *self._delayed_stores.values()):
            store.discard()
        for cached_name in ("delayed", "sampled_scatter"):
            for sampled in vars(self).get(cached_name, {}).values():
                sampled.events.discard()
        for events in (self._all_events or {}).values():
            events.discard()

    def discard(self) -> None:
        """Delete the stored events, and also the simulated scatter, which the frames share."""
        self.discard_events()
        if self._coarse_model:
            for response in self._coarse_model.responses.values():
                response.scatter.discard()

    def whole(self, tracer: str, decays: np.ndarray) -> np.ndarray:
        """A tracer's image, taken from the field's grid to the whole grid. Its coarse image fills what was cropped."""
        if not (self.field.is_cropped and self.coarse and self._coarse_model and self.scatter):
            return decays
        grid = self.field.whole_grid
        beyond = self._coarse_model.beyond_crop(tracer, self.scatter.decays[tracer])
        return np.asarray(
            grid.cropped_or_padded(decays) + self.coarse.on_field(beyond, grid) * self.coarse.seen_beyond_crop
        )

    @property
    def imaged(self) -> np.ndarray:
        """A mask of the voxels of the whole grid that have an image."""
        solved = self.field.whole_grid.cropped_or_padded(self.field.sensitivity > 0)
        if self.field.is_cropped and self.coarse:
            return solved | self.coarse.seen_beyond_crop
        return solved

    def simulated_good_events(self, event_class: str) -> float:
        """How many good events the simulation gave that the efficiency of a class's own tracer rests on."""
        assert self._coarse_model
        (tracer,) = (name for name, own_class in self._coarse_model.own_class.items() if own_class == event_class)
        return float(self._coarse_model.responses[tracer, event_class].good.sum())

    def scatter_fraction(self, event_class: str) -> float | None:
        """The scatter's share of a class's true events whose LOR meets the FOV, or None if it is not estimated."""
        trues = self.prompts[event_class].weight - events_in(self.model.randoms[event_class])
        scatter = events_in(self.model.scatter[event_class])
        return scatter / max(trues, scatter, 1e-30) if self.scatter else None

    def filtered(self, image: np.ndarray) -> np.ndarray:
        """An image on the field's grid, after the config's post-filter."""
        return self.field.smoothed(image, self.field.config.reconstruct.post_filter_fwhm_mm)

    def bq_per_decay(self, corrected: bool, clock: ScanTime | None = None) -> list[float]:
        """For each tracer, the Bq that a decay in its image stands for, with pile-up made up for.

        A scan with no clock has no Bq, and its factors only make up for pile-up.

        Args:
            corrected: Whether to give the activity at the scan's start, and not the mean.
            clock: A frame's clock. By default it is the whole scan's.
        """
        first = self.measurements[0]
        if not first.record.has_clock:
            return [1 / first.pile_up_survival] * len(self.tracers)
        if clock is None:
            clock = first.clock
        return [1 / (first.pile_up_survival * exposure_s(tracer, clock, corrected)) for tracer in self.tracers]
