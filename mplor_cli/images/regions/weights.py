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

#: A label's voxel is cut into parts until this many fit along an image's voxel.
_PARTS_ALONG = 4
#: The most parts of all the labelled voxels together.
_MOST_PARTS = 30_000_000
#: The parts that are placed at a time, which bounds the memory.
_BATCH_PARTS = 1_000_000
#: The share of a region that may have no image. Less is the rounding of an edge that meets the FOV's.
_MOST_OUTSIDE_SHARE = 0.01


def _part_offsets(steps_mm: np.ndarray, labelled_voxels: int, image_voxel_mm: float) -> np.ndarray:
    """The (parts, 3) middles of the parts of a label's voxel, in voxels from its centre.

    The columns of `steps_mm` are that voxel's three edges.
    """
    wanted_cuts = np.ceil(_PARTS_ALONG * np.linalg.norm(steps_mm, axis=0) / image_voxel_mm - 1e-6)
    affordable_share = min(_MOST_PARTS / labelled_voxels / wanted_cuts.prod(), 1)
    cuts = np.maximum(wanted_cuts * affordable_share ** (1 / 3), 1).astype(int)
    indices = np.array(list(itertools.product(*map(range, cuts))))
    return np.asarray((indices + 0.5) / cuts - 0.5)


class RegionWeights:
    """How much of each region in a file of labels lies in each voxel of the images' whole grid.

    Attributes:
        path: The file of labels.
        names: The labels.
        reach_mm: How far from the centre they go along each axis.
    """

    def __init__(self, path: Path, settings: Images, grid: Grid) -> None:
        from scipy.sparse import csr_array

        self.path = path
        self._grid = grid
        self.names, labels = read_labels(path, settings)
        steps_mm = labels.affine[:3, :3]
        labelled = np.flatnonzero(labels.values)
        offsets = _part_offsets(steps_mm, len(labelled), grid.voxel_mm)
        part_ml = abs(np.linalg.det(steps_mm)) / MM3_PER_ML / len(offsets)
        #: Each region's volume in the file, whether it has an image or not
        self._whole_ml = np.bincount(labels.values.flat[labelled])[1:] * part_ml * len(offsets)
        #: A sparse (regions, voxels) array of the volume that each region has in each voxel
        self._overlap_ml: Any = csr_array((len(self.names), int(np.prod(grid.shape))))
        for batch in np.array_split(labelled, len(labelled) * len(offsets) // _BATCH_PARTS + 1):
            indices = np.transpose(np.unravel_index(batch, labels.values.shape))
            points_mm = ((indices[:, None] + offsets) @ steps_mm.T + labels.affine[:3, 3]).reshape(-1, 3)
            inside = (np.abs(points_mm) < grid.half * grid.voxel_mm).all(axis=1)
            region = np.repeat(labels.values.flat[batch] - 1, len(offsets))[inside]
            voxel = grid.voxel_of(points_mm[inside])
            entries = (np.full(len(region), part_ml), (region, voxel))
            self._overlap_ml += csr_array(entries, shape=self._overlap_ml.shape)
        if not self._overlap_ml.nnz:
            raise InputError(
                f"{path}: its regions lie outside the FOV; its header must give the scanner's x, y, z in mm, or else "
                "set images.frame: centred, or images.centre_mm"
            )
        covered = np.transpose(np.unravel_index(np.unique(self._overlap_ml.indices), grid.shape))
        self.reach_mm = np.abs(covered + 0.5 - grid.half).max(axis=0) * grid.voxel_mm

    def keep_within(self, imaged: np.ndarray) -> None:
        """Leave out the voxels that have no image, and warn of the regions that lose much."""
        self._overlap_ml = self._overlap_ml.multiply(imaged.ravel()).tocsr()
        imaged_shares = self.volumes_ml / self._whole_ml
        cut = [
            f"{name} ({1 - share:.0%})"
            for name, share in zip(self.names, imaged_shares, strict=True)
            if share < 1 - _MOST_OUTSIDE_SHARE
        ]
        if cut:
            warn(
                f"{self.path}: part of region {listed(cut)} lies where there is no image, so its mean and volume are "
                "those of the rest; check the labels' place and `fov`",
                casts_doubt=False,
            )

    @property
    def volumes_ml(self) -> np.ndarray:
        """Each region's volume on the grid. After `keep_within`, that is only the part which has an image."""
        return np.asarray(self._overlap_ml.sum(axis=1))

    def means(self, image: np.ndarray) -> np.ndarray:
        """Each region's mean of an image on the whole grid. A region that has none of the image gets NaN."""
        volumes_ml = self.volumes_ml
        return np.asarray(self._overlap_ml @ image.ravel() / np.where(volumes_ml > 0, volumes_ml, np.nan))

    def shares_on(self, grid: Grid) -> Any:
        """A sparse (regions, voxels) array of how much of each voxel a region covers, on a centred part of the grid."""
        voxels = grid.cropped_or_padded(np.arange(np.prod(self._grid.shape)).reshape(self._grid.shape)).ravel()
        shares = (self._overlap_ml[:, voxels] * (MM3_PER_ML / grid.voxel_mm**3)).astype(np.float32)
        shares.eliminate_zeros()
        return shares

    def weights(self, number: int) -> np.ndarray:
        """The image whose product with another, summed, is that one's mean in a region."""
        shares = self._overlap_ml[[number]].toarray() / max(self.volumes_ml[number], 1e-30)
        return np.asarray(shares.reshape(self._grid.shape), np.float32)
