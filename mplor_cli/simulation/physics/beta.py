"""Allowed beta spectra, and how far a positron goes in water."""

import functools
from typing import Any

import numpy as np
from scipy.special import exprel

from mplor_cli.base.jit import inlined
from mplor_cli.base.units import ANNIHILATION_KEV

_FINE_STRUCTURE = 1 / 137.036  # CODATA
# The CSDA range in water is _MM_PER_KEV T^2 / (T + _BEND_KEV): 0.14 mm at 100 keV, and 4.4 mm at 1 MeV.
_MM_PER_KEV = 5.72e-3  # its slope at high energies
_BEND_KEV = 310.0  # where it turns from quadratic to linear
#: The steps of a spectrum's integral.
_ENERGY_STEPS = 1000
#: The steps of a spectrum's table of quantiles. The step of the highest energies then holds 1 in 4,096.
QUANTILE_STEPS = 64
#: The rounds of the search for an endpoint. Each brings the spectrum's mean at least five times closer.
_ROUNDS = 8


@inlined
def csda_range_mm(kinetic_kev: Any) -> Any:
    """The length of a positron's path in water, if it slows down continuously."""
    return _MM_PER_KEV * kinetic_kev**2 / (kinetic_kev + _BEND_KEV)


@inlined
def energy_left_kev(range_mm: float) -> float:
    """The kinetic energy of a positron that has this much of its range left."""
    half = range_mm / (2 * _MM_PER_KEV)
    return float(half + np.sqrt(half * (half + 2 * _BEND_KEV)))


def allowed_quantiles_kev(highest_kev: float, repulsion: int) -> np.ndarray:
    """The kinetic energies above which lie the shares (step / QUANTILE_STEPS)^2 of an allowed beta spectrum.

    `repulsion` is the daughter's atomic number for a positron, and its negative for an electron.
    """
    kinetic_kev, shares = _allowed_spectrum(highest_kev, repulsion)
    share_above = np.cumsum(np.append(0, shares[::-1]))
    edges_kev = np.linspace(highest_kev, 0, len(kinetic_kev) + 1)
    return np.asarray(np.interp(np.linspace(0, 1, QUANTILE_STEPS + 1) ** 2, share_above, edges_kev))


def _allowed_spectrum(highest_kev: float, repulsion: int) -> tuple[np.ndarray, np.ndarray]:
    """An allowed beta spectrum, as kinetic energies and their shares. The Fermi function is Bethe and Bacher's."""
    kinetic_kev = (np.arange(_ENERGY_STEPS) + 0.5) * highest_kev / _ENERGY_STEPS
    total_energy = 1 + kinetic_kev / ANNIHILATION_KEV  # in units of the electron's mass, as is the momentum
    coupling = _FINE_STRUCTURE * repulsion
    momentum = np.sqrt(total_energy**2 - 1)
    barrier = 2 * np.pi * coupling * total_energy / momentum
    relativistic_factor = (total_energy**2 * (1 + 4 * coupling**2) - 1) ** (np.sqrt(1 - coupling**2) - 1)
    fermi = relativistic_factor / exprel(barrier)
    shares = fermi * momentum * total_energy * (highest_kev - kinetic_kev) ** 2
    return kinetic_kev, shares / shares.sum()


@functools.cache
def endpoint_kev(mean_kev: float, repulsion: int) -> float:
    """The highest energy of the allowed spectrum that has this mean."""
    highest_kev = 2 * mean_kev
    for _ in range(_ROUNDS):
        kinetic_kev, shares = _allowed_spectrum(highest_kev, repulsion)
        highest_kev *= mean_kev / float(np.dot(kinetic_kev, shares))
    return highest_kev


def range_quantiles_mm(mean_kev: float, repulsion: int) -> np.ndarray:
    """The ranges in water of a branch with this mean energy, spaced as `allowed_quantiles_kev` gives them."""
    uncompiled = getattr(csda_range_mm, "py_func", csda_range_mm)  # compiling it for an array takes half a second
    quantiles_kev = allowed_quantiles_kev(endpoint_kev(mean_kev, repulsion), repulsion)
    return np.asarray(uncompiled(quantiles_kev))


@inlined
def from_quantiles(quantiles: np.ndarray, row: Any, chance: np.float32) -> np.float32:
    """Turn a uniform `chance` into a draw from one row of a table, spaced as `allowed_quantiles_kev` gives it."""
    place = np.sqrt(chance) * np.float32(QUANTILE_STEPS)
    step = min(np.uint32(place), np.uint32(QUANTILE_STEPS - 1))
    high = quantiles[row, step]
    low = quantiles[row, step + np.uint32(1)]
    return np.float32(high + (place - np.float32(step)) * (low - high))
