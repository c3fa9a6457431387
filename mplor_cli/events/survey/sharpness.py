"""Measure how wide a blur another program gave the times, the energies and the positions.

Each is read off a feature that is sharp in exact data. A histogram of it is fitted as a mixture of shapes, all blurred
by one Gaussian, for each of a range of widths.

- Times: the prompt gamma's *lag*, which is how much later it arrived than its annihilation pair predicts.
- Positions: the end of the scanner along its axis.
- Energies: the annihilation peak, and the prompt gamma's line.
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
#: The rounds of expectation maximisation, which leave spare shapes next to no counts. The spectrum's shapes are more
#: alike, and get four times as many.
_ROUNDS = 150
#: The points of a table of the Gaussian's integral. Importing scipy's would take longer than all the checks.
_TABLE_SIGMAS = np.linspace(-25, 8, 3301)
#: The log of that integral, up to each of the points.
_LOG_BELOW = np.log([math.erfc(-sigmas / math.sqrt(2)) / 2 for sigmas in _TABLE_SIGMAS])

#: Fewer usable triples than this do not show the blur of the times.
_LEAST_TRIPLES = 50
#: An annihilation photon lies this near 511 keV, within 1.5 standard deviations at a resolution of 18%.
_PEAK_KEV = 60.0
#: The lags' bins are 4 ps wide at zero, and wider further out. They end well inside the usual window of 3 ns.
_LAG_EDGES_PS = 40 * np.sinh(np.linspace(-4.5, 4.5, 91))
#: The widths of the lag that are tried.
_LAG_SIGMAS_PS = np.geomspace(5, 1400, 58)
#: The lifetimes of positrons in tissue, by which the gamma is early.
_DELAYS_PS = (125.0, 400.0, 2000.0)
#: Scatter makes up to this share of the gammas late. With no limit it could feign any blur.
_MOST_LATE_SHARE = 0.3
#: How late a scattered gamma is on average: a detour of about 9 cm.
_DETOUR_PS = 300.0
#: A lag's sigma over a single's. Its variance is 1.5 + cos² / 2 times a single's, by the angle between the gamma
#: and the LOR.
_LAG_PER_SINGLE = math.sqrt(1.75)
#: Exact times spread the lags by up to this much, since a hit at its crystal's centre is up to 15 mm out of place.
_EXACT_LAG_PS = 45.0

#: Fewer hits than this do not show the blur of the positions. A tenth as many must lie at the scanner's ends.
_LEAST_HITS = 2000
#: The fit takes this length of the scanner's end. It holds three standard deviations of the widest blur that is tried,
#: on either side.
_END_MM = 24.0
#: The widths of the positions' blur that are tried.
_END_SIGMAS_MM = np.array([0.01, *np.geomspace(0.15, 4, 20)])
#: Hits thin out over about this much of the end, since photons escape there and a readout averages their deposits.
_TAPER_MM = 3.0
#: A sigma up to this is about one bin, and is no evidence of a blur.
_EXACT_END_MM = 0.3
#: The outermost 30 hits of a Gaussian tail spread over about one sigma.
_TAIL_HITS = 30
#: They hardly ever spread over less than this many sigmas.
_LEAST_TAIL_SIGMAS = 1 / 3

#: The half-width of the humps that make up an unknown continuum, such as lutetium's. No peak is as wide.
_SMOOTH_KEV = 200.0
#: The power of the energy that its width grows with, while that is not known. It lies between 1/2 and 1.
_UNKNOWN_GROWTH_POWER = 0.75


class Width(NamedTuple):
    """A FWHM, and the range that the data allow. `least` is zero if they may be exact."""

    best: float
    least: float
    most: float


def _below(sigmas: np.ndarray) -> np.ndarray:
    """The share of a Gaussian below these many standard deviations, from a table."""
    return np.asarray(np.exp(np.interp(sigmas, _TABLE_SIGMAS, _LOG_BELOW, left=-np.inf)))


def _likeliest(widths: np.ndarray, log_likelihoods: np.ndarray) -> float:
    """The mean of the trial widths, weighted by likelihood. It is finer than their steps."""
    return float(np.average(widths, weights=np.exp(log_likelihoods - log_likelihoods.max())))


def _log_likelihoods(counts: np.ndarray, shapes: np.ndarray, rounds: int = _ROUNDS) -> np.ndarray:
    """The best mixture's log-likelihood, for each trial of the (trials, shapes, bins)."""
    shapes = np.maximum(shapes, 0) / np.maximum(np.maximum(shapes, 0).sum(axis=2, keepdims=True), 1e-300)
    return fit_mixtures(counts, shapes, rounds)[1]


