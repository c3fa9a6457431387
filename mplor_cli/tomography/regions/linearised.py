"""How much each event moves some sums over the images that minimise an objective, to first order.

At the minimum the gradient is zero. One more event adds to it, and the images move by the inverse Hessian of that. So
the inverse Hessian of a sum's weights is an image, whose projection over an event's expected density is that event's
influence on the sum. The regulariser's links are taken as fixed, and so is the empty space around the object.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import LANES
from mplor_cli.tomography.regions.influence import Influence, back_projected
from mplor_cli.tomography.solving.neighbours import Box
from mplor_cli.tomography.solving.objective import Objective

#: Conjugate gradients stop for a sum when a step adds less than this share to its variance.
_TOLERANCE = 0.02
#: They stop after so many steps at the latest.
_MOST_STEPS = 12
#: The steps within the preconditioner. A region's weights are smooth, and twice as many save no pass over the samples.
_PRECONDITIONER_STEPS = 6
#: The planes at each end of an axis that give this share of a tracer's events count as empty space.
_EMPTY_SHARE = 0.002
#: The box that is solved in has so many voxels to spare on each side.
_SPARE_VOXELS = 2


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


def box_around(images: np.ndarray) -> Box:
    """The box that holds nearly all of each of some (n, x, y, z) images. They are not negative, and not all empty."""

    def stretch(other_axes: tuple[int, int]) -> slice:
        cumulated = np.cumsum(images.sum(axis=other_axes, dtype=np.float64), axis=1)
        totals = cumulated[:, -1:]
        first = np.flatnonzero((cumulated > _EMPTY_SHARE * totals).any(axis=0))[0]
        last = (cumulated < (1 - _EMPTY_SHARE) * totals).sum(axis=1).max()
        return slice(max(first - _SPARE_VOXELS, 0), last + 1 + _SPARE_VOXELS)

    return stretch((2, 3)), stretch((1, 3)), stretch((1, 2))


class Linearised:
    """An objective near its minimum, which gives the events' influences on sums of `weights` times its images.

    Images here are (sums, tracers, x, y, z). The number of sums must be a multiple of the projector's LANES. The
    changes of the images are held only in a box around the object and the weights.
    """

    def __init__(
        self, objective: Objective, roots: np.ndarray, samples: Mapping[str, EventSample], weights: np.ndarray
    ) -> None:
        self._likelihood = objective.likelihood
        self._samples = samples
        near = objective.near(roots)
        box = box_around(np.concatenate([self._likelihood.sensitivity * near.images, np.abs(weights).sum(axis=1)]))
        self._in_box = (..., *box)
        self._weights = weights[self._in_box]
        self._near = near.within(box)
        self._precondition = self._near.preconditioner(steps=_PRECONDITIONER_STEPS)

    def influences(self) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence` on the sums, as (x, y, z, sums)."""
        changes = self._near.slopes * self._inverse_hessian(self._near.slopes * self._weights)
        return {name: self._detected(name, changes) for name in self._samples}

    def _detected(self, event_class: str, changes: np.ndarray) -> np.ndarray:
        """The image that each sum's change of the tracers' images gives to be projected, as (x, y, z, sums)."""
        likelihood = self._likelihood

        def detected(change: np.ndarray) -> np.ndarray:
            whole = np.zeros_like(likelihood.sensitivity)
            whole[self._in_box] = change
            return likelihood.detected(event_class, whole)

        return np.stack(list(likelihood.mapper(detected, changes)), axis=-1)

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
                product += slopes * back[self._in_box] / np.float32(sample.share)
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
