"""What the regulariser takes from the counts: each tracer's usual level, and how much the events tell about it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.tomography.kernel import kernel_of
from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.objective import per_tracer

_FIRST_UPDATES = 4  # of EM. They show the large organs, which is all that a level and a noise need.
_FIRST_AIR_SHARE = 0.02  # of the body's level. EM would never raise a voxel from zero.
_BLOB_SIGMAS_VOXELS = (1.0, 2.0, 4.0)
#: A single voxel has the surface of a blob with a sigma of 0.36. But there are more of them, and their few events are
#: far from normal, so they count as if they had less.
_VOXEL_SIGMA = 0.3


class Counts(NamedTuple):
    """The scales on which a scan's images are regularised."""

    reference: np.ndarray  # (tracers, x, y, z): the decays per mL at which a root is one
    #: (tracers, tracers): the Fisher information about the roots in a blob, over the fourth power of the blob's sigma.
    #: Its root is the noise that pulls at a blob, for each unit of the blob's surface.
    information: np.ndarray
    #: How many times harder it pulls at a single voxel, if it does. That takes large voxels and sharp events.
    graininess: float


def first_images(likelihood: Likelihood, anatomy: Anatomy) -> np.ndarray:
    """Rough images, from a few smoothed updates of EM."""
    imaged = likelihood.model.projection.sensitivity > 0
    flat = np.where(anatomy.body, anatomy.filled, _FIRST_AIR_SHARE) * imaged
    images = likelihood.scaled_to_counts(np.stack([flat] * len(likelihood.tracers)))
    smoothed = kernel_of(imaged, 1.0).forward
    sensitivities = [np.maximum(smoothed(one), 1e-30) for one in likelihood.sensitivity]
    for _ in range(_FIRST_UPDATES):
        _, gradients = likelihood(images)
        for image, gradient, sensitivity in zip(images, gradients, sensitivities, strict=True):
            image *= np.maximum(1 + smoothed(gradient) / sensitivity, 0.1)
    return likelihood.scaled_to_counts(images)


def counts_of(likelihood: Likelihood, anatomy: Anatomy, images: np.ndarray) -> Counts:
    """The scales of a scan with these rough images.

    A level is the square of the mean root in the body, so that one hot organ does not decide it. The information is
    that of the size of blob which noise could most easily raise.
    """
    sensitivity = likelihood.model.projection.sensitivity
    weights = sensitivity * anatomy.body
    levels = [np.average(np.sqrt(image / anatomy.filled), weights=weights) ** 2 for image in images]
    reference = per_tracer(np.array(levels)) * anatomy.filled * (sensitivity > 0)
    slopes = 2 * np.sqrt(reference) * np.sqrt(images)
    found = []
    for blobs in _blobs(anatomy.body):
        changes = [slopes * blobs * per_tracer(only) for only in np.eye(len(images))]
        found.append(likelihood.information(images, changes) / anatomy.body.sum())
    single, *larger = found
    information = max(larger, key=np.trace)
    return Counts(reference, information, max(float(np.trace(single) / max(np.trace(information), 1e-30)), 1) ** 0.5)


def _blobs(body: np.ndarray) -> Iterator[np.ndarray]:
    """For each size, a blob on every voxel of the body, with a height of one over the square of its sigma.

    Their signs are random, so the information about their sum is the sum of that about each.
    """
    from scipy.ndimage import gaussian_filter

    draws = rng.uniforms(rng.key_of("blobs"), np.arange(body.size)).reshape(body.shape)
    signs = np.where(draws < 0.5, np.float32(-1), np.float32(1)) * body
    yield signs / _VOXEL_SIGMA**2
    for sigma in _BLOB_SIGMAS_VOXELS:
        yield gaussian_filter(signs, sigma, mode="constant") * ROOT_TWO_PI**3 * sigma
