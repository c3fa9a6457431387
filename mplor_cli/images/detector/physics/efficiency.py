"""The detector's efficiency from the data: singles go as its first power, doubles as its second, triples as its third.

Images that were made for the wrong efficiency still give the measured coincidences, but not the measured singles.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.images.detector.physics.axial import axial_profile
from mplor_cli.physics.detector.summary import BIN_KEV, ENERGY_BINS, spectrum_of
from mplor_cli.physics.response import energy_sigma_kev, in_energy_window
from mplor_cli.setup.config.schema import Coincide, Resolution
from mplor_cli.setup.isotopes import HIGH_LINE_KEV, Isotope

_MOST_SINGLES = 5  # of one decay, in each of the two kinds
#: Depths that are simulated. They span those of PET crystals.
DEPTHS_MM = (7.0, 15.0, 32.0)
#: The share by which our Monte Carlo's singles for each coincidence may differ from GATE's.
SINGLES_ERROR = 0.015
#: The data fix the efficiency at 511 keV, but hardly whether less crystal or lost singles lower it. These say which to
#: believe: a depth is mostly right to a tenth but may be a wild guess, and an efficiency is seldom stated.
_DEPTH_DOUBT = 0.1
_EFFICIENCY_DOUBT = 0.3
#: The share by which our Monte Carlo may be off in each 50 keV of a spectrum. Below the annihilation peak it is more,
#: since it has no housings to scatter in, and the threshold may be known only roughly.
_SHAPE_ERROR = 0.03
_LOW_SHAPE_ERROR = 0.1
_LOW_KEV = 450.0
_EFFICIENCIES = np.geomspace(0.2, 1, 162)  # in steps of 1%
_PEAK_BINS = 25
_LEAST_POWER = 0.1  # of a closure that says next to nothing, which keeps the errors finite
_LEAST_MISFIT = 0.02  # the share of a spectrum that our Monte Carlo may put in the wrong place


class Yield(NamedTuple):
    """What one tracer's image gives in a detector that loses no single to its overall efficiency."""

    decays: np.ndarray  # [i, j]: those with i singles that can be in a double, and j more that can be in a triple
    spectrum: np.ndarray
    along: np.ndarray  # the singles' axial profile

    def events(self, event_class: str, efficiency: float) -> float:
        """The doubles or the triples, if this share of the singles is kept."""
        from scipy.special import comb

        own, other = np.indices(self.decays.shape)
        size, ways = (2, comb(own, 2)) if event_class == "doubles" else (3, comb(own + other, 3))
        return float(
            (self.decays * ways * (1 - efficiency) ** np.maximum(own + other - size, 0)).sum() * efficiency**size
        )


def yield_of(singles: Table, settings: Coincide, doubles_kev: tuple[float, float], length_mm: float) -> Yield:
    """The counts of simulated singles, which come decay by decay."""
    decay = np.cumsum(np.diff(singles["eventID"], prepend=-1) != 0)
    energy_mev = singles["energy"]
    in_group = in_energy_window(energy_mev, settings.energy_window_kev)
    in_double = in_group & in_energy_window(energy_mev, settings.doubles_energy_window_kev)
    in_double &= in_energy_window(energy_mev, doubles_kev)
    own, other = (np.minimum(np.bincount(decay, kind)[1:], _MOST_SINGLES) for kind in (in_double, in_group ^ in_double))
    decays = np.bincount((own * (_MOST_SINGLES + 1) + other).astype(int), minlength=(_MOST_SINGLES + 1) ** 2)
    return Yield(
        decays.reshape(_MOST_SINGLES + 1, -1), spectrum_of(energy_mev), axial_profile(singles["globalPosZ"], length_mm)
    )


def counted_band(isotope: Isotope | None, resolution: Resolution, high_kev: float, has_doubles: bool) -> np.ndarray:
    """The bins of a spectrum whose singles the imaged tracers account for.

    With doubles that is the annihilation peak, to three sigma and 10 keV more, so that a resolution that is a little
    off does not matter. Triples alone account for the gamma's singles, unless its line is near that peak or cut off.
    """
    energy_kev = (np.arange(ENERGY_BINS) + 0.5) * BIN_KEV
    half_kev = 3 * energy_sigma_kev(ANNIHILATION_KEV, resolution) + 10
    if has_doubles:
        return np.asarray(np.abs(energy_kev - ANNIHILATION_KEV) < half_kev)
    line_kev = isotope.main_line_kev if isotope and isotope.lines else math.inf
    # From 700 keV on there are hardly any sums of an annihilation photon and its scattered partner.
    return np.asarray((energy_kev > max(ANNIHILATION_KEV + half_kev, 700)) & (HIGH_LINE_KEV < line_kev < high_kev))


