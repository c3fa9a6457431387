"""Find the energy scale of a spectrum of charges, from the annihilation peak and the gammas' lines."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA
from mplor_cli.events.singles.channels.constants import charge_of, energy_kev_of
from mplor_cli.physics.spectra import blur_into_bins, continua, gamma_lines
from mplor_cli.setup.isotopes import Isotope

#: The deposited energies at which the continua are modelled.
_DEPOSIT_KEV = np.arange(300.0, 3400.0, 10.0)
#: The least saturation. A scintillator may give a few percent more light for each keV at a higher energy.
LEAST_SATURATION_PER_KEV = -1e-4
#: The most saturation. A pulse's width bends the most.
_MOST_SATURATION_PER_KEV = 4.5e-3
#: The fitted FWHM at 511 keV stays within these.
_FWHM_LIMITS_PERCENT = (2, 60)
#: The power by which the peaks' widths grow with the energy stays within these.
_POWER_LIMITS = (0.3, 1.1)
#: The fitted spectrum has at most this many bins.
_MOST_BINS = 200
#: Lines below this lie under the fit's start.
_FROM_KEV = 450.0
#: Lines above this are left out too.
_UP_TO_KEV = 3300
#: Many digitizers stop at 1,500 keV, so a line near or above that may be missing.
_SURE_KEV = 1450.0
#: A line is modelled if it is emitted this often, relative to the isotope's strongest.
_LEAST_LINE_SHARE = 0.03
#: The half-width of the humps that make up a smooth continuum, over their energy. No peak is as wide.
_HUMP = 0.3
#: The continua's rough shapes are good to this share of a bin's count.
_ROUGHNESS = 0.03
#: The span of a peak that fixes its place. Scatter lies below it.
_PEAK_SIGMAS = (-2.0, 3.5)
#: The gammas' lines are plainly there if leaving out their peaks multiplies chi-squared by this, and adds `_EVIDENCE`.
_EVIDENCE_FACTOR = 1.5
#: In chi-squared: see `_EVIDENCE_FACTOR`.
_EVIDENCE = 60.0


class EnergyScale(NamedTuple):
    """How one channel's charge and its resolution depend on the energy."""

    peak: float  # the charge of 511 keV
    saturation_per_kev: float  # bends the curve through that point
    fwhm_percent: float  # at 511 keV
    power: float = 0.5  # the peaks' widths grow as the energy to this power

    @property
    def gain_per_kev(self) -> float:
        """The charge for each keV, at low energies."""
        return float(self.peak / charge_of(ANNIHILATION_KEV, self.saturation_per_kev))

    def energy_kev(self, charge: np.ndarray) -> np.ndarray:
        """The energies that give these charges."""
        return energy_kev_of(charge / self.gain_per_kev, self.saturation_per_kev)

    def sigma_kev(self, energy_kev: np.ndarray) -> np.ndarray:
        """The standard deviation of a peak at each of these energies."""
        annihilation_sigma_kev = self.fwhm_percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV
        return annihilation_sigma_kev * (energy_kev / ANNIHILATION_KEV) ** self.power


def tied_lines(emitters: Sequence[Isotope]) -> list[dict[float, float]]:
    """Sets of gamma lines whose heights are tied to each other. Each maps energies in keV to weights.

    An emitter's strong lines, with or without a positron, make one set. But one that may be missing is a set by itself.
    """
    line_sets: list[dict[float, float]] = []
    for isotope in emitters:
        per_decay: dict[float, float] = defaultdict(float)
        weights: dict[float, float] = defaultdict(float)
        for line in gamma_lines(isotope):
            per_decay[line.energy_kev] += line.per_decay
            weights[line.energy_kev] += line.peak_weight
        least = _LEAST_LINE_SHARE * max(per_decay.values())
        strong_kev = [kev for kev in per_decay if per_decay[kev] > least and _FROM_KEV < kev < _UP_TO_KEV]
        line_sets.append({kev: weights[kev] for kev in strong_kev if kev < _SURE_KEV})
        line_sets += [{kev: weights[kev]} for kev in strong_kev if kev >= _SURE_KEV]
    return [lines for lines in line_sets if lines]


