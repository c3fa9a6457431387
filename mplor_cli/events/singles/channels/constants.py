"""The constants that turn a channel's charge and time stamp into an energy and an arrival time."""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.physics.response import time_walk_ps

#: Beyond this share of the largest charge the curve goes on straight, so that every charge has an energy.
_FULLEST = 0.99


def charge_of(energy_kev: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
    """The charge at a gain of one: (1 - exp(-b E)) / b."""
    bend = np.where(np.abs(saturation_per_kev) < 1e-12, 1e-12, saturation_per_kev)
    return np.asarray(-np.expm1(-bend * energy_kev) / bend)


def energy_kev_of(charge: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
    """The inverse of `charge_of`."""
    bend = np.where(np.abs(saturation_per_kev) < 1e-12, 1e-12, saturation_per_kev)
    full = np.minimum(bend * charge, _FULLEST)
    return np.asarray((-np.log1p(-full) + (bend * charge - full) / (1 - _FULLEST)) / bend)


def walk_terms(energy_kev: np.ndarray) -> np.ndarray:
    """(..., 2): x = sqrt(511 keV / E) - 1, and its square. A walk as 1 / E is 2 x + x^2."""
    x = time_walk_ps(energy_kev, 1.0)
    return np.stack([x, x * x], axis=-1)


class Constants(NamedTuple):
    """One value for each channel, or for each single."""

    gain_per_kev: np.ndarray  # the charge for each keV, at low energies
    saturation_per_kev: np.ndarray
    offset_ps: np.ndarray
    walk_ps: np.ndarray
    walk2_ps: np.ndarray

    @classmethod
    def of_energies(cls, gain_per_kev: np.ndarray, saturation_per_kev: np.ndarray) -> Self:
        return cls(gain_per_kev, saturation_per_kev, *np.zeros((3, len(gain_per_kev))))

    def at(self, index: np.ndarray) -> "Constants":
        return Constants(*(values[index] for values in self))

    def energy_kev(self, charge: np.ndarray) -> np.ndarray:
        return energy_kev_of(charge / self.gain_per_kev, self.saturation_per_kev)

    def lateness_ps(self, energy_kev: np.ndarray) -> np.ndarray:
        """How much later than the photon its time stamp is."""
        x = time_walk_ps(np.nan_to_num(energy_kev, nan=511.0), 1.0)
        return np.asarray(self.offset_ps + x * (self.walk_ps + x * self.walk2_ps))
