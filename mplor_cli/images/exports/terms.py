"""The forward model of one class, in the terms of a program that corrects each event by itself.

    rate = P x / (acf * normalization) + scatter + randoms / TOF range

x is in Bq/mL. Such a program has no efficiency in its image, so each event gets the mean along its LOR, and the
sensitivity image gets the mean of those. In list-mode EM a LOR's factor cancels but for the share that it leaves to the
scatter and the randoms, and those are scaled alike. So the image does not rest on how well that factor is known.
"""

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import Table, take
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.listmode.base import ACF, NORMALIZATION, RANDOMS, SCATTER, tof_range_ps
from mplor_cli.images.corrections.backgrounds import MOST_EVENTS
from mplor_cli.images.corrections.decay import ScanTime, is_corrected
from mplor_cli.images.corrections.normalization import Normalization
from mplor_cli.images.corrections.positron_range import staying_share
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.field import Field
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.lors import END, START, Events, lines_of, lor_rows
from mplor_cli.tomography.model import adding
from mplor_cli.tomography.projector import Projector

_PAIRS = 200_000  # of crystals, which give the mean factor to about 1%
_AIR_WEIGHT = 0.02  # of the matter's, in the mean efficiency along a LOR
_SMOOTHING_SHARE = 0.08  # of the FOV's radius, as a FWHM: about a voxel of the grid on which the efficiency is fitted


class _PairFactor:
    """N of a pair of crystals: their solid angle, scaled so that all pairs together give the field's sensitivity."""

    def __init__(self, field: Field) -> None:
        self._scanner = scanner = field.config.need_scanner("an export")
        self._crystals = load_crystals(scanner)
        grid = field.grid
        self._scale = 1.0
        count = len(self._crystals.centre_mm)
        pairs = (rng.uniforms(rng.key_of("pairs"), np.arange(2 * _PAIRS)) * count).astype(np.int64).reshape(2, -1)
        lines = lines_of(lor_rows(*self._crystals.centre_mm[pairs]))
        plain = Projector(grid, field.config.fov.radius_mm)
        seen = plain.forward(lines, plain.pad(field.sensitivity > 0)) * field.attenuation.transmission(lines)
        self._scale = field.sensitivity.sum(dtype=np.float64) / (np.mean(self(lines) * seen) * count**2 / 2)

    def __call__(self, lines: Events) -> np.ndarray:
        ends_mm = lines.lors[:, START : END + 3].reshape(-1, 2, 3).astype(np.float64)
        outward = self._crystals.outward[nearest_in_ring(ends_mm.reshape(-1, 3), self._scanner)].reshape(-1, 2, 3)
        return np.asarray(self._scale * sensitivity.solid_angles(ends_mm, outward, max(self._scanner.crystal_mm[:2])))


class EventTerms:
    """Of a reconstruction's last class and tracer. What the other tracers give in that class counts as scatter."""

    def __init__(self, reconstruction: Reconstruction) -> None:
        field = reconstruction.field
        events = reconstruction.measurements[-1]
        tracer = reconstruction.tracers[-1]
        model = reconstruction.model
        name = events.event_class
        clock = ScanTime(events.record.acquisitions)
        self._field = field
        self._splitter = Splitter(events, field)
        self._pair_factor = _PairFactor(field)
        self._seconds = events.record.seconds
        corrected = is_corrected(reconstruction.measurements, reconstruction.tracers)
        #: The time to which the activity is corrected for decay, if it is.
        self.start_s = clock.start_s if corrected else None
        efficiency = model.efficiency[tracer.name, name] / reconstruction.bq_per_decay(corrected)[-1]
        if reconstruction.coarse:  # the loss of positrons at the skin is too sharp for a mean along the LOR
            efficiency = efficiency / staying_share(field, tracer, field.grid, field.attenuation)
        weight = (field.attenuation.solid(field.grid) + _AIR_WEIGHT) * (field.sensitivity > 0)
        self._mean = float(np.average(efficiency, weights=weight))
        self._weighted = [field.projection.projector.pad(image * weight) for image in (efficiency, 1)]
        #: Events for each Bq/mL in a voxel
        self.sensitivity = field.sensitivity * self._as_the_lors_have_it(reconstruction, name, weight, efficiency)
        others = reconstruction.solved().taken_off(tracer.name) if reconstruction.tracers[1:] else {}
        leak = {model.projection: np.asarray(model.detected(name, others))} if others else {}
        self._scatter = adding([model.scatter[name], leak])
        self._randoms = adding([model.randoms[name]])

    def _efficiency(self, lines: Events) -> tuple[np.ndarray, np.ndarray]:
        """The mean along each LOR, and the projection of the weights."""
        top, bottom = (self._field.projection.projector.forward(lines, image) for image in self._weighted)
        return np.divide(top, bottom, where=bottom > 1e-9, out=np.full(len(top), self._mean, np.float32)), bottom

    def _as_the_lors_have_it(
        self, reconstruction: Reconstruction, name: str, weight: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """The mean efficiency of the LORs through each voxel. EM would magnify any difference from that.

        An event counts by the inverse of its density, roughly, so that the events stand for all LORs.
        """
        field = self._field
        projection = self._field.projection
        events = reconstruction.prompts[name]
        level = reconstruction.model.good_events(name, events.weight) / projection.events(weight)
        with_background = reconstruction.model.background(name)
        sums = [projection.projector.zeros() for _ in range(2)]
        for lines in events.sample(MOST_EVENTS):
            efficiency, projected = self._efficiency(lines)
            share = (1 / (level * projected + with_background(lines).background + 1e-20)) * (projected > 1e-9)
            for total, values in zip(sums, (share * efficiency, share), strict=True):
                projection.projector.back(lines._replace(weight=values.astype(np.float32)), total)
        fwhm_mm = _SMOOTHING_SHARE * field.config.fov.radius_mm
        top, bottom = (field.smoothed(Projector.crop(total), fwhm_mm) for total in sums)
        floor = 0.01 * np.average(bottom, weights=weight) + 1e-30  # where no event passes, the voxel's own stands
        return np.asarray((top + floor * own) / (bottom + floor))

    @property
    def lor_depth_mm(self) -> float:
        """Where in their crystals LORs must end for an image that is true to scale."""
        field = self._field
        by_crystal = self._field.config.detector.model_copy(update={"readout": "crystal"})
        config = field.config.model_copy(update={"detector": by_crystal})
        return round(Normalization(config, field.grid, field.resources).lor_ends.depth_mm, 2)

    def added(self, table: Table) -> Table:
        """The rows that enter an image, with their corrections."""
        table = self._splitter.packer.selected(table)
        lines, row, _ = self._splitter.lines(table)
        lines = self._splitter.attenuated(lines)
        efficiency = self._efficiency(lines)[0]
        per_s = np.maximum(self._pair_factor(lines), 1e-25) / self._seconds
        scatter, randoms = (
            add(lines).background * per_s * lines.transmission for add in (self._scatter, self._randoms)
        )
        return take(table, row) | {
            ACF: 1 / lines.transmission,
            NORMALIZATION: 1 / (per_s * efficiency),
            SCATTER: scatter,
            RANDOMS: randoms * tof_range_ps(self._field.config) * LIGHT_MM_PER_PS / 2,
        }
