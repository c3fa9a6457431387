"""The randoms, as an image whose projections are added to the model."""

from typing import NamedTuple

import numpy as np

from mplor_cli.images.event_store import EventStore
from mplor_cli.images.field import Field
from mplor_cli.images.solver import flat, solve
from mplor_cli.tomography.projector import Replicates

_FWHM_MM = 6.0
_MOST_UPDATES = 40


class Delayed(NamedTuple):
    events: EventStore
    pile_up: float  # what their weights must be multiplied by

    @property
    def randoms(self) -> float:
        return max(self.events.weight, 0) * self.pile_up


def randoms_image(field: Field, delayed: Delayed | None, replicates: Replicates | None) -> np.ndarray | float:
    if delayed is None or not delayed.randoms:
        return 0.0
    settings, start = field.config.reconstruct, flat(field, 1.0, delayed.events.weight, replicates)
    updates = min(settings.iterations * settings.subsets, _MOST_UPDATES)
    image = solve(field, delayed.events, start, replicates, updates=updates)
    return field.smoothed(image, _FWHM_MM) * np.float32(delayed.pile_up)
