"""Random numbers that depend only on a key and a counter, and so not on the chunk size or the number of cores.

A key names one use, such as the blur of one file. With a counter, such as a row's number, it gives that row's own
stream of numbers. A stream's state is one uint64. The generator is SplitMix64 (Steele, Lea and Flood, 2014).
"""

import hashlib
import math
from typing import Any

import numpy as np

from mplor_cli.base.jit import inlined, kernel

#: SplitMix64's step from one state to the next: 2^64 over the golden ratio.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
#: No value of `normals` lies further from zero: sqrt(-2 ln 2^-104).
LARGEST_NORMAL = 12.1
#: The rows that `normals` works on at a time. It does not change the numbers.
_BATCH = 512


def key_of(*parts: object) -> np.uint64:
    """The key that some seeds and labels name. It is a hash of their `repr`, so their types matter too."""
    hashed = hashlib.sha256(repr(parts).encode()).digest()
    return np.uint64(int.from_bytes(hashed[:8], "little"))


@inlined
def mix(state: Any) -> Any:
    """Scramble 64 bits, with SplitMix64's output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def stream(key: Any, counter: Any) -> Any:
    """The first state of the stream that belongs to one row or decay."""
    return mix(key + np.uint64(counter) * GOLDEN)


@inlined
def uniform(state: Any) -> tuple[Any, float]:
    """Draw a uniform number strictly between 0 and 1. Returns the next state and that number."""
    state = state + GOLDEN
    return state, (np.int64(mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def in_disc(state: Any) -> tuple[Any, float, float, float]:
    """Draw a uniform point in the unit disc. Returns the next state, x, y and the squared radius."""
    while True:
        state, a = uniform(state)
        state, b = uniform(state)
        x = 2.0 * a - 1.0
        y = 2.0 * b - 1.0
        if x * x + y * y < 1.0:
            return state, x, y, x * x + y * y


@kernel
def streams(key: np.uint64, first_row: int, rows: int) -> np.ndarray:
    """The first states (rows,) of consecutive rows' streams. Each depends only on the key and the row's number."""
    states = np.empty(rows, np.uint64)
    for row in range(rows):
        states[row] = stream(key, first_row + row)
    return states


@kernel
def normals(states: np.ndarray, pairs: int) -> np.ndarray:
    """Draw (2 * pairs, rows) standard normals, from each row's own stream. The `states` are advanced in place.

    This is Marsaglia's polar method. The rows that drew a point outside the disc draw again together, so that no
    branch is mispredicted.
    """
    values = np.empty((2 * pairs, len(states)))
    pending = np.empty(_BATCH, np.uint32)
    squared_radii = np.empty(_BATCH)
    logs = np.empty(_BATCH)
    for start in range(0, len(states), _BATCH):
        batch = states[start : start + _BATCH]
        for pair in range(pairs):
            xs = values[2 * pair, start:]
            ys = values[2 * pair + 1, start:]
            still_pending = len(batch)
            for row in range(len(batch)):
                pending[row] = row
            while still_pending:
                tried = still_pending
                still_pending = 0
                for index in range(tried):
                    pending_row = pending[index]
                    state, a = uniform(batch[pending_row])
                    batch[pending_row], b = uniform(state)
                    x = 2.0 * a - 1.0
                    y = 2.0 * b - 1.0
                    xs[pending_row] = x
                    ys[pending_row] = y
                    squared_radii[pending_row] = x * x + y * y
                    # The row is always listed, but the list grows only if its point is outside the disc.
                    pending[np.uint32(still_pending)] = pending_row
                    still_pending += x * x + y * y >= 1.0
            for row in range(len(batch)):
                logs[row] = math.log(squared_radii[row])
            for row in range(len(batch)):
                scale = math.sqrt(-2.0 * logs[row] / squared_radii[row])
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
