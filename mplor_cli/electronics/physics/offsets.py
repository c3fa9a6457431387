"""The model of a time stamp's lateness, and what a block of pairs or triples says of it.

    lateness = the channel's offset + the sum of each slope times its term

A term is a function of the photon's energy, and all channels share the slopes. The first slopes are the time walk's.
The others take up the false walk of `false_walk.py`, and are not written out.

A pair's residual is its time difference less the one that its LOR's activity predicts. A triple's is how much later the
gamma comes than its pair's place and time say. Both are sums of the photons' times, with the signs in `SIGNS`.

To add a term, follow the list at the top of `events/singles/channels/constants.py`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import Table
from mplor_cli.base.units import ANNIHILATION_KEV, LIGHT_MM_PER_PS
from mplor_cli.electronics.physics.false_walk import TERMS, FalseWalk
from mplor_cli.events.singles.channels.constants import walk_terms
from mplor_cli.physics.geometry import gamma_residual_ps, length

#: The photons in a pair.
PAIR = 2
#: The photons in a triple: a pair, and then the gamma.
TRIPLE = 3
#: By an event's number of photons: the factor with which each photon's time enters the residual.
SIGNS = {PAIR: np.array([1.0, -1.0]), TRIPLE: np.array([-0.5, -0.5, 1.0])}
#: The number of the true walk's slopes, one for each of `walk_terms`.
WALKS = len(walk_terms(np.array(ANNIHILATION_KEV)))
#: The number of all slopes: the true walk's, the false walk's among the pairs' photons, and that among the gammas.
SLOPES = WALKS + 2 * TERMS

#: A clock is far off if the best shift gathers more pairs than no shift does, by this many standard deviations.
_FAR_OFF_SIGMAS = 4
#: That shift must also gather this many times as many.
_FAR_OFF_RATIO = 3


class Clocks(NamedTuple):
    """The parameters of the model of lateness."""

    offset_ps: np.ndarray  # (channels,)
    slopes_ps: np.ndarray  # (SLOPES,)


def photons_in(block: Table) -> int:
    """The number of photons in each of a block's events: `PAIR` or `TRIPLE`."""
    return int(block["index"].shape[1])


def terms_of(energy_kev: np.ndarray, false_walks: Sequence[FalseWalk]) -> np.ndarray:
    """What each slope is multiplied by, as (n, photons, SLOPES), for (n, photons) energies.

    `false_walks` holds that of the pairs' photons, and then that of the gammas if the scan has triples.
    """
    terms = np.zeros((*energy_kev.shape, SLOPES), np.float32)
    terms[..., :WALKS] = walk_terms(energy_kev)
    terms[:, :PAIR, WALKS : WALKS + TERMS] = false_walks[0].at(energy_kev[:, :PAIR])
    terms[:, PAIR:, WALKS + TERMS :] = false_walks[-1].at(energy_kev[:, PAIR:])
    return terms


def residuals_ps(block: Table, clocks: Clocks, position_mm: np.ndarray, pair_variance_ps2: float) -> np.ndarray:
    """The (n,) residuals of a block of pairs or of triples, once the clocks' lateness is taken off their times.

    Args:
        block: Each photon's `index`, `time_ps` and `terms`. Its `expected_ps` and `spread_ps2` are the mean and the
            variance that the image gives each pair's time difference.
        clocks: The offsets and the slopes.
        position_mm: (channels, 3).
        pair_variance_ps2: The variance with which a pair's time difference is measured. Only triples need it.
    """
    time_ps = block["time_ps"] - clocks.offset_ps.astype(np.float32)[block["index"]]
    time_ps -= block["terms"] @ clocks.slopes_ps.astype(np.float32)
    pair_residual_ps = time_ps[:, 0] - time_ps[:, 1] - block["expected_ps"]
    if photons_in(block) == PAIR:
        return np.asarray(pair_residual_ps)

    # The decay's likeliest place weighs the image against the pair's TOF, each by its precision.
    spread_ps2 = block["spread_ps2"]
    likely_ps = block["expected_ps"] + pair_residual_ps * spread_ps2 / (spread_ps2 + pair_variance_ps2)
    hits_mm = position_mm[block["index"]]
    first_mm = hits_mm[:, 0]
    second_mm = hits_mm[:, 1]
    flight_ps = length(second_mm - first_mm) / LIGHT_MM_PER_PS
    share_of_lor = 0.5 + 0.5 * likely_ps / flight_ps
    point_mm = first_mm + share_of_lor[:, None] * (second_mm - first_mm)
    return gamma_residual_ps(time_ps, hits_mm, point_mm).astype(np.float32)


@kernel
def add_information(
    index: np.ndarray, signs: np.ndarray, weight: np.ndarray, values: np.ndarray, sums: np.ndarray
) -> None:
    """Multiply (channels, 2) `values` by these events' information matrix for the offsets, and add that to `sums`.

    The matrix is never formed. Each event's part is its weight times the outer product of its photons' signs.
    """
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
    """Sum the events' (n,) values into their photons' channels, each time with that photon's sign."""
    return np.bincount(index.ravel(), np.outer(values, signs).ravel(), channels)


def coarse_corrections_ps(counts: np.ndarray, shifts_ps: np.ndarray, sigma_ps: float) -> np.ndarray:
    """How far each channel's pairs plainly lie from zero, or zero if they do not.

    A fit alone would take the pairs of a clock that is far off for randoms. `counts` is each channel's histogram of
    residuals, (channels, bins), with bins around `shifts_ps`. `sigma_ps` is the width of their peak.
    """
    reach_ps = max(2 * sigma_ps, shifts_ps[1] - shifts_ps[0])
    is_near = np.abs(shifts_ps - shifts_ps[:, None]) <= reach_ps
    gathered = counts @ is_near.astype(np.float32)  # (channels, shifts): the pairs within reach of each shift
    best = gathered.argmax(axis=1)
    at_zero = gathered[:, np.abs(shifts_ps).argmin()]
    at_best = gathered.max(axis=1)
    is_significant = at_best - at_zero > _FAR_OFF_SIGMAS * np.sqrt(at_best + at_zero)
    is_far_off = is_significant & (at_best > _FAR_OFF_RATIO * at_zero)
    return np.where(is_far_off, shifts_ps[best], 0.0)
