"""Measured-energy densities: photopeaks and continua, cut at the threshold and then blurred."""

import functools
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.assignment.physical.model import Spectra
from mplor_cli.physics.densities import fit_mixtures, log_gaussian
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.physics.spectra import continua, klein_nishina
from mplor_cli.setup.config.schema import Resolution
from mplor_cli.setup.isotopes import Isotope

STEP_KEV = 4.0
#: The grid of both deposited and measured energies. 511 keV is on it.
ENERGY_KEV = np.arange(3.0, 4100.0, STEP_KEV)
DEFAULT_THRESHOLD_KEV = 460.0
_THRESHOLDS_KEV = (*range(50, 400, 50), *range(400, 500, 20))
_THRESHOLD_EVIDENCE = 5.0  # in log-likelihood, to leave the default
_ROUNDS = 21  # of EM, for each threshold that is tried
_STRAY_SHARE = 1e-4  # keeps every density above zero
#: Starting weights, for LYSO-like crystals: a line's photopeak, Compton continuum and plateau.
_LINE_WEIGHTS = (0.5, 0.4, 0.1)
_SUM_WEIGHT = 0.01


class Basis(NamedTuple):
    """Shapes that the densities are mixed from: arrays of (shapes, energies), with starting weights."""

    annihilation: np.ndarray
    annihilation_weights: np.ndarray
    gamma: np.ndarray
    gamma_weights: np.ndarray
    gamma_is_peak: np.ndarray
    scattered: np.ndarray  # (energies,)


def bin_of(energy_kev: np.ndarray) -> np.ndarray:
    return np.clip(np.rint((energy_kev - ENERGY_KEV[0]) / STEP_KEV), 0, len(ENERGY_KEV) - 1).astype(np.int64)


@functools.lru_cache(maxsize=4)
def _blur_matrix(percent: float, scaling: str) -> np.ndarray:
    """(deposited, measured) densities. No width is narrower than the grid."""
    resolution = Resolution.model_validate({"energy_fwhm_percent": percent, "energy_scaling": scaling})
    sigma_kev = np.maximum(energy_sigma_kev(ENERGY_KEV, resolution), STEP_KEV)[:, None]
    return np.exp(np.maximum(log_gaussian(ENERGY_KEV - ENERGY_KEV[:, None], sigma_kev), -200))


def _line_shapes(line_kev: float) -> np.ndarray:
    """(3, energies): a line's photopeak, Compton continuum and plateau, each summing to one."""
    peak = np.arange(len(ENERGY_KEV)) == bin_of(np.array(line_kev))
    shapes = np.vstack([peak, continua({line_kev: 1.0}, ENERGY_KEV)])
    return shapes / np.maximum(shapes.sum(axis=1, keepdims=True), 1e-30)


@functools.lru_cache(maxsize=256)
def basis_for(isotope: Isotope, percent: float, scaling: str, threshold_kev: float, top_kev: float) -> Basis:
    """The shapes of deposits from `threshold_kev` to `top_kev`, after the blur."""
    inside = (threshold_kev <= ENERGY_KEV) & (top_kev >= ENERGY_KEV)
    anything = inside[None] / inside.sum()

    def measured(shapes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mass = shapes @ inside
        kept = mass > 0
        blurred = (shapes * inside)[kept] / mass[kept, None] @ _blur_matrix(percent, scaling)
        blurred += _STRAY_SHARE / (top_kev - threshold_kev)
        return blurred, (weights * mass)[kept] / (weights * mass).sum(), kept

    pair = measured(np.vstack([_line_shapes(ANNIHILATION_KEV), anything]), np.array([*_LINE_WEIGHTS, _SUM_WEIGHT]))
    lines = [_line_shapes(line.energy_kev) for line in isotope.lines]
    weights = [line.per_positron * weight for line in isotope.lines for weight in _LINE_WEIGHTS]
    gamma = measured(np.vstack([*lines, anything]), np.array([*weights, _SUM_WEIGHT * sum(weights)]))
    is_peak = np.array([True, False, False] * len(lines) + [False])[gamma[2]]
    scattered = measured(klein_nishina(ANNIHILATION_KEV, ENERGY_KEV)[None], np.ones(1))[0][0]
    return Basis(*pair[:2], *gamma[:2], is_peak, scattered)


def fit_basis(energy_kev: np.ndarray, isotope: Isotope, resolution: Resolution, few: bool) -> tuple[Basis, float]:
    """The basis, and the threshold that explains the sample's energy spectrum best."""
    counts = np.bincount(bin_of(energy_kev.ravel()), minlength=len(ENERGY_KEV))
    highest_kev = ENERGY_KEV[-1] if few else float(energy_kev.max(initial=0))
    top_kev = max(100 * np.ceil(highest_kev / 100), 700.0)

    def basis_at(threshold_kev: float) -> Basis:
        return basis_for(isotope, resolution.energy_fwhm_percent, resolution.energy_scaling, threshold_kev, top_kev)

    def evidence(threshold_kev: float) -> float:
        basis = basis_at(threshold_kev)
        shapes = np.vstack([basis.annihilation, basis.gamma])[:, counts > 0]
        weights = np.concatenate([2 * basis.annihilation_weights, basis.gamma_weights]) / 3
        _, (log_likelihood,) = fit_mixtures(counts[counts > 0], shapes[None], _ROUNDS, counts.sum() * weights[None])
        return float(log_likelihood) + _THRESHOLD_EVIDENCE * (threshold_kev == DEFAULT_THRESHOLD_KEV)

    threshold_kev = float(max(_THRESHOLDS_KEV, key=evidence))
    return basis_at(threshold_kev), threshold_kev


def mixed_spectra(basis: Basis, annihilation: np.ndarray, gamma: np.ndarray, single: np.ndarray) -> Spectra:
    """The densities under these weights. `single` weighs all the shapes, the annihilation's first."""
    everything = np.vstack([basis.annihilation, basis.gamma])
    return Spectra(annihilation @ basis.annihilation, basis.scattered, gamma @ basis.gamma, single @ everything)
