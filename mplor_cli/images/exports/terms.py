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
from mplor_cli.images.corrections.decay import is_decay_corrected
from mplor_cli.images.corrections.normalization import Normalization
from mplor_cli.images.corrections.positron_range import staying_share
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.field import Field
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.lors import END, START, Events, lines_of, lor_rows
from mplor_cli.tomography.model import background_adder
from mplor_cli.tomography.projector import Projector

#: This many random pairs of crystals give their mean factor to about 1%.
_PAIRS = 200_000
#: In the mean efficiency along a LOR, air has about this share of the matter's weight.
_AIR_WEIGHT = 0.02
#: The LOR-averaged efficiency is smoothed with a FWHM of this share of the FOV's radius. That is about a voxel of the
#: grid on which the efficiency is fitted.
_SMOOTHING_SHARE = 0.08
#: In the LOR-averaged efficiency, a voxel's own gets this share of the LORs' usual weight. So it stands where no event
#: passes.
_OWN_VOXEL_SHARE = 0.01
#: A LOR along which the weights add up to no more than this misses the image.
_LEAST_PROJECTED_WEIGHT = 1e-9


class _PairFactor:
    """The normalisation N of pairs of crystals: their solid angles, scaled so that all give the field's sensitivity."""

    def __init__(self, field: Field) -> None:
        self._scanner = field.config.need_scanner("an export")
        self._crystals = load_crystals(self._scanner)
        count = len(self._crystals.centre_mm)
        draws = rng.uniforms(rng.key_of("pairs"), np.arange(2 * _PAIRS))
        pairs = (draws * count).astype(np.int64).reshape(2, -1)
        start_mm, end_mm = self._crystals.centre_mm[pairs]
        lines = lines_of(lor_rows(start_mm, end_mm))

        projector = Projector(field.grid, field.config.fov.radius_mm)  # with no TOF
        chord_mm = projector.forward(lines, projector.pad(field.sensitivity > 0))
        attenuated_chord_mm = chord_mm * field.attenuation.transmission(lines)
        # The scanner has count^2 / 2 pairs, and the random ones give their mean.
        unscaled_sum = np.mean(self._solid_angles(lines) * attenuated_chord_mm) * count**2 / 2
        self._scale = field.sensitivity.sum(dtype=np.float64) / unscaled_sum

    def _solid_angles(self, lines: Events) -> np.ndarray:
        """The unscaled solid angle of the two crystals at each LOR's ends."""
        ends_mm = lines.lors[:, START : END + 3].reshape(-1, 2, 3).astype(np.float64)
        crystal = nearest_in_ring(ends_mm.reshape(-1, 3), self._scanner)
        outward = self._crystals.outward[crystal].reshape(-1, 2, 3)
        return sensitivity.solid_angles(ends_mm, outward, max(self._scanner.crystal_mm[:2]))

    def __call__(self, lines: Events) -> np.ndarray:
        """N for each LOR."""
        return np.asarray(self._scale * self._solid_angles(lines))


