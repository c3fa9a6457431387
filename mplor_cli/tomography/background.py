"""Scatter, wrong LORs and randoms as images whose projections give their density.

An event that kept near its decay's line is attenuated like a true one, and one on an unrelated line is not.
So there are two images: the first is seen through the object, and the second as if there were none.
Randoms need a third with no TOF, since theirs may lie anywhere in the window, far outside any image.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Projector

#: Where events have negative weights, or few reach a voxel, no update shrinks it by more than this.
_LEAST_STEP = 0.3


class Part(NamedTuple):
    projector: Projector
    sensitivity: np.ndarray
    attenuated: bool
    tof_span_mm: float = 1.0  # if the projector has no TOF: the length over which the TOF points are spread evenly

    def scale(self, events: Events) -> np.ndarray | float:
        """Densities count relative to a true event's chance on the same LOR, which holds the transmission."""
        return (1.0 if self.attenuated else 1 / events.transmission) / self.tof_span_mm


class Background(NamedTuple):
    parts: Sequence[Part]
    images: Sequence[np.ndarray]

    @classmethod
    def flat(cls, parts: Sequence[Part], events: float) -> "Background":
        levels = [events / len(parts) / part.sensitivity.sum(dtype=np.float64) for part in parts]
        return cls(
            parts, [np.float32(level) * (part.sensitivity > 0) for level, part in zip(levels, parts, strict=True)]
        )

    @property
    def events(self) -> float:
        return sum(float((part.sensitivity * image).sum(dtype=np.float64)) for part, image in zip(*self, strict=True))

    def density(self) -> Callable[[Events], np.ndarray]:
        padded = [part.projector.pad(image) for part, image in zip(*self, strict=True)]

        def at(events: Events) -> np.ndarray:
            parts = zip(self.parts, padded, strict=True)
            return np.asarray(sum(part.projector.forward(events, image) * part.scale(events) for part, image in parts))

        return at

    def updated(
        self, blocks: Iterable[Events], share: float, mapper: Callable[..., Iterable[list[np.ndarray]]]
    ) -> "Background":
        """One step of EM on some blocks, which are this share of all the events."""
        density = self.density()

        def ratios(events: Events) -> list[np.ndarray]:
            ratio, backs = (
                events.weight / np.maximum(density(events), 1e-20),
                [part.projector.zeros() for part in self.parts],
            )
            for part, back in zip(self.parts, backs, strict=True):
                part.projector.back(events._replace(weight=(ratio * part.scale(events)).astype(np.float32)), back)
            return [Projector.crop(back) for back in backs]

        sums = [np.zeros(image.shape, np.float32) for image in self.images]
        for backs in mapper(ratios, blocks):
            sums = [total + back for total, back in zip(sums, backs, strict=True)]
        images = []
        for part, image, total in zip(self.parts, self.images, sums, strict=True):
            step = np.divide(total, share * part.sensitivity, where=part.sensitivity > 0, out=np.zeros_like(total))
            images.append(image * np.maximum(step, _LEAST_STEP) * (part.sensitivity > 0))
        return Background(self.parts, images)
