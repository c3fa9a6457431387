"""Fit the slow part of the annihilation delay, which a coincidence window cuts off and randoms hide.

The full model's broad explanations absorb a long tail. So this fit takes only triples whose roles are plain
from their energies, with a flat term for the randoms and each triple's own limits from the window.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.assignment.mle import time_residual_ps
from mplor_cli.events.assignment.physical.model import Setting
from mplor_cli.events.assignment.physical.timing import delayed_gaussian, extra_variance_ps2
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.delays import DELAY_PRESETS, DelayComponent

#: The delay is fitted as a mixture of exponentials with these means.
_LIFETIMES_PS = np.array([0, 125, 250, 400, 800, 1400, 2000, 2800])
#: A lifetime above this counts as slow.
_SLOW_PS = 1000
#: A mask of all `_LIFETIMES_PS`.
_ANY_LIFETIME = _LIFETIMES_PS >= 0
#: A mask of the lifetimes that are not slow.
_FAST = _LIFETIMES_PS < _SLOW_PS
#: A mask of the lifetimes of matter, which has none between those of free positrons and of ortho-positronium.
_IN_MATTER = (_LIFETIMES_PS <= 400) | (_LIFETIMES_PS == 2000)
#: A delay has a slow part if its slow lifetimes have at least this share.
_LEAST_SLOW_SHARE = 0.03
#: The gain in log-likelihood by which one choice of lifetimes is plainly better than another.
_EVIDENCE = 6.0

#: A photon within this many sigmas of 511 keV is plainly one of the pair.
_PAIR_SIGMAS = 1.7
#: A photon more than this many sigmas above 511 keV is plainly the gamma.
_GAMMA_SIGMAS = 2.7
#: A gamma that scattered comes late, by an exponential time with this mean.
_LATE_PS = 400.0
#: When singles are grouped by event, there is no window, and the fit looks this far.
_REACH_PS = 25_000.0
#: The usual width of the bins of the residuals' histogram.
_STEP_PS = 20.0
#: The rounds of expectation maximisation.
_ROUNDS = 400
#: With fewer plain triples than this, nothing is fitted.
_LEAST_TRIPLES = 200
#: The limits of at most this many triples stand in for those of all.
_LIMIT_GROUPS = 200


class Residuals(NamedTuple):
    """The gamma's time residual, and the least and greatest that would still have made a triple. Each is (n,)."""

    value_ps: np.ndarray
    low_ps: np.ndarray
    high_ps: np.ndarray


class _Mixture(NamedTuple):
    """A fitted delay, and its log-likelihood."""

    delay: tuple[DelayComponent, ...]
    log_likelihood: float


def plain_residuals(hits: Hits, setting: Setting, windowed: bool) -> Residuals:
    """The gamma's time residuals, in the triples whose roles are plain.

    Those have two photons in the annihilation peak, with their TOF point in the FOV, and a third above the peak.
    `windowed` says whether a coincidence window grouped the singles, and so limits the residuals.
    """
    peak_sigma_kev = max(float(energy_sigma_kev(ANNIHILATION_KEV, setting.resolution)), 1.0)
    off_peak_sigmas = (hits.energy_kev - ANNIHILATION_KEV) / peak_sigma_kev
    in_peak = np.abs(off_peak_sigmas) < _PAIR_SIGMAS
    is_plain = in_peak[:, FIRST] & in_peak[:, SECOND] & (off_peak_sigmas[:, GAMMA] > _GAMMA_SIGMAS)

    first_ps, second_ps, gamma_ps = (hits.time_ps[:, role] for role in (FIRST, SECOND, GAMMA))
    point_mm = tof_point_mm(hits.position_mm[:, FIRST], hits.position_mm[:, SECOND], first_ps - second_ps)
    is_plain &= np.hypot(point_mm[..., 0], point_mm[..., 1]) < setting.fov.radius_mm
    is_plain &= np.abs(point_mm[..., 2]) < setting.fov.length_mm / 2

    # The gamma must lie within a window of both photons of the pair.
    window_ps = setting.window_ps if windowed else _REACH_PS
    residual_ps = time_residual_ps(hits)
    low_ps = residual_ps + np.maximum(first_ps, second_ps) - window_ps - gamma_ps
    high_ps = residual_ps + np.minimum(first_ps, second_ps) + window_ps - gamma_ps
    is_plain &= (low_ps <= residual_ps) & (residual_ps <= high_ps)
    return Residuals(residual_ps[is_plain], low_ps[is_plain], high_ps[is_plain])


