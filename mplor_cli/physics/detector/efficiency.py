"""The detector's efficiency from the data: singles go as its first power, doubles as its second, triples as its third.

Images that were made for the wrong efficiency still give the measured coincidences, but not the measured singles.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Table
from mplor_cli.base.units import ANNIHILATION_KEV, KEV_PER_MEV
from mplor_cli.physics.detector.summary import BIN_KEV, ENERGY_BINS, spectrum_of
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Resolution
from mplor_cli.setup.isotopes import HIGH_LINE_KEV, Isotope

_MOST_SINGLES = 5  # of one decay, in each of the two kinds
#: The scanner's length is cut into this many stretches, to compare where the singles fall.
STRETCHES = 8
#: Depths that are simulated, over the config's. They span the 10 to 30 mm of PET crystals around a guess of 20.
DEPTH_FACTORS = (0.5, 1.0, 1.6)
#: What our Monte Carlo may be off by against GATE: the singles for each coincidence, and the gamma peak's share.
SINGLES_ERROR, PEAK_SHARE_ERROR = 0.015, 0.012
#: The data fix the efficiency at 511 keV, but hardly whether less crystal or lost singles lower it. These say which to
#: believe: a depth is mostly right to a tenth but may be a wild guess, and an efficiency is seldom stated.
_DEPTH_DOUBT, _EFFICIENCY_DOUBT = 0.1, 0.3
OTHER_MATERIAL_COST = 2.0  # in chi-squared
_PEAK_BINS = 25
_LEAST_MISFIT = 0.02  # the share of a spectrum that our Monte Carlo may put in the wrong place


class Yield(NamedTuple):
    """What one tracer's image gives in a detector that loses no single to its overall efficiency."""

    decays: np.ndarray  # [l, h]: those with l singles that could be of a pair, and h above those
    spectrum: np.ndarray
    along: np.ndarray  # the singles in each of STRETCHES

    def events(self, event_class: str, efficiency: float) -> float:
        """The doubles or the triples, if this share of the singles is kept."""
        from scipy.special import comb

        low, high = np.indices(self.decays.shape)
        size, ways = (2, comb(low, 2)) if event_class == "doubles" else (3, comb(low + high, 3))
        return float(
            (self.decays * ways * (1 - efficiency) ** np.maximum(low + high - size, 0)).sum() * efficiency**size
        )


def yield_of(singles: Table, ceiling_kev: float, length_mm: float) -> Yield:
    """The counts of simulated singles, which come decay by decay."""
    starts, is_high = np.diff(singles["eventID"], prepend=-1) != 0, singles["energy"] * KEV_PER_MEV > ceiling_kev
    low, high = (np.minimum(np.bincount(np.cumsum(starts), kind)[1:], _MOST_SINGLES) for kind in (~is_high, is_high))
    decays = np.bincount((low * (_MOST_SINGLES + 1) + high).astype(int), minlength=(_MOST_SINGLES + 1) ** 2)
    return Yield(
        decays.reshape(_MOST_SINGLES + 1, -1), spectrum_of(singles["energy"]), along(singles["globalPosZ"], length_mm)
    )


def along(z_mm: np.ndarray, length_mm: float, counts: np.ndarray | None = None) -> np.ndarray:
    """The singles in each of STRETCHES of the scanner's length."""
    return np.bincount(np.clip((z_mm / length_mm + 0.5) * STRETCHES, 0, STRETCHES - 1).astype(int), counts, STRETCHES)


class Bands(NamedTuple):
    """Parts of the spectrum, as masks of its bins."""

    counted: np.ndarray  # the singles that the imaged tracers account for
    gammas: np.ndarray  # all above the annihilation peak. Empty if the gamma's line is too near it, or is cut off.
    gamma_peak: np.ndarray

    @classmethod
    def of(cls, isotope: Isotope | None, resolution: Resolution, high_kev: float, has_doubles: bool) -> "Bands":
        """Peaks are taken to three sigma and 10 keV more, so a resolution that is a little off does not matter."""
        energy_kev = (np.arange(ENERGY_BINS) + 0.5) * BIN_KEV
        line_kev = isotope.main_line_kev if isotope and isotope.lines else math.inf
        pair_kev, peak_kev = (
            3 * energy_sigma_kev(min(at, 1e4), resolution) + 10 for at in (ANNIHILATION_KEV, line_kev)
        )
        # From 700 keV on there are hardly any sums of an annihilation photon and its scattered partner.
        gammas = (energy_kev > max(ANNIHILATION_KEV + pair_kev, 700)) & (HIGH_LINE_KEV < line_kev < high_kev)
        counted = np.abs(energy_kev - ANNIHILATION_KEV) < pair_kev if has_doubles else gammas
        return cls(counted, gammas, gammas & (np.abs(energy_kev - line_kev) < peak_kev * 2 / 3))

    def peak_share(self, spectrum: np.ndarray) -> float:
        return float(spectrum[self.gamma_peak].sum() / max(spectrum[self.gammas].sum(), 1e-30))


