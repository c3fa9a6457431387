"""Let a channel with few counts borrow from its neighbours.

A channel's value is a part of its own plus a part for each group that it is in: its chip, its board, and a small and a
large patch of the scanner. The data say how widely each kind of part varies, so groups that share nothing drop out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: The channels that PETsys numbers together on a chip. Most other systems also count in powers of two.
_CHIP = 64
#: The channels that it numbers together on a board.
_BOARD = 4096
#: The most channels in a small patch of the scanner.
_SMALL_PATCH = 16
#: The most channels in a large patch.
_LARGE_PATCH = 256
#: Conjugate gradients take at most this many steps.
_MOST_STEPS = 60
#: They stop once the residual is this share of the right-hand side.
_TOLERANCE = 2e-3
#: No kind of part is taken to vary less than this share of the first guess, so that it can grow again.
_LEAST_SHARE = 0.02


def patches_of(position_mm: np.ndarray, most: int) -> np.ndarray:
    """Each channel's patch: the scanner is halved across its widest side until none holds more than `most`."""
    patch = np.zeros(len(position_mm), np.int64)
    waiting = [np.arange(len(position_mm))]
    count = 0
    while waiting:
        members = waiting.pop()
        if len(members) <= most:
            patch[members] = count
            count += 1
        else:
            members_mm = position_mm[members]
            widest_axis = np.ptp(members_mm, axis=0).argmax()
            order = np.argsort(members_mm[:, widest_axis], kind="stable")
            waiting += np.array_split(members[order], 2)
    return patch


class Evidence(NamedTuple):
    """The log-likelihood of the channels' values v, as pull . v - v . information(v) / 2."""

    #: Multiplies each row of (2, channels) values by the information matrix.
    information: Callable[[np.ndarray], np.ndarray]
    #: That matrix's diagonal.
    diagonal: np.ndarray
    #: The log-likelihood's gradient where all values are zero.
    pull: np.ndarray
    #: A random pull, as the data's noise would give it: its covariance is the information.
    noise: np.ndarray


#: The row of the solution that holds the estimate.
_ESTIMATE = 0
#: The row that holds a random draw of the estimate's error.
_ERROR = 1
#: The kind of part that is a channel's own.
_OWN = 0


class PooledValues:
    """The estimate of one value for each channel, such as its offset. Each `update` also improves the parts' spreads.

    `number` and `position_mm` are the channels', and give their groups. `first_spread` is a guess at how widely the
    values vary, in their own unit.
    """

    def __init__(self, number: np.ndarray, position_mm: np.ndarray, first_spread: float) -> None:
        labels_by_kind = [
            np.arange(len(number)),
            number // _CHIP,
            number // _BOARD,
            patches_of(position_mm, _SMALL_PATCH),
            patches_of(position_mm, _LARGE_PATCH),
        ]
        groups = [np.unique(labels, return_inverse=True)[1] for labels in labels_by_kind]
        sizes = [int(group.max()) + 1 for group in groups]
        first_parts = np.cumsum([0, *sizes[:-1]])  # the parts of all kinds are numbered in one run
        self._part_of_channel = np.array(groups) + first_parts[:, None]  # (kinds, channels)
        self._kind_of_part = np.repeat(np.arange(len(sizes)), sizes)
        self._least_variance = (_LEAST_SHARE * first_spread) ** 2
        self._variances = np.full(len(sizes), first_spread**2 / 2)  # of each kind
        self._parts = np.zeros((2, len(self._kind_of_part)))  # the rows are _ESTIMATE and _ERROR
        self._prior_noise = np.random.default_rng(0).standard_normal(len(self._kind_of_part))

    @property
    def values(self) -> np.ndarray:
        """Each channel's estimated value."""
        return np.asarray(self._to_channels(self._parts)[_ESTIMATE])

    @property
    def errors(self) -> np.ndarray:
        """One random draw of the values' errors."""
        return np.asarray(self._to_channels(self._parts)[_ERROR])

    @property
    def borrowed(self) -> np.ndarray:
        """Each channel's value without its own part, which is what its groups say of it."""
        return np.asarray(self.values - self._parts[_ESTIMATE, self._part_of_channel[_OWN]])

    @property
    def own_variance(self) -> float:
        """The variance of the channels' own parts."""
        return float(self._variances[_OWN])

    def move(self, steps: np.ndarray) -> None:
        """Add a step to each channel's own part."""
        self._parts[_ESTIMATE, self._part_of_channel[_OWN]] += steps

    def _to_channels(self, parts: np.ndarray) -> np.ndarray:
        """Sum each channel's parts: (rows, parts) become (rows, channels)."""
        return np.array([row[self._part_of_channel].sum(axis=0) for row in parts])

    def _to_parts(self, values: np.ndarray) -> np.ndarray:
        """Sum each part's channels: (rows, channels) become (rows, parts). It is the transpose of `_to_channels`."""
        kinds = len(self._part_of_channel)
        return np.array([np.bincount(self._part_of_channel.ravel(), np.tile(row, kinds)) for row in values])

    def update(self, evidence: Evidence) -> None:
        """Solve for the parts under this evidence and the present spreads, and then improve the spreads."""
        prior_precision = 1 / self._variances[self._kind_of_part]

        def posterior_precision_times(parts: np.ndarray) -> np.ndarray:
            return np.asarray(self._to_parts(evidence.information(self._to_channels(parts))) + prior_precision * parts)

        pulls = self._to_parts(np.array([evidence.pull, evidence.noise]))
        pulls[_ERROR] += self._prior_noise * np.sqrt(prior_precision)
        diagonal = self._to_parts(evidence.diagonal[None])[0] + prior_precision
        self._parts = _conjugate_gradients(posterior_precision_times, pulls, self._parts, diagonal)

        # MacKay's update: the squares of the parts, over the number of them that the data settle.
        squares = np.bincount(self._kind_of_part, self._parts[_ESTIMATE] ** 2)
        scaled_error = self._parts[_ERROR] * np.sqrt(prior_precision)
        settled = np.bincount(self._kind_of_part, self._prior_noise * (self._prior_noise - scaled_error))
        variances = (squares + self._variances) / (np.maximum(settled, 0) + 1)
        self._variances = np.maximum(variances, self._least_variance)


def _conjugate_gradients(
    matrix_times: Callable[[np.ndarray], np.ndarray], right_sides: np.ndarray, start: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Solve a linear system for each row of `right_sides`, with the matrix's `diagonal` as the preconditioner.

    All rows share each product with the matrix, since that may be a pass over the events.
    """
    solution = start.copy()
    residual = right_sides - matrix_times(start)
    direction = residual / diagonal
    squared_norm = np.sum(residual * direction, axis=1)
    goal = _TOLERANCE**2 * np.sum(right_sides**2 / diagonal, axis=1)
    for _ in range(_MOST_STEPS):
        if (squared_norm <= goal).all():
            break
        product = matrix_times(direction)
        step = (squared_norm / np.maximum(np.sum(direction * product, axis=1), 1e-300))[:, None]
        solution = solution + step * direction
        residual = residual - step * product
        previous_norm = squared_norm
        squared_norm = np.sum(residual**2 / diagonal, axis=1)
        direction = residual / diagonal + (squared_norm / np.maximum(previous_norm, 1e-300))[:, None] * direction
    return solution
