"""Activity images as priors on the annihilation point."""

import math

import numpy as np

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.events.assignment.physical.model import Prior, Setting
from mplor_cli.setup.config.schema import Fov

VOXEL_MM = 6.0
_MOST_VOXELS_ACROSS = 100
#: This share of the activity is spread evenly, so that no LOR is impossible.
FLAT_SHARE = 0.02


def flat_prior(fov: Fov) -> Prior:
    sizes_mm = (2 * fov.radius_mm, 2 * fov.radius_mm, fov.length_mm)
    voxel_mm = max(VOXEL_MM, max(sizes_mm) / _MOST_VOXELS_ACROSS)
    return Prior(np.ones([math.ceil(size / voxel_mm) | 1 for size in sizes_mm], np.float32), voxel_mm)


def prior_from_counts(counts: np.ndarray, setting: Setting) -> Prior:
    """A prior from activity on the grid of `flat_prior`, widened by how far a LOR can miss its decay."""
    from scipy.ndimage import gaussian_filter

    voxel_mm = flat_prior(setting.fov).voxel_mm
    miss_mm = max(setting.resolution.position_fwhm_mm) / FWHM_PER_SIGMA
    sigma_mm = math.hypot(miss_mm, setting.smear_mm, voxel_mm / 2)
    smooth = gaussian_filter(counts, sigma_mm / voxel_mm, mode="constant")
    fov_voxels = math.pi * setting.fov.radius_mm**2 * setting.fov.length_mm / voxel_mm**3
    values = FLAT_SHARE + (1 - FLAT_SHARE) * smooth * fov_voxels / max(smooth.sum(), 1e-30)
    return Prior(values.astype(np.float32), voxel_mm)
