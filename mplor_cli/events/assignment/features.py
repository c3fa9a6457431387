"""Quantities that tell a triple's candidate LORs apart, for users who train a method of their own."""

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.events.assignment.mle import time_residual_ps
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND, axis_distance_mm, by_gamma, length, tof_point_mm


def triple_features(position_mm: np.ndarray, energy_kev: np.ndarray, time_ps: np.ndarray) -> dict[str, np.ndarray]:
    """Describe each triple under the three guesses at its prompt gamma. It takes what a user's method is given.

    Args:
        position_mm: (n, 3, 3), the x, y and z of each triple's three photons.
        energy_kev: (n, 3), their energies.
        time_ps: (n, 3), their times.

    Returns:
        Arrays of (n, 3) by name, whose column k takes photon k for the gamma and the other two for the pair. They are
        `gamma_energy_kev`, `lower_pair_energy_kev`, `higher_pair_energy_kev`, `gamma_residual_ps`, `gamma_path_mm`,
        `lor_length_mm`, `lor_axis_distance_mm`, and the pair's TOF point as `tof_x_mm`, `tof_y_mm` and `tof_z_mm`.
    """
    first_mm = position_mm[:, FIRST]
    second_mm = position_mm[:, SECOND]
    point_mm = tof_point_mm(first_mm, second_mm, time_ps[:, FIRST] - time_ps[:, SECOND])
    by_candidate = {
        "gamma_energy_kev": energy_kev[:, GAMMA],
        "lower_pair_energy_kev": np.minimum(energy_kev[:, FIRST], energy_kev[:, SECOND]),
        "higher_pair_energy_kev": np.maximum(energy_kev[:, FIRST], energy_kev[:, SECOND]),
        "gamma_residual_ps": time_residual_ps(Hits(time_ps, energy_kev, position_mm)),
        "gamma_path_mm": length(position_mm[:, GAMMA] - point_mm),
        "lor_length_mm": length(second_mm - first_mm),
        "lor_axis_distance_mm": axis_distance_mm(first_mm, second_mm),
        "tof_x_mm": point_mm[..., 0],
        "tof_y_mm": point_mm[..., 1],
        "tof_z_mm": point_mm[..., 2],
    }
    return {name: by_gamma(values) for name, values in by_candidate.items()}
