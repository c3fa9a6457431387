"""L-BFGS with a preconditioner, which scipy's lacks. Without one, images take hundreds of passes over the events."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

#: The earlier steps that shape the next. Each takes two images for each tracer.
_MEMORY = 6
#: A step must bring at least this share of the fall that its slope promises (Armijo's condition).
_ARMIJO = 1e-4
#: The search gives up if a step must be shorter than this share of the quasi-Newton step.
_SHORTEST_STEP = 1e-4


class Point(NamedTuple):
    """A function's value, gradient and preconditioner at one place."""

    value: float
    gradient: np.ndarray
    #: Makes the inverse of a rough Hessian, as a function. A place that the line search rejects needs none.
    preconditioner: Callable[[], Callable[[np.ndarray], np.ndarray]]


class Convergence(NamedTuple):
    """How far a solver got."""

    passes: int  # the evaluations of the function, but for the first
    remaining: float  # the fall of its value in the last step, or the one that the next step promises if that is more
    tolerance: float
    fall: float = 0.0  # of the function's value, in all

    @property
    def has_converged(self) -> bool:
        """Whether what remains to be gained is within the tolerance."""
        return self.remaining <= self.tolerance


class _Step(NamedTuple):
    """An earlier step, as L-BFGS remembers it."""

    displacement: np.ndarray
    gradient_change: np.ndarray
    curvature: float  # the product of the two


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The scalar product of two arrays. BLAS is not used, since its rounding depends on the number of its threads."""
    return float((first * second).sum())


def _direction(point: Point, steps: deque[_Step]) -> np.ndarray:
    """The quasi-Newton step, by Nocedal's two loops."""
    direction = -point.gradient
    coefficients = []
    for step in reversed(steps):
        coefficient = dot(step.displacement, direction) / step.curvature
        direction -= coefficient * step.gradient_change
        coefficients.append(coefficient)
    direction = point.preconditioner()(direction)
    for step, coefficient in zip(steps, reversed(coefficients), strict=True):
        correction = coefficient - dot(step.gradient_change, direction) / step.curvature
        direction += correction * step.displacement
    return direction


def minimise(
    function: Callable[[np.ndarray], Point], start: np.ndarray, tolerance: float, passes: Iterable[object]
) -> tuple[np.ndarray, Convergence]:
    """Minimise a function from `start`. Returns the best place, and how far the search got.

    It stops when neither the last step nor the next one gains more than `tolerance`, or when `passes` runs out. Each
    evaluation but the first takes one item of that.
    """
    place = start
    point = function(place)
    first_value = point.value
    steps: deque[_Step] = deque(maxlen=_MEMORY)
    direction = _direction(point, steps)
    slope = dot(point.gradient, direction)
    remaining = -slope / 2
    if not slope < 0:  # there is no way down
        return place, Convergence(0, remaining, tolerance)
    length = 1.0
    evaluations = 0
    for _ in passes:
        trial_place = place + length * direction
        trial = function(trial_place)
        evaluations += 1
        fall = point.value - trial.value
        if not fall >= -_ARMIJO * length * slope:
            length = _shortened(length, slope, fall)
            if length < _SHORTEST_STEP:
                break
            continue
        _remember(steps, length * direction, trial.gradient - point.gradient)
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
    return place, Convergence(evaluations, remaining, tolerance, first_value - point.value)


def _remember(steps: deque[_Step], displacement: np.ndarray, gradient_change: np.ndarray) -> None:
    """Add a step to the memory, unless the function does not curve upwards along it."""
    curvature = dot(displacement, gradient_change)
    if curvature > 0:
        steps.append(_Step(displacement, gradient_change, curvature))


def _shortened(length: float, slope: float, fall: float) -> float:
    """The length to try after a step was too long: a parabola's minimum, held between a tenth and a half of it."""
    parabola_minimum = slope * length**2 / (2 * (fall + slope * length)) if np.isfinite(fall) else 0.0
    return float(np.clip(parabola_minimum, 0.1 * length, 0.5 * length))
