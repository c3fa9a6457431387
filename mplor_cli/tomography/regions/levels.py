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
from mplor_cli.tomography.operators import Projection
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
#: A rim is fitted only if its chi-squared is this high, which noise gives one label in 3,000.
_RIM_CHI_SQUARED = 16.0
#: It must also move the label's level by this share. The PSF's own errors move a small organ's by half of that.
_RIM_SHARE = 0.15
#: In `LevelFit._rim_of`, this marks a piece that is no label's rim.
_NO_RIM = -1


def excess_variance_of(model: ForwardModel) -> float:
    """By how much a label is more blurred in the model than in the scan, as a variance in voxels squared.

    A label is finer than the voxels, whose own width adds 1/12. Left in, this would raise a small organ's level.
    """
    excesses = [psf.excess_variance for psf in model.psf.values() if isinstance(psf, PsfOperator)]
    return 1 / 12 + min(excesses, default=0.0)


def _expansion_of_blocks(
    projection: Projection, padded: np.ndarray, start: np.ndarray, amounts: np.ndarray, blocks: Iterable[Events]
) -> Expansion:
    """The expansion at some `amounts` of the events' sum of weight * log(expected density).

    `padded` has each piece's image, and `start` the amounts from which the search began.
    """
    zero = Expansion(0.0, np.zeros(len(amounts)), np.zeros((len(amounts),) * 2))
    return summed((_expansion_of_block(projection, padded, start, amounts, events) for events in blocks), zero)


def _expansion_of_block(
    projection: Projection, padded: np.ndarray, start: np.ndarray, amounts: np.ndarray, events: Events
) -> Expansion:
    """One block's part of `_expansion_of_blocks`."""
    with_lanes = events._replace(weight=events.weight[:, None])
    densities = projection.forward(with_lanes, padded)[:, : len(amounts)].astype(np.float64)
    at_start = densities @ start + events.background
    weight = events.weight * (at_start > LEAST_EXPLAINED)
    expected = densities @ amounts + events.background
    floored = np.maximum(expected, _LEAST_SHARE * np.maximum(at_start, LEAST_EXPLAINED))
    shortfall = expected / floored - 1  # zero above the floor. Below it the logarithm goes on as a parabola.
    relative_densities = densities / floored[:, None]
    return Expansion(
        value=float(weight @ (np.log(floored) + shortfall - shortfall**2 / 2)),
        gradient=(weight * (1 - shortfall)) @ relative_densities,
        information=(relative_densities.T * weight) @ relative_densities,
    )


