"""What the positron's range does to the model: it blurs the image, and some positrons leave the object."""

import math
from functools import partial

import numpy as np

from mplor_cli.attenuation.cleaning import solid
from mplor_cli.base import rng
from mplor_cli.images.corrections.attenuation import AttenuationMap
from mplor_cli.images.field import Field
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import cached
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.simulation.physics.positrons import stops_mm
from mplor_cli.simulation.physics.world import Medium, mapped_medium, water_medium
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.psf import Gaussians, gaussians_of, miss_counts

#: Hardly any positron gets further than this many times its isotope's mean range.
_REACH = 3.0
#: Positrons that are followed from each voxel near the surface, which gives its share to 3% at worst; and in all.
_FROM_A_VOXEL = 256
_MOST_POSITRONS = 8_000_000
_BATCH = 125_000
_LEAST_SHARE = 0.05  # a voxel of which less is seen would be all noise


def _positron_shares(tracer: Tracer) -> dict[Isotope, float]:
    positrons = {isotope: own * isotope.positron_fraction for isotope, own in tracer.isotopes.items()}
    return {isotope: own / max(sum(positrons.values()), 1e-30) for isotope, own in positrons.items()}


def range_in_water(tracer: Tracer, good_mm: float) -> Gaussians:
    """How far from its decay a tracer's positron stops, of those whose LORs then pass within `good_mm` of it."""
    counts = 0
    starts_mm = np.zeros((_BATCH, 3))
    for isotope, share in _positron_shares(tracer).items():
        across_mm = np.abs(stops_mm(water_medium([], []), isotope, starts_mm, rng.key_of("range"))[:, :2])
        counts += miss_counts(across_mm, share * (np.hypot(*across_mm.T) <= good_mm), good_mm)
    return gaussians_of(np.asarray(counts + np.transpose(counts)), good_mm)


def _escaping(
    medium: Medium, isotope: Isotope, within: AttenuationMap, voxel_mm: float, count: int, centres_mm: np.ndarray
) -> np.ndarray:
    """The share that leaves the matter, of `count` positrons from each of some voxels."""
    key = rng.key_of("escape", *centres_mm[:1].tolist())
    offsets = rng.uniforms(key, np.arange(len(centres_mm) * count * 3)).reshape(-1, count, 3) - 0.5
    points_mm = (centres_mm[:, None] + offsets * voxel_mm).reshape(-1, 3).astype(np.float32)
    leaves = np.isnan(stops_mm(medium, isotope, points_mm, rng.key_of(int(key)))[:, 0])
    weights = within.density.ravel()[within.grid.voxel_of(points_mm)] + 1e-9
    return np.asarray(np.average(leaves.reshape(-1, count), 1, weights.reshape(-1, count)))


def staying_share(field: Field, tracer: Tracer, grid: Grid, within: AttenuationMap) -> np.ndarray:
    """For each voxel, the share of a tracer's positrons that annihilate in the object. In air it is taken as one.

    Inside a voxel the activity is spread as the density of `within` is.
    """
    maps = [(one.grid, one.density) for one in (field.attenuation, within)]
    return cached(partial(_staying, field, tracer, grid, within), __name__, list(tracer.isotopes.items()), grid, maps)


def _staying(field: Field, tracer: Tracer, grid: Grid, within: AttenuationMap) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    attenuation = field.attenuation
    share = np.ones(grid.shape, np.float32)
    density = attenuation.on(grid)
    depth_mm = (distance_transform_edt(solid(density)) - 1) * grid.voxel_mm * density
    medium = mapped_medium(attenuation.density, attenuation.grid.voxel_mm)
    for isotope, weight in _positron_shares(tracer).items():
        near = (density > 0) & (depth_mm < _REACH * isotope.positron_range_mm)
        centres_mm = np.argwhere(near) * grid.voxel_mm + grid.affine[:3, 3]
        spread = min(2 * isotope.positron_range_mm / grid.voxel_mm, 1)  # a small share has a small variance
        count = max(int(spread * min(_MOST_POSITRONS / max(len(centres_mm), 1), _FROM_A_VOXEL)), 8)
        batches = np.array_split(centres_mm, math.ceil(len(centres_mm) * count / _BATCH) or 1)
        escaping = partial(_escaping, medium, isotope, within, grid.voxel_mm, count)
        share[near] -= weight * np.concatenate(list(field.resources.map(escaping, batches)))
    return np.maximum(share, _LEAST_SHARE)
