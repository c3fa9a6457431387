"""Follow a queue of positrons until they stop in the matter, reach the ring, or are lost.

A positron's path is a few straight legs, with a random turn between each two. All take each leg together. Only one
whose leg ends in another density is then traced alone, from boundary to boundary. In air it flies straight.
"""

from typing import Any

import numpy as np

from mplor_cli.base.jit import inlined, kernel, lean_kernel
from mplor_cli.base.rng import stream, uniform
from mplor_cli.base.units import AIR_DENSITY, ANNIHILATION_KEV, LIGHT_MM_PER_PS
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.simulation.physics.beta import csda_range_mm, energy_left_kev, from_quantiles
from mplor_cli.simulation.physics.photons import (
    ABSORBS,
    COSINE,
    DX,
    DY,
    DZ,
    ENERGY,
    FATE,
    MATTER,
    ROOM,
    STEP,
    TIME,
    TO_X,
    TO_Y,
    TO_Z,
    U0,
    U1,
    U2,
    X,
    Y,
    Z,
    draw,
    empty_queues,
    listed,
)
from mplor_cli.simulation.physics.rays import Point, along, stretch_ahead, to_bore, to_module
from mplor_cli.simulation.physics.sampling import HALF, ONE, TWO, ZERO, f32, isotropic, turned
from mplor_cli.simulation.physics.transport import GOES_ON, HITS, LEAVES, LOST, Deposits, aim, densities, deposit
from mplor_cli.simulation.physics.world import Medium, Ring, positron_ranges_mm

# A positron has its own uses for some of a queue's fields.
MODE = ENERGY  # its decay mode, until it starts
_RANGE = ENERGY  # from then on, its range in water, in mm
_DENSITY = ABSORBS  # the relative density where it is, or zero if it began in air
DELAY = COSINE  # its mean annihilation delay in ps, which is only carried here

#: Each leg's share of the range. With 32 legs, a thirtieth fewer leave a mouse, and its counts are within 1%.
_LEGS = np.array([0.15, 0.3, 0.3, 0.25], np.float32)
#: The share of the range that is left after each leg.
_LEFT_AFTER = np.append(np.cumsum(_LEGS[:0:-1])[::-1], ZERO)
#: Each leg's mean cosine to the first direction. In water the transport mean free path is about the range that is left.
#: So that cosine is the share of the range that is left, here at the leg's middle. The first leg's is one.
_MEAN_COSINES: np.ndarray = np.append(ONE, (_LEFT_AFTER + _LEGS / 2)[1:])
#: The mean cosine of the turn after each leg but the last.
_TURNS = _MEAN_COSINES[1:] / _MEAN_COSINES[:-1]
#: A leg is traced if the density at its end differs by more than this share, which is above a CT's noise in tissue.
_SAME_DENSITY = f32(0.1)
_AIR = f32(AIR_DENSITY)
#: Air's stopping power over water's: 0.001205 g/mL, and 0.9 of it for each gram.
_AIR_STOPPING = 0.00108
#: The share that a crystal scatters back, head on: a round figure for positrons of 500 keV in heavy elements. Without
#: it a mouse has 8% more Sc-44 triples than in GATE. It rises to 1 at a grazing angle, as its power of the cosine.
_BACKSCATTER = 0.3
#: The FATE of a positron that has stopped outside the matter.
IN_BORE = f32(-1)


@inlined
def _turn_cosine(mean: f32, chance: f32) -> f32:
    """Draw the cosine of a turn with this `mean`, from Henyey and Greenstein's distribution.

    Like multiple scattering, that has a peak and a wide tail.
    """
    ratio = (ONE - mean * mean) / (ONE - mean + TWO * mean * chance)
    return min(HALF * (ONE + mean * mean - ratio * ratio) / mean, ONE)


@inlined
def _ray(queue: np.ndarray, i: int) -> tuple[Point, Point]:
    """Positron i's place and direction, in double precision."""
    start = (np.float64(queue[X + i]), np.float64(queue[Y + i]), np.float64(queue[Z + i]))
    return start, (np.float64(queue[DX + i]), np.float64(queue[DY + i]), np.float64(queue[DZ + i]))  # type: ignore[return-value]


@lean_kernel
def _flight_ps(length_mm: float, range_mm: float) -> float:
    """The time that a positron with this much range left takes to fly `length_mm`."""
    total_energy = 1 + max(energy_left_kev(range_mm), 1.0) / ANNIHILATION_KEV  # at least 1 keV, so that it arrives
    return float(length_mm * total_energy / (LIGHT_MM_PER_PS * np.sqrt(total_energy * total_energy - 1)))


