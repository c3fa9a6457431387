"""Crystal look-up tables, and the crystal that a hit belongs to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mplor_cli.physics.geometry import dot
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.schema import Resolution
from mplor_cli.setup.scanners import Scanner

#: A larger share of hits far from every crystal means the wrong scanner.
MOST_FAR_SHARE = 0.01


def far_mm(resolution: Resolution) -> float:
    """How far outside its crystal a hit can lie by chance."""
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
        """No two crystals are further apart than this."""
        return float(np.hypot(2 * np.hypot(*self.centre_mm[:, :2].T).max(), np.ptp(self.centre_mm[:, 2])))

    def locate(self, position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest crystal to each of (n, 3) hits, and how far outside it the hit lies."""
        if self.scanner.lut is None:
            crystal = nearest_in_ring(position_mm, self.scanner)
        else:
            crystal = self._nearest_in_table(position_mm)
        return crystal, self._outside_mm(position_mm, crystal)

    def _nearest_in_table(self, position_mm: np.ndarray) -> np.ndarray:
        near = self._tree.query(position_mm, k=list(range(1, min(4, len(self.centre_mm)) + 1)))[1]
        best = np.argmin(self._outside_mm(position_mm[:, None], near), axis=1)
        return np.asarray(near[np.arange(len(near)), best])

    def _outside_mm(self, position_mm: np.ndarray, crystal: np.ndarray) -> np.ndarray:
        width_mm, height_mm, depth_mm = self.scanner.crystal_mm
        offset = position_mm - self.centre_mm[crystal]
        deep = dot(offset, self.outward[crystal])
        aside = np.sqrt(np.maximum(dot(offset, offset) - deep**2, 0.0))
        return np.hypot(
            np.maximum(np.abs(deep) - depth_mm / 2, 0.0), np.maximum(aside - np.hypot(width_mm, height_mm) / 2, 0.0)
        )


def ring_crystals(scanner: Scanner) -> Crystals:
    around, along = scanner.crystals
    angle = np.repeat(scanner.module_angles_rad, around)
    aside_mm = np.tile(_centred(around) * scanner.step_mm[0], scanner.modules)
    radius_mm = scanner.inner_radius_mm + scanner.crystal_mm[2] / 2
    z_mm = np.add.outer(_centred(scanner.module_rings) * scanner.ring_pitch_mm, _centred(along) * scanner.step_mm[1])
    cos = np.cos(angle)
    sin = np.sin(angle)
    centre = np.broadcast_arrays(
        radius_mm * cos - aside_mm * sin, radius_mm * sin + aside_mm * cos, z_mm.reshape(-1, 1)
    )
    outward = np.tile(np.stack([cos, sin, np.zeros_like(cos)], axis=1), (z_mm.size, 1))
    return Crystals(scanner, np.stack(centre, axis=-1).reshape(-1, 3), outward)


def _centred(count: int) -> np.ndarray:
    return np.arange(count) - (count - 1) / 2


def _nearest(offset_mm: np.ndarray, step_mm: float, count: int) -> np.ndarray:
    return np.clip(np.floor(offset_mm / step_mm + count / 2), 0, count - 1).astype(np.int64)


def nearest_in_ring(position_mm: np.ndarray, scanner: Scanner) -> np.ndarray:
    """The crystal of a ring of modules that each of (n, 3) hits is in, or nearest to."""
    x_mm, y_mm, z_mm = position_mm.T
    around, along = scanner.crystals
    module = sector_of(x_mm, y_mm, scanner.modules, scanner.first_module_deg)
    cos = np.cos(scanner.module_angles_rad)[module]
    sin = np.sin(scanner.module_angles_rad)[module]
    column = _nearest(y_mm * cos - x_mm * sin, scanner.step_mm[0], around)
    ring = _nearest(z_mm, scanner.ring_pitch_mm, scanner.module_rings)
    row = _nearest(z_mm - _centred(scanner.module_rings)[ring] * scanner.ring_pitch_mm, scanner.step_mm[1], along)
    return (ring * along + row) * scanner.crystals_around + module * around + column
