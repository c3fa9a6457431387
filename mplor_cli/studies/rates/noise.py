"""The noise-equivalent counts (NEC) of each tracer after unmixing.

A tracer with an NEC of N has its total activity known to 1 / sqrt(N), as if N events of it had been counted with no
background. For one tracer in one class of events, that is NEMA's T² / (T + S + kR), with two refinements:

- Scatter and randoms add noise only where they mix with true events. So the events are binned by how much activity
  lies on their LOR, near their TOF point, and each bin is weighted by its signal over its variance.
- With several tracers, each class of events measures a sum of them. The errors are then those of solving for all.
"""

from typing import NamedTuple

import numpy as np


class BinnedCounts(NamedTuple):
    """A scan's events by class and bin. They are also split at random into groups, which show the errors."""

    signal: np.ndarray  # (groups, classes, bins, tracers): the summed weights of each tracer's true events
    variance: (
        np.ndarray
    )  # (groups, classes, bins): the summed squared weights of all events and of the randoms' estimate


def noise_equivalent_counts(signal: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Each tracer's NEC, from a `signal` of (classes, bins, tracers) and a `variance` of (classes, bins).

    A tracer with no true event gets zero, and is taken as known to be absent. All get zero if the classes that have
    events cannot tell them apart.
    """
    bin_weight = np.divide(signal.sum(axis=-1), variance, where=variance > 0, out=np.zeros(variance.shape))
    class_signal = np.einsum("cb,cbt->ct", bin_weight, signal)
    class_variance = np.einsum("cb,cb->c", bin_weight**2, variance)
    is_filled = class_variance > 0
    is_present = class_signal.any(axis=0)
    in_sigmas = class_signal[is_filled][:, is_present] / np.sqrt(class_variance[is_filled, None])

    counts = np.zeros(len(is_present))
    if is_present.any() and np.linalg.matrix_rank(in_sigmas) == is_present.sum():
        relative_covariance = np.linalg.inv(in_sigmas.T @ in_sigmas)
        counts[is_present] = 1 / np.diag(relative_covariance)
    return counts


def with_errors(counts: BinnedCounts) -> tuple[np.ndarray, np.ndarray]:
    """Each tracer's NEC, and its standard deviation from the limited number of events, by leaving out each group."""
    signal = counts.signal.sum(axis=0)
    variance = counts.variance.sum(axis=0)
    groups = len(counts.signal)
    without_one = [
        noise_equivalent_counts(np.maximum(signal - group_signal, 0), np.maximum(variance - group_variance, 0))
        for group_signal, group_variance in zip(counts.signal, counts.variance, strict=True)
    ]
    # This is the jackknife. The NEC grows with the events, so each estimate is first scaled to all the groups.
    estimates = np.array(without_one) * groups / (groups - 1)
    return noise_equivalent_counts(signal, variance), np.sqrt(groups - 1) * estimates.std(axis=0)
