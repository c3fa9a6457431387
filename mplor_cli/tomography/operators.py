"""The linear operators that the forward model is made of. Each has its adjoint.

Images are (x, y, z). Bootstrap replicates lie along a further axis, of images and of the events' values alike.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Projector


def with_axes_of(values: Any, other: Any) -> np.ndarray:
    """`values`, with a last axis of length one if `other` has replicates and they have none."""
    return np.reshape(values, np.shape(values) + (1,) * (np.ndim(other) - np.ndim(values)))


class Operator(Protocol):
    """A linear map from an image to another on the same grid."""

    def forward(self, image: np.ndarray) -> np.ndarray: ...

    def adjoint(self, image: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Scale:
    """Multiplication by an image."""

    factor: np.ndarray

    def forward(self, image: np.ndarray) -> np.ndarray:
        return np.asarray(image * with_axes_of(self.factor, image))

    adjoint = forward


class Chain:
    """Operators that are applied one after another. With none it changes nothing."""

    def __init__(self, *operators: Operator) -> None:
        self._operators = operators

    def forward(self, image: np.ndarray) -> np.ndarray:
        for operator in self._operators:
            image = operator.forward(image)
        return image

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        for operator in reversed(self._operators):
            image = operator.adjoint(image)
        return image


IDENTITY: Operator = Chain()


@dataclass(frozen=True, eq=False)
class Projection:
    """N A P, from a padded image to the density of events.

    In list-mode EM a factor that belongs to a LOR cancels at each event. So densities leave out the N A of their LOR,
    and those two appear only in the sensitivity image, which is their back-projection over all LORs.
    """

    projector: Projector
    sensitivity: np.ndarray  # zero where there is to be no image
    #: Events on a line that has nothing to do with their decay are not attenuated along it.
    attenuated: bool = True
    #: For a projector with no TOF: the length over which the events' TOF points are spread evenly.
    tof_span_mm: float = 1.0

    def events(self, image: np.ndarray) -> float:
        """How many events an image gives in all. Of replicates it gives the mean."""
        return float(np.sum(image * with_axes_of(self.sensitivity, image), axis=(0, 1, 2), dtype=np.float64).mean())

    def _factor(self, events: Events) -> np.ndarray:
        return with_axes_of(
            np.float32(1 / self.tof_span_mm) / (1 if self.attenuated else events.transmission), events.weight
        )

    def forward(self, events: Events, padded: np.ndarray) -> np.ndarray:
        return np.asarray(with_axes_of(self.projector.forward(events, padded), events.weight) * self._factor(events))

    def adjoint(self, events: Events, values: np.ndarray, padded: np.ndarray) -> None:
        """Add the back-projection of a value for each event to `padded`."""
        self.projector.back(events._replace(weight=values * self._factor(events)), padded)

    def ratios(self, events: Events, others: np.ndarray, padded: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Each event's weight / (`forward` + others), whose `adjoint` is added to `back` in the same pass."""
        factor = self._factor(events)
        ratios = self.projector.ratios(events._replace(background=others / factor), padded, back)
        return np.asarray(ratios / factor)
