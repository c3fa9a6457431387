"""Follow a queue of photons through the water and the modules, by Woodcock tracking.

Steps are drawn as if everything were the densest matter, and a step that ends in a gap is no collision. The loops work
out both outcomes and then select one, and use & and | on conditions, so that they have no branch and vectorise.
"""

from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.jit import inlined, lean_kernel
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.setup.materials import HIGHEST_KEV
from mplor_cli.simulation.physics.photons import (
    ABSORBS,
    COSINE,
    DECAY,
    DX,
    DY,
    DZ,
    ENERGY,
    FATE,
    MATTER,
    STEP,
    TIME,
    TO_X,
    TO_Y,
    TO_Z,
    U0,
    U1,
    U2,
    U3,
    X,
    Y,
    Z,
    draw,
    listed,
    sift,
)
from mplor_cli.simulation.physics.sampling import (
    HALF,
    ONE,
    ZERO,
    compton_cosine,
    exponential,
    f32,
    scattered_kev,
    turned,
)
from mplor_cli.simulation.physics.world import Medium, Ring, bearing

#: A photon below this is absorbed on the spot in a crystal.
CRYSTAL_CUT_KEV = f32(80)
# The values of FATE: what a step can do with a photon.
LOST = f32(0)  # it is absorbed or given up, or misses the ring
GOES_ON = f32(1)  # it takes another step
LEAVES = f32(2)  # it leaves the object, towards the ring
FADES = f32(3)  # it has scattered to below the floor of energy, and is set aside
HITS = f32(4)  # it collides in a module
_PS_PER_MM = f32(1 / LIGHT_MM_PER_PS)


class Deposits(NamedTuple):
    """The energy that a batch's decays have left in the modules.

    There is a row for each module that each decay has hit. A decay's rows are chained, the latest first. Row 0 holds no
    deposit, and ends every chain.
    """

    latest: np.ndarray  # (decays,) each decay's latest row, or 0 if it has none
    before: np.ndarray  # (rows,) the same decay's row before this one. Row 0 holds the number of rows.
    module: np.ndarray  # (rows,)
    sums: np.ndarray  # (rows, 5): x, y, z times the energy; the energy; and the earliest time


@lean_kernel
def _look_up(queue: np.ndarray, count: int, coefficients: np.ndarray) -> None:
    """Look up each photon's attenuation per mm into STEP, and its ABSORBS. Draw its COSINE, from U2."""
    for i in range(count):
        row = np.uint32(min(queue[ENERGY + i], f32(HIGHEST_KEV)))
        queue[STEP + i] = coefficients[0, row]
        queue[ABSORBS + i] = coefficients[1, row]
        queue[COSINE + i] = compton_cosine(queue[ENERGY + i], queue[U2 + i])


@inlined
def aim(queue: np.ndarray, i: int, step_mm: f32) -> None:
    """Set particle i's STEP, and where that would end. It does not move yet."""
    queue[STEP + i] = step_mm
    queue[TO_X + i] = queue[X + i] + step_mm * queue[DX + i]
    queue[TO_Y + i] = queue[Y + i] + step_mm * queue[DY + i]
    queue[TO_Z + i] = queue[Z + i] + step_mm * queue[DZ + i]


@inlined
def _move(queue: np.ndarray, i: int, step_mm: f32) -> None:
    """Move photon i along its direction, and add its time of flight."""
    queue[X + i] += step_mm * queue[DX + i]
    queue[Y + i] += step_mm * queue[DY + i]
    queue[Z + i] += step_mm * queue[DZ + i]
    queue[TIME + i] += step_mm * _PS_PER_MM


