"""Resample events for the Poisson bootstrap. No event is copied: each gets a weight in each replicate."""

import math
from collections.abc import Callable

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.rng import stream, uniform
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import REPLICATES

#: A function that gives events their weights in some replicates.
Resample = Callable[[Events], Events]


@kernel
def _times_drawn(key: np.uint64, identity: np.ndarray, first: int) -> np.ndarray:
    """How often each event is drawn in each replicate, as (events, REPLICATES) draws from Poisson(1).

    A draw inverts the distribution. It depends only on the key, the event's identity and the replicate's number.
    """
    counts = np.zeros((len(identity), REPLICATES), np.float32)
    for event in range(len(identity)):
        for column in range(REPLICATES):
            chance = uniform(stream(stream(key, identity[event]), first + column))[1]
            probability = math.exp(-1.0)
            while chance > probability > 0:
                counts[event, column] += 1
                chance = chance - probability
                probability = probability / counts[event, column]
    return counts


def resampled_events(key: np.uint64, first: int, events: Events) -> Events:
    """Weight the events for REPLICATES replicates, from number `first` on. Replicate 0 is the data as they are."""
    counts = _times_drawn(key, events.identity, first)
    if first == 0:
        counts[:, 0] = 1
    return events._replace(weight=events.weight[:, None] * counts, background=events.background[:, None])
