"""The one objective that the images minimise: minus the log-likelihood, plus the regulariser.

The unknowns u are the roots of the images: x = reference * u^2. So no image goes below zero, and since the noise of a
count grows as its root, a step in u is as significant in a hot organ as in a cold one.

The regulariser sees each tracer's u at a fixed number of events. So it shapes the images, and only the likelihood sets
their totals. Otherwise a fainter image would be a smoother one, and a short frame would read low.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.solving.lbfgs import Point
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.neighbours import Laplacian
from mplor_cli.tomography.solving.preconditioner import Matrix, em_curvature, preconditioner
from mplor_cli.tomography.solving.regulariser import Regulariser


def per_tracer(values: np.ndarray) -> np.ndarray:
    """One value for each tracer, shaped to multiply their images."""
    return np.asarray(values, np.float32)[:, None, None, None]


class Objective:
    """A function of u for `minimise`. The regulariser sees u at as many events as the roots `start` give."""

    def __init__(
        self, likelihood: Likelihood, regulariser: Regulariser, reference: np.ndarray, start: np.ndarray
    ) -> None:
        self.likelihood = likelihood
        self.regulariser = regulariser
        self.reference = reference
        self._start_events = self._events(self.images(start))

    def images(self, roots: np.ndarray) -> np.ndarray:
        """The decays per mL that these unknowns stand for."""
        return np.asarray(self.reference * np.square(roots))

    def _events(self, images: np.ndarray) -> np.ndarray:
        """Each tracer's events. One more is counted, so that an empty image has a scale too."""
        return np.asarray((self.likelihood.sensitivity * images).sum(axis=(1, 2, 3), dtype=np.float64) + 1)

    def near(self, roots: np.ndarray) -> "Near":
        """The parts of the objective at these roots that need no events."""
        images = self.images(roots)
        scales = per_tracer(np.sqrt(self._start_events / self._events(images)))
        return Near(self, images, 2 * self.reference * roots, scales, *self.regulariser(scales * roots))

    def __call__(self, roots: np.ndarray) -> Point:
        near = self.near(roots)
        log_likelihood, by_image = self.likelihood(near.images)
        pull = near.pull(roots)
        # More events lower the scale at which the regulariser sees the roots.
        by_events = -(pull * roots).sum(axis=(1, 2, 3), dtype=np.float64) / (2 * self._events(near.images))
        gradient = pull + near.slopes * (per_tracer(by_events) * self.likelihood.sensitivity - by_image)
        return Point(near.roughness - log_likelihood, gradient, partial(near.preconditioner, by_image))


class Near(NamedTuple):
    """An objective near some roots."""

    objective: Objective
    images: np.ndarray
    slopes: np.ndarray  # of the images, by the roots
    scales: np.ndarray  # the factors on each tracer's roots that give what the regulariser sees
    roughness: float
    laplacian: Laplacian

    def pull(self, change: np.ndarray) -> np.ndarray:
        """The regulariser's Hessian times a change of the roots. For the roots themselves it is the gradient."""
        return np.asarray(self.scales * self.objective.regulariser.pull(self.laplacian, self.scales * change))

    def preconditioner(self, by_image: np.ndarray | None = None) -> Matrix:
        """The inverse of a rough Hessian. `by_image` is the log-likelihood's gradient, if that is known.

        Where the data want less than nothing, as in air, that gradient is most of the curvature in the root.
        """
        from scipy.ndimage import uniform_filter

        objective = self.objective
        blocks = em_curvature(objective.likelihood.sensitivities, self.images, self.slopes)
        if by_image is not None:
            pressure = np.abs(uniform_filter(by_image, 3, axes=(1, 2, 3)))
            blocks[np.diag_indices(len(blocks))] += 2 * objective.reference * pressure
        metric = objective.regulariser.metric * np.outer(self.scales, self.scales)
        return preconditioner(blocks, self.pull, np.multiply.outer(metric, self.laplacian.diagonal))
