"""Notice an annihilation delay, which the paper's time term takes for a wrong LOR."""

import numpy as np

from mplor_cli.physics.assignment import Candidates
from mplor_cli.physics.likelihood import shares

_EDGES_SIGMA = np.linspace(-20, 20, 1601)
BINS = len(_EDGES_SIGMA) - 1
_SURE = 0.95
_HARMFUL_SIGMA = 0.25
_SIGNIFICANCE = 3.5


def residual_histogram(candidates: Candidates) -> np.ndarray:
    """The prompt gamma's time residuals, in sigma_t, where energy alone names the LOR. Histograms add."""
    sure = shares(candidates.energy_log, candidates.in_fov) > _SURE
    residual = candidates.residual_ps[sure] / candidates.config.resolution.time_sigma_ps
    return np.histogram(residual, _EDGES_SIGMA)[0]


def harmful_lead_sigma(histogram: np.ndarray) -> float | None:
    """How early the median gamma is, in sigma_t, if that is both significant and large enough to matter."""
    total = int(histogram.sum())
    if total < 30:
        return None
    low, median, high = np.interp([0.25, 0.5, 0.75], np.cumsum(histogram) / total, _EDGES_SIGMA[1:])
    error = 0.93 * (high - low) / np.sqrt(total)  # of a Gaussian's median, from its quartiles
    return float(-median) if -median > max(_HARMFUL_SIGMA, _SIGNIFICANCE * error) else None
