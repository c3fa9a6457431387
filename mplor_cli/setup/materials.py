"""Photon cross-sections, from NIST XCOM."""

import csv
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, MM_PER_CM

DENSITY_G_PER_ML = {"water": 1.0, "lyso": 7.1, "lso": 7.4, "gso": 6.71, "bgo": 7.13}
#: As in `data/attenuation.csv`.
LUTETIUM_BY_WEIGHT = {"lyso": 0.7145, "lso": 0.764}
HIGHEST_KEV = 5000


@functools.cache
def coefficients(material: str) -> np.ndarray:
    """(2, keV): the linear attenuation per mm, and the share of it that is absorption.

    Rayleigh scatter is left out: it takes no energy, and at these energies hardly turns a photon.
    """
    text = (Path(__file__).parent / "data" / "attenuation.csv").read_text()
    rows = [row[1:] for row in csv.reader(text.splitlines()) if row[0].lower() == material]
    log_kev, *log_cm2_per_g = np.log(np.array(rows, float)).T
    at = np.log(np.arange(HIGHEST_KEV + 1) + 0.5)
    absorption, compton = (np.exp(np.interp(at, log_kev, column)) for column in log_cm2_per_g)
    total = absorption + compton
    return np.array([total * DENSITY_G_PER_ML[material] / MM_PER_CM, absorption / total])


def water_per_mm() -> float:
    """At 511 keV."""
    return float(coefficients("water")[0, int(ANNIHILATION_KEV)])


def density_from_hounsfield(units: np.ndarray) -> np.ndarray:
    """Attenuation at 511 keV relative to water. Above soft tissue, bone adds about half as much as it does to a CT."""
    return np.maximum(1 + (np.minimum(units, 50) + 0.53 * np.maximum(units - 50, 0)) / 1000, 0).astype(np.float32)


def density_from_mass(g_per_ml: np.ndarray) -> np.ndarray:
    """Attenuation at 511 keV relative to water, from the density of tissue or plastic.

    Denser matter has less hydrogen, so fewer electrons in a gram. The slope above water leads to cortical bone, which
    has 1.92 g/mL and attenuates 1.79 times as much.
    """
    return np.asarray(np.minimum(g_per_ml, 1) + 0.86 * np.maximum(g_per_ml - 1, 0), np.float32)


class Element(NamedTuple):
    atomic_number: float
    g_per_mol: float


def density_of_mixture(g_per_ml: float, shares: Iterable[tuple[Element, float]]) -> float:
    """Attenuation at 511 keV relative to water, from a density and each element's share of the mass.

    Compton scatter follows the electrons, of which water has 10 mol in 18.015 g. Absorption adds 1.13 times as much in
    lead, and its power of Z is fitted to xraylib's cross-sections, within 1% up to there.
    """
    electrons = sum(share * z / g_per_mol * (1 + 1.13 * (z / 82) ** 3.5) for (z, g_per_mol), share in shares)
    return float(g_per_ml * electrons / (10 / 18.015))


@functools.cache
def standard_densities() -> dict[str, float]:
    """Attenuation at 511 keV relative to water, of the materials whose names mean the same to every user of GATE."""
    lines = (Path(__file__).parent / "data" / "standard_materials.csv").read_text().splitlines()
    rows = csv.reader(line for line in lines if not line.startswith("#"))
    return {name: float(g_per_ml) * float(per_gram) for name, g_per_ml, per_gram in rows}
