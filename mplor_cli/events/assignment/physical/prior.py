"""Activity images as priors on the annihilation point."""

import math

import numpy as np

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.events.assignment.physical.model import Prior, Setting
from mplor_cli.setup.config.reconstruct import Fov

#: The side of a prior's voxels, unless the FOV is too large for that.
VOXEL_MM = 6.0
#: The voxels grow so that about this many span the FOV at most.
_MOST_VOXELS_ACROSS = 100
#: This share of the activity is spread evenly, so that no LOR is impossible.
FLAT_SHARE = 0.02


def flat_prior(fov: Fov) -> Prior:
    """A uniform prior, on a grid that covers the FOV with an odd number of voxels along each axis."""
    sizes_mm = (2 * fov.radius_mm, 2 * fov.radius_mm, fov.length_mm)
    voxel_mm = max(VOXEL_MM, max(sizes_mm) / _MOST_VOXELS_ACROSS)
    counts = [math.ceil(size_mm / voxel_mm) for size_mm in sizes_mm]
    shape = [count if count % 2 else count + 1 for count in counts]
    return Prior(np.ones(shape, np.float32), voxel_mm)


def prior_from_counts(counts: np.ndarray, setting: Setting) -> Prior:
    """Make a prior from an activity image on the grid of `flat_prior`, smoothed by how far a LOR can miss its decay."""
    from scipy.ndimage import gaussian_filter

    voxel_mm = flat_prior(setting.fov).voxel_mm
    miss_mm = max(setting.resolution.position_fwhm_mm) / FWHM_PER_SIGMA
    sigma_mm = math.hypot(miss_mm, setting.smear_mm, voxel_mm / 2)
    smooth = gaussian_filter(counts, sigma_mm / voxel_mm, mode="constant")
    fov_voxels = math.pi * setting.fov.radius_mm**2 * setting.fov.length_mm / voxel_mm**3
    values = FLAT_SHARE + (1 - FLAT_SHARE) * smooth * fov_voxels / max(smooth.sum(), 1e-30)
    return Prior(values.astype(np.float32), voxel_mm)
