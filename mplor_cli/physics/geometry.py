"""The candidate LORs of a triple, the FOV, and time of flight."""

import numpy as np

from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.setup.config.reconstruct import Fov

#: The paper's L1, L2 and L3: the two photons of the pair, then the prompt gamma.
CANDIDATES = np.array([[0, 1, 2], [1, 2, 0], [0, 2, 1]])
#: For each of the three candidates, which of the triple's photons plays this part.
FIRST, SECOND, GAMMA = CANDIDATES.T
#: The least divisor, for segments of no length.
_TINY = 1e-12


def by_gamma(by_candidate: np.ndarray) -> np.ndarray:
    """Reorder the candidates' (n, 3) values, so that column k is of the candidate whose gamma is photon k."""
    return by_candidate[:, np.argsort(GAMMA)]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot products of vectors along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def length(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors along the last axis."""
    return np.sqrt(dot(vectors, vectors))


def chord_in_cylinder(start_mm: np.ndarray, end_mm: np.ndarray, fov: Fov) -> tuple[np.ndarray, np.ndarray]:
    """Where (..., 3) segments enter and leave the FOV's cylinder, as shares of their length from the start.

    A segment that misses it, or has no length, leaves before it enters.
    """
    step_mm = end_mm - start_mm

    # A line is within the radius for `half_radial` on each side of its nearest approach to the axis.
    transaxial_mm2 = dot(step_mm[..., :2], step_mm[..., :2])
    nearest = -dot(start_mm[..., :2], step_mm[..., :2]) / np.maximum(transaxial_mm2, _TINY)
    nearest_mm = start_mm[..., :2] + nearest[..., None] * step_mm[..., :2]
    half_chord_mm2 = fov.radius_mm**2 - dot(nearest_mm, nearest_mm)
    half_radial = np.sqrt(np.maximum(half_chord_mm2, 0.0) / np.maximum(transaxial_mm2, _TINY))

    # It is between the two ends for `half_axial` on each side of where it crosses z = 0.
    rise_mm = np.where(np.abs(step_mm[..., 2]) < _TINY, _TINY, step_mm[..., 2])
    middle = -start_mm[..., 2] / rise_mm
    half_axial = fov.length_mm / 2 / np.abs(rise_mm)

    enter = np.maximum(np.maximum(nearest - half_radial, middle - half_axial), 0.0)
    leave = np.minimum(np.minimum(nearest + half_radial, middle + half_axial), 1.0)
    can_cross = (half_chord_mm2 >= 0) & (dot(step_mm, step_mm) > 0)
    return enter, np.where(can_cross, leave, enter - 1)


def candidate_chords(position_mm: np.ndarray, fov: Fov) -> np.ndarray:
    """Where each triple's candidate LORs enter and leave the FOV, as shares of their length.

    `position_mm` is (triples, photons, 3). The result is (2, triples, candidates): the entries, and then the exits.
    """
    return np.ascontiguousarray(chord_in_cylinder(position_mm[:, FIRST], position_mm[:, SECOND], fov))


def tof_point_mm(first_mm: np.ndarray, second_mm: np.ndarray, first_minus_second_ps: np.ndarray) -> np.ndarray:
    """The paper's estimate (..., 3) of the annihilation point, from a pair's hits and their time difference.

    It lies c dt / 2 from the LOR's middle, towards the earlier hit. It is not held between the hits.
    """
    step_mm = second_mm - first_mm
    share = LIGHT_MM_PER_PS * first_minus_second_ps / 2 / np.maximum(length(step_mm), _TINY)
    return (first_mm + second_mm) / 2 + share[..., None] * step_mm


def distance_to_lor_mm(point_mm: np.ndarray, first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """The distance from a point to the segment between two hits. All three are (..., 3)."""
    step_mm = second_mm - first_mm
    share = np.clip(dot(point_mm - first_mm, step_mm) / np.maximum(dot(step_mm, step_mm), _TINY), 0.0, 1.0)
    return length(first_mm + share[..., None] * step_mm - point_mm)


def axis_distance_mm(first_mm: np.ndarray, second_mm: np.ndarray) -> np.ndarray:
    """The least distance from the z axis of each line through two (..., 3) points."""
    x1, y1 = np.moveaxis(first_mm[..., :2], -1, 0)
    x2, y2 = np.moveaxis(second_mm[..., :2], -1, 0)
    transaxial_mm = np.maximum(np.hypot(x2 - x1, y2 - y1), 1e-6)
    return np.asarray(np.abs(x1 * y2 - x2 * y1) / transaxial_mm)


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