@lean_kernel
def _start(state: Any, queue: np.ndarray, count: int, ranges_mm: np.ndarray, medium: Medium) -> Any:
    """Draw each positron's range and first direction, and look up the density where it starts."""
    state = draw(state, queue, count)
    for i in range(count):
        queue[_RANGE + i] = from_quantiles(ranges_mm, np.uint32(queue[MODE + i]), queue[U2 + i])
    for i in range(count):
        queue[DX + i], queue[DY + i], queue[DZ + i] = isotropic(queue[U0 + i], queue[U1 + i])
        queue[TO_X + i], queue[TO_Y + i], queue[TO_Z + i] = queue[X + i], queue[Y + i], queue[Z + i]
    densities(queue, count, medium)
    for i in range(count):
        density = queue[MATTER + i]
        queue[_DENSITY + i] = density if density > _AIR else ZERO
        queue[FATE + i] = GOES_ON
    return state


@lean_kernel
def _trace(queue: np.ndarray, i: int, leg: int, medium: Medium) -> None:
    """Follow positron i's leg from boundary to boundary, and write its end into TO_X, TO_Y and TO_Z.

    With no matter ahead, it LEAVES from the surface with the range that it has left.
    """
    start, direction = _ray(queue, i)
    whole_mm = np.float64(queue[_RANGE + i])
    water_mm = whole_mm * _LEGS[leg]  # what remains of this leg, as a length in water
    later_mm = whole_mm * _LEFT_AFTER[leg]  # the range of the legs after it
    gone_mm = air_mm = 0.0  # the way to its last point in matter, and the air that it has crossed since
    while True:
        density, length_mm = stretch_ahead(medium, along(start, direction, gone_mm + air_mm), direction)
        if density > _AIR:
            if air_mm:
                queue[TIME + i] += _flight_ps(air_mm, water_mm + later_mm)
            gone_mm = gone_mm + air_mm + min(length_mm, water_mm / density)
            air_mm = 0.0
            water_mm -= length_mm * density
            if water_mm <= 0:
                queue[FATE + i] = GOES_ON
                queue[MATTER + i] = density
                break
        elif length_mm < np.inf:
            air_mm += length_mm
        else:
            queue[FATE + i] = LEAVES
            queue[_RANGE + i] = water_mm + later_mm
            break
    queue[TO_X + i], queue[TO_Y + i], queue[TO_Z + i] = along(start, direction, gone_mm)


@lean_kernel
def _take_leg(queue: np.ndarray, count: int, leg: int, medium: Medium, chosen: np.ndarray) -> None:
    """Move all positrons along one leg. Those that end in another density are marked as HITS, and traced alone."""
    share = _LEGS[leg]
    for i in range(count):
        density = queue[_DENSITY + i]
        length_mm = share * queue[_RANGE + i] / (density if density > ZERO else ONE)
        aim(queue, i, length_mm if queue[FATE + i] == GOES_ON else ZERO)
    densities(queue, count, medium)
    for i in range(count):
        density = queue[_DENSITY + i]
        fate = queue[FATE + i]
        ahead = queue[MATTER + i] if (density > ZERO) & (fate == GOES_ON) else density
        differs = (abs(ahead - density) > _SAME_DENSITY * density) | ((ahead <= _AIR) & (density > ZERO))
        queue[MATTER + i] = ahead
        queue[FATE + i] = HITS if differs & (fate == GOES_ON) else fate
    for j in range(listed(queue, count, HITS, chosen)):
        _trace(queue, int(chosen[j]), leg, medium)
    for i in range(count):
        queue[X + i], queue[Y + i], queue[Z + i] = queue[TO_X + i], queue[TO_Y + i], queue[TO_Z + i]
        queue[_DENSITY + i] = queue[MATTER + i]


@lean_kernel
def _turn(state: Any, queue: np.ndarray, count: int, mean: f32) -> Any:
    """Turn each positron that GOES_ON by a random angle, whose cosine has this `mean`."""
    state = draw(state, queue, count)
    for i in range(count):
        cosine = _turn_cosine(mean, queue[U0 + i])
        cosine = cosine if queue[FATE + i] == GOES_ON else ONE
        old = (queue[DX + i], queue[DY + i], queue[DZ + i])
        sine = np.sqrt(max(ONE - cosine * cosine, ZERO))
        queue[DX + i], queue[DY + i], queue[DZ + i] = turned(old, cosine, sine, queue[U1 + i])
    return state


@lean_kernel
def through_matter(
    state: Any, queue: np.ndarray, count: int, ranges_mm: np.ndarray, medium: Medium, chosen: np.ndarray
) -> Any:
    """Move each positron to where it stops, with the FATE GOES_ON, or to where it LEAVES the matter for good.

    One that begins in air moves as if all were water: its source has matter that the medium does not show.
    """
    state = _start(state, queue, count, ranges_mm, medium)
    for leg in range(len(_LEGS)):
        _take_leg(queue, count, leg, medium, chosen)
        if leg < len(_TURNS):
            state = _turn(state, queue, count, _TURNS[leg])
    return state


