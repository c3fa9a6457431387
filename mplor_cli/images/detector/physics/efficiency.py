"""The detector's efficiency from the data: singles go as its first power, doubles as its second, triples as its third.

Images that were made for the wrong efficiency still give the measured coincidences, but not the measured singles. The
singles' closure is the singles that they predict, over the measured ones. A spectrum has ENERGY_BINS bins of BIN_KEV.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.images.detector.physics.axial import axial_profile
from mplor_cli.physics.detector.summary import BIN_KEV, ENERGY_BINS, spectrum_of
from mplor_cli.physics.response import energy_sigma_kev, in_energy_window
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.isotopes import HIGH_LINE_KEV, Isotope

#: The class of the triples, for `Yield.events`, if each larger group gives one too.
THREE_OR_MORE = "three or more"
#: One decay's singles are counted up to this number, in each of the two kinds of `Yield.decays`.
_MOST_SINGLES = 5
#: The share by which our Monte Carlo's singles for each coincidence may differ from GATE's.
SINGLES_ERROR = 0.015
#: The share by which our Monte Carlo may be off in each 50 keV of a spectrum.
_SHAPE_ERROR = 0.03
#: The same below the annihilation peak. It has no housings to scatter in, and the threshold may be known only roughly.
_LOW_SHAPE_ERROR = 0.1
#: Below this energy the larger of those errors holds.
_LOW_KEV = 450.0
#: From this energy on there are hardly any sums of an annihilation photon and its scattered partner.
_ABOVE_SUMS_KEV = 700
#: The bins of a spectrum that make up about a peak's width.
_PEAK_BINS = 25
#: The `closure_power` of a closure that says next to nothing. It keeps the errors finite.
_LEAST_POWER = 0.1
#: The share of a spectrum that our Monte Carlo may put in the wrong place.
_LEAST_MISFIT = 0.02


class Yield(NamedTuple):
    """What one tracer's image gives in a detector that loses no single to its overall efficiency."""

    decays: np.ndarray  # [i, j]: those with i singles that can be in a double, and j more that can be in a triple
    spectrum: np.ndarray  # of the singles
    profile: np.ndarray  # the singles' axial profile

    def events(self, event_class: str, efficiency: float) -> float:
        """The number of doubles or of triples, if the detector records the share `efficiency` of the singles.

        A decay gives an event if just two, or three, of its singles are recorded and the rest are lost. The class
        `THREE_OR_MORE` takes the larger groups too.
        """
        from scipy.special import bdtrc, comb

        for_doubles, for_triples_only = np.indices(self.decays.shape)
        singles = for_doubles + for_triples_only
        if event_class == THREE_OR_MORE:
            return float((self.decays * bdtrc(2, np.maximum(singles, 2), efficiency)).sum())
        if event_class == "doubles":
            photons = 2
            ways = comb(for_doubles, photons)
        else:
            photons = 3
            ways = comb(singles, photons)
        rest_are_lost = (1 - efficiency) ** np.maximum(singles - photons, 0)
        return float((self.decays * ways * rest_are_lost).sum() * efficiency**photons)


def yield_of(singles: Table, settings: Coincide, doubles_kev: tuple[float, float], length_mm: float) -> Yield:
    """Count simulated singles, which must come decay by decay. `doubles_kev` is the window of the imaged doubles."""
    decay_number = np.cumsum(np.diff(singles["eventID"], prepend=-1) != 0)  # from 1
    energy_mev = singles["energy"]
    in_group = in_energy_window(energy_mev, settings.energy_window_kev)
    in_double = in_group & in_energy_window(energy_mev, settings.doubles_energy_window_kev)
    in_double &= in_energy_window(energy_mev, doubles_kev)

    def count_by_decay(is_counted: np.ndarray) -> np.ndarray:
        return np.minimum(np.bincount(decay_number, is_counted)[1:], _MOST_SINGLES)

    for_doubles = count_by_decay(in_double)
    for_triples_only = count_by_decay(in_group ^ in_double)
    side = _MOST_SINGLES + 1
    decays = np.bincount((for_doubles * side + for_triples_only).astype(int), minlength=side**2)
    return Yield(decays.reshape(side, -1), spectrum_of(energy_mev), axial_profile(singles["globalPosZ"], length_mm))


