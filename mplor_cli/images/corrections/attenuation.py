"""A: the attenuation map, from the phantom or from the user's image."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mplor_cli.attenuation.cleaning import ScannerBore, is_cut, solid
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import AIR_DENSITY
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.phantom_images import density_map, resampled_image
from mplor_cli.simulation.physics.world import Voxels, reach_mm
from mplor_cli.simulation.scan import placed_phantom
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.mirrors import NO_MIRRORS, Mirrors
from mplor_cli.tomography.projector import Projector

#: The map has this many voxels in the object's radius, and none over 4 mm: that much water takes 4% of the pairs.
_VOXELS_IN_RADIUS = 20
_LARGEST_VOXEL_MM = 4.0
_POSITRON_RANGE_MM = 5.0  # the mean distance that Rb-82's go, which is the longest


@dataclass(frozen=True)
class Transmission:
    projector: Projector
    per_mm: np.ndarray  # padded

    def __call__(self, lines: Events) -> np.ndarray:
        """The share of 511 keV photons that pass along each line."""
        return np.exp(-self.projector.forward(lines, self.per_mm))


@dataclass(frozen=True)
class AttenuationMap:
    grid: Grid
    density: np.ndarray  # relative to water
    source: str | None = None  # a map's path
    centre_mm: np.ndarray | None = None  # and where its middle stands
    is_cut: bool = False  # whether matter reaches an end of a user's map along z, so that the body may go on
    _on: dict[Grid, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def reach_mm(self) -> tuple[float, float]:
        """How far the matter extends from the axis, and along it. Both are zero if there is none."""
        return Voxels(self.density > AIR_DENSITY, self.grid.affine).reach_mm()

    def solid(self, grid: Grid) -> np.ndarray:
        """The voxels of a grid that can hold activity."""
        return solid(self.on(grid))

    def near(self, grid: Grid, blur_mm: float) -> np.ndarray:
        """The voxels of a grid in which an image with this blur's sigma can show the object's activity."""
        from scipy.ndimage import distance_transform_edt

        reach_mm = max(1.01 * grid.voxel_mm, 0.8 * blur_mm, _POSITRON_RANGE_MM)
        return np.asarray(distance_transform_edt(~self.solid(grid)) * grid.voxel_mm <= reach_mm)

    def through(self, mirrors: Mirrors) -> Transmission:
        projector = Projector(self.grid, self.grid.half[0] * self.grid.voxel_mm)
        return Transmission(projector, projector.pad(mirrors.unfolded(np.float32(water_per_mm()) * self.density)))

    @cached_property
    def transmission(self) -> Transmission:
        return self.through(NO_MIRRORS)

    def on(self, grid: Grid) -> np.ndarray:
        """The density on another grid. It must not be changed."""
        if grid not in self._on:
            self._on[grid] = Volume(self.density, self.grid.affine, None).on(grid)
        return self._on[grid]


def _grid(radius_mm: float, half_length_mm: float) -> Grid:
    voxel_mm = min(_LARGEST_VOXEL_MM, max(radius_mm, half_length_mm / 10, 5.0) / _VOXELS_IN_RADIUS)
    return Grid.covering(Fov(radius_mm=radius_mm + voxel_mm, length_mm=2 * (half_length_mm + voxel_mm)), voxel_mm)


def attenuation_of(config: Config) -> AttenuationMap:
    source = config.reconstruct.attenuation
    scan = config.reconstruct.normalization
    if scan and source not in ("phantom", "none"):
        warn(f"{source} does not correct the image: a normalisation scan brings its cylinder's attenuation")
    if source == "phantom" and config.phantom is None and not scan:
        warn("no phantom and no reconstruct.attenuation map, so the image is not corrected for attenuation")
    volume = None if source == "none" else density_map(config, None if source == "phantom" else source)
    if volume is None:
        return water_in(placed_phantom(config).water if source == "phantom" and config.phantom else ())
    density = volume.values
    path = config.phantom.attenuation if config.phantom and source == "phantom" else source
    radius_mm, half_mm = Voxels(density > AIR_DENSITY, volume.affine).reach_mm()
    nearest_mm = np.abs(Voxels(density > AIR_DENSITY, volume.affine).centres_mm()[:, 2]).min()
    widest_mm, longest_mm = (max(getattr(fov, key) for fov in (config.fov, Fov())) for key in Fov.AUTOMATIC)
    if radius_mm > 3 * widest_mm + 2 * _LARGEST_VOXEL_MM or nearest_mm > longest_mm / 2:
        raise InputError(
            f"{path}: its matter lies far outside the FOV; its header must give the scanner's x, y, z in mm, or "
            "else set images.frame: centred, or images.centre_mm"
        )
    grid = _grid(radius_mm, min(half_mm, 2 * longest_mm))
    if path is None:
        return AttenuationMap(grid, volume.on(grid))
    return AttenuationMap(
        grid, resampled_image(volume, grid, ScannerBore.of(config.scanner)), path, volume.centre_mm, is_cut(volume)
    )


def water_in(shapes: tuple[Shape, ...]) -> AttenuationMap:
    grid = _grid(*reach_mm(shapes))
    centres_mm = grid.centres_mm()
    density = np.zeros(grid.shape, np.float32)
    for offset in itertools.product((-0.25, 0.25), repeat=3):
        points_mm = centres_mm + np.multiply(offset, grid.voxel_mm)
        density += np.any([shape.contains(points_mm) for shape in shapes], axis=0) / np.float32(8)
    return AttenuationMap(grid, density)