@lean_kernel
def _through_air(queue: np.ndarray, i: int, ring: Ring) -> None:
    """Fly positron i until it stops or is LOST. If it HITS a module, its energy is in STEP and the module in MATTER."""
    start, direction = _ray(queue, i)
    range_mm = np.float64(queue[_RANGE + i])
    length_mm, module = (to_bore(ring, start, direction), -1) if ring.cover else to_module(ring, start, direction)
    if length_mm * _AIR_STOPPING >= range_mm:
        length_mm = range_mm / _AIR_STOPPING
        module = -1
    queue[X + i], queue[Y + i], queue[Z + i] = along(start, direction, length_mm)
    lost_mm = length_mm * _AIR_STOPPING
    queue[TIME + i] += _flight_ps(length_mm, range_mm - lost_mm / 2)
    queue[STEP + i] = energy_left_kev(max(range_mm - lost_mm, 0.0))
    queue[MATTER + i] = module
    queue[FATE + i] = HITS if module >= 0 else IN_BORE if abs(queue[Z + i]) <= ring.half_length_mm else LOST


@lean_kernel
def _off_module(state: Any, queue: np.ndarray, i: int, ring: Ring) -> Any:
    """Stop positron i at the module that it HITS, or scatter it back so that it LEAVES.

    Its ENERGY is then what it keeps, in keV.
    """
    sector = np.int64(queue[MATTER + i]) % len(ring.cos)
    inward = (-ring.cos[sector], -ring.sin[sector], ZERO)
    state, chance = uniform(state)
    if chance >= _BACKSCATTER ** abs(queue[DX + i] * inward[0] + queue[DY + i] * inward[1]):
        queue[ENERGY + i] = ZERO
        queue[FATE + i] = IN_BORE
        return state
    state, energy_draw = uniform(state)
    state, angle_draw = uniform(state)
    state, around = uniform(state)
    queue[ENERGY + i] = queue[STEP + i] * np.sqrt(energy_draw)
    queue[FATE + i] = LEAVES
    # Its direction follows Lambert's law.
    cosine = f32(np.sqrt(angle_draw))
    sine = f32(np.sqrt(1 - angle_draw))
    queue[DX + i], queue[DY + i], queue[DZ + i] = turned(inward, cosine, sine, f32(around))
    return state


@lean_kernel
def onto_ring(state: Any, queue: np.ndarray, count: int, ring: Ring, deposits: Deposits, chosen: np.ndarray) -> Any:
    """Follow each positron that left the matter until it is LOST, or stops IN_BORE.

    It may stop on a module, on the cover or in air.
    """
    flying = listed(queue, count, LEAVES, chosen)
    while flying:
        hits = 0
        for j in range(flying):
            i = int(chosen[j])
            _through_air(queue, i, ring)
            if queue[FATE + i] == HITS:
                state = _off_module(state, queue, i, ring)
                chosen[hits] = i
                hits += 1
        deposit(queue, hits, chosen, deposits)
        flying = 0
        for j in range(hits):
            i = int(chosen[j])
            queue[_RANGE + i] = csda_range_mm(queue[ENERGY + i])
            chosen[flying] = i
            flying += queue[FATE + i] == LEAVES
    return state


@kernel
def _ends(
    key: np.uint64, points_mm: np.ndarray, up_to: np.ndarray, ranges_mm: np.ndarray, medium: Medium, queue: np.ndarray
) -> np.ndarray:
    """The compiled part of `stops_mm`. `up_to` holds the cumulative shares of the decay modes in `ranges_mm`."""
    ends = np.empty((len(points_mm), 3), np.float32)
    chosen = np.empty(ROOM, np.uint32)
    for first in range(0, len(points_mm), ROOM):
        count = min(ROOM, len(points_mm) - first)
        state = draw(stream(key, first), queue, count)
        for i in range(count):
            mode = 0
            while up_to[mode] < queue[U0 + i]:
                mode += 1
            queue[MODE + i] = mode
            queue[TIME + i] = ZERO
            for axis, field in enumerate((X, Y, Z)):
                queue[field + i] = points_mm[first + i, axis]
        through_matter(state, queue, count, ranges_mm, medium, chosen)
        for i in range(count):
            for axis, field in enumerate((X, Y, Z)):
                ends[first + i, axis] = np.nan if queue[FATE + i] == LEAVES else queue[field + i]
    return ends


def stops_mm(medium: Medium, isotope: Isotope, points_mm: np.ndarray, key: np.uint64) -> np.ndarray:
    """Start a positron at each of (n, 3) points. Returns where each stops, or NaN if it leaves the matter for good."""
    modes = [mode for mode in isotope.decay_modes() if mode.positron_kev is not None]
    if not modes:
        return points_mm
    up_to = np.cumsum([mode.probability for mode in modes])
    points_mm = np.ascontiguousarray(points_mm, np.float32)
    ranges_mm = positron_ranges_mm(isotope, modes)
    return _ends(np.uint64(key), points_mm, up_to / up_to[-1], ranges_mm, medium, empty_queues(1)[0])
