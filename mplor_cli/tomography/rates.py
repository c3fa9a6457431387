"""A smooth rate for each voxel, from noisy counts: Poisson regression on some images."""

import itertools
from collections.abc import Sequence

import numpy as np

_RIDGE = 30.0  # as if so many counts said that each term is zero
_ROUNDS = 12


def polynomials(centres_mm: np.ndarray) -> list[np.ndarray]:
    """x, y, z, their products, and the fourth powers that a cylinder has."""
    x, y, z = axes = np.moveaxis(centres_mm, -1, 0)
    r2 = x * x + y * y
    return [*axes, *(a * b for a, b in itertools.combinations_with_replacement(axes, 2)), r2 * r2, r2 * z * z, z**4]


def smooth_rate(counts: np.ndarray, exposure: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
    """counts / exposure, with a logarithm that is linear in the terms, and kept near the range that was seen."""
    seen = exposure > 0
    counts, exposure, basis = (
        counts[seen].astype(np.float64),
        exposure[seen].astype(np.float64),
        np.stack(terms, axis=-1),
    )
    mean = np.average(basis[seen], axis=0, weights=exposure)
    spread = np.sqrt(np.average((basis[seen] - mean) ** 2, axis=0, weights=exposure))
    basis = np.concatenate(
        [np.ones((*seen.shape, 1)), (basis - mean) / np.maximum(spread, 1e-6 * np.abs(mean) + 1e-9)], axis=-1
    )
    design, ridge = basis[seen], np.diag([0.0] + [_RIDGE] * len(terms))
    coefficients = np.append(np.log(counts.sum() / exposure.sum()), np.zeros(len(terms)))
    for _ in range(_ROUNDS):
        expected = exposure * np.exp(design @ coefficients)
        step = np.linalg.solve(
            (design.T * expected) @ design + ridge, design.T @ (counts - expected) - ridge @ coefficients
        )
        coefficients += step / max(1.0, float(np.abs(design @ step).max()))
    log_rate = basis @ coefficients
    low, high = np.percentile(log_rate[seen], [0.2, 99.8])
    return np.exp(np.clip(log_rate, low - 0.1, high + 0.1)).astype(np.float32)
