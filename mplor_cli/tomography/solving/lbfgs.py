"""L-BFGS with a preconditioner, which scipy's lacks. Without one, images take hundreds of passes over the events."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

_MEMORY = 6  # earlier steps that shape the next. Each takes two images for each tracer.
_ARMIJO = 1e-4  # the share of the fall that its slope promises, which a step must bring
_SHORTEST_STEP = 1e-4


class Point(NamedTuple):
    """What a function gives at one place."""

    value: float
    gradient: np.ndarray
    #: Makes the inverse of a rough Hessian, as a function. A place that the line search rejects needs none.
    preconditioner: Callable[[], Callable[[np.ndarray], np.ndarray]]


class Convergence(NamedTuple):
    """How far a solver got."""

    passes: int  # the evaluations of the function, but for the first
    remaining: float  # the fall of its value in the last step, or the one that the next step promises if that is more
    tolerance: float

    @property
    def has_converged(self) -> bool:
        return self.remaining <= self.tolerance


class _Step(NamedTuple):
    moved: np.ndarray
    turned: np.ndarray  # the change of the gradient
    curvature: float  # the product of the two


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The sum of the products. BLAS is not used, since its rounding depends on the number of its threads."""
    return float((first * second).sum())


def _direction(point: Point, steps: deque[_Step]) -> np.ndarray:
    """The quasi-Newton step, by Nocedal's two loops."""
    direction = -point.gradient
    shares = []
    for step in reversed(steps):
        shares.append(dot(step.moved, direction) / step.curvature)
        direction -= shares[-1] * step.turned
    direction = point.preconditioner()(direction)
    for step, share in zip(steps, reversed(shares), strict=True):
        direction += (share - dot(step.turned, direction) / step.curvature) * step.moved
    return direction


def minimise(
    function: Callable[[np.ndarray], Point], start: np.ndarray, tolerance: float, passes: Iterable[object]
) -> tuple[np.ndarray, Convergence]:
    """The place where a function is least, and how far the search got.

    It stops when neither the last step nor the next one is worth more than `tolerance`, or when `passes` runs out. Each
    evaluation but the first takes one item of that.
    """
    place = start
    point = function(place)
    steps: deque[_Step] = deque(maxlen=_MEMORY)
    direction = _direction(point, steps)
    slope = dot(point.gradient, direction)
    remaining = -slope / 2
    length = 1.0
    count = 0
    for _ in passes if slope < 0 else ():
        trial_place = place + length * direction
        trial = function(trial_place)
        count += 1
        fall = point.value - trial.value
        if not fall >= -_ARMIJO * length * slope:
            length = _shortened(length, slope, fall)
            if length < _SHORTEST_STEP:
                break
            continue
        step = _Step(length * direction, trial.gradient - point.gradient, 0.0)
        if (curvature := dot(step.moved, step.turned)) > 0:
            steps.append(step._replace(curvature=curvature))
        place = trial_place
        point = trial
        direction = _direction(point, steps)
        slope = dot(point.gradient, direction)
        if slope >= 0:  # the preconditioner is not quite linear
            steps.clear()
            direction = _direction(point, steps)
            slope = dot(point.gradient, direction)
        remaining = max(fall, -slope / 2)
        length = 1.0
        if remaining <= tolerance:
            break
    return place, Convergence(count, remaining, tolerance)


def _shortened(length: float, slope: float, fall: float) -> float:
    """The step to try after one that was too long: the least of a parabola, within a tenth and a half of that one."""
    least = slope * length**2 / (2 * (fall + slope * length)) if np.isfinite(fall) else 0.0
    return float(np.clip(least, 0.1 * length, 0.5 * length))
