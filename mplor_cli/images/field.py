"""The voxels of an image, the matter in them, and how sensitive the scanner is to each."""

import math
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.units import FWHM_PER_SIGMA, tof_sigma_mm
from mplor_cli.images.matter import Matter, matter_of
from mplor_cli.images.normalization import Normalization
from mplor_cli.running.options import Options
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.osem import smoothed
from mplor_cli.tomography.projector import Projector

MOST_VOXELS = 100_000_000
_MARGIN_MM = 15.0


class Resources(NamedTuple):
    scratch: Path
    workers: Workers
    options: Options


def _covering(fov: Fov, matter: Matter, automatic: Collection[str]) -> Fov:
    """A FOV that only follows a large bore shrinks to the object, but not below the paper's."""
    radius_mm, half_mm = matter.reach_mm
    needed = {"radius_mm": radius_mm + _MARGIN_MM, "length_mm": 2 * (half_mm + _MARGIN_MM)}
    sizes = {key: min(getattr(fov, key), max(math.ceil(needed[key]), getattr(Fov(), key))) for key in automatic}
    return Fov(**fov.model_dump() | sizes) if radius_mm else fov


class Field:
    """One scanner, object and grid, which all the images of a scan share."""

    def __init__(
        self, config: Config, resources: Resources, automatic: Collection[str] = (), as_given: bool = False
    ) -> None:
        """`automatic` are the FOV's keys that the user left open. `self.config.fov` is what the image covers.

        With `as_given`, OSEM takes the config's iterations and subsets even if they were left open.
        """
        self.as_given = as_given
        if not config.reconstruct.normalization:
            config.need_scanner("without reconstruct.normalization, an image")
        self.matter, self.resources = matter_of(config), resources
        self.config = config = config.model_copy(update={"fov": _covering(config.fov, self.matter, automatic)})
        self.grid = Grid.covering(config.fov, config.reconstruct.voxel_mm)
        if self.grid.voxel_mm > config.fov.radius_mm * 1.4:
            raise ConfigError(
                f"reconstruct.voxel_mm is {self.grid.voxel_mm:g}, too large for the FOV ({config.fov}); lower it"
            )
        if math.prod(self.grid.shape) > MOST_VOXELS:
            raise ConfigError(
                f"reconstruct.voxel_mm gives {self.grid.shape} voxels, and the limit is {MOST_VOXELS:,}; "
                "use larger ones"
            )
        self.tof_sigma_mm = tof_sigma_mm(config.resolution.typical_time_fwhm_ps)
        # A narrower kernel would fall between the planes.
        self.projector = Projector(self.grid, config.fov.radius_mm, max(self.tof_sigma_mm, self.grid.voxel_mm / 2))
        beyond = ~self.matter.grid.inside(config.fov.radius_mm + 2 * self.matter.grid.voxel_mm)
        if self.matter.density[beyond].sum() > 0.02 * self.matter.density.sum():
            warn(
                f"the object reaches beyond fov.radius_mm, {config.fov.radius_mm:g} mm; any activity out there piles "
                "up inside and makes the image's values wrong, so widen the FOV to hold it"
            )

    @property
    def stored_subsets(self) -> int:
        """Events are stored in this many, which the number that OSEM uses divides."""
        settings = self.config.reconstruct
        if self.as_given:
            return settings.subsets
        return 24 if "subsets" in settings.open_keys else settings.subsets * -(-12 // settings.subsets)

    @cached_property
    def normalization(self) -> Normalization:
        return Normalization(self.config, self.grid, self.matter, self.resources.options, self.resources.workers)

    @property
    def sensitivity(self) -> np.ndarray:
        return self.normalization.image

    def smoothed(self, image: np.ndarray, fwhm_mm: float) -> np.ndarray:
        return smoothed(image, self.sensitivity, fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_mm)
