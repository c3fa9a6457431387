"""H, the PSF: a mixture of Gaussians, fitted to how far simulated LORs pass from their decays.

A positron's range has a sharp core and a long tail, which one Gaussian would blur too much and too little. Parallax
makes the PSF longer along z than across it.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.kernel import Kernel, kernel_of

BINS = 64  # of the misses, across and along z
_PARTS = 3
_ROUNDS = 200
#: In voxels squared. The projector's interpolation blurs by 1/6, and a voxel's own width accounts for 1/12 of that.
_PROJECTOR_VARIANCE = 1 / 12


class Gaussians(NamedTuple):
    """From the narrowest to the widest."""

    shares: np.ndarray  # (parts,)
    sigmas_mm: np.ndarray  # (parts, 2): across the axis, and along it


def miss_counts(ends_mm: np.ndarray, decay_mm: np.ndarray, weight: np.ndarray, reach_mm: float) -> np.ndarray:
    """(BINS, BINS) weights of (n, 2, 3) LORs, by how far they miss their decays: level with the rings, and upright."""
    step_mm, offset_mm = ends_mm[:, 1] - ends_mm[:, 0], decay_mm - ends_mm[:, 0]
    level = np.cross(step_mm, [0, 0, 1])
    misses_mm = [
        np.abs((offset_mm * axis).sum(axis=1)) / np.maximum(np.linalg.norm(axis, axis=1), 1e-9)
        for axis in (level, np.cross(step_mm, level))
    ]
    return np.histogram2d(*misses_mm, BINS, [(0, reach_mm)] * 2, weights=weight)[0]


def gaussians_of(counts: np.ndarray, reach_mm: float) -> Gaussians:
    """The mixture that best gives `miss_counts`, by expectation maximisation."""
    at_mm = (np.arange(BINS) + 0.5) * reach_mm / BINS
    squares = np.stack(np.meshgrid(at_mm**2, at_mm**2, indexing="ij"), axis=-1).reshape(-1, 2)
    weights = counts.ravel() / max(counts.sum(), 1e-30)
    least = at_mm[0] ** 2
    shares, variances = np.full(_PARTS, 1 / _PARTS), np.outer(np.geomspace(0.25, 2.5, _PARTS), weights @ squares) + least
    for _ in range(_ROUNDS):
        own = np.exp(-0.5 * squares @ (1 / variances.T)) * shares / np.sqrt(variances.prod(axis=1)) + 1e-300
        own *= (weights / own.sum(axis=1))[:, None]
        shares = own.sum(axis=0) + 1e-12
        variances = np.maximum(own.T @ squares / shares[:, None], least)
    order = np.argsort(variances.sum(axis=1))
    return Gaussians(shares[order] / shares.sum(), np.sqrt(variances[order]))


class Psf:
    """The operator. Each Gaussian is made from the one before it, so the mixture costs little more than its widest."""

    def __init__(self, gaussians: Gaussians, inside: np.ndarray, voxel_mm: float) -> None:
        self.gaussians = gaussians
        variances = np.maximum.accumulate((gaussians.sigmas_mm / voxel_mm) ** 2 - _PROJECTOR_VARIANCE)
        further = np.sqrt(np.diff(np.maximum(variances, 0), axis=0, prepend=0))[:, [0, 0, 1]]
        self._parts: list[tuple[np.float32, Kernel]] = [
            (np.float32(share), kernel_of(inside, sigmas)) for share, sigmas in zip(gaussians.shares, further, strict=True)
        ]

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
