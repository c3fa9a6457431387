"""The candidate LORs of a triple, the FOV, and time of flight."""

import numpy as np

from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.setup.config.schema import Fov

#: The paper's L1, L2 and L3: the two photons of the pair, then the prompt gamma.
CANDIDATES = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])
FIRST, SECOND, GAMMA = CANDIDATES.T
_TINY = 1e-12


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(vectors, vectors))


def chord_in_cylinder(start_mm: np.ndarray, end_mm: np.ndarray, fov: Fov) -> tuple[np.ndarray, np.ndarray]:
    """Where (..., 3) segments enter and leave the cylinder, as shares of their length.

    A segment that misses it, or has no length, leaves before it enters.
    """
    step = end_mm - start_mm
    across = dot(step[..., :2], step[..., :2])
    nearest = -dot(start_mm[..., :2], step[..., :2]) / np.maximum(across, _TINY)
    nearest_mm = start_mm[..., :2] + nearest[..., None] * step[..., :2]
    room = fov.radius_mm**2 - dot(nearest_mm, nearest_mm)
    half = np.sqrt(np.maximum(room, 0.0) / np.maximum(across, _TINY))
    rise = np.where(np.abs(step[..., 2]) < _TINY, _TINY, step[..., 2])
    middle = -start_mm[..., 2] / rise
    half_rise = fov.length_mm / 2 / np.abs(rise)
    enter = np.maximum(np.maximum(nearest - half, middle - half_rise), 0.0)
    leave = np.minimum(np.minimum(nearest + half, middle + half_rise), 1.0)
    return enter, np.where((room >= 0) & (dot(step, step) > 0), leave, enter - 1)


def candidate_chords(position_mm: np.ndarray, fov: Fov) -> np.ndarray:
    """(2, n, 3): where the candidates of (n, 3, 3) hits enter and leave the FOV."""
    return np.ascontiguousarray(chord_in_cylinder(position_mm[:, FIRST], position_mm[:, SECOND], fov))


def tof_point_mm(first_mm: np.ndarray, second_mm: np.ndarray, first_minus_second_ps: np.ndarray) -> np.ndarray:
    """The paper's estimate of the annihilation point. It is not held between the hits."""
    step = second_mm - first_mm
    share = LIGHT_MM_PER_PS * first_minus_second_ps / 2 / np.maximum(length(step), _TINY)
    return (first_mm + second_mm) / 2 + share[..., None] * step


def distance_to_lor_mm(point_mm: np.ndarray, first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """From a point to the segment between two hits."""
    step = second_mm - first_mm
    share = np.clip(dot(point_mm - first_mm, step) / np.maximum(dot(step, step), _TINY), 0.0, 1.0)
    return length(first_mm + share[..., None] * step - point_mm)


def axis_distance_mm(first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """How near the z axis the lines through (..., 3) points pass."""
    (x1, y1), (x2, y2) = (np.moveaxis(end[..., :2], -1, 0) for end in (first_mm, second_mm))
    return np.asarray(np.abs(x1 * y2 - x2 * y1) / np.maximum(np.hypot(x2 - x1, y2 - y1), 1e-6))


def gamma_residual_ps(time_ps: np.ndarray, position_mm: np.ndarray, point_mm: np.ndarray) -> np.ndarray:
    """How much later a prompt gamma arrived than if it had left `point_mm` together with the annihilation pair.

    `time_ps` is (..., 3) and `position_mm` is (..., 3, 3), each with the pair first and the gamma last. The
    annihilation's time is the pair's mean arrival less half of the flight between its hits, wherever it took place.
    """
    first_mm, second_mm, gamma_mm = np.moveaxis(position_mm, -2, 0)
    pair_flight_ps = length(second_mm - first_mm) / LIGHT_MM_PER_PS
    annihilation_ps = (time_ps[..., 0] + time_ps[..., 1] - pair_flight_ps) / 2
    gamma_flight_ps = length(gamma_mm - point_mm) / LIGHT_MM_PER_PS
    return np.asarray(time_ps[..., 2] - gamma_flight_ps - annihilation_ps)
