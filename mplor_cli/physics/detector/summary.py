"""A summary of singles that adds up: their spectrum, their counts by place, and the times between neighbours."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mplor_cli.base.jit import lean_kernel
from mplor_cli.base.tables import POSITION, Table
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S

# Files hold counts in these bins, so none of them may change.
#: The spectrum's bins. The last takes all that is higher.
BIN_KEV = 2.0
ENERGY_BINS = 1500
#: The cells of the places, which are several to a block in any scanner. The outermost planes take all beyond them.
SECTORS = 360
PLANE_MM = 4.0
_MOST_PLANES = 400
#: The times between singles, from after any true coincidence to beyond any dead time, in twelve bins for each decade.
GAP_EDGES_NS = 32 * 10 ** (np.arange(37) / 12)
#: Pairs are counted by their distance, since a block's size is not known.
DISTANCES_MM = (20.0, 40.0, 80.0, 160.0, 320.0)
#: The longer gaps have wider bins and so more pairs. Only every so many singles look that far, which bounds the work.
_STRIDES = np.repeat([1, 4, 16], [27, 5, 4])
_OPENED = np.array([np.count_nonzero(row % _STRIDES == 0) for row in range(_STRIDES.max())])
#: The edges that lie at or below each step of this size, which is less than the narrowest bin.
_LOOK_UP_NS = 4.0
_EDGES_PASSED = np.searchsorted(GAP_EDGES_NS[:-1], np.arange(0, GAP_EDGES_NS[-1] + 8, _LOOK_UP_NS), "right").astype(
    "u1"
)
#: Bounds the memory of `energies_of`.
_MOST_ENERGIES = 100_000


@dataclass(frozen=True)
class SinglesSummary:
    """Counts of a sample of singles."""

    rows: np.ndarray  # (1,): those that were sampled, with any that are invalid or below the threshold
    spectrum: np.ndarray  # (ENERGY_BINS,)
    places: np.ndarray  # (planes, SECTORS): by z, in an even number of planes around zero, and by azimuth from +x
    pairs: np.ndarray  # (DISTANCES_MM, gaps): pairs by their distance and by the time between them
    openers: np.ndarray  # (gaps,): the singles whose later partners were counted in each bin

    @classmethod
    def empty(cls) -> Self:
        shapes = 1, ENERGY_BINS, (0, SECTORS), (len(DISTANCES_MM), len(_STRIDES)), len(_STRIDES)
        return cls(*(np.zeros(shape, np.int64) for shape in shapes))

    @property
    def planes_mm(self) -> np.ndarray:
        """The middles of the planes of `places`."""
        return (np.arange(len(self.places)) + 0.5 - len(self.places) / 2) * PLANE_MM

    def __add__(self, other: "SinglesSummary") -> "SinglesSummary":
        short, places = sorted((self.places, other.places), key=len)
        places, skip = places.copy(), (len(places) - len(short)) // 2
        places[skip : skip + len(short)] += short
        others = {name: getattr(self, name) + getattr(other, name) for name in vars(self) if name != "places"}
        return SinglesSummary(places=places, **others)


@lean_kernel
def _count_pairs(time_ns: np.ndarray, at_mm: np.ndarray, pairs: np.ndarray, openers: np.ndarray) -> None:
    """A single opens a bin only if the sample goes on to that bin's end."""
    for first in range(len(time_ns)):
        opened = _OPENED[first % len(_OPENED)]
        while opened and time_ns[first] + GAP_EDGES_NS[opened] > time_ns[-1]:
            opened -= 1
        for gap in range(opened):
            openers[gap] += 1
        x = at_mm[first, 0]
        y = at_mm[first, 1]
        z = at_mm[first, 2]
        for later in range(first + 1, len(time_ns)):
            gap_ns = time_ns[later] - time_ns[first]
            if gap_ns >= GAP_EDGES_NS[opened]:
                break
            squared_mm2 = (at_mm[later, 0] - x) ** 2 + (at_mm[later, 1] - y) ** 2 + (at_mm[later, 2] - z) ** 2
            ring = 0
            for limit_mm in DISTANCES_MM:
                ring += squared_mm2 >= limit_mm**2
            passed = np.int64(_EDGES_PASSED[np.uint32(gap_ns / _LOOK_UP_NS)])
            passed += gap_ns >= GAP_EDGES_NS[passed]
            pairs[ring, max(passed - 1, 0)] += passed > 0


def spectrum_of(energy_mev: np.ndarray) -> np.ndarray:
    bins = np.minimum(energy_mev * np.float32(KEV_PER_MEV / BIN_KEV), ENERGY_BINS - 1)
    return np.bincount(bins.astype(np.int64), minlength=ENERGY_BINS)


def energies_of(spectrum: np.ndarray) -> np.ndarray:
    """Energies in keV that are spread as a summary's spectrum is, for the functions that take energies.

    The lowest bin may be filled only in part, above a threshold. Its counts are as dense as those of the next bins.
    """
    if not spectrum.any():
        return np.empty(0)
    first = int(np.argmax(spectrum > 0))
    counts = spectrum[first:]
    edges_kev = BIN_KEV * np.arange(first, len(spectrum) + 1)
    full_bin = max(counts[1:4].sum() / 3, counts[0])
    edges_kev[0] += BIN_KEV * (1 - counts[0] / full_bin)
    ranks = np.linspace(0.5, counts.sum() - 0.5, min(counts.sum(), _MOST_ENERGIES))
    return np.asarray(np.interp(ranks, np.append(0, np.cumsum(counts)), edges_kev))


def places_of(x_mm: np.ndarray, y_mm: np.ndarray, z_mm: np.ndarray) -> np.ndarray:
    sector = np.floor(np.arctan2(y_mm, x_mm) * np.float32(SECTORS / 2 / np.pi)).astype(np.int64) % SECTORS
    plane = np.clip(np.floor(z_mm / np.float32(PLANE_MM)), -_MOST_PLANES, _MOST_PLANES - 1).astype(np.int64)
    half = int(max(-plane.min(initial=0), plane.max(initial=-1) + 1))
    return np.bincount((plane + half) * SECTORS + sector, minlength=2 * half * SECTORS).reshape(-1, SECTORS)


def summary_of_singles(singles: Table, rows: int) -> SinglesSummary:
    """The summary of the singles in a stretch of consecutive rows, which need not be in time order."""
    order = np.argsort(singles["time"], kind="stable")
    empty = SinglesSummary.empty()
    time_ns = (singles["time"][order] - singles["time"].min(initial=np.inf)) * NS_PER_S
    pairs = np.zeros((len(DISTANCES_MM) + 1, len(_STRIDES)), np.int64)  # the last row is for those further apart
    if len(order) and time_ns[-1] > len(order):  # a clock that gives a single every ns never advanced
        _count_pairs(time_ns, np.stack([singles[name][order] for name in POSITION], axis=1), pairs, empty.openers)
    places = places_of(*(singles[name] for name in POSITION))
    return SinglesSummary(np.array([rows]), spectrum_of(singles["energy"]), places, pairs[:-1], empty.openers)
