"""The user's regions, as shares of the images' voxels."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.io.labels.reading import Segmentation
from mplor_cli.tomography.grid import Grid

#: A label's voxel is cut into boxes, called samples, so many of which fit along an image's voxel.
_SAMPLES_ALONG = 3
#: The most samples of all the labelled voxels together.
_MOST_SAMPLES = 30_000_000
#: The samples that are placed at a time, which bounds the memory.
_BATCH_SAMPLES = 1_000_000
#: A sample's share in a voxel is rounded to so many decimals, so that one which only touches a voxel is not in it.
_SHARE_DECIMALS = 3
#: The share of a region that may have no image. Less is the rounding of an edge that meets the FOV's.
_MOST_OUTSIDE_SHARE = 0.01


def _cuts(steps_mm: np.ndarray, labelled_voxels: int, image_voxel_mm: float) -> np.ndarray:
    """Into how many samples a label's voxel is cut along each of its edges, as (3,).

    The columns of `steps_mm` are that voxel's three edges.
    """
    wanted_cuts = np.ceil(_SAMPLES_ALONG * np.linalg.norm(steps_mm, axis=0) / image_voxel_mm - 1e-6)
    affordable_share = min(_MOST_SAMPLES / labelled_voxels / wanted_cuts.prod(), 1)
    return np.asarray(np.maximum(wanted_cuts * affordable_share ** (1 / 3), 1).astype(int))


def _overlaps(centres_mm: np.ndarray, size_mm: np.ndarray, grid: Grid) -> Iterator[tuple[np.ndarray, ...]]:
    """Share out boxes of one size, with (n, 3) centres, among the voxels that they reach into.

    It yields the boxes' numbers, their voxels' flat indices, and the shares, for each of a box's eight corners. To
    count each box in just one voxel would leave a moire in an even label.
    """
    size = np.minimum(size_mm / grid.voxel_mm, 1)
    low_face = centres_mm / grid.voxel_mm + grid.half - size / 2
    low_voxel = np.floor(low_face).astype(np.int64)
    low_share = np.minimum((low_voxel + 1 - low_face) / size, 1).round(_SHARE_DECIMALS)
    for corner in itertools.product((0, 1), repeat=3):
        shares = np.where(corner, 1 - low_share, low_share).prod(axis=1)
        boxes = np.flatnonzero(shares)
        voxels = low_voxel[boxes] + corner
        is_inside = ((voxels >= 0) & (voxels < grid.shape)).all(axis=1)
        boxes = boxes[is_inside]
        yield boxes, np.ravel_multi_index(voxels[is_inside].T, grid.shape), shares[boxes]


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
        cuts = _cuts(steps_mm, len(labelled), grid.voxel_mm)
        offsets = (
            np.indices(cuts.tolist()).reshape(3, -1).T + 0.5
        ) / cuts - 0.5  # of the samples, from their voxel's centre
        sample_mm = np.linalg.norm(steps_mm / cuts, axis=1)  # along x, y and z
        sample_ml = abs(np.linalg.det(steps_mm)) / MM3_PER_ML / len(offsets)
        #: Each region's volume in the file, whether it has an image or not
        self._whole_ml = self._holds @ np.bincount(labels.values.flat[labelled])[1:] * sample_ml * len(offsets)
        #: A sparse (parts, voxels) array of the volume that each part has in each voxel
        self._overlap_ml: Any = csr_array((self._holds.shape[1], int(np.prod(grid.shape))))
        for batch in np.array_split(labelled, len(labelled) * len(offsets) // _BATCH_SAMPLES + 1):
            indices = np.transpose(np.unravel_index(batch, labels.values.shape))
            points_mm = ((indices[:, None] + offsets) @ steps_mm.T + labels.affine[:3, 3]).reshape(-1, 3)
            part = np.repeat(labels.values.flat[batch] - 1, len(offsets))
            for samples, voxels, shares in _overlaps(points_mm, sample_mm, grid):
                entries = (sample_ml * shares, (part[samples], voxels))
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
