"""Crystal look-up tables, and the crystal that a hit belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mplor_cli.physics.geometry import dot
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.scanners import Scanner

#: A larger share of hits far from every crystal means the wrong scanner.
MOST_FAR_SHARE = 0.01
#: In a user's table, a hit is tried against this many of the crystals with the nearest centres.
_NEAREST_TRIED = 4


def most_outside_mm(resolution: Resolution) -> float:
    """How far outside its crystal a hit can lie by chance: 3 mm more than twice the widest position FWHM."""
    return 3.0 + 2 * max(resolution.position_fwhm_mm)


@dataclass(frozen=True)
class Crystals:
    """A scanner's crystals. In a ring of modules ids run around the ring first, and then along z."""

    scanner: Scanner
    centre_mm: np.ndarray  # (n, 3)
    outward: np.ndarray  # (n, 3) unit vectors along the depth

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centre_mm)

    @property
    def widest_mm(self) -> float:
        """An upper bound on the distance between two crystals' centres."""
        radius_mm = np.hypot(self.centre_mm[:, 0], self.centre_mm[:, 1]).max()
        length_mm = np.ptp(self.centre_mm[:, 2])
        return float(np.hypot(2 * radius_mm, length_mm))

    def locate(self, position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The id of the nearest crystal to each of (n, 3) hits, and how many mm outside it the hit lies."""
        if self.scanner.lut is None:
            crystal = nearest_in_ring(position_mm, self.scanner)
        else:
            crystal = self._nearest_in_table(position_mm)
        return crystal, self._outside_mm(position_mm, crystal)

    def _nearest_in_table(self, position_mm: np.ndarray) -> np.ndarray:
        """For each hit, the crystal that it lies least far outside, among those with the nearest centres."""
        tried = min(_NEAREST_TRIED, len(self.centre_mm))
        neighbours = self._tree.query(position_mm, k=list(range(1, tried + 1)))[1]  # (n, tried) crystal ids
        best = np.argmin(self._outside_mm(position_mm[:, None], neighbours), axis=1)
        return np.asarray(neighbours[np.arange(len(neighbours)), best])

    def _outside_mm(self, position_mm: np.ndarray, crystal: np.ndarray) -> np.ndarray:
        """How far each hit lies outside its crystal, which is taken as the cylinder that encloses it."""
        width_mm, height_mm, depth_mm = self.scanner.crystal_mm
        half_diagonal_mm = np.hypot(width_mm, height_mm) / 2
        offset_mm = position_mm - self.centre_mm[crystal]
        along_mm = dot(offset_mm, self.outward[crystal])
        aside_mm = np.sqrt(np.maximum(dot(offset_mm, offset_mm) - along_mm**2, 0.0))
        beyond_end_mm = np.maximum(np.abs(along_mm) - depth_mm / 2, 0.0)
        beyond_side_mm = np.maximum(aside_mm - half_diagonal_mm, 0.0)
        return np.hypot(beyond_end_mm, beyond_side_mm)


def ring_crystals(scanner: Scanner) -> Crystals:
    """The crystals of a scanner that is described as a ring of flat modules."""
    around, along = scanner.crystals
    step_around_mm, step_along_mm = scanner.step_mm

    # One ring of crystals, in x and y.
    angle_rad = np.repeat(scanner.module_angles_rad, around)
    cos = np.cos(angle_rad)
    sin = np.sin(angle_rad)
    aside_mm = np.tile(_centred(around) * step_around_mm, scanner.modules)  # from the middle of the crystal's module
    radius_mm = scanner.inner_radius_mm + scanner.crystal_mm[2] / 2
    x_mm = radius_mm * cos - aside_mm * sin
    y_mm = radius_mm * sin + aside_mm * cos

    # That ring is repeated at each z.
    module_z_mm = _centred(scanner.module_rings) * scanner.ring_pitch_mm
    z_mm = np.add.outer(module_z_mm, _centred(along) * step_along_mm).reshape(-1, 1)
    centre_mm = np.stack(np.broadcast_arrays(x_mm, y_mm, z_mm), axis=-1).reshape(-1, 3)
    outward = np.tile(np.stack([cos, sin, np.zeros_like(cos)], axis=1), (z_mm.size, 1))
    return Crystals(scanner, centre_mm, outward)


def _centred(count: int) -> np.ndarray:
    """The centres of `count` cells of width one, in a row that is centred on zero."""
    return np.arange(count) - (count - 1) / 2


def _nearest_cell(offset_mm: np.ndarray, step_mm: float, count: int) -> np.ndarray:
    """The cell that each offset is in or nearest to, in a row of `count` cells that is centred on zero."""
    return np.clip(np.floor(offset_mm / step_mm + count / 2), 0, count - 1).astype(np.int64)


def nearest_in_ring(position_mm: np.ndarray, scanner: Scanner) -> np.ndarray:
    """The id of the crystal that each of (n, 3) hits is in or nearest to, in a ring of modules."""
    x_mm, y_mm, z_mm = position_mm.T
    around, along = scanner.crystals
    step_around_mm, step_along_mm = scanner.step_mm

    module = sector_of(x_mm, y_mm, scanner.modules, scanner.first_module_deg)
    cos = np.cos(scanner.module_angles_rad)[module]
    sin = np.sin(scanner.module_angles_rad)[module]
    column = _nearest_cell(y_mm * cos - x_mm * sin, step_around_mm, around)

    module_ring = _nearest_cell(z_mm, scanner.ring_pitch_mm, scanner.module_rings)
    module_z_mm = _centred(scanner.module_rings) * scanner.ring_pitch_mm
    row = _nearest_cell(z_mm - module_z_mm[module_ring], step_along_mm, along)
    return (module_ring * along + row) * scanner.crystals_around + module * around + column
