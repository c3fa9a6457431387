"""How wide a blur another program gave the times, the energies and the positions.

Each is read off a feature that is sharp in exact data. A histogram of it is fitted as a mixture of shapes, all blurred
by one Gaussian, for each of a range of widths.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS, PS_PER_S, ROOT_TWO_PI
from mplor_cli.events.survey.ring import at_centres
from mplor_cli.events.survey.spectrum import DEPOSIT_KEV, deposits_of
from mplor_cli.physics.densities import fit_mixtures
from mplor_cli.physics.geometry import gamma_residual_ps, length, tof_point_mm
from mplor_cli.physics.spectra import blur_into_bins
from mplor_cli.setup.isotopes import Isotope

#: A width is ruled out if its log-likelihood is this far below the best: 4.5 standard deviations.
_EVIDENCE = 10.0
#: Of EM, which leaves spare shapes next to no counts. The spectrum's are more alike, and get four times as many.
_ROUNDS = 150
#: Importing scipy's error function would take longer than all the checks.
_TABLE_SIGMAS = np.linspace(-25, 8, 3301)
_LOG_BELOW = np.log([math.erfc(-sigmas / math.sqrt(2)) / 2 for sigmas in _TABLE_SIGMAS])

_LEAST_TRIPLES = 50
#: An annihilation photon lies this near 511 keV, within 1.5 standard deviations at a resolution of 18%.
_PEAK_KEV = 60.0
#: The lags' bins are 4 ps wide at zero, and wider further out. They end well inside the usual window of 3 ns.
_LAG_EDGES_PS = 40 * np.sinh(np.linspace(-4.5, 4.5, 91))
_LAG_SIGMAS_PS = np.geomspace(5, 1400, 58)
#: The lifetimes of positrons in tissue, by which the gamma is early.
_DELAYS_PS = (125.0, 400.0, 2000.0)
#: Scatter makes up to this share of the gammas late, by a detour of about 9 cm. With no limit it could feign any blur.
_MOST_LATE_SHARE = 0.3
_DETOUR_PS = 300.0
#: A lag's variance is 1.5 + cos² / 2 times a single's, by the angle between the gamma and the LOR.
_LAG_PER_SINGLE = math.sqrt(1.75)
#: Exact times spread the lags by up to this much, since a hit at its crystal's centre is up to 15 mm out of place.
_EXACT_LAG_PS = 45.0

_LEAST_HITS = 2000
#: Of the scanner's end. It holds three standard deviations of the widest blur that is tried, on either side.
_END_MM = 24.0
_END_SIGMAS_MM = np.array([0.01, *np.geomspace(0.15, 4, 20)])
#: Hits thin out over about this much of the end, since photons escape there and a readout averages their deposits.
_TAPER_MM = 3.0
#: A sigma up to this is about one bin, and is no evidence of a blur.
_EXACT_END_MM = 0.3
#: The outermost 30 hits of a Gaussian tail spread over about one sigma, and hardly ever under a third of one.
_TAIL_HITS = 30
_LEAST_TAIL_SIGMAS = 1 / 3

#: The half-width of the humps that make up an unknown continuum, such as lutetium's. No peak is as wide.
_SMOOTH_KEV = 200.0


class Width(NamedTuple):
    """A FWHM, and the range that the data allow. `least` is zero if they may be exact."""

    best: float
    least: float
    most: float


def _below(sigmas: np.ndarray) -> np.ndarray:
    """The share of a Gaussian below these many standard deviations, from a table."""
    return np.asarray(np.exp(np.interp(sigmas, _TABLE_SIGMAS, _LOG_BELOW, left=-np.inf)))


def _likeliest(widths: np.ndarray, log_likelihoods: np.ndarray) -> float:
    """Their mean by likelihood, which is finer than their steps."""
    return float(np.average(widths, weights=np.exp(log_likelihoods - log_likelihoods.max())))


def _log_likelihoods(counts: np.ndarray, shapes: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray:
    """The best mixture's log-likelihood, for each trial of the (trials, shapes, bins)."""
    shapes = np.maximum(shapes, 0) / np.maximum(np.maximum(shapes, 0).sum(axis=2, keepdims=True), 1e-300)
    return fit_mixtures(counts, shapes, rounds)[1]