def predicted(yields: Sequence[Yield], efficiency: float, events: Mapping[str, float]) -> np.ndarray:
    """The spectrum of these tracers, in the amounts that give each class's `events`.

    No amount is below zero. In a far too poor detector the triples' tracer alone would give too many doubles, and a
    negative amount of the other would then give the right singles by chance.
    """
    matrix = [[one.events(event_class, efficiency) for one in yields] for event_class in events]
    amounts = efficiency * np.maximum(np.linalg.lstsq(matrix, list(events.values()))[0], 0)
    return np.asarray(amounts @ [one.spectrum for one in yields])


def misplaced(measured: np.ndarray, expected: np.ndarray) -> float:
    """The share of the measured counts that would have to change bins for two shapes to agree, beyond their noise."""
    expected = expected * measured.sum() / max(expected.sum(), 1e-30)
    return float(np.maximum(np.abs(measured - expected) - 2 * np.sqrt(expected), 0).sum() / 2 / max(measured.sum(), 1))


def decomposed(spectra: Sequence[np.ndarray], measured: np.ndarray) -> tuple[np.ndarray, float]:
    """The amounts of some spectra that best give a measured one, and the share of it that is still `misplaced`.

    It joins bins to about a peak's width, in which a resolution that is a little off does not show.
    """
    from scipy.optimize import nnls

    *parts, whole = map(_coarse, (*spectra, measured))
    weights = 1 / np.sqrt(whole + whole.mean())
    amounts = nnls(np.transpose(parts * weights), whole * weights)[0]
    return amounts, misplaced(whole, amounts @ parts)


def amount_of(other: np.ndarray, tracers: Sequence[np.ndarray], measured: np.ndarray) -> float:
    """How many times a measured spectrum holds another source's, beside the tracers'.

    It is zero unless that explains most of the misfit, and is within a factor of three of the source as it is given.
    """
    without = decomposed(tracers, measured)[1]
    (amounts, with_it) = decomposed([other, *tracers], measured)
    return float(amounts[0]) if without > max(_LEAST_MISFIT, 2 * with_it) and 1 / 3 < amounts[0] < 3 else 0.0


class DetectorFit(NamedTuple):
    cost: float  # as chi-squared
    depth_mm: float
    efficiency: float
    closure: float  # the predicted singles over the measured ones


def _coarse(spectrum: np.ndarray) -> np.ndarray:
    """A spectrum in bins of about a peak's width."""
    return np.asarray(spectrum.reshape(-1, _PEAK_BINS).sum(axis=1))


def _distortions(spectrum: np.ndarray) -> list[np.ndarray]:
    """How a spectrum changes with its gain, and with a resolution that goes as the energy or as its root."""
    from scipy.ndimage import gaussian_filter1d

    energy = (np.arange(ENERGY_BINS) + 0.5) * BIN_KEV / ANNIHILATION_KEV
    smoothing_bins = _PEAK_BINS / 4
    return [
        gaussian_filter1d(spectrum * energy**power, smoothing_bins, order=order)
        for power, order in ((1, 1), (1, 2), (2, 2))
    ]


class MeasuredSingles(NamedTuple):
    """What a detector is fitted to."""

    events: Mapping[str, float]  # of each class, as `Yield.events` counts them
    spectrum: np.ndarray
    variance: np.ndarray  # of the spectrum
    counted: np.ndarray  # its bins that the closure counts
    noise: float  # relative, of the singles for each coincidence

    def closure(self, yields: Sequence[Yield], efficiency: float) -> float:
        """The singles that these tracers would give with the measured coincidences, over the measured singles."""
        singles = predicted(yields, efficiency, self.events)[self.counted].sum()
        return max(float(singles / max(self.spectrum[self.counted].sum(), 1)), 1e-3)

    def closure_power(self, yields: Sequence[Yield], efficiency: float) -> float:
        """The `closure` goes as this power of the true efficiency.

        A double has one photon more than a single, so it is about 1. Triples alone are held against the gamma's
        singles, and have two more. It is less if the second tracer has many gammas in the annihilation peak, as Zr-89
        has: a poor detector then passes for more of that tracer, whose singles make up for the lost ones.
        """
        step = 0.95
        power = math.log(self.closure(yields, efficiency) / self.closure(yields, step * efficiency)) / math.log(step)
        return max(power, _LEAST_POWER)

    def shape_misfit(self, yields: Sequence[Yield]) -> np.ndarray:
        """By how many errors each coarse bin of the spectrum differs from the best mixture of the tracers'.

        The gain and the resolution are free too, so that only the heights of the peaks and the continua count.
        """
        measured = _coarse(self.spectrum)
        edges_kev = np.arange(len(measured)) * _PEAK_BINS * BIN_KEV
        share = np.where(edges_kev < _LOW_KEV, _LOW_SHAPE_ERROR, _SHAPE_ERROR)
        # A simulation is about as noisy as the sample. A bin at a threshold or in a tail says little.
        faint = 0.01 * np.median(measured[measured > 0]) if measured.any() else 0.0
        error = np.sqrt(2 * _coarse(self.variance) + (share * measured) ** 2 + faint**2 + 1)
        shapes = [*(one.spectrum for one in yields), *_distortions(self.spectrum)]
        basis = np.transpose([_coarse(shape) / max(np.abs(shape).sum(), 1e-30) / error for shape in shapes])
        amounts = np.linalg.lstsq(basis, measured / error)[0]
        return np.asarray((basis @ amounts - measured / error)[measured > 10 * faint])

    def misfits(self, yields: Sequence[Yield]) -> np.ndarray:
        """The log of the singles' closure for each of _EFFICIENCIES, and then the `shape_misfit`."""
        closures = [self.closure(yields, one) for one in _EFFICIENCIES.tolist()]
        return np.append(np.log(closures), self.shape_misfit(yields))


