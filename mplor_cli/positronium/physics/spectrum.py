"""The mean delay and the ortho-positronium lifetime of a spectrum of weighted events.

A spectrum has three parts. The sideband, at negative delays, holds only flat randoms. The core holds the peak. The tail
beyond it holds the slow annihilations of ortho-positronium.

Each estimate comes with its influence: how much one more event in each bin would change it. That gives its error, and
lets an image apply the same estimate voxel by voxel.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import PS_PER_NS
from mplor_cli.events.assignment.physical.timing import delayed_gaussian
from mplor_cli.setup.config.reconstruct import Positronium

#: The width of a spectrum's bins.
BIN_PS = 25.0
#: The fewest true events that give any estimate.
LEAST_EVENTS = 50
#: The lifetime that is assumed for the few delays beyond the core, if the data give none. It is about that of tissue.
USUAL_ORTHO_PS = 2000.0
#: About the share of the positrons that form ortho-positronium.
_USUAL_ORTHO_SHARE = 0.3
#: The share of the rest, which have the two short lifetimes.
_USUAL_SHORT_SHARE = 0.7
#: The reason that a result gives if the delays just before the core are not at the sideband's level.
NOT_FLAT = "the randoms are not flat, as when a file was cut down to its coincidences; give all the singles"
#: A count is taken to be more than noise if it stands this many standard deviations from zero.
_SIGNIFICANT_SIGMAS = 5.0
#: A lifetime with a larger relative error is not given.
_MOST_RELATIVE_ERROR = 0.3
#: The peak's shape is trusted to this share, so that its fine detail does not steer the fit of a long scan.
_SHAPE_ERROR = 0.02
#: The expected sigma of a measured delay, over that of one single's time.
_DELAY_SIGMA_FACTOR = 1.3
#: How many times the fit is made, each time with the bins' variances from the one before.
_FIT_ROUNDS = 4
#: The fit may shift the peak this far either way.
_MOST_SHIFT_PS = 2000
#: The places of the fit's parameters: the randoms in each bin, the events with the short lifetimes, those of
#: ortho-positronium, its lifetime in ps, and the shift and the sigma of the Gaussian in ps.
_FLAT, _SHORT, _ORTHO, _LIFETIME, _SHIFT, _WIDTH = range(6)


class DelayAxis(NamedTuple):
    """The bins of a spectrum of delays, and its parts."""

    time_ps: np.ndarray  # the bins' middles
    sigma_ps: float  # the resolution that is expected
    settings: Positronium

    @classmethod
    def of(cls, settings: Positronium, single_sigma_ps: float) -> "DelayAxis":
        """The axis for the config's window, in a detector that gives each single's time to this sigma."""
        half_bins = round(settings.window_ns * PS_PER_NS / BIN_PS)
        time_ps = BIN_PS * (np.arange(-half_bins, half_bins) + 0.5)
        sigma_ps = float(np.hypot(_DELAY_SIGMA_FACTOR * single_sigma_ps, BIN_PS))
        return cls(time_ps, sigma_ps, settings)

    @property
    def core_ps(self) -> tuple[float, float]:
        """The start and the end of the core, which holds all the true events but the ortho-positronium's tail."""
        longest_ps = max(self.settings.direct_ps, self.settings.para_ps)
        return -1000 - 5 * self.sigma_ps, 6 * longest_ps + 3 * self.sigma_ps

    @property
    def sideband_end_ps(self) -> float:
        """The delay before which there are only randoms."""
        core_start_ps, _ = self.core_ps
        return core_start_ps - 2000

    @property
    def core(self) -> np.ndarray:
        """A mask of the core's bins."""
        start_ps, end_ps = self.core_ps
        return np.asarray((self.time_ps > start_ps) & (self.time_ps < end_ps))

    @property
    def sideband(self) -> np.ndarray:
        """A mask of the sideband's bins."""
        return np.asarray(self.time_ps < self.sideband_end_ps)

    def bin_of(self, delay_ps: np.ndarray) -> np.ndarray:
        """Each delay's bin. One that lies beyond the axis gets the number of bins."""
        bins = len(self.time_ps)
        index = np.floor(delay_ps / BIN_PS).astype(np.int64) + bins // 2
        return np.where((index >= 0) & (index < bins), index, bins)

    def without_flat(self, values: np.ndarray) -> np.ndarray:
        """Weights for the bins, changed in the sideband so that flat randoms sum to nothing."""
        return np.asarray(values - values.sum() * self.sideband / self.sideband.sum())

    def exponential(self, mean_ps: float, shift_ps: float = 0.0, sigma_ps: float | None = None) -> np.ndarray:
        """The share of events in each bin, for an exponential delay under a Gaussian of this place and width.

        By default the width is the expected resolution.
        """
        if sigma_ps is None:
            sigma_ps = self.sigma_ps
        return BIN_PS * delayed_gaussian(shift_ps - self.time_ps, float(sigma_ps), float(mean_ps))


