"""Histograms of a sample of singles: their spectrum, their counts by place, and the times between neighbours.

The summaries of several samples add up. The pairs of singles, by their distance and by the time between them, show the
blocks' dead time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mplor_cli.base.jit import lean_kernel
from mplor_cli.base.tables import POSITION, Table
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S

# Files hold counts in these bins, so none of them may change.
#: The width of the spectrum's bins.
BIN_KEV = 2.0
#: The number of the spectrum's bins. The last takes all that is higher.
ENERGY_BINS = 1500
#: Places are counted in cells of one sector by one plane. A block of any scanner has several such cells.
SECTORS = 360
#: A plane's thickness along z.
PLANE_MM = 4.0
#: The most planes on each side of z = 0. The outermost take all beyond them.
_MOST_PLANES = 400
#: The bins of the gap, the time between two singles: twelve to a decade, from after any true coincidence to beyond any
#: dead time.
GAP_EDGES_NS = 32 * 10 ** (np.arange(37) / 12)
#: The upper edges of the bins of a pair's distance. Pairs are counted by distance, since a block's size is not known.
DISTANCES_MM = (20.0, 40.0, 80.0, 160.0, 320.0)
#: A single "opens" a gap bin if its later partners are counted in it. The longer gaps have wider bins and so more
#: pairs. To bound the work, each bin is opened only by every so many singles.
_STRIDES = np.repeat([1, 4, 16], [27, 5, 4])
#: How many of the first gap bins a single opens, by its row modulo the longest stride.
_BINS_OPENED = np.array([np.count_nonzero(row % _STRIDES == 0) for row in range(_STRIDES.max())])
#: The step of the look-up table that finds a gap's bin. It is less than the narrowest bin.
_LOOK_UP_NS = 4.0
_LOOK_UP_GAPS_NS = np.arange(0, GAP_EDGES_NS[-1] + 2 * _LOOK_UP_NS, _LOOK_UP_NS)
#: That table: how many of the bins' lower edges lie at or below each step.
_EDGES_PASSED = np.searchsorted(GAP_EDGES_NS[:-1], _LOOK_UP_GAPS_NS, "right").astype("u1")
#: The most energies that `energies_of` gives, which bounds its memory.
_MOST_ENERGIES = 100_000


@dataclass(frozen=True)
class SinglesSummary:
    """The histograms of a sample of singles. Two summaries add with `+`."""

    rows: np.ndarray  # (1,): how many rows were sampled, with any that are invalid or below the threshold
    spectrum: np.ndarray  # (ENERGY_BINS,)
    places: np.ndarray  # (planes, SECTORS): by z, in an even number of planes around zero, and by azimuth from +x
    pairs: np.ndarray  # (DISTANCES_MM, gaps): pairs by their distance and by the time between them
    openers: np.ndarray  # (gaps,): the singles whose later partners were counted in each bin

    @classmethod
    def empty(cls) -> Self:
        """The summary of no singles."""
        gap_bins = len(_STRIDES)
        return cls(
            rows=np.zeros(1, np.int64),
            spectrum=np.zeros(ENERGY_BINS, np.int64),
            places=np.zeros((0, SECTORS), np.int64),
            pairs=np.zeros((len(DISTANCES_MM), gap_bins), np.int64),
            openers=np.zeros(gap_bins, np.int64),
        )

    @property
    def planes_mm(self) -> np.ndarray:
        """The z of the middle of each plane of `places`."""
        return (np.arange(len(self.places)) + 0.5 - len(self.places) / 2) * PLANE_MM

    def __add__(self, other: "SinglesSummary") -> "SinglesSummary":
        # Both sets of planes are centred on z = 0, so the shorter goes into the middle of the longer.
        shorter, longer = sorted((self.places, other.places), key=len)
        margin = (len(longer) - len(shorter)) // 2
        places = longer.copy()
        places[margin : margin + len(shorter)] += shorter
        return SinglesSummary(
            rows=self.rows + other.rows,
            spectrum=self.spectrum + other.spectrum,
            places=places,
            pairs=self.pairs + other.pairs,
            openers=self.openers + other.openers,
        )


@lean_kernel
def _count_pairs(time_ns: np.ndarray, hit_mm: np.ndarray, pairs: np.ndarray, openers: np.ndarray) -> None:
    """Add each pair of singles to `pairs`, by distance and gap, and each single to the `openers` of its gap bins.

    `time_ns` is (n,), in order, and `hit_mm` is (n, 3). A single opens a bin only if the sample goes on to that bin's
    end.
    """
    for first in range(len(time_ns)):
        opened = _BINS_OPENED[first % len(_BINS_OPENED)]
        while opened and time_ns[first] + GAP_EDGES_NS[opened] > time_ns[-1]:
            opened -= 1
        for gap in range(opened):
            openers[gap] += 1
        x = hit_mm[first, 0]
        y = hit_mm[first, 1]
        z = hit_mm[first, 2]
        for later in range(first + 1, len(time_ns)):
            gap_ns = time_ns[later] - time_ns[first]
            if gap_ns >= GAP_EDGES_NS[opened]:
                break
            squared_mm2 = (hit_mm[later, 0] - x) ** 2 + (hit_mm[later, 1] - y) ** 2 + (hit_mm[later, 2] - z) ** 2
            distance_bin = 0
            for limit_mm in DISTANCES_MM:
                distance_bin += squared_mm2 >= limit_mm**2
            edges_passed = np.int64(_EDGES_PASSED[np.uint32(gap_ns / _LOOK_UP_NS)])
            edges_passed += gap_ns >= GAP_EDGES_NS[edges_passed]  # one more edge may lie within the table's step
            # A gap below the first edge adds zero.
            pairs[distance_bin, max(edges_passed - 1, 0)] += edges_passed > 0


def spectrum_of(energy_mev: np.ndarray) -> np.ndarray:
    """The histogram (ENERGY_BINS,) of some energies, in a summary's bins."""
    bins = np.minimum(energy_mev * np.float32(KEV_PER_MEV / BIN_KEV), ENERGY_BINS - 1)
    return np.bincount(bins.astype(np.int64), minlength=ENERGY_BINS)


