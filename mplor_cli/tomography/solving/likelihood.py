"""The Poisson likelihood of all classes of events, for the images of all tracers together.

    log L = sum over classes of  [ sum over events of  weight * log(expected density)  -  expected events ]

The tracers' images are one array, (tracers, x, y, z), in decays per mL and in the model's order.
"""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import LEAST_EXPECTED, Projector
from mplor_cli.tomography.sums import HeldElsewhere, Summer, added_up

#: As the built-in `map`. It may use threads, and gives the results in the tasks' order.
Mapper = Callable[..., Iterable[Any]]
#: A class's events, in parts that one thread each can take. A part is blocks of events, and is read many times.
Parts = Sequence[Iterable[Events]]
#: `scaled_to_counts` leaves each tracer at least this share of its own class's good events.
_LEAST_CLASS_SHARE = 0.02
#: A sample's correction takes at most this share of the sensitivity. With more than all of it, a voxel that no event of
#: the sample meets would rise without end.
_MOST_CORRECTION = np.float32(0.95)


class Likelihood:
    """The log-likelihood of some events, as a function of the tracers' images.

    Each event's `background` must hold its scatter and randoms, as `ForwardModel.background` adds them. The parts are
    summed in their order, so the results do not depend on the `mapper`.

    A large class's `events` may be a sample that is weighted to stand for all. `all_events` then has them all.
    """

    def __init__(
        self,
        model: ForwardModel,
        events: Mapping[str, Parts | HeldElsewhere],
        mapper: Mapper = map,
        all_events: Mapping[str, Parts | HeldElsewhere] | None = None,
    ) -> None:
        self.model = model
        self.events = events
        self.all_events = all_events or {}
        self._correction: np.ndarray | None = None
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
            prompts, _ = self.summed(name, _weight_and_squares)
            good_events.append(self.model.good_events(name, float(prompts)))
        return np.array(good_events)

    def blocks(self, event_class: str) -> Iterable[Events]:
        """All the blocks of events of a class."""
        events = self.events[event_class]
        return events if isinstance(events, HeldElsewhere) else (block for part in events for block in part)

    def summed(self, event_class: str, function: Summer) -> list[Any]:
        """A function's sums over the events of a class."""
        events = self.events[event_class]
        return events.summed(function) if isinstance(events, HeldElsewhere) else added_up(self.mapper(function, events))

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
        projection = self.model.projection.without_sensitivity()
        value = -float(self.expected_events(images).sum())
        detected = list(self.mapper(partial(self.detected, images=images), self.classes))
        backs = []
        for name, image in zip(self.classes, detected, strict=True):
            of_events, back = self.summed(name, partial(_pass, projection, projection.projector.pad(image)))
            value += float(of_events)
            backs.append((name, Projector.crop(back).astype(np.float32, copy=False)))
        gradient = sum(self.mapper(lambda name_and_back: self.adjoint(*name_and_back), backs)) - self.sensitivity
        if self._correction is None:
            return value, gradient
        return value + float((self._correction * images).sum(dtype=np.float64)), gradient + self._correction

    @property
    def whole(self) -> "Likelihood":
        """The likelihood of all the events, of which this one's may be a sample."""
        if not self.all_events:
            return self
        whole = self._copy()
        whole.events = {**self.events, **self.all_events}
        whole.all_events = {}
        return whole

    @cached_property
    def _sampled_counts(self) -> tuple[float, float]:
        """The number of events in the sample of the largest class, and how many of all the events each stands for."""
        by_class = [self.summed(name, _weight_and_squares) for name in self.all_events]
        weight, squares = max(by_class, key=lambda sums: float(sums[0]))
        return float(weight**2 / squares), float(squares / weight)

    @property
    def sampled_events(self) -> float:
        """The number of events in the sample."""
        return self._sampled_counts[0]

    @property
    def events_per_sampled(self) -> float:
        """How many of all the events each one in its sample stands for."""
        return self._sampled_counts[1]

    def _copy(self) -> "Likelihood":
        """A copy with no correction, which shares all that has been computed."""
        _ = self.sensitivity, self.good_events
        copied = copy.copy(self)
        copied._correction = None
        return copied

    def corrected_at(self, images: np.ndarray) -> "Likelihood":
        """The sample's likelihood, with a linear term that gives it the gradient of all the events at these images.

        Near those images it then stands for all the events, since a sample has about the right curvature. It takes one
        pass over them all.
        """
        corrected = self._copy()
        _, whole_gradient = self.whole(images)
        _, sample_gradient = corrected(images)
        corrected._correction = np.minimum(whole_gradient - sample_gradient, _MOST_CORRECTION * self.sensitivity)
        return corrected

    def information(self, images: np.ndarray, changes: Sequence[np.ndarray]) -> np.ndarray:
        """The Fisher information about the amounts of some changes of the images, as (changes, changes)."""
        pad = self.model.projection.projector.pad
        total = np.zeros((len(changes), len(changes)))
        for name in self.classes:
            detected = self.mapper(partial(self.detected, name), [images, *changes])
            padded, *padded_changes = map(pad, detected)
            total += self.summed(name, partial(_information, self.model.projection, padded, padded_changes))[0]
        return total

    def scaled_to_counts(self, images: np.ndarray) -> np.ndarray:
        """Scale each tracer's image, so that together they give every class's good events.

        Noise can leave a tracer with none. It then keeps a small share of its class, for a solver to start from.
        """
        expected = self.expected_events(images) + 1e-30 * np.eye(len(images))
        factors = np.linalg.lstsq(expected, self.good_events)[0]
        least_factors = _LEAST_CLASS_SHARE * np.maximum(self.good_events, 1) / np.diag(expected)
        return np.asarray(images * np.maximum(factors, least_factors)[:, None, None, None], np.float32)


def _weight_and_squares(blocks: Iterable[Events]) -> tuple[float, float]:
    """The sum of some events' weights, and that of their squares."""
    total = squares = 0.0
    for events in blocks:
        total += float(events.weight.sum(dtype=np.float64))
        squares += float(np.square(events.weight, dtype=np.float64).sum())
    return total, squares


def _pass(projection: Projection, padded: np.ndarray, blocks: Iterable[Events]) -> tuple[float, np.ndarray]:
    """Some events' sum of weight * log(expected), and their padded back-projection of weight / expected."""
    value = 0.0
    back = projection.projector.zeros()
    for events in blocks:
        ratios = projection.ratios(events, events.background, padded, back)
        weight = events.weight.astype(np.float64)
        expected = np.divide(weight, ratios, where=ratios != 0, out=np.full(len(weight), LEAST_EXPECTED))
        value += float((weight * np.log(expected)).sum())
    return value, back


def _information(
    projection: Projection, padded: np.ndarray, changes: Sequence[np.ndarray], blocks: Iterable[Events]
) -> list[np.ndarray]:
    """Some events' share of the `information`, given the padded `detected` images and changes."""
    total = np.zeros((len(changes), len(changes)))
    for events in blocks:
        expected = projection.forward(events, padded).astype(np.float64) + events.background
        density_changes = np.array([projection.forward(events, change) for change in changes])
        relative_changes = density_changes / np.maximum(expected, LEAST_EXPECTED)  # (changes, events)
        total += np.einsum("ie,je->ij", relative_changes * events.weight, relative_changes)
    return [total]
