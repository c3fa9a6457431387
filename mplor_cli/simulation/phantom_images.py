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

#: A density map gets coarser voxels than its own if it would need more than about so many along an axis.
_MOST_VOXELS_ACROSS = 320


def _body_images(name: str) -> tuple[Voxels, Volume]:
    """A built-in body's two images: where it is filled with activity, and its density relative to water."""
    body = BODIES[name]
    grid = Grid(body.shape, body.voxel_mm)
    centres_mm = grid.centres_mm()
    return Voxels(body.filled(centres_mm), grid.affine), Volume(body.density(centres_mm), grid.affine, None)


def density_map(config: Config, path: str | None = None) -> Volume | None:
    """The density relative to water, from the map at `path`, or else from the phantom's map or its body.

    It is None if there is no such image, as for a phantom that is only a set of shapes.
    """
    phantom = config.phantom
    if not path and phantom:
        path = phantom.attenuation
    if path:
        return read_map(path, config.images, ScannerBore.of(config.scanner))
    if phantom and phantom.body:
        _, density = _body_images(phantom.body)
        return density
    return None


def resampled_image(density: Volume, grid: Grid, bore: ScannerBore) -> np.ndarray:
    """Resample a density map onto a grid. Its edge spreads a little, but not beyond the bore."""
    return bore.cleared(Volume(density.on(grid), grid.affine, None))


def _on_cubes(volume: Volume, bore: ScannerBore) -> tuple[np.ndarray, float]:
    """Resample a density map onto centred cubes as fine as its own voxels. Returns it, and the cubes' size in mm."""
    filled = Voxels(volume.values, volume.affine)
    finest_mm = float(np.linalg.norm(volume.affine[:3, :3], axis=0).min())
    halves_mm = np.abs(filled.centres_mm()).max(axis=0) + finest_mm
    voxel_mm = max(finest_mm, 2 * float(halves_mm.max()) / _MOST_VOXELS_ACROSS)
    # An odd number of cubes if one of its voxels is centred on the axis, so that an aligned image is copied as it is.
    off_centre_voxels = np.abs((volume.affine[:3, 3] / voxel_mm + 0.5) % 1 - 0.5)
    is_odd = off_centre_voxels < 0.25
    shape = (2 * np.ceil(halves_mm / voxel_mm) + is_odd).astype(int)
    grid = Grid(tuple(shape.tolist()), voxel_mm)
    return resampled_image(volume, grid, bore), voxel_mm


def phantom_images(config: Config) -> PhantomImages:
    """Read or make the images of the config's phantom: each tracer's activity in Bq/mL, and the density."""
    phantom = config.phantom
    activities = {}
    assert phantom is not None
    tracers = list(config.isotopes) if config.tracers else TRACERS
    for tracer in tracers:
        if path := getattr(phantom, tracer):
            volume = read_image(Path(path), config.images)
            if volume.values.min() < 0:
                raise InputError(f"{path}: holds negative values; give the activity in Bq/mL")
            activities[tracer] = Voxels(volume.values, volume.affine)
        elif phantom.body:
            bq_per_ml = np.float32(config.simulate.background_bq_per_ml)
            filled = _body_images(phantom.body)[0]
            activities[tracer] = Voxels(bq_per_ml * filled.values, filled.affine)
    density = density_map(config)
    # Only the user's map is trimmed to the bore. A body that does not fit is refused later.
    bore = ScannerBore.of(config.scanner if phantom.attenuation else None)
    return PhantomImages(activities, _on_cubes(density, bore) if density else None)
