"""Where along a LOR its decays lie, by a coarse image that uses no times."""

from collections.abc import Callable

import numpy as np

from mplor_cli.physics.geometry import dot, length
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events, lines_of, lor_rows
from mplor_cli.tomography.projector import REPLICATES, Projector
from mplor_cli.tomography.sensitivity import solid_angles
from mplor_cli.tomography.solving.osem import smoother

#: A voxel of this many across the bore is small beside any TOF kernel, and still sees many events.
_VOXELS_ACROSS = 48
_MOST_ALONG = 144
_BORE_SHARE = 0.9
_SENSITIVITY_LINES = 300_000
_UPDATES = 24
_SUBSETS = 3
#: Below this share of the usual sensitivity, and of the usual level, a voxel is taken to be empty.
_LEAST_SEEN = 0.03
_HAZE = 0.03
_PRODUCTS = np.triu_indices(3)


class SourceImage:
    """Its scanner is any set of crystals around the z axis."""

    def __init__(self, crystals_mm: np.ndarray, transmission: Callable[[Events], np.ndarray]) -> None:
        radius_mm = _BORE_SHARE * float(np.percentile(np.hypot(*crystals_mm[:, :2].T), 10))
        length_mm = 2 * float(np.abs(crystals_mm[:, 2]).max())
        voxel_mm = max(2 * radius_mm / _VOXELS_ACROSS, length_mm / _MOST_ALONG, 0.1)
        across = int(2 * radius_mm / voxel_mm) + 1
        self._grid = Grid((across, across, int(length_mm / voxel_mm) + 1), voxel_mm)
        self._projector = Projector(self._grid, radius_mm)
        self._transmission = transmission
        ends_mm = crystals_mm[np.random.default_rng(0).integers(len(crystals_mm), size=(2, _SENSITIVITY_LINES))]
        lines = lines_of(lor_rows(*ends_mm))
        padded = self._projector.zeros()
        self._projector.back(
            lines._replace(weight=_acceptance(*ends_mm) * transmission(lines) / _SENSITIVITY_LINES), padded
        )
        seen = smoother(self._grid.inside(radius_mm), 1.0)(Projector.crop(padded))
        self._sensitivity = np.where(seen > _LEAST_SEEN * seen.max(), seen, 0)

    def fit(self, first_mm: np.ndarray, second_mm: np.ndarray) -> None:
        """Make the image from these LORs. Randoms are taken to be even over all pairs of crystals."""
        projector = self._projector
        lines = lines_of(lor_rows(first_mm, second_mm))
        factor = np.maximum(_acceptance(first_mm, second_mm) * self._transmission(lines), 1e-12)
        inverse = np.divide(1, self._sensitivity, where=self._sensitivity > 0, out=np.zeros_like(self._sensitivity))
        image = (inverse > 0) / np.float32(self._sensitivity.sum())
        randoms = 0.2
        for update in range(_UPDATES):
            own = np.arange(update % _SUBSETS, len(factor), _SUBSETS)
            events = lines.take(own)._replace(background=np.float32(randoms) / factor[own])
            back = projector.zeros()
            randoms = float(np.mean(projector.ratios(events, projector.pad(image), back) * events.background))
            image = image * np.maximum(Projector.crop(back) * inverse / np.float32(len(own)), 0.1)
            image = smoother(self._sensitivity, 0.4)(image)
        counts = image.astype(np.float64) * self._sensitivity + 1e-300
        usual = np.exp(np.average(np.log(image + 1e-30), weights=counts))
        self._keep(np.maximum(image - np.float32(_HAZE * usual), 0), randoms)

    def _keep(self, image: np.ndarray, randoms: float) -> None:
        at_mm = self._grid.centres_mm()
        counts = image.astype(np.float64) * self._sensitivity + 1e-300
        self.centre_mm = np.average(at_mm.reshape(-1, 3), axis=0, weights=counts.ravel())
        at_mm -= self.centre_mm
        #: The RMS distance of the activity from its centre, across the axis.
        self.size_mm = float(np.sqrt(np.average(np.sum(at_mm[..., :2] ** 2, axis=-1), weights=counts)))
        moments = np.zeros((*image.shape, REPLICATES), np.float32)
        moments[..., 0] = 1
        moments[..., 1:4] = at_mm
        moments[..., 4:10] = at_mm[..., _PRODUCTS[0]] * at_mm[..., _PRODUCTS[1]]
        self._moments = self._projector.pad(moments * image[..., None])
        self._randoms = randoms

    def along(self, first_mm: np.ndarray, second_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each LOR: its decays' mean distance from its middle towards the second end, their variance, and the
        share of its events that the image accounts for."""
        lines = lines_of(lor_rows(first_mm, second_mm))
        way = second_mm - first_mm
        sums = self._projector.forward(lines, self._moments).astype(np.float64)
        way = way / length(way)[:, None]
        total = sums[:, 0] + 1e-30
        mean_mm = dot(sums[:, 1:4], way) / total
        products = way[:, _PRODUCTS[0]] * way[:, _PRODUCTS[1]] * np.where(np.equal(*_PRODUCTS), 1, 2)
        variance_mm2 = np.maximum(np.sum(sums[:, 4:10] * products, axis=1) / total - mean_mm**2, 0)
        trues = sums[:, 0] * _acceptance(first_mm, second_mm) * self._transmission(lines)
        return (
            mean_mm + dot(self.centre_mm - (first_mm + second_mm) / 2, way),
            variance_mm2,
            trues / (trues + self._randoms + 1e-30),
        )


def _acceptance(first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """The solid angles of pairs of crystals that face the axis."""
    ends_mm = np.stack([first_mm, second_mm], axis=1)
    outward = ends_mm * (1, 1, 0) / np.maximum(np.hypot(ends_mm[..., :1], ends_mm[..., 1:2]), 1e-3)
    return solid_angles(ends_mm, outward, 1e-3).astype(np.float32)
