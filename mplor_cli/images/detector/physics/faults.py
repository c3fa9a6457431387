"""What a summary of singles shows of the detector: dead blocks and dead time."""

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
_LEAST_OPENERS = 100
SHORTEST_DEAD_TIME_NS = 60.0  # a shorter hole fills under three bins


def _live_before(shares: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each block of a row, the last live one before it on a walk in this order, which starts at a live one."""
    live = order[0]
    before = np.full(len(shares), live)
    for block in order:
        before[block] = live
        live = block if shares[block] >= DEAD_SHARE * shares[live] else live
    return before


def _neighbour_around(shares: np.ndarray) -> np.ndarray:
    """For each block of a ring, the fainter of the nearest live ones on its two sides."""
    steps = np.arange(len(shares))
    brightest = np.argmax(shares)
    left, right = (_live_before(shares, (brightest + side * steps) % len(shares)) for side in (1, -1))
    return np.where(shares[left] < shares[right], left, right)


def _neighbour_along(shares: np.ndarray) -> np.ndarray:
    """For each block of a row along z, the nearest live one on the way to the row's brightest."""
    blocks = np.arange(len(shares))
    brightest = np.argmax(shares)
    down = _live_before(shares, blocks[brightest::-1])
    up = _live_before(shares, blocks[brightest:])
    return np.where(blocks < brightest, down, up)


def dead_blocks(summary: SinglesSummary, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Which blocks are dead, and which have enough singles near them to tell.

    Each is held against the nearest live ones, however many dead ones lie between.
    """
    shares, counts = (values.reshape(-1, scanner.modules) for values in block_shares(summary, scanner))
    dead, can_tell = np.zeros((2, *shares.shape), bool)
    for axis, neighbour_of in ((1, _neighbour_around), (0, _neighbour_along)):
        neighbour = np.apply_along_axis(neighbour_of, axis, shares)
        has_enough = np.take_along_axis(counts, neighbour, axis) >= _LEAST_EXPECTED
        dead |= has_enough & (shares < DEAD_SHARE * np.take_along_axis(shares, neighbour, axis))
        can_tell |= has_enough
    return dead.ravel(), can_tell.ravel()


class DeadTime(NamedTuple):
    ns: float  # zero if the data show none
    error_ns: float
    paralysable: bool | None = None  # None if the data cannot tell


def _lack(summary: SinglesSummary, bins: slice, plateau: slice) -> tuple[np.ndarray, np.ndarray]:
    """The partners that a single lacks in some bins of time, against the plateau's level, and their variance.

    Both have a value for each distance, and count all the partners within it.
    """
    pairs = np.cumsum(summary.pairs, axis=0)
    widths_ns = np.diff(GAP_EDGES_NS)
    openers = np.maximum(summary.openers, 1)
    exposure_ns = (summary.openers * widths_ns)[plateau].sum()
    length_ns = widths_ns[bins].sum()
    per_ns = (pairs[:, plateau].sum(axis=1) + 0.5) / exposure_ns
    variance = per_ns * ((widths_ns / openers)[bins].sum() + length_ns**2 / exposure_ns)
    return per_ns * length_ns - (pairs / openers)[:, bins].sum(axis=1), variance


def dead_time(summary: SinglesSummary, scanner: Scanner, singles_per_s: float) -> DeadTime | None:
    """The dead time of a block, from the hole in the times between neighbouring singles. None if it has too few.

    The hole's area is the loss. If the electronics have other blocks than ours, that area does not go with the hole's
    length, and this is the dead time that gives our blocks the same loss.
    """
    ends = [end for end in range(2, len(summary.openers) - 2) if summary.openers[end + 2] >= _LEAST_OPENERS]
    if not ends:
        return None
    tests = [_lack(summary, slice(end), slice(end, end + _PLATEAU_BINS)) for end in ends]
    sigmas = np.array([lack / np.sqrt(variance) for lack, variance in tests])
    at, clearest = np.unravel_index(np.argmax(sigmas), sigmas.shape)
    end = ends[at] + 1
    block_per_ns = singles_per_s / NS_PER_S * np.square(block_shares(summary, scanner)[0]).sum()
    # the hole ends in one of the two bins before
    plateau = slice(end, end + _PLATEAU_BINS)
    floor = max(end - 2, 1)
    area, variance = _lack(summary, slice(end), plateau)
    depth = _lack(summary, slice(floor), plateau)[0] / (GAP_EDGES_NS[floor] - GAP_EDGES_NS[0])
    area += depth * GAP_EDGES_NS[0]  # the gaps that are too short to count
    # Distances beyond a block add only noise, and across the bore the hole that the single's own partner makes.
    is_near = np.array(DISTANCES_MM[1:]) <= scanner.inner_radius_mm
    beyond = np.flatnonzero(is_near & (np.diff(area) > 3 * np.sqrt(np.abs(np.diff(variance))))) + 1
    reach = min(max(np.searchsorted(DISTANCES_MM, block_diagonal_mm(scanner)), *beyond, 0), len(area) - 1)
    by_area_ns, error_ns = (float(value / block_per_ns) for value in (area[reach], np.sqrt(variance[reach])))
    if sigmas.max() < _HOLE_SIGMAS or depth[clearest] <= 0:
        return DeadTime(0.0, error_ns)
    length_ns = float(area[clearest] / depth[clearest])
    found_ns = length_ns if abs(length_ns - by_area_ns) < 3 * error_ns else max(by_area_ns, 0.0)
    if not summary.openers[end + 4 :].any():
        return DeadTime(found_ns, error_ns)
    # Just after its dead time a paralysable block is at its mean rate. Any other is above it, by about half its load.
    lack, variance = (values[clearest] for values in _lack(summary, slice(end, end + 2), slice(end + 4, None)))
    bump = found_ns * block_per_ns / 2 * depth[clearest] * (GAP_EDGES_NS[end + 2] - GAP_EDGES_NS[end])
    return DeadTime(found_ns, error_ns, bool(-lack < bump / 2) if bump > 4 * np.sqrt(variance) else None)
