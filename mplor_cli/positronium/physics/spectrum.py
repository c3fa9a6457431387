"""The mean delay and the ortho-positronium lifetime of a spectrum of weighted events.

Each estimate comes with its influence: how much one more event in each bin would change it. That gives its error, and
lets an image apply the same estimate voxel by voxel.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.events.assignment.physical.timing import delayed_gaussian
from mplor_cli.setup.config.schema import Positronium

BIN_PS = 25.0
LEAST_EVENTS = 50
#: For the few delays beyond the core, where the data give no lifetime. It is about that of tissue.
USUAL_ORTHO_PS = 2000.0
NOT_FLAT = "the randoms are not flat, as when a file was cut down to its coincidences; give all the singles"
_SIGNIFICANT_SIGMAS = 5.0
_MOST_RELATIVE_ERROR = 0.3
#: The peak's shape is trusted to this share, so that its fine detail does not steer the fit of a long scan.
_SHAPE_ERROR = 0.02
_FLAT, _SHORT, _ORTHO, _LIFETIME, _SHIFT, _WIDTH = range(6)


class Axis(NamedTuple):
    """The bins, and the parts of the spectrum."""

    time_ps: np.ndarray
    sigma_ps: float  # the resolution that is expected
    settings: Positronium

    @classmethod
    def of(cls, settings: Positronium, single_sigma_ps: float) -> "Axis":
        half = round(settings.window_ns * 1000 / BIN_PS)
        return cls(BIN_PS * (np.arange(-half, half) + 0.5), float(np.hypot(1.3 * single_sigma_ps, BIN_PS)), settings)

    @property
    def core_ps(self) -> tuple[float, float]:
        """It holds all but the ortho-positronium's tail."""
        longest_ps = max(self.settings.direct_ps, self.settings.para_ps)
        return -1000 - 5 * self.sigma_ps, 6 * longest_ps + 3 * self.sigma_ps

    @property
    def sideband_end_ps(self) -> float:
        """Before this there are only randoms."""
        return self.core_ps[0] - 2000

    @property
    def core(self) -> np.ndarray:
        return np.asarray((self.time_ps > self.core_ps[0]) & (self.time_ps < self.core_ps[1]))

    @property
    def sideband(self) -> np.ndarray:
        return np.asarray(self.time_ps < self.sideband_end_ps)

    def bin_of(self, delay_ps: np.ndarray) -> np.ndarray:
        """Beyond the axis it is the number of bins."""
        place = np.floor(delay_ps / BIN_PS).astype(np.int64) + len(self.time_ps) // 2
        return np.where((place >= 0) & (place < len(self.time_ps)), place, len(self.time_ps))

    def without_flat(self, values: np.ndarray) -> np.ndarray:
        """Weights for the bins, changed in the sideband so that flat randoms sum to nothing."""
        return np.asarray(values - values.sum() * self.sideband / self.sideband.sum())

    def exponential(self, mean_ps: float, shift_ps: float = 0.0, sigma_ps: float | None = None) -> np.ndarray:
        """The share of its events in each bin."""
        return BIN_PS * delayed_gaussian(shift_ps - self.time_ps, float(sigma_ps or self.sigma_ps), float(mean_ps))


class Spectrum(NamedTuple):
    counts: np.ndarray  # the sum of the weights in each bin
    squares: np.ndarray  # and of their squares

    def error(self, influence: np.ndarray) -> float:
        return float(np.sqrt(np.square(influence) @ self.squares))


class Estimate(NamedTuple):
    value: float
    error: float
    influence: np.ndarray


class OrthoFit(NamedTuple):
    lifetime_ps: Estimate
    events: Estimate  # those that formed ortho-positronium
    shift_ps: float
    sigma_ps: float
    expected: np.ndarray
    variance: np.ndarray


class Result(NamedTuple):
    """What the data cannot give is None, and `reason` says why."""

    events: Estimate
    mean_ps: Estimate | None = None
    ortho: OrthoFit | None = None
    reason: str | None = None


def _model(axis: Axis, values: np.ndarray) -> np.ndarray:
    flat, short, ortho, lifetime_ps, shift_ps, sigma_ps = values
    settings = axis.settings
    means_ps = (settings.para_ps, settings.direct_ps, lifetime_ps)
    para, direct, slow = (axis.exponential(mean_ps, shift_ps, sigma_ps) for mean_ps in means_ps)
    return np.asarray(
        flat + short * (settings.para_to_direct * para + direct) / (settings.para_to_direct + 1) + ortho * slow
    )


def _variance(axis: Axis, spectrum: Spectrum, signal: np.ndarray) -> np.ndarray:
    """From a model, since a bin's own would give the bins that fell short more weight."""
    flat = spectrum.squares[axis.sideband].mean()
    excess = max(spectrum.squares[axis.core].sum() - flat * axis.core.sum(), 1e-9)
    per_event = excess / max(signal[axis.core].sum(), 1e-9)
    return np.asarray(
        max(flat, spectrum.squares.max() * 1e-6, per_event / len(signal)) + per_event * np.maximum(signal, 0)
    )


