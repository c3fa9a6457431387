"""What a summary of singles shows of the detector: dead blocks and dead time.

Dead time leaves a hole at the short end of the gaps, which are the times between nearby singles. The longer gaps, after
the hole, form a plateau. A single whose later partners were counted is an opener.
"""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import NS_PER_S
from mplor_cli.physics.detector.blocks import block_diagonal_mm, block_shares
from mplor_cli.physics.detector.summary import DISTANCES_MM, GAP_EDGES_NS, SinglesSummary
from mplor_cli.setup.scanners import Scanner

#: A block is dead with under this share of the singles of the nearest live ones. A source that is close to the ring
#: lights it unevenly, but not by this much from one block to the next.
DEAD_SHARE = 0.15
#: A live block that should have this many singles has under that share of them once in 1e8 times.
_LEAST_EXPECTED = 35
#: The search tries about thirty lengths of a hole, so it takes five sigma for a false one in 100,000 scans.
_HOLE_SIGMAS = 5.0
#: A hole is held against the gaps up to this many bins after it: five times its length, in which the rate is steady.
_PLATEAU_BINS = 8
#: A length of the hole is tried only if the plateau's third bin has this many openers.
_LEAST_OPENERS = 100
#: The shortest dead time that can be found. A shorter hole fills under three bins.
SHORTEST_DEAD_TIME_NS = 60.0


