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
    def half(self) -> np.ndarray:
        """Half of the shape."""
        return np.array(self.shape) / 2

    @property
    def affine(self) -> np.ndarray:
        affine = np.diag([*[self.voxel_mm] * 3, 1.0])
        affine[:3, 3] = (1 - np.array(self.shape)) / 2 * self.voxel_mm
        return affine

    def centres_mm(self) -> np.ndarray:
        """The voxels' centres, as (x, y, z, 3)."""
        return np.asarray(np.moveaxis(np.indices(self.shape), 0, -1) * self.voxel_mm + self.affine[:3, 3])

    def inside(self, radius_mm: float) -> np.ndarray:
        """The voxels whose centres lie within this distance of the axis."""
        centres_mm = Grid((*self.shape[:2], 1), self.voxel_mm).centres_mm()
        return np.repeat(np.hypot(centres_mm[..., 0], centres_mm[..., 1]) <= radius_mm, self.shape[2], axis=2)

    def holding(self, radius_mm: float, half_length_mm: float) -> "Grid":
        """This grid, with as many more voxels on each side as it takes to hold a centred cylinder."""
        more = np.maximum(np.ceil(np.array([radius_mm, radius_mm, half_length_mm]) / self.voxel_mm - self.half), 0)
        return Grid(tuple((self.shape + 2 * more).astype(int).tolist()), self.voxel_mm)

    def fitted(self, image: np.ndarray) -> np.ndarray:
        """An image of a grid with the same voxels but other bounds, cropped or padded with zeros to this one's."""
        more = (self.half - np.array(image.shape) / 2).astype(int)
        kept = tuple(slice(max(-extra, 0), size + min(extra, 0)) for extra, size in zip(more, image.shape, strict=True))
        return np.pad(image[kept], np.maximum(more, 0)[:, None].repeat(2, axis=1))

    def summed(self, image: np.ndarray, source: "Grid") -> np.ndarray:
        """An image of amounts on another grid, with each voxel's shared out by its overlap with these."""
        for size, other in zip(self.shape, source.shape, strict=True):
            ours, theirs = ((np.arange(n + 1) - n / 2) * grid.voxel_mm for n, grid in ((size, self), (other, source)))
            below = np.clip((ours - theirs[:-1, None]) / source.voxel_mm, 0, 1)
            image = np.tensordot(image, np.diff(below).astype(np.float32), (0, 0))
        return image

    def voxel_of(self, points_mm: np.ndarray) -> np.ndarray:
        """The flat index of the voxel that is nearest to each of (n, 3) points."""
        voxel = np.zeros(len(points_mm), np.int64)
        for along_mm, size in zip(points_mm.T, self.shape, strict=True):
            voxel = voxel * size + np.clip(along_mm / self.voxel_mm + size / 2, 0, size - 1).astype(np.int64)
        return voxel
