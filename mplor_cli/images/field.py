"""What all the images of a scan share: the grid, the object's attenuation, and the projection through it."""

import copy
import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.units import AIR_DENSITY, FWHM_PER_SIGMA
from mplor_cli.events.coincidences.list_rates import recorded_singles
from mplor_cli.images import cache_keys
from mplor_cli.images.corrections.attenuation import AttenuationMap, attenuation_of, water_in
from mplor_cli.images.corrections.normalization import Normalization
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import Record
from mplor_cli.physics.detector.blocks import block_count, block_shares
from mplor_cli.physics.detector.losses import live_share
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import smoother

MOST_VOXELS = 100_000_000  # 400 MB for each image in memory
#: The largest voxel, in radii of the FOV. With a larger one no voxel's centre would be inside.
_LARGEST_VOXEL_RADII = 1.4
#: Room around a large object, for its positrons and a map that is a little off. Rb-82's go 5 mm on average.
_MARGIN_MM = 15.0
#: A share of the object that may lie outside the FOV with no warning, as a couch's corners do.
_MOST_OUTSIDE_SHARE = 0.02
#: A cropped grid has this share of the FOV's radius to spare, which is two voxels of the coarse grid.
_CROP_MARGIN_SHARE = 2 / 15
#: A cropped grid is used only if it has at most this share of the whole grid's voxels.
_MOST_CROPPED_SHARE = 0.5
_LEAST_LIVE_SHARE = 0.01  # a block cannot have counted with less


def _image_fov(fov: Fov, attenuation: AttenuationMap, automatic: Collection[str]) -> Fov:
    """The FOV that the image covers.

    The `automatic` sizes only follow the bore. In a large one they shrink to the object, but not below the paper's.
    """
    radius_mm, half_length_mm = attenuation.reach_mm
    if not radius_mm:  # there is no object
        return fov
    needed_mm = {"radius_mm": radius_mm + _MARGIN_MM, "length_mm": 2 * (half_length_mm + _MARGIN_MM)}
    paper_fov = Fov()
    sizes_mm = fov.model_dump()
    for key in automatic:
        least_mm = max(math.ceil(needed_mm[key]), getattr(paper_fov, key))
        sizes_mm[key] = min(getattr(fov, key), least_mm)
    return Fov(**sizes_mm)


def _check_grid(grid: Grid, fov: Fov) -> None:
    """Refuse voxels that are too large for the FOV, or too many for the memory."""
    if grid.voxel_mm > fov.radius_mm * _LARGEST_VOXEL_RADII:
        raise ConfigError(f"reconstruct.voxel_mm is {grid.voxel_mm:g}, too large for the FOV ({fov}); lower it")
    if math.prod(grid.shape) > MOST_VOXELS:
        raise ConfigError(
            f"reconstruct.voxel_mm gives {grid.shape} voxels, and the limit is {MOST_VOXELS:,}; use larger ones"
        )


def _warn_if_beyond_fov(attenuation: AttenuationMap, fov: Fov) -> None:
    """Warn if much of the object's matter lies further from the axis than the FOV's radius."""
    density = attenuation.density
    beyond = ~attenuation.grid.inside(fov.radius_mm + 2 * attenuation.grid.voxel_mm)
    if density[beyond].sum() > _MOST_OUTSIDE_SHARE * density.sum():
        warn(
            f"the object reaches beyond fov.radius_mm, {fov.radius_mm:g} mm; any activity out there piles "
            "up inside and makes the image's values wrong, so widen the FOV to hold it"
        )


def _block_rates_per_s(record: Record, scanner: Scanner) -> np.ndarray:
    """Each block's mean rate of singles in a scan. With no summary of the singles, all blocks get the same."""
    count = block_count(scanner)
    if record.singles_summary:
        shares, _ = block_shares(record.singles_summary, scanner)
    else:
        shares = np.full(count, 1 / count)
    return np.asarray(shares * recorded_singles(record.counts) / record.seconds)


