"""How much each event moves some sums over the images that minimise an objective, to first order.

At the minimum the gradient is zero. One more event adds to it, and the images move by the inverse Hessian of that. So
the inverse Hessian of a sum's weights is an image, whose projection over an event's expected density is that event's
influence on the sum. The regulariser's links are taken as fixed.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import LANES
from mplor_cli.tomography.regions.influence import Influence, back_projected
from mplor_cli.tomography.solving.objective import Objective

#: Conjugate gradients stop for a sum when a step adds less than this share to its variance.
_TOLERANCE = 0.02
#: They stop after so many steps at the latest.
_MOST_STEPS = 12


class EventSample(Protocol):
    """Some of a class's events, in blocks. The `background` of each event must be its whole expected density."""

    share: float  # of all the class's events

    def __iter__(self) -> Iterator[Events]: ...


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each sum, the scalar product of its two sets of images. It is (sums, 1, 1, 1, 1), to multiply those."""
    return np.asarray((first * second).sum(axis=(1, 2, 3, 4), keepdims=True))


def _ratios(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, or zero where the denominator is not positive."""
    return np.asarray(np.divide(numerator, denominator, where=denominator > 0, out=np.zeros_like(numerator)))


class Linearised:
    """An objective near its minimum, which gives the events' influences on sums over its images.

    Images here are (sums, tracers, x, y, z). The number of sums must be a multiple of the projector's LANES.
    """

    def __init__(self, objective: Objective, roots: np.ndarray, samples: Mapping[str, EventSample]) -> None:
        self._likelihood = objective.likelihood
        self._samples = samples
        self._near = objective.near(roots)
        self._precondition = self._near.preconditioner()

    def influences(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence` on the sums of `weights` times the images, as (x, y, z, sums)."""
        changes = self._near.slopes * self._inverse_hessian(self._near.slopes * weights)
        return {name: self._detected(name, changes) for name in self._samples}

    def _detected(self, event_class: str, changes: np.ndarray) -> np.ndarray:
        """The image that each sum's change of the tracers' images gives to be projected, as (x, y, z, sums)."""
        by_sum = self._likelihood.mapper(partial(self._likelihood.detected, event_class), changes)
        return np.stack(list(by_sum), axis=-1)

    def _hessian(self, changes: np.ndarray) -> np.ndarray:
        """The objective's Gauss-Newton Hessian times some changes of the roots. It takes one pass over the samples."""
        likelihood = self._likelihood
        slopes = self._near.slopes
        projection = likelihood.model.projection
        mapper = likelihood.mapper
        products = np.array(list(mapper(self._near.pull, changes)))
        for name, sample in self._samples.items():
            detected = self._detected(name, slopes * changes)
            in_whole_lanes = np.pad(detected, [(0, 0)] * 3 + [(0, -len(changes) % LANES)])
            influence = Influence([projection], [projection.projector.pad(in_whole_lanes)])
            (backs,) = back_projected(influence, [projection], sample, mapper)
            backs = np.ascontiguousarray(np.moveaxis(backs, -1, 0)[: len(changes)])
            for product, back in zip(products, mapper(partial(likelihood.adjoint, name), backs), strict=True):
                product += slopes * back / np.float32(sample.share)
        return products

    def _inverse_hessian(self, targets: np.ndarray) -> np.ndarray:
        """The inverse Hessian times the targets, by conjugate gradients for all sums in the same passes.

        Each direction is made conjugate to the last one. A sum that has converged takes no further part.
        """
        solutions = np.zeros_like(targets)
        open_sums = np.flatnonzero(targets.any(axis=(1, 2, 3, 4)))
        # These three hold only the open sums.
        residuals = targets[open_sums]
        directions = products = np.zeros_like(residuals)
        for _ in range(_MOST_STEPS):
            if not len(open_sums):
                break
            steps = np.array(list(self._likelihood.mapper(self._precondition, residuals)))
            overlaps = _ratios(_dots(steps, products), _dots(directions, products))
            directions = steps - overlaps * directions
            products = self._hessian(directions)
            descents = _dots(residuals, directions)
            lengths = _ratios(descents, _dots(directions, products))
            solutions[open_sums] += lengths * directions
            residuals -= lengths * products

            gains = lengths * descents
            is_open = (gains > _TOLERANCE * _dots(solutions[open_sums], targets[open_sums])).ravel()
            open_sums = open_sums[is_open]
            residuals = residuals[is_open]
            directions = directions[is_open]
            products = products[is_open]
        return solutions
