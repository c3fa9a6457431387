"""Photons that are not what their place in an event says, and so feign a time walk.

One that scattered in the body is weak and late. A gamma that is taken for an annihilation photon is early by the
positron's life. Their shares change with the energy, most on a peak's flanks. The true walk also shows across the
peak's middle, where those shares hardly change.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.events.singles.channels.constants import walk_terms

#: For each photon: the chance that it lost energy, that loss as a walk would count it, and the chance of another kind.
TERMS = 3
#: The spectrum is fitted this many sigmas around the line. Further down, thresholds and Compton edges shape it.
_FITTED_SIGMAS = 3.5
_STEP_KEV = 1.0


class FalseWalk(NamedTuple):
    """The terms of one line's photons, for each keV."""

    terms: np.ndarray  # (energies, TERMS)

    @classmethod
    def among(
        cls, energy_kev: np.ndarray, line_kev: float, rival_kev: float, sigma_kev: Callable[[np.ndarray], np.ndarray]
    ) -> Self:
        """The energies are a sum of the line, a step of scatter below it, a flat floor, and the rival's line."""
        from scipy.optimize import nnls
        from scipy.special import ndtr

        at_kev = np.arange(_STEP_KEV / 2, 2 * max(line_kev, rival_kev), _STEP_KEV)
        own_sigma, rival_sigma = sigma_kev(np.array([line_kev, rival_kev]))
        below = (line_kev - at_kev) / own_sigma
        from_rival = (at_kev - rival_kev) / rival_sigma
        peak, rival = (np.exp(-0.5 * np.minimum(sigmas**2, 600)) / ROOT_TWO_PI for sigmas in (below, from_rival))
        shapes = np.array([peak, ndtr(below), np.ones_like(peak), rival * (rival_kev != line_kev)])
        is_fitted = (np.abs(below) < _FITTED_SIGMAS) & (at_kev > energy_kev.min() + 1) & (at_kev < energy_kev.max() - 1)
        counts = np.bincount((energy_kev / _STEP_KEV).astype(int).clip(0, len(at_kev) - 1), minlength=len(at_kev))
        weight = is_fitted / np.sqrt(counts + 1)
        amounts = nnls((shapes * weight).T, counts * weight)[0]
        parts = (amounts + 1e-9)[:, None] * shapes
        share = parts / parts.sum(axis=0)
        lost_kev = own_sigma * np.maximum(below + peak / np.maximum(shapes[1], 1e-30), 0) * (below > -8)
        lost = walk_terms(np.maximum(line_kev - lost_kev, _STEP_KEV))[:, 0] - walk_terms(np.array(line_kev))[0]
        return cls(np.c_[share[1], share[1] * lost, share[2:].sum(axis=0)].astype(np.float32))

    def at(self, energy_kev: np.ndarray) -> np.ndarray:
        return np.asarray(self.terms[(energy_kev / _STEP_KEV).astype(int).clip(0, len(self.terms) - 1)])