class Spectrum(NamedTuple):
    """A histogram of weighted events' delays, in the bins of an `DelayAxis`."""

    counts: np.ndarray  # the sum of the weights in each bin
    squares: np.ndarray  # the sum of their squares

    def error(self, influence: np.ndarray) -> float:
        """The standard deviation of an estimate that has this influence."""
        return float(np.sqrt(np.square(influence) @ self.squares))


class Estimate(NamedTuple):
    """A quantity that was measured from a spectrum."""

    value: float
    error: float  # one standard deviation
    influence: np.ndarray  # how much one more event in each bin would change it


class OrthoFit(NamedTuple):
    """The fit of a spectrum that shows ortho-positronium."""

    lifetime_ps: Estimate
    events: Estimate  # those that formed ortho-positronium
    shift_ps: float  # the place of the Gaussian
    sigma_ps: float  # its width
    expected: np.ndarray  # the fitted counts in each bin
    variance: np.ndarray  # of the counts in each bin


class Result(NamedTuple):
    """All that is measured from one spectrum. What the data cannot give is None, and `reason` says why."""

    events: Estimate  # the true ones
    mean_ps: Estimate | None = None
    ortho: OrthoFit | None = None
    reason: str | None = None


def _model(axis: DelayAxis, parameters: np.ndarray) -> np.ndarray:
    """The counts that the fit's parameters give in each bin."""
    flat, short_events, ortho_events, lifetime_ps, shift_ps, sigma_ps = parameters
    settings = axis.settings
    para = axis.exponential(settings.para_ps, shift_ps, sigma_ps)
    direct = axis.exponential(settings.direct_ps, shift_ps, sigma_ps)
    ortho = axis.exponential(lifetime_ps, shift_ps, sigma_ps)
    short_counts = short_events * (settings.para_to_direct * para + direct) / (settings.para_to_direct + 1)
    return np.asarray(flat + short_counts + ortho_events * ortho)


def _variance(axis: DelayAxis, spectrum: Spectrum, signal: np.ndarray) -> np.ndarray:
    """The variance of each bin's counts, from a model's `signal` above the flat randoms.

    The bins' own squares will not do, since they would give the bins that fell short more weight.
    """
    of_randoms = spectrum.squares[axis.sideband].mean()
    of_core_signal = max(spectrum.squares[axis.core].sum() - of_randoms * axis.core.sum(), 1e-9)
    per_event = of_core_signal / max(signal[axis.core].sum(), 1e-9)
    floor = max(of_randoms, spectrum.squares.max() * 1e-6, per_event / len(signal))
    return np.asarray(floor + per_event * np.maximum(signal, 0))