def _live_before(shares: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each block of a row, the last live one before it on a walk in this order, which starts at a live one."""
    live = order[0]
    before = np.full(len(shares), live)
    for block in order:
        before[block] = live
        if shares[block] >= DEAD_SHARE * shares[live]:
            live = block
    return before


def _neighbour_around(shares: np.ndarray) -> np.ndarray:
    """For each block of a ring, the fainter of the nearest live ones on its two sides."""
    steps = np.arange(len(shares))
    brightest = np.argmax(shares)
    left = _live_before(shares, (brightest + steps) % len(shares))
    right = _live_before(shares, (brightest - steps) % len(shares))
    return np.where(shares[left] < shares[right], left, right)


def _neighbour_along(shares: np.ndarray) -> np.ndarray:
    """For each block of a row along z, the nearest live one on the way to the row's brightest."""
    blocks = np.arange(len(shares))
    brightest = np.argmax(shares)
    down = _live_before(shares, blocks[brightest::-1])
    up = _live_before(shares, blocks[brightest:])
    return np.where(blocks < brightest, down, up)


def dead_blocks(summary: SinglesSummary, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Two masks of the blocks: those that are dead, and those that have enough singles near them to tell.

    Each is held against the nearest live ones, however many dead ones lie between.
    """
    shares, counts = block_shares(summary, scanner)
    shares = shares.reshape(-1, scanner.modules)  # (along z, around the ring)
    counts = counts.reshape(-1, scanner.modules)
    dead = np.zeros(shares.shape, bool)
    can_tell = np.zeros(shares.shape, bool)
    for axis, neighbour_of in ((1, _neighbour_around), (0, _neighbour_along)):
        neighbour = np.apply_along_axis(neighbour_of, axis, shares)
        has_enough = np.take_along_axis(counts, neighbour, axis) >= _LEAST_EXPECTED
        dead |= has_enough & (shares < DEAD_SHARE * np.take_along_axis(shares, neighbour, axis))
        can_tell |= has_enough
    return dead.ravel(), can_tell.ravel()


class DeadTime(NamedTuple):
    """A block's dead time, as the singles show it."""

    ns: float  # zero if the data show none
    error_ns: float
    paralysable: bool | None = None  # None if the data cannot tell


class _Hole(NamedTuple):
    """The hole in the gaps. Each array has a value for each of DISTANCES_MM, and counts all the partners within it."""

    end: int  # the first bin of the plateau. The hole ends in one of the two bins before.
    clearest: np.intp  # the index of the distance at which it stands out most
    sigmas: float  # how far it stands out there
    area: np.ndarray  # the partners that a single lacks
    variance: np.ndarray  # of the area
    depth_per_ns: np.ndarray  # the partners that a single lacks in each ns, well inside the hole


def _missing_partners(summary: SinglesSummary, bins: slice, plateau: slice) -> tuple[np.ndarray, np.ndarray]:
    """The partners that a single lacks in some bins of time, against the plateau's level, and their variance.

    Both have a value for each distance, and count all the partners within it.
    """
    pairs = np.cumsum(summary.pairs, axis=0)
    widths_ns = np.diff(GAP_EDGES_NS)
    openers = np.maximum(summary.openers, 1)
    exposure_ns = (summary.openers * widths_ns)[plateau].sum()
    length_ns = widths_ns[bins].sum()
    plateau_per_ns = (pairs[:, plateau].sum(axis=1) + 0.5) / exposure_ns
    variance = plateau_per_ns * ((widths_ns / openers)[bins].sum() + length_ns**2 / exposure_ns)
    partners = (pairs / openers)[:, bins].sum(axis=1)
    return plateau_per_ns * length_ns - partners, variance


def _clearest_hole(summary: SinglesSummary) -> _Hole | None:
    """Try every length and distance for the hole that stands out most. None if the summary has too few singles."""
    ends = [end for end in range(2, len(summary.openers) - 2) if summary.openers[end + 2] >= _LEAST_OPENERS]
    if not ends:
        return None
    trials = [_missing_partners(summary, slice(end), slice(end, end + _PLATEAU_BINS)) for end in ends]
    sigmas = np.array([missing / np.sqrt(variance) for missing, variance in trials])  # (ends, distances)
    best_trial, clearest = np.unravel_index(np.argmax(sigmas), sigmas.shape)

    end = ends[best_trial] + 1
    plateau = slice(end, end + _PLATEAU_BINS)
    area, variance = _missing_partners(summary, slice(end), plateau)
    inner_end = max(end - 2, 1)
    missing_inside, _ = _missing_partners(summary, slice(inner_end), plateau)
    depth_per_ns = missing_inside / (GAP_EDGES_NS[inner_end] - GAP_EDGES_NS[0])
    area += depth_per_ns * GAP_EDGES_NS[0]  # the gaps that are too short to count
    return _Hole(end, clearest, sigmas.max(), area, variance, depth_per_ns)


def _reach(hole: _Hole, scanner: Scanner) -> int:
    """The index of the distance that holds the whole loss: a block's diagonal, or as far as the area plainly grows.

    Distances beyond a block add only noise, and across the bore the hole that the single's own partner makes.
    """
    is_near = np.array(DISTANCES_MM[1:]) <= scanner.inner_radius_mm
    grows = np.diff(hole.area) > 3 * np.sqrt(np.abs(np.diff(hole.variance)))
    still_growing = np.flatnonzero(is_near & grows) + 1
    holding_block = np.searchsorted(DISTANCES_MM, block_diagonal_mm(scanner))
    return int(min(max(holding_block, *still_growing, 0), len(hole.area) - 1))


def _is_paralysable(summary: SinglesSummary, hole: _Hole, load: float) -> bool | None:
    """Whether a block is paralysable, or None if the data cannot tell. `load` is its rate times its dead time.

    Just after its dead time a paralysable block is at its mean rate. Any other is above it, by about half its load.
    """
    end = hole.end
    if not summary.openers[end + 4 :].any():
        return None
    missing, variance = _missing_partners(summary, slice(end, end + 2), slice(end + 4, None))
    excess = -missing[hole.clearest]
    excess_if_not = load / 2 * hole.depth_per_ns[hole.clearest] * (GAP_EDGES_NS[end + 2] - GAP_EDGES_NS[end])
    if excess_if_not > 4 * np.sqrt(variance[hole.clearest]):
        return bool(excess < excess_if_not / 2)
    return None


def dead_time(summary: SinglesSummary, scanner: Scanner, singles_per_s: float) -> DeadTime | None:
    """The dead time of a block, from the hole in the times between neighbouring singles. None if it has too few.

    The hole's area is the loss. If the electronics have other blocks than ours, that area does not go with the hole's
    length, and this is the dead time that gives our blocks the same loss.
    """
    hole = _clearest_hole(summary)
    if hole is None:
        return None
    shares, _ = block_shares(summary, scanner)
    block_per_ns = singles_per_s / NS_PER_S * np.square(shares).sum()  # the rate of the average single's block
    reach = _reach(hole, scanner)
    by_area_ns = float(hole.area[reach] / block_per_ns)
    error_ns = float(np.sqrt(hole.variance[reach]) / block_per_ns)
    if hole.sigmas < _HOLE_SIGMAS or hole.depth_per_ns[hole.clearest] <= 0:
        return DeadTime(0.0, error_ns)
    length_ns = float(hole.area[hole.clearest] / hole.depth_per_ns[hole.clearest])
    dead_ns = length_ns if abs(length_ns - by_area_ns) < 3 * error_ns else max(by_area_ns, 0.0)
    return DeadTime(dead_ns, error_ns, _is_paralysable(summary, hole, load=dead_ns * block_per_ns))
