"""List-mode as weighted LORs. Measured, delayed and simulated events all pass through this alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.images.event_store import Packer
from mplor_cli.images.preview import Preview
from mplor_cli.images.scatter.space import Space
from mplor_cli.physics.geometry import chord_in_cylinder
from mplor_cli.tomography.lors import END, SHARE, START, Events, lines_of
from mplor_cli.tomography.projector import Projector

_LEAST_SHARE = 0.05
#: A triple counts fully from this `trueProbability` on, and in proportion below it.
FULL_PROBABILITY = 0.5
#: Of the preview's typical level, so that it rules out no LOR.
_FLOOR = 0.05


@dataclass(frozen=True)
class Splitter:
    """Shares each triple among its LORs, by their weights and by the activity that the preview shows on them."""

    packer: Packer
    space: Space
    preview: Preview

    @cached_property
    def _guide(self) -> tuple[Projector, np.ndarray]:
        grid, smooth = self.preview.grid, self.preview.smooth
        projector = Projector(
            grid, grid.shape[0] * grid.voxel_mm / 2, max(self.space.field.tof_sigma_mm, grid.voxel_mm / 2)
        )
        return projector, projector.pad(smooth / max(self.preview.typical, 1e-30))

    def __call__(self, table: Table) -> Events:
        return self.lines(self.packer.kept(table))[0]

    def lines(self, table: Table) -> tuple[Events, np.ndarray, np.ndarray]:
        """Of rows that the packer kept: the LORs, and each one's row and candidate."""
        candidates, weight, _ = self.packer.candidates(table)
        shares = candidates[..., SHARE].copy()
        candidates[..., SHARE] = 1
        if shares.shape[1] > 1:
            projector, guide = self._guide
            shares[shares > 0] *= projector.forward(lines_of(candidates[shares > 0]), guide) + _FLOOR
            shares /= shares.sum(axis=1, keepdims=True)
        if "trueProbability" in table:
            weight = weight * np.minimum(table["trueProbability"] / FULL_PROBABILITY, 1)
        enter, leave = chord_in_cylinder(
            candidates[..., START : START + 3], candidates[..., END : END + 3], self.space.meeting
        )
        row, candidate = np.nonzero((shares >= _LEAST_SHARE) & (leave > enter) & (weight != 0)[:, None])
        lines = lines_of(candidates[row, candidate], weight[row] * shares[row, candidate])
        return (
            lines._replace(transmission=np.maximum(self.space.field.matter.transmission(lines), 1e-4)),
            row,
            candidate,
        )
