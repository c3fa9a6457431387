"""What one block of pairs or triples says of the channels' offsets and of the time walk.

A pair's residual is its time difference less the one that its LOR's activity predicts. A triple's is how much later the
gamma comes than its pair's place and time say. Both are sums of the photons' times, with these signs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import Table
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.electronics.physics.false_walk import TERMS, FalseWalk
from mplor_cli.events.singles.channels.constants import walk_terms
from mplor_cli.physics.geometry import gamma_residual_ps, length

SIGNS = {2: np.array([1.0, -1.0]), 3: np.array([-0.5, -0.5, 1.0])}
#: The slopes against the energy: the walk's, then those of the impostors among the pairs and among the gammas.
WALKS = 2
SLOPES = WALKS + 2 * TERMS


class Clocks(NamedTuple):
    offset_ps: np.ndarray
    slopes_ps: np.ndarray


def terms_of(energy_kev: np.ndarray, false_walks: Sequence[FalseWalk]) -> np.ndarray:
    """(n, photons, SLOPES): what each slope is multiplied by."""
    terms = np.zeros((*energy_kev.shape, SLOPES), np.float32)
    terms[..., :WALKS] = walk_terms(energy_kev)
    terms[:, :2, WALKS : WALKS + TERMS] = false_walks[0].at(energy_kev[:, :2])
    terms[:, 2:, WALKS + TERMS :] = false_walks[-1].at(energy_kev[:, 2:])
    return terms


def residuals_ps(block: Table, clocks: Clocks, position_mm: np.ndarray, pair_variance_ps2: float) -> np.ndarray:
    """The block's `expected_ps` and `spread_ps2` are the mean and the variance that the image gives its pairs."""
    time_ps = block["time_ps"] - clocks.offset_ps.astype(np.float32)[block["index"]]
    time_ps -= block["terms"] @ clocks.slopes_ps.astype(np.float32)
    apart_ps = time_ps[:, 0] - time_ps[:, 1] - block["expected_ps"]
    if time_ps.shape[1] == 2:
        return np.asarray(apart_ps)
    hits_mm = position_mm[block["index"]]
    first_mm = hits_mm[:, 0]
    second_mm = hits_mm[:, 1]
    likely_ps = block["expected_ps"] + apart_ps * block["spread_ps2"] / (block["spread_ps2"] + pair_variance_ps2)
    flight_ps = length(second_mm - first_mm) / LIGHT_MM_PER_PS
    point_mm = first_mm + (0.5 + 0.5 * likely_ps / flight_ps)[:, None] * (second_mm - first_mm)
    return gamma_residual_ps(time_ps, hits_mm, point_mm).astype(np.float32)


@kernel
def add_information(
    index: np.ndarray, signs: np.ndarray, weight: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    """Add these events' information matrix times (channels, 2) values to `sums`."""
    for event in range(len(weight)):
        first = 0.0
        second = 0.0
        for photon in range(len(signs)):
            first += signs[photon] * values[index[event, photon], 0]
            second += signs[photon] * values[index[event, photon], 1]
        for photon in range(len(signs)):
            sums[index[event, photon], 0] += signs[photon] * weight[event] * first
            sums[index[event, photon], 1] += signs[photon] * weight[event] * second


def by_channel(index: np.ndarray, signs: np.ndarray, values: np.ndarray, channels: int) -> np.ndarray:
    return np.bincount(index.ravel(), np.outer(values, signs).ravel(), channels)


def strays(counts: np.ndarray, shifts_ps: np.ndarray, sigma_ps: float) -> np.ndarray:
    """How far each channel's pairs plainly lie from zero, by its (channels, bins) histogram of residuals.

    A fit alone would take the pairs of a clock that is far off for randoms.
    """
    near = counts @ (np.abs(shifts_ps - shifts_ps[:, None]) <= max(2 * sigma_ps, shifts_ps[1] - shifts_ps[0])).astype(
        np.float32
    )
    best = near.argmax(axis=1)
    here = near[:, np.abs(shifts_ps).argmin()]
    most = near.max(axis=1)
    return np.where((most - here > 4 * np.sqrt(most + here)) & (most > 3 * here), shifts_ps[best], 0.0)
