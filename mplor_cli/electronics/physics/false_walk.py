"""The false time walk that comes from scattered photons, and from gammas taken for annihilation photons.

A photon that scattered in the body is weak and late. A gamma that is taken for an annihilation photon is early by the
positron's life. Their shares change with the energy, most on a peak's flanks, which looks like a walk. The true walk
also shows across the peak's middle, where those shares hardly change. So the time fit can give each its own slopes.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.events.singles.channels.constants import walk_terms

#: The number of a photon's terms. They are the chance that it scattered, that chance times the energy it then lost as a
#: walk would count it, and the chance that it is of another kind than it is taken for.
TERMS = 3
#: The spectrum is fitted this many sigmas around the line. Further down, thresholds and Compton edges shape it.
_FITTED_SIGMAS = 3.5
#: The width of a bin of the spectrum, and of the table of terms.
_STEP_KEV = 1.0


class FalseWalk(NamedTuple):
    """A table, by measured energy, of the false walk's terms for the photons that are taken to be of one line."""

    terms: np.ndarray  # (energies, TERMS)

    @classmethod
    def among(
        cls, energy_kev: np.ndarray, line_kev: float, rival_kev: float, sigma_kev: Callable[[np.ndarray], np.ndarray]
    ) -> Self:
        """Work out the terms from the measured energies of some photons that are taken to be of `line_kev`.

        Their spectrum is fitted as a sum of the line, a step of scatter below it, a flat floor, and the line at
        `rival_kev` if that is another one. `sigma_kev` gives the resolution at some energies.
        """
        from scipy.optimize import nnls
        from scipy.special import ndtr

        middles_kev = np.arange(_STEP_KEV / 2, 2 * max(line_kev, rival_kev), _STEP_KEV)
        line_sigma_kev, rival_sigma_kev = sigma_kev(np.array([line_kev, rival_kev]))
        sigmas_below = (line_kev - middles_kev) / line_sigma_kev
        peak = _gaussian(sigmas_below)
        scatter = ndtr(sigmas_below)
        floor = np.ones_like(peak)
        rival = np.zeros_like(peak) if rival_kev == line_kev else _gaussian((middles_kev - rival_kev) / rival_sigma_kev)
        shapes = np.array([peak, scatter, floor, rival])

        is_measured = (middles_kev > energy_kev.min() + 1) & (middles_kev < energy_kev.max() - 1)
        is_fitted = (np.abs(sigmas_below) < _FITTED_SIGMAS) & is_measured
        counts = np.bincount(_bin_of(energy_kev, len(middles_kev)), minlength=len(middles_kev))
        weight = is_fitted / np.sqrt(counts + 1)
        amounts, _ = nnls((shapes * weight).T, counts * weight)
        parts = (amounts + 1e-9)[:, None] * shapes
        _, scatter_share, floor_share, rival_share = parts / parts.sum(axis=0)

        # A scattered photon's true energy is a Gaussian around the measured one, cut off at the line. This is its mean
        # distance from the line. Far above the line it is taken to be zero.
        lost_sigmas = np.maximum(sigmas_below + peak / np.maximum(scatter, 1e-30), 0)
        lost_kev = line_sigma_kev * lost_sigmas * (sigmas_below > -8)
        true_kev = np.maximum(line_kev - lost_kev, _STEP_KEV)
        loss_as_walk = walk_terms(true_kev)[:, 0] - walk_terms(np.array(line_kev))[0]
        return cls(np.c_[scatter_share, scatter_share * loss_as_walk, floor_share + rival_share].astype(np.float32))

    def at(self, energy_kev: np.ndarray) -> np.ndarray:
        """The (..., TERMS) terms of photons with these measured energies."""
        return np.asarray(self.terms[_bin_of(energy_kev, len(self.terms))])


def _gaussian(sigmas: np.ndarray) -> np.ndarray:
    """The standard normal density, held above zero in its far tails."""
    return np.asarray(np.exp(-0.5 * np.minimum(sigmas**2, 600)) / ROOT_TWO_PI)


def _bin_of(energy_kev: np.ndarray, bins: int) -> np.ndarray:
    """Each energy's bin. The outermost bins take all beyond them."""
    return (energy_kev / _STEP_KEV).astype(int).clip(0, bins - 1)
