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
#: Up to this many positrons are followed from each voxel near the surface, which gives its share to 3% at worst.
_FROM_A_VOXEL = 256
#: At least this many are followed from each such voxel.
_LEAST_FROM_A_VOXEL = 8
#: Fewer are followed from each voxel if there would be more than this many in all.
_MOST_POSITRONS = 8_000_000
#: Positrons are followed about this many at a time. One batch gives an isotope's range in water.
_BATCH = 125_000
_LEAST_SHARE = 0.05  # a voxel of which less is seen would be all noise


def _positron_shares(tracer: Tracer) -> dict[Isotope, float]:
    """Each isotope's share of a tracer's positrons."""
    positrons = {isotope: share * isotope.positron_fraction for isotope, share in tracer.isotopes.items()}
    total = max(sum(positrons.values()), 1e-30)
    return {isotope: per_decay / total for isotope, per_decay in positrons.items()}


def range_in_water(tracer: Tracer, good_mm: float) -> Gaussians:
    """The blur from a tracer's positron range in water, as a mixture of Gaussians.

    It counts only the positrons whose LORs then pass within `good_mm` of their decay.
    """
    counts = 0
    starts_mm = np.zeros((_BATCH, 3))
    for isotope, share in _positron_shares(tracer).items():
        ends_mm = stops_mm(water_medium([], []), isotope, starts_mm, rng.key_of("range"))
        across_mm = np.abs(ends_mm[:, :2])  # by how much a LOR along z would miss the decay
        is_good = np.hypot(*across_mm.T) <= good_mm
        counts += miss_counts(across_mm, share * is_good, good_mm)
    return gaussians_of(np.asarray(counts + np.transpose(counts)), good_mm)  # the two directions are alike


def _escaping_share(
    medium: Medium, isotope: Isotope, within: AttenuationMap, voxel_mm: float, count: int, centres_mm: np.ndarray
) -> np.ndarray:
    """For voxels with these (n, 3) centres, the share of `count` positrons from each that leaves the matter.

    They start anywhere in their voxel, and are weighted by the density of `within` at that point.
    """
    key = rng.key_of("escape", *centres_mm[:1].tolist())  # each batch has random numbers of its own
    offsets_voxels = rng.uniforms(key, np.arange(len(centres_mm) * count * 3)).reshape(-1, count, 3) - 0.5
    points_mm = (centres_mm[:, None] + offsets_voxels * voxel_mm).reshape(-1, 3).astype(np.float32)
    leaves = np.isnan(stops_mm(medium, isotope, points_mm, rng.key_of(int(key)))[:, 0])
    weights = within.density.ravel()[within.grid.voxel_of(points_mm)] + 1e-9
    return np.asarray(np.average(leaves.reshape(-1, count), axis=1, weights=weights.reshape(-1, count)))


def staying_share(field: Field, tracer: Tracer, grid: Grid, within: AttenuationMap) -> np.ndarray:
    """For each voxel, the share of a tracer's positrons that annihilate in the object. In air it is taken as one.

    Inside a voxel the activity is spread as the density of `within` is.
    """
    maps = [(attenuation.grid, attenuation.density) for attenuation in (field.attenuation, within)]
    compute = partial(_simulate_staying_share, field, tracer, grid, within)
    return cached(compute, __name__, list(tracer.isotopes.items()), grid, maps)


def _positrons_per_voxel(isotope: Isotope, voxel_mm: float, voxels: int) -> int:
    """How many positrons to follow from each of this many voxels."""
    affordable = min(_MOST_POSITRONS / max(voxels, 1), _FROM_A_VOXEL)
    # Few escape from a voxel that is much larger than the range, and a small share has a small variance.
    needed_share = min(2 * isotope.positron_range_mm / voxel_mm, 1)
    return max(int(needed_share * affordable), _LEAST_FROM_A_VOXEL)


def _simulate_staying_share(field: Field, tracer: Tracer, grid: Grid, within: AttenuationMap) -> np.ndarray:
    """Compute `staying_share`, by following positrons from the voxels near the object's surface."""
    from scipy.ndimage import distance_transform_edt

    attenuation = field.attenuation
    share = np.ones(grid.shape, np.float32)
    density = attenuation.on(grid)
    depth_mm = (distance_transform_edt(solid(density)) - 1) * grid.voxel_mm * density  # in mm of water
    medium = mapped_medium(attenuation.density, attenuation.grid.voxel_mm)
    for isotope, positron_share in _positron_shares(tracer).items():
        near_surface = (density > 0) & (depth_mm < _REACH * isotope.positron_range_mm)
        centres_mm = np.argwhere(near_surface) * grid.voxel_mm + grid.affine[:3, 3]
        count = _positrons_per_voxel(isotope, grid.voxel_mm, len(centres_mm))
        batch_count = max(math.ceil(len(centres_mm) * count / _BATCH), 1)
        batches = np.array_split(centres_mm, batch_count)
        escaping = partial(_escaping_share, medium, isotope, within, grid.voxel_mm, count)
        share[near_surface] -= positron_share * np.concatenate(list(field.resources.map(escaping, batches)))
    return np.maximum(share, _LEAST_SHARE)
