"""What every solver gives, and the events that it takes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.tomography.bootstrap import Resample
from mplor_cli.tomography.model import ForwardModel


class Solution(Protocol):
    """The tracers' images, and how they came about."""

    @property
    def images(self) -> dict[str, np.ndarray]:
        """Each tracer's decays per mL."""

    def detected(self, event_class: str) -> np.ndarray:
        """The image whose projection gives the good events that the solver expects in a class."""

    def subtracted(self, tracer: str) -> dict[str, np.ndarray]:
        """The other tracers' images, as the solver subtracted them from this one's class."""

    def influences(self, weights: np.ndarray, events: Mapping[str, EventStore]) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence`, for sums over the images with these (sums, tracers, x, y, z) weights.

        The `background` of each of the `events` is all that is expected of it.
        """

    def summary(self) -> Summary:
        """How far the solver went."""


@contextmanager
def with_backgrounds(
    model: ForwardModel,
    prompts: Mapping[str, EventStore],
    resample: Resample | None = None,
    stand_for_all: bool = False,
) -> Iterator[dict[str, EventStore]]:
    """Give each class's events, or their bootstrap replicates, the model's scatter + randoms at each.

    They come in new stores, which are deleted at the end of the `with` block. With `stand_for_all`, the events of a
    sample are weighted up to the whole scan's.
    """

    def store_of(event_class: str) -> EventStore:
        store = prompts[event_class]
        with_background = model.background(event_class)
        if resample:
            return store.mapped(lambda events: with_background(resample(events)))
        if stand_for_all:
            return store.mapped(lambda events: with_background(store.for_all(events)))
        return store.mapped(with_background)

    stores = {event_class: store_of(event_class) for event_class in prompts}
    yield stores
    for store in stores.values():
        store.discard()
