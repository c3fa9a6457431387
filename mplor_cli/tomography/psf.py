"""H, the PSF: the positron's range, and then the detector's blur. Each is a mixture of Gaussians.

A range has a sharp core and a long tail, which one Gaussian would blur too much and too little.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.kernel import kernel_of
from mplor_cli.tomography.operators import Chain, Operator, Scale

BINS = 64  # of the misses, across the axis and along it
_PARTS = 2  # in each mixture, so that the two together have four
_ROUNDS = 300
_PROJECTOR_VARIANCE = 1 / 6  # in voxels squared: what its linear interpolation blurs already
#: Half of the lung's. With less, activity in the air next to the body would look like activity in its skin.
_LEAST_DENSITY = 0.15


class Gaussians(NamedTuple):
    """From the narrowest to the widest."""

    shares: np.ndarray  # (parts,)
    sigmas_mm: np.ndarray  # (parts, 2): across the axis, and along it


_POINT = Gaussians(np.ones(1), np.zeros((1, 2)))


def misses_mm(ends_mm: np.ndarray, decay_mm: np.ndarray) -> np.ndarray:
    """(n, 2): how far (n, 2, 3) LORs pass from their decays, level with the rings and upright."""
    step_mm = ends_mm[:, 1] - ends_mm[:, 0]
    offset_mm = decay_mm - ends_mm[:, 0]
    level = np.cross(step_mm, [0, 0, 1])
    axes = np.stack([level, np.cross(step_mm, level)], axis=1)
    return np.asarray(np.abs(np.einsum("nki,ni->nk", axes, offset_mm)) / np.maximum(np.linalg.norm(axes, axis=2), 1e-9))


def miss_counts(missed_mm: np.ndarray, weight: np.ndarray, reach_mm: float) -> np.ndarray:
    """The (BINS, BINS) histogram of (n, 2) misses."""
    return np.histogramdd(missed_mm, BINS, [(0, reach_mm)] * 2, weights=weight)[0]


def gaussians_of(counts: np.ndarray, reach_mm: float, known: Gaussians = _POINT) -> Gaussians:
    """The mixture that best gives `miss_counts` when it is added to a `known` one, by expectation maximisation."""
    bins = np.argwhere(counts > 0)
    bin_mm = reach_mm / BINS
    squares = ((bins + 0.5) * bin_mm) ** 2
    weights = counts[counts > 0] / max(counts.sum(), 1e-30)
    least = bin_mm**2 / 4
    fixed = known.sigmas_mm[:, None] ** 2
    shares = np.full(_PARTS, 1 / _PARTS)
    variances = np.outer(np.geomspace(0.25, 1.5, _PARTS), weights @ squares) + least
    for _ in range(_ROUNDS if len(bins) else 0):
        both = fixed + variances  # (known, parts, 2)
        own = np.exp(-0.5 / both @ squares.T) + 1e-200
        own *= (np.outer(known.shares, shares) / np.sqrt(both.prod(axis=2)))[..., None]
        own *= weights / own.sum(axis=(0, 1))
        held = own.sum(axis=2, keepdims=True)
        seen = own @ squares
        shares = held.sum(axis=(0, 2)) + 1e-12
        expected = held * variances * fixed / both + seen * (variances / both) ** 2
        variances = np.maximum(expected.sum(axis=0) / shares[:, None], least)
    order = np.argsort(variances.sum(axis=1))
    return Gaussians(shares[order] / shares.sum(), np.sqrt(variances[order]))


class _Mixture:
    """Each Gaussian is made from the one before it, so the mixture costs little more than its widest."""

    def __init__(self, shares: np.ndarray, variances_voxels: np.ndarray, inside: np.ndarray) -> None:
        further = np.diff(np.maximum.accumulate(np.maximum(variances_voxels, 0)), axis=0, prepend=0)
        kernels = [kernel_of(inside, np.sqrt(variances[[0, 0, 1]])) for variances in further]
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
    """H. With large voxels the projector blurs more than the detector does, by `excess_variance` in voxels squared."""

    def __init__(self, excess_variance: float, *operators: Operator) -> None:
        super().__init__(*operators)
        self.excess_variance = excess_variance


class Psf(NamedTuple):
    positron_range: Gaussians  # in water
    detector: Gaussians

    def operator(self, density: np.ndarray, inside: np.ndarray, voxel_mm: float) -> Operator:
        """H, which loses nothing. Within its range a positron stops in proportion to the density, so seldom in air."""
        travel, blur = (
            _Mixture(one.shares, (one.sigmas_mm / voxel_mm) ** 2 - less, inside)
            for one, less in zip(self, (0, _PROJECTOR_VARIANCE), strict=True)
        )
        stopping = np.maximum(density, _LEAST_DENSITY).astype(np.float32)
        excess = np.maximum(_PROJECTOR_VARIANCE - (self.detector.sigmas_mm / voxel_mm) ** 2, 0)
        mean_excess = float(self.detector.shares @ excess[:, [0, 0, 1]].mean(axis=1))
        return PsfOperator(mean_excess, Scale(1 / travel.adjoint(stopping)), travel, Scale(stopping), blur)
