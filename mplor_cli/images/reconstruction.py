"""From a scan's list-mode to its tracers' images: build the forward model, and solve it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED
from mplor_cli.images import solver
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.kernel_em import KernelEm
from mplor_cli.images.schedule import schedule_of
from mplor_cli.images.terms.approximations import approximations, why_no_scatter
from mplor_cli.images.terms.backgrounds import randoms_of
from mplor_cli.images.terms.supply import Supplier
from mplor_cli.images.tracers import Tracer
from mplor_cli.tomography.bootstrap import Resample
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
        packers = {one: Splitter(one, self.field) if self.coarse else one.packer_in(self.field) for one in measurements}
        self.prompts = {one.event_class: one.store(COINCIDENCES, pack) for one, pack in packers.items()}
        self._delayed = {one: one.store(DELAYED, pack) for one, pack in packers.items()}
        self.model, self.coarse_decays = supplier.model(
            tracers, measurements, self.prompts, self._randoms(None), self.approximations
        )
        self.schedules = {name: schedule_of(self.field, one, self.is_kernel_em) for name, one in self.prompts.items()}

    def _randoms(self, resample: Resample | None) -> dict[str, Background]:
        found = {}
        for one, delayed in self._delayed.items():
            events = delayed.mapped(resample) if resample else delayed
            found[one.event_class] = randoms_of(one, events, self.field, self.coarse)
            if resample:
                events.discard()
        return found

    def decays(self, resample: Resample | None = None) -> dict[str, np.ndarray]:
        """Each tracer's decays per mL. `resample` draws bootstrap replicates of the prompt and the delayed events."""
        model = replace(self.model, randoms=self._randoms(resample)) if resample else self.model
        with solver.with_backgrounds(model, self.prompts, resample) as events:
            kernel_em = KernelEm(self.field, model, events) if self.is_kernel_em else None
            return solver.solve(model, events, self.schedules, self.field.resources, kernel_em)

    def discard(self) -> None:
        for store in (*self.prompts.values(), *self._delayed.values()):
            store.discard()

    def activity(self, decays: np.ndarray, seconds: float | None = None) -> np.ndarray:
        """An image in Bq/mL, filtered, and with pile-up made up for. `seconds` is by default the scan's time."""
        record = (first := self.measurements[0]).record
        image = self.field.smoothed(decays, self.field.config.reconstruct.post_filter_fwhm_mm)
        return image / np.float32(first.survival * ((seconds or record.seconds) if record.has_clock else 1.0))
