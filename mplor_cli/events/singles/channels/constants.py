"""The electronics' calibration: how a channel's charge and time stamp become an energy and an arrival time.

For a photon of energy E in keV, the model of each channel is:

    charge = gain (1 - exp(-b E)) / b,  where b is the saturation
    time stamp = arrival time + offset + walk x + walk2 x^2,  where x = sqrt(511 keV / E) - 1

`mplor calibrate` fits the constants, in the package `electronics`. `calibration_table.py` reads them from their table,
and `source.py` applies them to each single.

To add a term, do all of this:

1. Add a field to `Constants`. Its name is also its column in the table. A table without that column reads as zero, so
   zero must mean no effect. If the term needs limits of its own, add them to `_LIMITS` in `calibration_table.py`.
2. Apply it. A term of the energy goes into `Constants.energy_kev`. A term of the time walk becomes a further column of
   `walk_terms`, and its field joins the others in `Constants.lateness_ps`.
3. Fit it. A term of the energy is fitted in `electronics/energies.py`. The fit of the times takes up every column of
   `walk_terms` by itself, and needs only its prior, in `TimeFit._prior_sigmas_ps` of `electronics/times.py`.
4. Give the fitted value to its field in `_constants_of` of `electronics/findings.py`, and zero in `of_energies` here.
"""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.physics.response import time_walk_ps

#: Beyond this share of the largest charge the curve goes on straight, so that every charge has an energy.
_FULLEST = 0.99
#: The formulas divide by the saturation. So this stands in for any that is nearer to zero.
_LEAST_SATURATION_PER_KEV = 1e-12


def _nonzero(saturation_per_kev: np.ndarray | float) -> np.ndarray:
    return np.where(
        np.abs(saturation_per_kev) < _LEAST_SATURATION_PER_KEV, _LEAST_SATURATION_PER_KEV, saturation_per_kev
    )


def charge_of(energy_kev: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
    """The charge that an energy E gives at a gain of one: (1 - exp(-b E)) / b, where b is the saturation."""
    b_per_kev = _nonzero(saturation_per_kev)
    return np.asarray(-np.expm1(-b_per_kev * energy_kev) / b_per_kev)


def energy_kev_of(charge: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
    """The energy that gives a charge q at a gain of one: -ln(1 - b q) / b. It is the inverse of `charge_of`.

    b q is the charge's share of the largest possible one, 1 / b. Above `_FULLEST` the curve's tangent takes over.
    """
    b_per_kev = _nonzero(saturation_per_kev)
    share_on_curve = np.minimum(b_per_kev * charge, _FULLEST)
    along_tangent = (b_per_kev * charge - share_on_curve) / (1 - _FULLEST)
    return np.asarray((-np.log1p(-share_on_curve) + along_tangent) / b_per_kev)


def walk_terms(energy_kev: np.ndarray) -> np.ndarray:
    """The time walk's two terms for each energy, as (..., 2): x = sqrt(511 keV / E) - 1, and its square.

    Both are zero at 511 keV, and constant below `WALK_FLOOR_KEV`. A walk that goes as 1 / E is 2 x + x^2.
    """
    x = time_walk_ps(energy_kev, 1.0)
    return np.stack([x, x * x], axis=-1)


class Constants(NamedTuple):
    """The calibration's constants. Each is an (n,) array, with a value for each channel or for each single."""

    gain_per_kev: np.ndarray  # the charge for each keV, at low energies
    saturation_per_kev: np.ndarray  # b in the charge's formula; zero for a linear channel
    offset_ps: np.ndarray  # how late the time stamp of a 511 keV photon is
    walk_ps: np.ndarray  # the factor of the time walk's term x
    walk2_ps: np.ndarray  # the factor of its term x^2

    @classmethod
    def of_energies(cls, gain_per_kev: np.ndarray, saturation_per_kev: np.ndarray) -> Self:
        """Constants that calibrate the energies, and leave the times as they are."""
        offset_ps, walk_ps, walk2_ps = np.zeros((3, len(gain_per_kev)))
        return cls(gain_per_kev, saturation_per_kev, offset_ps, walk_ps, walk2_ps)

    def at(self, index: np.ndarray) -> "Constants":
        """The constants at these rows. With each single's row in the map of channels, it gives each single's."""
        return Constants(*(values[index] for values in self))

    def energy_kev(self, charge: np.ndarray) -> np.ndarray:
        """The calibrated energy of each raw charge."""
        return energy_kev_of(charge / self.gain_per_kev, self.saturation_per_kev)

    def lateness_ps(self, energy_kev: np.ndarray) -> np.ndarray:
        """How much later each time stamp is than its photon's arrival. A masked single, of energy NaN, has no walk."""
        terms = walk_terms(np.nan_to_num(energy_kev, nan=ANNIHILATION_KEV))
        factors_ps = self.walk_ps, self.walk2_ps
        walk_ps = sum(factor_ps * terms[..., column] for column, factor_ps in enumerate(factors_ps))
        return np.asarray(self.offset_ps + walk_ps)
