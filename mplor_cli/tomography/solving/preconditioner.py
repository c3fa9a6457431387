"""A rough Hessian of the objective that needs no events, and conjugate gradients to invert such matrices."""

from collections.abc import Callable

import numpy as np

from mplor_cli.tomography.solving.lbfgs import dot
from mplor_cli.tomography.solving.regulariser import mixed

#: A matrix, as the function that multiplies some images by it.
Matrix = Callable[[np.ndarray], np.ndarray]
#: EM's curvature is that of a smooth change, and finer ones have less. This share of it stands for them all.
_EM_SHARE = 0.5
#: The steps of conjugate gradients. They spread a change over about as many voxels, which is wider than the smoothing.
STEPS = 12
#: Each voxel's diagonal is raised by this factor. Tracers that a voxel cannot tell apart would else leave no inverse.
_DIAGONAL_FACTOR = np.float32(1.0001)


def em_curvature(sensitivities: np.ndarray, images: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The likelihood's curvature in each voxel as EM takes it, as (tracers, tracers, x, y, z).

    `sensitivities` are (classes, tracers, x, y, z). The curvature is by unknowns that change the images with these
    `slopes`. It allows for the fact that the doubles tell only the tracers' sum.
    """
    curvature = np.zeros((len(images), *images.shape), np.float32)
    for sensitivity in sensitivities:
        signal_over_noise = sensitivity * slopes / np.sqrt((sensitivity * images).sum(axis=0) + np.float32(1e-20))
        curvature += _EM_SHARE * signal_over_noise[:, None] * signal_over_noise
    return curvature


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """Invert the small positive definite matrix in each voxel, by Gauss-Jordan elimination on all voxels at once."""
    blocks = blocks.copy()
    for pivot, row in enumerate(blocks):
        inverse = 1 / row[pivot]
        row[pivot] = 1
        row *= inverse
        for index, other in enumerate(blocks):
            if index == pivot:
                continue
            factor = other[pivot].copy()
            other[pivot] = 0
            other -= factor * row
    return blocks


def conjugate_gradients(matrix: Matrix, precondition: Matrix, target: np.ndarray, steps: int) -> np.ndarray:
    """Solve `matrix(x) = target` roughly, by at most so many steps. The matrix must be positive definite."""
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = precondition(residual)
    squared_norm = dot(residual, direction)  # of the residual, as the preconditioner measures it
    for _ in range(steps):
        product = matrix(direction)
        curvature = dot(direction, product)
        if not curvature > 0:
            break
        length = squared_norm / curvature
        solution += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        earlier_squared_norm = squared_norm
        squared_norm = dot(residual, preconditioned)
        if squared_norm > 0:
            direction = preconditioned + squared_norm / earlier_squared_norm * direction
        else:
            direction = 0 * preconditioned
    return solution


def preconditioner(blocks: np.ndarray, pull: Matrix, pull_blocks: np.ndarray, steps: int = STEPS) -> Matrix:
    """Make a function that applies, roughly, the inverse of the sum of the likelihood's and the regulariser's Hessians.

    Args:
        blocks: The likelihood's, as a small matrix in each voxel: (tracers, tracers, x, y, z).
        pull: The regulariser's.
        pull_blocks: The part of the regulariser's that stays within a voxel, shaped as `blocks`.
        steps: Those of conjugate gradients.
    """
    local = blocks + pull_blocks
    for tracer in range(len(local)):
        diagonal = local[tracer, tracer]
        diagonal *= _DIAGONAL_FACTOR
        diagonal[diagonal < 1e-20] = np.inf  # a voxel that nothing bears on stays as it is
    local_inverse = _inverted(local)

    def hessian(images: np.ndarray) -> np.ndarray:
        return np.asarray(mixed(blocks, images) + pull(images))

    def local_inverse_hessian(images: np.ndarray) -> np.ndarray:
        return mixed(local_inverse, images)

    return lambda target: conjugate_gradients(hessian, local_inverse_hessian, target, steps)
