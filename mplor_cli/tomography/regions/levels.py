"""Fit the amounts of some pieces of activity by the likelihood alone, with Newton's method.

A piece passes through the same PSF as an image, so its amount is free of blur. The search keeps the amounts at or
above zero, since few events would not hold them from running off. One last step lets them go below, as far as noise
explains that. An empty organ would otherwise read high.

That takes each label's edge for its organ's. If the organ goes on beyond it, the label gets activity that is not its
own. So each label's rim is tested, and it is fitted too if the events show that it is not empty.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.projector import LANES, Projector
from mplor_cli.tomography.psf import PsfOperator
from mplor_cli.tomography.regions.influence import LEAST_EXPLAINED
from mplor_cli.tomography.regions.newton import Expansion, covariance_of, last_step, step_above_zero, summed
from mplor_cli.tomography.regions.pieces import ActivityPiece
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.neighbours import Laplacian, even_links

#: Below this share of an event's first expected density, the logarithm goes on as a parabola, so that a step to zero
#: leaves it finite. It is also the least amount with which events are weighted for their influences.
_LEAST_SHARE = 0.25
#: Newton's method ends with a step of less than a third of a standard deviation, whose own error is far smaller.
_TOLERANCE = 0.05
_MOST_STEPS = 20
#: A rim is fitted if its chi-squared is this high, which noise gives one label in 3,000, and if it moves the label's
#: level by this share. The PSF's own errors move a small organ's by half of that.
_RIM_CHI_SQUARED = 16.0
_RIM_SHARE = 0.15


def excess_variance_of(model: ForwardModel) -> float:
    """By how much a label is more blurred in the model than in the scan, as a variance in voxels squared.

    A label is finer than the voxels, whose own width adds 1/12. Left in, this would raise a small organ's level.
    """
    excesses = [psf.excess_variance for psf in model.psf.values() if isinstance(psf, PsfOperator)]
    return 1 / 12 + min(excesses, default=0.0)


class LevelFit:
    """The amounts of some pieces that give the events best.

    `levels` are (tracers, labels), in decays per mL. `loose_labels` are those whose rims had to be fitted. Each piece
    is sharpened by `excess_variance`, in voxels squared.
    """

    def __init__(self, likelihood: Likelihood, pieces: Sequence[ActivityPiece], excess_variance: float = 0.0) -> None:
        self._likelihood = likelihood
        self._pieces = pieces
        links = even_links(likelihood.model.projection.sensitivity > 0)
        self._sharpening = Laplacian(links * np.float32(excess_variance / 2))
        self._padded = {name: self._detected(name) for name in likelihood.classes}
        flat = likelihood.sensitivity.reshape(len(likelihood.tracers), -1)
        self._events = np.array([flat[one.tracer, one.voxels] @ one.decays_per_ml.astype(float) for one in pieces])
        #: (tracers, labels, pieces): what an amount of one adds to each level
        self._weights = np.stack([np.outer(np.eye(len(flat))[one.tracer], one.levels) for one in pieces], axis=-1)
        self._rim_of = np.array([-1 if one.rim_of is None else one.rim_of for one in pieces])
        self._first = 1.0 * (self._rim_of < 0)

        is_fitted = self._rim_of < 0
        amounts, here, self.has_converged = self._maximised(self._first, is_fitted)
        self.loose_labels = self._loose_labels(amounts, here, is_fitted)
        if self.loose_labels:
            is_fitted = np.isin(self._rim_of, [-1, *self.loose_labels])
            amounts, here, self.has_converged = self._maximised(amounts, is_fitted)
        step, is_free = last_step(amounts, here, is_fitted)
        self.levels = self._weights @ (amounts + step)
        self._positive = np.maximum(amounts + step, _LEAST_SHARE * self._first)
        is_label = (self._rim_of < 0) & self._weights.any(axis=(0, 1))  # one that stayed at zero has an error too
        self._covariance = covariance_of(self._expansion(self._positive).information, is_free | is_label)

    def _detected(self, event_class: str) -> np.ndarray:
        """A padded image with a last axis for the pieces: what each gives to be projected."""
        likelihood = self._likelihood
        padded = likelihood.model.projection.projector.zeros(LANES * math.ceil(len(self._pieces) / LANES))

        def detected(piece: ActivityPiece) -> np.ndarray:
            images = np.zeros(likelihood.sensitivity.shape, np.float32)
            images[piece.tracer].flat[piece.voxels] = piece.decays_per_ml
            image = likelihood.detected(event_class, images)
            sharpened = np.maximum(image + self._sharpening(image), 0)  # an event must never expect next to nothing
            return np.asarray(sharpened * (image.sum() / max(sharpened.sum(), 1e-30)))

        for number, image in enumerate(likelihood.mapper(detected, self._pieces)):
            Projector.crop(padded)[..., number] = image
        return padded

    def _of_part(self, padded: np.ndarray, amounts: np.ndarray, part: Iterable[Events]) -> Expansion:
        nothing = Expansion(0.0, np.zeros(len(amounts)), np.zeros((len(amounts),) * 2))
        return summed((self._of_block(padded, amounts, events) for events in part), nothing)

    def _of_block(self, padded: np.ndarray, amounts: np.ndarray, events: Events) -> Expansion:
        wide = events._replace(weight=events.weight[:, None])
        densities = self._likelihood.model.projection.forward(wide, padded)[:, : len(amounts)].astype(np.float64)
        first = densities @ self._first + events.background
        weight = events.weight * (first > LEAST_EXPLAINED)
        expected = densities @ amounts + events.background
        held = np.maximum(expected, _LEAST_SHARE * np.maximum(first, LEAST_EXPLAINED))
        below = expected / held - 1
        shares = densities / held[:, None]
        return Expansion(
            float(weight @ (np.log(held) + below - below**2 / 2)),
            (weight * (1 - below)) @ shares,
            (shares.T * weight) @ shares,
        )

    def _expansion(self, amounts: np.ndarray) -> Expansion:
        """It takes one pass over the events."""
        likelihood = self._likelihood
        total = Expansion(-float(self._events @ amounts), -self._events, np.zeros((len(amounts),) * 2))
        for name, padded in self._padded.items():
            total = summed(likelihood.mapper(partial(self._of_part, padded, amounts), likelihood.events[name]), total)
        return total

    def _maximised(self, amounts: np.ndarray, is_fitted: np.ndarray) -> tuple[np.ndarray, Expansion, bool]:
        """The best amounts that are not below zero, the expansion there, and whether the search converged."""
        here = self._expansion(amounts)
        length = 1.0
        for _ in range(_MOST_STEPS):
            step = step_above_zero(amounts, here, is_fitted)
            gradient_there = here.gradient - here.information @ step
            if step @ (here.gradient + gradient_there) / 2 < _TOLERANCE:
                return amounts + step, here._replace(gradient=gradient_there), True
            there = self._expansion(amounts + length * step)
            if there.value < here.value:
                length /= 3
                continue
            amounts = amounts + length * step
            here = there
            length = 1.0
        return amounts, here, False

    def _loose_labels(self, amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> list[int]:
        """The labels whose rims hold activity, by one of Newton's steps with all rims free."""
        is_free = last_step(amounts, here, is_fitted)[1] | (self._rim_of >= 0)
        covariance = covariance_of(here.information, is_free)
        step = covariance @ here.gradient
        sensitivities = self._likelihood.sensitivity.sum(axis=(1, 2, 3), dtype=np.float64)
        loose = []
        for label in np.unique(self._rim_of[self._rim_of >= 0]).tolist():
            own = self._rim_of == label
            pull = np.linalg.pinv(covariance[np.ix_(own, own)], hermitian=True) @ step[own]
            # The tracers' levels are summed by their events, in which the noise of their difference cancels.
            weights = sensitivities @ self._weights[:, label]
            excess = -weights @ covariance[:, own] @ pull
            level = weights @ np.maximum(amounts, self._first)
            if (
                step[own] @ pull > _RIM_CHI_SQUARED
                and self._events[own] @ step[own] > 0
                and excess > _RIM_SHARE * level
            ):
                loose.append(label)
        return loose

    @property
    def counting_errors(self) -> np.ndarray:
        """The standard deviations of the `levels` that the prompt events' noise alone gives."""
        return np.asarray(np.sqrt(((self._weights @ self._covariance) * self._weights).sum(axis=2)))

    def detected(self) -> dict[str, np.ndarray]:
        """For each class, the image whose projection gives the good events that go with the `influences`."""
        return self._mixed(self._positive)

    def influences(self, numbers: range, lanes: int) -> dict[str, np.ndarray]:
        """For some of the flattened `levels`: each class's image of an `Influence`, as (x, y, z, lanes)."""
        weights = np.zeros((lanes, len(self._pieces)))
        weights[: len(numbers)] = self._weights.reshape(-1, len(self._pieces))[numbers]
        return self._mixed(self._covariance @ weights.T)

    def _mixed(self, amounts: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: Projector.crop(padded[..., : len(amounts)] @ amounts.astype(np.float32))
            for name, padded in self._padded.items()
        }
