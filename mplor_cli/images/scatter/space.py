"""The coarse grid on which scatter is estimated, which reaches beyond the image."""

import math
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.units import LIGHT_MM_PER_PS, PS_PER_NS
from mplor_cli.images.field import Field
from mplor_cli.images.normalization import View, ring_sensitivities
from mplor_cli.io.cache import cached
from mplor_cli.io.volumes import Volume
from mplor_cli.setup.config.schema import Fov
from mplor_cli.tomography.background import Part
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.sensitivity import LEAST_SENSITIVITY

_VOXELS_IN_RADIUS = 15
_MOST_VOXELS = 60_000  # in the FOV
_LINES_SHARE = 0.15  # of reconstruct.sensitivity_lines
#: The planes at each end of the image that stand for the object beyond it.
_END_PLANES = 5
_RAYS_AROUND, _RAYS_ALONG = 16, 6


class Space:
    """Its images are (x, y, z) on `grid`. `long_grid` is the same, drawn out to hold all the matter."""

    def __init__(self, field: Field) -> None:
        self.field, fov, scanner = field, field.config.fov, field.config.need_scanner("scatter")
        voxel_mm = max(
            fov.radius_mm / _VOXELS_IN_RADIUS, (math.pi * fov.radius_mm**2 * fov.length_mm / _MOST_VOXELS) ** (1 / 3)
        )
        # Whole planes fill the FOV's length.
        planes = max(round(fov.length_mm / voxel_mm), 1)
        voxel_mm = fov.length_mm / planes if planes > 2 else voxel_mm
        margin_mm = 1.5 * voxel_mm + 2 * field.tof_sigma_mm
        self.radius_mm = max(min(fov.radius_mm + margin_mm, scanner.inner_radius_mm), fov.radius_mm)
        more = math.ceil(max(min(margin_mm, (scanner.length_mm - fov.length_mm) / 2), 0) / voxel_mm - 0.01)
        across = 2 * math.ceil(self.radius_mm / voxel_mm)
        self.grid = Grid((across, across, planes + 2 * more), voxel_mm)
        self._beyond = max(math.ceil(field.matter.reach_mm[1] / voxel_mm - self.grid.shape[2] / 2), 0)
        self.long_grid = Grid((across, across, self.grid.shape[2] + 2 * self._beyond), voxel_mm)
        self.projector = Projector(self.grid, self.radius_mm, max(field.tof_sigma_mm, voxel_mm / 2))
        self._in_fov = self.grid.inside(fov.radius_mm + voxel_mm / 3)
        self._in_fov[:, :, :more] = self._in_fov[:, :, more + planes :] = False

    @property
    def meeting(self) -> Fov:
        """Only events whose LOR meets this are used."""
        return self.field.config.fov

    @cached_property
    def parts(self) -> tuple[Part, Part]:
        """Seen through the matter, and through none."""
        field = self.field

        def compute() -> np.ndarray:
            views = [View(self.grid, self.radius_mm, matter) for matter in (field.matter, None)]
            count = int(_LINES_SHARE * field.config.reconstruct.sensitivity_lines)
            images = np.array(
                ring_sensitivities(
                    field.config, views, count, field.resources.options, field.resources.workers, self.meeting
                ),
                np.float32,
            )
            images *= self.grid.inside(self.radius_mm) & (images[1] > LEAST_SENSITIVITY / 4 * images[1].max())
            return images

        through, bare = cached(f"coarse-{digest_of(field.normalization.digest, self.grid, self.radius_mm)}", compute)
        return Part(self.projector, through, True), Part(self.projector, bare, False)

    def timeless_part(self, window_ns: float) -> Part:
        """For pairs whose time difference is anything that the window allows."""
        span_mm = LIGHT_MM_PER_PS * PS_PER_NS * window_ns
        return Part(Projector(self.grid, self.radius_mm), self.parts[1].sensitivity, False, span_mm)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """To activity, which lies in the FOV."""
        return np.asarray(self.parts[0].sensitivity * self._in_fov)

    @cached_property
    def filled(self) -> np.ndarray:
        """On the long grid: the share of each voxel that holds matter."""
        matter = self.field.matter
        return Volume((matter.density > 0.1).astype(np.float32), matter.grid.affine, None).on(self.long_grid)

    def lengthened(self, image: np.ndarray) -> np.ndarray:
        return np.pad(image, ((0, 0), (0, 0), (self._beyond, self._beyond)))

    def shortened(self, image: np.ndarray) -> np.ndarray:
        return image[:, :, self._beyond : self._beyond + self.grid.shape[2]]

    def continued(self, activity: np.ndarray) -> np.ndarray:
        """On the long grid. Matter beyond the image's ends gets the activity of the last planes within them."""
        from scipy.ndimage import gaussian_filter

        seen, result = self.lengthened(self.sensitivity), self.lengthened(activity)
        planes = np.flatnonzero(seen.sum(axis=(0, 1)) > 0.1 * seen.sum(axis=(0, 1)).max())
        for last, beyond in (
            (planes[:_END_PLANES], slice(planes[0])),
            (planes[-_END_PLANES:], slice(planes[-1] + 1, None)),
        ):
            filled = self.filled[:, :, last] * (seen[:, :, last] > 0)
            held, room = (gaussian_filter(part, (1, 1, 0)) for part in (result[:, :, last] * (filled > 0.05), filled))
            # The median, so that a hot spot near the end is not drawn out into a rod
            level = np.median(held / np.maximum(room, 0.1), axis=2, keepdims=True)
            result[:, :, beyond] = level * self.filled[:, :, beyond]
        return result

    def voxel_of(self, points_mm: np.ndarray) -> np.ndarray:
        """The flat index on the long grid."""
        shape = np.array(self.long_grid.shape)
        place = np.clip(np.floor(points_mm / self.grid.voxel_mm + shape / 2), 0, shape - 1).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(place.T), self.long_grid.shape))

    @cached_property
    def photon_chances(self) -> tuple[np.ndarray, np.ndarray]:
        """For a photon from each voxel: the share of directions that meet the ring, and its transmission there."""
        scanner, wanted = self.field.config.need_scanner("scatter"), self.sensitivity > 0
        points_mm, radius_mm = self.grid.centres_mm()[wanted], scanner.inner_radius_mm + scanner.crystal_mm[2] / 2
        heights_mm = (np.arange(_RAYS_ALONG + 1) / _RAYS_ALONG - 0.5) * scanner.length_mm
        angles, passed = np.zeros((2, len(points_mm)))
        for turn in np.exp(2j * np.pi * (np.arange(_RAYS_AROUND) + 0.5) / _RAYS_AROUND):
            across = points_mm[:, 0] + 1j * points_mm[:, 1]
            outward_mm = (across * turn.conjugate()).real
            flat_mm = np.sqrt(np.maximum(outward_mm**2 + radius_mm**2 - np.abs(across) ** 2, 1)) - outward_mm
            sines = np.sin(np.arctan2(heights_mm[:, None] - points_mm[:, 2], flat_mm))
            for height_mm, share in zip((heights_mm[1:] + heights_mm[:-1]) / 2, np.diff(sines, axis=0), strict=True):
                hit = across + flat_mm * turn
                rays = lines_of(lor_rows(points_mm, np.c_[hit.real, hit.imag, np.full(len(hit), height_mm)]))
                angles, passed = angles + share, passed + share * self.field.matter.transmission(rays)
        images = np.ones((2, *self.grid.shape))
        images[:, wanted] = angles / (2 * _RAYS_AROUND), passed / angles
        return images[0], images[1]

    def on_field(self, image: np.ndarray) -> np.ndarray:
        """A smooth image of the FOV, on the field's grid."""
        from scipy.ndimage import affine_transform, distance_transform_edt

        nearest = distance_transform_edt(self.sensitivity == 0, return_distances=False, return_indices=True)
        mapping, shape = np.linalg.inv(self.grid.affine) @ self.field.grid.affine, self.field.grid.shape
        return np.asarray(affine_transform(image[tuple(nearest)], mapping, output_shape=shape, order=1, mode="nearest"))
