"""A rough Hessian of the objective that needs no events, and conjugate gradients to invert such matrices."""

from collections.abc import Callable

import numpy as np

from mplor_cli.tomography.solving.lbfgs import dot
from mplor_cli.tomography.solving.regulariser import mixed

Matrix = Callable[[np.ndarray], np.ndarray]
#: EM's curvature is that of a smooth change, and finer ones have less. This share of it stands for them all.
_EM_SHARE = 0.5
_STEPS = (
    12  # of conjugate gradients. They spread a change over about as many voxels, which is wider than the smoothing.
)


def em_curvature(sensitivities: np.ndarray, images: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The likelihood's curvature in each voxel as EM takes it, as (tracers, tracers, x, y, z).

    It is by unknowns that change the images with these `slopes`. It knows that the doubles tell only the tracers' sum.
    """
    curvature = np.zeros((len(images), *images.shape), np.float32)
    for own in sensitivities:
        by_noise = own * slopes / np.sqrt((own * images).sum(axis=0) + np.float32(1e-20))
        curvature += _EM_SHARE * by_noise[:, None] * by_noise
    return curvature


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """The inverse of the small positive definite matrix in each voxel, by Gauss and Jordan."""
    blocks = blocks.copy()
    for pivot, row in enumerate(blocks):
        inverse = 1 / row[pivot]
        row[pivot] = 1
        row *= inverse
        for other in (one for index, one in enumerate(blocks) if index != pivot):
            factor = other[pivot].copy()
            other[pivot] = 0
            other -= factor * row
    return blocks


def conjugate_gradients(matrix: Matrix, precondition: Matrix, target: np.ndarray, steps: int) -> np.ndarray:
    """About the solution of `matrix(x) = target`, for a positive definite matrix."""
    solution = np.zeros_like(target)
    residual = target.copy()
    direction = precondition(residual)
    size = dot(residual, direction)
    for _ in range(steps):
        product = matrix(direction)
        if not (curvature := dot(direction, product)) > 0:
            break
        solution += size / curvature * direction
        residual -= size / curvature * product
        step = precondition(residual)
        earlier = size
        size = dot(residual, step)
        direction = step + size / earlier * direction if size > 0 else 0 * step
    return solution


def preconditioner(blocks: np.ndarray, pull: Matrix, pull_blocks: np.ndarray) -> Matrix:
    """The inverse of a matrix that is the sum of a small one in each voxel and of the regulariser's.

    `blocks` are (tracers, tracers, x, y, z), and so is the part of the regulariser's that stays within a voxel.
    """
    local = blocks + pull_blocks
    for tracer in range(len(local)):
        own = local[tracer, tracer]
        own *= np.float32(1.0001)  # tracers that a voxel cannot tell apart would leave no inverse
        own[own < 1e-20] = np.inf  # a voxel that nothing bears on stays as it is
    inverse = _inverted(local)

    def matrix(images: np.ndarray) -> np.ndarray:
        return np.asarray(mixed(blocks, images) + pull(images))

    return lambda target: conjugate_gradients(matrix, lambda images: mixed(inverse, images), target, _STEPS)
