"""Photon cross-sections from NIST XCOM, and how much tissues and other materials attenuate.

The `density` that these functions give is the attenuation at 511 keV, relative to water.
"""

import csv
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, MM_PER_CM

DENSITY_G_PER_ML = {"water": 1.0, "lyso": 7.1, "lso": 7.4, "gso": 6.71, "bgo": 7.13}
#: Lutetium's share of a crystal's mass, as in `data/attenuation.csv`.
LUTETIUM_BY_WEIGHT = {"lyso": 0.7145, "lso": 0.764}
#: The last energy bin of `coefficients`.
HIGHEST_KEV = 5000
#: Soft tissue ends at this CT number, and bone begins.
_SOFT_TISSUE_HU = 50
#: Above soft tissue, bone adds this share as much to the attenuation at 511 keV as it does to a CT.
_BONE_HU_SLOPE = 0.53
#: The rise in attenuation for each g/mL above water. It leads to cortical bone, which has 1.92 g/mL and attenuates 1.79
#: times as much as water.
_BONE_MASS_SLOPE = 0.86
#: Water has 10 mol of electrons in 18.015 g.
_WATER_ELECTRONS_MOL_PER_G = 10 / 18.015
_LEAD_ATOMIC_NUMBER = 82
#: In lead at 511 keV, absorption is this many times Compton scatter.
_LEAD_ABSORPTION_RATIO = 1.13
#: That ratio goes as this power of Z. It is fitted to xraylib's cross-sections, within 1% up to lead.
_ABSORPTION_POWER = 3.5


@functools.cache
def coefficients(material: str) -> np.ndarray:
    """A material's linear attenuation per mm, and the share of it that is absorption, in bins of 1 keV.

    The result is (2, HIGHEST_KEV + 1), and column k holds the values at k + 0.5 keV. Rayleigh scatter is left out: it
    takes no energy, and at these energies hardly turns a photon.
    """
    text = (Path(__file__).parent / "data" / "attenuation.csv").read_text()
    rows = [row[1:] for row in csv.reader(text.splitlines()) if row[0].lower() == material]
    log_kev, log_absorption, log_compton = np.log(np.array(rows, float)).T
    log_bin_kev = np.log(np.arange(HIGHEST_KEV + 1) + 0.5)
    absorption_cm2_per_g = np.exp(np.interp(log_bin_kev, log_kev, log_absorption))
    compton_cm2_per_g = np.exp(np.interp(log_bin_kev, log_kev, log_compton))
    total_cm2_per_g = absorption_cm2_per_g + compton_cm2_per_g
    total_per_mm = total_cm2_per_g * DENSITY_G_PER_ML[material] / MM_PER_CM
    return np.array([total_per_mm, absorption_cm2_per_g / total_cm2_per_g])


def water_per_mm() -> float:
    """The linear attenuation coefficient of water at 511 keV."""
    return float(coefficients("water")[0, int(ANNIHILATION_KEV)])


def density_from_hounsfield(units: np.ndarray) -> np.ndarray:
    """Attenuation at 511 keV relative to water, from a CT's Hounsfield units, by a bilinear scale."""
    scaled_hu = np.minimum(units, _SOFT_TISSUE_HU) + _BONE_HU_SLOPE * np.maximum(units - _SOFT_TISSUE_HU, 0)
    return np.maximum(1 + scaled_hu / 1000, 0).astype(np.float32)


def density_from_mass(g_per_ml: np.ndarray) -> np.ndarray:
    """Attenuation at 511 keV relative to water, from the density of tissue or plastic.

    Denser matter has less hydrogen, so fewer electrons in a gram. The slope above water is therefore less than one.
    """
    return np.asarray(np.minimum(g_per_ml, 1) + _BONE_MASS_SLOPE * np.maximum(g_per_ml - 1, 0), np.float32)


class Element(NamedTuple):
    """A chemical element: its atomic number and its molar mass."""

    atomic_number: float
    g_per_mol: float


def density_of_mixture(g_per_ml: float, shares: Iterable[tuple[Element, float]]) -> float:
    """Attenuation at 511 keV relative to water, from a density and each element's share of the mass.

    Compton scatter follows the number of electrons. Absorption adds to it, the more so the heavier the element.
    """
    effective_electrons_mol_per_g = []
    for (atomic_number, g_per_mol), share in shares:
        electrons_mol_per_g = share * atomic_number / g_per_mol
        absorption_ratio = _LEAD_ABSORPTION_RATIO * (atomic_number / _LEAD_ATOMIC_NUMBER) ** _ABSORPTION_POWER
        effective_electrons_mol_per_g.append(electrons_mol_per_g * (1 + absorption_ratio))
    return float(g_per_ml * sum(effective_electrons_mol_per_g) / _WATER_ELECTRONS_MOL_PER_G)


@functools.cache
def standard_densities() -> dict[str, float]:
    """Attenuation at 511 keV relative to water, of the materials whose names mean the same to every user of GATE."""
    lines = (Path(__file__).parent / "data" / "standard_materials.csv").read_text().splitlines()
    rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {name: float(g_per_ml) * float(per_gram) for name, g_per_ml, per_gram in rows}