@inlined
def _scatter(queue: np.ndarray, i: int, collides: bool) -> f32:
    """Turn photon i by its COSINE, with the azimuth from U3, and return its new energy.

    One that does not collide turns by no angle, and keeps its energy.
    """
    cosine = queue[COSINE + i]
    cosine = cosine if collides else ONE
    sine = np.sqrt(max(ONE - cosine * cosine, ZERO))
    old = (queue[DX + i], queue[DY + i], queue[DZ + i])
    queue[DX + i], queue[DY + i], queue[DZ + i] = turned(old, cosine, sine, queue[U3 + i])
    energy_kev = queue[ENERGY + i]
    return scattered_kev(energy_kev, cosine) if collides else energy_kev


@inlined
def _to_ring(queue: np.ndarray, i: int, inner_mm: f32, half_mm: f32) -> tuple[f32, bool]:
    """How far photon i flies before it can meet a module, which is zero outside the bore, and whether it can.

    It can if it is then within the scanner's length, or is heading back towards the middle.
    """
    x = queue[X + i]
    y = queue[Y + i]
    dx = queue[DX + i]
    dy = queue[DY + i]
    gap = inner_mm * inner_mm - x * x - y * y
    across = dx * dx + dy * dy + f32(1e-12)
    outward = x * dx + y * dy
    step_mm = (np.sqrt(outward * outward + across * max(gap, ZERO)) - outward) / across
    step_mm = step_mm if gap > ZERO else ZERO
    z_mm = queue[Z + i] + step_mm * queue[DZ + i]
    return step_mm, (abs(z_mm) <= half_mm) | (z_mm * queue[DZ + i] < ZERO)


@lean_kernel
def densities(queue: np.ndarray, count: int, medium: Medium) -> None:
    """Write the relative density at the end of each step into MATTER.

    The map's voxels are found in one loop and read in the next, so that the first vectorises.
    """
    nx, ny, nz = medium.density.shape
    per_mm = f32(medium.voxels_per_mm)
    flat = medium.density.reshape(-1)
    half = (f32(nx) * HALF, f32(ny) * HALF, f32(nz) * HALF)
    for i in range(count):
        x = np.int32(min(max(queue[TO_X + i] * per_mm + half[0], ZERO), f32(nx - 1)))
        y = np.int32(min(max(queue[TO_Y + i] * per_mm + half[1], ZERO), f32(ny - 1)))
        z = np.int32(min(max(queue[TO_Z + i] * per_mm + half[2], ZERO), f32(nz - 1)))
        queue[MATTER + i] = np.int32((x * ny + y) * nz + z).view(np.float32)  # the voxel's number, as its bits
    for i in range(count):
        queue[MATTER + i] = flat[f32(queue[MATTER + i]).view(np.uint32)]
    shapes = medium.shapes
    for row in range(len(shapes)):
        x0 = f32(shapes[row, 0])
        y0 = f32(shapes[row, 1])
        z0 = f32(shapes[row, 2])
        radius_mm = f32(shapes[row, 3])
        half_mm, round_share = (f32(shapes[row, 4]), ZERO) if shapes[row, 4] else (radius_mm, ONE)
        for i in range(count):
            x = queue[TO_X + i] - x0
            y = queue[TO_Y + i] - y0
            z = queue[TO_Z + i] - z0
            inside = (x * x + y * y + round_share * z * z <= radius_mm * radius_mm) & (abs(z) <= half_mm)
            queue[MATTER + i] = max(queue[MATTER + i], ONE if inside else ZERO)


