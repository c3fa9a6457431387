"""From a scan's list-mode to its tracers' images: build the forward model, and solve it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED, Table
from mplor_cli.images.corrections.approximations import approximations, can_simulate_psf, why_no_scatter
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.corrections.backgrounds import Sampled, fitted, randoms_of
from mplor_cli.images.corrections.decay import ScanTime, exposure_s
from mplor_cli.images.corrections.scatter import Scatter, sampled_scatter, scatter_of
from mplor_cli.images.corrections.system_terms import SystemTerms
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement, scan_key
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


def is_guided(config: Config, tracers: int) -> bool:
    """Whether the images of this many tracers are regularised, and not plain OSEM's."""
    regularization = config.reconstruct.regularization
    return regularization == "guided" or (regularization == "auto" and tracers > 1)


class Reconstruction:
    """One class of events for each tracer, with its forward model. The config's `reconstruct` section sets it all."""

    def __init__(
        self, corrections: Corrections, tracers: Sequence[Tracer], measurements: Sequence[Measurement]
    ) -> None:
        self.field = corrections.field
        self.tracers = tracers
        self.no_scatter_because = why_no_scatter(self.field, measurements[0].path)
        self.coarse = None if self.no_scatter_because else corrections.coarse
        self.is_guided = is_guided(self.field.config, len(tracers))
        self.approximations = approximations(self.field, measurements, self.no_scatter_because, self.is_guided)
        self._corrections = corrections
        self._whole: Reconstruction | None = None  # if this is a frame
        self._coarse_model = corrections.coarse_model(tracers, measurements) if self.coarse else None
        self._load(measurements)

    def _load(self, measurements: Sequence[Measurement]) -> None:
        self.measurements = measurements
        self.packers = {one.event_class: self._packer(one) for one in measurements}
        self.prompts = {one.event_class: one.store(COINCIDENCES, self.packers[one.event_class]) for one in measurements}
        self._delayed = {one: one.store(DELAYED, self.packers[one.event_class]) for one in measurements}
        self.schedules = {name: schedule_of(self.field, one) for name, one in self.prompts.items()}

    def cached(self, compute: Callable[[], Value], module: str, *settings: object) -> Value:
        """What a module computes of the whole scan, whatever the voxels, from the cache if an earlier run left it."""
        if self._whole:
            return compute()
        key = scan_key(self.field, self.tracers, self.measurements)
        return cached(compute, module, key, [one.subsets for one in self.measurements], *settings)

    @cached_property
    def system_terms(self) -> SystemTerms:
        with_psf = "psf" not in self.approximations
        return self._corrections.system_terms(self.tracers, self.measurements, self._coarse_model, with_psf)

    @cached_property
    def delayed(self) -> dict[str, Sampled]:
        return {one.event_class: self._sampled(one, events) for one, events in self._delayed.items()}

    def _randoms(self, name: str, sampled: Sampled) -> Background:
        start = self._whole.model.randoms[name] if self._whole else None
        onto = [one.projection for one in sampled.unknowns]
        how = name, [(one.projection.sensitivity, one.smoothing_voxels) for one in sampled.unknowns]
        images = self.cached(lambda: list(fitted(sampled, self.field, start).values()), __name__, "randoms", how)
        return dict(zip(onto, images, strict=False))

    @cached_property
    def _fine_randoms(self) -> dict[str, Background]:
        return {name: self._randoms(name, sampled) for name, sampled in self.delayed.items()}

    @cached_property
    def scatter(self) -> Scatter | None:
        """That of the whole scan rests on rough randoms, so that it holds for any voxels. A frame's starts from it."""
        if not (coarse_model := self._coarse_model):
            return None
        if self._whole:
            model = coarse_model.model(self._fine_randoms)
            return scatter_of(model, coarse_model.responses, self.prompts, coarse_model.coarse, self._whole.scatter)

        def compute() -> tuple[Any, ...]:
            randoms = {
                one.event_class: self._randoms(
                    one.event_class, randoms_of(one, events, self.field, coarse_model.coarse, True)
                )
                for one, events in self._delayed.items()
            }
            found, *rest = scatter_of(
                coarse_model.model(randoms), coarse_model.responses, self.prompts, coarse_model.coarse
            )
            return {name: list(own.values()) for name, own in found.items()}, *rest

        (found, *rest) = self.cached(compute, __name__, "scatter")
        onto = coarse_model.coarse.background_projections
        return Scatter({name: dict(zip(onto, own, strict=False)) for name, own in found.items()}, *rest)

    @cached_property
    def sampled_scatter(self) -> dict[str, Sampled]:
        """The simulated events that each class's scatter was fitted to."""
        if not (self._coarse_model and self.scatter):
            return {}
        how = self._coarse_model.responses, self.scatter.activities, self._coarse_model.coarse
        return {name: sampled_scatter(name, *how) for name in self.prompts}

    @cached_property
    def model(self) -> ForwardModel:
        return self.system_terms.model(self._fine_randoms, self.scatter)

    def _packer(self, measurement: Measurement) -> Callable[[Table], Events]:
        return Splitter(measurement, self.field) if self.coarse else measurement.packer_in(self.field)

    def _sampled(self, measurement: Measurement, delayed: EventStore) -> Sampled:
        return randoms_of(measurement, delayed, self.field, self.coarse)

    def of_frame(self, measurements: Sequence[Measurement]) -> "Reconstruction":
        """That of some of the events, with their own scatter and randoms, and the same calibration."""
        frame = copy.copy(self)
        for name in ("delayed", "_fine_randoms", "scatter", "sampled_scatter", "model"):
            vars(frame).pop(name, None)
        frame._whole = self
        frame.system_terms = self.system_terms
        frame._load(measurements)
        return frame

    def _resampled_randoms(self, resample: Resample) -> dict[str, Background]:
        found = {}
        for one, delayed in self._delayed.items():
            events = delayed.mapped(resample)
            found[one.event_class] = fitted(self._sampled(one, events), self.field)
            events.discard()
        return found

    def solved(self, resample: Resample | None = None, whole: Solution | None = None) -> Solution:
        """The tracers' images. A frame needs the solution for the `whole` scan.

        `resample` draws bootstrap replicates of the prompt and the delayed events, which only OSEM takes.
        """
        model = replace(self.model, randoms=self._resampled_randoms(resample)) if resample else self.model
        with with_backgrounds(model, self.prompts, resample) as events:
            if self.is_guided:
                return joint.solve(self.field, model, events, whole if isinstance(whole, joint.JointSolution) else None)
            return in_turn.solve(model, events, self.schedules, self.field.resources, filters_others=bool(self.coarse))

    def model_with_psf(self) -> ForwardModel | None:
        """The model with the PSF, even if the images have none. It is None if the config rules that out."""
        if "psf" not in self.approximations:
            return self.model
        if self.field.config.reconstruct.psf is False or not can_simulate_psf(self.field):
            return None
        return replace(
            self.model,
            psf=self._corrections.system_terms(self.tracers, self.measurements, self._coarse_model, True).psf,
        )

    def discard_events(self) -> None:
        for store in (*self.prompts.values(), *self._delayed.values()):
            store.discard()

    def discard(self) -> None:
        self.discard_events()
        for response in self._coarse_model.responses.values() if self._coarse_model else ():
            response.scatter.discard()

    def whole(self, tracer: str, decays: np.ndarray) -> np.ndarray:
        """A tracer's image on the whole grid."""
        if not (self.field.is_cropped and self.coarse and self._coarse_model and self.scatter):
            return decays
        grid = self.field.whole_grid
        beyond = self._coarse_model.beyond_crop(tracer, self.scatter.decays[tracer])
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

    def bq_per_decay(self, corrected: bool, clock: ScanTime | None = None) -> list[float]:
        """For each tracer, the Bq that a decay in its image stands for, with pile-up made up for.

        With `corrected` that is the activity at the scan's start. `clock` is a frame's, and by default the scan's.
        """
        first = self.measurements[0]
        if not first.record.has_clock:
            return [1 / first.survival] * len(self.tracers)
        clock = clock or ScanTime(first.record.acquisitions)
        return [1 / (first.survival * exposure_s(tracer, clock, corrected)) for tracer in self.tracers]
