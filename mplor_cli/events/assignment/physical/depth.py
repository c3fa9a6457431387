"""What a hit's depth in the ring says about its photon.

A photon reaches a hit with the chance exp(-mu path), where the path through crystal is the depth over
the cosine of incidence. So a deep hit is more likely the gamma, and seldom the end of a slanting LOR.
"""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import inlined
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.materials import coefficients

#: Hits spread over more radii than this are in no thin ring, so their radius is not their depth.
_THICKEST_MM = 32.0
#: A more slanting photon counts as if its cosine of incidence were this.
_LEAST_COSINE = 0.3
#: The share of a ring's volume that is taken to be crystal.
_FILL = 0.9


class Depth(NamedTuple):
    """Where the ring begins, and its attenuation coefficients for the two kinds of photon."""

    inner_radius_mm: float = 0.0
    annihilation_per_mm: float = 0.0  # zero turns the term off
    gamma_per_mm: float = 0.0


def estimate_depth(position_mm: np.ndarray, config: Config) -> Depth:
    """Find the ring's inner radius from (..., 3) hits. If they lie in no thin ring, the depth term is turned off."""
    inner_mm, outer_mm = np.percentile(np.hypot(position_mm[..., 0], position_mm[..., 1]), [2, 98])
    if outer_mm - inner_mm > _THICKEST_MM:
        return Depth()
    per_mm = _FILL * coefficients(config.scanner.material if config.scanner else "lyso")[0]
    line_kev = config.need_emitters()[0].main_line_kev
    return Depth(float(inner_mm), float(per_mm[int(ANNIHILATION_KEV)]), float(per_mm[int(line_kev)]))


@inlined
def log_survival(x_mm: float, y_mm: float, dx: float, dy: float, dz: float, per_mm: float, depth: Depth) -> float:
    """The log of a photon's chance of reaching a hit, relative to that of a 511 keV photon that enters head on.

    The photon travels along (dx, dy, dz), which may have any length, and `per_mm` is its attenuation coefficient.
    """
    radius_mm = max(math.sqrt(x_mm * x_mm + y_mm * y_mm), 1e-6)
    cosine = abs(x_mm * dx + y_mm * dy) / (radius_mm * max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-6))
    deep_mm = min(max(radius_mm - depth.inner_radius_mm, 0.0), _THICKEST_MM)
    return deep_mm * (depth.annihilation_per_mm - per_mm / max(cosine, _LEAST_COSINE))
