"""The parts of a phantom that are in voxels: from the user's images, or a NEMA body."""

from pathlib import Path

import numpy as np

from mplor_cli.attenuation.cleaning import ScannerBore
from mplor_cli.attenuation.reading import read_map
from mplor_cli.base.errors import InputError
from mplor_cli.io.volumes import Volume, read_image
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import BODIES
from mplor_cli.setup.tracers import TRACERS
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.simulation.scan import PhantomImages
from mplor_cli.tomography.grid import Grid

_MOST_VOXELS_ACROSS = 320


def _of_body(name: str) -> tuple[Voxels, Volume]:
    """Where a body is filled, and its density."""
    body = BODIES[name]
    grid = Grid(body.shape, body.voxel_mm)
    return Voxels(body.filled(at_mm := grid.centres_mm()), grid.affine), Volume(body.density(at_mm), grid.affine, None)


def density_map(config: Config, path: str | None = None) -> Volume | None:
    """Relative to water: the map at `path`, or else the phantom's, if it is no set of shapes."""
    phantom = config.phantom
    if path := path or (phantom.attenuation if phantom else None):
        return read_map(path, config.images, ScannerBore.of(config.scanner))
    return _of_body(phantom.body)[1] if phantom and phantom.body else None


def resampled_image(density: Volume, grid: Grid, bore: ScannerBore) -> np.ndarray:
    """A map on another grid. Its edge spreads a little, but not beyond the bore."""
    return bore.cleared(Volume(density.on(grid), grid.affine, None))


def _on_cubes(volume: Volume, bore: ScannerBore) -> tuple[np.ndarray, float]:
    """A map on a centred grid, in cubes as fine as its own voxels."""
    filled = Voxels(volume.values, volume.affine)
    finest_mm = float(np.linalg.norm(volume.affine[:3, :3], axis=0).min())
    halves_mm = np.abs(filled.centres_mm()).max(axis=0) + finest_mm
    voxel_mm = max(finest_mm, 2 * float(halves_mm.max()) / _MOST_VOXELS_ACROSS)
    # An odd number of cubes if one of its voxels is centred on the axis, so that an aligned image is copied as it is
    odd = np.abs((volume.affine[:3, 3] / voxel_mm + 0.5) % 1 - 0.5) < 0.25
    grid = Grid(tuple((2 * np.ceil(halves_mm / voxel_mm) + odd).astype(int).tolist()), voxel_mm)
    return resampled_image(volume, grid, bore), voxel_mm


def phantom_images(config: Config) -> PhantomImages:
    phantom = config.phantom
    activities = {}
    assert phantom is not None
    for tracer in config.isotopes if config.tracers else TRACERS:
        if path := getattr(phantom, tracer):
            volume = read_image(Path(path), config.images)
            if volume.values.min() < 0:
                raise InputError(f"{path}: holds negative values; give the activity in Bq/mL")
            activities[tracer] = Voxels(volume.values, volume.affine)
        elif phantom.body:
            level = np.float32(config.simulate.background_bq_per_ml)
            filled = _of_body(phantom.body)[0]
            activities[tracer] = Voxels(level * filled.values, filled.affine)
    density = density_map(config)
    bore = ScannerBore.of(
        config.scanner if phantom.attenuation else None
    )  # a body that does not fit is refused, not trimmed
    return PhantomImages(activities, _on_cubes(density, bore) if density else None)
