"""Draw decays, emit their photons, and collect the singles."""

from typing import Any

import numpy as np

from mplor_cli.base.jit import pasted_kernel
from mplor_cli.base.rng import in_disc, stream, uniform
from mplor_cli.base.units import ANNIHILATION_KEV, NON_COLLINEARITY_SIGMA_RAD
from mplor_cli.simulation.sampling import Vector, exponential, isotropic, turned
from mplor_cli.simulation.transport import ENERGY, TIME, X, follow, moved
from mplor_cli.simulation.world import Medium, Ring, Sources

MOST_MODULES_HIT = 32
#: The columns of the kernel's output.
OUTPUT = ("decay", "source_id", "source_x", "source_y", "source_z", "time_ps", "energy_kev", "x", "y", "z")


@pasted_kernel
def _pick(state: Any, up_to: np.ndarray, first: int) -> tuple[Any, int]:
    state, chance = uniform(state)
    while up_to[first] < chance:
        first += 1
    return state, first


@pasted_kernel
def _point_in(state: Any, shapes: np.ndarray, row: int) -> tuple[Any, Vector]:
    radius, half = shapes[row, 3], shapes[row, 4]
    while True:
        state, x, y, squared = in_disc(state)
        state, z = uniform(state)
        z = 2 * z - 1
        if half or squared + z * z <= 1:
            return state, (
                shapes[row, 0] + radius * x,
                shapes[row, 1] + radius * y,
                shapes[row, 2] + (half or radius) * z,
            )


@pasted_kernel
def _point_in_voxels(state: Any, sources: Sources, source: int) -> tuple[Any, Vector]:
    first, edges = sources.first_voxel[source], sources.voxel_edges_mm
    state, chance = uniform(state)
    voxel = sources.voxel_guide[first + int(chance * (sources.first_voxel[source + 1] - first))]
    while sources.voxel_up_to[voxel] < chance:
        voxel += 1
    centres = sources.voxel_centre_mm
    point: Vector = (np.float64(centres[voxel, 0]), np.float64(centres[voxel, 1]), np.float64(centres[voxel, 2]))
    for axis in range(3):
        state, chance = uniform(state)
        point = moved(point, (edges[source, 0, axis], edges[source, 1, axis], edges[source, 2, axis]), chance - 0.5)
    return state, point


@pasted_kernel
def positron_end(state: Any, origin: Vector, mean_mm: float) -> tuple[Any, Vector]:
    """An isotropic step whose length is Beta(2, 3), so at most 2.5 times its mean."""
    lowest, second = 1.0, 1.0
    for _ in range(4):  # Beta(2, 3) is the second lowest of four
        state, chance = uniform(state)
        lowest, second = min(lowest, chance), min(second, max(lowest, chance))
    state, direction = isotropic(state)
    return state, moved(origin, direction, 2.5 * mean_mm * second)


@pasted_kernel
def _annihilate(
    state: Any, sources: Sources, medium: Medium, ring: Ring, point: Vector, deposits: np.ndarray, count: int
) -> tuple[Any, int]:
    state, lifetime = _pick(state, sources.delay_up_to, 0)
    state, lifetimes = exponential(state)
    delay_ps = sources.delay_mean_ps[lifetime] * lifetimes
    state, direction = isotropic(state)
    state, count = follow(state, medium, ring, point, direction, ANNIHILATION_KEV, delay_ps, deposits, count)
    state, half_square = exponential(state)  # a Rayleigh angle, whose cosine is 1 - angle^2 / 2
    state, opposite = turned(state, direction, NON_COLLINEARITY_SIGMA_RAD**2 * half_square - 1)
    return follow(state, medium, ring, point, opposite, ANNIHILATION_KEV, delay_ps, deposits, count)


@pasted_kernel
def run_decays(
    key: np.uint64,
    first: int,
    happens: np.ndarray,
    sources: Sources,
    medium: Medium,
    ring: Ring,
    deposits: np.ndarray,
    output: np.ndarray,
) -> tuple[int, int]:
    """Fill `output` with the singles of those decays from `first` on that happen. Returns its rows and the next decay.

    Each decay has a random stream of its own. Times count from the decay.
    """
    rows = 0
    for decay in range(first, first + len(happens)):
        if not happens[decay - first]:
            continue
        if rows + len(deposits) > len(output):
            return rows, decay
        state, source = _pick(stream(key, decay), sources.up_to, 0)
        if sources.first_voxel[source + 1] > sources.first_voxel[source]:
            state, origin = _point_in_voxels(state, sources, source)
        else:
            state, origin = _point_in(state, sources.shapes, source)
        state, mode = _pick(state, sources.mode_up_to, sources.first_mode[source])
        count, gamma = 0, 0
        while sources.mode_gammas_kev[mode, gamma] > 0:
            state, direction = isotropic(state)
            energy_kev = sources.mode_gammas_kev[mode, gamma]
            state, count = follow(state, medium, ring, origin, direction, energy_kev, 0.0, deposits, count)
            gamma += 1
        if sources.mode_reach_mm[mode] >= 0:
            state, point = positron_end(state, origin, sources.mode_reach_mm[mode])
            state, count = _annihilate(state, sources, medium, ring, point, deposits, count)
        for hit in range(count):
            if ring.low_kev <= deposits[hit, ENERGY] <= ring.high_kev:
                output[rows, 0], output[rows, 1] = decay, sources.source_id[source]
                output[rows, 5], output[rows, 6] = deposits[hit, TIME], deposits[hit, ENERGY]
                for axis in range(3):
                    output[rows, 2 + axis] = origin[axis]
                    output[rows, 7 + axis] = deposits[hit, X + axis] / deposits[hit, ENERGY]
                rows += 1
    return rows, first + len(happens)
