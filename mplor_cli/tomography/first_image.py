"""A quick first image from few events, and how far to smooth it. The preview and the lifetime's images both use it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.solving.osem import Subset, Unknown, osem

#: An image is smoothed until a Gaussian's volume holds this many events, which leaves under a fifth of noise.
_EVENTS_IN_KERNEL = 30.0
#: The widths of smoothing that are tried, from the narrowest up.
_SIGMAS_VOXELS = np.geomspace(0.7, 8, 12).tolist()


def first_image(
    projection: Projection,
    events: float,
    updates: Iterable[Subset],
    background: np.ndarray | float = 0.0,
    cautious: bool = False,
) -> np.ndarray:
    """An image by OSEM from a flat start, with no PSF. One thread makes it, so it is the same on any machine's cores.

    `events` is the events' total weight, and `background` an image whose projection they hold too.
    """
    unknown = Unknown(projection)
    (image,) = osem([unknown], [unknown.flat(events)], updates, background, cautious)
    return image


def weighted_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The value below which this share of the weight lies."""
    order = np.argsort(values, axis=None)
    cumulative_weight = np.cumsum(weights.flat[order])
    rank = np.searchsorted(cumulative_weight, weights.sum() * share)
    return float(values.flat[order[rank]])


class Smoothed(NamedTuple):
    """An image of counts, smoothed until its noise is small."""

    counts: np.ndarray
    sigma_voxels: float
    typical: float  # the level at which half of the events lie in higher voxels


def smoothed_for_counts(
    counts: np.ndarray, smooth: Callable[[np.ndarray, float], np.ndarray], sampled_share: float = 1.0
) -> Smoothed:
    """Smooth an image of counts just as far as its events need.

    `smooth` takes the image and a sigma in voxels. `sampled_share` is the share of the counts that the image was made
    from, if it was scaled up from a sample.
    """
    for sigma in _SIGMAS_VOXELS:
        smoothed = smooth(counts, sigma)
        typical = weighted_quantile(smoothed, counts, 0.5)
        kernel_voxels = (2 * np.pi * sigma**2) ** 1.5
        if sampled_share * typical * kernel_voxels >= _EVENTS_IN_KERNEL:
            break
    return Smoothed(smoothed, sigma, typical)
