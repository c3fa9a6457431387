"""The bootstrap as a property of the events: each has a weight in each of some replicates."""

import math
from collections.abc import Callable

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.rng import stream, uniform
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import REPLICATES

Resample = Callable[[Events], Events]


@kernel
def _times_drawn(key: np.uint64, identity: np.ndarray, first: int) -> np.ndarray:
    """(events, REPLICATES) draws from Poisson(1), by inverting its distribution."""
    counts = np.zeros((len(identity), REPLICATES), np.float32)
    for event in range(len(identity)):
        for column in range(REPLICATES):
            chance = uniform(stream(stream(key, identity[event]), first + column))[1]
            term = math.exp(-1.0)
            while chance > term > 0:
                counts[event, column] += 1
                chance = chance - term
                term = term / counts[event, column]
    return counts


def resampled_events(key: np.uint64, first: int, events: Events) -> Events:
    """The events in REPLICATES replicates from number `first` on. Replicate 0 is the data as they are."""
    counts = _times_drawn(key, events.identity, first)
    if first == 0:
        counts[:, 0] = 1
    return events._replace(weight=events.weight[:, None] * counts, background=events.background[:, None])
