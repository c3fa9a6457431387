"""The user's regions, as shares of the images' voxels."""

import itertools
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.io.labels.reading import Segmentation
from mplor_cli.tomography.grid import Grid

#: A label's voxel is sampled at points, so many of which fit along an image's voxel.
_SAMPLES_ALONG = 4
#: The most samples of all the labelled voxels together.
_MOST_SAMPLES = 30_000_000
#: The samples that are placed at a time, which bounds the memory.
_BATCH_SAMPLES = 1_000_000
#: The share of a region that may have no image. Less is the rounding of an edge that meets the FOV's.
_MOST_OUTSIDE_SHARE = 0.01


def _sample_offsets(steps_mm: np.ndarray, labelled_voxels: int, image_voxel_mm: float) -> np.ndarray:
    """The (samples, 3) points at which a label's voxel is sampled, in voxels from its centre.

    The columns of `steps_mm` are that voxel's three edges.
    """
    wanted_cuts = np.ceil(_SAMPLES_ALONG * np.linalg.norm(steps_mm, axis=0) / image_voxel_mm - 1e-6)
    affordable_share = min(_MOST_SAMPLES / labelled_voxels / wanted_cuts.prod(), 1)
    cuts = np.maximum(wanted_cuts * affordable_share ** (1 / 3), 1).astype(int)
    indices = np.array(list(itertools.product(*map(range, cuts))))
    return np.asarray((indices + 0.5) / cuts - 0.5)


class RegionWeights:
    """How much of each region in a file of labels lies in each voxel of the images' whole grid.

    Attributes:
        path: The file of labels.
        labels: Each region's label, as text.
        names: The name of each label that has one.
        titles: What messages call each region.
        drawn_on: What the labels were taken to be drawn on.
        reach_mm: How far from the centre they go along each axis.
    """

    def __init__(self, segmentation: Segmentation, grid: Grid) -> None:
        from scipy.sparse import csr_array

        self.path = segmentation.path
        self.labels = segmentation.labels
        self.names = segmentation.names
        self.titles = segmentation.titles
        self.drawn_on = segmentation.drawn_on
        self._grid = grid
        #: (regions, parts): one where a region holds a part. Regions may overlap, and their parts do not.
        self._holds = csr_array(segmentation.holds.astype(float))
        labels = segmentation.parts
        steps_mm = labels.affine[:3, :3]
        labelled = np.flatnonzero(labels.values)
        offsets = _sample_offsets(steps_mm, len(labelled), grid.voxel_mm)
        sample_ml = abs(np.linalg.det(steps_mm)) / MM3_PER_ML / len(offsets)
        #: Each region's volume in the file, whether it has an image or not
        self._whole_ml = self._holds @ np.bincount(labels.values.flat[labelled])[1:] * sample_ml * len(offsets)
        #: A sparse (parts, voxels) array of the volume that each part has in each voxel
        self._overlap_ml: Any = csr_array((self._holds.shape[1], int(np.prod(grid.shape))))
        for batch in np.array_split(labelled, len(labelled) * len(offsets) // _BATCH_SAMPLES + 1):
            indices = np.transpose(np.unravel_index(batch, labels.values.shape))
            points_mm = ((indices[:, None] + offsets) @ steps_mm.T + labels.affine[:3, 3]).reshape(-1, 3)
            inside = (np.abs(points_mm) < grid.half * grid.voxel_mm).all(axis=1)
            part = np.repeat(labels.values.flat[batch] - 1, len(offsets))[inside]
            voxel = grid.voxel_of(points_mm[inside])
            entries = (np.full(len(part), sample_ml), (part, voxel))
            self._overlap_ml += csr_array(entries, shape=self._overlap_ml.shape)
        if not self._overlap_ml.nnz:
            raise InputError(
                f"{self.path}: its regions lie outside the FOV; draw them on the attenuation map or on mplor's image, "
                "or else place them with images.labels_on: header, and images.frame or images.centre_mm"
            )
        covered = np.transpose(np.unravel_index(np.unique(self._overlap_ml.indices), grid.shape))
        self.reach_mm = np.abs(covered + 0.5 - grid.half).max(axis=0) * grid.voxel_mm

    def keep_within(self, imaged: np.ndarray) -> None:
        """Leave out the voxels that have no image, and warn of the regions that lose much."""
        self._overlap_ml = self._overlap_ml.multiply(imaged.ravel()).tocsr()
        imaged_shares = self.volumes_ml / self._whole_ml
        cut = [
            f"{title} ({1 - share:.0%})"
            for title, share in zip(self.titles, imaged_shares, strict=True)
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
        return np.asarray(self._holds @ self._overlap_ml.sum(axis=1))

    @property
    def part_shares(self) -> np.ndarray:
        """The share of each region's volume that each part has, as (regions, parts)."""
        volumes_ml = self._holds.toarray() * self._overlap_ml.sum(axis=1)
        return np.asarray(volumes_ml / np.maximum(volumes_ml.sum(axis=1, keepdims=True), 1e-30))

    def means(self, image: np.ndarray) -> np.ndarray:
        """Each region's mean of an image on the whole grid. A region that has none of the image gets NaN."""
        volumes_ml = self.volumes_ml
        sums = self._holds @ (self._overlap_ml @ image.ravel())
        return np.asarray(sums / np.where(volumes_ml > 0, volumes_ml, np.nan))

    def shares_on(self, grid: Grid) -> Any:
        """A sparse (parts, voxels) array of how much of each voxel a part covers, on a smaller centred grid."""
        voxels = grid.cropped_or_padded(np.arange(np.prod(self._grid.shape)).reshape(self._grid.shape)).ravel()
        shares = (self._overlap_ml[:, voxels] * (MM3_PER_ML / grid.voxel_mm**3)).astype(np.float32)
        shares.eliminate_zeros()
        return shares

    def weights(self, number: int) -> np.ndarray:
        """The image whose product with another, summed, is that one's mean in a region."""
        overlap_ml = self._holds[[number]] @ self._overlap_ml
        shares = overlap_ml.toarray() / max(self.volumes_ml[number], 1e-30)
        return np.asarray(shares.reshape(self._grid.shape), np.float32)
