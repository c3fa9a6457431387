"""From a scan's list-mode to its tracers' images: build the forward model, and solve it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED
from mplor_cli.images import solver
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.kernel_em import KernelEm
from mplor_cli.images.schedule import schedule_of
from mplor_cli.images.terms.approximations import approximations, why_no_scatter
from mplor_cli.images.terms.backgrounds import randoms_of
from mplor_cli.images.terms.supply import Supplier
from mplor_cli.images.tracers import Tracer
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import Background


class Reconstruction:
    """One class of events for each tracer, with its forward model. The config's `reconstruct` section sets it all."""

    def __init__(self, supplier: Supplier, tracers: Sequence[Tracer], measurements: Sequence[Measurement]) -> None:
        self.field, self.tracers, self.measurements = supplier.field, tracers, measurements
        self.no_scatter_because = why_no_scatter(self.field, measurements[0].path)
        self.coarse = None if self.no_scatter_because else supplier.coarse
        regularization = self.field.config.reconstruct.regularization
        self.is_kernel_em = regularization == "guided" or (regularization == "auto" and len(tracers) > 1)
        self.approximations = approximations(self.field, measurements, self.no_scatter_because, self.is_kernel_em)
        packers = {one: Splitter(one, self.field) if self.coarse else one.packer for one in measurements}
        self.prompts = {one.event_class: one.store(COINCIDENCES, pack) for one, pack in packers.items()}
        self._delayed = {one.event_class: one.store(DELAYED, pack) for one, pack in packers.items()}
        self.model = supplier.model(
            tracers, measurements, self.prompts, self._randoms(self._delayed), self.approximations
        )
        self.schedules = {name: schedule_of(self.field, one, self.is_kernel_em) for name, one in self.prompts.items()}

    def _randoms(self, delayed: Mapping[str, EventStore]) -> dict[str, Background]:
        return {
            one.event_class: randoms_of(one, delayed[one.event_class], self.field, self.coarse)
            for one in self.measurements
        }

    def decays(self, resample: Callable[[Events], Events] | None = None) -> list[np.ndarray]:
        """Each tracer's decays per mL. `resample` draws bootstrap replicates of the prompt and the delayed events."""
        model, prompts, drawn = self.model, self.prompts, []
        if resample:
            prompts, delayed = (
                {name: one.mapped(resample) for name, one in own.items()} for own in (prompts, self._delayed)
            )
            model, drawn = replace(model, randoms=self._randoms(delayed)), [*prompts.values(), *delayed.values()]
        with solver.with_backgrounds(model, prompts) as events:
            for store in drawn:
                store.discard()
            kernel_for = KernelEm(self.field, model, events).kernel if self.is_kernel_em else None
            return list(solver.solve(model, events, self.schedules, self.field.resources, kernel_for).values())

    def activity(self, decays: np.ndarray, seconds: float | None = None) -> np.ndarray:
        """An image in Bq/mL, filtered, and with pile-up made up for. `seconds` is by default the scan's time."""
        record = (first := self.measurements[0]).record
        image = self.field.smoothed(decays, self.field.config.reconstruct.post_filter_fwhm_mm)
        return image / np.float32(first.survival * ((seconds or record.seconds) if record.has_clock else 1.0))
