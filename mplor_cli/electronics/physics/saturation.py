"""Find the energy scale of a spectrum of charges, from the annihilation peak and the gammas' lines."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA
from mplor_cli.events.singles.channels.constants import charge_of, energy_kev_of
from mplor_cli.physics.spectra import blur_into_bins, continua, gamma_lines
from mplor_cli.setup.isotopes import Isotope

_DEPOSIT_KEV = np.arange(300.0, 3400.0, 10.0)
#: A scintillator may give a few percent more light for each keV at a higher energy. A pulse's width bends the most.
LEAST_SATURATION_PER_KEV = -1e-4
_MOST_SATURATION_PER_KEV = 4.5e-3
#: Lines below this lie under the fit's start.
_FROM_KEV = 450.0
#: Many digitizers stop at 1,500 keV, so a line near or above that may be missing.
_SURE_KEV = 1450.0
_LEAST_LINE_SHARE = 0.03
#: The half-width of the humps that make up a smooth continuum, over their energy. No peak is as wide.
_HUMP = 0.3
#: The continua's rough shapes are good to this share of a bin's count.
_ROUGHNESS = 0.03
#: The span of a peak that fixes its place. Scatter lies below it.
_PEAK_SIGMAS = (-2.0, 3.5)
#: In chi-squared: a line that is plainly there.
_EVIDENCE = 60.0


class EnergyScale(NamedTuple):
    """The charge of 511 keV and the curve through it. The peaks' widths grow as the energy to this power."""

    peak: float
    saturation_per_kev: float
    fwhm_percent: float
    power: float = 0.5

    @property
    def gain_per_kev(self) -> float:
        return float(self.peak / charge_of(ANNIHILATION_KEV, self.saturation_per_kev))

    def energy_kev(self, charge: np.ndarray) -> np.ndarray:
        return energy_kev_of(charge / self.gain_per_kev, self.saturation_per_kev)

    def sigma_kev(self, energy_kev: np.ndarray) -> np.ndarray:
        return (
            self.fwhm_percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV * (energy_kev / ANNIHILATION_KEV) ** self.power
        )


def tied_lines(emitters: Sequence[Isotope]) -> list[dict[float, float]]:
    """Sets of lines whose heights are tied to each other, with or without a positron. Each maps energies to weights."""
    found: list[dict[float, float]] = []
    for isotope in emitters:
        chances: dict[float, float] = defaultdict(float)
        weights: dict[float, float] = defaultdict(float)
        for line in gamma_lines(isotope):
            chances[line.energy_kev] += line.per_decay
            weights[line.energy_kev] += line.peak_weight
        least = _LEAST_LINE_SHARE * max(chances.values())
        strong = {kev: weights[kev] for kev, chance in chances.items() if chance > least and _FROM_KEV < kev < 3300}
        found += [{kev: weight for kev, weight in strong.items() if kev < _SURE_KEV}]
        found += [{kev: weight} for kev, weight in strong.items() if kev >= _SURE_KEV]
    return [lines for lines in found if lines]