def _fit_parameters(
    axis: DelayAxis, spectrum: Spectrum, events: float, shortest_ps: float, longest_ps: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the six parameters, with the lifetime within these bounds. Returns them and their (6, bins) influences."""
    from scipy.optimize import least_squares

    def residuals(trial: np.ndarray, inverse_error: np.ndarray) -> np.ndarray:
        return np.asarray((_model(axis, trial) - spectrum.counts) * inverse_error)

    low = np.array([-np.inf, 0, 0, shortest_ps, -_MOST_SHIFT_PS, BIN_PS / 2])
    high = np.array([np.inf, np.inf, np.inf, longest_ps, _MOST_SHIFT_PS, 3 * axis.sigma_ps + 200])
    flat = spectrum.counts[axis.sideband].mean()
    start_ps = max(USUAL_ORTHO_PS, 1.5 * shortest_ps)
    parameters = np.array([flat, _USUAL_SHORT_SHARE * events, _USUAL_ORTHO_SHARE * events, start_ps, 0, axis.sigma_ps])
    scales = [max(abs(flat), 1), events, events, 1000, 100, 100]
    for _ in range(_FIT_ROUNDS):
        signal = _model(axis, parameters) - parameters[_FLAT]
        inverse_error = (_variance(axis, spectrum, signal) + (_SHAPE_ERROR * signal) ** 2) ** -0.5
        solution = least_squares(residuals, parameters, bounds=(low, high), x_scale=scales, args=(inverse_error,))
        parameters = solution.x
    return parameters, np.linalg.pinv(solution.jac) * inverse_error


def fit_ortho(axis: DelayAxis, spectrum: Spectrum, events: float) -> OrthoFit | None:
    """Fit three exponentials and flat randoms, under a Gaussian whose place and width are fitted too.

    `events` are about the true ones. The result is None if the slow part is too faint, or if its lifetime is too
    uncertain or lies at a bound.
    """
    shortest_ps = 1.5 * max(axis.settings.direct_ps, axis.settings.para_ps)
    longest_ps = axis.time_ps[-1] / 2
    parameters, influences = _fit_parameters(axis, spectrum, events, shortest_ps, longest_ps)
    expected = _model(axis, parameters)
    variance = _variance(axis, spectrum, expected - parameters[_FLAT])

    def estimate(index: int) -> Estimate:
        error = float(np.sqrt(np.square(influences[index]) @ variance))
        return Estimate(float(parameters[index]), error, influences[index])

    ortho = estimate(_ORTHO)
    lifetime = estimate(_LIFETIME)
    is_within_bounds = 1.02 * shortest_ps < lifetime.value < 0.98 * longest_ps
    is_present = ortho.value > max(_SIGNIFICANT_SIGMAS * ortho.error, LEAST_EVENTS, 0.01 * events)
    is_precise = lifetime.error < _MOST_RELATIVE_ERROR * lifetime.value
    if not (is_within_bounds and is_present and is_precise):
        return None
    return OrthoFit(lifetime, ortho, float(parameters[_SHIFT]), float(parameters[_WIDTH]), expected, variance)


def _moment_weights(axis: DelayAxis, variance: np.ndarray, lifetime_ps: float) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of weights for the bins: one counts the true events, and the other sums their delays.

    In the core they assume no shape. Beyond it the randoms would drown a plain sum, so there they measure one
    exponential, and so also allow for what the window's end cuts off.
    """
    _, core_end_ps = axis.core_ps
    is_tail = axis.time_ps > core_end_ps
    start_ps = axis.time_ps[is_tail][0] - BIN_PS / 2
    shape = np.exp(-np.maximum(axis.time_ps - start_ps, 0) / lifetime_ps) * is_tail * BIN_PS / lifetime_ps
    tail = shape / variance / (shape**2 / variance).sum()  # gives that shape's events by least squares
    for_count = axis.without_flat(axis.core + tail)
    for_delays_ps = axis.without_flat(axis.core * axis.time_ps + tail * (start_ps + lifetime_ps))
    return for_count, for_delays_ps


def _has_uneven_randoms(axis: DelayAxis, spectrum: Spectrum, events: float) -> bool:
    """Whether the bins between the sideband and the core are plainly off the sideband's level."""
    core_start_ps, _ = axis.core_ps
    is_between = (axis.time_ps < core_start_ps) & ~axis.sideband
    weights = axis.without_flat(is_between.astype(float))
    return bool(abs(weights @ spectrum.counts) > max(_SIGNIFICANT_SIGMAS * spectrum.error(weights), 0.005 * events))


def analyse(axis: DelayAxis, spectrum: Spectrum) -> Result:
    """Measure a spectrum's true events, their mean delay and the ortho-positronium lifetime, as far as it allows."""
    for_core = axis.without_flat(axis.core.astype(float))
    in_core = Estimate(float(for_core @ spectrum.counts), spectrum.error(for_core), for_core)
    if in_core.value < max(LEAST_EVENTS, _SIGNIFICANT_SIGMAS * in_core.error):
        return Result(in_core, reason="too few pairs come with a prompt gamma, beyond the randoms")
    if _has_uneven_randoms(axis, spectrum, in_core.value):
        return Result(in_core, reason=NOT_FLAT)

    ortho = fit_ortho(axis, spectrum, in_core.value)
    if ortho:
        lifetime_ps = ortho.lifetime_ps.value
        variance = ortho.variance
    else:
        lifetime_ps = USUAL_ORTHO_PS
        short = _USUAL_SHORT_SHARE * axis.exponential(axis.settings.direct_ps)
        slow = _USUAL_ORTHO_SHARE * axis.exponential(lifetime_ps)
        variance = _variance(axis, spectrum, in_core.value * (short + slow))

    def mean_with(tail_lifetime_ps: float) -> float:
        for_count, for_delays_ps = _moment_weights(axis, variance, tail_lifetime_ps)
        return float(for_delays_ps @ spectrum.counts / (for_count @ spectrum.counts))

    for_count, for_delays_ps = _moment_weights(axis, variance, lifetime_ps)
    mean_ps = mean_with(lifetime_ps)
    events = Estimate(float(for_count @ spectrum.counts), spectrum.error(for_count), for_count)
    influence = (for_delays_ps - mean_ps * for_count) / events.value
    if ortho:  # an event also moves the mean through the tail's lifetime
        slope = mean_with(lifetime_ps + 1) - mean_ps
        influence = influence + slope * ortho.lifetime_ps.influence
    mean = Estimate(mean_ps, spectrum.error(influence), influence)
    reason = None if ortho else _why_no_lifetime(axis, spectrum, events)
    return Result(events, mean, ortho, reason)


def _why_no_lifetime(axis: DelayAxis, spectrum: Spectrum, events: Estimate) -> str:
    """The reason why no lifetime was fitted. There is no slow part if even a tenth of the events would have shown."""
    for_tail = events.influence - axis.without_flat(axis.core.astype(float))
    tail_of_a_tenth = 0.1 * events.value * for_tail @ axis.exponential(USUAL_ORTHO_PS)
    if tail_of_a_tenth > for_tail @ spectrum.counts + 2 * max(spectrum.error(for_tail), 1.0):
        return "the delays have no slow part, so there is no ortho-positronium to measure"
    return "there are too few events to measure the ortho-positronium lifetime"


def misfit_sigmas(axis: DelayAxis, spectrum: Spectrum, fit: OrthoFit) -> float:
    """How far the tail lies from the fit in its worst nanosecond, in sigmas of the noise and a few percent more.

    The delays below 1 ns are left out, and all those from 12 ns on count as one.
    """
    nanosecond = np.clip(axis.time_ps // PS_PER_NS, 0, 12).astype(np.int64)

    def by_nanosecond(values: np.ndarray) -> np.ndarray:
        return np.bincount(nanosecond, values)[1:]

    residual = by_nanosecond(spectrum.counts - fit.expected)
    variance = by_nanosecond(fit.variance)
    signal = by_nanosecond(fit.expected - fit.expected[0])  # the first bin holds only the randoms
    return float(np.abs(residual / np.sqrt(variance + (2 * _SHAPE_ERROR * signal) ** 2)).max())
