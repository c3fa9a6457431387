"""The voxel grid."""

import math
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.setup.config.schema import Fov


class Grid(NamedTuple):
    """Cubes, centred on the scanner. Arrays on it are indexed (x, y, z)."""

    shape: tuple[int, ...]
    voxel_mm: float

    @classmethod
    def covering(cls, fov: Fov, voxel_mm: float) -> Self:
        sizes_mm = (2 * fov.radius_mm, 2 * fov.radius_mm, fov.length_mm)
        return cls(tuple(math.ceil(size / voxel_mm - 1e-9) for size in sizes_mm), voxel_mm)

    @property
    def affine(self) -> np.ndarray:
        affine = np.diag([*[self.voxel_mm] * 3, 1.0])
        affine[:3, 3] = (1 - np.array(self.shape)) / 2 * self.voxel_mm
        return affine

    def centres_mm(self) -> np.ndarray:
        """(x, y, z, 3)"""
        return np.asarray(np.moveaxis(np.indices(self.shape), 0, -1) * self.voxel_mm + self.affine[:3, 3])

    def inside(self, radius_mm: float) -> np.ndarray:
        """The voxels whose centres lie within this distance of the axis."""
        centres_mm = self.centres_mm()
        return np.asarray(np.hypot(centres_mm[..., 0], centres_mm[..., 1]) <= radius_mm)
