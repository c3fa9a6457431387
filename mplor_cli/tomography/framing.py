"""Find the part of a grid that holds the object, for pictures to show. Their slabs and smoothing follow its size."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.tomography.grid import Grid

#: The share of an image that is left out at each end of each axis. So much is haze, or noise on the rim of the FOV.
_LEFT_OUT_SHARE = 0.02
#: The margin on each side of the object, as a share of its width.
_MARGIN_SHARE = 0.08
_LEAST_MARGIN_VOXELS = 4
#: The finest detail to show, as a share of the object's width. For the paper's phantom, which is 210 mm wide, that is
#: about its blur of 6 mm.
_DETAIL_SHARE = 1 / 35
_LEAST_DETAIL_VOXELS = 1.5
#: Haze holds less than this share of an image's sum, and even a full bladder leaves the body more.
_FAINT_SHARE = 0.07


def _bounds(weights: np.ndarray, left_out: float) -> np.ndarray:
    """The faces between which an image's weight lies, but for the share `left_out` at each end. (3, 2), in voxels."""
    bounds = []
    for axis in range(3):
        profile = np.moveaxis(weights, axis, 0).sum(axis=(1, 2), dtype=np.float64)
        cumulative = np.cumsum(profile)
        total = cumulative[-1]
        low = np.sum(cumulative <= left_out * total)
        high = np.sum(cumulative < (1 - left_out) * total) + 1
        bounds.append([low, high])
    return np.array(bounds)


def usual_level(image: np.ndarray) -> float:
    """The activity of a body's ordinary tissue: the median of an image's voxels, without the faint ones around it."""
    values = np.sort(image[image > 0])
    if not values.size:
        return 0.0
    sums = np.cumsum(values, dtype=np.float64)
    return float(np.median(values[np.searchsorted(sums, _FAINT_SHARE * sums[-1]) :]))


class Framing(NamedTuple):
    """The box that pictures of a grid's images cover, and the finest detail that they show."""

    grid: Grid
    limits_mm: np.ndarray  # (3, 2): the low and the high limit along x, y and z
    detail_mm: float  # sets the thickness of a picture's slab, and its smoothing

    @classmethod
    def of(cls, grid: Grid, images: Sequence[np.ndarray], matter: np.ndarray | None = None) -> Self:
        """Frame some images' activity and the voxels that hold `matter`, or the whole grid if all are empty."""
        boxes = [_bounds(image, _LEFT_OUT_SHARE) for image in images if image.any()]
        if matter is not None and matter.any():
            boxes.append(_bounds(matter, 0.0))
        if not boxes:
            boxes.append(_bounds(np.ones(grid.shape, bool), 0.0))
        bounds = np.array(boxes)
        low = bounds[..., 0].min(axis=0)
        high = bounds[..., 1].max(axis=0)

        width_voxels = (high - low)[:2].max()
        margin_voxels = max(_MARGIN_SHARE * width_voxels, _LEAST_MARGIN_VOXELS)
        low_limits = np.maximum(low - margin_voxels, 0)
        high_limits = np.minimum(high + margin_voxels, grid.shape)
        limits_mm = (np.stack([low_limits, high_limits], axis=1) - grid.half[:, None]) * grid.voxel_mm

        detail_voxels = max(_DETAIL_SHARE * width_voxels, _LEAST_DETAIL_VOXELS)
        detail_mm = float(f"{detail_voxels * grid.voxel_mm:.2g}")  # rounded to two digits
        return cls(grid, limits_mm, detail_mm)

    def limits_of(self, names: str) -> dict[str, tuple[float, float]]:
        """The limits in mm of a picture of two axes, such as "xz", as matplotlib's `xlim` and `ylim`."""
        axes = ["xyz".index(name) for name in names]
        horizontal, vertical = (tuple(self.limits_mm[axis].tolist()) for axis in axes)
        return {"xlim": horizontal, "ylim": vertical}
