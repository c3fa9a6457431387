"""The PSF, H in the forward model: the positron's range, and then the detector's blur. Each is a mixture of Gaussians.

A range has a sharp core and a long tail, which one Gaussian would blur too much and too little. The mixtures are fitted
to how far simulated LORs miss their decays.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.operators import Chain, Operator, Scale

#: The bins of the misses' histogram, both across the axis and along it.
BINS = 64
#: The Gaussians in each mixture, so that the range and the blur together have four.
_PARTS = 2
_EM_ROUNDS = 300
#: The fit starts with variances from the first of these to the second, times the misses' mean square.
_START_VARIANCE_FACTORS = (0.25, 1.5)
#: The blur that the projector's linear interpolation gives already, in voxels squared.
_PROJECTOR_VARIANCE = 1 / 6
#: Positrons stop as if the relative density were at least this, which is half of the lung's. With less, activity in the
#: air next to the body would look like activity in its skin.
_LEAST_DENSITY = 0.15
#: For x, y and z: the column of `Gaussians.sigmas_mm` that applies.
_COLUMN_OF_AXIS = [0, 0, 1]


class Gaussians(NamedTuple):
    """A mixture of centred Gaussians, in order from the narrowest to the widest."""

    shares: np.ndarray  # (parts,)
    sigmas_mm: np.ndarray  # (parts, 2): across the axis, and along it


_POINT = Gaussians(np.ones(1), np.zeros((1, 2)))


def misses_mm(ends_mm: np.ndarray, decay_mm: np.ndarray) -> np.ndarray:
    """How far (n, 2, 3) LORs pass from their (n, 3) decays, as (n, 2).

    Both distances are at right angles to the LOR: the first in the plane of a ring, and the second nearest to axial.
    """
    step_mm = ends_mm[:, 1] - ends_mm[:, 0]
    offset_mm = decay_mm - ends_mm[:, 0]
    transaxial = np.cross(step_mm, [0, 0, 1])
    axial = np.cross(step_mm, transaxial)
    directions = np.stack([transaxial, axial], axis=1)
    lengths = np.maximum(np.linalg.norm(directions, axis=2), 1e-9)
    return np.asarray(np.abs(np.einsum("nki,ni->nk", directions, offset_mm)) / lengths)


def miss_counts(missed_mm: np.ndarray, weight: np.ndarray, reach_mm: float) -> np.ndarray:
    """The weighted (BINS, BINS) histogram of (n, 2) misses, from zero to `reach_mm`."""
    return np.histogramdd(missed_mm, BINS, [(0, reach_mm)] * 2, weights=weight)[0]


def gaussians_of(counts: np.ndarray, reach_mm: float, known: Gaussians = _POINT) -> Gaussians:
    """Fit the mixture that, convolved with a `known` one, best gives a histogram from `miss_counts`.

    The fit is by expectation maximisation. Variances are in mm squared, with a last axis for across and along.
    """
    filled_bins = np.argwhere(counts > 0)
    bin_mm = reach_mm / BINS
    squared_misses = ((filled_bins + 0.5) * bin_mm) ** 2  # (bins, 2)
    bin_shares = counts[counts > 0] / max(counts.sum(), 1e-30)
    least_variance = bin_mm**2 / 4
    known_variances = known.sigmas_mm[:, None] ** 2  # (known, 1, 2)

    shares = np.full(_PARTS, 1 / _PARTS)
    narrowest, widest = _START_VARIANCE_FACTORS
    variances = np.outer(np.geomspace(narrowest, widest, _PARTS), bin_shares @ squared_misses) + least_variance
    rounds = _EM_ROUNDS if len(filled_bins) else 0
    for _ in range(rounds):
        # Expectation: share each bin among the pairs of a known Gaussian and a fitted one.
        pair_variances = known_variances + variances  # (known, parts, 2)
        responsibility = np.exp(-0.5 / pair_variances @ squared_misses.T) + 1e-200  # (known, parts, bins)
        responsibility *= (np.outer(known.shares, shares) / np.sqrt(pair_variances.prod(axis=2)))[..., None]
        responsibility *= bin_shares / responsibility.sum(axis=(0, 1))
        pair_shares = responsibility.sum(axis=2, keepdims=True)
        pair_squares = responsibility @ squared_misses
        # Maximisation: a fitted Gaussian's variance is the expected square of its own part of the misses.
        shares = pair_shares.sum(axis=(0, 2)) + 1e-12
        variance_given_miss = pair_shares * variances * known_variances / pair_variances
        squared_mean_given_miss = pair_squares * (variances / pair_variances) ** 2
        expected_squares = variance_given_miss + squared_mean_given_miss
        variances = np.maximum(expected_squares.sum(axis=0) / shares[:, None], least_variance)
    order = np.argsort(variances.sum(axis=1))
    return Gaussians(shares[order] / shares.sum(), np.sqrt(variances[order]))


class _Mixture:
    """An operator that blurs by a mixture of Gaussians, whose (parts, 2) variances are in voxels squared.

    Each Gaussian is made from the one before it, so the mixture costs little more than its widest.
    """

    def __init__(self, shares: np.ndarray, variances_voxels: np.ndarray, inside: np.ndarray) -> None:
        rising_variances = np.maximum.accumulate(np.maximum(variances_voxels, 0))
        added_variances = np.diff(rising_variances, axis=0, prepend=0)
        kernels = [gaussian_blur(inside, np.sqrt(variances[_COLUMN_OF_AXIS])) for variances in added_variances]
        self._parts = list(zip(shares.astype(np.float32), kernels, strict=True))

    def forward(self, image: np.ndarray) -> np.ndarray:
        total = np.zeros(image.shape, np.float32)
        for share, kernel in self._parts:
            image = kernel.forward(image)
            total += share * image
        return total

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        total = np.zeros(image.shape, np.float32)
        for share, kernel in reversed(self._parts):
            total = kernel.adjoint(total + share * image)
        return total


class PsfOperator(Chain):
    """The PSF as an operator on images.

    With large voxels the projector blurs more than the detector does, by `excess_variance` in voxels squared.
    """

    def __init__(self, excess_variance: float, *operators: Operator) -> None:
        super().__init__(*operators)
        self.excess_variance = excess_variance


class Psf(NamedTuple):
    """A tracer's PSF in mm, which holds for any grid."""

    positron_range: Gaussians  # in water
    detector: Gaussians

    def operator(self, density: np.ndarray, inside: np.ndarray, voxel_mm: float) -> Operator:
        """The PSF as an operator among the voxels that are `inside`. It keeps an image's total.

        Within its range a positron stops in proportion to the `density`, which is relative to water. So it seldom
        stops in air.
        """
        range_variances = (self.positron_range.sigmas_mm / voxel_mm) ** 2
        detector_variances = (self.detector.sigmas_mm / voxel_mm) ** 2
        range_blur = _Mixture(self.positron_range.shares, range_variances, inside)
        detector_blur = _Mixture(self.detector.shares, detector_variances - _PROJECTOR_VARIANCE, inside)

        stopping = np.maximum(density, _LEAST_DENSITY).astype(np.float32)
        normalisation = 1 / range_blur.adjoint(stopping)  # so that each positron stops exactly once

        excess_variances = np.maximum(_PROJECTOR_VARIANCE - detector_variances, 0)
        mean_excess = float(self.detector.shares @ excess_variances[:, _COLUMN_OF_AXIS].mean(axis=1))
        return PsfOperator(mean_excess, Scale(normalisation), range_blur, Scale(stopping), detector_blur)