@lean_kernel
def step_in_water(state: Any, queue: np.ndarray, count: int, medium: Medium, ring: Ring, floor_kev: float) -> Any:
    """Take one step of Woodcock tracking through the object with each photon, and set its FATE.

    A photon that LEAVES for the ring stays where it was. One below `floor_kev` FADES.
    """
    state = draw(state, queue, count)
    _look_up(queue, count, medium.coefficients)
    densest = f32(max(medium.densest, 1e-9))
    cut_kev = f32(medium.cut_kev)
    least_kev = f32(floor_kev)
    for i in range(count):
        aim(queue, i, exponential(queue[U0 + i]) / (queue[STEP + i] * densest))
    densities(queue, count, medium)
    radius_mm2 = f32(medium.radius_mm**2)
    half_mm = f32(medium.half_length_mm)
    inner_mm = f32(ring.inner_mm)
    ring_half_mm = f32(ring.half_length_mm)
    for i in range(count):
        x = queue[TO_X + i]
        y = queue[TO_Y + i]
        chance = queue[U1 + i] * densest  # one draw decides both whether it collides and whether that absorbs it
        stays = (x * x + y * y <= radius_mm2) & (abs(queue[TO_Z + i]) <= half_mm)
        collides = stays & (chance < queue[MATTER + i])
        step_mm = queue[STEP + i]
        meets_ring = _to_ring(queue, i, inner_mm, ring_half_mm)[1]
        _move(queue, i, step_mm if stays else ZERO)
        queue[ENERGY + i] = energy_kev = _scatter(queue, i, collides)
        lost = (collides & ((chance < queue[MATTER + i] * queue[ABSORBS + i]) | (energy_kev < cut_kev))) | ~(
            stays | meets_ring
        )
        fate = LEAVES if not stays else FADES if energy_kev < least_kev else GOES_ON
        queue[FATE + i] = LOST if lost else fate
    return state


@lean_kernel
def _modules(queue: np.ndarray, count: int, ring: Ring) -> None:
    """Write the number of the module that each photon is in into MATTER, or -1 in a gap.

    On the way MATTER holds the bearing and then the sector, and TO_X and TO_Y that sector's cosine and sine.
    """
    sectors = len(ring.cos)
    steps = f32(len(ring.sector_by_bearing) - 1)
    inner_mm = f32(ring.inner_mm)
    depth_mm = f32(ring.depth_mm)
    width_mm = f32(ring.half_width_mm)
    half_mm = f32(ring.half_length_mm)
    pitch_mm = f32(ring.ring_pitch_mm)
    length_mm = f32(ring.module_length_mm)
    rings = f32(ring.module_rings)
    for i in range(count):
        queue[MATTER + i] = bearing(queue[X + i], queue[Y + i]) * steps
    for i in range(count):
        sector = ring.sector_by_bearing[np.uint32(queue[MATTER + i])]
        aside_mm = queue[Y + i] * ring.cos[np.uint32(sector)] - queue[X + i] * ring.sin[np.uint32(sector)]
        sector += aside_mm > width_mm  # the table errs towards the sector before
        wrapped_sector = np.uint32(sector * (sector < sectors))
        queue[MATTER + i] = wrapped_sector
        queue[TO_X + i] = ring.cos[wrapped_sector]
        queue[TO_Y + i] = ring.sin[wrapped_sector]
    for i in range(count):
        x = queue[X + i]
        y = queue[Y + i]
        along_mm = queue[Z + i] + half_mm
        deep_mm = x * queue[TO_X + i] + y * queue[TO_Y + i] - inner_mm
        aside_mm = y * queue[TO_X + i] - x * queue[TO_Y + i]
        axial = np.floor(along_mm / pitch_mm)
        inside = (deep_mm >= ZERO) & (deep_mm <= depth_mm) & (abs(aside_mm) <= width_mm)
        inside &= (abs(queue[Z + i]) < half_mm) & (along_mm <= axial * pitch_mm + length_mm)
        inside &= axial < rings  # just within the last face, `along_mm` can round up to the whole length
        module = queue[MATTER + i] + f32(sectors) * axial
        queue[MATTER + i] = module if inside else -ONE


