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
from mplor_cli.tomography.sensitivity import LEAST_SENSITIVITY, sensitive_voxels

#: Scatter changes over about a fifth of the object's radius. A million events then give each voxel 15 or more.
_VOXELS_IN_RADIUS = 15
#: The voxels are made larger if the grid's cylinder would hold more than about this many.
_MOST_VOXELS = 60_000
#: The planes at each end of the image that stand for the object beyond it: enough for a median to pass over a hot spot.
_END_PLANES = 5
#: A plane or a voxel with less than this share of the usual sensitivity, or of matter, gives no level of activity.
_FAINT_SHARE = 0.1
#: Outside the matter, noise leaves up to about this share of the mean activity in it, where the sensitivity is best.
_HAZE_SHARE = 0.01
#: With few counts, noise also leaves specks of single events. A source gives at least this many near its middle.
_LEAST_SOURCE_EVENTS = 20
#: A coarse voxel counts as filled by the field's grid if imaged voxels take up more than this share of it.
_FILLED_SHARE = 0.95
#: A source with more voxels is slow to draw from.
_MOST_SOURCE_VOXELS = 200_000
#: A source's voxel is cut into at most this many parts along each axis. That is about as fine as the attenuation map.
_MOST_CUTS = 4


class CoarseGrid:
    """Two grids of large voxels around a field, with the projections on them.

    `grid` reaches beyond the FOV, as scattered events do. `long_grid` has the same voxels, and is drawn out along z to
    hold the whole object. Images are on `grid` unless a docstring says otherwise.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        fov = field.config.fov
        scanner = field.config.need_scanner("scatter")
        # A scattered event's TOF point lies up to about two sigma outside the FOV, and no further than the scanner.
        reach_mm = 2 * field.tof_sigma_mm
        bore_mm = max(scanner.inner_radius_mm, fov.radius_mm)
        radius_mm = min(fov.radius_mm + reach_mm, bore_mm)
        length_mm = min(fov.length_mm + 2 * reach_mm, scanner.length_mm)

        volume_mm3 = math.pi * radius_mm**2 * length_mm
        voxel_mm = max(fov.radius_mm / _VOXELS_IN_RADIUS, (volume_mm3 / _MOST_VOXELS) ** (1 / 3))
        planes = max(round(fov.length_mm / voxel_mm), 1)
        if planes > 2:  # whole planes fill the FOV's length
            voxel_mm = fov.length_mm / planes

        # The grid has 1.5 voxels of room on each side, for the projector's interpolation.
        self._radius_mm = min(radius_mm + 1.5 * voxel_mm, bore_mm)
        grid_length_mm = min(length_mm + 3 * voxel_mm, scanner.length_mm)
        fov_planes = Grid((0, 0, planes), voxel_mm).holding(self._radius_mm, 0)
        self.grid = fov_planes.holding(0, grid_length_mm / 2 - voxel_mm / 100)  # so that rounding adds no plane
        self.long_grid = self.grid.holding(0, field.attenuation.reach_mm[1])
        self._without_tof: dict[float, Projection] = {}
        self._in_fov = self.grid.cropped_or_padded(fov_planes.inside(max(fov.radius_mm + voxel_mm / 3, voxel_mm)))

    @cached_property
    def background_projections(self) -> tuple[Projection, Projection]:
        """The two projections that scatter and randoms are made of: an attenuated one, and an unattenuated one.

        The first is for events that keep near their decay's line and are attenuated along it. The second is for those
        that do not.
        """
        field = self.field
        grid = self.grid

        def compute() -> np.ndarray:
            images = field.normalization.simulated(grid, self._radius_mm, field.attenuation, coarse=True)
            images = images.astype(np.float32)
            _, in_air = images
            # A background must be known wherever there is an image, so its limit is lower than the images'.
            is_seen = in_air > LEAST_SENSITIVITY / 4 * in_air.max()
            return images * (grid.inside(self._radius_mm) & is_seen)

        sensitivities = field.normalization.cached(compute, __name__, field.attenuation, grid, self._radius_mm)
        attenuated, unattenuated = sensitivities
        projector = Projector(grid, self._radius_mm, field.tof_sigma_mm)
        return Projection(projector, attenuated), Projection(projector, unattenuated, attenuated=False)

    def without_tof(self, span_mm: float) -> Projection:
        """The unattenuated projection for pairs whose TOF points are spread evenly over this length."""
        projector = Projector(self.grid, self._radius_mm)
        _, unattenuated = self.background_projections
        projection = Projection(projector, unattenuated.sensitivity, attenuated=False, tof_span_mm=span_mm)
        return self._without_tof.setdefault(span_mm, projection)  # always the same object, since it is used as a key

    @cached_property
    def projection(self) -> Projection:
        """The term N A P for the activity, which lies in the FOV."""
        attenuated, _ = self.background_projections
        return Projection(attenuated.projector, attenuated.sensitivity * self._in_fov)

    @cached_property
    def field_sensitivity(self) -> np.ndarray:
        """The field's own sensitivity, summed over each coarse voxel that it fills. The others keep the coarse one."""
        fine_grid = self.field.grid
        fine = self.field.sensitivity
        coarse = self.projection.sensitivity
        summed = self.grid.summed(fine, fine_grid)
        imaged_voxels = self.grid.summed(fine > 0, fine_grid)
        filled_share = imaged_voxels * (fine_grid.voxel_mm / self.grid.voxel_mm) ** 3
        is_filled = (filled_share > _FILLED_SHARE) & (coarse > 0)
        return np.where(is_filled, summed / np.maximum(filled_share, _FILLED_SHARE), coarse)

    @cached_property
    def filled(self) -> np.ndarray:
        """The share of each voxel of the long grid that holds matter."""
        attenuation = self.field.attenuation
        solid = attenuation.solid(attenuation.grid).astype(np.float32)
        return Volume(solid, attenuation.grid.affine, None).on(self.long_grid)

    @cached_property
    def _source_matter(self) -> AttenuationMap:
        """The matter, with each voxel of the long grid cut into as many parts as a source can afford."""
        filled_voxels = np.count_nonzero(self.filled)
        cuts = 1
        if filled_voxels:
            cuts = int(np.clip((_MOST_SOURCE_VOXELS / filled_voxels) ** (1 / 3), 1, _MOST_CUTS))
        grid = Grid(tuple(cuts * size for size in self.long_grid.shape), self.long_grid.voxel_mm / cuts)
        return AttenuationMap(grid, self.field.attenuation.on(grid))

    def as_source(self, image: np.ndarray) -> Voxels:
        """Turn an image on the long grid into a source, with each voxel's activity spread as its matter is.

        No positron would escape from activity that is put in the air.
        """
        grid = self._source_matter.grid
        nx, ny, nz = image.shape
        cuts = grid.shape[0] // nx
        density = self._source_matter.density.reshape(nx, cuts, ny, cuts, nz, cuts)
        mean_density = density.mean(axis=(1, 3, 5), keepdims=True)
        relative = np.divide(density, mean_density, where=mean_density > 0, out=np.ones(density.shape, np.float32))
        activity = relative * image[:, None, :, None, :, None].astype(np.float32)
        return Voxels(activity.reshape(grid.shape), grid.affine)

    def staying(self, tracer: Tracer) -> np.ndarray:
        """The share of a tracer's positrons that stay in the object, from each voxel of a source from `as_source`."""
        return staying_share(self.field, tracer, self.grid, self._source_matter)

    def activity_from_preview(self, preview: Preview) -> np.ndarray:
        """The rough shape of the activity, on the long grid. It is flat if the preview shows nothing."""
        counts = Volume(preview.smooth * preview.active, preview.grid.affine, None).on(self.grid)
        sensitivity = self.projection.sensitivity
        floor = _FAINT_SHARE * np.average(sensitivity, weights=sensitivity)
        activity = counts / np.maximum(sensitivity, floor) * (sensitivity > 0)
        if not activity.any():
            activity = (sensitivity > 0).astype(np.float64)
        return self.extended_axially(activity)

    def in_matter(self, activity: np.ndarray) -> Voxels:
        """Turn an image into a source with the map's sharp outline, and with no noise from where it is hardly seen.

        If that leaves nothing, the matter is filled evenly.
        """
        sensitivity = self.projection.sensitivity
        attenuation = self.field.attenuation
        usual_sensitivity = np.average(sensitivity, weights=sensitivity * self.grid.cropped_or_padded(self.filled))
        is_seen = sensitivity > _FAINT_SHARE * usual_sensitivity
        # A partly filled voxel has its activity in its matter. That raises its level, but at most twofold.
        level = self.long_grid.cropped_or_padded(activity * is_seen) / np.maximum(self.filled, 0.5)
        solid = attenuation.solid(attenuation.grid)
        source = Volume(level.astype(np.float32), self.long_grid.affine, None).on(attenuation.grid) * solid
        return Voxels(source if source.any() else solid.astype(np.float32), attenuation.grid.affine)

    def extended_axially(self, activity: np.ndarray) -> np.ndarray:
        """Extend an image to the long grid. Matter beyond its ends gets the activity of the last planes within them."""
        from scipy.ndimage import gaussian_filter

        sensitivity = self.long_grid.cropped_or_padded(self.projection.sensitivity)
        result = self.long_grid.cropped_or_padded(activity)
        plane_sensitivity = sensitivity.sum(axis=(0, 1))
        seen_planes = np.flatnonzero(plane_sensitivity > _FAINT_SHARE * plane_sensitivity.max())
        low_end = seen_planes[:_END_PLANES], slice(seen_planes[0])
        high_end = seen_planes[-_END_PLANES:], slice(seen_planes[-1] + 1, None)
        in_plane_sigma_voxels = (1, 1, 0)
        for last_planes, beyond in (low_end, high_end):
            filled = self.filled[:, :, last_planes] * (sensitivity[:, :, last_planes] > 0)
            smooth_activity = gaussian_filter(result[:, :, last_planes] * (filled > 0), in_plane_sigma_voxels)
            smooth_filled = gaussian_filter(filled, in_plane_sigma_voxels)
            level = np.median(smooth_activity / np.maximum(smooth_filled, _FAINT_SHARE), axis=2, keepdims=True)
            result[:, :, beyond] = level * self.filled[:, :, beyond]
        return result

    def on_field(self, image: np.ndarray, grid: Grid | None = None) -> np.ndarray:
        """Interpolate a smooth image of the FOV onto the field's grid, or onto another.

        A coarse voxel with no sensitivity first takes the value of the nearest one that has some.
        """
        from scipy.ndimage import affine_transform, distance_transform_edt

        if grid is None:
            grid = self.field.grid
        nearest = distance_transform_edt(self.projection.sensitivity == 0, return_distances=False, return_indices=True)
        extended = image[tuple(nearest)]
        mapping = np.linalg.inv(self.grid.affine) @ grid.affine
        return np.asarray(affine_transform(extended, mapping, output_shape=grid.shape, order=1, mode="nearest"))

    def beyond_crop(self, activity: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
        """The part of an image that lies outside the field's grid, but for the haze that noise leaves everywhere.

        `efficiency` is that of the tracer in its own class of events.
        """
        from scipy.ndimage import binary_dilation, gaussian_filter

        half_mm = self.field.grid.half * self.field.grid.voxel_mm
        sensitivity = self.projection.sensitivity
        depth_voxels = (half_mm - np.abs(self.grid.centres_mm())) / self.grid.voxel_mm  # (x, y, z, 3), into that grid
        inside_share = np.clip(depth_voxels + 0.5, 0, 1).prod(axis=-1)
        beyond = (activity * (1 - inside_share)).astype(np.float32)

        mean_in_matter = np.average(activity, weights=self.grid.cropped_or_padded(self.filled) * sensitivity + 1e-30)
        is_above_haze = gaussian_filter(beyond * sensitivity, 1) > _HAZE_SHARE * mean_in_matter * sensitivity.max()
        # A Gaussian with a sigma of one voxel has a volume of sqrt(2 pi)^3 voxels.
        events_nearby = ROOT_TWO_PI**3 * gaussian_filter(beyond * sensitivity * efficiency, 1)
        is_source = is_above_haze & (events_nearby > _LEAST_SOURCE_EVENTS)
        return np.asarray(beyond * binary_dilation(is_source, iterations=2))

    @cached_property
    def seen_beyond_crop(self) -> np.ndarray:
        """A mask of the voxels of the field's whole grid that get their values from a coarse image."""
        field = self.field
        whole = field.whole_grid
        is_seen = sensitive_voxels(self.on_field(self.projection.sensitivity, whole)) & whole.inside(
            field.config.fov.radius_mm
        )
        half_length_mm = self.grid.half[2] * self.grid.voxel_mm
        plane_z_mm = (np.arange(whole.shape[2]) + 0.5 - whole.half[2]) * whole.voxel_mm
        is_seen &= np.abs(plane_z_mm) < half_length_mm
        is_solved = whole.cropped_or_padded(np.ones(field.grid.shape, bool))
        return np.asarray(is_seen & ~is_solved)