def slow_mixture(residuals: Residuals, setting: Setting) -> tuple[DelayComponent, ...] | None:
    """Fit the whole delay, and return it if the residuals plainly show a part slower than a nanosecond."""
    if len(residuals.value_ps) < _LEAST_TRIPLES:
        return None
    free, fast = _mixtures(residuals, setting, _ANY_LIFETIME, _FAST)
    needs_slow_part = free.log_likelihood - fast.log_likelihood >= _EVIDENCE
    return free.delay if needs_slow_part and _is_slow(free.delay) else None


def mixture_in_matter(residuals: Residuals, setting: Setting) -> tuple[DelayComponent, ...] | None:
    """Fit the delay with the lifetimes of matter. Return it if it has a slow part, and no free fit is plainly better.

    A window of 3 ns hardly tells a tail from a lifetime of 800 ps, and yet the tail costs a twelfth of the triples.
    """
    if len(residuals.value_ps) < _LEAST_TRIPLES:
        return None
    in_matter, free = _mixtures(residuals, setting, _IN_MATTER, _ANY_LIFETIME)
    fits_as_well = free.log_likelihood - in_matter.log_likelihood < _EVIDENCE
    return in_matter.delay if fits_as_well and _is_slow(in_matter.delay) else None


def hidden_loss(residuals: Residuals, setting: Setting, delay: Sequence[DelayComponent]) -> float:
    """The share of the triples under `delay` that the window would cut off if the delay were that of tissue.

    It is zero if the residuals plainly rule tissue out. A short window can hide the difference from them.
    """
    if not len(residuals.value_ps):
        return 0.0
    histogram = _Histogram(residuals, setting)
    tissue = [DelayComponent(**part) for part in DELAY_PRESETS["tissue"]]
    shapes = np.array([histogram.shape_of(mixture) for mixture in (delay, tissue)])
    (_, under_delay), (_, under_tissue) = (histogram.fitted(shape[None]) for shape in shapes)
    if under_delay - under_tissue >= _EVIDENCE:
        return 0.0
    kept, kept_in_tissue = _within_limits(shapes, histogram.edges_ps, residuals).mean(axis=1)
    return float(1 - kept_in_tissue / kept)


def _is_slow(delay: tuple[DelayComponent, ...]) -> bool:
    return sum(lifetime.share for lifetime in delay if lifetime.mean_ps > _SLOW_PS) >= _LEAST_SLOW_SHARE


def _mixtures(residuals: Residuals, setting: Setting, *choices: np.ndarray) -> Iterator[_Mixture]:
    """Yield the best mixture for each choice of lifetimes, which is a mask of `_LIFETIMES_PS`."""
    histogram = _Histogram(residuals, setting)
    shapes = np.array([histogram.shape_of([DelayComponent(mean_ps=mean_ps)]) for mean_ps in _LIFETIMES_PS.tolist()])
    for chosen in choices:
        shares, log_likelihood = histogram.fitted(shapes[chosen])
        lifetimes = zip(_LIFETIMES_PS[chosen].tolist(), shares.tolist(), strict=True)
        delay = tuple(DelayComponent(mean_ps=mean_ps, share=max(share, 1e-9)) for mean_ps, share in lifetimes)
        yield _Mixture(delay, log_likelihood)


