"""Find how many flat modules stand around the axis, and at what angle.

For a trial count and angle, every hit is turned into the frame of its own module. With the right ones, the hits of all
modules then fall into one small box. Hits are given by their distance from the axis, and their azimuth in radians.
"""

import math
from typing import NamedTuple

import numpy as np

MOST_MODULES = 1024
#: A ring has at least this many flat modules.
_LEAST_MODULES = 3
#: The bins of azimuth, in the search for the hits' periods.
_BINS = 16_384
#: How many of the strongest periods are tried, both of the hits' density and of their radius.
_CANDIDATES = 6
#: How many of the best counts have their angle refined before one is chosen.
_FINALISTS = 8
#: The search takes at most this many hits. Only the last refinement takes all.
_SEARCH_HITS = 20_000
#: One value in this many may be a stray, at each end of a range.
_VALUES_PER_STRAY = 20_000


class Modules(NamedTuple):
    """Equal modules at equal angles around the axis. `first_rad` is the azimuth of the first one's centre."""

    count: int  # type: ignore[assignment]
    first_rad: float

    def folded(self, radius_mm: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each hit's module, and its place in that module's frame: mm outward from the axis, and mm around the ring."""
        step = 2 * np.pi / self.count
        module = np.rint((angle - self.first_rad) / step)
        turn = (angle - self.first_rad - module * step).astype(np.float32)  # its sine is ten times as quick
        return module.astype(np.int64) % self.count, radius_mm * np.cos(turn), radius_mm * np.sin(turn)


def extent(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest of the values, but for a few strays."""
    strays = len(values) // _VALUES_PER_STRAY
    ranks = [strays, len(values) - 1 - strays]
    low, high = np.partition(values, ranks)[ranks]
    return float(low), float(high)


def reach(values: np.ndarray) -> float:
    """The greatest distance of the values from zero, but for a few strays."""
    _, greatest = extent(np.abs(values))
    return greatest


def boxed_area(modules: Modules, radius_mm: np.ndarray, angle: np.ndarray) -> float:
    """The summed cross-section, in mm^2, of the smallest equal boxes that hold the hits, with one for each module.

    It is least for the modules that made the hits.
    """
    _, outward_mm, around_mm = modules.folded(radius_mm, angle)
    front_mm, back_mm = extent(outward_mm)
    # The margins leave a box some area if its hits lie in one plane.
    depth_mm = back_mm - front_mm + 0.002
    width_mm = 2 * reach(around_mm) + 2.0
    return modules.count * depth_mm * width_mm


def _candidates(radius_mm: np.ndarray, angle: np.ndarray) -> set[int]:
    """The counts of modules to try: 3 to 8, the periods that the hits' density or radius shows most, and divisors."""
    bins = np.floor((angle / (2 * np.pi) % 1) * _BINS).astype(np.int64) % _BINS
    counts = set(range(_LEAST_MODULES, 9))
    for weights in (None, radius_mm - radius_mm.mean()):
        amplitude = np.abs(np.fft.rfft(np.bincount(bins, weights, _BINS)))[_LEAST_MODULES : MOST_MODULES + 1]
        strongest = np.argsort(-amplitude)[:_CANDIDATES] + _LEAST_MODULES
        for period in strongest.tolist():
            counts |= {count for count in range(_LEAST_MODULES, period + 1) if period % count == 0}
    return counts


def _turned(modules: Modules, reach_rad: float, steps: int, hits: tuple[np.ndarray, np.ndarray]) -> Modules:
    """Turn the modules in steps, by up to `reach_rad` either way, to where they box the hits best."""
    turns_rad = np.linspace(-reach_rad, reach_rad, steps).tolist()
    trials = [Modules(modules.count, modules.first_rad + turn_rad) for turn_rad in turns_rad]
    return min(trials, key=lambda trial: boxed_area(trial, *hits))


def _refined(modules: Modules, hits: tuple[np.ndarray, np.ndarray], rounds: int) -> Modules:
    """Refine the modules' angle. The first round reaches a twelfth of a module, and each next one a third as far."""
    first_reach_rad = 2 * math.pi / modules.count / 12
    for reach_rad in first_reach_rad / 3.0 ** np.arange(rounds):
        modules = _turned(modules, float(reach_rad), steps=7, hits=hits)
    return modules


def find_modules(radius_mm: np.ndarray, angle: np.ndarray) -> Modules:
    """Find the count and the angle of the modules whose boxes hold the hits most tightly."""
    stride = 1 + len(angle) // _SEARCH_HITS
    some_hits = radius_mm[::stride], angle[::stride]

    def area(modules: Modules) -> float:
        return boxed_area(modules, *some_hits)

    counts = sorted(_candidates(radius_mm, angle))
    coarse = [_turned(Modules(count, 0.0), math.pi / count, steps=17, hits=some_hits) for count in counts]
    finalists = [_refined(modules, some_hits, rounds=7) for modules in sorted(coarse, key=area)[:_FINALISTS]]
    return _refined(min(finalists, key=area), (radius_mm, angle), rounds=9)
