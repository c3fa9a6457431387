"""What all the images of a scan share: the grid, the object's attenuation, and the projection through it."""

import copy
import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.units import AIR_DENSITY, FWHM_PER_SIGMA, tof_sigma_mm
from mplor_cli.images import cache_keys
from mplor_cli.images.corrections.attenuation import AttenuationMap, attenuation_of, water_in
from mplor_cli.images.corrections.normalization import Normalization
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import Record
from mplor_cli.physics.detector.blocks import block_count, block_shares
from mplor_cli.physics.detector.losses import live_share
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import smoother

MOST_VOXELS = 100_000_000  # 400 MB for each image in memory
#: Room around a large object, for its positrons and a map that is a little off. Rb-82's go 5 mm on average.
_MARGIN_MM = 15.0
#: A share of the object that may lie outside the FOV with no warning, as a couch's corners do.
_MOST_OUTSIDE_SHARE = 0.02
#: A cropped grid has this share of the FOV's radius to spare, which is two voxels of the coarse grid. It is used only
#: if it has at most the second share of the voxels.
_CROP_MARGIN_SHARE = 2 / 15
_MOST_CROPPED_SHARE = 0.5
_LEAST_LIVE_SHARE = 0.01  # a block cannot have counted with less


def _covering(fov: Fov, attenuation: AttenuationMap, automatic: Collection[str]) -> Fov:
    """The FOV of the image. One that only follows a large bore shrinks to the object, but not below the paper's."""
    radius_mm, half_mm = attenuation.reach_mm
    needed = {"radius_mm": radius_mm + _MARGIN_MM, "length_mm": 2 * (half_mm + _MARGIN_MM)}
    sizes = {key: min(getattr(fov, key), max(math.ceil(needed[key]), getattr(Fov(), key))) for key in automatic}
    return Fov(**fov.model_dump() | sizes) if radius_mm else fov


def _block_rates_per_s(record: Record, scanner: Scanner) -> np.ndarray:
    summary = record.singles_summary
    count = block_count(scanner)
    shares = block_shares(summary, scanner)[0] if summary else np.full(count, 1 / count)
    return np.asarray(shares * record.counts["singles"] / record.seconds)


class Field:
    """One scanner, object and grid. The images cover `config.fov` on `whole_grid`, and are solved for on `grid`."""

    def __init__(self, config: Config, resources: Resources, automatic: Collection[str] = ()) -> None:
        """`automatic` are the FOV's keys that the user left open."""
        self.attenuation = attenuation_of(config)
        self.resources = resources
        self.config = config = config.model_copy(update={"fov": _covering(config.fov, self.attenuation, automatic)})
        self.whole_grid = self.grid = grid = Grid.covering(config.fov, config.reconstruct.voxel_mm)
        if grid.voxel_mm > config.fov.radius_mm * 1.4:  # no voxel's centre would be inside
            raise ConfigError(
                f"reconstruct.voxel_mm is {grid.voxel_mm:g}, too large for the FOV ({config.fov}); lower it"
            )
        if math.prod(grid.shape) > MOST_VOXELS:
            raise ConfigError(
                f"reconstruct.voxel_mm gives {grid.shape} voxels, and the limit is {MOST_VOXELS:,}; use larger ones"
            )
        self.normalization = Normalization(config, grid, resources)
        #: The object that the config describes. With none, simulations take a normalisation scan's cylinder.
        self.described = self.attenuation
        if (
            (cylinder := self.normalization.cylinder)
            and not config.phantom
            and config.reconstruct.attenuation == "phantom"
        ):
            radius_mm = min(cylinder.radius_mm, config.fov.radius_mm)
            self.attenuation = water_in((Shape(radius_mm=radius_mm, length_mm=cylinder.length_mm),))
        #: What simulated singles are put through. It has no dead time until `with_detector` has the scan's rates.
        self.losses = self.normalization.losses
        #: That dead time is at this many times the scan's mean rate.
        self.rate_factor = 1.0
        self.tof_sigma_mm = tof_sigma_mm(config.resolution.typical_time_fwhm_ps)
        map_grid = self.attenuation.grid
        density = self.attenuation.density
        beyond = ~map_grid.inside(config.fov.radius_mm + 2 * map_grid.voxel_mm)
        if density[beyond].sum() > _MOST_OUTSIDE_SHARE * density.sum():
            warn(
                f"the object reaches beyond fov.radius_mm, {config.fov.radius_mm:g} mm; any activity out there piles "
                "up inside and makes the image's values wrong, so widen the FOV to hold it"
            )

    def cropped(self, reach_mm: np.ndarray) -> "Field":
        """The same field, solved for only around the matter and this far along each axis, if that is a small part.

        The rest of the FOV then comes from the coarse images of the scatter correction.
        """
        config = self.config
        whole = self.whole_grid
        matter = self.attenuation
        if not (config.reconstruct.scatter and self.normalization.is_absolute and matter.density.any()):
            return self
        reach_mm = np.maximum(
            reach_mm, np.abs(matter.grid.centres_mm()[matter.density > AIR_DENSITY]).max(axis=0, initial=0)
        )
        reach_mm += max(_CROP_MARGIN_SHARE * config.fov.radius_mm, 2 * whole.voxel_mm)
        shape = np.array(whole.shape) - 2 * np.maximum(whole.half - reach_mm / whole.voxel_mm, 0).astype(int)
        if shape.prod() > _MOST_CROPPED_SHARE * math.prod(whole.shape):
            return self
        field = copy.copy(self)
        field.grid = Grid(tuple(shape.tolist()), whole.voxel_mm)
        field.normalization = Normalization(config, field.grid, self.resources)
        return field

    @property
    def is_cropped(self) -> bool:
        return self.grid != self.whole_grid

    def with_detector(self, detector: Detector, record: Record) -> "Field":
        """The same field for another detector, with the dead time at the rates of this record's scan."""
        field = copy.copy(self)
        vars(field).pop("projection", None)
        field.config = self.config.model_copy(update={"detector": detector})
        field.normalization = Normalization(field.config, self.grid, self.resources)
        field.losses = losses = field.normalization.losses
        if losses and record.has_clock:
            field.losses = losses.at_rates(self.rate_factor * _block_rates_per_s(record, losses.scanner))
        return field

    @property
    def cache_key(self) -> str:
        """A name for all that simulations in this field depend on, whatever its grid."""
        return digest_of(
            cache_keys.of_coarse_terms(self.config), self.attenuation.grid, self.attenuation.density, self.losses
        )

    def live_share(self, record: Record, factor: float) -> float:
        """The share of the singles that dead time spares, at `factor` times the mean rate of this record's scan."""
        if not (losses := self.normalization.losses) or not losses.dead_time_s:
            return 1.0
        rates_per_s = _block_rates_per_s(record, losses.scanner)
        live = live_share(factor * rates_per_s * losses.dead_time_s, losses.paralysable)
        return float(1 / np.average(1 / np.maximum(live, _LEAST_LIVE_SHARE), weights=rates_per_s))

    @cached_property
    def projection(self) -> Projection:
        projector = Projector(self.grid, self.config.fov.radius_mm, self.tof_sigma_mm)
        return Projection(projector, self.normalization.sensitivity(self.attenuation))

    @property
    def sensitivity(self) -> np.ndarray:
        return self.projection.sensitivity

    def smoothed(self, image: np.ndarray, fwhm_mm: float) -> np.ndarray:
        return smoother(self.sensitivity, fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_mm)(image)
