"""A queue of photons that all take each step together.

One photon at a time would wait on every square root and mispredict every branch. Here each loop is short, has no
branch, and is mostly vectorised. A queue is one flat array, so that the compiler can see that its fields are apart:
photon i's energy is `queue[ENERGY + i]`.
"""

from typing import Any

import numpy as np

from mplor_cli.base.jit import inlined, lean_kernel
from mplor_cli.base.rng import GOLDEN, mix

ROOM = 2064  # no power of two, so that the fields do not compete for the cache
_CARRIED = 9
_FIELDS = 21
#: Place in mm, direction, energy in keV, time since the decay in ps, and the decay's number within its batch.
X, Y, Z, DX, DY, DZ, ENERGY, TIME, DECAY = range(0, _CARRIED * ROOM, ROOM)
#: Working values, which last for one step. The first four are uniform draws.
U0, U1, U2, U3, STEP, TO_X, TO_Y, TO_Z, MATTER, ABSORBS, COSINE, FATE = range(_CARRIED * ROOM, _FIELDS * ROOM, ROOM)
_COPIED = (X, Y, Z, DX, DY, DZ, ENERGY, TIME, DECAY, COSINE, FATE)
_BITS = 23
_HALF = np.float32(0.5)
_UNIT = np.float32(2.0**-_BITS)


def empty_queues(count: int) -> np.ndarray:
    return np.zeros((count, _FIELDS * ROOM), np.float32)


@inlined
def _unit(bits: Any) -> np.float32:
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
    """Put the numbers of the photons with this FATE into `chosen`, and return how many they are."""
    found = 0
    for i in range(count):
        chosen[np.uint64(found)] = i
        found += queue[FATE + i] == fate
    return found


@lean_kernel
def sift(queue: np.ndarray, count: int, fate: np.float32, to: np.ndarray, held: int, chosen: np.ndarray) -> int:
    """Copy the photons with this FATE to behind the first `held` of a queue, which may be their own."""
    found = listed(queue, count, fate, chosen)
    for j in range(found):
        i = np.uint64(chosen[j])
        place = np.uint64(held + j)
        for field in range(_CARRIED):
            to[np.uint64(field * ROOM) + place] = queue[np.uint64(field * ROOM) + i]
    return held + found


@lean_kernel
def copy_queue(queue: np.ndarray, count: int, to: np.ndarray) -> None:
    for field in _COPIED:
        for i in range(np.uint64(field), np.uint64(field + count)):
            to[i] = queue[i]


@lean_kernel
def pick(queue: np.ndarray, chosen: np.ndarray) -> int:
    """Keep only these, which are in order, as `copy_queue` would copy them."""
    for field in _COPIED:
        for j in range(len(chosen)):
            queue[np.uint64(field + j)] = queue[np.uint64(field) + np.uint64(chosen[j])]
    return len(chosen)
