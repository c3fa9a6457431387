"""Keep the object of an attenuation map, without the scanner around it or the noise in its air.

A density here is the attenuation relative to water.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import AIR_DENSITY
from mplor_cli.io.crystal_table import read_crystals
from mplor_cli.io.placement import directions_of
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.scanners import Scanner

#: Matter that is denser than this, relative to water, can hold activity, as lung does.
SOLID = 0.1
#: No noise in air reaches this density: it is seven times the 50 HU of a low-dose CT or a micro-CT.
_ABOVE_NOISE = 0.35
#: A faint piece that stands alone, with less than this share of the mass, changes no image.
_LEAST_MASS_SHARE = 1e-3
#: Tissue and plastic are lighter than this, relative to water, and every scintillator in use is heavier.
_DENSEST_TISSUE = 3.0
#: A scanner's covers stay outside this share of the bore's radius, so a piece that comes within it is the object.
_WELL_INSIDE_SHARE = 0.8
#: Crystals form a ring if the nearest to the axis has this share of the farthest's radius, as in a hexagon of layers.
_RING_SHARE = 0.7


class ScannerBore(NamedTuple):
    """The room that a scanner leaves for the object."""

    radius_mm: float = math.inf
    half_length_mm: float = math.inf
    #: The crystals' centres, (n, 3), only if they form no ring, as in a helmet.
    crystals_mm: np.ndarray | None = None
    #: How far each of those crystals reaches from its centre: half its diagonal.
    crystal_reach_mm: float = 0.0

    @classmethod
    def of(cls, scanner: Scanner | None) -> Self:
        """The bore of a scanner. With no scanner it has no limits."""
        if scanner is None:
            return cls()
        if scanner.lut is None:
            return cls(scanner.inner_radius_mm, scanner.length_mm / 2)
        centres_mm = read_crystals(scanner, []).centre_mm
        radii_mm = np.hypot(centres_mm[:, 0], centres_mm[:, 1])
        half_length_mm = float(np.abs(centres_mm[:, 2]).max())
        if radii_mm.min() > _RING_SHARE * radii_mm.max():
            depth_mm = scanner.crystal_mm[2]
            return cls(float(radii_mm.min()) - depth_mm / 2, half_length_mm)
        return cls(float(radii_mm.max()), half_length_mm, centres_mm, math.hypot(*scanner.crystal_mm) / 2)

    def cleared(self, density: Volume) -> np.ndarray:
        """The map's values, with zero in each voxel that is not wholly inside the bore's radius.

        If the crystals form no ring, matter that is denser than tissue is also removed within their reach.
        """
        half_voxel_mm = np.linalg.norm(density.affine[:2, :3], axis=0) / 2
        is_inside = _radii_mm(density) + np.linalg.norm(half_voxel_mm) <= self.radius_mm
        values = density.values * is_inside
        if self.crystals_mm is not None:
            from scipy.spatial import KDTree

            dense_voxels = np.argwhere(values > _DENSEST_TISSUE)
            dense_mm = dense_voxels @ density.affine[:3, :3].T + density.affine[:3, 3]
            distances_mm, _ = KDTree(self.crystals_mm).query(dense_mm)
            crystal_voxels = dense_voxels[distances_mm <= self.crystal_reach_mm]
            values[tuple(crystal_voxels.T)] = 0
        return np.asarray(values)

    def share_beyond(self, density: Volume) -> float:
        """The share of the object's mass that lies beyond the bore's radius, and so would be in the detector.

        Only the part within the scanner's length counts, since beyond its ends the object may be wider.
        """
        from scipy.ndimage import label

        radii_mm = _radii_mm(density)
        values = density.values
        within_length = np.abs(_coordinate_mm(density, 2)) < self.half_length_mm
        tissue = (values > SOLID) & (values < _DENSEST_TISSUE) & within_length
        beyond = radii_mm > self.radius_mm
        if not (tissue & beyond).any():
            return 0.0
        pieces, count = label(tissue)
        is_object = np.zeros(count + 1, bool)
        is_object[pieces[tissue & (radii_mm < _WELL_INSIDE_SHARE * self.radius_mm)]] = True
        body = is_object[pieces]
        return float(values[body & beyond].sum() / values[body].sum()) if body.any() else 0.0


def _coordinate_mm(volume: Volume, axis: int) -> np.ndarray:
    """One coordinate of the voxels' centres, in a shape that broadcasts to the image's."""
    *steps_mm, start_mm = volume.affine[axis].tolist()
    indices = np.ix_(*(np.arange(size, dtype=np.float32) for size in volume.values.shape))
    # An index that does not move this coordinate is left out, which keeps the result small.
    offsets_mm = (index * step_mm for index, step_mm in zip(indices, steps_mm, strict=True) if step_mm)
    return np.asarray(start_mm + sum(offsets_mm))


def _radii_mm(volume: Volume) -> np.ndarray:
    """The distance of the voxels' centres from the scanner's axis, in a shape that broadcasts to the image's."""
    return np.asarray(np.hypot(_coordinate_mm(volume, 0), _coordinate_mm(volume, 1)))


def solid(density: np.ndarray) -> np.ndarray:
    """A mask of the voxels that can hold activity: those above SOLID, or above half the peak if that is lower."""
    return np.asarray(density > min(SOLID, density.max() / 2))


def without_noise(density: np.ndarray) -> np.ndarray:
    """Set a map's air, with its noise, to zero.

    Foam stays, since it fills whole blocks of voxels and noise does not.
    """
    from scipy.ndimage import label, maximum_filter, minimum_filter

    above_air = density > AIR_DENSITY
    # The two filters keep only those voxels that are part of a full block of 3 x 3 x 3.
    matter = above_air & (solid(density) | maximum_filter(minimum_filter(above_air, 3), 3))
    if not matter.any():
        return np.zeros_like(density)
    pieces, count = label(matter)
    masses = np.bincount(pieces[matter], density[matter], count + 1)
    is_real = masses > _LEAST_MASS_SHARE * masses.sum()
    is_real[pieces[density > _ABOVE_NOISE]] = True
    # The voxels next to a piece hold the rest of its edge.
    return np.asarray(density * (above_air & maximum_filter(is_real[pieces], 3)))


def is_cut(density: Volume) -> bool:
    """Whether the matter reaches the map's first or last plane along z, so that the body may go on beyond it."""
    directions = directions_of(density.affine)
    axis_along_z = int(np.abs(directions[2]).argmax())
    end_planes = solid(density.values).take([0, -1], axis=axis_along_z)
    return bool(end_planes.any())
