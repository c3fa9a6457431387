"""Splits triples into events of one LOR each.

The scatter correction needs that, since each LOR has an attenuation and a scatter of its own.
"""

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.packing import identities
from mplor_cli.images.field import Field
from mplor_cli.physics.geometry import chord_in_cylinder
from mplor_cli.tomography.lors import END, SHARE, START, Events, lines_of
from mplor_cli.tomography.projector import Projector

# Simulated events are split as the measured ones are, so the next two constants change the noise and not the scale.
#: A LOR with less of its triple than this would add more scatter than signal.
_LEAST_SHARE = 0.05
#: A share of the preview's typical level that is added everywhere, so that its noise rules out no LOR.
_FLOOR = 0.05

_LEAST_TRANSMISSION = 1e-4  # that of a metre of water


class Splitter:
    """Shares each triple among its LORs, by their weights and by the activity that the preview shows on them."""

    def __init__(self, measurement: Measurement, field: Field) -> None:
        self.packer = measurement.packer_in(field)
        self._fov = field.config.fov
        self._transmission = field.attenuation.transmission
        preview = measurement.preview
        radius_mm = preview.grid.half[0] * preview.grid.voxel_mm
        self._projector = Projector(preview.grid, radius_mm, field.tof_sigma_mm)
        # With TOF a projection is a mean of the activity. With none it is an integral, which this makes a mean too.
        length_mm = 1.0 if field.config.has_tof else field.config.fov.radius_mm
        self._activity = self._projector.pad(preview.smooth / max(length_mm * preview.typical, 1e-30))

    def __call__(self, table: Table) -> Events:
        """Turn the selected rows into events of one LOR each, with their transmission and their row's identity."""
        table = self.packer.selected(table)
        lines, row, _ = self.lines(table)
        return self.attenuated(lines._replace(identity=identities(table)[row]))

    def attenuated(self, lines: Events) -> Events:
        """The same events, with the transmission through the object along each LOR."""
        transmission = self._transmission(lines)
        return lines._replace(transmission=np.maximum(transmission, _LEAST_TRANSMISSION))

    def lines(self, table: Table) -> tuple[Events, np.ndarray, np.ndarray]:
        """Split selected rows into their LORs. Those that miss the FOV, or have too small a share, are left out.

        Returns:
            An event for each LOR, the table's row that each came from, and which of that row's candidates it is.
        """
        candidates = self.packer.candidates(table)
        weight = self.packer.weights(table) * self.packer.counted_shares(table)
        shares = candidates[..., SHARE].copy()  # (rows, 1 or 3). They move from the LORs to the events' weights.
        candidates[..., SHARE] = 1
        if shares.shape[1] > 1:
            is_possible = shares > 0
            shares[is_possible] *= self._projector.forward(lines_of(candidates[is_possible]), self._activity) + _FLOOR
            shares /= shares.sum(axis=1, keepdims=True)
        start_mm = candidates[..., START : START + 3]
        end_mm = candidates[..., END : END + 3]
        enter, leave = chord_in_cylinder(start_mm, end_mm, self._fov)
        row, candidate = np.nonzero((shares >= _LEAST_SHARE) & (leave > enter) & (weight != 0)[:, None])
        flat_index = row * shares.shape[1] + candidate
        lors = candidates.reshape(-1, candidates.shape[-1]).take(flat_index, axis=0)
        return lines_of(lors, weight[row] * shares.ravel()[flat_index]), row, candidate
