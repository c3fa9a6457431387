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
_LEAST_COSINE = 0.3
_FILL = 0.9  # of a ring's volume that is crystal


class Depth(NamedTuple):
    inner_radius_mm: float = 0.0
    annihilation_per_mm: float = 0.0  # zero turns the term off
    gamma_per_mm: float = 0.0


def estimate_depth(position_mm: np.ndarray, config: Config) -> Depth:
    inner_mm, outer_mm = np.percentile(np.hypot(position_mm[..., 0], position_mm[..., 1]), [2, 98])
    if outer_mm - inner_mm > _THICKEST_MM:
        return Depth()
    per_mm = _FILL * coefficients(config.scanner.material if config.scanner else "lyso")[0]
    line_kev = config.need_emitters()[0].main_line_kev
    return Depth(float(inner_mm), float(per_mm[int(ANNIHILATION_KEV)]), float(per_mm[int(line_kev)]))


@inlined
def log_survival(x_mm: float, y_mm: float, dx: float, dy: float, dz: float, per_mm: float, depth: Depth) -> float:
    """The log of the chance of reaching a hit along a direction, over that of a 511 keV photon head on."""
    radius_mm = max(math.sqrt(x_mm * x_mm + y_mm * y_mm), 1e-6)
    cosine = abs(x_mm * dx + y_mm * dy) / (radius_mm * max(math.sqrt(dx * dx + dy * dy + dz * dz), 1e-6))
    deep_mm = min(max(radius_mm - depth.inner_radius_mm, 0.0), _THICKEST_MM)
    return deep_mm * (depth.annihilation_per_mm - per_mm / max(cosine, _LEAST_COSINE))
