"""E: a smooth fit to the simulated events that each voxel gives, over its unscattered pairs.

It holds the positron's share of the decays, the chance that the gamma is detected or missed, and what the cuts remove.
"""

from functools import cached_property

import numpy as np

from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.terms.coarse_grid import CoarseGrid
from mplor_cli.images.terms.response import Response, TracerScan
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.osem import Unknown, osem
from mplor_cli.tomography.regression import polynomials, smooth_rate

#: With fewer simulated events the level would be uncertain by over 10%. The efficiency is then given as zero.
_LEAST_EVENTS = 100
#: Rays from each voxel to the ring. They give only the shape of a term, whose size is fitted.
_RAYS_AROUND, _RAYS_ALONG = 16, 6
#: An even image on coarse voxels has settled after this many updates, each from this many events.
_UPDATES, _EVENTS_PER_UPDATE = 20, 20_000
#: An object with fewer whole voxels than this inside its rim shows no shape of the efficiency.
_LEAST_CORE_VOXELS = 27


class EfficiencyFit:
    """Gives efficiencies on the coarse grid."""

    def __init__(self, coarse: CoarseGrid) -> None:
        self._coarse, self._sensitivity = coarse, coarse.projection.sensitivity

    def of_good_events(self, response: Response) -> np.ndarray:
        """The efficiency for a model that has a term for the scatter."""
        grid = self._coarse.grid
        return self._fitted(grid.fitted(response.good), grid.fitted(response.decays) * self._sensitivity)

    def with_scatter(self, scan: TracerScan, measurement: Measurement) -> np.ndarray:
        """The efficiency for a model that has none: the image of an evenly filled object, over its true level."""
        from scipy.ndimage import binary_dilation, binary_erosion

        coarse, resources, unknown = self._coarse, self._coarse.field.resources, Unknown(self._coarse.projection)
        store = EventStore(resources.map(measurement.packer, scan.tables(measurement)), resources)
        updates = store.updates(store.schedule(_UPDATES, _EVENTS_PER_UPDATE))
        (image,) = osem([unknown], [unknown.flat(store.weight)], updates, cautious=True, mapper=resources.map)
        store.discard()
        counts, exposure = (
            one * self._sensitivity for one in (image, coarse.grid.fitted(scan.decays[measurement.tree]))
        )
        decays = coarse.grid.fitted(scan.decays[measurement.tree]) * (self._sensitivity > 0)
        core = binary_erosion(decays > decays.max() / 2, border_value=1)  # blur takes activity out of the rim
        if core.sum() >= _LEAST_CORE_VOXELS:
            return self._fitted(counts * core, exposure * core)
        seen = counts[binary_dilation(decays > 0)].sum()
        return np.full(counts.shape, (seen >= _LEAST_EVENTS) * seen / exposure.sum(), np.float32)

    def _fitted(self, counts: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        if counts.sum() < _LEAST_EVENTS:
            return np.zeros(counts.shape, np.float32)
        return smooth_rate(counts, exposure, self._terms)

    @cached_property
    def _terms(self) -> list[np.ndarray]:
        """What the efficiency's logarithm may follow: a gamma's chance to reach the ring, and attenuation."""
        ring_share, passed = self._photon_chances()
        attenuated, bare = (np.maximum(one.sensitivity, 1e-30) for one in self._coarse.background_projections)
        terms = [np.log(ring_share), np.log(passed), ring_share * np.sqrt(passed), np.log(attenuated / bare)]
        return terms + polynomials(self._coarse.grid.centres_mm())

    def _photon_chances(self) -> np.ndarray:
        """For a photon from each voxel: the share of directions that meet the ring, and its transmission in those."""
        field, grid, wanted = self._coarse.field, self._coarse.grid, self._sensitivity > 0
        scanner, points_mm = field.config.need_scanner("calibration"), grid.centres_mm()[wanted]
        radius_mm, across = scanner.inner_radius_mm + scanner.crystal_mm[2] / 2, points_mm[:, 0] + 1j * points_mm[:, 1]
        heights_mm = (np.arange(_RAYS_ALONG + 1) / _RAYS_ALONG - 0.5) * scanner.length_mm
        angles, passed = np.zeros((2, len(points_mm)))
        for turn in np.exp(2j * np.pi * (np.arange(_RAYS_AROUND) + 0.5) / _RAYS_AROUND):
            outward_mm = (across * turn.conjugate()).real
            flat_mm = np.sqrt(np.maximum(outward_mm**2 + radius_mm**2 - np.abs(across) ** 2, 1)) - outward_mm
            sines, hit = np.sin(np.arctan2(heights_mm[:, None] - points_mm[:, 2], flat_mm)), across + flat_mm * turn
            for height_mm, share in zip((heights_mm[1:] + heights_mm[:-1]) / 2, np.diff(sines, axis=0), strict=True):
                rays = lines_of(lor_rows(points_mm, np.c_[hit.real, hit.imag, np.full(len(hit), height_mm)]))
                angles, passed = angles + share, passed + share * field.attenuation.transmission(rays)
        images = np.ones((2, *grid.shape))
        images[:, wanted] = angles / (2 * _RAYS_AROUND), passed / angles
        return images