class EventTerms:
    """Each event's corrections and the sensitivity image, for a reconstruction's last class and tracer.

    What the other tracers give in that class counts as scatter.
    """

    def __init__(self, reconstruction: Reconstruction) -> None:
        field = reconstruction.field
        measurement = reconstruction.measurements[-1]
        tracer = reconstruction.tracers[-1]
        model = reconstruction.model
        event_class = measurement.event_class
        clock = measurement.clock
        self._field = field
        self._splitter = Splitter(measurement, field)
        self._pair_factor = _PairFactor(field)
        self._seconds = measurement.record.seconds
        corrected = is_decay_corrected(reconstruction.measurements, reconstruction.tracers)
        #: The time to which the activity is corrected for decay, if it is.
        self.start_s = clock.start_s if corrected else None

        # The model's efficiency is for each decay, and this one is for each Bq.
        efficiency = model.efficiency[tracer.name, event_class] / reconstruction.bq_per_decay(corrected)[-1]
        if reconstruction.coarse:  # the loss of positrons at the skin is too sharp for a mean along the LOR
            efficiency = efficiency / staying_share(field, tracer, field.grid, field.attenuation)
        weight = (field.attenuation.solid(field.grid) + _AIR_WEIGHT) * (field.sensitivity > 0)
        self._mean_efficiency = float(np.average(efficiency, weights=weight))
        self._padded_weighted_efficiency = field.projection.projector.pad(efficiency * weight)
        self._padded_weight = field.projection.projector.pad(weight)
        lor_averaged = self._lor_averaged_efficiency(reconstruction, event_class, weight, efficiency)
        #: The events for each Bq/mL in a voxel, on the field's grid.
        self.sensitivity = field.sensitivity * lor_averaged

        others = reconstruction.solved().subtracted(tracer.name) if len(reconstruction.tracers) > 1 else {}
        cross_talk = {model.projection: np.asarray(model.detected(event_class, others))} if others else {}
        self._with_scatter = background_adder([model.scatter[event_class], cross_talk])
        self._with_randoms = background_adder([model.randoms[event_class]])

    def _efficiency_along(self, lines: Events) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of the efficiency along each LOR, and the projection of the weights.

        A LOR that misses the image gets the mean over all the voxels.
        """
        projector = self._field.projection.projector
        weighted_sum = projector.forward(lines, self._padded_weighted_efficiency)
        projected_weight = projector.forward(lines, self._padded_weight)
        efficiency = np.full(len(weighted_sum), self._mean_efficiency, np.float32)
        np.divide(weighted_sum, projected_weight, where=projected_weight > _LEAST_PROJECTED_WEIGHT, out=efficiency)
        return efficiency, projected_weight

    def _lor_averaged_efficiency(
        self, reconstruction: Reconstruction, event_class: str, weight: np.ndarray, voxel_efficiency: np.ndarray
    ) -> np.ndarray:
        """The mean efficiency of the LORs through each voxel. EM would magnify any difference from that.

        An event counts by the inverse of its density, so that the events stand for all LORs. That density is only
        rough: it is what activity in the shape of `weight` would give, with the background.
        """
        field = self._field
        projector = field.projection.projector
        events = reconstruction.prompts[event_class]
        level = reconstruction.model.good_events(event_class, events.weight) / field.projection.events(weight)
        with_background = reconstruction.model.background(event_class)
        efficiency_sum = projector.zeros()
        weight_sum = projector.zeros()
        for lines in events.sample(MOST_EVENTS):
            efficiency, projected_weight = self._efficiency_along(lines)
            density = level * projected_weight + with_background(lines).background + 1e-20
            event_weight = (1 / density) * (projected_weight > _LEAST_PROJECTED_WEIGHT)
            projector.back(lines._replace(weight=(event_weight * efficiency).astype(np.float32)), efficiency_sum)
            projector.back(lines._replace(weight=event_weight.astype(np.float32)), weight_sum)

        fwhm_mm = _SMOOTHING_SHARE * field.config.fov.radius_mm
        smooth_efficiency_sum = field.smoothed(Projector.crop(efficiency_sum), fwhm_mm)
        smooth_weight_sum = field.smoothed(Projector.crop(weight_sum), fwhm_mm)
        voxel_weight = _OWN_VOXEL_SHARE * np.average(smooth_weight_sum, weights=weight) + 1e-30
        return np.asarray(
            (smooth_efficiency_sum + voxel_weight * voxel_efficiency) / (smooth_weight_sum + voxel_weight)
        )

    @property
    def lor_depth_mm(self) -> float:
        """The depth in their crystals at which LORs must end, for an image that is true to scale."""
        field = self._field
        by_crystal = field.config.detector.model_copy(update={"readout": "crystal"})
        config = field.config.model_copy(update={"detector": by_crystal})
        return round(Normalization(config, field.grid, field.resources).lor_ends.depth_mm, 2)

    def added(self, table: Table) -> Table:
        """The rows that enter an image, with a column for each of the four corrections in the module's equation."""
        table = self._splitter.packer.selected(table)
        lines, row, _ = self._splitter.lines(table)
        lines = self._splitter.attenuated(lines)
        efficiency, _ = self._efficiency_along(lines)
        pair_factor_per_s = np.maximum(self._pair_factor(lines), 1e-25) / self._seconds
        # The model's densities leave out their LOR's N and A, and are for each mm of the TOF point's place.
        scatter = self._with_scatter(lines).background * pair_factor_per_s * lines.transmission
        randoms = self._with_randoms(lines).background * pair_factor_per_s * lines.transmission
        return take(table, row) | {
            ACF: 1 / lines.transmission,
            NORMALIZATION: 1 / (pair_factor_per_s * efficiency),
            SCATTER: scatter,
            RANDOMS: randoms * tof_range_ps(self._field.config) * LIGHT_MM_PER_PS / 2,
        }
