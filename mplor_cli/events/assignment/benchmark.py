"""The `benchmark` method: the two energy rules that the paper compares its own method with."""

import numpy as np

from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND
from mplor_cli.setup.isotopes import Isotope


def benchmark_allows(energy_kev: np.ndarray, isotope: Isotope, pair_kev: tuple[float, float] | None) -> np.ndarray:
    """Mark the candidates whose energies the benchmark accepts, as (n, 3). `energy_kev` is (n, 3), by photon.

    For an isotope with a high line, exactly one photon must reach its `benchmark_kev`, and that one is the gamma. With
    a window `pair_kev`, both photons of the pair must lie in it. Among the allowed candidates, the one whose gamma has
    the most energy wins, in `methods.assign_lors`.
    """
    allowed = np.ones(energy_kev.shape, bool)
    if isotope.benchmark_kev is not None:
        high = energy_kev >= isotope.benchmark_kev
        allowed &= high[:, GAMMA] & ~high[:, FIRST] & ~high[:, SECOND]
    if pair_kev is not None:
        low_kev, high_kev = pair_kev
        inside = (energy_kev >= low_kev) & (energy_kev <= high_kev)
        allowed &= inside[:, FIRST] & inside[:, SECOND]
    return allowed
