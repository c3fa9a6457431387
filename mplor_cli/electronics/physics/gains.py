"""Shift each channel's spectrum, on a logarithmic axis, until all agree. Their common shape is found with them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.electronics.physics.pooling import Evidence, PooledValues

_ROUNDS = 8
_BATCH = 2048
#: This share of the channels may be anywhere, whatever their neighbours do.
_STRAY_SHARE = 0.003
#: Of a spectrum's counts, this share may be anywhere.
_FLAT_SHARE = 0.003
Mapper = Callable[..., Iterable[Any]]


class Alignment(NamedTuple):
    """In bins."""

    shift: np.ndarray
    error: np.ndarray


class _Sums(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    shape: np.ndarray


class ChannelSpectra(NamedTuple):
    counts: np.ndarray  # (channels, bins)
    first: np.ndarray  # each channel's bins below this one are ignored
    least_shift: np.ndarray


def _exp(values: np.ndarray) -> np.ndarray:
    """It stops short of the numbers that are too small for float32, which are slow."""
    return np.asarray(np.exp(np.maximum(values, -40)))


def _compared(
    spectra: ChannelSpectra, shifts: np.ndarray, shape: np.ndarray, prior: Alignment, mapper: Mapper
) -> _Sums:
    """Each channel's posterior shift, and the shape that those imply."""
    from scipy.ndimage import gaussian_filter1d

    counts, first, least_shift = spectra
    bins = counts.shape[1]
    reach = int(shifts[-1])
    steps = shifts.astype(np.float32)
    source = np.arange(bins)[:, None] - shifts + reach  # the shape's bin that each bin shows, under each shift
    log_shape = np.log(shape / shape.max())[source]
    above = np.cumsum(shape[source][::-1], axis=0)[::-1]
    log_shape = log_shape.astype(np.float32)
    log_above = np.log(above / shape.max()).astype(np.float32)
    expected, sigma = (values.astype(np.float32)[:, None] for values in prior)

    def batch(at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = slice(at, at + _BATCH)
        own = counts[rows].astype(np.float32) * (np.arange(bins) >= first[rows, None])
        total = own.sum(axis=1, keepdims=True)
        belief = _exp(-0.5 * ((steps - expected[rows]) / sigma[rows]) ** 2) / (float(ROOT_TWO_PI) * sigma[rows])
        likelihood = own @ log_shape - total * log_above[first[rows]]
        likelihood[shifts < np.minimum(least_shift[rows, None], reach)] = -np.inf
        chance = _exp(likelihood - likelihood.max(axis=1, keepdims=True)) * (belief + _STRAY_SHARE / len(shifts))
        chance /= chance.sum(axis=1, keepdims=True)
        starts, start = np.unique(first[rows], return_inverse=True)
        exposed = np.zeros(source.shape)
        exposed[starts] = (total.T * (start == np.arange(len(starts))[:, None])) @ chance / above[starts]
        mean = chance @ steps
        return own.T @ chance, exposed, np.c_[mean, np.sum(chance * (steps - mean[:, None]) ** 2, axis=1)]

    seen = np.zeros(source.shape)
    exposed = np.zeros(source.shape)
    moments = []
    for own_seen, own_exposed, own_moments in mapper(batch, range(0, len(counts), _BATCH)):
        seen = seen + own_seen
        exposed = exposed + own_exposed
        moments.append(own_moments)
    found, exposure = (np.bincount(source.ravel(), one.ravel(), len(shape)) for one in (seen, exposed.cumsum(axis=0)))
    new = gaussian_filter1d(found, 0.5) / (gaussian_filter1d(exposure, 0.5) + 1e-3 * exposure.max() + 1e-300)
    mean, variance = np.concatenate(moments, dtype=np.float64).T
    return _Sums(mean, variance + 1 / 12, new + _FLAT_SHARE * new.mean() + 1e-300)


def aligned(
    spectra: ChannelSpectra, start: np.ndarray, reach: int, pool: PooledValues, mapper: Mapper = map
) -> Alignment:
    """The spectra's shifts, within `reach` bins. `start` is a guess that gives the first shape."""
    shifts = np.arange(-reach, reach + 1)
    (size, bins) = spectra.counts.shape
    flat = np.ones(bins + 2 * reach)
    guess = Alignment(np.clip(start, -reach, reach), np.full(size, 0.7))
    shape = _compared(spectra, shifts, flat, guess, mapper).shape
    noise = np.random.default_rng(1).standard_normal(size)
    for turn in range(_ROUNDS):
        borrowed = pool.borrowed
        variance = max(pool.own_variance, 0.25)
        prior = Alignment(borrowed, np.full(size, variance**0.5))
        mean, left, shape = _compared(spectra, shifts, shape, prior, mapper)
        # The channel's own evidence is what turned its prior into that posterior.
        precision = np.maximum(1 / left - 1 / variance, 0.02 / variance)
        pull = mean * (precision + 1 / variance) - borrowed / variance
        for _ in range(3 * (turn < _ROUNDS - 1)):
            pool.update(Evidence(precision.__mul__, precision, pull, noise * np.sqrt(precision)))
    if pool.own_variance < 0.25:  # finer than the bins, so that the prior above was too wide
        return Alignment(pool.values, np.full(size, np.std(pool.errors)))
    return Alignment(mean, np.sqrt(left))