def counted_band(isotope: Isotope | None, resolution: Resolution, high_kev: float, has_doubles: bool) -> np.ndarray:
    """A mask of the bins of a spectrum whose singles the imaged tracers account for.

    With doubles that is the annihilation peak, to three sigma and 10 keV more, so that a resolution that is a little
    off does not matter. Triples alone account for the gamma's singles, unless its line is near that peak, or is cut off
    by the upper threshold `high_kev`.
    """
    energy_kev = (np.arange(ENERGY_BINS) + 0.5) * BIN_KEV
    half_width_kev = 3 * energy_sigma_kev(ANNIHILATION_KEV, resolution) + 10
    if has_doubles:
        return np.asarray(np.abs(energy_kev - ANNIHILATION_KEV) < half_width_kev)
    line_kev = isotope.main_line_kev if isotope and isotope.lines else math.inf
    has_clear_line = HIGH_LINE_KEV < line_kev < high_kev
    lowest_kev = max(ANNIHILATION_KEV + half_width_kev, _ABOVE_SUMS_KEV)
    return np.asarray((energy_kev > lowest_kev) & has_clear_line)


def misplaced(measured: np.ndarray, expected: np.ndarray) -> float:
    """The share of the measured counts that would have to change bins for two shapes to agree, beyond their noise."""
    expected = expected * measured.sum() / max(expected.sum(), 1e-30)
    beyond_noise = np.maximum(np.abs(measured - expected) - 2 * np.sqrt(expected), 0)
    return float(beyond_noise.sum() / 2 / max(measured.sum(), 1))  # a count that is misplaced shows in two bins


def decompose_spectrum(spectra: Sequence[np.ndarray], measured: np.ndarray) -> tuple[np.ndarray, float]:
    """The amounts of some spectra that best give a measured one, and the share of it that is still `misplaced`.

    It joins bins to about a peak's width, in which a resolution that is a little off does not show.
    """
    from scipy.optimize import nnls

    components = [_coarse(spectrum) for spectrum in spectra]
    counts = _coarse(measured)
    weights = 1 / np.sqrt(counts + counts.mean())
    amounts, _ = nnls(np.transpose(components * weights), counts * weights)
    return amounts, misplaced(counts, amounts @ components)


def amount_of(other: np.ndarray, tracers: Sequence[np.ndarray], measured: np.ndarray) -> float:
    """How many times a measured spectrum holds another source's, beside the tracers'.

    It is zero unless that explains most of the misfit, and is within a factor of three of the source as it is given.
    """
    _, misfit_without = decompose_spectrum(tracers, measured)
    amounts, misfit_with = decompose_spectrum([other, *tracers], measured)
    explains_misfit = misfit_without > max(_LEAST_MISFIT, 2 * misfit_with)
    is_plausible = 1 / 3 < amounts[0] < 3
    return float(amounts[0]) if explains_misfit and is_plausible else 0.0


def _coarse(spectrum: np.ndarray) -> np.ndarray:
    """A spectrum in bins of about a peak's width."""
    return np.asarray(spectrum.reshape(-1, _PEAK_BINS).sum(axis=1))


def _distortions(spectrum: np.ndarray) -> list[np.ndarray]:
    """How a spectrum changes with its gain, and with a resolution that goes as the energy's root or as the energy."""
    from scipy.ndimage import gaussian_filter1d

    relative_energy = (np.arange(ENERGY_BINS) + 0.5) * BIN_KEV / ANNIHILATION_KEV
    smoothing_bins = _PEAK_BINS / 4
    return [
        gaussian_filter1d(spectrum * relative_energy**power, smoothing_bins, order=derivative)
        for power, derivative in ((1, 1), (1, 2), (2, 2))
    ]


