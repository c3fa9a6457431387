"""Let a channel with few counts borrow from its neighbours.

A channel's value is a part of its own plus a part for each group that it is in: its chip, its board, and a small and a
large patch of the scanner. The data say how widely each kind of part varies, so groups that share nothing drop out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: The channels that PETsys numbers together on a chip and on a board. Most other systems also count in powers of two.
_CHIP = 64
_BOARD = 4096
_SMALL_PATCH = 16
_LARGE_PATCH = 256
_MOST_STEPS = 60
_TOLERANCE = 2e-3
#: No kind of part is taken to vary less than this share of the first guess, so that it can grow again.
_LEAST_SHARE = 0.02


def patches_of(position_mm: np.ndarray, most: int) -> np.ndarray:
    """Each channel's patch: the scanner is halved across its widest side until none holds more than `most`."""
    patch = np.zeros(len(position_mm), np.int64)
    waiting = [np.arange(len(position_mm))]
    count = 0
    while waiting:
        if len(own := waiting.pop()) <= most:
            patch[own] = count
            count = count + 1
        else:
            at_mm = position_mm[own]
            waiting += np.array_split(own[np.argsort(at_mm[:, np.ptp(at_mm, axis=0).argmax()], kind="stable")], 2)
    return patch


class Evidence(NamedTuple):
    """The log-likelihood of the channels' values v, as pull . v - v . information(v) / 2."""

    information: Callable[[np.ndarray], np.ndarray]  # of (k, channels)
    diagonal: np.ndarray
    pull: np.ndarray
    #: A random pull, as the data's noise would give it: its covariance is the information.
    noise: np.ndarray


class PooledValues:
    """The estimate of one value for each channel. Each `update` also improves the spreads of the parts."""

    def __init__(self, number: np.ndarray, position_mm: np.ndarray, first_spread: float) -> None:
        groups = [np.arange(len(number)), number // _CHIP, number // _BOARD]
        groups += [patches_of(position_mm, most) for most in (_SMALL_PATCH, _LARGE_PATCH)]
        groups = [np.unique(group, return_inverse=True)[1] for group in groups]
        sizes = [int(group.max()) + 1 for group in groups]
        self._part = np.array(groups) + np.cumsum([0, *sizes[:-1]])[:, None]  # (kinds, channels)
        self._kind = np.repeat(np.arange(len(sizes)), sizes)
        self._least = (_LEAST_SHARE * first_spread) ** 2
        self._variances = np.full(len(sizes), first_spread**2 / 2)
        self._parts = np.zeros((2, len(self._kind)))  # the estimate, and a draw of its error
        self._draw = np.random.default_rng(0).standard_normal(len(self._kind))

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self._summed(self._parts)[0])

    @property
    def errors(self) -> np.ndarray:
        """One random draw of what the values are wrong by."""
        return np.asarray(self._summed(self._parts)[1])

    @property
    def borrowed(self) -> np.ndarray:
        """What its groups say of each channel."""
        return np.asarray(self.values - self._parts[0, self._part[0]])

    @property
    def own_variance(self) -> float:
        return float(self._variances[0])

    def move(self, steps: np.ndarray) -> None:
        self._parts[0, self._part[0]] += steps

    def _summed(self, parts: np.ndarray) -> np.ndarray:
        return np.array([one[self._part].sum(axis=0) for one in parts])

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._part.ravel(), np.tile(one, len(self._part))) for one in values])

    def update(self, evidence: Evidence) -> None:
        precision = 1 / self._variances[self._kind]
        wanted = self._gathered(np.array([evidence.pull, evidence.noise]))
        wanted[1] += self._draw * np.sqrt(precision)
        self._parts = _conjugate_gradients(
            lambda parts: self._gathered(evidence.information(self._summed(parts))) + precision * parts,
            wanted,
            self._parts,
            self._gathered(evidence.diagonal[None])[0] + precision,
        )
        # MacKay's update: the squares of the parts, over the number of them that the data settle.
        squares = np.bincount(self._kind, self._parts[0] ** 2)
        settled = np.bincount(self._kind, self._draw * (self._draw - self._parts[1] * np.sqrt(precision)))
        wanted_variances = (squares + self._variances) / (np.maximum(settled, 0) + 1)
        self._variances = np.maximum(wanted_variances, self._least)


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, start: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Solve for each row of `wanted`. All share each product, which is a pass over the events."""
    solution = start.copy()
    residual = wanted - times(start)
    direction = residual / diagonal
    size = np.sum(residual * direction, axis=1)
    goal = _TOLERANCE**2 * np.sum(wanted**2 / diagonal, axis=1)
    for _ in range(_MOST_STEPS):
        if (size <= goal).all():
            break
        image = times(direction)
        step = (size / np.maximum(np.sum(direction * image, axis=1), 1e-300))[:, None]
        solution = solution + step * direction
        residual = residual - step * image
        before = size
        size = np.sum(residual**2 / diagonal, axis=1)
        direction = residual / diagonal + (size / np.maximum(before, 1e-300))[:, None] * direction
    return solution
