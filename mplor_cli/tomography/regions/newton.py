"""Newton's steps on a log-likelihood of some amounts that should not be below zero.

There is one amount for each piece of activity. `is_fitted` is a mask of the pieces that take part.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

#: An amount that would lie more standard deviations below zero stays at zero. Too few events have met it to tell.
_MOST_SIGMAS_BELOW_ZERO = 3.0
#: This is added to the information's unit diagonal, so that it always has an inverse.
_RIDGE = 1e-6


class Expansion(NamedTuple):
    """The log-likelihood near some amounts, to second order."""

    value: float
    gradient: np.ndarray  # (pieces,)
    information: np.ndarray  # (pieces, pieces): minus the Hessian


def summed(expansions: Iterable[Expansion], total: Expansion) -> Expansion:
    """Add some expansions to `total`, in their order."""
    for term in expansions:
        total = Expansion(
            total.value + term.value, total.gradient + term.gradient, total.information + term.information
        )
    return total


def _scaled(information: np.ndarray, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information in units that make its diagonal one, and those units. A piece that is not fitted has unit zero.

    Pieces that the events cannot tell apart get a little information, which leaves them a very large variance.
    """
    sizes = np.sqrt(np.diag(information)) * is_fitted
    units = np.divide(1, sizes, where=sizes > 0, out=np.zeros_like(sizes))
    return information * np.outer(units, units) + _RIDGE * np.eye(len(sizes)), units


def covariance_of(information: np.ndarray, is_fitted: np.ndarray) -> np.ndarray:
    """The (pieces, pieces) covariance of the amounts. It is zero for pieces that are not fitted."""
    scaled, units = _scaled(information, is_fitted)
    return np.asarray(np.linalg.inv(scaled) * np.outer(units, units))


def step_above_zero(amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> np.ndarray:
    """Newton's step to the best amounts that are not below zero. A piece that no event meets goes to zero."""
    from scipy.optimize import nnls

    scaled, units = _scaled(here.information, is_fitted)
    # With the information's Cholesky factor, the best amounts solve a non-negative least-squares problem.
    lower = np.linalg.cholesky(scaled)
    target = np.linalg.solve(lower, units * (here.gradient + here.information @ amounts))
    best_scaled, _ = nnls(lower.T, target, maxiter=100 * len(amounts))
    return np.asarray(units * best_scaled - amounts)


def last_step(amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step with no bound at zero, and a mask of the pieces that take it.

    A piece at zero stays there if the step would take it further below than noise explains.
    """
    is_free = is_fitted & (np.diag(here.information) > 0)
    while True:
        covariance = covariance_of(here.information, is_free)
        step = covariance @ here.gradient
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        sigmas = (amounts + step) / errors * (amounts <= 0)  # only pieces at zero are tested
        if sigmas.min() >= -_MOST_SIGMAS_BELOW_ZERO:
            return step, is_free
        is_free[sigmas.argmin()] = False
