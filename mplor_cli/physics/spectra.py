"""The one model of an energy spectrum: what a gamma line leaves in a crystal, and how the resolution blurs that.

A line gives three shapes: its photopeak, the continuum of one Compton scatter, and a flat plateau up to the peak. The
plateau holds photons that scattered on their way, or several times in the crystal. Every fit of a spectrum mixes these
shapes, on a grid of deposited energies that suits its own precision.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.setup.isotopes import Isotope


def klein_nishina(line_kev: float, scattered_kev: np.ndarray) -> np.ndarray:
    """The Compton cross-section per energy of the scattered photon, up to a constant."""
    ratio = np.clip(scattered_kev / line_kev, 1e-6, None)
    cosine = 1 - (1 / ratio - 1) * ANNIHILATION_KEV / line_kev
    return np.where(np.abs(cosine) <= 1, ratio + 1 / ratio - 1 + cosine**2, 0.0)


def continua(lines: Mapping[float, float], deposit_kev: np.ndarray) -> np.ndarray:
    """The Compton continuum and the plateau of some lines, as (2, deposits). `lines` maps keV to weights."""
    shapes = np.zeros((2, len(deposit_kev)))
    for line_kev, weight in lines.items():
        shapes[0] += weight * klein_nishina(line_kev, line_kev - deposit_kev)
        shapes[1] += weight * (deposit_kev < line_kev)
    return shapes


class GammaLine(NamedTuple):
    """One of an isotope's gamma lines, from the decays with a positron or from those without."""

    energy_kev: float
    has_positron: bool
    per_decay: float

    @property
    def peak_weight(self) -> float:
        """The relative height of the line's photopeak. A thick crystal's photopeak efficiency falls about as 1 / E."""
        return self.per_decay / self.energy_kev


def gamma_lines(isotope: Isotope) -> list[GammaLine]:
    """All the lines that an isotope's singles show, also those after electron capture."""
    per_decay: dict[tuple[float, bool], float] = {}
    for mode in isotope.decay_modes():
        has_positron = mode.positron_kev is not None
        for line_kev in mode.gammas_kev:
            key = (line_kev, has_positron)
            per_decay[key] = per_decay.get(key, 0.0) + mode.probability
    return [GammaLine(line_kev, has_positron, chance) for (line_kev, has_positron), chance in per_decay.items()]


def blur_into_bins(deposit_kev: np.ndarray, sigma_kev: np.ndarray, edges_kev: np.ndarray) -> np.ndarray:
    """The chance that each deposit is measured in each bin, under a Gaussian blur.

    `deposit_kev` is (deposits,), `sigma_kev` is (..., deposits), and the result is (..., deposits, bins).
    """
    from scipy.special import ndtr

    return np.diff(ndtr((edges_kev - deposit_kev[:, None]) / sigma_kev[..., None]))
