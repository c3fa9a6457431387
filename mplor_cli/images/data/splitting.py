"""Events of one LOR each, for the scatter correction: each LOR has an attenuation and a scatter of its own."""

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.packing import identities
from mplor_cli.images.field import Field
from mplor_cli.physics.geometry import chord_in_cylinder
from mplor_cli.tomography.lors import END, SHARE, START, Events, lines_of
from mplor_cli.tomography.projector import Projector

# Simulated events are split as the measured ones are, so these three change the noise and not the scale.
#: A LOR with less of its triple than this would add more scatter than signal.
_LEAST_SHARE = 0.05
#: A triple counts fully once it is more likely good than not, and in proportion to its `trueProbability` below that.
_FULL_PROBABILITY = 0.5
#: A share of the preview's typical level that is added everywhere, so that its noise rules out no LOR.
_FLOOR = 0.05
_LEAST_TRANSMISSION = 1e-4  # that of a metre of water


class Splitter:
    """Shares each triple among its LORs, by their weights and by the activity that the preview shows on them."""

    def __init__(self, measurement: Measurement, field: Field) -> None:
        self.packer = measurement.packer_in(field)
        self._field = field
        preview = measurement.preview
        self._projector = Projector(preview.grid, preview.grid.half[0] * preview.grid.voxel_mm, field.tof_sigma_mm)
        self._activity = self._projector.pad(preview.smooth / max(preview.typical, 1e-30))

    def __call__(self, table: Table) -> Events:
        table = self.packer.selected(table)
        lines, row, _ = self.lines(table)
        return self.attenuated(lines._replace(identity=identities(table)[row]))

    def attenuated(self, lines: Events) -> Events:
        return lines._replace(transmission=np.maximum(self._field.attenuation.transmission(lines), _LEAST_TRANSMISSION))

    def lines(self, table: Table) -> tuple[Events, np.ndarray, np.ndarray]:
        """The LORs that meet the FOV, and each one's row and candidate, of rows that the packer kept."""
        candidates = self.packer.candidates(table)
        weight = self.packer.weights(table)
        shares = candidates[..., SHARE].copy()
        candidates[..., SHARE] = 1
        if shares.shape[1] > 1:
            shares[shares > 0] *= self._projector.forward(lines_of(candidates[shares > 0]), self._activity) + _FLOOR
            shares /= shares.sum(axis=1, keepdims=True)
        if "trueProbability" in table:
            share = np.minimum(table["trueProbability"] / _FULL_PROBABILITY, 1)
            weight = weight * (np.floor(share) if self.packer.unweighted else share)
        ends_mm = candidates[..., START : START + 3], candidates[..., END : END + 3]
        enter, leave = chord_in_cylinder(*ends_mm, self._field.config.fov)
        row, candidate = np.nonzero((shares >= _LEAST_SHARE) & (leave > enter) & (weight != 0)[:, None])
        chosen = row * shares.shape[1] + candidate
        lors = candidates.reshape(-1, candidates.shape[-1]).take(chosen, axis=0)
        return lines_of(lors, weight[row] * shares.ravel()[chosen]), row, candidate
