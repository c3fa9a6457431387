"""The part of a grid that holds the object, which pictures cover. Their slabs and smoothing follow its size."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.tomography.grid import Grid

#: At each end of each axis. So much of an image is haze, or noise on the rim of the FOV.
_LEFT_OUT_SHARE = 0.02
# of the object's width, on each side
_MARGIN_SHARE = 0.08
_LEAST_MARGIN_VOXELS = 4
#: Of the object's width. For the paper's phantom, which is 210 mm wide, that is about its blur of 6 mm.
_DETAIL_SHARE = 1 / 35


def _bounds(weights: np.ndarray, left_out: float) -> np.ndarray:
    """(3, 2): the faces, in voxels, between which an image's weight lies."""
    sums = [np.cumsum(np.moveaxis(weights, axis, 0).sum(axis=(1, 2), dtype=np.float64)) for axis in range(3)]
    return np.array([[np.sum(own <= left_out * own[-1]), np.sum(own < (1 - left_out) * own[-1]) + 1] for own in sums])


class Framing(NamedTuple):
    grid: Grid
    limits_mm: np.ndarray  # (3, 2)
    detail_mm: float  # the least that is worth showing

    @classmethod
    def of(cls, grid: Grid, images: Sequence[np.ndarray], matter: np.ndarray | None = None) -> Self:
        """The framing of some images' activity, and of the voxels that hold matter."""
        parts = [_bounds(image, _LEFT_OUT_SHARE) for image in images if image.any()]
        parts += [_bounds(matter, 0.0)] if matter is not None and matter.any() else []
        bounds = np.array(parts or [_bounds(np.ones(grid.shape, bool), 0.0)])
        low = bounds[..., 0].min(axis=0)
        high = bounds[..., 1].max(axis=0)
        width = (high - low)[:2].max()
        margin = max(_MARGIN_SHARE * width, _LEAST_MARGIN_VOXELS)
        limits = np.stack([np.maximum(low - margin, 0), np.minimum(high + margin, grid.shape)], axis=1)
        detail_mm = float(f"{max(_DETAIL_SHARE * width, 1.5) * grid.voxel_mm:.2g}")
        return cls(grid, (limits - grid.half[:, None]) * grid.voxel_mm, detail_mm)

    def limits_of(self, names: str) -> dict[str, tuple[float, float]]:
        """The limits of a picture of two axes, such as "xz", as matplotlib names them."""
        across, up = (tuple(self.limits_mm["xyz".index(name)].tolist()) for name in names)
        return {"xlim": across, "ylim": up}
