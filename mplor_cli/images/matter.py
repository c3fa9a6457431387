"""The attenuating matter in the scanner, from the phantom or from a map."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.events.phantom_images import density_map
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.scan import placed_phantom
from mplor_cli.simulation.world import Voxels, reach_mm
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Projector

_VOXEL_MM = 4.0
_AIR = 0.02  # relative to water


@dataclass(frozen=True)
class Matter:
    grid: Grid
    density: np.ndarray  # relative to water
    source: str | None = None  # a map's path
    centre_mm: np.ndarray | None = None  # and where its middle stands

    @property
    def radius_mm(self) -> float:
        return self.grid.shape[0] * self.grid.voxel_mm / 2

    @property
    def reach_mm(self) -> tuple[float, float]:
        """From the axis and along it. Both are zero if there is none."""
        return Voxels(self.density > _AIR, self.grid.affine).reach_mm()

    @property
    def is_symmetric(self) -> bool:
        """Under a quarter turn and reflections, as a centred cylinder is."""
        images = (self.density[::-1], self.density[:, :, ::-1], self.density.swapaxes(0, 1))
        return all(np.abs(image - self.density).sum() <= 0.01 * self.density.sum() for image in images)

    @cached_property
    def _through(self) -> tuple[Projector, np.ndarray]:
        projector = Projector(self.grid, self.radius_mm)
        return projector, projector.pad(self.density * water_per_mm())

    def transmission(self, lines: Events) -> np.ndarray:
        """The share of 511 keV photons that pass along each line."""
        projector, per_mm = self._through
        return np.exp(-projector.forward(lines, per_mm))

    def on(self, grid: Grid) -> np.ndarray:
        return Volume(self.density, self.grid.affine, None).on(grid)


def _grid(radius_mm: float, half_length_mm: float) -> Grid:
    voxel_mm = min(_VOXEL_MM, max(radius_mm / 20, half_length_mm / 200, 0.25))  # finer for a mouse
    return Grid.covering(Fov(radius_mm=radius_mm + voxel_mm, length_mm=2 * (half_length_mm + voxel_mm)), voxel_mm)


def matter_of(config: Config) -> Matter:
    source = config.reconstruct.attenuation
    if source == "phantom" and config.phantom is None:
        warn("no phantom and no reconstruct.attenuation map, so the image is not corrected for attenuation")
    volume = None if source == "none" else density_map(config, None if source == "phantom" else source)
    if volume is None:
        return _water(placed_phantom(config).water if source == "phantom" and config.phantom else ())
    density, path = volume.values, config.phantom.attenuation if config.phantom and source == "phantom" else source
    radius_mm, half_mm = Voxels(density > _AIR, volume.affine).reach_mm()
    nearest_mm = np.abs(Voxels(density > _AIR, volume.affine).centres_mm()[:, 2]).min()
    widest_mm, longest_mm = (max(getattr(fov, key) for fov in (config.fov, Fov())) for key in Fov.AUTOMATIC)
    if radius_mm > 3 * widest_mm + 2 * _VOXEL_MM or nearest_mm > longest_mm / 2:
        raise InputError(
            f"{path}: its matter lies far outside the FOV; its header must give the scanner's x, y, z in mm, or "
            "else set images.frame: centred, or images.centre_mm"
        )
    grid = _grid(radius_mm, min(half_mm, 2 * longest_mm))
    return Matter(grid, volume.on(grid), path, volume.centre_mm if path else None)


def _water(shapes: tuple[Shape, ...]) -> Matter:
    grid = _grid(*reach_mm(shapes))
    centres_mm, density = grid.centres_mm(), np.zeros(grid.shape, np.float32)
    for offset in itertools.product((-0.25, 0.25), repeat=3):
        points_mm = centres_mm + np.multiply(offset, grid.voxel_mm)
        density += np.any([shape.contains(points_mm) for shape in shapes], axis=0) / np.float32(8)
    return Matter(grid, density)
