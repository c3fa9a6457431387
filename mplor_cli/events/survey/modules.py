"""How many flat modules stand around the axis, and at what angle."""

import math
from typing import NamedTuple

import numpy as np

MOST_MODULES = 1024
_BINS = 16_384
_CANDIDATES = 6
_SEARCH_HITS = 20_000


class Modules(NamedTuple):
    count: int  # type: ignore[assignment]
    first_rad: float

    def folded(self, radius_mm: np.ndarray, angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each hit's module, and its place there: outward from the axis, and around the ring."""
        step = 2 * np.pi / self.count
        module = np.rint((angle - self.first_rad) / step)
        turn = (angle - self.first_rad - module * step).astype(np.float32)  # its sine is ten times as quick
        return module.astype(np.int64) % self.count, radius_mm * np.cos(turn), radius_mm * np.sin(turn)


def extent(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest, but for a few strays."""
    strays = len(values) // 20_000
    low, high = np.partition(values, [strays, len(values) - 1 - strays])[[strays, len(values) - 1 - strays]]
    return float(low), float(high)


def boxed_area(modules: Modules, radius_mm: np.ndarray, angle: np.ndarray) -> float:
    """Of the smallest equal boxes that hold the hits. It is least for the modules that made them."""
    _, outward_mm, around_mm = modules.folded(radius_mm, angle)
    front_mm, back_mm = extent(outward_mm)
    return modules.count * (back_mm - front_mm + 0.002) * (2 * extent(np.abs(around_mm))[1] + 2.0)


def _candidates(radius_mm: np.ndarray, angle: np.ndarray) -> set[int]:
    """The periods that the hits' density or radius shows most, and their divisors."""
    bins = np.floor((angle / (2 * np.pi) % 1) * _BINS).astype(np.int64) % _BINS
    found = set(range(3, 9))
    for weights in (None, radius_mm - radius_mm.mean()):
        power = np.abs(np.fft.rfft(np.bincount(bins, weights, _BINS)))[3 : MOST_MODULES + 1]
        for period in (np.argsort(-power)[:_CANDIDATES] + 3).tolist():
            found |= {period // part for part in range(1, period // 3 + 1) if period % part == 0}
    return found


def _turned(count: int, near_rad: float, reach_rad: float, steps: int, hits: tuple[np.ndarray, np.ndarray]) -> Modules:
    trials = [Modules(count, near_rad + turn) for turn in np.linspace(-reach_rad, reach_rad, steps).tolist()]
    return min(trials, key=lambda modules: boxed_area(modules, *hits))


def _refined(modules: Modules, hits: tuple[np.ndarray, np.ndarray], rounds: int) -> Modules:
    for reach in 2 * math.pi / modules.count / 12 / 3.0 ** np.arange(rounds):
        modules = _turned(*modules, float(reach), 7, hits)
    return modules


def find_modules(radius_mm: np.ndarray, angle: np.ndarray) -> Modules:
    step = 1 + len(angle) // _SEARCH_HITS
    some = radius_mm[::step], angle[::step]
    rough = [_turned(count, 0.0, math.pi / count, 17, some) for count in sorted(_candidates(radius_mm, angle))]
    likely = [_refined(modules, some, 7) for modules in sorted(rough, key=lambda one: boxed_area(one, *some))[:8]]
    return _refined(min(likely, key=lambda modules: boxed_area(modules, *some)), (radius_mm, angle), 9)