class _Fit:
    """A spectrum as a sum of peaks and continua. Their amounts are solved for under each trial scale."""

    def __init__(self, edges: np.ndarray, counts: np.ndarray, lines: Sequence[dict[float, float]], peaks: bool) -> None:
        self._edges = edges
        self._counts = counts
        self._weight = 1 / np.sqrt(counts + 1 + (_ROUGHNESS * counts) ** 2)
        at = _DEPOSIT_KEV
        humps = [np.maximum(1 - np.abs(np.log(at / middle)) / _HUMP, 0) for middle in np.geomspace(330, 3400, 17)]
        smooth = [*humps, at < ANNIHILATION_KEV]
        smooth += [shape for own in lines for shape in continua(own, at)]
        tied = [{ANNIHILATION_KEV: 1.0}, *(lines if peaks else ())]
        lines_kev = [kev for own in tied for kev in own]
        self._at_kev = np.r_[at, lines_kev]
        deposits = np.zeros((len(smooth) + len(tied), len(self._at_kev)))
        deposits[: len(smooth), : len(at)] = smooth
        deposits[len(smooth) :, len(at) :] = [[own.get(kev, 0) for kev in lines_kev] for own in tied]
        self._deposits = deposits / np.maximum(deposits.sum(axis=1, keepdims=True), 1e-300)

    def narrow(self, scale: EnergyScale) -> None:
        """Keep only the bins near the peaks, so that the continua's errors cannot move them."""
        lines_kev = self._at_kev[len(_DEPOSIT_KEV) :]
        sigmas = (scale.energy_kev(self._edges[1:, None]) - lines_kev) / scale.sigma_kev(lines_kev)
        self._weight *= ((sigmas > _PEAK_SIGMAS[0]) & (sigmas < _PEAK_SIGMAS[1])).any(axis=1)

    def chi_squared(self, scale: EnergyScale) -> float:
        from scipy.optimize import nnls

        blur = blur_into_bins(self._at_kev, scale.sigma_kev(self._at_kev), scale.energy_kev(self._edges))
        shapes = self._deposits @ blur
        shapes = shapes[shapes.sum(axis=1) > 1e-3]
        return float(nnls((shapes * self._weight).T, self._counts * self._weight, maxiter=2000)[1] ** 2)

    def best(self, start: EnergyScale, bends: bool) -> tuple[EnergyScale, float]:
        from scipy.optimize import minimize

        def scale_at(x: np.ndarray) -> EnergyScale:
            saturation = np.clip(
                start.saturation_per_kev + bends * x[1] * 1e-4, LEAST_SATURATION_PER_KEV, _MOST_SATURATION_PER_KEV
            )
            fwhm = np.clip(start.fwhm_percent * np.exp(0.15 * x[2]), 2, 60)
            return EnergyScale(
                start.peak * np.exp(0.01 * x[0]),
                float(saturation),
                float(fwhm),
                float(np.clip(start.power + 0.15 * x[3], 0.3, 1.1)),
            )

        options = {"initial_simplex": np.vstack([np.zeros(4), np.eye(4)]), "xatol": 0.02, "fatol": 0.1, "maxfev": 300}
        result = minimize(lambda x: self.chi_squared(scale_at(x)), np.zeros(4), method="Nelder-Mead", options=options)
        return scale_at(result.x), float(result.fun)


def _window(edges: np.ndarray, counts: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The bins between two charges, joined until they number at most 200."""
    first, last = np.searchsorted(edges, [low, high]).clip(0, len(counts)).tolist()
    step = max(-(-(last - first) // 200), 1)
    return edges[first : last + 1 : step], np.diff(np.r_[0, np.cumsum(counts)][first : last + 1 : step])


def peak_sigma(edges: np.ndarray, counts: np.ndarray, peak: float) -> float:
    """A peak's relative width, from where it has fallen to half on its steeper side."""
    from scipy.ndimage import gaussian_filter1d

    smooth = gaussian_filter1d(counts.astype(float), 2)
    at = min(int(np.searchsorted(edges, peak)), len(counts) - 1)
    bins = min(int(np.argmax(np.r_[side < smooth[at] / 2, True])) for side in (smooth[at:], smooth[at::-1]))
    return float(max(bins, 1) * np.log(edges[1] / edges[0]) / (FWHM_PER_SIGMA / 2))


def scale_of(
    edges: np.ndarray, counts: np.ndarray, peak: float, emitters: Sequence[Isotope]
) -> tuple[EnergyScale, bool]:
    """The scale, and whether it rests on a gamma's line. `peak` is roughly the charge of 511 keV.

    The bins are of equal ratio. With no line the scale is straight.
    """
    sigma = peak_sigma(edges, counts, peak)

    def start(saturation_per_kev: float) -> EnergyScale:
        steepness = np.log(charge_of(511.5, saturation_per_kev) / charge_of(510.5, saturation_per_kev)) * 511
        return EnergyScale(peak, saturation_per_kev, float(np.clip(100 * FWHM_PER_SIGMA * sigma / steepness, 2, 60)))

    low = peak * np.exp(-2.2 * sigma)
    if lines := tied_lines(emitters):
        top = edges[min(np.searchsorted(np.cumsum(counts), (1 - 2e-5) * counts.sum()) + 8, len(counts))]
        window = _window(edges, counts, low, max(top, peak * np.exp(4 * sigma)))
        fit = _Fit(*window, lines, peaks=True)
        trials = np.r_[np.arange(LEAST_SATURATION_PER_KEV, 1e-3, 5e-5), np.arange(1e-3, _MOST_SATURATION_PER_KEV, 1e-4)]
        scale, chi_squared = fit.best(min(map(start, trials), key=fit.chi_squared), bends=True)
        if _Fit(*window, lines, peaks=False).best(scale, bends=True)[1] > 1.5 * chi_squared + _EVIDENCE:
            fit.narrow(scale)
            return fit.best(scale, bends=True)[0], True
    near = _Fit(*_window(edges, counts, low, peak * np.exp(2.5 * sigma)), [], peaks=False)
    return near.best(start(0.0), bends=False)[0], False
