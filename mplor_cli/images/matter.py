"""The attenuating matter in the scanner, from the phantom or from a NIfTI map."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.units import MM_PER_CM
from mplor_cli.io.volumes import Volume, read_image
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.scan import placed_phantom
from mplor_cli.simulation.world import reach_mm
from mplor_cli.tomography.grid import Grid

_VOXEL_MM = 4.0
_TISSUE_RANGE = (0.15, 3.0)  # of the median density of a map's matter, relative to water


@dataclass(frozen=True)
class Matter:
    grid: Grid
    density: np.ndarray  # relative to water

    @property
    def radius_mm(self) -> float:
        return self.grid.shape[0] * self.grid.voxel_mm / 2

    @property
    def is_symmetric(self) -> bool:
        """Under a quarter turn and reflections, as a centred cylinder is."""
        images = (self.density[::-1], self.density[:, :, ::-1], self.density.swapaxes(0, 1))
        return all(np.abs(image - self.density).sum() <= 0.01 * self.density.sum() for image in images)

    def on(self, grid: Grid) -> np.ndarray:
        return Volume(self.density, self.grid.affine, None).on(grid)


def _grid(radius_mm: float, half_length_mm: float) -> Grid:
    return Grid.covering(Fov(radius_mm=radius_mm + _VOXEL_MM, length_mm=2 * (half_length_mm + _VOXEL_MM)), _VOXEL_MM)


def matter_of(config: Config) -> Matter:
    source = config.reconstruct.attenuation
    if source == "phantom" and config.phantom is None:
        warn("no phantom and no reconstruct.attenuation map, so the image is not corrected for attenuation")
    if source in ("phantom", "none"):
        return _water(placed_phantom(config).water if source == "phantom" and config.phantom else (), config.fov)
    volume = read_image(Path(source))
    density = volume.values / np.float32(MM_PER_CM * water_per_mm())
    typical = float(np.median(density[density > density.max() / 10])) if density.max() > 0 else 0.0
    if not _TISSUE_RANGE[0] <= typical <= _TISSUE_RANGE[1]:
        raise InputError(
            f"{source}: its matter reads as {typical:.3g} times water; give attenuation at 511 keV in 1/cm, "
            f"where water is {MM_PER_CM * water_per_mm():.3f}"
        )
    filled_mm = np.argwhere(density > 0.02) @ volume.affine[:3, :3].T + volume.affine[:3, 3]
    radius_mm, half_mm = np.hypot(*filled_mm[:, :2].T).max(), np.abs(filled_mm[:, 2]).max()
    if radius_mm > 3 * config.fov.radius_mm or np.abs(filled_mm[:, 2]).min() > config.fov.length_mm / 2:
        raise InputError(
            f"{source}: its matter lies far outside the FOV; its affine must give the scanner's x, y, z in mm"
        )
    grid = _grid(
        max(radius_mm, config.fov.radius_mm), min(max(half_mm, config.fov.length_mm / 2), 2 * config.fov.length_mm)
    )
    return Matter(grid, Volume(density, volume.affine, None).on(grid))


def _water(shapes: tuple[Shape, ...], fov: Fov) -> Matter:
    radius_mm, half_mm = reach_mm(shapes)
    grid = _grid(max(radius_mm, fov.radius_mm), max(half_mm, fov.length_mm / 2))
    centres_mm, density = grid.centres_mm(), np.zeros(grid.shape, np.float32)
    for offset in itertools.product((-0.25, 0.25), repeat=3):
        points_mm = centres_mm + np.multiply(offset, grid.voxel_mm)
        density += np.any([shape.contains(points_mm) for shape in shapes], axis=0) / np.float32(8)
    return Matter(grid, density)
