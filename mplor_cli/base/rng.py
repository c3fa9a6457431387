"""Random numbers addressed by a key and a counter, so that they depend on no chunk or core.

The generator is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import hashlib
import math
from typing import Any

import numpy as np

from mplor_cli.base.jit import inlined, kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
#: No value of `normals` lies further from zero: sqrt(-2 ln 2^-104).
LARGEST_NORMAL = 12.1
_BATCH = 512


def key_of(*parts: object) -> np.uint64:
    """The key of the stream that these seeds and labels name."""
    return np.uint64(int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "little"))


@inlined
def mix(state: Any) -> Any:
    """Scramble 64 bits."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def stream(key: Any, counter: Any) -> Any:
    """The first state of the stream that belongs to one row or decay."""
    return mix(key + np.uint64(counter) * GOLDEN)


@inlined
def uniform(state: Any) -> tuple[Any, float]:
    """The next state, and a number strictly between 0 and 1."""
    state = state + GOLDEN
    return state, (np.int64(mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def in_disc(state: Any) -> tuple[Any, float, float, float]:
    """The next state, a point in the unit disc, and its squared radius."""
    while True:
        state, a = uniform(state)
        state, b = uniform(state)
        x = 2.0 * a - 1.0
        y = 2.0 * b - 1.0
        if x * x + y * y < 1.0:
            return state, x, y, x * x + y * y


@kernel
def streams(key: np.uint64, first_row: int, rows: int) -> np.ndarray:
    """Each row's first state, which depends only on the key and the row's number."""
    states = np.empty(rows, np.uint64)
    for row in range(rows):
        states[row] = stream(key, first_row + row)
    return states


@kernel
def normals(states: np.ndarray, pairs: int) -> np.ndarray:
    """(2 * pairs, rows) standard normals, from each row's own stream. It moves the `states` on.

    This is Marsaglia's polar method. The rows that drew a point outside the disc draw again together, so that no
    branch is mispredicted.
    """
    values = np.empty((2 * pairs, len(states)))
    pending = np.empty(_BATCH, np.uint32)
    squares = np.empty(_BATCH)
    logs = np.empty(_BATCH)
    for start in range(0, len(states), _BATCH):
        batch = states[start : start + _BATCH]
        for pair in range(pairs):
            xs = values[2 * pair, start:]
            ys = values[2 * pair + 1, start:]
            left = len(batch)
            for row in range(len(batch)):
                pending[row] = row
            while left:
                tried = left
                left = 0
                for index in range(tried):
                    own = pending[index]
                    state, a = uniform(batch[own])
                    batch[own], b = uniform(state)
                    x = 2.0 * a - 1.0
                    y = 2.0 * b - 1.0
                    xs[own] = x
                    ys[own] = y
                    squares[own] = x * x + y * y
                    pending[np.uint32(left)] = own
                    left += x * x + y * y >= 1.0
            for row in range(len(batch)):
                logs[row] = math.log(squares[row])
            for row in range(len(batch)):
                scale = math.sqrt(-2.0 * logs[row] / squares[row])
                xs[row] = xs[row] * scale
                ys[row] = ys[row] * scale
    return values


@kernel
def uniforms(key: np.uint64, counters: np.ndarray) -> np.ndarray:
    """One number in (0, 1) for each int64 counter. Equal counters get equal numbers."""
    values = np.empty(len(counters))
    for row in range(len(counters)):
        values[row] = uniform(stream(key, counters[row]))[1]
    return values
