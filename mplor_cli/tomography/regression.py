"""A smooth rate for each voxel, from noisy counts: Poisson regression on some images."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: The ridge penalty: as if so many counts said that each term is zero. It steadies terms that are nearly alike, and a
#: fit of a few thousand counts feels it by about a percent.
_RIDGE = 30.0
#: How far the rate's logarithm may stray from the range that the counts show. Its error is held to the same.
_MOST_LOG_EXCESS = 0.1
#: That range lies between these percentiles of the fit, over the voxels that have exposure.
_RANGE_PERCENTILES = (0.2, 99.8)
#: At this distance from the nearest exposure, the rate begins to fade to the mean.
_NEAR_VOXELS = 2
#: From this distance on, it is the mean.
_FAR_VOXELS = 4
_NEWTON_STEPS = 12


def polynomials(centres_mm: np.ndarray) -> list[np.ndarray]:
    """Polynomial terms for `smooth_rate`: x, y, z, their products, and the fourth powers that a cylinder has."""
    x, y, z = np.moveaxis(centres_mm, -1, 0)
    linear = [x, y, z]
    quadratic = [a * b for a, b in itertools.combinations_with_replacement(linear, 2)]
    radius_squared = x * x + y * y
    quartic = [radius_squared * radius_squared, radius_squared * z * z, z**4]
    return [*linear, *quadratic, *quartic]


class Rate(NamedTuple):
    """A fitted rate for each voxel, and its statistical error."""

    image: np.ndarray
    #: (x, y, z, modes): the logarithm's error is the sum of these, each times an independent standard normal number.
    noise: np.ndarray

    @classmethod
    def even(cls, shape: tuple[int, ...], value: float, error: float = 0.0) -> "Rate":
        """The same rate everywhere, with one relative error."""
        return cls(np.full(shape, value, np.float32), np.full((*shape, 1), error, np.float32))


def smooth_rate(counts: np.ndarray, exposure: np.ndarray, terms: Sequence[np.ndarray]) -> Rate:
    """Fit a rate to counts / exposure, with a logarithm that is linear in the terms. All are (x, y, z) images.

    Polynomials run away where there is no exposure. So nearby the rate is held within 10% of the range that it has
    elsewhere, and further off it fades to the mean.
    """
    from scipy.ndimage import distance_transform_edt

    is_exposed = exposure > 0
    counts = counts[is_exposed].astype(np.float64)
    exposure = exposure[is_exposed].astype(np.float64)
    basis = _standardised_basis(terms, is_exposed, exposure)
    log_mean = np.log(counts.sum() / exposure.sum())
    coefficients, curvature = _poisson_fit(basis[is_exposed], counts, exposure, log_mean)

    log_rate = basis @ coefficients
    low, high = np.percentile(log_rate[is_exposed], _RANGE_PERCENTILES)
    log_rate = np.clip(log_rate, low - _MOST_LOG_EXCESS, high + _MOST_LOG_EXCESS)
    share_of_mean = np.interp(distance_transform_edt(~is_exposed), [_NEAR_VOXELS, _FAR_VOXELS], [0, 1])
    log_rate = (1 - share_of_mean) * log_rate + share_of_mean * log_mean

    noise = basis @ np.linalg.cholesky(np.linalg.inv(curvature))
    noise *= np.minimum(_MOST_LOG_EXCESS / np.linalg.norm(noise, axis=-1, keepdims=True), 1)
    return Rate(np.exp(log_rate).astype(np.float32), noise.astype(np.float32))


def _standardised_basis(terms: Sequence[np.ndarray], is_exposed: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """A constant and then the terms, as (x, y, z, 1 + terms). Over the exposure each term has mean 0 and spread 1.

    `exposure` holds the exposed voxels alone.
    """
    basis = np.stack(terms, axis=-1)
    mean = np.average(basis[is_exposed], axis=0, weights=exposure)
    spread = np.sqrt(np.average((basis[is_exposed] - mean) ** 2, axis=0, weights=exposure))
    spread = np.maximum(spread, 1e-6 * np.abs(mean) + 1e-9)  # a term may be the same everywhere
    constant = np.ones((*is_exposed.shape, 1))
    return np.concatenate([constant, (basis - mean) / spread], axis=-1)


def _poisson_fit(
    design: np.ndarray, counts: np.ndarray, exposure: np.ndarray, log_mean: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the coefficients of a (voxels, 1 + terms) design by Newton's method, from an even rate.

    Returns them and the curvature, whose inverse is their covariance. No step changes a rate more than e times.
    """
    terms = design.shape[1] - 1
    ridge = np.diag([0.0] + [_RIDGE] * terms)  # the constant is free
    coefficients = np.append(log_mean, np.zeros(terms))
    for _ in range(_NEWTON_STEPS):
        expected = exposure * np.exp(design @ coefficients)
        curvature = (design.T * expected) @ design + ridge
        gradient = design.T @ (counts - expected) - ridge @ coefficients
        step = np.linalg.solve(curvature, gradient)
        largest_log_change = float(np.abs(design @ step).max())
        coefficients += step / max(1.0, largest_log_change)
    return coefficients, curvature
