"""Shift each channel's spectrum, on a logarithmic axis, until all agree. Their common shape is found with them.

Each round finds the posterior of every channel's shift under the shape so far, and then the shape that those imply.
A channel's prior comes from its neighbours, through `pooling.py`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.electronics.physics.pooling import Evidence, PooledValues

_ROUNDS = 8
#: In each round but the last, the pool is updated this many times.
_POOL_UPDATES = 3
#: The channels that are worked on at once.
_BATCH = 2048
#: This share of the channels may be anywhere, whatever their neighbours do.
_OUTLIER_SHARE = 0.003
#: Of a spectrum's counts, this share may be anywhere.
_FLAT_SHARE = 0.003
#: The width in bins of the prior around the first guess.
_GUESS_SIGMA = 0.7
#: The least variance of a later prior, in bins squared.
_LEAST_PRIOR_VARIANCE = 0.25
#: A channel's own counts are given at least this share of its prior's precision.
_LEAST_PRECISION_SHARE = 0.02
#: A function like `map`, which may use threads.
Mapper = Callable[..., Iterable[Any]]


class Alignment(NamedTuple):
    """Each channel's shift and its standard deviation. Both are in bins here, and `energies.py` scales them."""

    shift: np.ndarray
    error: np.ndarray


class _Posterior(NamedTuple):
    """The mean and the variance of each channel's shift, and the common shape that they imply."""

    mean: np.ndarray
    variance: np.ndarray
    shape: np.ndarray


class ChannelSpectra(NamedTuple):
    """The spectra to be aligned, and what is known of each beforehand."""

    counts: np.ndarray  # (channels, bins)
    first: np.ndarray  # each channel's bins below this one are ignored
    least_shift: np.ndarray  # in bins; each channel's shifts below this one are ruled out


def _exp(values: np.ndarray) -> np.ndarray:
    """The exponential, held above the numbers that are too small for float32, which are slow."""
    return np.asarray(np.exp(np.maximum(values, -40)))