class Field:
    """One scanner, object and voxel grid, with the projection N A P that follows from them.

    The images cover `config.fov` on `whole_grid`. They are solved for on `grid`, which is smaller if it is cropped.
    """

    def __init__(self, config: Config, resources: Resources, automatic: Collection[str] = ()) -> None:
        """Set up an uncropped field. The FOV's keys that the user left open are named in `automatic`."""
        self.attenuation = attenuation_of(config)
        self.resources = resources
        config = config.model_copy(update={"fov": _image_fov(config.fov, self.attenuation, automatic)})
        self.config = config
        self.whole_grid = Grid.covering(config.fov, config.reconstruct.voxel_mm)
        self.grid = self.whole_grid
        _check_grid(self.grid, config.fov)
        self.normalization = Normalization(config, self.grid, resources)
        #: The object that the config describes. With none, simulations take a normalisation scan's cylinder.
        self.described_object = self.attenuation
        cylinder = self.normalization.cylinder
        if cylinder and not config.phantom and config.reconstruct.attenuation == "phantom":
            radius_mm = min(cylinder.radius_mm, config.fov.radius_mm)
            self.attenuation = water_in((Shape(radius_mm=radius_mm, length_mm=cylinder.length_mm),))
        #: The losses that simulated singles suffer. They hold no dead time until `with_detector` has the scan's rates.
        self.losses = self.normalization.losses
        #: The dead time is simulated at this many times the scan's mean rate.
        self.rate_factor = 1.0
        self.tof_sigma_mm = config.tof_sigma_mm
        _warn_if_beyond_fov(self.attenuation, config.fov)

    def cropped(self, reach_mm: np.ndarray) -> "Field":
        """The same field with a smaller `grid`, if the object fills only a small part of the FOV.

        The grid holds the matter, and reaches at least `reach_mm`, (3,), from the centre along each axis. The rest of
        the FOV then comes from the coarse images of the scatter correction, so without that nothing is cropped.
        """
        config = self.config
        whole = self.whole_grid
        matter = self.attenuation
        if not (config.reconstruct.scatter and self.normalization.is_absolute and matter.density.any()):
            return self
        matter_reach_mm = np.abs(matter.grid.centres_mm()[matter.density > AIR_DENSITY]).max(axis=0, initial=0)
        reach_mm = np.maximum(reach_mm, matter_reach_mm)
        reach_mm += max(_CROP_MARGIN_SHARE * config.fov.radius_mm, 2 * whole.voxel_mm)
        cut_voxels = np.maximum(whole.half - reach_mm / whole.voxel_mm, 0).astype(int)  # from each side
        shape = np.array(whole.shape) - 2 * cut_voxels
        if shape.prod() > _MOST_CROPPED_SHARE * math.prod(whole.shape):
            return self
        field = copy.copy(self)
        field.grid = Grid(tuple(shape.tolist()), whole.voxel_mm)
        field.normalization = Normalization(config, field.grid, self.resources)
        return field

    @cached_property
    def body_voxels(self) -> int:
        """How many of the FOV's voxels hold matter. With no attenuation map they all count."""
        in_fov = self.whole_grid.inside(self.config.fov.radius_mm)
        in_matter = in_fov & (self.attenuation.on(self.whole_grid) > AIR_DENSITY)
        return int(np.count_nonzero(in_matter if in_matter.any() else in_fov))

    @property
    def is_cropped(self) -> bool:
        """Whether the images are solved for in only a part of the FOV."""
        return self.grid != self.whole_grid

    def with_detector(self, detector: Detector, record: Record) -> "Field":
        """The same field for another detector, with the dead time at the rates of this record's scan."""
        field = copy.copy(self)
        vars(field).pop("projection", None)  # a cached property, which depends on the detector
        field.config = self.config.model_copy(update={"detector": detector})
        field.normalization = Normalization(field.config, self.grid, self.resources)
        losses = field.normalization.losses
        if losses and record.has_clock:
            losses = losses.at_rates(self.rate_factor * _block_rates_per_s(record, losses.scanner))
        field.losses = losses
        return field

    @property
    def cache_key(self) -> str:
        """A digest of all that simulations in this field depend on. The images' grid is not part of it."""
        return digest_of(
            cache_keys.of_coarse_terms(self.config), self.attenuation.grid, self.attenuation.density, self.losses
        )

    def live_share(self, record: Record, factor: float) -> float:
        """The share of the singles that dead time spares, at `factor` times the mean rate of this record's scan."""
        losses = self.normalization.losses
        if not losses or not losses.dead_time_s:
            return 1.0
        rates_per_s = _block_rates_per_s(record, losses.scanner)
        block_live = live_share(factor * rates_per_s * losses.dead_time_s, losses.paralysable)
        arrived_per_recorded = np.average(1 / np.maximum(block_live, _LEAST_LIVE_SHARE), weights=rates_per_s)
        return float(1 / arrived_per_recorded)

    @cached_property
    def projection(self) -> Projection:
        """The term N A P of the forward model, on `grid`."""
        projector = Projector(self.grid, self.config.fov.radius_mm, self.tof_sigma_mm)
        return Projection(projector, self.normalization.sensitivity(self.attenuation))

    @property
    def sensitivity(self) -> np.ndarray:
        """The sensitivity image, on `grid`. It is zero where there is no image."""
        return self.projection.sensitivity

    def smoothed(self, image: np.ndarray, fwhm_mm: float) -> np.ndarray:
        """An image on `grid` after a Gaussian filter that loses nothing over the edge of the sensitive region."""
        sigma_voxels = fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_mm
        return smoother(self.sensitivity, sigma_voxels)(image)
