"""A queue of photons that all take each step together.

One photon at a time would wait on every square root and mispredict every branch. Here each loop is short, has no
branch, and is mostly vectorised. A queue is one flat array, so that the compiler can see that its fields are apart:
photon i's energy is `queue[ENERGY + i]`.

In all these loops `count` is how many photons a queue holds, and `state` is that of the random generator. A function
that draws numbers returns the next state. Indices are cast to unsigned, which spares numba's test for negative ones.
"""

from typing import Any

import numpy as np

from mplor_cli.base.jit import inlined, lean_kernel
from mplor_cli.base.rng import GOLDEN, mix

#: The photons that a queue can hold. It is no power of two, so that the fields do not compete for the cache.
ROOM = 2064

# The fields that a photon carries from step to step.
X = 0 * ROOM  # its place, in mm
Y = 1 * ROOM
Z = 2 * ROOM
DX = 3 * ROOM  # its direction, as a unit vector
DY = 4 * ROOM
DZ = 5 * ROOM
ENERGY = 6 * ROOM  # in keV
TIME = 7 * ROOM  # since the decay, in ps
DECAY = 8 * ROOM  # its decay's number within the batch
_CARRIED = 9

# Working values, which last for one step. A function that puts one to another use says so.
U0 = 9 * ROOM  # four uniform draws
U1 = 10 * ROOM
U2 = 11 * ROOM
U3 = 12 * ROOM
STEP = 13 * ROOM  # the step's length, in mm
TO_X = 14 * ROOM  # where the step ends, in mm
TO_Y = 15 * ROOM
TO_Z = 16 * ROOM
MATTER = 17 * ROOM  # the relative density there, or the number of the module
ABSORBS = 18 * ROOM  # the share of collisions that absorb the photon
COSINE = 19 * ROOM  # of the angle by which it would scatter
FATE = 20 * ROOM  # what the step did with it, as `transport.py` lists
_FIELDS = 21

#: The fields that `copy_queue` and `pick` keep. A positron carries its annihilation delay in COSINE.
_COPIED = (X, Y, Z, DX, DY, DZ, ENERGY, TIME, DECAY, COSINE, FATE)
#: The random bits in one uniform draw.
_BITS = 23
_HALF = np.float32(0.5)
_UNIT = np.float32(2.0**-_BITS)


def empty_queues(count: int) -> np.ndarray:
    """Make so many empty queues, as the rows of one array."""
    return np.zeros((count, _FIELDS * ROOM), np.float32)


@inlined
def _unit(bits: Any) -> np.float32:
    """A number strictly between 0 and 1, from the lowest of some random bits."""
    return (np.float32(np.int32(bits & np.uint64(2**_BITS - 1))) + _HALF) * _UNIT


@lean_kernel
def draw(state: Any, queue: np.ndarray, count: int) -> Any:
    """Fill U0 to U3 with numbers strictly between 0 and 1, and return the next state."""
    for i in range(count):
        first = mix(state + np.uint64(2 * i + 1) * GOLDEN)
        second = mix(state + np.uint64(2 * i + 2) * GOLDEN)
        queue[U0 + i] = _unit(first)
        queue[U1 + i] = _unit(first >> np.uint64(32))
        queue[U2 + i] = _unit(second)
        queue[U3 + i] = _unit(second >> np.uint64(32))
    return state + np.uint64(2 * count) * GOLDEN


@lean_kernel
def listed(queue: np.ndarray, count: int, fate: np.float32, chosen: np.ndarray) -> int:
    """Put the numbers of the photons with this FATE into `chosen`, and return how many they are.

    To avoid a branch, each number is written, and the next one overwrites it unless it matched.
    """
    matches = 0
    for i in range(count):
        chosen[np.uint64(matches)] = i
        matches += queue[FATE + i] == fate
    return matches


@lean_kernel
def sift(queue: np.ndarray, count: int, fate: np.float32, to: np.ndarray, held: int, chosen: np.ndarray) -> int:
    """Copy the photons with this FATE to behind the first `held` of the queue `to`, and return its new count.

    That queue may be their own. Only the carried fields are copied, and `chosen` is working space.
    """
    matches = listed(queue, count, fate, chosen)
    for j in range(matches):
        i = np.uint64(chosen[j])
        place = np.uint64(held + j)
        for field in range(_CARRIED):
            to[np.uint64(field * ROOM) + place] = queue[np.uint64(field * ROOM) + i]
    return held + matches


@lean_kernel
def copy_queue(queue: np.ndarray, count: int, to: np.ndarray) -> None:
    """Copy the first `count` photons to the queue `to`, with the fields in `_COPIED`."""
    for field in _COPIED:
        for i in range(np.uint64(field), np.uint64(field + count)):
            to[i] = queue[i]


@lean_kernel
def pick(queue: np.ndarray, chosen: np.ndarray) -> int:
    """Keep only the `chosen` photons, with the fields in `_COPIED`, and return their count. The numbers must rise."""
    for field in _COPIED:
        for j in range(len(chosen)):
            queue[np.uint64(field + j)] = queue[np.uint64(field) + np.uint64(chosen[j])]
    return len(chosen)
