"""Follow one photon through the water and the modules, by Woodcock tracking.

Steps are drawn as if everything were the densest matter, and a step that ends in a gap is no collision.
"""

import math
from typing import Any

import numpy as np

from mplor_cli.base.jit import pasted_kernel
from mplor_cli.base.rng import uniform
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.setup.materials import HIGHEST_KEV
from mplor_cli.simulation.sampling import Vector, compton, exponential, turned
from mplor_cli.simulation.world import Medium, Ring, bearing

#: Photons below these are given up in water, and absorbed on the spot in a crystal.
WATER_CUT_KEV, CRYSTAL_CUT_KEV = 80.0, 80.0
#: The columns of a decay's deposits, one row for each module that was hit.
MODULE, ENERGY, X, Y, Z, TIME = range(6)


@pasted_kernel
def moved(point: Vector, direction: Vector, distance: float) -> Vector:
    return point[0] + distance * direction[0], point[1] + distance * direction[1], point[2] + distance * direction[2]


@pasted_kernel
def _density(medium: Medium, point: Vector) -> float:
    for row in range(len(medium.shapes)):
        x, y, z = point[0] - medium.shapes[row, 0], point[1] - medium.shapes[row, 1], point[2] - medium.shapes[row, 2]
        half = medium.shapes[row, 4]
        if x * x + y * y + (0.0 if half else z * z) <= medium.shapes[row, 3] ** 2 and (not half or abs(z) <= half):
            return 1.0
    nx, ny, nz = medium.density.shape
    i, j, k = (
        point[0] / medium.voxel_mm + nx / 2,
        point[1] / medium.voxel_mm + ny / 2,
        point[2] / medium.voxel_mm + nz / 2,
    )
    return float(medium.density[int(i), int(j), int(k)]) if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz else 0.0


@pasted_kernel
def through_water(
    state: Any, medium: Medium, point: Vector, direction: Vector, energy_kev: float
) -> tuple[Any, Vector, Vector, float, float]:
    """The photon after its last scatter, and its path to there in mm. No energy means it was absorbed."""
    path_mm, flight_mm = 0.0, 0.0
    while medium.densest > 0:
        row = min(int(energy_kev), HIGHEST_KEV)
        state, free_paths = exponential(state)
        flight_mm += free_paths / (medium.coefficients[0, row] * medium.densest)
        here = moved(point, direction, flight_mm)
        if here[0] ** 2 + here[1] ** 2 > medium.radius_mm**2 or abs(here[2]) > medium.half_length_mm:
            break
        state, chance = uniform(state)
        chance, collides = chance * medium.densest, _density(medium, here)
        if chance < collides:
            state, scattered_kev, cosine = compton(state, energy_kev)
            if chance < collides * medium.coefficients[1, row] or scattered_kev < WATER_CUT_KEV:
                return state, point, direction, 0.0, 0.0
            state, direction = turned(state, direction, cosine)
            point, energy_kev, path_mm, flight_mm = here, scattered_kev, path_mm + flight_mm, 0.0
    return state, point, direction, energy_kev, path_mm


@pasted_kernel
def _across_bore_mm(ring: Ring, point: Vector, direction: Vector) -> float:
    """How far a photon flies before it can meet a module: zero unless it is inside the bore."""
    gap = ring.inner_mm**2 - point[0] ** 2 - point[1] ** 2
    if gap <= 0:
        return 0.0
    across = direction[0] ** 2 + direction[1] ** 2 + 1e-30
    outward = point[0] * direction[0] + point[1] * direction[1]
    return (math.sqrt(outward * outward + across * gap) - outward) / across


@pasted_kernel
def _module_at(ring: Ring, point: Vector) -> int:
    """The number of the module at a point, or -1 in a gap."""
    x, y, along_mm = point[0], point[1], point[2] + ring.half_length_mm
    sector = ring.sector_by_bearing[np.uint32(bearing(x, y) * (len(ring.sector_by_bearing) - 1))]
    if y * ring.cos[sector] - x * ring.sin[sector] > ring.half_width_mm:  # the table errs towards the last one
        sector = sector + 1 if sector + 1 < len(ring.cos) else 0
    deep_mm = x * ring.cos[sector] + y * ring.sin[sector] - ring.inner_mm
    aside_mm = y * ring.cos[sector] - x * ring.sin[sector]
    axial = int(along_mm / ring.ring_pitch_mm)
    inside = (deep_mm >= 0) & (deep_mm <= ring.depth_mm) & (abs(aside_mm) <= ring.half_width_mm)
    inside &= (abs(point[2]) < ring.half_length_mm) & (along_mm <= axial * ring.ring_pitch_mm + ring.module_length_mm)
    return sector + len(ring.cos) * axial if inside else -1


@pasted_kernel
def _deposit(deposits: np.ndarray, count: int, module: int, point: Vector, energy_kev: float, time_ps: float) -> int:
    """Add a hit to its module's energy sum, centroid and earliest time."""
    row = 0
    while row < count and deposits[row, MODULE] != module:
        row += 1
    if row == len(deposits):
        return count
    if row == count:
        deposits[row, MODULE], deposits[row, TIME] = module, time_ps
        deposits[row, ENERGY] = deposits[row, X] = deposits[row, Y] = deposits[row, Z] = 0.0
    deposits[row, ENERGY] += energy_kev
    for axis in range(3):
        deposits[row, X + axis] += energy_kev * point[axis]
    deposits[row, TIME] = min(deposits[row, TIME], time_ps)
    return max(count, row + 1)


@pasted_kernel
def follow(
    state: Any,
    medium: Medium,
    ring: Ring,
    point: Vector,
    direction: Vector,
    energy_kev: float,
    time_ps: float,
    deposits: np.ndarray,
    count: int,
) -> tuple[Any, int]:
    """One photon from its birth. Returns the state and the new number of rows in `deposits`."""
    state, point, direction, energy_kev, path_mm = through_water(state, medium, point, direction, energy_kev)
    outer_mm2 = (ring.inner_mm + ring.depth_mm) ** 2 + ring.half_width_mm**2
    while energy_kev > 0:
        step_mm = _across_bore_mm(ring, point, direction)
        z_mm = point[2] + step_mm * direction[2]
        if abs(z_mm) > ring.half_length_mm and z_mm * direction[2] >= 0:
            break
        row = min(int(energy_kev), HIGHEST_KEV)
        state, free_paths = exponential(state)
        step_mm += free_paths / ring.coefficients[0, row]
        point, path_mm = moved(point, direction, step_mm), path_mm + step_mm
        if point[0] ** 2 + point[1] ** 2 > outer_mm2:
            break
        module = _module_at(ring, point)
        if module >= 0:
            state, chance = uniform(state)
            left_kev = 0.0
            if chance >= ring.coefficients[1, row]:
                state, left_kev, cosine = compton(state, energy_kev)
                state, direction = turned(state, direction, cosine)
            left_kev = left_kev if left_kev >= CRYSTAL_CUT_KEV else 0.0
            count = _deposit(deposits, count, module, point, energy_kev - left_kev, time_ps + path_mm / LIGHT_MM_PER_PS)
            energy_kev = left_kev
    return state, count
