"""The linear operators that the forward model is made of. Each has its adjoint.

Images are (x, y, z). Bootstrap replicates lie along a further axis, of images and of the events' values alike.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Projector


def with_axes_of(values: Any, other: Any) -> np.ndarray:
    """Give `values` last axes of length one until they have as many as `other`, to broadcast over its replicates."""
    missing_axes = np.ndim(other) - np.ndim(values)
    return np.reshape(values, np.shape(values) + (1,) * missing_axes)


class Operator(Protocol):
    """A linear map from an image to another on the same grid."""

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Apply the map to an image."""

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Apply the map's transpose to an image."""


@dataclass(frozen=True)
class Scale:
    """The operator that multiplies by an image, voxel by voxel. It is its own adjoint."""

    factor: np.ndarray

    def forward(self, image: np.ndarray) -> np.ndarray:
        """The image times the factor."""
        return np.asarray(image * with_axes_of(self.factor, image))

    adjoint = forward


class Chain:
    """Operators that are applied one after another. With none it changes nothing."""

    def __init__(self, *operators: Operator) -> None:
        self._operators = operators

    def forward(self, image: np.ndarray) -> np.ndarray:
        """Apply the operators in their order."""
        for operator in self._operators:
            image = operator.forward(image)
        return image

    def adjoint(self, image: np.ndarray) -> np.ndarray:
        """Apply their adjoints in the reverse order."""
        for operator in reversed(self._operators):
            image = operator.adjoint(image)
        return image


IDENTITY: Operator = Chain()


@dataclass(frozen=True, eq=False)
class Projection:
    """The map from a padded image to the density of events: N A P in the forward model.

    In list-mode EM a factor that belongs to a LOR cancels at each event. So densities leave out the N A of their LOR,
    and those two appear only in the sensitivity image, which is their back-projection over all LORs.
    """

    projector: Projector
    sensitivity: np.ndarray  # zero where there is to be no image
    #: False for events whose LOR has nothing to do with their decay, since those are not attenuated along it.
    attenuated: bool = True
    #: For a projector with no TOF: the length over which the events' TOF points are spread evenly.
    tof_span_mm: float = 1.0

    def without_sensitivity(self) -> "Projection":
        """A copy that can only project, and is lighter to send to a worker."""
        return replace(self, sensitivity=np.zeros(0, np.float32))

    def events(self, image: np.ndarray) -> float:
        """How many events an unpadded image gives in all. For an image with replicates it is their mean."""
        by_replicate = np.sum(image * with_axes_of(self.sensitivity, image), axis=(0, 1, 2), dtype=np.float64)
        return float(by_replicate.mean())

    def _factor(self, events: Events) -> np.ndarray:
        """The factor from the projector's integral to each event's density.

        Every density leaves out its LOR's attenuation. So one that has none is divided by the transmission.
        """
        transmission: np.ndarray | int = 1 if self.attenuated else events.transmission
        return with_axes_of(np.float32(1 / self.tof_span_mm) / transmission, events.weight)

    def forward(self, events: Events, padded: np.ndarray) -> np.ndarray:
        """The density that a padded image gives at each event, as (n,) or (n, replicates)."""
        return np.asarray(with_axes_of(self.projector.forward(events, padded), events.weight) * self._factor(events))

    def adjoint(self, events: Events, values: np.ndarray, padded: np.ndarray) -> None:
        """Add the back-projection of a value for each event to `padded`."""
        self.projector.back(events._replace(weight=values * self._factor(events)), padded)

    def ratios(self, events: Events, others: np.ndarray, padded: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Each event's weight over its expected density, which is `forward` of `padded` plus the densities `others`.

        The `adjoint` of these ratios is added to the padded image `back` in the same pass.
        """
        factor = self._factor(events)
        ratios = self.projector.ratios(events._replace(background=others / factor), padded, back)
        return np.asarray(ratios / factor)
