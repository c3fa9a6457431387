"""Tell gamma emitters apart by the energy of the prompt gamma."""

import itertools
from collections.abc import Sequence

from mplor_cli.base.errors import ConfigError
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.isotopes import Isotope

#: Two lines must be this many sigma each from a point between them, so that at most 7% of a peak lies beyond it.
_LEAST_SIGMAS = 1.5
#: The lower line's window ends this many sigma above it. Beyond lies 0.1% of its peak, and much of the other's tail.
_WINDOW_SIGMAS = 3.0


def boundaries_kev(emitters: Sequence[Isotope], resolution: Resolution) -> list[float]:
    """The energies that part the gammas of each emitter from those of the next lower one.

    The `emitters` are in order from the highest main line down. A boundary is equally many sigma from both lines, but
    at most `_WINDOW_SIGMAS` above the lower.

    Raises:
        ConfigError: If two lines are too close for this resolution.
    """
    boundaries = []
    for high, low in itertools.pairwise(emitters):
        high_kev = high.main_line_kev
        low_kev = low.main_line_kev
        low_sigma_kev = float(energy_sigma_kev(low_kev, resolution))
        high_sigma_kev = float(energy_sigma_kev(high_kev, resolution))
        sigmas_apart = (high_kev - low_kev) / max(low_sigma_kev + high_sigma_kev, 1e-9)
        if sigmas_apart < _LEAST_SIGMAS:
            needed_percent = resolution.energy_fwhm_percent * sigmas_apart / _LEAST_SIGMAS
            raise ConfigError(
                f"tracers: {high.name} and {low.name} cannot be told apart, since their lines at {high_kev:g} and "
                f"{low_kev:g} keV overlap at an energy resolution of {resolution.energy_fwhm_percent:g}%; that takes "
                f"{needed_percent:.2g}% or better, so choose another pair, or correct resolution.energy_fwhm_percent"
            )
        boundaries.append(low_kev + min(sigmas_apart, _WINDOW_SIGMAS) * low_sigma_kev)
    return boundaries
