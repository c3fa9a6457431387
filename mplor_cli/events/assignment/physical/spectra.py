"""The physical method's energy spectra: photopeaks and continua, cut at the threshold and then blurred.

Each spectrum is a weighted sum of fixed shapes, the `Basis`. This module makes the shapes and finds the threshold, and
`estimate.py` fits the weights.
"""

import functools
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.assignment.physical.model import Spectra
from mplor_cli.physics.densities import fit_mixtures, log_gaussian
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.physics.spectra import continua, klein_nishina
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.isotopes import Isotope

STEP_KEV = 4.0
#: The grid of both deposited and measured energies. 511 keV is on it.
ENERGY_KEV = np.arange(3.0, 4100.0, STEP_KEV)
#: The lower threshold that is assumed unless the sample speaks for another.
DEFAULT_THRESHOLD_KEV = 460.0
#: The thresholds that are tried.
_THRESHOLDS_KEV = (*range(50, 400, 50), *range(400, 500, 20))
#: Another threshold must beat the default by this much log-likelihood.
_THRESHOLD_EVIDENCE = 5.0
#: The rounds of expectation maximisation for each threshold that is tried.
_ROUNDS = 21
#: This share of each shape is spread evenly, which keeps every density above zero.
_STRAY_SHARE = 1e-4
#: The starting weights of a line's photopeak, Compton continuum and plateau, for LYSO-like crystals.
_LINE_WEIGHTS = (0.5, 0.4, 0.1)
#: The starting weight of a flat shape, which stands for sums of photons, relative to all the lines.
_SUM_WEIGHT = 0.01
#: The shapes reach at least this high, however low the sample's energies are.
_LEAST_TOP_KEV = 700.0


class Basis(NamedTuple):
    """The shapes that the spectra are mixed from, as densities per keV on `ENERGY_KEV`, with their starting weights."""

    annihilation: np.ndarray  # (shapes, energies)
    annihilation_weights: np.ndarray  # (shapes,)
    gamma: np.ndarray  # (shapes, energies)
    gamma_weights: np.ndarray  # (shapes,)
    gamma_is_peak: np.ndarray  # (shapes,) which of the gamma's shapes are photopeaks
    scattered: np.ndarray  # (energies,) an annihilation photon after one Compton scatter

    @property
    def single(self) -> np.ndarray:
        """The (shapes, energies) of a photon of any kind: the annihilation photon's, and then the gamma's."""
        return np.vstack([self.annihilation, self.gamma])

    @property
    def single_weights(self) -> np.ndarray:
        """The starting weights of `single`, for two annihilation photons to each gamma."""
        return np.concatenate([2 * self.annihilation_weights, self.gamma_weights]) / 3


def bin_of(energy_kev: np.ndarray) -> np.ndarray:
    """The index of the point of `ENERGY_KEV` that is nearest to each energy."""
    return np.clip(np.rint((energy_kev - ENERGY_KEV[0]) / STEP_KEV), 0, len(ENERGY_KEV) - 1).astype(np.int64)


@functools.lru_cache(maxsize=4)
def _blur_matrix(percent: float, scaling: str) -> np.ndarray:
    """The density of the measured energy for each deposit, as (deposited, measured). No sigma is below one step."""
    resolution = Resolution.model_validate({"energy_fwhm_percent": percent, "energy_scaling": scaling})
    sigma_kev = np.maximum(energy_sigma_kev(ENERGY_KEV, resolution), STEP_KEV)[:, None]
    return np.exp(np.maximum(log_gaussian(ENERGY_KEV - ENERGY_KEV[:, None], sigma_kev), -200))


def _line_shapes(line_kev: float) -> np.ndarray:
    """A line's photopeak, Compton continuum and plateau, as (3, energies). Each sums to one."""
    peak = np.arange(len(ENERGY_KEV)) == bin_of(np.array(line_kev))
    shapes = np.vstack([peak, continua({line_kev: 1.0}, ENERGY_KEV)])
    return shapes / np.maximum(shapes.sum(axis=1, keepdims=True), 1e-30)