def _lags_ps(time_s: np.ndarray, position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each triple's lag, and its pair's time difference. The inputs are (n, 3) and (n, 3, 3), with the gamma last.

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
    """The shapes of the lags' histogram, as (sigmas, shapes, bins).

    They are a Gaussian with each delay or none, each with and without scatter, and a flat shape for randoms.
    """
    sigma_ps = _LAG_SIGMAS_PS[:, None]

    def with_tail(mean_ps: float) -> np.ndarray:
        """A Gaussian plus an exponential time, in each bin. A negative mean puts the tail on the early side."""
        edges = np.sign(mean_ps) * _LAG_EDGES_PS / sigma_ps
        ratio = sigma_ps / abs(mean_ps)
        tail = np.exp(np.minimum(ratio**2 / 2 - edges * ratio, 700)) * _below(edges - ratio)
        return np.abs(np.diff(_below(edges) - tail))

    undelayed = np.diff(_below(_LAG_EDGES_PS / sigma_ps))
    direct = [undelayed, *(with_tail(-delay_ps) for delay_ps in _DELAYS_PS)]
    scattered = [(1 - _MOST_LATE_SHARE) * shape + _MOST_LATE_SHARE * with_tail(_DETOUR_PS) for shape in direct]
    randoms = np.tile(np.diff(_LAG_EDGES_PS), (len(_LAG_SIGMAS_PS), 1))
    return np.stack([*direct, *scattered, randoms], axis=1)


def _plain_triples(
    time_s: np.ndarray, energy_kev: np.ndarray, position_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times and positions of the triples that plainly are a pair and a higher gamma, with the gamma last."""
    triple = np.arange(len(time_s))[:, None]
    order = np.argsort(energy_kev, axis=1)
    time_s, energy_kev, position_mm = (values[triple, order] for values in (time_s, energy_kev, position_mm))
    has_pair = (np.abs(energy_kev[:, :2] - ANNIHILATION_KEV) < _PEAK_KEV).all(axis=1)
    has_gamma = energy_kev[:, 2] > ANNIHILATION_KEV + _PEAK_KEV
    radius_mm = np.hypot(position_mm[:, 0, 0], position_mm[:, 0, 1])
    crosses_bore = length(position_mm[:, 0] - position_mm[:, 1]) > radius_mm
    is_plain = has_pair & has_gamma & crosses_bore
    return time_s[is_plain], position_mm[is_plain]


def _single_fwhm_ps(lag_sigma_ps: float) -> float:
    """The FWHM of one single's time that spreads the lags by this sigma."""
    return float(FWHM_PER_SIGMA * lag_sigma_ps / _LAG_PER_SINGLE)


def time_fwhm_ps(time_s: np.ndarray, energy_kev: np.ndarray, position_mm: np.ndarray) -> Width | None:
    """Measure the blur of one single's time, from triples. Returns None if they are too few, or fit no blur at all.

    The times and energies are (n, 3), and the positions (n, 3, 3). A prompt gamma never leaves after its annihilation,
    so with exact times its lags end sharply at zero.
    """
    lags_ps, apart_ps = _lags_ps(*_plain_triples(time_s, energy_kev, position_mm))
    counts = np.histogram(lags_ps, _LAG_EDGES_PS)[0]
    if counts.sum() < _LEAST_TRIPLES:
        return None
    likelihoods = _log_likelihoods(counts, _lag_shapes())
    best_ps = _likeliest(_LAG_SIGMAS_PS, likelihoods)
    allowed_ps = _LAG_SIGMAS_PS[likelihoods > likelihoods.max() - _EVIDENCE]
    # A wrong unit also spreads the lags. But a blur makes at most half of them late, and parts the pairs as widely.
    is_blur = np.mean(lags_ps > 0) < 0.75 and np.std(apart_ps) > best_ps / 2
    may_be_wider = allowed_ps[-1] == _LAG_SIGMAS_PS[-1]  # than any that was tried
    if may_be_wider or (best_ps > _EXACT_LAG_PS and not is_blur):
        return None
    least_ps = allowed_ps[0] if allowed_ps[0] > _EXACT_LAG_PS else 0.0
    return Width(best=_single_fwhm_ps(best_ps), least=_single_fwhm_ps(least_ps), most=_single_fwhm_ps(allowed_ps[-1]))


def _end_shapes(inward_mm: np.ndarray) -> np.ndarray:
    """The shapes of the hits' density at the scanner's end, as (sigmas times places of the end, shapes, bins).

    They are a step, a taper, a slope as at a tilted module, and a flat shape for strays. `inward_mm` is each bin's
    distance from the outermost hit.
    """
    sigma_mm = _END_SIGMAS_MM[:, None, None]
    end_sigmas = np.arange(0, 5, 0.25)[:, None]  # the outermost hit is up to 5 sigma beyond the end
    depth_sigmas = inward_mm / sigma_mm - end_sigmas

    def blurred_ramp(sigmas: np.ndarray) -> np.ndarray:
        return np.asarray(sigmas * _below(sigmas) + np.exp(-(sigmas**2) / 2) / ROOT_TWO_PI)

    step = _below(depth_sigmas)
    slope = blurred_ramp(depth_sigmas)
    taper = slope - blurred_ramp(depth_sigmas - _TAPER_MM / sigma_mm)
    shapes = [step, taper, slope, np.ones_like(depth_sigmas)]
    return np.stack(shapes, axis=2).reshape(-1, len(shapes), len(inward_mm))


def position_fwhm_mm(position_mm: np.ndarray) -> float | None:
    """Measure the blur of (n, 3) hits along the axis, if they fade out at the scanner's end as a Gaussian does.

    Otherwise it returns None. A sharp end proves nothing, since a digitizer may keep its blurred hits inside their
    crystal.
    """
    if len(position_mm) < _LEAST_HITS or at_centres(position_mm):
        return None
    z_mm = np.abs(position_mm[:, 2])
    inward_mm = z_mm.max() - z_mm
    # The empty bins beyond the outermost hit count too: a blur would have reached them.
    edges_mm = min(_END_MM, z_mm.max() / 2) * np.arange(-16, 81) / 80
    counts = np.histogram(inward_mm, edges_mm)[0]
    centres_mm = (edges_mm[1:] + edges_mm[:-1]) / 2
    if counts.sum() < _LEAST_HITS / 10 or edges_mm[-1] < 1:
        return None
    by_sigma_and_end = _log_likelihoods(counts, _end_shapes(centres_mm)).reshape(len(_END_SIGMAS_MM), -1)
    likelihoods = by_sigma_and_end.max(axis=1)
    allowed_mm = _END_SIGMAS_MM[likelihoods > likelihoods.max() - _EVIDENCE]
    may_be_exact = allowed_mm[0] <= _EXACT_END_MM
    may_be_wider = likelihoods.argmax() == len(likelihoods) - 1  # than any that was tried
    if may_be_exact or may_be_wider:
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
    low_kev, high_kev = span_kev
    edges_kev = np.linspace(max(low_kev, energy_kev.min()), min(high_kev, energy_kev.max()), 41)

    peak = DEPOSIT_KEV == ANNIHILATION_KEV
    below_peak = DEPOSIT_KEV < ANNIHILATION_KEV
    near_scatter = (DEPOSIT_KEV > 460) & below_peak
    flat = np.ones(len(DEPOSIT_KEV))
    hump_centres_kev = np.arange(low_kev, high_kev + _SMOOTH_KEV, _SMOOTH_KEV / 4)
    humps = np.maximum(1 - np.abs(DEPOSIT_KEV - hump_centres_kev[:, None]) / _SMOOTH_KEV, 0)
    gammas = [shape for isotope in emitters for shape in deposits_of(isotope)]
    deposits: list[np.ndarray] = [peak, near_scatter, below_peak, flat, *humps, *gammas]

    shapes = np.array(deposits, float) @ blur_into_bins(DEPOSIT_KEV, sigmas_kev, edges_kev)
    # A shape that only its far tail brings into the span must not be scaled up to fit it.
    reaches_span = shapes.sum(axis=2, keepdims=True) > 0.01 * np.max(deposits, axis=1)[:, None]
    shapes *= reaches_span
    return _log_likelihoods(np.histogram(energy_kev, edges_kev)[0], shapes, 4 * _ROUNDS)


def energy_fwhm_percent(energy_kev: np.ndarray, emitters: Sequence[Isotope]) -> float:
    """Measure the annihilation peak's FWHM, apart from the scatter below it and the emitters' gammas around it."""
    percent = 20.0
    # A coarse search and then a fine one. Each tries these factors on the width so far, which also sets its span.
    for factors in (np.geomspace(0.1, 2, 25), np.geomspace(0.8, 1.25, 41)):
        sigma_kev = percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV
        span_kev = ANNIHILATION_KEV - sigma_kev, ANNIHILATION_KEV + 6 * sigma_kev
        sigmas_kev = np.outer(sigma_kev * factors, _growth(_UNKNOWN_GROWTH_POWER))
        likelihoods = _spectrum_likelihoods(energy_kev, emitters, span_kev, sigmas_kev)
        percent = _likeliest(percent * factors, likelihoods)
    return percent


def _growth(power: float) -> np.ndarray:
    """Each deposit's width over that at 511 keV, if the width grows with this power of the energy."""
    return np.asarray((DEPOSIT_KEV / ANNIHILATION_KEV) ** power)


def energy_scaling(energy_kev: np.ndarray, emitters: Sequence[Isotope], fwhm_percent: float) -> str | None:
    """How the width grows with energy, `sqrt` or `proportional`, if the first emitter's line shows which.

    `fwhm_percent` is the width at 511 keV.
    """
    line_kev = emitters[0].main_line_kev
    relative_sigma = fwhm_percent / 100 / FWHM_PER_SIGMA
    # Nearer to 511 keV the two widths differ by under 15%, which the continua's rough shapes can feign.
    if line_kev < 1.15**2 * ANNIHILATION_KEV or energy_kev.max() < line_kev * (1 + relative_sigma):
        return None
    # The fit takes the line's upper flank, since a crystal's own Compton scatter fills the lower one.
    span_kev = line_kev * (1 - relative_sigma), line_kev * (1 + 3.5 * relative_sigma)
    sigmas_kev = relative_sigma * ANNIHILATION_KEV * np.array([_growth(0.5), _growth(1)])
    by_root, in_proportion = _spectrum_likelihoods(energy_kev, emitters, span_kev, sigmas_kev)
    if abs(by_root - in_proportion) < _EVIDENCE:
        return None
    return "sqrt" if by_root > in_proportion else "proportional"
