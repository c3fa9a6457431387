"""The part of E that changes within a positron's range: the share of the positrons that stay in the object."""

import math

import numpy as np

from mplor_cli.base import rng
from mplor_cli.images.terms.attenuation import AttenuationMap
from mplor_cli.images.tracers import Tracer
from mplor_cli.simulation.positrons import escape_shares
from mplor_cli.simulation.world import mapped_medium
from mplor_cli.tomography.grid import Grid

#: Hardly any positron gets further than this many times its isotope's mean range.
_REACH = 3.0
#: Positrons that are followed from each voxel near the surface, which gives its share to 3% at worst; and in all.
_FROM_A_VOXEL, _MOST_POSITRONS = 256, 8_000_000
_BATCH = 500_000
_LEAST_SHARE = 0.05  # a voxel of which less is seen would be all noise


def staying_share(attenuation: AttenuationMap, tracer: Tracer, grid: Grid) -> np.ndarray:
    """For each voxel, the share of a tracer's positrons that annihilate in the object. In air it is taken as one."""
    from scipy.ndimage import distance_transform_edt

    density, share = attenuation.on(grid), np.ones(grid.shape, np.float32)
    inside = attenuation.solid(grid)
    depth_mm = (distance_transform_edt(inside) - 1) * grid.voxel_mm * density
    medium = mapped_medium(attenuation.density, attenuation.grid.voxel_mm)
    positrons = {isotope: own * isotope.positron_fraction for isotope, own in tracer.isotopes.items()}
    for isotope, weight in positrons.items():
        near = (density > 0) & (depth_mm < _REACH * isotope.positron_range_mm)
        centres_mm = np.argwhere(near) * grid.voxel_mm + grid.affine[:3, 3]
        count = int(np.clip(_MOST_POSITRONS / max(len(centres_mm), 1), 8, _FROM_A_VOXEL))
        escaped = np.zeros(len(centres_mm))
        for some in np.array_split(np.arange(len(centres_mm)), math.ceil(len(centres_mm) * count / _BATCH) or 1):
            key = rng.key_of("escape", *some[:1].tolist())
            within = rng.uniforms(key, np.arange(len(some) * count * 3)).reshape(-1, count, 3) - 0.5
            points_mm = (centres_mm[some, None] + within * grid.voxel_mm).reshape(-1, 3)
            escaped[some] = (
                escape_shares(medium, isotope, points_mm, rng.key_of(int(key))).reshape(-1, count).mean(axis=1)
            )
        share[near] -= escaped * weight / max(sum(positrons.values()), 1e-30)
    return np.maximum(share, _LEAST_SHARE)
