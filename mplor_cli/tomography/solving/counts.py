"""What the regulariser takes from the counts: each tracer's usual level, and how much the events tell about it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.objective import per_tracer

#: The updates of EM for the first images. They show the large organs, which is all that a level and a noise need.
_FIRST_UPDATES = 4
#: Air starts at this share of the body's level, since EM would never raise a voxel from zero.
_FIRST_AIR_SHARE = 0.02
#: The sigma of the Gaussian that smooths each of those updates.
_FIRST_SIGMA_VOXELS = 1.0
#: In one of those updates no voxel shrinks below this share.
_LEAST_UPDATE = 0.1
#: The sizes of the Gaussian blobs on which the noise is measured.
_BLOB_SIGMAS_VOXELS = (1.0, 2.0, 4.0)
#: A single voxel has the surface of a blob with a sigma of 0.36. But there are more of them, and their few events are
#: far from normal, so they count as if they had less.
_VOXEL_SIGMA = 0.3


class CountStatistics(NamedTuple):
    """The levels and the noise of a scan, which set the scales on which its images are regularised."""

    reference: np.ndarray  # (tracers, x, y, z): the decays per mL at which a root is one
    #: (tracers, tracers): the Fisher information about the roots in a blob, over the fourth power of the blob's sigma.
    #: Its root is the noise that pulls at a blob, for each unit of the blob's surface.
    information: np.ndarray
    #: How many times harder noise pulls at a single voxel, and at least one. More takes large voxels and sharp events.
    voxel_noise_ratio: float


def first_images(likelihood: Likelihood, anatomy: Anatomy) -> np.ndarray:
    """Rough (tracers, x, y, z) images in decays per mL, from a few smoothed updates of EM."""
    imaged = likelihood.model.projection.sensitivity > 0
    flat = np.where(anatomy.body, anatomy.filled, _FIRST_AIR_SHARE) * imaged
    images = likelihood.scaled_to_counts(np.stack([flat] * len(likelihood.tracers)))
    smoothed = gaussian_blur(imaged, _FIRST_SIGMA_VOXELS).forward
    sensitivities = [np.maximum(smoothed(sensitivity), 1e-30) for sensitivity in likelihood.sensitivity]
    for _ in range(_FIRST_UPDATES):
        _, gradients = likelihood(images)
        for image, gradient, sensitivity in zip(images, gradients, sensitivities, strict=True):
            image *= np.maximum(1 + smoothed(gradient) / sensitivity, _LEAST_UPDATE)
    return likelihood.scaled_to_counts(images)


def count_statistics(likelihood: Likelihood, anatomy: Anatomy, images: np.ndarray) -> CountStatistics:
    """Measure the levels and the noise of a scan, given its rough images.

    A level is the square of the mean root in the body, so that one hot organ does not decide it. The information is
    that of the size of blob which noise could most easily raise.
    """
    sensitivity = likelihood.model.projection.sensitivity
    weights = sensitivity * anatomy.body
    levels = [np.average(np.sqrt(image / anatomy.filled), weights=weights) ** 2 for image in images]
    reference = per_tracer(np.array(levels)) * anatomy.filled * (sensitivity > 0)

    slopes = 2 * np.sqrt(reference) * np.sqrt(images)  # the images' derivatives by the roots
    information_by_size = []
    for blobs in _blobs(anatomy.body):
        changes = [slopes * blobs * per_tracer(tracer_mask) for tracer_mask in np.eye(len(images))]
        information_by_size.append(likelihood.information(images, changes) / anatomy.body.sum())
    voxel_information, *blob_informations = information_by_size
    information = max(blob_informations, key=np.trace)
    information_ratio = float(np.trace(voxel_information) / max(np.trace(information), 1e-30))
    return CountStatistics(reference, information, max(information_ratio, 1) ** 0.5)


def _blobs(body: np.ndarray) -> Iterator[np.ndarray]:
    """Yield an image for each size of blob, the single voxel first. It has a blob on every voxel of the body.

    A blob's height is one over the square of its sigma. The signs are random, so the information about the blobs' sum
    is the sum of that about each.
    """
    from scipy.ndimage import gaussian_filter

    draws = rng.uniforms(rng.key_of("blobs"), np.arange(body.size)).reshape(body.shape)
    signs = np.where(draws < 0.5, np.float32(-1), np.float32(1)) * body
    yield signs / _VOXEL_SIGMA**2
    for sigma in _BLOB_SIGMAS_VOXELS:
        yield gaussian_filter(signs, sigma, mode="constant") * ROOT_TWO_PI**3 * sigma
