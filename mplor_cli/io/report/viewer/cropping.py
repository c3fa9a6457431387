"""Choose the voxels that a viewer shows: those of the still pictures, and any hot ones beyond them."""

from collections.abc import Iterable

import numpy as np

from mplor_cli.tomography.framing import Framing

#: A range of voxels along each of x, y and z.
Box = tuple[slice, ...]
#: A voxel is hot if it is above this share of the peak within the framing.
_HOT_PEAK_SHARE = 0.1
#: A voxel is also hot if it is above this multiple of the mean within the framing. A body fills about a third of its
#: framing, so that is the body's average, which one very hot organ raises little.
_HOT_MEANS = 3.0


def box_of(framing: Framing, images: Iterable[np.ndarray]) -> Box:
    """The framing's voxels, widened until they hold every hot voxel of every image."""
    # The framing's low and high face along each axis, in voxels from the grid's edge.
    faces = np.round(framing.limits_mm / framing.grid.voxel_mm + framing.grid.half[:, None], 6)
    low = np.floor(faces[:, 0]).astype(int)
    high = np.ceil(faces[:, 1]).astype(int)
    framed = tuple(map(slice, low, high))
    for image in images:
        if (high - low).prod() == image.size:  # the box is already the whole grid
            break
        level = min(_HOT_PEAK_SHARE * image[framed].max(), _HOT_MEANS * image[framed].mean())
        peaks_yz = image.max(axis=0)
        plane_peaks = (image.max(axis=(1, 2)), peaks_yz.max(axis=1), peaks_yz.max(axis=0))  # along x, y and z
        for axis, peaks in enumerate(plane_peaks):
            hot_planes = np.flatnonzero(peaks > level)
            if len(hot_planes):
                low[axis] = min(low[axis], hot_planes[0])
                high[axis] = max(high[axis], hot_planes[-1] + 1)
    return tuple(map(slice, low.tolist(), high.tolist()))
