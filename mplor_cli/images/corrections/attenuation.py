"""The attenuation A of the forward model: a map of the object's density, from the phantom or the user's image."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mplor_cli.attenuation.cleaning import ScannerBore, is_cut, solid
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import AIR_DENSITY
from mplor_cli.io.placement import Placement
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.phantom_images import density_map, resampled_image
from mplor_cli.simulation.physics.world import Voxels, reach_mm
from mplor_cli.simulation.scan import placed_phantom
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.mirrors import NO_MIRRORS, Mirrors
from mplor_cli.tomography.projector import Projector

#: The map has at least this many voxels in the object's radius, unless the object is very thin.
_VOXELS_IN_RADIUS = 20
#: No voxel of the map is larger than this: that much water takes 4% of the pairs.
_LARGEST_VOXEL_MM = 4.0
#: A thinner object gets the voxels of one with this radius.
_LEAST_RADIUS_MM = 5.0
_POSITRON_RANGE_MM = 5.0  # the mean distance that Rb-82's go, which is the longest


@dataclass(frozen=True)
class Transmission:
    """Gives the attenuation along lines through a map."""

    projector: Projector
    per_mm: np.ndarray  # the attenuation coefficient at 511 keV, padded for the projector

    def __call__(self, lines: Events) -> np.ndarray:
        """The share of 511 keV photons that pass along each line."""
        return np.exp(-self.projector.forward(lines, self.per_mm))


@dataclass(frozen=True)
class AttenuationMap:
    """The object's density, on a grid of its own."""

    grid: Grid
    density: np.ndarray  # (x, y, z), relative to water
    source: str | None = None  # the path of the user's map, if it came from one
    centre_mm: np.ndarray | None = None  # where the middle of the user's map stands
    placement: Placement | None = None  # the voxels of the user's map
    is_cut: bool = False  # whether matter reaches an end of a user's map along z, so that the body may go on
    _on_grids: dict[Grid, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def reach_mm(self) -> tuple[float, float]:
        """How far the matter extends from the axis, and along it. Both are zero if there is none."""
        return Voxels(self.density > AIR_DENSITY, self.grid.affine).reach_mm()

    def solid(self, grid: Grid) -> np.ndarray:
        """A mask of the voxels of a grid that can hold activity."""
        return solid(self.on(grid))

    def near(self, grid: Grid, blur_mm: float) -> np.ndarray:
        """A mask of the voxels of a grid in which an image with this blur's sigma can show the object's activity."""
        from scipy.ndimage import distance_transform_edt

        next_voxel_mm = 1.01 * grid.voxel_mm  # a little more than a voxel, against rounding
        reach_mm = max(next_voxel_mm, 0.8 * blur_mm, _POSITRON_RANGE_MM)
        distance_mm = distance_transform_edt(~self.solid(grid)) * grid.voxel_mm
        return np.asarray(distance_mm <= reach_mm)

    def through(self, mirrors: Mirrors) -> Transmission:
        """The transmission through the map, for each of a LOR's mirror images at once."""
        radius_mm = self.grid.half[0] * self.grid.voxel_mm
        projector = Projector(self.grid, radius_mm)
        per_mm = np.float32(water_per_mm()) * self.density
        return Transmission(projector, projector.pad(mirrors.unfolded(per_mm)))

    @cached_property
    def transmission(self) -> Transmission:
        """The transmission through the map, with no mirror images."""
        return self.through(NO_MIRRORS)

    def on(self, grid: Grid) -> np.ndarray:
        """The density on another grid. The array is shared, and must not be changed."""
        if grid not in self._on_grids:
            self._on_grids[grid] = Volume(self.density, self.grid.affine, None).on(grid)
        return self._on_grids[grid]


def _grid_around(radius_mm: float, half_length_mm: float) -> Grid:
    """The map's grid for an object that reaches so far, with a voxel to spare. A long, thin one gets larger voxels."""
    size_mm = max(radius_mm, half_length_mm / 10, _LEAST_RADIUS_MM)
    voxel_mm = min(_LARGEST_VOXEL_MM, size_mm / _VOXELS_IN_RADIUS)
    return Grid.covering(Fov(radius_mm=radius_mm + voxel_mm, length_mm=2 * (half_length_mm + voxel_mm)), voxel_mm)


def _grid_for_volume(volume: Volume, fov: Fov, path: str | None) -> Grid:
    """The map's grid for an image of density. It refuses one whose matter lies far outside the FOV."""
    matter = Voxels(volume.values > AIR_DENSITY, volume.affine)
    radius_mm, half_length_mm = matter.reach_mm()
    nearest_z_mm = np.abs(matter.centres_mm()[:, 2]).min()
    paper_fov = Fov()
    fov_radius_mm = max(fov.radius_mm, paper_fov.radius_mm)
    fov_length_mm = max(fov.length_mm, paper_fov.length_mm)
    if radius_mm > 3 * fov_radius_mm + 2 * _LARGEST_VOXEL_MM or nearest_z_mm > fov_length_mm / 2:
        raise InputError(
            f"{path}: its matter lies far outside the FOV; its header must give the scanner's x, y, z in mm, or "
            "else set images.frame: centred, or images.centre_mm"
        )
    return _grid_around(radius_mm, min(half_length_mm, 2 * fov_length_mm))


def attenuation_of(config: Config) -> AttenuationMap:
    """The map that `reconstruct.attenuation` names: the phantom's, a file's, or an empty one."""
    source = config.reconstruct.attenuation
    normalization_scan = config.reconstruct.normalization
    is_from_phantom = source == "phantom"
    if normalization_scan and source not in ("phantom", "none"):
        warn(f"{source} does not correct the image: a normalisation scan brings its cylinder's attenuation")
    if is_from_phantom and config.phantom is None and not normalization_scan:
        warn("no phantom and no reconstruct.attenuation map, so the image is not corrected for attenuation")
    if source == "none":
        return water_in(())
    volume = density_map(config, None if is_from_phantom else source)
    if volume is None:
        return water_in(placed_phantom(config).water if is_from_phantom and config.phantom else ())
    path = config.phantom.attenuation if config.phantom and is_from_phantom else source
    grid = _grid_for_volume(volume, config.fov, path)
    if path is None:
        return AttenuationMap(grid, volume.on(grid))
    density = resampled_image(volume, grid, ScannerBore.of(config.scanner))
    return AttenuationMap(grid, density, path, volume.centre_mm, volume.placement(), is_cut(volume))


def water_in(shapes: tuple[Shape, ...]) -> AttenuationMap:
    """The map of some shapes that are filled with water. Each voxel is sampled at eight points."""
    grid = _grid_around(*reach_mm(shapes))
    centres_mm = grid.centres_mm()
    density = np.zeros(grid.shape, np.float32)
    for offset_voxels in itertools.product((-0.25, 0.25), repeat=3):
        points_mm = centres_mm + np.multiply(offset_voxels, grid.voxel_mm)
        density += np.any([shape.contains(points_mm) for shape in shapes], axis=0) / np.float32(8)
    return AttenuationMap(grid, density)