class DepthScan(NamedTuple):
    """The `Measured.misfits` of one material and cover, as parabolas in the log of the crystals' depth."""

    coefficients: np.ndarray  # (3, misfits), the highest power first

    @classmethod
    def of(cls, by_depth: Sequence[Sequence[Yield]], measured: MeasuredSingles) -> Self:
        """`by_depth` has the yields at DEPTHS_MM."""
        return cls(np.polyfit(np.log(DEPTHS_MM), [measured.misfits(yields) for yields in by_depth], 2))

    def at(self, depths_mm: np.ndarray) -> np.ndarray:
        return np.asarray(np.vander(np.log(depths_mm), 3) @ self.coefficients)

    def through(self, depth_mm: float, misfits: np.ndarray) -> Self:
        """The same parabolas, moved to meet the misfits of a longer simulation at one depth."""
        coefficients = self.coefficients.copy()
        coefficients[-1] += misfits - self.at(np.array([depth_mm]))[0]
        return type(self)(coefficients)

    @property
    def least_misfit(self) -> float:
        """The mean square of the shape's misfit, at the depth that fits it best."""
        shape = self.at(np.geomspace(DEPTHS_MM[0], DEPTHS_MM[-1], 30))[:, len(_EFFICIENCIES) :]
        return float(np.square(shape).sum(axis=1).min() / max(shape.shape[1], 1))

    def best_fit(self, stated_mm: float, stated_efficiency: float, misfit_scale: float = 1.0) -> DetectorFit:
        """The depth and the efficiency that best give the singles. The shape's chi-squared is over `misfit_scale`."""
        lowest, highest = np.log(np.divide([min(DEPTHS_MM[0], stated_mm), max(DEPTHS_MM[-1], stated_mm)], stated_mm))
        log_depths = np.arange(round(100 * lowest), round(100 * highest) + 1) / 100
        log_closure, shape = np.split(self.at(stated_mm * np.exp(log_depths)), [len(_EFFICIENCIES)], axis=1)
        by_depth = np.square(shape).sum(axis=1) / misfit_scale + 2 * np.log1p((log_depths / _DEPTH_DOUBT) ** 2)
        by_efficiency = (np.log(_EFFICIENCIES / stated_efficiency) / _EFFICIENCY_DOUBT) ** 2
        # The singles are held more tightly than they are known, since an error in them should not pull the rest.
        cost = (4 * log_closure / SINGLES_ERROR) ** 2 + by_depth[:, None] + by_efficiency
        depth, best = np.unravel_index(np.argmin(cost), cost.shape)
        depth_mm = stated_mm * math.exp(log_depths[depth])
        return DetectorFit(
            float(cost[depth, best]), depth_mm, float(_EFFICIENCIES[best]), math.exp(log_closure[depth, best])
        )


def log_triples(by_depth: Sequence[Yield], fit: DetectorFit) -> float:
    """The log of one tracer's triples for each decay in a fitted detector. `by_depth` has its yields at DEPTHS_MM."""
    logs = [math.log(max(one.events("triples", fit.efficiency), 1e-30)) for one in by_depth]
    return float(np.polyval(np.polyfit(np.log(DEPTHS_MM), logs, 2), math.log(fit.depth_mm)))


def spread_among(values: Sequence[float], costs: Sequence[float]) -> float:
    """How far the values of rival fits lie from that of the best, as a root mean square by their likelihoods."""
    weights = np.exp((min(costs) - np.array(costs)) / 2)
    return float(np.sqrt(np.average((np.array(values) - values[int(np.argmin(costs))]) ** 2, weights=weights)))
