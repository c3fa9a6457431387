"""A quick look at where the events come from, with no correction and no assumption about the object."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, MEASURED, MULTIPLICITY, Table, concat
from mplor_cli.events.assignment.assigner import LOR_WEIGHTS
from mplor_cli.images.data.packing import Packer
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.first_image import Smoothed, first_image, smoothed_for_counts, weighted_quantile
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import Subset

# The next five constants keep the preview under a second.
#: At most this many of the file's rows are read.
_ROWS = 160_000
#: Those rows come from this many stretches of the file, in case the activity moves.
_STRETCHES = 16
_VOXELS_ACROSS = 56
_MOST_VOXELS_ALONG = 160
_UPDATES = 16

#: OSEM takes this many subsets if there are more than `_ROWS / _SUBSETS` events, and else one.
_SUBSETS = 4
#: Events that only graze an image pile up on its rim. So it is made this many voxels wider on each side, and then cut.
_RIM_VOXELS = 2
#: A voxel is active above this share of the typical level. The haze of scatter and randoms around a body stays below
#: it, even with the noise that the smoothing leaves.
_FAINT_SHARE = 0.3
#: This share of the active voxels' events may lie beyond `reach_mm` along each axis, as specks of noise.
_SPECKS_SHARE = 0.001


@dataclass(frozen=True)
class Preview:
    """An uncorrected image of a sample of the events, on a grid of large voxels."""

    grid: Grid
    counts: np.ndarray  # (x, y, z): the sample's events from each voxel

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
        """The sigma of the Gaussian filter that gave `smooth`."""
        return self._smoothed.sigma_voxels * self.grid.voxel_mm

    @property
    def typical(self) -> float:
        """The typical level of `smooth`: half of the events lie in higher voxels."""
        return self._smoothed.typical

    @property
    def active(self) -> np.ndarray:
        """A mask of the voxels that hold more than the haze of scatter and randoms."""
        return np.asarray(self.smooth > _FAINT_SHARE * self.typical)

    @property
    def reach_mm(self) -> np.ndarray:
        """How far from the centre the activity goes along each axis, (3,), but for a few specks of noise."""
        active_counts = self.counts * self.active
        distances_mm = np.abs(self.grid.centres_mm()[active_counts > 0])
        weights = active_counts[active_counts > 0]
        if not len(weights):
            return np.zeros(3)
        return np.array([weighted_quantile(along_mm, weights, 1 - _SPECKS_SHARE) for along_mm in distances_mm.T])


def _sampled_rows(file: ScanFiles, config: Config) -> Table:
    """All the prompt rows of a small file, or stretches that are spread evenly over a large one.

    A triple's chosen LOR stands for it, unless that was chosen with no energies and so may well be wrong.
    """
    count = file.rows(COINCIDENCES)
    if count <= _ROWS:
        size = count
        starts = [0]
    else:
        size = _ROWS // _STRETCHES
        starts = np.linspace(0, count - size, _STRETCHES).astype(int).tolist()
    per_event = ["inputID", MULTIPLICITY, *(() if config.has_energies else LOR_WEIGHTS)]
    names = [name for name in file.dtypes[COINCIDENCES] if name[:-1] in MEASURED or name in per_event]
    return concat(file.stretch(COINCIDENCES, names, start, start + size).read() for start in starts)


def preview_of(file: ScanFiles, config: Config, highest_kev: tuple[float, float] | None = None) -> Preview:
    """The preview of a file, or of its triples whose highest energy is in the range `highest_kev`.

    It takes one thread, so that it is the same to the last bit on any number of cores.
    """
    fov = config.fov
    voxel_mm = max(2 * fov.radius_mm / _VOXELS_ACROSS, fov.length_mm / _MOST_VOXELS_ALONG)
    grid = Grid.covering(fov, voxel_mm)

    packer = Packer(config, highest_kev=highest_kev)
    events = packer(_sampled_rows(file, config))
    count = len(events.weight)
    subset_count = _SUBSETS if count > _ROWS / _SUBSETS else 1
    subsets = [
        Subset([events.take(np.arange(first, count, subset_count))], share=1 / subset_count)
        for first in range(subset_count)
    ]

    wider = Grid(tuple(size + 2 * _RIM_VOXELS for size in grid.shape), grid.voxel_mm)
    radius_mm = fov.radius_mm + _RIM_VOXELS * grid.voxel_mm
    projector = Projector(wider, radius_mm, config.tof_sigma_mm)
    projection = Projection(projector, sensitivity=wider.inside(radius_mm).astype(np.float32))
    iterations = _UPDATES // subset_count
    image = first_image(projection, count, subsets * iterations)
    return Preview(grid, grid.cropped_or_padded(image) * grid.inside(fov.radius_mm))
