"""The user's regions, as shares of the images' voxels."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.io.labels import read_labels
from mplor_cli.setup.config.schema import Images
from mplor_cli.tomography.grid import Grid

#: A label's voxel is cut into parts until this many fit along an image's voxel, and no more parts than the second.
_PARTS_ALONG = 4
_MOST_PARTS = 30_000_000
_BATCH = 1_000_000
_MOST_OUTSIDE_SHARE = 0.01  # of a region. Less is the rounding of an edge that meets the FOV's.


class RegionWeights:
    """`names` are the labels, and `reach_mm` how far from the centre they go along each axis."""

    def __init__(self, path: Path, settings: Images, grid: Grid) -> None:
        from scipy.sparse import csr_array

        self.path = path
        self._grid = grid
        self.names, labels = read_labels(path, settings)
        steps_mm = labels.affine[:3, :3]
        held = np.flatnonzero(labels.values)
        cuts = np.ceil(_PARTS_ALONG * np.linalg.norm(steps_mm, axis=0) / grid.voxel_mm - 1e-6)
        cuts = np.maximum(cuts * min(_MOST_PARTS / len(held) / cuts.prod(), 1) ** (1 / 3), 1).astype(int)
        offsets = (np.array(list(itertools.product(*map(range, cuts)))) + 0.5) / cuts - 0.5
        part_ml = abs(np.linalg.det(steps_mm)) / MM3_PER_ML / len(offsets)
        self._whole_ml = np.bincount(labels.values.flat[held])[1:] * part_ml * len(offsets)
        self._ml: Any = csr_array((len(self.names), int(np.prod(grid.shape))))
        for some in np.array_split(held, len(held) * len(offsets) // _BATCH + 1):
            indices = np.transpose(np.unravel_index(some, labels.values.shape))
            points_mm = ((indices[:, None] + offsets) @ steps_mm.T + labels.affine[:3, 3]).reshape(-1, 3)
            inside = (np.abs(points_mm) < grid.half * grid.voxel_mm).all(axis=1)
            places = np.repeat(labels.values.flat[some] - 1, len(offsets))[inside], grid.voxel_of(points_mm[inside])
            self._ml += csr_array((np.full(len(places[0]), part_ml), places), shape=self._ml.shape)
        if not self._ml.nnz:
            raise InputError(
                f"{path}: its regions lie outside the FOV; its header must give the scanner's x, y, z in mm, or else "
                "set images.frame: centred, or images.centre_mm"
            )
        indices = np.transpose(np.unravel_index(np.unique(self._ml.indices), grid.shape))
        self.reach_mm = np.abs(indices + 0.5 - grid.half).max(axis=0) * grid.voxel_mm

    def keep_within(self, imaged: np.ndarray) -> None:
        """Leave out the voxels that have no image, and say so."""
        self._ml = self._ml.multiply(imaged.ravel()).tocsr()
        if cut := [
            f"{name} ({1 - share:.0%})"
            for name, share in zip(self.names, self.volumes_ml / self._whole_ml, strict=True)
            if share < 1 - _MOST_OUTSIDE_SHARE
        ]:
            warn(
                f"{self.path}: part of region {listed(cut)} lies where there is no image, so its mean and volume are "
                "those of the rest; check the labels' place and `fov`",
                casts_doubt=False,
            )

    @property
    def volumes_ml(self) -> np.ndarray:
        return np.asarray(self._ml.sum(axis=1))

    def means(self, image: np.ndarray) -> np.ndarray:
        """Of an image on the whole grid. A region that has none of it gets NaN."""
        return np.asarray(self._ml @ image.ravel() / np.where(self.volumes_ml > 0, self.volumes_ml, np.nan))

    def shares_on(self, grid: Grid) -> Any:
        """A sparse (regions, voxels) array of how much of each voxel a region covers, on a centred part of the grid."""
        voxels = grid.fitted(np.arange(np.prod(self._grid.shape)).reshape(self._grid.shape)).ravel()
        shares = (self._ml[:, voxels] * (MM3_PER_ML / grid.voxel_mm**3)).astype(np.float32)
        shares.eliminate_zeros()
        return shares

    def weights(self, number: int) -> np.ndarray:
        """The image whose product with another, summed, is that one's mean in a region."""
        shares = self._ml[[number]].toarray() / max(self.volumes_ml[number], 1e-30)
        return np.asarray(shares.reshape(self._grid.shape), np.float32)