class LevelFit:
    """The maximum-likelihood fit of some pieces' amounts, and the labels' levels that follow. Making it does the fit.

    `levels` are (tracers, labels), in decays per mL. `loose_labels` are those whose rims had to be fitted. Each piece
    is sharpened by `excess_variance`, in voxels squared.
    """

    def __init__(self, likelihood: Likelihood, pieces: Sequence[ActivityPiece], excess_variance: float = 0.0) -> None:
        self._likelihood = likelihood
        self._pieces = pieces
        links = even_links(likelihood.model.projection.sensitivity > 0)
        self._sharpening = Laplacian(links * np.float32(excess_variance / 2))
        self._padded = {name: self._detected(name) for name in likelihood.classes}
        sensitivity = likelihood.sensitivity.reshape(len(likelihood.tracers), -1)
        #: (pieces,): the events that an amount of one gives
        self._piece_events = np.array(
            [sensitivity[piece.tracer, piece.voxels] @ piece.decays_per_ml.astype(float) for piece in pieces]
        )
        tracer_masks = np.eye(len(likelihood.tracers))
        #: (tracers, labels, pieces): what an amount of one adds to each level
        self._level_weights = np.stack(
            [np.outer(tracer_masks[piece.tracer], piece.levels) for piece in pieces], axis=-1
        )
        self._rim_of = np.array([_NO_RIM if piece.rim_of is None else piece.rim_of for piece in pieces])
        is_rim = self._rim_of != _NO_RIM
        self._start_amounts = np.where(is_rim, 0.0, 1.0)

        # Fit with all rims empty, and then again with those that turn out not to be.
        is_fitted = ~is_rim
        amounts = self._start_amounts
        whole = likelihood.whole
        if whole is not likelihood:  # a sample's fit spares most of the passes over all the events
            amounts, _, _ = self._maximised(likelihood, amounts, is_fitted)
        amounts, here, self.has_converged = self._maximised(whole, amounts, is_fitted)
        self.loose_labels = self._loose_labels(amounts, here, is_fitted)
        if self.loose_labels:
            is_fitted = np.isin(self._rim_of, [_NO_RIM, *self.loose_labels])
            amounts, here, self.has_converged = self._maximised(whole, amounts, is_fitted)
        step, is_free = last_step(amounts, here, is_fitted)
        amounts = amounts + step
        self.levels = self._level_weights @ amounts

        self._positive_amounts = np.maximum(amounts, _LEAST_SHARE * self._start_amounts)
        is_in_label = ~is_rim & self._level_weights.any(axis=(0, 1))  # one that stayed at zero has an error too
        information = self._expansion(likelihood, self._positive_amounts).information
        self._covariance = covariance_of(information, is_free | is_in_label)

    def _detected(self, event_class: str) -> np.ndarray:
        """The image that each piece gives to be projected, as one padded image with a last axis for the pieces."""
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

    def _expansion(self, likelihood: Likelihood, amounts: np.ndarray) -> Expansion:
        """A log-likelihood's expansion at these amounts. It takes one pass over its events."""
        projection = likelihood.model.projection.without_sensitivity()
        total = Expansion(-float(self._piece_events @ amounts), -self._piece_events, np.zeros((len(amounts),) * 2))
        for name, padded in self._padded.items():
            of_class = likelihood.summed(
                name, partial(_expansion_of_blocks, projection, padded, self._start_amounts, amounts)
            )
            total = summed([Expansion(*of_class)], total)
        return total

    def _maximised(
        self, likelihood: Likelihood, amounts: np.ndarray, is_fitted: np.ndarray
    ) -> tuple[np.ndarray, Expansion, bool]:
        """The best amounts that are not below zero, the expansion there, and whether the search converged."""
        here = self._expansion(likelihood, amounts)
        length = 1.0
        for _ in range(_MOST_STEPS):
            step = step_above_zero(amounts, here, is_fitted)
            gradient_there = here.gradient - here.information @ step
            expected_gain = step @ (here.gradient + gradient_there) / 2
            if expected_gain < _TOLERANCE:
                return amounts + step, here._replace(gradient=gradient_there), True
            there = self._expansion(likelihood, amounts + length * step)
            if there.value < here.value:
                length /= 3
                continue
            amounts = amounts + length * step
            here = there
            length = 1.0
        return amounts, here, False

    def _loose_labels(self, amounts: np.ndarray, here: Expansion, is_fitted: np.ndarray) -> list[int]:
        """The labels whose rims hold activity, by one of Newton's steps with all rims free."""
        is_rim = self._rim_of != _NO_RIM
        _, is_free = last_step(amounts, here, is_fitted)
        covariance = covariance_of(here.information, is_free | is_rim)
        step = covariance @ here.gradient
        sensitivities = self._likelihood.sensitivity.sum(axis=(1, 2, 3), dtype=np.float64)
        loose = []
        for label in np.unique(self._rim_of[is_rim]).tolist():
            rim = self._rim_of == label  # one piece for each tracer
            rim_score = np.linalg.pinv(covariance[np.ix_(rim, rim)], hermitian=True) @ step[rim]
            chi_squared = step[rim] @ rim_score
            rim_events = self._piece_events[rim] @ step[rim]
            # The tracers' levels are summed by their events, in which the noise of their difference cancels.
            weights = sensitivities @ self._level_weights[:, label]
            level = weights @ np.maximum(amounts, self._start_amounts)
            excess = -weights @ covariance[:, rim] @ rim_score  # how much higher the level is with an empty rim
            if chi_squared > _RIM_CHI_SQUARED and rim_events > 0 and excess > _RIM_SHARE * level:
                loose.append(label)
        return loose

    @property
    def counting_errors(self) -> np.ndarray:
        """The standard deviations of the `levels` that the prompt events' noise alone gives."""
        variances = ((self._level_weights @ self._covariance) * self._level_weights).sum(axis=2)
        return np.asarray(np.sqrt(variances))

    def detected(self) -> dict[str, np.ndarray]:
        """For each class, the image whose projection gives the good events that go with the `influences`."""
        return self._combined(self._positive_amounts)

    def influences(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence` on sums of the `levels`, as (x, y, z, sums).

        `weights` are (sums, tracers, labels).
        """
        piece_weights = np.tensordot(weights, self._level_weights, 2)
        return self._combined(self._covariance @ piece_weights.T)

    def _combined(self, amounts: np.ndarray) -> dict[str, np.ndarray]:
        """Each class's sum of the pieces' detected images, for amounts that are (pieces,) or (pieces, lanes)."""
        return {
            name: Projector.crop(padded[..., : len(amounts)] @ amounts.astype(np.float32))
            for name, padded in self._padded.items()
        }
