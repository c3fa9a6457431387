"""The coarse grid on which the smooth terms are estimated: efficiency, scatter and randoms."""

import math
from functools import cached_property

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.images.corrections.attenuation import AttenuationMap
from mplor_cli.images.corrections.positron_range import staying_share
from mplor_cli.images.data.preview import Preview
from mplor_cli.images.field import Field
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.volumes import Volume
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.sensitivity import LEAST_SENSITIVITY, seen

#: Scatter changes over about a fifth of the object's radius. A million events then give each voxel 15 or more.
_VOXELS_IN_RADIUS = 15
_MOST_VOXELS = 60_000
#: The planes at each end of the image that stand for the object beyond it: enough for a median to pass over a hot spot.
_END_PLANES = 5
#: A plane or a voxel with less than this share of the usual sensitivity, or of matter, gives no level of activity.
_FAINT_SHARE = 0.1
#: Of the mean activity in the matter. Outside it, noise leaves up to about this much where the sensitivity is best.
_HAZE_SHARE = 0.01
#: With few counts it leaves specks of single events too. A source gives at least this many near its middle.
_LEAST_SOURCE_EVENTS = 20
_FILLED_SHARE = 0.95
#: A source with more voxels is slow to draw from. Four cuts along each axis are about as fine as the attenuation map.
_MOST_SOURCE_VOXELS = 200_000
_MOST_CUTS = 4


