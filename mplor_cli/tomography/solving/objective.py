"""The one objective that the images minimise: minus the log-likelihood, plus the regulariser.

The unknowns u are the roots of the images: x = reference * u^2. So no image goes below zero, and since the noise of a
count grows as its root, a step in u is as significant in a hot organ as in a cold one.

The regulariser sees each tracer's u at a fixed number of events. So it shapes the images, and only the likelihood sets
their totals. Otherwise a fainter image would be a smoother one, and a short frame would read low.

The minimiser sees the regulariser only through `Objective`, which calls it for the cost, and uses its `pull` and its
`metric`. The top of `regulariser.py` says what those must do. The regulariser is chosen in `guided.solve`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.solving.lbfgs import Point
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.neighbours import Box, Laplacian
from mplor_cli.tomography.solving.preconditioner import STEPS, Matrix, em_curvature, preconditioner
from mplor_cli.tomography.solving.regulariser import Regulariser


def per_tracer(values: np.ndarray) -> np.ndarray:
    """Shape one value for each tracer as (tracers, 1, 1, 1) float32, to multiply their images."""
    return np.asarray(values, np.float32)[:, None, None, None]


class Objective:
    """The objective as a function of the (tracers, x, y, z) roots u, in the form that `lbfgs.minimise` takes.

    `reference` is the decays per mL at which a root is one. The regulariser sees u scaled to give as many events as the
    roots `start` do.
    """

    def __init__(
        self, likelihood: Likelihood, regulariser: Regulariser, reference: np.ndarray, start: np.ndarray
    ) -> None:
        self.likelihood = likelihood
        self.regulariser = regulariser
        self.reference = reference
        self._start_events = self._events(self.images(start))

    def images(self, roots: np.ndarray) -> np.ndarray:
        """The (tracers, x, y, z) decays per mL that these roots stand for."""
        return np.asarray(self.reference * np.square(roots))

    def _events(self, images: np.ndarray) -> np.ndarray:
        """How many events each tracer's image gives. One more is counted, so that an empty image has a scale too."""
        return np.asarray((self.likelihood.sensitivity * images).sum(axis=(1, 2, 3), dtype=np.float64) + 1)

    def near(self, roots: np.ndarray) -> "LocalObjective":
        """The parts of the objective at these roots that need no events."""
        images = self.images(roots)
        scales = per_tracer(np.sqrt(self._start_events / self._events(images)))
        roughness, laplacian = self.regulariser(scales * roots)
        slopes = 2 * self.reference * roots
        return LocalObjective(self, images, slopes, scales, roughness, laplacian, self.likelihood.sensitivities)

    def __call__(self, roots: np.ndarray) -> Point:
        """The objective's value, gradient and preconditioner at these roots. It takes one pass over the events."""
        near = self.near(roots)
        log_likelihood, likelihood_gradient = self.likelihood(near.images)  # the gradient is by the images
        roughness_gradient = near.pull(roots)  # by the roots, at fixed scales
        # More events lower the scale at which the regulariser sees the roots.
        roughness_per_log_scale = (roughness_gradient * roots).sum(axis=(1, 2, 3), dtype=np.float64)
        roughness_per_event = per_tracer(-roughness_per_log_scale / (2 * self._events(near.images)))
        sensitivity = self.likelihood.sensitivity
        gradient = roughness_gradient + near.slopes * (roughness_per_event * sensitivity - likelihood_gradient)
        return Point(near.roughness - log_likelihood, gradient, partial(near.preconditioner, likelihood_gradient))


class LocalObjective(NamedTuple):
    """The parts of an objective at some roots that need no events. Its images are (tracers, x, y, z)."""

    objective: Objective
    images: np.ndarray
    slopes: np.ndarray  # the images' derivatives by the roots
    scales: np.ndarray  # the factors on each tracer's roots that give what the regulariser sees
    roughness: float  # the regulariser's cost
    laplacian: Laplacian  # of the quadratic that stands for the regulariser here
    sensitivities: np.ndarray  # the likelihood's

    def within(self, box: Box) -> "LocalObjective":
        """The same in a box of the images, as if there were nothing around it. The regulariser has no free images."""
        return self._replace(
            images=self.images[..., *box],
            slopes=self.slopes[..., *box],
            laplacian=self.laplacian.within(box),
            sensitivities=self.sensitivities[..., *box],
        )

    def pull(self, change: np.ndarray) -> np.ndarray:
        """The regulariser's Hessian times a change of the roots. For the roots themselves it is the gradient."""
        return np.asarray(self.scales * self.objective.regulariser.pull(self.laplacian, self.scales * change))

    def preconditioner(self, likelihood_gradient: np.ndarray | None = None, steps: int = STEPS) -> Matrix:
        """The inverse of a rough Hessian, as a function that takes so many steps of conjugate gradients.

        `likelihood_gradient` is the log-likelihood's gradient by the images, if that is known. Where the data would
        have an image below zero, as in air, that gradient is most of the curvature in the root.
        """
        from scipy.ndimage import uniform_filter

        objective = self.objective
        blocks = em_curvature(self.sensitivities, self.images, self.slopes)
        if likelihood_gradient is not None:
            local_gradient = np.abs(uniform_filter(likelihood_gradient, 3, axes=(1, 2, 3)))
            blocks[np.diag_indices(len(blocks))] += 2 * objective.reference * local_gradient
        metric = objective.regulariser.metric * np.outer(self.scales, self.scales)
        regulariser_blocks = np.multiply.outer(metric, self.laplacian.diagonal)
        return preconditioner(blocks, self.pull, regulariser_blocks, steps)
