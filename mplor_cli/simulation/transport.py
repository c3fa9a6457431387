"""Follow one photon through the water and the modules, by Woodcock tracking.

Steps are drawn as if everything were the densest matter, and a step that ends in a gap is no collision.
"""

import math
from typing import Any

import numpy as np

from mplor_cli.jit import inlined, strict_tight_kernel
from mplor_cli.rng import in_disc, uniform
from mplor_cli.simulation.materials import HIGHEST_KEV
from mplor_cli.simulation.world import Medium, Ring
from mplor_cli.units import ANNIHILATION_KEV, LIGHT_MM_PER_PS

Vector = tuple[float, float, float]
#: Photons below these are given up in water, and absorbed on the spot in a crystal.
WATER_CUT_KEV, CRYSTAL_CUT_KEV = 80.0, 80.0
#: The columns of a decay's deposits, one row for each module that was hit.
MODULE, ENERGY, X, Y, Z, TIME = range(6)


@inlined
def moved(point: Vector, direction: Vector, distance: float) -> Vector:
    return point[0] + distance * direction[0], point[1] + distance * direction[1], point[2] + distance * direction[2]


@strict_tight_kernel
def isotropic(state: Any) -> tuple[Any, Vector]:
    state, x, y, squared = in_disc(state)
    scale = 2 * math.sqrt(1 - squared)
    return state, (x * scale, y * scale, 1 - 2 * squared)


@strict_tight_kernel
def turned(state: Any, direction: Vector, cosine: float) -> tuple[Any, Vector]:
    """A direction at this angle from the old one, with a random azimuth."""
    state, a, b, squared = in_disc(state)
    scale = math.sqrt(max(1 - cosine * cosine, 0.0) / squared)
    a, b = a * scale, b * scale
    x, y, z = direction
    sign = 1.0 if z >= 0 else -1.0  # an orthonormal basis with no singular case (Duff et al., 2017)
    k = -1 / (sign + z)
    return state, (
        cosine * x + a * (1 + sign * x * x * k) + b * x * y * k,
        cosine * y + a * sign * x * y * k + b * (sign + y * y * k),
        cosine * z - a * sign * x - b * y,
    )


@strict_tight_kernel
def compton(state: Any, energy_kev: float) -> tuple[Any, float, float]:
    """The scattered photon's energy and the angle's cosine, from Klein-Nishina by Kahn's method."""
    k = energy_kev / ANNIHILATION_KEV
    while True:
        state, branch = uniform(state)
        state, place = uniform(state)
        state, test = uniform(state)
        if branch * (9 + 2 * k) <= 1 + 2 * k:
            ratio = 1 + 2 * k * place
            accepted = test * ratio * ratio <= 4 * (ratio - 1)
        else:
            ratio = (1 + 2 * k) / (1 + 2 * k * place)
            accepted = 2 * test <= (1 - (ratio - 1) / k) ** 2 + 1 / ratio
        if accepted:
            return state, energy_kev / ratio, 1 - (ratio - 1) / k


@inlined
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


@strict_tight_kernel
def through_water(
    state: Any, medium: Medium, point: Vector, direction: Vector, energy_kev: float
) -> tuple[Any, Vector, Vector, float, float]:
    """The photon after its last scatter, and its path to there in mm. No energy means it was absorbed."""
    path_mm, flight_mm = 0.0, 0.0
    while medium.densest > 0:
        row = min(int(energy_kev), HIGHEST_KEV)
        state, chance = uniform(state)
        flight_mm -= math.log(chance) / (medium.coefficients[0, row] * medium.densest)
        here = moved(point, direction, flight_mm)
        if here[0] ** 2 + here[1] ** 2 > medium.radius_mm**2 or abs(here[2]) > medium.half_length_mm:
            break
        state, chance = uniform(state)
        collides = _density(medium, here) / medium.densest
        if chance < collides:
            state, scattered_kev, cosine = compton(state, energy_kev)
            if chance < collides * medium.coefficients[1, row] or scattered_kev < WATER_CUT_KEV:
                return state, point, direction, 0.0, 0.0
            state, direction = turned(state, direction, cosine)
            point, energy_kev, path_mm, flight_mm = here, scattered_kev, path_mm + flight_mm, 0.0
    return state, point, direction, energy_kev, path_mm


@inlined
def _across_bore_mm(ring: Ring, point: Vector, direction: Vector) -> float:
    """How far a photon flies before it can meet a module: zero unless it is inside the bore."""
    gap = ring.inner_mm**2 - point[0] ** 2 - point[1] ** 2
    if gap <= 0:
        return 0.0
    across = direction[0] ** 2 + direction[1] ** 2 + 1e-30
    outward = point[0] * direction[0] + point[1] * direction[1]
    return (math.sqrt(outward * outward + across * gap) - outward) / across


@inlined
def _module_at(ring: Ring, point: Vector, guess: int) -> tuple[int, int]:
    """The sector at a point, and its module's number or -1 in a gap."""
    sector, sectors = guess, len(ring.cos)
    for attempt in range(2):
        deep = point[0] * ring.cos[sector] + point[1] * ring.sin[sector] - ring.inner_mm
        if (
            0 <= deep <= ring.depth_mm
            and abs(point[1] * ring.cos[sector] - point[0] * ring.sin[sector]) <= ring.half_width_mm
        ):
            along = int((point[2] + ring.half_length_mm) / ring.ring_pitch_mm)
            inside = 0 <= point[2] + ring.half_length_mm <= along * ring.ring_pitch_mm + ring.module_length_mm
            return sector, sector + sectors * along if inside and point[2] < ring.half_length_mm else -1
        if attempt == 0:
            sector = (
                math.floor((math.atan2(point[1], point[0]) - ring.first_rad) * sectors / (2 * math.pi) + 0.5) % sectors
            )
    return sector, -1


@inlined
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


@strict_tight_kernel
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
    outer_mm2, sector = (ring.inner_mm + ring.depth_mm) ** 2 + ring.half_width_mm**2, 0
    while energy_kev > 0:
        step_mm = _across_bore_mm(ring, point, direction)
        z_mm = point[2] + step_mm * direction[2]
        if abs(z_mm) > ring.half_length_mm and z_mm * direction[2] >= 0:
            break
        row = min(int(energy_kev), HIGHEST_KEV)
        state, chance = uniform(state)
        step_mm -= math.log(chance) / ring.coefficients[0, row]
        point, path_mm = moved(point, direction, step_mm), path_mm + step_mm
        if point[0] ** 2 + point[1] ** 2 > outer_mm2:
            break
        sector, module = _module_at(ring, point, sector)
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