class _Histogram:
    """The histogram of some residuals, to which delays can be fitted."""

    def __init__(self, residuals: Residuals, setting: Setting) -> None:
        self._residuals = residuals
        start_ps = residuals.low_ps.min()
        stop_ps = residuals.high_ps.max()
        self.edges_ps = np.linspace(start_ps, stop_ps, int(np.clip((stop_ps - start_ps) / _STEP_PS, 50, 3000)))
        self._centres_ps = (self.edges_ps[1:] + self.edges_ps[:-1]) / 2
        self._counts = np.histogram(residuals.value_ps, self.edges_ps)[0]

        resolution = setting.resolution
        # The TOF point's error adds a third of its variance, on average, to the 1.5 sigma^2 of the times.
        variance_ps2 = 1.67 * resolution.time_sigma_ps**2 + extra_variance_ps2(resolution, setting.smear_mm)
        self._sigma_ps = float(np.sqrt(variance_ps2 + _STEP_PS**2))
        scattered = delayed_gaussian(-self._centres_ps, self._sigma_ps, _LATE_PS)
        randoms = np.full(len(self._centres_ps), 1 / (stop_ps - start_ps))
        self._backgrounds = np.array([scattered, randoms])

    def shape_of(self, delay: Sequence[DelayComponent]) -> np.ndarray:
        """The residual's density per ps in each bin, under a delay."""
        densities = [delayed_gaussian(self._centres_ps, self._sigma_ps, float(part.mean_ps)) for part in delay]
        return np.asarray(np.average(densities, axis=0, weights=[part.share for part in delay]))

    def fitted(self, shapes: np.ndarray) -> tuple[np.ndarray, float]:
        """Fit (shapes, bins) densities beside scattered gammas and randoms.

        Returns the shapes' shares, which sum to one, and the log-likelihood.
        """
        all_shapes = np.vstack([shapes, self._backgrounds])
        within_limits = _within_limits(all_shapes, self.edges_ps, self._residuals)
        groups = within_limits.shape[1]
        group_counts = np.full(groups, self._counts.sum() / groups)
        is_filled = self._counts > 0
        counts = self._counts[is_filled]
        all_shares, log_likelihood = _fit_shares(all_shapes[:, is_filled], counts, within_limits, group_counts)
        shares = all_shares[: len(shapes)]
        return shares / shares.sum(), log_likelihood


def _within_limits(shapes: np.ndarray, edges_ps: np.ndarray, residuals: Residuals) -> np.ndarray:
    """The share of each shape that lies within a triple's limits, as (shapes, groups).

    One triple in every few stands in for its group.
    """
    cumulative = np.cumsum(shapes, axis=1) * (edges_ps[1] - edges_ps[0])
    stride = 1 + len(residuals.low_ps) // _LIMIT_GROUPS

    def bin_of(limits_ps: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(np.searchsorted(edges_ps, limits_ps[::stride]) - 1, 0, shapes.shape[1] - 1))

    return np.asarray(cumulative[:, bin_of(residuals.high_ps)] - cumulative[:, bin_of(residuals.low_ps)] + 1e-9)


def _fit_shares(
    shapes: np.ndarray, counts: np.ndarray, within_limits: np.ndarray, group_counts: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit a histogram of truncated values as a mixture. Returns the shapes' shares, and the log-likelihood.

    Args:
        shapes: (shapes, bins), the densities.
        counts: (bins,), the histogram.
        within_limits: (shapes, groups), the share of each shape that each group's limits let in.
        group_counts: (groups,), how many of the counts are in each group.
    """
    shares = np.full(len(shapes), 1 / len(shapes))
    for _ in range(_ROUNDS):
        observed = shapes @ (counts / (shares @ shapes))
        expected = within_limits @ (group_counts / (shares @ within_limits))
        shares *= observed / expected
        shares /= shares.sum()
    return shares, float(counts @ np.log(shares @ shapes) - group_counts @ np.log(shares @ within_limits))