def fit_ortho(axis: Axis, spectrum: Spectrum, events: float) -> OrthoFit | None:
    """Three exponentials and flat randoms, under a Gaussian whose place and width are fitted too."""
    from scipy.optimize import least_squares

    shortest_ps = 1.5 * max(axis.settings.direct_ps, axis.settings.para_ps)
    longest_ps = axis.time_ps[-1] / 2
    low = np.array([-np.inf, 0, 0, shortest_ps, -2000, BIN_PS / 2])
    high = np.array([np.inf, np.inf, np.inf, longest_ps, 2000, 3 * axis.sigma_ps + 200])
    flat = spectrum.counts[axis.sideband].mean()
    start_ps = max(USUAL_ORTHO_PS, 1.5 * shortest_ps)
    values = np.array([flat, 0.7 * events, 0.3 * events, start_ps, 0, axis.sigma_ps])
    for _ in range(4):
        signal = _model(axis, values) - values[_FLAT]
        scale = (_variance(axis, spectrum, signal) + (_SHAPE_ERROR * signal) ** 2) ** -0.5
        found = least_squares(
            lambda trial, scale: (_model(axis, trial) - spectrum.counts) * scale,
            values,
            bounds=(low, high),
            x_scale=[max(abs(flat), 1), events, events, 1000, 100, 100],
            args=(scale,),
        )
        values = found.x
    influence = np.linalg.pinv(found.jac) * scale
    expected = _model(axis, values)
    variance = _variance(axis, spectrum, expected - values[_FLAT])
    ortho, lifetime = (
        Estimate(float(values[at]), float(np.sqrt(np.square(influence[at]) @ variance)), influence[at])
        for at in (_ORTHO, _LIFETIME)
    )
    is_inside = 1.02 * shortest_ps < lifetime.value < 0.98 * longest_ps
    is_there = ortho.value > max(_SIGNIFICANT_SIGMAS * ortho.error, LEAST_EVENTS, 0.01 * events)
    if not (is_inside and is_there and lifetime.error < _MOST_RELATIVE_ERROR * lifetime.value):
        return None
    return OrthoFit(lifetime, ortho, float(values[_SHIFT]), float(values[_WIDTH]), expected, variance)


def _moments(axis: Axis, variance: np.ndarray, lifetime_ps: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights for the bins that count the true events, and that sum their delays.

    In the core they assume no shape. Beyond it the randoms would drown a plain sum, so there they measure one
    exponential, and so also allow for what the window's end cuts off.
    """
    is_tail = axis.time_ps > axis.core_ps[1]
    start_ps = axis.time_ps[is_tail][0] - BIN_PS / 2
    shape = np.exp(-np.maximum(axis.time_ps - start_ps, 0) / lifetime_ps) * is_tail * BIN_PS / lifetime_ps
    tail = shape / variance / (shape**2 / variance).sum()
    return axis.without_flat(axis.core + tail), axis.without_flat(
        axis.core * axis.time_ps + tail * (start_ps + lifetime_ps)
    )


def analyse(axis: Axis, spectrum: Spectrum) -> Result:
    in_core = axis.without_flat(axis.core.astype(float))
    seen = Estimate(float(in_core @ spectrum.counts), spectrum.error(in_core), in_core)
    if seen.value < max(LEAST_EVENTS, _SIGNIFICANT_SIGMAS * seen.error):
        return Result(seen, reason="too few pairs come with a prompt gamma, beyond the randoms")
    early = axis.without_flat(1.0 * ((axis.time_ps < axis.core_ps[0]) & ~axis.sideband))
    if abs(early @ spectrum.counts) > max(_SIGNIFICANT_SIGMAS * spectrum.error(early), 0.005 * seen.value):
        return Result(seen, reason=NOT_FLAT)
    ortho = fit_ortho(axis, spectrum, seen.value)
    lifetime_ps = ortho.lifetime_ps.value if ortho else USUAL_ORTHO_PS
    usual = seen.value * (0.7 * axis.exponential(axis.settings.direct_ps) + 0.3 * axis.exponential(lifetime_ps))
    variance = ortho.variance if ortho else _variance(axis, spectrum, usual)

    def mean_at(trial_ps: float) -> float:
        count, moment = _moments(axis, variance, trial_ps)
        return float(moment @ spectrum.counts / (count @ spectrum.counts))

    (count, moment) = _moments(axis, variance, lifetime_ps)
    mean_ps = mean_at(lifetime_ps)
    events = Estimate(float(count @ spectrum.counts), spectrum.error(count), count)
    influence = (moment - mean_ps * count) / events.value
    if ortho:
        influence = influence + (mean_at(lifetime_ps + 1) - mean_ps) * ortho.lifetime_ps.influence
    mean = Estimate(mean_ps, spectrum.error(influence), influence)
    return Result(events, mean, ortho, None if ortho else _why_no_lifetime(axis, spectrum, events))


def _why_no_lifetime(axis: Axis, spectrum: Spectrum, events: Estimate) -> str:
    """A tenth of ortho-positronium would have shown, or it would not."""
    tail = events.influence - axis.without_flat(axis.core.astype(float))
    hidden = 0.1 * events.value * tail @ axis.exponential(USUAL_ORTHO_PS)
    if hidden > tail @ spectrum.counts + 2 * max(spectrum.error(tail), 1.0):
        return "the delays have no slow part, so there is no ortho-positronium to measure"
    return "there are too few events to measure the ortho-positronium lifetime"


def misfit_sigmas(axis: Axis, spectrum: Spectrum, fit: OrthoFit) -> float:
    """How far the tail lies from the fit, in stretches of a nanosecond, beyond noise and a few percent."""
    stretch = np.clip(axis.time_ps // 1000, 0, 12).astype(np.int64)
    off, variance, signal = (
        np.bincount(stretch, values)[1:]
        for values in (spectrum.counts - fit.expected, fit.variance, fit.expected - fit.expected[0])
    )
    return float(np.abs(off / np.sqrt(variance + (2 * _SHAPE_ERROR * signal) ** 2)).max())
