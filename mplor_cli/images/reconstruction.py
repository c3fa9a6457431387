"""From a scan's list-mode to its tracers' images: build the forward model, and solve it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED, Table
from mplor_cli.images import solver
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.kernel_em import KernelEm
from mplor_cli.images.schedule import schedule_of
from mplor_cli.images.solver import Solution
from mplor_cli.images.terms.approximations import approximations, why_no_scatter
from mplor_cli.images.terms.backgrounds import Sampled, fitted, randoms_of
from mplor_cli.images.terms.scatter import Scatter
from mplor_cli.images.terms.supply import Supplier
from mplor_cli.images.tracers import Tracer
from mplor_cli.tomography.bootstrap import Resample
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background, ForwardModel, events_in


class Reconstruction:
    """One class of events for each tracer, with its forward model. The config's `reconstruct` section sets it all."""

    def __init__(self, supplier: Supplier, tracers: Sequence[Tracer], measurements: Sequence[Measurement]) -> None:
        self.field, self.tracers = supplier.field, tracers
        self.no_scatter_because = why_no_scatter(self.field, measurements[0].path)
        self.coarse = None if self.no_scatter_because else supplier.coarse
        regularization = self.field.config.reconstruct.regularization
        self.is_kernel_em = regularization == "guided" or (regularization == "auto" and len(tracers) > 1)
        self.approximations = approximations(self.field, measurements, self.no_scatter_because, self.is_kernel_em)
        self.calibration = supplier.calibration(tracers, measurements, self.approximations)
        self.model: ForwardModel
        self.scatter: Scatter | None
        self._load(measurements)

    def _load(self, measurements: Sequence[Measurement], whole: "Reconstruction | None" = None) -> None:
        self.measurements = measurements
        self.packers = {one.event_class: self._packer(one) for one in measurements}
        self.prompts = {one.event_class: one.store(COINCIDENCES, self.packers[one.event_class]) for one in measurements}
        self._delayed = {one: one.store(DELAYED, self.packers[one.event_class]) for one in measurements}
        self.delayed = {one.event_class: self._sampled(one, events) for one, events in self._delayed.items()}
        starts, scatter = (whole.model.randoms, whole.scatter) if whole else ({}, None)
        randoms = {name: fitted(one, self.field, starts.get(name)) for name, one in self.delayed.items()}
        self.model, self.scatter = self.calibration.model(self.prompts, randoms, scatter)
        self.schedules = {name: schedule_of(self.field, one, self.is_kernel_em) for name, one in self.prompts.items()}

    def _packer(self, measurement: Measurement) -> Callable[[Table], Events]:
        return Splitter(measurement, self.field) if self.coarse else measurement.packer_in(self.field)

    def _sampled(self, measurement: Measurement, delayed: EventStore) -> Sampled:
        return randoms_of(measurement, delayed, self.field, self.coarse)

    def of_frame(self, measurements: Sequence[Measurement]) -> "Reconstruction":
        """That of some of the events, with their own scatter and randoms, and the same calibration."""
        frame = copy.copy(self)
        frame._load(measurements, self)
        return frame

    def _resampled_randoms(self, resample: Resample) -> dict[str, Background]:
        found = {}
        for one, delayed in self._delayed.items():
            events = delayed.mapped(resample)
            found[one.event_class] = fitted(self._sampled(one, events), self.field)
            events.discard()
        return found

    def solved(self, resample: Resample | None = None, like: Solution | None = None) -> Solution:
        """`resample` draws bootstrap replicates of the prompt and the delayed events. `like` lends its kernels."""
        model = replace(self.model, randoms=self._resampled_randoms(resample)) if resample else self.model
        with solver.with_backgrounds(model, self.prompts, resample) as events:
            kernels = like or (KernelEm(self.field, model, events) if self.is_kernel_em else None)
            return solver.solve(model, events, self.schedules, self.field.resources, kernels)

    def discard_events(self) -> None:
        simulated = [one.events for one in self.scatter.sampled.values()] if self.scatter else []
        for store in (*self.prompts.values(), *self._delayed.values(), *simulated):
            store.discard()

    def discard(self) -> None:
        self.discard_events()
        self.calibration.discard()

    def whole(self, tracer: str, decays: np.ndarray) -> np.ndarray:
        """A tracer's image on the whole grid."""
        if not (self.field.is_cropped and self.coarse and self.scatter):
            return decays
        grid, beyond = self.field.whole_grid, self.coarse.beyond_crop(self.scatter.decays[tracer])
        return np.asarray(grid.fitted(decays) + self.coarse.on_field(beyond, grid) * self.coarse.seen_beyond_crop)

    @property
    def imaged(self) -> np.ndarray:
        """The voxels of the whole grid that have an image."""
        solved = self.field.whole_grid.fitted(self.field.sensitivity > 0)
        return solved | self.coarse.seen_beyond_crop if self.field.is_cropped and self.coarse else solved

    def scatter_fraction(self, event_class: str) -> float | None:
        """Of the true events whose LOR meets the FOV."""
        trues = self.prompts[event_class].weight - events_in(self.model.randoms[event_class])
        scatter = events_in(self.model.scatter[event_class])
        return scatter / max(trues, scatter, 1e-30) if self.scatter else None

    def filtered(self, image: np.ndarray) -> np.ndarray:
        return self.field.smoothed(image, self.field.config.reconstruct.post_filter_fwhm_mm)

    def per_decay(self, seconds: float | None = None) -> float:
        """The Bq for each decay in the images, with pile-up made up for. `seconds` is by default the scan's time."""
        record = (first := self.measurements[0]).record
        return 1 / (first.survival * ((seconds or record.seconds) if record.has_clock else 1.0))
