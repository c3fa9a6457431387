"""Newton's steps on a log-likelihood of some amounts that should not be below zero."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

#: An amount that would lie more standard deviations below zero stays at zero. Too few events have met it to tell.
_MOST_SIGMAS_BELOW_ZERO = 3.0


class Expansion(NamedTuple):
    """The log-likelihood near some amounts."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


def summed(expansions: Iterable[Expansion], total: Expansion) -> Expansion:
    for one in expansions:
        total = Expansion(total.value + one.value, total.gradient + one.gradient, total.information + one.information)
    return total


def _scaled(information: np.ndarray, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information in units that make its diagonal one, and those units. A piece that is not fitted has none.

    Pieces that the events cannot tell apart get a little, which leaves them a very large variance.
    """
    sizes = np.sqrt(np.diag(information)) * is_fitted
    units = np.divide(1, sizes, where=sizes > 0, out=np.zeros_like(sizes))
    return information * np.outer(units, units) + 1e-6 * np.eye(len(sizes)), units


def covariance_of(information: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    scaled, units = _scaled(information, is_fitted)
    return np.asarray(np.linalg.inv(scaled) * np.outer(units, units))


def step_above_zero(amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> np.ndarray:
    """Newton's step to the best amounts that are not below zero. A piece that no event meets goes to zero."""
    from scipy.optimize import nnls

    scaled, units = _scaled(here.information, is_fitted)
    lower = np.linalg.cholesky(scaled)
    target = np.linalg.solve(lower, units * (here.gradient + here.information @ amounts))
    return np.asarray(units * nnls(lower.T, target, maxiter=100 * len(amounts))[0] - amounts)


def last_step(amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step with no bound, and the pieces that take it. One that noise cannot explain stays at zero."""
    is_free = is_fitted & (np.diag(here.information) > 0)
    while True:
        covariance = covariance_of(here.information, is_free)
        step = covariance @ here.gradient
        sigmas = (amounts + step) / np.sqrt(np.maximum(np.diag(covariance), 1e-300)) * (amounts <= 0)
        if sigmas.min() >= -_MOST_SIGMAS_BELOW_ZERO:
            return step, is_free
        is_free[sigmas.argmin()] = False