def energies_of(spectrum: np.ndarray) -> np.ndarray:
    """Rising energies in keV whose histogram follows a summary's spectrum, for the functions that take energies.

    The lowest bin may be filled only in part, above a threshold. Its counts are then put in its upper part, as densely
    as those of the next three bins.
    """
    if not spectrum.any():
        return np.empty(0)
    first = int(np.argmax(spectrum > 0))
    counts = spectrum[first:]
    edges_kev = BIN_KEV * np.arange(first, len(spectrum) + 1)
    full_bin_counts = max(counts[1:4].sum() / 3, counts[0])
    edges_kev[0] += BIN_KEV * (1 - counts[0] / full_bin_counts)
    ranks = np.linspace(0.5, counts.sum() - 0.5, min(counts.sum(), _MOST_ENERGIES))
    return np.asarray(np.interp(ranks, np.append(0, np.cumsum(counts)), edges_kev))


def places_of(x_mm: np.ndarray, y_mm: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
    """The histogram (planes, SECTORS) of some hits, with as many planes on each side of z = 0 as they need."""
    sectors_per_rad = np.float32(SECTORS / 2 / np.pi)
    sector = np.floor(np.arctan2(y_mm, x_mm) * sectors_per_rad).astype(np.int64) % SECTORS
    plane = np.clip(np.floor(z_mm / np.float32(PLANE_MM)), -_MOST_PLANES, _MOST_PLANES - 1).astype(np.int64)
    planes_each_side = int(max(-plane.min(initial=0), plane.max(initial=-1) + 1))
    cell = (plane + planes_each_side) * SECTORS + sector
    return np.bincount(cell, minlength=2 * planes_each_side * SECTORS).reshape(-1, SECTORS)


def summary_of_singles(singles: Table, rows: int) -> SinglesSummary:
    """The summary of the singles from a stretch of consecutive rows, which need not be in time order.

    `rows` is the length of that stretch, before any of its singles were dropped.
    """
    order = np.argsort(singles["time"], kind="stable")
    time_ns = (singles["time"][order] - singles["time"].min(initial=np.inf)) * NS_PER_S
    gap_bins = len(_STRIDES)
    pairs = np.zeros((len(DISTANCES_MM) + 1, gap_bins), np.int64)  # the last row is for those further apart
    openers = np.zeros(gap_bins, np.int64)
    if len(order) and time_ns[-1] > len(order):  # a single in every ns would mean a clock that never advanced
        _count_pairs(time_ns, np.stack([singles[name][order] for name in POSITION], axis=1), pairs, openers)
    places = places_of(*(singles[name] for name in POSITION))
    return SinglesSummary(
        rows=np.array([rows]), spectrum=spectrum_of(singles["energy"]), places=places, pairs=pairs[:-1], openers=openers
    )
