"""A quick look at where the events come from, with no correction and no assumption about the object."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, MEASURED, MULTIPLICITY, concat
from mplor_cli.base.units import tof_sigma_mm
from mplor_cli.images.data.packing import Packer
from mplor_cli.io.products import Product
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.first_image import Smoothed, first_image, smoothed_for_counts, weighted_quantile
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import Subset

#: These keep it under a second. The rows come from several stretches of the file, in case the activity moves.
_ROWS = 160_000
_STRETCHES = 16
_VOXELS_ACROSS = 56
_MOST_VOXELS_ALONG = 160
_UPDATES = 16
#: Of the typical level. The haze of scatter and randoms around a body stays below it, even with that noise.
_FAINT_SHARE = 0.3
_SPECKS_SHARE = 0.001


@dataclass(frozen=True)
class Preview:
    grid: Grid
    counts: np.ndarray  # events for each voxel, of the sample

    @cached_property
    def _smoothed(self) -> Smoothed:
        from scipy.ndimage import gaussian_filter

        return smoothed_for_counts(self.counts, partial(gaussian_filter, mode="constant"))

    @property
    def smooth(self) -> np.ndarray:
        """The counts, smoothed until their noise is small."""
        return self._smoothed.counts

    @property
    def sigma_mm(self) -> float:
        return self._smoothed.sigma_voxels * self.grid.voxel_mm

    @property
    def typical(self) -> float:
        """The level of `smooth` where half of the events are higher."""
        return self._smoothed.typical

    @property
    def active(self) -> np.ndarray:
        """Where there is more than the haze of scatter and randoms."""
        return np.asarray(self.smooth > _FAINT_SHARE * self.typical)

    @property
    def reach_mm(self) -> np.ndarray:
        """How far from the centre the activity goes along each axis, but for a few specks of noise."""
        active = self.counts * self.active
        places_mm = np.abs(self.grid.centres_mm()[active > 0])
        weights = active[active > 0]
        if not len(weights):
            return np.zeros(3)
        return np.array([weighted_quantile(own_mm, weights, 1 - _SPECKS_SHARE) for own_mm in places_mm.T])


def preview_of(file: Product, config: Config, highest_kev: tuple[float, float] | None = None) -> Preview:
    """The preview of a file. It takes one thread, so that it is the same to the last bit on any number of cores."""
    fov = config.fov
    tree = file.tree(COINCIDENCES)
    grid = Grid.covering(fov, max(2 * fov.radius_mm / _VOXELS_ACROSS, fov.length_mm / _MOST_VOXELS_ALONG))
    size = tree.rows if tree.rows <= _ROWS else _ROWS // _STRETCHES
    starts = [0] if size == tree.rows else np.linspace(0, tree.rows - size, _STRETCHES).astype(int).tolist()
    names = [name for name in tree.dtypes if name[:-1] in MEASURED or name in ("inputID", MULTIPLICITY)]
    events = Packer(config, highest_kev=highest_kev)(concat(tree.read(names, start, start + size) for start in starts))
    count = len(events.weight)
    step = 4 if count > _ROWS / 4 else 1
    subsets = [Subset([events.take(np.arange(first, count, step))], 1 / step) for first in range(step)]
    # Events that only graze the image pile up on its rim, so the rim lies outside what is kept.
    wider = Grid(tuple(size + 4 for size in grid.shape), grid.voxel_mm)
    radius_mm = fov.radius_mm + 2 * grid.voxel_mm
    projector = Projector(wider, radius_mm, tof_sigma_mm(config.resolution.typical_time_fwhm_ps))
    projection = Projection(projector, wider.inside(radius_mm).astype(np.float32))
    image = first_image(projection, count, subsets * (_UPDATES // step))
    return Preview(grid, grid.fitted(image) * grid.inside(fov.radius_mm))