def _posterior(
    spectra: ChannelSpectra, shifts: np.ndarray, shape: np.ndarray, prior: Alignment, mapper: Mapper
) -> _Posterior:
    """Weigh each of the `shifts` for each channel, by its counts under the common `shape` and by its Gaussian prior.

    The shape is longer than a spectrum by the largest shift at either end. A channel's likelihood is multinomial, over
    the bins from its first one up.
    """
    counts, first, least_shift = spectra
    bins = counts.shape[1]
    reach = int(shifts[-1])
    steps = shifts.astype(np.float32)
    prior_mean = prior.shift.astype(np.float32)[:, None]
    prior_sigma = prior.error.astype(np.float32)[:, None]

    # These are (bins, shifts).
    shape_bin = np.arange(bins)[:, None] - shifts + reach  # the shape's bin that each bin shows, under each shift
    log_shape = np.log(shape / shape.max())[shape_bin].astype(np.float32)
    above = np.cumsum(shape[shape_bin][::-1], axis=0)[::-1]  # the shape's sum from each bin up
    log_above = np.log(above / shape.max()).astype(np.float32)

    def weigh_batch(start: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A batch's counts and exposure, as `_common_shape` takes them, and (channels, 2) means and variances."""
        rows = slice(start, start + _BATCH)
        used = counts[rows].astype(np.float32) * (np.arange(bins) >= first[rows, None])
        total = used.sum(axis=1, keepdims=True)
        sigma = prior_sigma[rows]
        prior_density = _exp(-0.5 * ((steps - prior_mean[rows]) / sigma) ** 2) / (float(ROOT_TWO_PI) * sigma)
        log_likelihood = used @ log_shape - total * log_above[first[rows]]
        log_likelihood[shifts < np.minimum(least_shift[rows, None], reach)] = -np.inf
        likelihood = _exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
        chance = likelihood * (prior_density + _OUTLIER_SHARE / len(shifts))  # (channels, shifts)
        chance /= chance.sum(axis=1, keepdims=True)

        first_bins, group = np.unique(first[rows], return_inverse=True)
        is_in_group = group == np.arange(len(first_bins))[:, None]
        exposure = np.zeros(shape_bin.shape)
        exposure[first_bins] = (total.T * is_in_group) @ chance / above[first_bins]
        mean = chance @ steps
        variance = np.sum(chance * (steps - mean[:, None]) ** 2, axis=1)
        return used.T @ chance, exposure, np.c_[mean, variance]

    seen = np.zeros(shape_bin.shape)
    exposure = np.zeros(shape_bin.shape)
    moments = []
    for batch_seen, batch_exposure, batch_moments in mapper(weigh_batch, range(0, len(counts), _BATCH)):
        seen = seen + batch_seen
        exposure = exposure + batch_exposure
        moments.append(batch_moments)
    mean, variance = np.concatenate(moments, dtype=np.float64).T
    # The shifts are whole bins, and an even spread over one bin has a variance of a twelfth.
    return _Posterior(mean, variance + 1 / 12, _common_shape(seen, exposure, shape_bin, len(shape)))


def _common_shape(seen: np.ndarray, exposure: np.ndarray, shape_bin: np.ndarray, size: int) -> np.ndarray:
    """The spectra's common shape, in `size` bins: the counts that each bin got, over its exposure.

    The arrays are (bins, shifts). `seen` holds the channels' counts, shared out by each shift's chance. `exposure`
    holds the channels' scale factors, shared out alike, at their first bins. They hold for all the bins from there up.
    """
    from scipy.ndimage import gaussian_filter1d

    shape_counts = np.bincount(shape_bin.ravel(), seen.ravel(), size)
    shape_exposure = np.bincount(shape_bin.ravel(), exposure.cumsum(axis=0).ravel(), size)
    smooth_exposure = gaussian_filter1d(shape_exposure, 0.5) + 1e-3 * shape_exposure.max() + 1e-300
    shape = gaussian_filter1d(shape_counts, 0.5) / smooth_exposure
    return np.asarray(shape + _FLAT_SHARE * shape.mean() + 1e-300)


def aligned(
    spectra: ChannelSpectra, start: np.ndarray, reach: int, pool: PooledValues, mapper: Mapper = map
) -> Alignment:
    """Find the spectra's shifts, within `reach` bins. `start` is a guess at them, which gives the first shape.

    `pool` lets each channel borrow from its neighbours, and is updated on the way.
    """
    shifts = np.arange(-reach, reach + 1)
    channels, bins = spectra.counts.shape
    flat = np.ones(bins + 2 * reach)
    guess = Alignment(np.clip(start, -reach, reach), np.full(channels, _GUESS_SIGMA))
    shape = _posterior(spectra, shifts, flat, guess, mapper).shape
    noise = np.random.default_rng(1).standard_normal(channels)
    for round_number in range(1, _ROUNDS + 1):
        prior_mean = pool.borrowed
        prior_variance = max(pool.own_variance, _LEAST_PRIOR_VARIANCE)
        prior = Alignment(prior_mean, np.full(channels, prior_variance**0.5))
        mean, variance, shape = _posterior(spectra, shifts, shape, prior, mapper)
        # The channel's own evidence is what turned its prior into that posterior.
        precision = np.maximum(1 / variance - 1 / prior_variance, _LEAST_PRECISION_SHARE / prior_variance)
        pull = mean * (precision + 1 / prior_variance) - prior_mean / prior_variance
        evidence = Evidence(partial(np.multiply, precision), precision, pull, noise * np.sqrt(precision))
        if round_number < _ROUNDS:
            for _ in range(_POOL_UPDATES):
                pool.update(evidence)
    if pool.own_variance < _LEAST_PRIOR_VARIANCE:  # finer than the bins, so that the prior above was too wide
        return Alignment(pool.values, np.full(channels, np.std(pool.errors)))
    return Alignment(mean, np.sqrt(variance))