@functools.lru_cache(maxsize=256)
def basis_for(isotope: Isotope, percent: float, scaling: str, threshold_kev: float, top_kev: float) -> Basis:
    """Make the shapes for deposits from `threshold_kev` to `top_kev`, after the blur.

    `percent` and `scaling` are the resolution's `energy_fwhm_percent` and `energy_scaling`.
    """
    in_range = (threshold_kev <= ENERGY_KEV) & (top_kev >= ENERGY_KEV)
    flat = in_range[None] / in_range.sum()

    def measured(shapes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut shapes to the range and blur them. Returns those that are left, their weights, and which they are."""
        mass = shapes @ in_range
        is_left = mass > 0
        blurred = (shapes * in_range)[is_left] / mass[is_left, None] @ _blur_matrix(percent, scaling)
        blurred += _STRAY_SHARE / (top_kev - threshold_kev)
        return blurred, (weights * mass)[is_left] / (weights * mass).sum(), is_left

    annihilation, annihilation_weights, _ = measured(
        np.vstack([_line_shapes(ANNIHILATION_KEV), flat]), np.array([*_LINE_WEIGHTS, _SUM_WEIGHT])
    )

    line_shapes = [_line_shapes(line.energy_kev) for line in isotope.lines]
    line_weights = [line.per_positron * weight for line in isotope.lines for weight in _LINE_WEIGHTS]
    gamma, gamma_weights, gamma_is_left = measured(
        np.vstack([*line_shapes, flat]), np.array([*line_weights, _SUM_WEIGHT * sum(line_weights)])
    )
    is_peak = np.array([True, False, False] * len(line_shapes) + [False])

    scattered, _, _ = measured(klein_nishina(ANNIHILATION_KEV, ENERGY_KEV)[None], np.ones(1))
    return Basis(annihilation, annihilation_weights, gamma, gamma_weights, is_peak[gamma_is_left], scattered[0])


def fit_basis(energy_kev: np.ndarray, isotope: Isotope, resolution: Resolution, few: bool) -> tuple[Basis, float]:
    """Find the lower threshold that explains a sample's energies best. Returns its basis, and the threshold in keV.

    The shapes end just above the highest energy. If the sample has too `few` to show that end, they fill the grid.
    """
    counts = np.bincount(bin_of(energy_kev.ravel()), minlength=len(ENERGY_KEV))
    is_filled = counts > 0
    highest_kev = ENERGY_KEV[-1] if few else float(energy_kev.max(initial=0))
    top_kev = max(100 * np.ceil(highest_kev / 100), _LEAST_TOP_KEV)

    def basis_at(threshold_kev: float) -> Basis:
        return basis_for(isotope, resolution.energy_fwhm_percent, resolution.energy_scaling, threshold_kev, top_kev)

    def evidence(threshold_kev: float) -> float:
        """The best mixture's log-likelihood under a threshold, with a head start for the default."""
        basis = basis_at(threshold_kev)
        shapes = basis.single[:, is_filled]
        start = counts.sum() * basis.single_weights[None]
        _, (log_likelihood,) = fit_mixtures(counts[is_filled], shapes[None], _ROUNDS, start)
        head_start = _THRESHOLD_EVIDENCE if threshold_kev == DEFAULT_THRESHOLD_KEV else 0.0
        return float(log_likelihood) + head_start

    threshold_kev = float(max(_THRESHOLDS_KEV, key=evidence))
    return basis_at(threshold_kev), threshold_kev


def mixed_spectra(basis: Basis, annihilation: np.ndarray, gamma: np.ndarray, single: np.ndarray) -> Spectra:
    """Mix the basis into spectra. Each array holds the weights of the `Basis` shapes of the same name."""
    return Spectra(annihilation @ basis.annihilation, basis.scattered, gamma @ basis.gamma, single @ basis.single)