def predicted(yields: Sequence[Yield], efficiency: float, events: Mapping[str, float]) -> Yield:
    """The singles of these tracers, in the amounts that give each class's `events`."""
    matrix = [[one.events(event_class, efficiency) for one in yields] for event_class in events]
    amounts = efficiency * np.maximum(np.linalg.lstsq(matrix, list(events.values()))[0], 0)
    return Yield(*(np.tensordot(amounts, parts, 1) for parts in zip(*yields, strict=True)))


def misplaced(measured: np.ndarray, expected: np.ndarray) -> float:
    """The share of the measured counts that would have to change bins for two shapes to agree, beyond their noise."""
    expected = expected * measured.sum() / max(expected.sum(), 1e-30)
    return float(np.maximum(np.abs(measured - expected) - 2 * np.sqrt(expected), 0).sum() / 2 / max(measured.sum(), 1))


def by_peaks(spectrum: np.ndarray) -> np.ndarray:
    """A spectrum in bins of about a peak's width, in which a resolution that is a little off does not show."""
    return np.asarray(spectrum.reshape(-1, _PEAK_BINS).sum(axis=1))


def amount_of(other: np.ndarray, tracers: np.ndarray, measured: np.ndarray) -> float:
    """How many times a measured spectrum holds another source's.

    It is zero unless that explains most of the misfit, and is within a factor of three of the source as it is given.
    """
    from scipy.optimize import nnls

    parts, measured = np.transpose([by_peaks(other), by_peaks(tracers)]), by_peaks(measured)
    weights = 1 / np.sqrt(measured + measured.mean())
    amounts = nnls(parts * weights[:, None], measured * weights)[0]
    without, with_it = misplaced(measured, parts[:, 1]), misplaced(measured, parts @ amounts)
    return float(amounts[0]) if without > max(_LEAST_MISFIT, 2 * with_it) and 1 / 3 < amounts[0] < 3 else 0.0


class Fit(NamedTuple):
    cost: float  # as chi-squared
    depth_factor: float
    efficiency: float
    closure: float  # the predicted singles over the measured ones


def best_fit(
    by_depth: Sequence[Sequence[Yield]],
    events: Mapping[str, float],
    measured: np.ndarray,
    bands: Bands,
    peak_error: float,
    stated_efficiency: float,
) -> Fit:
    """The depth and the efficiency that best give a measured spectrum. `by_depth` has the yields at DEPTH_FACTORS."""
    efficiencies, knots = np.geomspace(0.2, 1, 162), np.log(DEPTH_FACTORS)
    spectra = [[predicted(yields, one, events).spectrum for one in efficiencies.tolist()] for yields in by_depth]
    counted = np.array(spectra)[..., bands.counted].sum(axis=2) / measured[bands.counted].sum()
    depths = np.arange(round(100 * knots[0]), round(100 * knots[-1]) + 1) / 100
    between = np.vander(depths, len(knots)) @ np.linalg.inv(np.vander(knots))  # a parabola through the three
    off = between @ np.log(np.maximum(counted, 1e-30))
    peak_off = between @ [bands.peak_share(own[-1]) for own in spectra] - bands.peak_share(measured)
    by_depth_cost = (peak_off / peak_error) ** 2 + 2 * np.log1p((depths / _DEPTH_DOUBT) ** 2)
    # The singles are held more tightly than they are known, since an error in them should not pull the rest.
    cost = (4 * off / SINGLES_ERROR) ** 2 + by_depth_cost[:, None]
    cost += (np.log(efficiencies / stated_efficiency) / _EFFICIENCY_DOUBT) ** 2
    depth, best = np.unravel_index(np.argmin(cost), cost.shape)
    return Fit(float(cost[depth, best]), math.exp(depths[depth]), float(efficiencies[best]), math.exp(off[depth, best]))
