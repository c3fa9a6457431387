"""The voxel grid on which images lie, and how to move an image from one grid to another."""

import math
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.setup.config.reconstruct import Fov


class Grid(NamedTuple):
    """A grid of cubic voxels, centred on the scanner. Arrays on it are indexed (x, y, z)."""

    shape: tuple[int, ...]
    voxel_mm: float

    @classmethod
    def covering(cls, fov: Fov, voxel_mm: float) -> Self:
        """The smallest grid of such voxels that covers the FOV."""
        sizes_mm = (2 * fov.radius_mm, 2 * fov.radius_mm, fov.length_mm)
        return cls(tuple(math.ceil(size / voxel_mm - 1e-9) for size in sizes_mm), voxel_mm)

    @property
    def half(self) -> np.ndarray:
        """Half of the grid's size along each axis, in voxels."""
        return np.array(self.shape) / 2

    @property
    def affine(self) -> np.ndarray:
        """The (4, 4) matrix from a voxel's indices to its centre in mm."""
        affine = np.diag([self.voxel_mm, self.voxel_mm, self.voxel_mm, 1.0])
        affine[:3, 3] = (1 - np.array(self.shape)) / 2 * self.voxel_mm
        return affine

    def centres_mm(self) -> np.ndarray:
        """The voxels' centres, as (x, y, z, 3)."""
        return np.asarray(np.moveaxis(np.indices(self.shape), 0, -1) * self.voxel_mm + self.affine[:3, 3])

    def inside(self, radius_mm: float) -> np.ndarray:
        """A mask of the voxels whose centres lie within this distance of the axis."""
        one_plane = Grid((*self.shape[:2], 1), self.voxel_mm)
        centres_mm = one_plane.centres_mm()
        is_inside = np.hypot(centres_mm[..., 0], centres_mm[..., 1]) <= radius_mm
        return np.repeat(is_inside, self.shape[2], axis=2)

    def holding(self, radius_mm: float, half_length_mm: float) -> "Grid":
        """This grid, with as many more voxels on each side as it takes to hold a centred cylinder."""
        half_sizes_mm = np.array([radius_mm, radius_mm, half_length_mm])
        extra_voxels = np.maximum(np.ceil(half_sizes_mm / self.voxel_mm - self.half), 0)
        shape = (self.shape + 2 * extra_voxels).astype(int)
        return Grid(tuple(shape.tolist()), self.voxel_mm)

    def cropped_or_padded(self, image: np.ndarray) -> np.ndarray:
        """Crop an image to this grid, or pad it with zeros. It must be of a centred grid with the same voxels."""
        extra_voxels = (self.half - np.array(image.shape) / 2).astype(int)  # on each side; negative where it is cropped
        cropped_voxels = np.maximum(-extra_voxels, 0)
        window = tuple(slice(cut, size - cut) for cut, size in zip(cropped_voxels, image.shape, strict=True))
        padding = np.maximum(extra_voxels, 0)[:, None].repeat(2, axis=1)
        return np.pad(image[window], padding)

    def summed(self, image: np.ndarray, source: "Grid") -> np.ndarray:
        """Rebin an image of amounts from the grid `source` to this one. Each voxel's is shared out by its overlaps."""
        for size, source_size in zip(self.shape, source.shape, strict=True):
            faces_mm = (np.arange(size + 1) - size / 2) * self.voxel_mm
            source_faces_mm = (np.arange(source_size + 1) - source_size / 2) * source.voxel_mm
            share_below_face = np.clip((faces_mm - source_faces_mm[:-1, None]) / source.voxel_mm, 0, 1)
            overlaps = np.diff(share_below_face).astype(np.float32)  # (source's voxels, this grid's voxels)
            image = np.tensordot(image, overlaps, (0, 0))  # the first axis is rebinned, and becomes the last
        return image

    def voxel_of(self, points_mm: np.ndarray) -> np.ndarray:
        """The flat index of the voxel that is nearest to each of (n, 3) points."""
        voxel = np.zeros(len(points_mm), np.int64)
        for along_mm, size in zip(points_mm.T, self.shape, strict=True):
            index = np.clip(along_mm / self.voxel_mm + size / 2, 0, size - 1).astype(np.int64)
            voxel = voxel * size + index
        return voxel
