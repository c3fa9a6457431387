"""The Poisson likelihood of all classes of events, for the images of all tracers together.

    log L = sum over classes of  [ sum over events of  weight * log(expected density)  -  expected events ]

The tracers' images are one array, (tracers, x, y, z), in decays per mL and in the model's order.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.projector import LEAST_EXPECTED, Projector

#: As the built-in `map`. It may use threads, and gives the results in the tasks' order.
Mapper = Callable[..., Iterable[Any]]
#: A class's events, in parts that one thread each can take. A part is blocks of events, and is read many times.
Parts = Sequence[Iterable[Events]]
#: `scaled_to_counts` leaves each tracer at least this share of its own class's good events.
_LEAST_CLASS_SHARE = 0.02


class Likelihood:
    """The log-likelihood of some events, as a function of the tracers' images.

    Each event's `background` must hold its scatter and randoms, as `ForwardModel.background` adds them. The parts are
    summed in their order, so the results do not depend on the `mapper`.
    """

    def __init__(self, model: ForwardModel, events: Mapping[str, Parts], mapper: Mapper = map) -> None:
        self.model = model
        self.events = events
        self.mapper = mapper
        self.tracers = list(model.own_class)
        self.classes = list(model.own_class.values())

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """The events that one decay per mL in a voxel gives, as (classes, tracers, x, y, z)."""
        return np.stack([self.adjoint(name, self.model.projection.sensitivity) for name in self.classes])

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """The events of all classes that one decay per mL in a voxel gives, as (tracers, x, y, z)."""
        return np.asarray(self.sensitivities.sum(axis=0))

    @cached_property
    def good_events(self) -> np.ndarray:
        """How many events of each class the images must explain: the prompts, less scatter and randoms."""
        good_events = []
        for name in self.classes:
            prompts = sum(float(block.weight.sum()) for block in self.blocks(name))
            good_events.append(self.model.good_events(name, prompts))
        return np.array(good_events)

    def blocks(self, event_class: str) -> Iterable[Events]:
        """All the blocks of events of a class."""
        return (block for part in self.events[event_class] for block in part)

    def detected(self, event_class: str, images: np.ndarray) -> np.ndarray:
        """The image whose projection gives a class's good events: the sum of H E x over the tracers."""
        total = np.zeros(images.shape[1:], np.float32)
        for tracer, image in zip(self.tracers, images, strict=True):
            if self.model.efficiency[tracer, event_class].any() and image.any():
                total += self.model.operator(tracer, event_class).forward(image)
        return total

    def adjoint(self, event_class: str, back: np.ndarray) -> np.ndarray:
        """The adjoint of `detected`: from a class's back-projection to an image for each tracer."""
        images = np.zeros((len(self.tracers), *back.shape), np.float32)
        back = back * (self.model.projection.sensitivity > 0)
        for tracer, image in zip(self.tracers, images, strict=True):
            if self.model.efficiency[tracer, event_class].any():
                image[...] = self.model.operator(tracer, event_class).adjoint(back)
        return images

    def expected_events(self, images: np.ndarray) -> np.ndarray:
        """The good events that each tracer's image gives in each class, as (classes, tracers)."""
        return np.array([(of_class * images).sum(axis=(1, 2, 3), dtype=np.float64) for of_class in self.sensitivities])

    def __call__(self, images: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood up to a constant, and its gradient by the images. It takes one pass over the events."""
        projector = self.model.projection.projector
        value = -float(self.expected_events(images).sum())
        detected = list(self.mapper(partial(self.detected, images=images), self.classes))
        backs = []
        for name, image in zip(self.classes, detected, strict=True):
            back = projector.zeros()
            for part_value, part_back in self.mapper(partial(self._pass, projector.pad(image)), self.events[name]):
                value += part_value
                back += part_back
            backs.append((name, Projector.crop(back)))
        gradient = sum(self.mapper(lambda name_and_back: self.adjoint(*name_and_back), backs)) - self.sensitivity
        return value, gradient

    def _pass(self, padded: np.ndarray, part: Iterable[Events]) -> tuple[float, np.ndarray]:
        """One part's sum of weight * log(expected), and its padded back-projection of weight / expected."""
        projection = self.model.projection
        value = 0.0
        back = projection.projector.zeros()
        for events in part:
            ratios = projection.ratios(events, events.background, padded, back)
            weight = events.weight.astype(np.float64)
            expected = np.divide(weight, ratios, where=ratios != 0, out=np.full(len(weight), LEAST_EXPECTED))
            value += float((weight * np.log(expected)).sum())
        return value, back

    def information(self, images: np.ndarray, changes: Sequence[np.ndarray]) -> np.ndarray:
        """The Fisher information about the amounts of some changes of the images, as (changes, changes)."""
        pad = self.model.projection.projector.pad
        total = np.zeros((len(changes), len(changes)))
        for name in self.classes:
            detected = self.mapper(partial(self.detected, name), [images, *changes])
            padded, *padded_changes = map(pad, detected)
            total += sum(self.mapper(partial(self._information, padded, padded_changes), self.events[name]))
        return total

    def _information(self, padded: np.ndarray, changes: Sequence[np.ndarray], part: Iterable[Events]) -> np.ndarray:
        """One part's share of the `information`, given the padded `detected` images and changes."""
        projection = self.model.projection
        total = np.zeros((len(changes), len(changes)))
        for events in part:
            expected = projection.forward(events, padded).astype(np.float64) + events.background
            density_changes = np.array([projection.forward(events, change) for change in changes])
            relative_changes = density_changes / np.maximum(expected, LEAST_EXPECTED)  # (changes, events)
            total += np.einsum("ie,je->ij", relative_changes * events.weight, relative_changes)
        return total

    def scaled_to_counts(self, images: np.ndarray) -> np.ndarray:
        """Scale each tracer's image, so that together they give every class's good events.

        Noise can leave a tracer with none. It then keeps a small share of its class, for a solver to start from.
        """
        expected = self.expected_events(images) + 1e-30 * np.eye(len(images))
        factors = np.linalg.lstsq(expected, self.good_events)[0]
        least_factors = _LEAST_CLASS_SHARE * np.maximum(self.good_events, 1) / np.diag(expected)
        return np.asarray(images * np.maximum(factors, least_factors)[:, None, None, None], np.float32)
