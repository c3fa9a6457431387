"""A smooth rate for each voxel, from noisy counts: Poisson regression on some images."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: As if so many counts said that each term is zero. It steadies terms that are nearly alike, and a fit of a few
#: thousand counts feels it by about a percent.
_RIDGE = 30.0
_HELD = 0.1  # how far the logarithm may stray from the range that the counts show
# from the nearest exposure
_NEAR_VOXELS = 2
_FAR_VOXELS = 4
_ROUNDS = 12  # of Newton's method, whose steps are cut to a factor of e


def polynomials(centres_mm: np.ndarray) -> list[np.ndarray]:
    """Terms for `smooth_rate`: x, y, z, their products, and the fourth powers that a cylinder has."""
    x, y, z = axes = np.moveaxis(centres_mm, -1, 0)
    r2 = x * x + y * y
    return [*axes, *(a * b for a, b in itertools.combinations_with_replacement(axes, 2)), r2 * r2, r2 * z * z, z**4]


class Rate(NamedTuple):
    image: np.ndarray
    #: (x, y, z, modes): the logarithm's error is the sum of these, each times an independent standard normal number.
    noise: np.ndarray

    @classmethod
    def even(cls, shape: tuple[int, ...], value: float, error: float = 0.0) -> "Rate":
        """The same rate everywhere, with one relative error."""
        return cls(np.full(shape, value, np.float32), np.full((*shape, 1), error, np.float32))


def smooth_rate(counts: np.ndarray, exposure: np.ndarray, terms: Sequence[np.ndarray]) -> Rate:
    """A fit to counts / exposure whose logarithm is linear in the terms.

    Polynomials run away where there is no exposure. So nearby it is held within 10% of the range that it has elsewhere,
    and further off it fades to the mean.
    """
    from scipy.ndimage import distance_transform_edt

    seen = exposure > 0
    counts = counts[seen].astype(np.float64)
    exposure = exposure[seen].astype(np.float64)
    basis = np.stack(terms, axis=-1)
    mean = np.average(basis[seen], axis=0, weights=exposure)
    spread = np.sqrt(np.average((basis[seen] - mean) ** 2, axis=0, weights=exposure))
    basis = np.concatenate(
        [np.ones((*seen.shape, 1)), (basis - mean) / np.maximum(spread, 1e-6 * np.abs(mean) + 1e-9)], axis=-1
    )
    design = basis[seen]
    ridge = np.diag([0.0] + [_RIDGE] * len(terms))
    log_mean = np.log(counts.sum() / exposure.sum())
    coefficients = np.append(log_mean, np.zeros(len(terms)))
    for _ in range(_ROUNDS):
        expected = exposure * np.exp(design @ coefficients)
        curvature = (design.T * expected) @ design + ridge
        step = np.linalg.solve(curvature, design.T @ (counts - expected) - ridge @ coefficients)
        coefficients += step / max(1.0, float(np.abs(design @ step).max()))
    log_rate = basis @ coefficients
    low, high = np.percentile(log_rate[seen], [0.2, 99.8])
    far = np.interp(distance_transform_edt(~seen), [_NEAR_VOXELS, _FAR_VOXELS], [0, 1])
    log_rate = (1 - far) * np.clip(log_rate, low - _HELD, high + _HELD) + far * log_mean
    noise = basis @ np.linalg.cholesky(np.linalg.inv(curvature))
    noise *= np.minimum(_HELD / np.linalg.norm(noise, axis=-1, keepdims=True), 1)
    return Rate(np.exp(log_rate).astype(np.float32), noise.astype(np.float32))
