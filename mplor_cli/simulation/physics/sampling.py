"""Turn uniform draws into steps, directions and Compton angles, in single precision and with no branch.

A `chance` is a uniform number between 0 and 1. Short series stand in for log, sin and cos, so that the loops that use
these functions vectorise. Constants are float32, since a Python float would raise a whole expression to float64.
"""

import math

import numpy as np

from mplor_cli.base.jit import inlined
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.setup.materials import HIGHEST_KEV

f32 = np.float32
Vector = tuple[f32, f32, f32]
ZERO = f32(0)
HALF = f32(0.5)
ONE = f32(1)
TWO = f32(2)
#: The step of energy in the table of Compton angles. It puts 511 keV in the middle of a step.
_COMPTON_STEP_KEV = 14.0
#: The steps of each energy's quantiles in that table.
_QUANTILES = 128
#: The bits of the float32 sqrt(1/2), as an integer.
_ROOT_HALF_BITS = f32(math.sqrt(0.5)).view(np.int32)


def _compton_cosines() -> np.ndarray:
    """The quantiles of the Compton angle's cosine by Klein and Nishina, as (energy steps, _QUANTILES + 1)."""
    cosine = np.linspace(-1, 1, 1001)
    energy_kev = (np.arange(HIGHEST_KEV // _COMPTON_STEP_KEV + 1)[:, None] + 0.5) * _COMPTON_STEP_KEV
    k = energy_kev / ANNIHILATION_KEV
    ratio = 1 / (1 + k * (1 - cosine))  # the scattered photon's share of the energy
    density = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2)
    up_to = np.cumsum(density, axis=1) - (density + density[:, :1]) / 2  # by the trapezium rule
    return np.array([np.interp(np.linspace(0, row[-1], _QUANTILES + 1), row, cosine) for row in up_to], np.float32)


_COMPTON_COSINES = _compton_cosines()


@inlined
def exponential(chance: f32) -> f32:
    """An exponential draw with a mean of one: -log(chance), to 1e-6.

    The float's bits split it into a power of two and a mantissa between sqrt(1/2) and sqrt(2). The logarithm of that is
    a short series.
    """
    power = (f32(chance).view(np.int32) - _ROOT_HALF_BITS) >> 23
    mantissa = np.int32(f32(chance).view(np.int32) - (power << 23)).view(np.float32)
    s = (mantissa - ONE) / (mantissa + ONE)
    series = s * (TWO + s * s * (f32(2 / 3) + s * s * (f32(2 / 5) + s * s * f32(2 / 7))))
    return -series - f32(np.int32(power)) * f32(math.log(2))


@inlined
def on_circle(chance: f32) -> tuple[f32, f32]:
    """A random point on the unit circle, as its cosine and sine, to 1e-6.

    They come from series for half of the angle, which is then doubled.
    """
    a = (chance - HALF) * f32(math.pi)
    b = a * a
    sine = a * (
        ONE - b * (f32(1 / 6) - b * (f32(1 / 120) - b * (f32(1 / 5040) - b * (f32(1 / 362880) - b * f32(2.5e-8)))))
    )
    cosine = ONE - b * (HALF - b * (f32(1 / 24) - b * (f32(1 / 720) - b * (f32(1 / 40320) - b * f32(2.7e-7)))))
    return ONE - TWO * sine * sine, TWO * sine * cosine


@inlined
def isotropic(around: f32, along: f32) -> Vector:
    """A random unit vector, from one uniform draw for its azimuth and one for its z."""
    x, y = on_circle(around)
    across = TWO * np.sqrt(along * (ONE - along))
    return x * across, y * across, ONE - TWO * along


@inlined
def turned(direction: Vector, cosine: f32, sine: f32, around: f32) -> Vector:
    """Turn a unit vector by the angle that has this cosine and sine. The uniform draw `around` picks the azimuth."""
    a, b = on_circle(around)
    a = a * sine
    b = b * sine
    x, y, z = direction
    sign = ONE if z >= ZERO else -ONE  # an orthonormal basis with no singular case (Duff et al., 2017)
    k = -ONE / (sign + z)
    return (
        cosine * x + a * (ONE + sign * x * x * k) + b * x * y * k,
        cosine * y + a * sign * x * y * k + b * (sign + y * y * k),
        cosine * z - a * sign * x - b * y,
    )


@inlined
def compton_cosine(energy_kev: f32, chance: f32) -> f32:
    """Draw the cosine of the Compton angle of a photon of this energy, from the table of quantiles."""
    row = np.uint32(min(energy_kev, f32(HIGHEST_KEV)) * f32(1 / _COMPTON_STEP_KEV))
    below = np.uint32(chance * f32(_QUANTILES))
    low = _COMPTON_COSINES[row, below]
    high = _COMPTON_COSINES[row, below + np.uint32(1)]
    return low + (chance * f32(_QUANTILES) - f32(below)) * (high - low)


@inlined
def scattered_kev(energy_kev: f32, cosine: f32) -> f32:
    """A photon's energy after Compton scatter by the angle that has this cosine."""
    return energy_kev / (ONE + energy_kev * f32(1 / ANNIHILATION_KEV) * (ONE - cosine))
