"""The randoms, as an image whose projections are added to the model."""

import numpy as np

from mplor_cli.images.event_store import EventStore
from mplor_cli.images.field import Field
from mplor_cli.images.solver import flat, solve
from mplor_cli.tomography.projector import Replicates

_FWHM_MM = 6.0
_MOST_UPDATES = 40


def randoms_image(field: Field, delayed: EventStore | None, replicates: Replicates | None) -> np.ndarray | float:
    if delayed is None or delayed.weight <= 0:
        return 0.0
    settings, start = field.config.reconstruct, flat(field, 1.0, delayed.weight, replicates)
    updates = min(settings.iterations * settings.subsets, _MOST_UPDATES)
    return field.smoothed(solve(field, delayed, start, replicates, updates=updates), _FWHM_MM)