def _lags_ps(time_s: np.ndarray, position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each (n, 3) triple's time residual of the gamma, and its pair's time difference.

    The TOF point is held between the hits, since the blur may be wider than the scanner.
    """
    time_ps = (time_s - time_s[:, :1]) * PS_PER_S
    first_mm = position_mm[:, 0]
    second_mm = position_mm[:, 1]
    flight_ps = length(first_mm - second_mm) / LIGHT_MM_PER_PS
    point_mm = tof_point_mm(first_mm, second_mm, np.clip(-time_ps[:, 1], -flight_ps, flight_ps))
    return gamma_residual_ps(time_ps, position_mm, point_mm), time_ps[:, 1]


@functools.cache
def _lag_shapes() -> np.ndarray:
    """(sigmas, shapes, bins): a Gaussian with each delay or none, each with and without scatter, and randoms."""
    sigma = _LAG_SIGMAS_PS[:, None]

    def with_tail(mean_ps: float) -> np.ndarray:
        at = np.sign(mean_ps) * _LAG_EDGES_PS / sigma
        ratio = sigma / abs(mean_ps)
        return np.abs(np.diff(_below(at) - np.exp(np.minimum(ratio**2 / 2 - at * ratio, 700)) * _below(at - ratio)))

    direct = [np.diff(_below(_LAG_EDGES_PS / sigma)), *(with_tail(-delay_ps) for delay_ps in _DELAYS_PS)]
    scattered = [(1 - _MOST_LATE_SHARE) * shape + _MOST_LATE_SHARE * with_tail(_DETOUR_PS) for shape in direct]
    return np.stack([*direct, *scattered, np.diff(_LAG_EDGES_PS) + 0 * sigma], axis=1)


def time_fwhm_ps(time_s: np.ndarray, energy_kev: np.ndarray, position_mm: np.ndarray) -> Width | None:
    """The blur of one single's time, from (n, 3) triples. None if they are too few, or fit no blur at all.

    A prompt gamma never leaves after its annihilation, so with exact times its lags end sharply at zero.
    """
    triple = np.arange(len(time_s))[:, None]
    order = np.argsort(energy_kev, axis=1)
    time_s, energy_kev, position_mm = (values[triple, order] for values in (time_s, energy_kev, position_mm))
    usable = (np.abs(energy_kev[:, :2] - ANNIHILATION_KEV) < _PEAK_KEV).all(axis=1)
    usable &= energy_kev[:, 2] > ANNIHILATION_KEV + _PEAK_KEV
    usable &= length(position_mm[:, 0] - position_mm[:, 1]) > np.hypot(*position_mm[:, 0, :2].T)  # across the bore
    lags_ps, apart_ps = _lags_ps(time_s[usable], position_mm[usable])
    counts = np.histogram(lags_ps, _LAG_EDGES_PS)[0]
    if counts.sum() < _LEAST_TRIPLES:
        return None
    likelihoods = _log_likelihoods(counts, _lag_shapes())
    best_ps = _likeliest(_LAG_SIGMAS_PS, likelihoods)
    allowed_ps = _LAG_SIGMAS_PS[likelihoods > likelihoods.max() - _EVIDENCE]
    # A wrong unit also spreads the lags. But a blur makes at most half of them late, and parts the pairs as widely.
    is_blur = np.mean(lags_ps > 0) < 0.75 and np.std(apart_ps) > best_ps / 2
    if allowed_ps[-1] == _LAG_SIGMAS_PS[-1] or (best_ps > _EXACT_LAG_PS and not is_blur):
        return None
    sigmas_ps = best_ps, allowed_ps[0] * (allowed_ps[0] > _EXACT_LAG_PS), allowed_ps[-1]
    return Width(*(float(FWHM_PER_SIGMA * sigma_ps / _LAG_PER_SINGLE) for sigma_ps in sigmas_ps))


def _end_shapes(inward_mm: np.ndarray) -> np.ndarray:
    """(sigmas times places of the end, shapes, bins): a step, a taper, a slope as at a tilted module, and strays."""
    sigma = _END_SIGMAS_MM[:, None, None]
    depth = inward_mm / sigma - np.arange(0, 5, 0.25)[:, None]  # the outermost hit is up to 5 sigma beyond the end

    def slope(sigmas: np.ndarray) -> np.ndarray:
        return np.asarray(sigmas * _below(sigmas) + np.exp(-(sigmas**2) / 2) / ROOT_TWO_PI)

    shapes = [_below(depth), slope(depth) - slope(depth - _TAPER_MM / sigma), slope(depth), np.ones_like(depth)]
    return np.stack(shapes, axis=2).reshape(-1, len(shapes), len(inward_mm))


def position_fwhm_mm(position_mm: np.ndarray) -> float | None:
    """The blur along the axis, if the hits fade out at the scanner's end as a Gaussian does.

    A sharp end proves nothing, since a digitizer may keep its blurred hits inside their crystal.
    """
    if len(position_mm) < _LEAST_HITS or at_centres(position_mm):
        return None
    z_mm = np.abs(position_mm[:, 2])
    inward_mm = z_mm.max() - z_mm
    # The empty bins beyond the outermost hit count too: a blur would have reached them.
    edges_mm = min(_END_MM, z_mm.max() / 2) * np.arange(-16, 81) / 80
    counts = np.histogram(inward_mm, edges_mm)[0]
    at_mm = (edges_mm[1:] + edges_mm[:-1]) / 2
    if counts.sum() < _LEAST_HITS / 10 or edges_mm[-1] < 1:
        return None
    likelihoods = _log_likelihoods(counts, _end_shapes(at_mm)).reshape(len(_END_SIGMAS_MM), -1).max(axis=1)
    allowed_mm = _END_SIGMAS_MM[likelihoods > likelihoods.max() - _EVIDENCE]
    if allowed_mm[0] <= _EXACT_END_MM or likelihoods.argmax() == len(likelihoods) - 1:
        return None
    sigma_mm = _likeliest(_END_SIGMAS_MM, likelihoods)
    # Gaps between crystals fit no shape, and may favour a wide blur. But then the outermost hits are crowded.
    has_tail = np.partition(inward_mm, _TAIL_HITS)[_TAIL_HITS] > _LEAST_TAIL_SIGMAS * sigma_mm
    return FWHM_PER_SIGMA * sigma_mm if has_tail else None


def _spectrum_likelihoods(
    energy_kev: np.ndarray, emitters: Sequence[Isotope], span_kev: tuple[float, float], sigmas_kev: np.ndarray
) -> np.ndarray:
    """The log-likelihood of a span of the spectrum, for each row of (trials, deposits) widths.

    The span ends where the energies do, so a threshold after the blur changes nothing.
    """
    edges_kev = np.linspace(max(span_kev[0], energy_kev.min()), min(span_kev[1], energy_kev.max()), 41)
    peak = DEPOSIT_KEV == ANNIHILATION_KEV
    scatter = (DEPOSIT_KEV > 460) & (DEPOSIT_KEV < ANNIHILATION_KEV)
    deposits = [peak, scatter, DEPOSIT_KEV < ANNIHILATION_KEV, np.ones(len(DEPOSIT_KEV))]
    humps_kev = np.arange(span_kev[0], span_kev[1] + _SMOOTH_KEV, _SMOOTH_KEV / 4)
    deposits += list(np.maximum(1 - np.abs(DEPOSIT_KEV - humps_kev[:, None]) / _SMOOTH_KEV, 0))
    deposits += [shape for isotope in emitters for shape in deposits_of(isotope)]
    shapes = np.array(deposits, float) @ blur_into_bins(DEPOSIT_KEV, sigmas_kev, edges_kev)
    # A shape that only its far tail brings into the span must not be scaled up to fit it.
    shapes *= shapes.sum(axis=2, keepdims=True) > 0.01 * np.max(deposits, axis=1)[:, None]
    return _log_likelihoods(np.histogram(energy_kev, edges_kev)[0], shapes, 4 * _ROUNDS)


def energy_fwhm_percent(energy_kev: np.ndarray, emitters: Sequence[Isotope]) -> float:
    """The width of the annihilation peak, apart from the scatter below it and the emitters' gammas around it."""
    percent = 20.0
    for steps in (np.geomspace(0.1, 2, 25), np.geomspace(0.8, 1.25, 41)):  # the span then follows the first result
        percents = percent * steps
        sigma_kev = percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV
        span_kev = ANNIHILATION_KEV - sigma_kev, ANNIHILATION_KEV + 6 * sigma_kev
        sigmas_kev = np.outer(sigma_kev * steps, _growth(0.75))
        percent = _likeliest(percents, _spectrum_likelihoods(energy_kev, emitters, span_kev, sigmas_kev))
    return percent


def _growth(power: float) -> np.ndarray:
    """Each deposit's width over that at 511 keV. The power is 1/2 or 1, or between them while it is not known."""
    return np.asarray((DEPOSIT_KEV / ANNIHILATION_KEV) ** power)


def energy_scaling(energy_kev: np.ndarray, emitters: Sequence[Isotope], fwhm_percent: float) -> str | None:
    """`sqrt` or `proportional`, if the width of the first emitter's line shows which."""
    line_kev = emitters[0].main_line_kev
    share = fwhm_percent / 100 / FWHM_PER_SIGMA
    # The upper flank, since a crystal's own Compton scatter fills the lower one.
    span_kev = line_kev * (1 - share), line_kev * (1 + 3.5 * share)
    # Nearer to 511 keV the two widths differ by under 15%, which the continua's rough shapes can feign.
    if line_kev < 1.15**2 * ANNIHILATION_KEV or energy_kev.max() < line_kev * (1 + share):
        return None
    sigmas_kev = share * ANNIHILATION_KEV * np.array([_growth(0.5), _growth(1)])
    by_root, in_proportion = _spectrum_likelihoods(energy_kev, emitters, span_kev, sigmas_kev)
    if abs(by_root - in_proportion) < _EVIDENCE:
        return None
    return "sqrt" if by_root > in_proportion else "proportional"
