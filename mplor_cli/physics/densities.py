"""Probability densities, and fits of mixtures of them to histograms."""

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI


def log_gaussian(residual: np.ndarray | float, sigma: np.ndarray | float) -> np.ndarray:
    """The log of a Gaussian's density at this distance from its mean."""
    return -0.5 * np.square(residual / sigma) - np.log(ROOT_TWO_PI * sigma)


def fit_mixtures(
    counts: np.ndarray, shapes: np.ndarray, rounds: int, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a histogram as a sum of shapes, by expectation maximisation, for several trials at once.

    Args:
        counts: (bins,), the histogram.
        shapes: (trials, shapes, bins). Each is a density, or all zero to leave it out.
        rounds: The number of updates.
        start: (trials, shapes), the first amounts. By default they are equal.

    Returns:
        The counts that each shape accounts for, as (trials, shapes), and each trial's log-likelihood.
    """
    amounts = np.full(shapes.shape[:2], counts.sum() / shapes.shape[1]) if start is None else start
    for _ in range(rounds):
        expected = (amounts[:, None] @ shapes)[:, 0] + 1e-9  # (trials, bins), and never zero
        ratios = counts / expected
        amounts = amounts * (shapes @ ratios[..., None])[..., 0]
    return amounts, np.log(expected) @ counts
