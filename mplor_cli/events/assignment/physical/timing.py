"""The density of the prompt gamma's time residual: a Gaussian, made early by the annihilation delay."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, ROOT_TWO_PI
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.delays import DelayComponent

#: The table's steps in the residual, to each sigma of its narrowest Gaussian.
_STEPS_PER_SIGMA = 12
#: How many widths are tabulated if the modules differ in their time resolution.
_WIDTHS = 12
#: The steps grow so that the table has no more than this many.
_MOST_STEPS = 16_000


class TimingTable(NamedTuple):
    """The density of the gamma's time residual, tabulated for several Gaussian widths and several delays."""

    density: np.ndarray  # (width, residual, mixture), per ps
    sigma_ps: np.ndarray  # (width,), rising in equal ratios
    first_ps: float  # the lowest residual
    step_ps: float  # from one residual to the next


def extra_variance_ps2(resolution: Resolution, smear_mm: float) -> float:
    """The variance that the hits' position errors, and the decay's offset from its LOR, add to the time residual."""
    position_mm2 = float(np.mean(np.square(resolution.position_fwhm_mm))) / FWHM_PER_SIGMA**2
    return (1.5 * position_mm2 + smear_mm**2) / LIGHT_MM_PER_PS**2


@kernel
def delayed_gaussian(residual_ps: np.ndarray, sigma_ps: float, mean_ps: float) -> np.ndarray:
    """The density per ps, at each residual, of a centred Gaussian time minus an exponential one of this mean."""
    density = np.empty(len(residual_ps))
    for i, residual in enumerate(residual_ps):
        gaussian = math.exp(-0.5 * (residual / sigma_ps) ** 2) / (ROOT_TWO_PI * sigma_ps)
        if mean_ps < 1e-3 * sigma_ps:
            density[i] = gaussian
            continue
        z = sigma_ps / mean_ps + residual / sigma_ps
        if z > 25:  # erfc's asymptote, where the exact form would overflow
            density[i] = gaussian * sigma_ps / (mean_ps * z) * (1 - 1 / z**2)
        else:
            growth = math.exp(residual / mean_ps + 0.5 * (sigma_ps / mean_ps) ** 2)
            density[i] = growth * math.erfc(z / math.sqrt(2.0)) / (2 * mean_ps)
    return density


def timing_table(
    mixtures: Sequence[Sequence[DelayComponent]], resolution: Resolution, smear_mm: float, window_ps: float
) -> TimingTable:
    """Tabulate the residual's density under each mixture of lifetimes, for the widths that the modules can give.

    The decay's time comes from two photons and the gamma's from one, so the variance is 1.5 sigma_t^2.
    """
    single_ps = np.array(resolution.time_widths_ps) / FWHM_PER_SIGMA
    module_sigma_ps = np.sqrt(1.5 * single_ps**2 + extra_variance_ps2(resolution, smear_mm))
    widths = _WIDTHS if np.ptp(module_sigma_ps) else 1
    sigma_ps = np.geomspace(module_sigma_ps.min(), module_sigma_ps.max(), widths)
    first_ps = -max(2 * window_ps, 10 * sigma_ps[-1])
    last_ps = 10 * sigma_ps[-1]
    step_ps = max(sigma_ps[0] / _STEPS_PER_SIGMA, (last_ps - first_ps) / _MOST_STEPS)
    residual_ps = np.arange(first_ps, last_ps, step_ps)
    density = np.zeros((len(sigma_ps), len(residual_ps), len(mixtures)))
    for column, mixture in enumerate(mixtures):
        total_share = sum(lifetime.share for lifetime in mixture)
        for lifetime in mixture:
            share = lifetime.share / total_share
            for row, sigma in enumerate(sigma_ps):
                density[row, :, column] += share * delayed_gaussian(residual_ps, sigma, float(lifetime.mean_ps))
    return TimingTable(density, sigma_ps, float(first_ps), float(step_ps))
