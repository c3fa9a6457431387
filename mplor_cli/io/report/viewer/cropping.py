"""The voxels that a viewer shows: those of the still pictures, and any hot ones beyond them."""

from collections.abc import Iterable

import numpy as np

from mplor_cli.tomography.framing import Framing

Box = tuple[slice, ...]
#: A voxel is hot if it passes either of these, within the framing: a share of the peak, or a multiple of the mean.
#: A body fills about a third of its framing, so the second is its average, which one very hot organ raises little.
_HOT_PEAK_SHARE = 0.1
_HOT_MEANS = 3.0


def box_of(framing: Framing, images: Iterable[np.ndarray]) -> Box:
    """The framing's voxels, widened until they hold every hot voxel of every image."""
    faces = np.round(framing.limits_mm / framing.grid.voxel_mm + framing.grid.half[:, None], 6)
    low = np.floor(faces[:, 0]).astype(int)
    high = np.ceil(faces[:, 1]).astype(int)
    framed = tuple(map(slice, low, high))
    for image in images:
        if (high - low).prod() == image.size:
            break
        level = min(_HOT_PEAK_SHARE * image[framed].max(), _HOT_MEANS * image[framed].mean())
        across_x = image.max(axis=0)
        for axis, peaks in enumerate((image.max(axis=(1, 2)), across_x.max(axis=1), across_x.max(axis=0))):
            if len(hot := np.flatnonzero(peaks > level)):
                low[axis] = min(low[axis], hot[0])
                high[axis] = max(high[axis], hot[-1] + 1)
    return tuple(map(slice, low.tolist(), high.tolist()))