def _smooth_shapes(line_sets: Sequence[dict[float, float]]) -> list[np.ndarray]:
    """The shapes over `_DEPOSIT_KEV` that have no peak: broad humps, a step below 511 keV, and the lines' continua."""
    shapes = []
    for middle_kev in np.geomspace(330, 3400, 17):
        shapes.append(np.maximum(1 - np.abs(np.log(_DEPOSIT_KEV / middle_kev)) / _HUMP, 0))
    shapes.append(_DEPOSIT_KEV < ANNIHILATION_KEV)
    for lines in line_sets:
        shapes.extend(continua(lines, _DEPOSIT_KEV))
    return shapes


class _SpectrumFit:
    """A spectrum of charges as a sum of peaks and continua. Their amounts are solved for under each trial scale.

    The annihilation peak and the gammas' continua are always among them. The gammas' peaks may be left out.
    """

    def __init__(
        self, edges: np.ndarray, counts: np.ndarray, line_sets: Sequence[dict[float, float]], gamma_peaks: bool
    ) -> None:
        self._edges = edges
        self._counts = counts
        self._weight = 1 / np.sqrt(counts + 1 + (_ROUGHNESS * counts) ** 2)
        smooth = _smooth_shapes(line_sets)
        peak_sets = [{ANNIHILATION_KEV: 1.0}]
        if gamma_peaks:
            peak_sets += line_sets
        lines_kev = [kev for lines in peak_sets for kev in lines]
        peaks = [[lines.get(kev, 0) for kev in lines_kev] for lines in peak_sets]

        # A row for each shape. The columns are the continua's energies, and then the lines'.
        self._deposit_kev = np.r_[_DEPOSIT_KEV, lines_kev]
        deposits = np.zeros((len(smooth) + len(peaks), len(self._deposit_kev)))
        deposits[: len(smooth), : len(_DEPOSIT_KEV)] = smooth
        deposits[len(smooth) :, len(_DEPOSIT_KEV) :] = peaks
        self._deposits = deposits / np.maximum(deposits.sum(axis=1, keepdims=True), 1e-300)

    def narrow(self, scale: EnergyScale) -> None:
        """Keep only the bins near the peaks, so that the continua's errors cannot move them."""
        lines_kev = self._deposit_kev[len(_DEPOSIT_KEV) :]
        sigmas = (scale.energy_kev(self._edges[1:, None]) - lines_kev) / scale.sigma_kev(lines_kev)  # (bins, lines)
        lowest, highest = _PEAK_SIGMAS
        self._weight *= ((sigmas > lowest) & (sigmas < highest)).any(axis=1)

    def chi_squared(self, scale: EnergyScale) -> float:
        """The misfit under this scale, with the best amounts that are not negative."""
        from scipy.optimize import nnls

        blur = blur_into_bins(self._deposit_kev, scale.sigma_kev(self._deposit_kev), scale.energy_kev(self._edges))
        shapes = self._deposits @ blur
        shapes = shapes[shapes.sum(axis=1) > 1e-3]  # those that reach into the bins
        _, misfit = nnls((shapes * self._weight).T, self._counts * self._weight, maxiter=2000)
        return float(misfit**2)

    def best(self, start: EnergyScale, fits_saturation: bool) -> tuple[EnergyScale, float]:
        """The scale that fits best, searched for from `start`, and its chi-squared."""
        from scipy.optimize import minimize

        def scale_at(steps: np.ndarray) -> EnergyScale:
            """The scale some steps from the start. The factors here are the sizes of the search's first steps."""
            peak_steps, saturation_steps, fwhm_steps, power_steps = steps
            saturation_per_kev = start.saturation_per_kev
            if fits_saturation:
                saturation_per_kev = saturation_per_kev + saturation_steps * 1e-4
            return EnergyScale(
                start.peak * np.exp(0.01 * peak_steps),
                float(np.clip(saturation_per_kev, LEAST_SATURATION_PER_KEV, _MOST_SATURATION_PER_KEV)),
                float(np.clip(start.fwhm_percent * np.exp(0.15 * fwhm_steps), *_FWHM_LIMITS_PERCENT)),
                float(np.clip(start.power + 0.15 * power_steps, *_POWER_LIMITS)),
            )

        options = {"initial_simplex": np.vstack([np.zeros(4), np.eye(4)]), "xatol": 0.02, "fatol": 0.1, "maxfev": 300}
        result = minimize(lambda x: self.chi_squared(scale_at(x)), np.zeros(4), method="Nelder-Mead", options=options)
        return scale_at(result.x), float(result.fun)