class CoarseGrid:
    """`grid` reaches beyond the FOV, as scattered events do. `long_grid` is the same, drawn out to hold the object."""

    def __init__(self, field: Field) -> None:
        self.field = field
        fov = field.config.fov
        scanner = field.config.need_scanner("scatter")
        # A scattered event's TOF point lies up to about two sigma outside the FOV, and no further than the scanner.
        reach_mm = 2 * field.tof_sigma_mm
        bore_mm = max(scanner.inner_radius_mm, fov.radius_mm)
        radius_mm = min(fov.radius_mm + reach_mm, bore_mm)
        length_mm = min(fov.length_mm + 2 * reach_mm, scanner.length_mm)
        voxel_mm = max(
            fov.radius_mm / _VOXELS_IN_RADIUS, (math.pi * radius_mm**2 * length_mm / _MOST_VOXELS) ** (1 / 3)
        )
        planes = max(round(fov.length_mm / voxel_mm), 1)
        voxel_mm = fov.length_mm / planes if planes > 2 else voxel_mm  # whole planes fill the FOV's length
        self._radius_mm = min(radius_mm + 1.5 * voxel_mm, bore_mm)  # with room for the projector's interpolation
        in_fov = Grid((0, 0, planes), voxel_mm).holding(self._radius_mm, 0)
        self.grid = in_fov.holding(0, min(length_mm + 3 * voxel_mm, scanner.length_mm) / 2 - voxel_mm / 100)
        self.long_grid = self.grid.holding(0, field.attenuation.reach_mm[1])
        self._without_tof: dict[float, Projection] = {}
        self._in_fov = self.grid.fitted(in_fov.inside(max(fov.radius_mm + voxel_mm / 3, voxel_mm)))

    @cached_property
    def background_projections(self) -> tuple[Projection, Projection]:
        """For events that keep near their decay's line and are attenuated along it, and for those that do not."""
        field = self.field
        grid = self.grid

        def compute() -> np.ndarray:
            images = field.normalization.simulated(grid, self._radius_mm, field.attenuation, coarse=True).astype(
                np.float32
            )
            # A background must be known wherever there is an image, so it gets a lower limit.
            return images * (grid.inside(self._radius_mm) & (images[1] > LEAST_SENSITIVITY / 4 * images[1].max()))

        attenuated, bare = field.normalization.cached(compute, __name__, field.attenuation, grid, self._radius_mm)
        projector = Projector(grid, self._radius_mm, field.tof_sigma_mm)
        return Projection(projector, attenuated), Projection(projector, bare, attenuated=False)

    def without_tof(self, span_mm: float) -> Projection:
        """The projection for pairs whose TOF points are spread evenly over this length."""
        plain = Projector(self.grid, self._radius_mm)
        bare = self.background_projections[1].sensitivity
        return self._without_tof.setdefault(span_mm, Projection(plain, bare, False, span_mm))

    @cached_property
    def projection(self) -> Projection:
        """N A P for the activity, which lies in the FOV."""
        attenuated = self.background_projections[0]
        return Projection(attenuated.projector, attenuated.sensitivity * self._in_fov)

    @cached_property
    def field_sensitivity(self) -> np.ndarray:
        """That of the field's grid, summed over each of these voxels that it fills. The others keep their own."""
        fine = self.field.sensitivity
        own = self.projection.sensitivity
        summed, held = (self.grid.summed(image, self.field.grid) for image in (fine, fine > 0))
        filled = held * (self.field.grid.voxel_mm / self.grid.voxel_mm) ** 3
        return np.where((filled > _FILLED_SHARE) & (own > 0), summed / np.maximum(filled, _FILLED_SHARE), own)

    @cached_property
    def filled(self) -> np.ndarray:
        """The share of each voxel of the long grid that holds matter."""
        attenuation = self.field.attenuation
        return Volume(attenuation.solid(attenuation.grid).astype(np.float32), attenuation.grid.affine, None).on(
            self.long_grid
        )

    @cached_property
    def _finer(self) -> AttenuationMap:
        """The matter, with each voxel of the long grid cut into as many parts as a source can afford."""
        held = np.count_nonzero(self.filled)
        cuts = int(np.clip((_MOST_SOURCE_VOXELS / held) ** (1 / 3), 1, _MOST_CUTS)) if held else 1
        grid = Grid(tuple(cuts * size for size in self.long_grid.shape), self.long_grid.voxel_mm / cuts)
        return AttenuationMap(grid, self.field.attenuation.on(grid))

    def as_source(self, image: np.ndarray) -> Voxels:
        """An image of the long grid, with each voxel's activity in its matter. From air no positron would escape."""
        grid = self._finer.grid
        (nx, ny, nz) = image.shape
        parts = self._finer.density.reshape(nx, cuts := grid.shape[0] // nx, ny, cuts, nz, cuts)
        held = parts.mean(axis=(1, 3, 5), keepdims=True)
        shares = np.divide(parts, held, where=held > 0, out=np.ones(parts.shape, np.float32))
        return Voxels((shares * image[:, None, :, None, :, None].astype(np.float32)).reshape(grid.shape), grid.affine)

    def staying(self, tracer: Tracer) -> np.ndarray:
        """The share of a tracer's positrons that stay in the object, from each voxel of such a source."""
        return staying_share(self.field, tracer, self.grid, self._finer)

    def rough_activity(self, preview: Preview) -> np.ndarray:
        """The shape of the activity on the long grid, as far as a preview shows it, and else flat."""
        counts = Volume(preview.smooth * preview.active, preview.grid.affine, None).on(self.grid)
        sensitivity = self.projection.sensitivity
        floor = _FAINT_SHARE * np.average(sensitivity, weights=sensitivity)
        activity = counts / np.maximum(sensitivity, floor) * (sensitivity > 0)
        return self.continued(activity if activity.any() else 1.0 * (sensitivity > 0))

    def in_matter(self, activity: np.ndarray) -> Voxels:
        """An image as a source with the sharp outline of the map, and with no noise from where it is hardly seen."""
        sensitivity = self.projection.sensitivity
        attenuation = self.field.attenuation
        is_seen = sensitivity > _FAINT_SHARE * np.average(
            sensitivity, weights=sensitivity * self.grid.fitted(self.filled)
        )
        level = self.long_grid.fitted(activity * is_seen) / np.maximum(self.filled, 0.5)
        solid = attenuation.solid(attenuation.grid)
        source = Volume(level.astype(np.float32), self.long_grid.affine, None).on(attenuation.grid) * solid
        return Voxels(source if source.any() else solid.astype(np.float32), attenuation.grid.affine)

    def continued(self, activity: np.ndarray) -> np.ndarray:
        """An image on the long grid. Matter beyond its ends gets the activity of the last planes within them."""
        from scipy.ndimage import gaussian_filter

        sensitivity = self.long_grid.fitted(self.projection.sensitivity)
        result = self.long_grid.fitted(activity)
        planes = np.flatnonzero(sensitivity.sum(axis=(0, 1)) > _FAINT_SHARE * sensitivity.sum(axis=(0, 1)).max())
        ends = (planes[:_END_PLANES], slice(planes[0])), (planes[-_END_PLANES:], slice(planes[-1] + 1, None))
        for last, beyond in ends:
            filled = self.filled[:, :, last] * (sensitivity[:, :, last] > 0)
            held, room = (gaussian_filter(part, (1, 1, 0)) for part in (result[:, :, last] * (filled > 0), filled))
            level = np.median(held / np.maximum(room, _FAINT_SHARE), axis=2, keepdims=True)
            result[:, :, beyond] = level * self.filled[:, :, beyond]
        return result

    def on_field(self, image: np.ndarray, grid: Grid | None = None) -> np.ndarray:
        """A smooth image of the FOV, on the field's grid or another."""
        from scipy.ndimage import affine_transform, distance_transform_edt

        nearest = distance_transform_edt(self.projection.sensitivity == 0, return_distances=False, return_indices=True)
        mapping = np.linalg.inv(self.grid.affine) @ (grid := grid or self.field.grid).affine
        shape = grid.shape
        return np.asarray(affine_transform(image[tuple(nearest)], mapping, output_shape=shape, order=1, mode="nearest"))

    def beyond_crop(self, activity: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
        """The part of an image that lies outside the field's grid, but for the haze that noise leaves everywhere.

        `efficiency` is that of the tracer in its own class of events.
        """
        from scipy.ndimage import binary_dilation, gaussian_filter

        half_mm = self.field.grid.half * self.field.grid.voxel_mm
        sensitivity = self.projection.sensitivity
        inside = np.clip((half_mm - np.abs(self.grid.centres_mm())) / self.grid.voxel_mm + 0.5, 0, 1).prod(axis=-1)
        beyond = (activity * (1 - inside)).astype(np.float32)
        level = np.average(activity, weights=self.grid.fitted(self.filled) * sensitivity + 1e-30)
        is_plain = gaussian_filter(beyond * sensitivity, 1) > _HAZE_SHARE * level * sensitivity.max()
        is_plain &= ROOT_TWO_PI**3 * gaussian_filter(beyond * sensitivity * efficiency, 1) > _LEAST_SOURCE_EVENTS
        return np.asarray(beyond * binary_dilation(is_plain, iterations=2))

    @cached_property
    def seen_beyond_crop(self) -> np.ndarray:
        """The voxels of the whole grid that get their values from a coarse image."""
        field = self.field
        whole = self.field.whole_grid
        is_seen = seen(self.on_field(self.projection.sensitivity, whole)) & whole.inside(field.config.fov.radius_mm)
        is_seen &= np.abs(whole.centres_mm()[0, 0, :, 2]) < self.grid.half[2] * self.grid.voxel_mm
        return np.asarray(is_seen & ~whole.fitted(np.ones(field.grid.shape, bool)))
