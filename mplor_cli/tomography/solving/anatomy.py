"""What the regulariser takes from the attenuation map: where the skin is, and where lung and bone begin."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import AIR_DENSITY
from mplor_cli.tomography.solving.neighbours import WEIGHTS, Laplacian, across_links, even_links, squared_steps

#: Voxels are kept apart if their densities differ by this much of water's: lung and bone from soft tissue, but not fat.
_DENSITY_STEP = 0.25
#: Between two tissues this share of a link stays. A sliver of voxels that is like neither would else keep its noise.
_LEAST_LINK_IN_MATTER = 0.1
#: The links of a voxel that has lost some are raised by at most this factor, which makes up for those a corner lacks.
_MOST_RAISE = 4.0
#: A voxel is part of the body if more than this share of it is filled.
_LEAST_FILLED_SHARE = 0.5


class Anatomy(NamedTuple):
    """An attenuation map on the images' grid, as the regulariser needs it."""

    links: np.ndarray  # (13, x, y, z), as in `neighbours`
    #: The share of each voxel that can hold activity. It is below one in the skin alone: air is not ruled out.
    filled: np.ndarray
    body: np.ndarray  # the imaged voxels that hold matter, or all of them if none does


def sharpened(image: np.ndarray) -> np.ndarray:
    """Sharpen an image's edges. Each voxel takes the lowest or the highest value around it, whichever is nearer."""
    from scipy.ndimage import maximum_filter, minimum_filter

    low = minimum_filter(image, 3)
    high = maximum_filter(image, 3)
    return np.where(image - low > high - image, high, low)


def _tissue_density(density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density of the tissue in each voxel, and whether the voxel is in the skin, where it holds some air too."""
    from scipy.ndimage import binary_erosion, distance_transform_edt

    matter = density > AIR_DENSITY
    # A map that was resampled falls to zero over about two voxels.
    core = binary_erosion(binary_erosion(matter, np.ones((3, 3, 3)), border_value=1), border_value=1)
    if not core.any():
        return matter * density.max(), matter
    nearest_core = distance_transform_edt(~core, return_distances=False, return_indices=True)
    tissue = matter * sharpened(density)[tuple(nearest_core)]
    skin = matter & ~core
    return tissue, skin


def _compensated(links: np.ndarray) -> np.ndarray:
    """Raise the links at voxels that have lost some. Otherwise noise would make specks in the skin and in corners."""
    remaining_share = Laplacian(links).diagonal / (2 * WEIGHTS.sum())
    return np.asarray(links * across_links(np.maximum, 1 / np.maximum(remaining_share, 1 / _MOST_RAISE)))


def anatomy_of(density: np.ndarray, sensitivity: np.ndarray) -> Anatomy:
    """Find the links and the body from an attenuation map.

    `density` is relative to water, and all zero if there is no map. Voxels with no `sensitivity` get no image. Where
    the scanner sees more than usual, as near the skin of a large body, noise pulls harder, and so do the links.
    """
    imaged = sensitivity > 0
    tissue, skin = _tissue_density(density.astype(np.float32))
    filled = np.ones(density.shape, np.float32)
    filled[skin] = np.minimum(density[skin] / tissue[skin], 1)

    body = imaged & (tissue > 0) & (filled > _LEAST_FILLED_SHARE)
    if not body.any():
        body = imaged

    similarity = np.exp(-0.5 * squared_steps(tissue[None] / np.float32(_DENSITY_STEP)))
    least_similarity = np.float32(_LEAST_LINK_IN_MATTER) * across_links(np.logical_and, tissue > 0)
    relative_noise = np.sqrt(np.maximum(sensitivity / sensitivity[body].mean(), 1), dtype=np.float32)
    links = _compensated(even_links(imaged) * np.maximum(similarity, least_similarity))
    links *= across_links(np.maximum, relative_noise)
    return Anatomy(links, filled, body)