class MeasuredSingles(NamedTuple):
    """The data that a detector is fitted to: a scan's coincidences, and the spectrum of its singles."""

    events: Mapping[str, float]  # of each class, as `Yield.events` counts them
    spectrum: np.ndarray
    variance: np.ndarray  # of the spectrum
    counted: np.ndarray  # a mask of its bins that the closure counts
    noise: float  # relative, of the singles for each coincidence

    def counts_per_decay(self, yields: Sequence[Yield], efficiency: float) -> np.ndarray:
        """What one decay gives, with a column for each tracer: a row for each class's events, then the singles."""
        events = [[tracer.events(event_class, efficiency) for tracer in yields] for event_class in self.events]
        singles = [efficiency * tracer.spectrum[self.counted].sum() for tracer in yields]
        return np.array([*events, singles])

    def closure_of(self, counts_per_decay: np.ndarray) -> np.ndarray:
        """The closure for each matrix in a stack of `counts_per_decay`.

        The tracers' amounts are those that give the measured events, but none is below zero. In a far too poor
        detector the triples' tracer alone would give too many doubles, and a negative amount of the other would then
        give the right singles by chance.
        """
        events_per_decay = counts_per_decay[..., :-1, :]
        singles_per_decay = counts_per_decay[..., -1, :]
        decays = np.linalg.pinv(events_per_decay) @ np.array(list(self.events.values()))
        predicted_singles = (np.maximum(decays, 0) * singles_per_decay).sum(axis=-1)
        measured_singles = self.spectrum[self.counted].sum()
        return np.asarray(np.maximum(predicted_singles / max(measured_singles, 1), 1e-3))

    def closure(self, yields: Sequence[Yield], efficiency: float) -> float:
        """The singles that these tracers would give with the measured coincidences, over the measured singles."""
        return float(self.closure_of(self.counts_per_decay(yields, efficiency)))

    def closure_power(self, yields: Sequence[Yield], efficiency: float) -> float:
        """The power of the true efficiency that the `closure` goes as.

        A double has one photon more than a single, so it is about 1. Triples alone are held against the gamma's
        singles, and have two more. It is less if the second tracer has many gammas in the annihilation peak, as Zr-89
        has: a poor detector then passes for more of that tracer, whose singles make up for the lost ones.
        """
        step = 0.95
        ratio = self.closure(yields, efficiency) / self.closure(yields, step * efficiency)
        return max(math.log(ratio) / math.log(step), _LEAST_POWER)

    def shape_misfit(self, yields: Sequence[Yield]) -> np.ndarray:
        """By how many errors each coarse bin of the spectrum differs from the best mixture of the tracers'.

        The gain and the resolution are free too, so that only the heights of the peaks and the continua count. Faint
        bins are left out of the result.
        """
        measured = _coarse(self.spectrum)
        edges_kev = np.arange(len(measured)) * _PEAK_BINS * BIN_KEV
        model_error = np.where(edges_kev < _LOW_KEV, _LOW_SHAPE_ERROR, _SHAPE_ERROR) * measured
        # A bin at a threshold or in a tail says little.
        faint_counts = 0.01 * np.median(measured[measured > 0]) if measured.any() else 0.0
        counting_variance = 2 * _coarse(self.variance)  # a simulation is about as noisy as the sample
        error = np.sqrt(counting_variance + model_error**2 + faint_counts**2 + 1)

        shapes = [tracer.spectrum for tracer in yields] + _distortions(self.spectrum)
        basis = np.transpose([_coarse(shape) / max(np.abs(shape).sum(), 1e-30) / error for shape in shapes])
        amounts = np.linalg.lstsq(basis, measured / error)[0]
        residuals = basis @ amounts - measured / error
        return np.asarray(residuals[measured > 10 * faint_counts])
