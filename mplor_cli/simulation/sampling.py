"""Random steps, directions and Compton angles, from tables: rejection loops would mispredict branches."""

import math
from typing import Any

import numpy as np

from mplor_cli.base.jit import pasted_kernel
from mplor_cli.base.rng import uniform
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.setup.materials import HIGHEST_KEV

Vector = tuple[float, float, float]

_TURNS = 512
_COS, _SIN = (function(2 * np.pi * (np.arange(_TURNS) + 0.5) / _TURNS) for function in (np.cos, np.sin))
_LOG_STEPS = 1024
_MINUS_LOG = -np.log(np.maximum(np.arange(_LOG_STEPS + 1), 1) / _LOG_STEPS)
_COMPTON_STEP_KEV, _QUANTILES = 14.0, 128  # 511 keV is the middle of a step


def _compton_cosines() -> np.ndarray:
    """(energy step, quantile): the Klein-Nishina distribution of the angle's cosine, inverted."""
    cosine = np.linspace(-1, 1, 1001)
    k = (np.arange(HIGHEST_KEV // _COMPTON_STEP_KEV + 1)[:, None] + 0.5) * _COMPTON_STEP_KEV / ANNIHILATION_KEV
    ratio = 1 / (1 + k * (1 - cosine))
    density = ratio**2 * (ratio + 1 / ratio - 1 + cosine**2)
    up_to = np.cumsum(density, axis=1) - (density + density[:, :1]) / 2
    return np.array([np.interp(np.linspace(0, row[-1], _QUANTILES + 1), row, cosine) for row in up_to], np.float32)


_COMPTON_COSINES = _compton_cosines()


@pasted_kernel
def exponential(state: Any) -> tuple[Any, float]:
    """With mean one. The table is within 1e-4 of the logarithm, which the tail uses itself."""
    state, chance = uniform(state)
    place = chance * _LOG_STEPS
    if place < 36:
        return state, -math.log(chance)
    below = np.uint32(place)
    return state, _MINUS_LOG[below] + (place - below) * (_MINUS_LOG[below + np.uint32(1)] - _MINUS_LOG[below])


@pasted_kernel
def on_circle(state: Any) -> tuple[Any, float, float]:
    state, chance = uniform(state)
    step = np.uint32(chance * _TURNS)
    rest = (chance * _TURNS - step - 0.5) * (2 * math.pi / _TURNS)
    near = 1 - rest * rest / 2
    return state, _COS[step] * near - _SIN[step] * rest, _SIN[step] * near + _COS[step] * rest


@pasted_kernel
def isotropic(state: Any) -> tuple[Any, Vector]:
    state, x, y = on_circle(state)
    state, chance = uniform(state)
    across = 2 * math.sqrt(chance * (1 - chance))
    return state, (x * across, y * across, 1 - 2 * chance)


@pasted_kernel
def turned(state: Any, direction: Vector, cosine: float) -> tuple[Any, Vector]:
    """A direction at this angle from the old one, with a random azimuth."""
    state, a, b = on_circle(state)
    sine = math.sqrt(max(1 - cosine * cosine, 0.0))
    a, b = a * sine, b * sine
    x, y, z = direction
    sign = math.copysign(1.0, z)  # an orthonormal basis with no singular case (Duff et al., 2017)
    k = -1 / (sign + z)
    return state, (
        cosine * x + a * (1 + sign * x * x * k) + b * x * y * k,
        cosine * y + a * sign * x * y * k + b * (sign + y * y * k),
        cosine * z - a * sign * x - b * y,
    )


@pasted_kernel
def compton(state: Any, energy_kev: float) -> tuple[Any, float, float]:
    """The scattered photon's energy, and the cosine of its angle."""
    state, chance = uniform(state)
    row, below = np.uint32(min(energy_kev, HIGHEST_KEV) * (1 / _COMPTON_STEP_KEV)), np.uint32(chance * _QUANTILES)
    low, high = _COMPTON_COSINES[row, below], _COMPTON_COSINES[row, below + np.uint32(1)]
    cosine = low + (chance * _QUANTILES - below) * (high - low)
    return state, energy_kev / (1 + energy_kev * (1 / ANNIHILATION_KEV) * (1 - cosine)), cosine
