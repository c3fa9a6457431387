"""The singles that a real detector loses: by its efficiency, in dead blocks, and to dead time."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import POSITION, Table, rows, take, vectors
from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.physics.detector.blocks import block_count, block_of
from mplor_cli.setup.scanners import Scanner


class Losses(NamedTuple):
    scanner: Scanner
    efficiency: float = 1.0
    by_block: np.ndarray | None = None  # further shares of the singles that are kept
    by_crystal: np.ndarray | None = None
    dead_time_s: float = 0.0
    paralysable: bool = True

    @property
    def is_even(self) -> bool:
        return self.by_block is None and self.by_crystal is None

    def pattern_at(self, position_mm: np.ndarray) -> np.ndarray:
        """The shares of the block and of the crystal at each of (n, 3) hits, multiplied."""
        crystal = nearest_in_ring(position_mm, self.scanner)
        share = np.ones(len(position_mm), np.float32)
        share *= 1 if self.by_block is None else self.by_block[block_of(crystal, self.scanner)]
        return np.asarray(share if self.by_crystal is None else share * self.by_crystal[crystal])

    def at_rates(self, measured_per_s: np.ndarray) -> "Losses":
        """The same losses for singles at any rate, with the dead time as each block's live share at these rates."""
        if not self.dead_time_s:
            return self
        live = live_share(measured_per_s * self.dead_time_s, self.paralysable)
        return self._replace(by_block=live * (1 if self.by_block is None else self.by_block), dead_time_s=0.0)

    def survivors(self, singles: Table, key: np.uint64) -> Table:
        """The singles that the detector records, of those that an ideal one would."""
        if self.efficiency < 1 or not self.is_even:
            chance = self.efficiency * (1 if self.is_even else self.pattern_at(vectors(singles, POSITION)))
            singles = take(singles, rng.uniforms(key, np.arange(rows(singles))) < chance)
        if not self.dead_time_s:
            return singles
        order = np.argsort(singles["time"], kind="stable")
        block = block_of(nearest_in_ring(vectors(singles, POSITION)[order], self.scanner), self.scanner)
        kept = np.empty(len(order), bool)
        kept[order] = _alive(
            singles["time"][order], block, block_count(self.scanner), self.dead_time_s, self.paralysable
        )
        return take(singles, kept)


@kernel
def _alive(time_s: np.ndarray, block: np.ndarray, blocks: int, dead_time_s: float, paralysable: bool) -> np.ndarray:
    """Which singles, in time order, find their block alive. In a paralysable one, even a lost single starts it anew."""
    alive = np.empty(len(time_s), np.bool_)
    dead_until_s = np.full(blocks, -np.inf)
    for single in range(len(time_s)):
        alive[single] = time_s[single] >= dead_until_s[block[single]]
        if alive[single] or paralysable:
            dead_until_s[block[single]] = time_s[single] + dead_time_s
    return alive


#: A paralysable block never counts more than this many singles in each dead time.
MOST_PARALYSABLE_LOAD = 1 / np.e


def live_share(load: np.ndarray, paralysable: bool) -> np.ndarray:
    """The share of its singles that a block records, if `load` is its measured rate times its dead time."""
    from scipy.special import lambertw

    if not paralysable:
        return np.asarray(np.maximum(1 - load, 0))
    return np.asarray(np.exp(lambertw(-np.minimum(load, MOST_PARALYSABLE_LOAD - 1e-9)).real))
