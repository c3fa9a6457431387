"""Warn of labels that miss the body or the activity, as they do if they were read in the wrong place."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base.errors import listed, warn
from mplor_cli.images.corrections.attenuation import AttenuationMap
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.io.labels.placing import PLACES
from mplor_cli.tomography.framing import usual_level
from mplor_cli.tomography.grid import Grid

#: A label misses the body if less than this share of it is in the matter, or a voxel from it.
_LEAST_SHARE_IN_BODY = 0.75
#: A label is empty if every tracer has less than this share of its usual level there. Lung has about a third.
_EMPTY_SHARE = 0.1


def _cure(regions: RegionWeights) -> str:
    return f"the file was placed {PLACES[regions.drawn_on]}; if that is wrong, set images.labels_on"


def _outside_body(regions: RegionWeights, body: AttenuationMap, grid: Grid) -> np.ndarray:
    """Which regions lie outside the body. With no map none does."""
    from scipy.ndimage import binary_dilation, binary_fill_holes

    if not body.density.any():
        return np.zeros(len(regions.labels), bool)
    solid = body.solid(grid)
    # Lungs, airways and gas are in the body. They may be open at its ends, so each plane is filled alone.
    filled = np.stack([binary_fill_holes(plane) for plane in np.moveaxis(solid, 2, 0)], axis=2)
    return regions.means(binary_dilation(filled)) < _LEAST_SHARE_IN_BODY


def warn_if_misplaced(regions: RegionWeights, body: AttenuationMap, images: Sequence[np.ndarray], grid: Grid) -> None:
    """Warn of any region that is outside the body, or else if the regions hold none of the tracers' `images`.

    With a map to go by, all must be empty for that. Without one, most must.
    """
    is_outside = _outside_body(regions, body, grid)
    is_empty = np.all([regions.means(image) < _EMPTY_SHARE * usual_level(image) for image in images], axis=0)
    if is_outside.any():
        titles = listed(np.compress(is_outside, regions.titles))
        warn(f"{regions.path}: much of region {titles} lies outside the body; {_cure(regions)}", casts_doubt=False)
    elif is_empty.all() or (is_empty.mean() > 0.5 and not body.density.any()):
        titles = listed(np.compress(is_empty, regions.titles))
        warn(f"{regions.path}: region {titles} holds next to no activity; {_cure(regions)}", casts_doubt=False)