def _window(edges: np.ndarray, counts: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The edges and counts of the bins between two charges, joined until they number at most `_MOST_BINS`."""
    first, last = np.searchsorted(edges, [low, high]).clip(0, len(counts)).tolist()
    step = max(math.ceil((last - first) / _MOST_BINS), 1)
    remaining = slice(first, last + 1, step)
    counts_below_edge = np.r_[0, np.cumsum(counts)]
    return edges[remaining], np.diff(counts_below_edge[remaining])


def peak_sigma(edges: np.ndarray, counts: np.ndarray, peak: float) -> float:
    """A peak's sigma over its charge, from where it has fallen to half on its steeper side.

    The bins are of equal ratio, and `peak` is the peak's charge.
    """
    from scipy.ndimage import gaussian_filter1d

    smooth = gaussian_filter1d(counts.astype(float), 2)
    top = min(int(np.searchsorted(edges, peak)), len(counts) - 1)
    half_widths = []
    for side in (smooth[top:], smooth[top::-1]):
        has_fallen = np.r_[side < smooth[top] / 2, True]  # at the latest where the spectrum ends
        half_widths.append(int(np.argmax(has_fallen)))
    half_width_bins = max(min(half_widths), 1)
    return float(half_width_bins * np.log(edges[1] / edges[0]) / (FWHM_PER_SIGMA / 2))


def _first_scale(peak: float, sigma: float, saturation_per_kev: float) -> EnergyScale:
    """The scale with this saturation whose annihilation peak has this charge, and this relative sigma in charge."""
    # d log(charge) / d log(energy) at 511 keV. Saturation makes a peak narrower in charge than it is in energy.
    steepness = np.log(charge_of(511.5, saturation_per_kev) / charge_of(510.5, saturation_per_kev)) * 511
    fwhm_percent = np.clip(100 * FWHM_PER_SIGMA * sigma / steepness, *_FWHM_LIMITS_PERCENT)
    return EnergyScale(peak, saturation_per_kev, float(fwhm_percent))


def scale_of(
    edges: np.ndarray, counts: np.ndarray, peak: float, emitters: Sequence[Isotope]
) -> tuple[EnergyScale, bool]:
    """Fit the energy scale to a spectrum of charges. Returns the scale, and whether it rests on a gamma's line.

    The bins are of equal ratio, and `peak` is roughly the charge of 511 keV. With no line the scale is straight.
    """
    sigma = peak_sigma(edges, counts, peak)
    low = peak * np.exp(-2.2 * sigma)
    if line_sets := tied_lines(emitters):
        # Fit to a little beyond the last of the counts, and at least across the annihilation peak.
        last_bin = np.searchsorted(np.cumsum(counts), (1 - 2e-5) * counts.sum())
        high = max(edges[min(last_bin + 8, len(counts))], peak * np.exp(4 * sigma))
        wide_edges, wide_counts = _window(edges, counts, low, high)
        fit = _SpectrumFit(wide_edges, wide_counts, line_sets, gamma_peaks=True)
        trials = np.r_[np.arange(LEAST_SATURATION_PER_KEV, 1e-3, 5e-5), np.arange(1e-3, _MOST_SATURATION_PER_KEV, 1e-4)]
        starts = [_first_scale(peak, sigma, saturation_per_kev) for saturation_per_kev in trials]
        scale, chi_squared = fit.best(min(starts, key=fit.chi_squared), fits_saturation=True)

        fit_without_lines = _SpectrumFit(wide_edges, wide_counts, line_sets, gamma_peaks=False)
        _, chi_squared_without = fit_without_lines.best(scale, fits_saturation=True)
        if chi_squared_without > _EVIDENCE_FACTOR * chi_squared + _EVIDENCE:
            fit.narrow(scale)
            scale, _ = fit.best(scale, fits_saturation=True)
            return scale, True

    peak_edges, peak_counts = _window(edges, counts, low, peak * np.exp(2.5 * sigma))
    peak_fit = _SpectrumFit(peak_edges, peak_counts, [], gamma_peaks=False)
    scale, _ = peak_fit.best(_first_scale(peak, sigma, 0.0), fits_saturation=False)
    return scale, False