@lean_kernel
def deposit(queue: np.ndarray, hits: int, chosen: np.ndarray, deposits: Deposits) -> None:
    """Add the hits of the first `hits` of the `chosen` particles to their modules' sums.

    A particle's energy before the hit is in STEP, that after it in ENERGY, and its module in MATTER. A hit that needs a
    new row is dropped if there is no room.
    """
    latest, before, module, sums = deposits
    for hit in range(hits):
        i = np.int64(chosen[hit])
        decay = np.uint32(queue[DECAY + i])
        hit_module = np.int32(queue[MATTER + i])
        row = latest[decay]
        while row and module[row] != hit_module:
            row = before[row]
        if not row:
            if before[0] + 1 == len(before):
                continue
            before[0] += 1
            row = before[0]
            before[row] = latest[decay]
            module[row] = hit_module
            latest[decay] = row
            sums[row, 0] = sums[row, 1] = sums[row, 2] = sums[row, 3] = 0.0
            sums[row, 4] = queue[TIME + i]
        energy_kev = np.float64(queue[STEP + i]) - np.float64(queue[ENERGY + i])
        sums[row, 0] += energy_kev * queue[X + i]
        sums[row, 1] += energy_kev * queue[Y + i]
        sums[row, 2] += energy_kev * queue[Z + i]
        sums[row, 3] += energy_kev
        sums[row, 4] = min(sums[row, 4], queue[TIME + i])


@lean_kernel
def _through_cover(state: Any, queue: np.ndarray, count: int, ring: Ring) -> Any:
    """Take each photon to the cover, a thin tube just inside the crystals, in which it may scatter once."""
    state = draw(state, queue, count)
    _look_up(queue, count, ring.cover_coefficients)
    thickness_mm = f32(ring.cover_mm)
    half_mm = f32(ring.half_length_mm)
    radius_mm = f32(ring.inner_mm) - HALF * thickness_mm
    for i in range(count):
        _move(queue, i, _to_ring(queue, i, radius_mm, half_mm)[0])
        cosine = (queue[X + i] * queue[DX + i] + queue[Y + i] * queue[DY + i]) / radius_mm
        collides = exponential(queue[U0 + i]) * abs(cosine) < thickness_mm * queue[STEP + i]
        queue[ENERGY + i] = _scatter(queue, i, collides & (abs(queue[Z + i]) <= half_mm))
    return state


@lean_kernel
def through_ring(state: Any, queue: np.ndarray, count: int, ring: Ring, deposits: Deposits, chosen: np.ndarray) -> Any:
    """Follow photons from the bore through the cover and the modules, until each is absorbed or has escaped."""
    if ring.cover_mm:
        state = _through_cover(state, queue, count, ring)
    inner_mm = f32(ring.inner_mm)
    half_mm = f32(ring.half_length_mm)
    outer_mm2 = f32((ring.inner_mm + ring.depth_mm) ** 2 + ring.half_width_mm**2)
    while count:
        state = draw(state, queue, count)
        _look_up(queue, count, ring.coefficients)
        for i in range(count):
            step_mm, meets_ring = _to_ring(queue, i, inner_mm, half_mm)
            _move(queue, i, step_mm + exponential(queue[U0 + i]) / queue[STEP + i])
            x = queue[X + i]
            y = queue[Y + i]
            queue[FATE + i] = GOES_ON if meets_ring & (x * x + y * y <= outer_mm2) else LOST
        _modules(queue, count, ring)
        for i in range(count):
            fate = queue[FATE + i]
            queue[STEP + i] = queue[ENERGY + i]
            collides = (fate == GOES_ON) & (queue[MATTER + i] >= ZERO)
            energy_kev = _scatter(queue, i, collides)
            absorbed = collides & ((queue[U1 + i] < queue[ABSORBS + i]) | (energy_kev < CRYSTAL_CUT_KEV))
            queue[ENERGY + i] = ZERO if absorbed else energy_kev
            queue[FATE + i] = HITS if collides else fate
        deposit(queue, listed(queue, count, HITS, chosen), chosen, deposits)
        for i in range(count):
            queue[FATE + i] = GOES_ON if (queue[FATE + i] != LOST) & (queue[ENERGY + i] > ZERO) else LOST
        count = sift(queue, count, GOES_ON, queue, 0, chosen)
    return state
