"""A coarse non-TOF image of the source, which says where along a LOR its decays lie before the clocks are known."""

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
#: The most voxels along z. A longer scanner gets larger ones.
_MOST_ALONG = 144
#: The image reaches this share of the way from the axis to the inner crystals.
_BORE_SHARE = 0.9
#: The sensitivity is back-projected from this many random pairs of crystals.
_SENSITIVITY_LINES = 300_000
#: The number of OSEM updates, each with one subset.
_UPDATES = 24
_SUBSETS = 3
#: The first guess at the randoms' share of the events.
_FIRST_RANDOMS_SHARE = 0.2
#: One update multiplies a voxel by at least this.
_LEAST_UPDATE = 0.1
#: The sigma of the filter that follows each update.
_SMOOTHING_VOXELS = 0.4
#: A voxel with less than this share of the highest sensitivity is taken to be empty.
_LEAST_SEEN = 0.03
#: This share of the activity's usual level is taken off the image, so that fainter voxels are empty.
_HAZE = 0.03

#: The two axes of each distinct product of coordinates: xx, xy, xz, yy, yz and zz.
_FIRST_AXIS, _SECOND_AXIS = np.triu_indices(3)
#: The image's moments are projected together, in the slots that the projector has for replicates. This is the slot of
#: the activity.
_ACTIVITY = 0
#: The slots of the activity times each coordinate.
_COORDINATES = slice(1, 4)
#: The slots of the activity times each product of coordinates.
_PRODUCTS = slice(4, 10)


class SourceImage:
    """A non-TOF image of the source, for a scanner that is any set of crystals around the z axis.

    `crystals_mm` is (crystals, 3), and `transmission` gives the chance that both photons of a LOR leave the object.
    Call `fit` before anything else.
    """

    def __init__(self, crystals_mm: np.ndarray, transmission: Callable[[Events], np.ndarray]) -> None:
        inner_radius_mm = float(np.percentile(np.hypot(crystals_mm[:, 0], crystals_mm[:, 1]), 10))
        radius_mm = _BORE_SHARE * inner_radius_mm
        length_mm = 2 * float(np.abs(crystals_mm[:, 2]).max())
        voxel_mm = max(2 * radius_mm / _VOXELS_ACROSS, length_mm / _MOST_ALONG, 0.1)
        across = int(2 * radius_mm / voxel_mm) + 1
        self._grid = Grid((across, across, int(length_mm / voxel_mm) + 1), voxel_mm)
        self._projector = Projector(self._grid, radius_mm)
        self._transmission = transmission

        crystal_pairs = np.random.default_rng(0).integers(len(crystals_mm), size=(2, _SENSITIVITY_LINES))
        first_mm, second_mm = crystals_mm[crystal_pairs]
        lines = lines_of(lor_rows(first_mm, second_mm))
        weight = _acceptance(first_mm, second_mm) * transmission(lines) / _SENSITIVITY_LINES
        padded = self._projector.zeros()
        self._projector.back(lines._replace(weight=weight), padded)
        sensitivity = smoother(self._grid.inside(radius_mm), 1.0)(Projector.crop(padded))
        self._sensitivity = np.where(sensitivity > _LEAST_SEEN * sensitivity.max(), sensitivity, 0)

    def fit(self, first_mm: np.ndarray, second_mm: np.ndarray) -> None:
        """Make the image by OSEM, from LORs with these (n, 3) ends.

        The randoms' share is fitted with it. They are taken to be even over all pairs of crystals.
        """
        projector = self._projector
        sensitivity = self._sensitivity
        lines = lines_of(lor_rows(first_mm, second_mm))
        efficiency = np.maximum(_acceptance(first_mm, second_mm) * self._transmission(lines), 1e-12)
        inverse = np.divide(1, sensitivity, where=sensitivity > 0, out=np.zeros_like(sensitivity))
        image = (inverse > 0) / np.float32(sensitivity.sum())
        randoms_share = _FIRST_RANDOMS_SHARE
        for update in range(_UPDATES):
            subset = np.arange(update % _SUBSETS, len(efficiency), _SUBSETS)
            events = lines.take(subset)._replace(background=np.float32(randoms_share) / efficiency[subset])
            back = projector.zeros()
            ratios = projector.ratios(events, projector.pad(image), back)
            randoms_share = float(np.mean(ratios * events.background))
            image = image * np.maximum(Projector.crop(back) * inverse / np.float32(len(subset)), _LEAST_UPDATE)
            image = smoother(sensitivity, _SMOOTHING_VOXELS)(image)

        counts = image.astype(np.float64) * sensitivity + 1e-300
        usual_level = np.exp(np.average(np.log(image + 1e-30), weights=counts))
        self._store_moments(np.maximum(image - np.float32(_HAZE * usual_level), 0))
        self._randoms_share = randoms_share

    def _store_moments(self, image: np.ndarray) -> None:
        """Store the source's centre and size, and the image's moments about that centre, which `along` projects."""
        position_mm = self._grid.centres_mm()
        counts = image.astype(np.float64) * self._sensitivity + 1e-300
        self.centre_mm = np.average(position_mm.reshape(-1, 3), axis=0, weights=counts.ravel())
        position_mm -= self.centre_mm
        #: The RMS distance of the activity from its centre, across the axis.
        self.size_mm = float(np.sqrt(np.average(np.sum(position_mm[..., :2] ** 2, axis=-1), weights=counts)))
        moments = np.zeros((*image.shape, REPLICATES), np.float32)
        moments[..., _ACTIVITY] = 1
        moments[..., _COORDINATES] = position_mm
        moments[..., _PRODUCTS] = position_mm[..., _FIRST_AXIS] * position_mm[..., _SECOND_AXIS]
        self._moments = self._projector.pad(moments * image[..., None])

    def along(self, first_mm: np.ndarray, second_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the decays lie along the LORs with these (n, 3) ends.

        Returns three (n,) arrays: the decays' mean distance in mm from the LOR's middle towards its second end, their
        variance in mm squared, and the share of the LOR's events that the image accounts for.
        """
        lines = lines_of(lor_rows(first_mm, second_mm))
        sums = self._projector.forward(lines, self._moments).astype(np.float64)
        direction = second_mm - first_mm
        direction = direction / length(direction)[:, None]

        activity = sums[:, _ACTIVITY] + 1e-30
        from_centre_mm = dot(sums[:, _COORDINATES], direction) / activity
        multiplicity = np.where(_FIRST_AXIS == _SECOND_AXIS, 1, 2)  # xy also stands for yx
        products = direction[:, _FIRST_AXIS] * direction[:, _SECOND_AXIS] * multiplicity
        mean_square_mm2 = np.sum(sums[:, _PRODUCTS] * products, axis=1) / activity
        variance_mm2 = np.maximum(mean_square_mm2 - from_centre_mm**2, 0)
        from_middle_mm = from_centre_mm + dot(self.centre_mm - (first_mm + second_mm) / 2, direction)

        trues = sums[:, _ACTIVITY] * _acceptance(first_mm, second_mm) * self._transmission(lines)
        true_share = trues / (trues + self._randoms_share + 1e-30)
        return from_middle_mm, variance_mm2, true_share


def _acceptance(first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """The (n,) solid angles, but for one factor, of pairs of crystals that face the axis."""
    ends_mm = np.stack([first_mm, second_mm], axis=1)
    outward = ends_mm * (1, 1, 0) / np.maximum(np.hypot(ends_mm[..., :1], ends_mm[..., 1:2]), 1e-3)
    return solid_angles(ends_mm, outward, 1e-3).astype(np.float32)
