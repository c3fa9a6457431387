"""The two energy rules that the paper compares itself with."""

import numpy as np

from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND
from mplor_cli.setup.isotopes import Isotope


def benchmark_allows(energy_kev: np.ndarray, isotope: Isotope, pair_kev: tuple[float, float] | None) -> np.ndarray:
    """(n, 3): the candidates whose energies the benchmark accepts.

    With a high line, exactly one photon must reach the threshold and be the gamma. Among the
    allowed candidates the one whose gamma has the most energy wins.
    """
    allowed = np.ones(energy_kev.shape, bool)
    if isotope.benchmark_kev is not None:
        high = energy_kev >= isotope.benchmark_kev
        allowed &= high[:, GAMMA] & ~high[:, FIRST] & ~high[:, SECOND]
    if pair_kev is not None:
        inside = (energy_kev >= pair_kev[0]) & (energy_kev <= pair_kev[1])
        allowed &= inside[:, FIRST] & inside[:, SECOND]
    return allowed
