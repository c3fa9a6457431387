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
    """The ways in which a ring of modules loses singles. The efficiencies multiply, and dead time comes last."""

    scanner: Scanner
    efficiency: float = 1.0  # the share of all singles that is recorded
    by_block: np.ndarray | None = None  # (blocks,): a further share for each block
    by_crystal: np.ndarray | None = None  # (crystals,): a further share for each crystal
    dead_time_s: float = 0.0  # of each block
    paralysable: bool = True

    @property
    def is_even(self) -> bool:
        """Whether no block or crystal has an efficiency of its own."""
        return self.by_block is None and self.by_crystal is None

    def relative_efficiency_at(self, position_mm: np.ndarray) -> np.ndarray:
        """The relative efficiency at each of (n, 3) hits: its block's times its crystal's, without `efficiency`."""
        crystal = nearest_in_ring(position_mm, self.scanner)
        share = np.ones(len(position_mm), np.float32)
        if self.by_block is not None:
            share *= self.by_block[block_of(crystal, self.scanner)]
        if self.by_crystal is None:
            return share
        return np.asarray(share * self.by_crystal[crystal])

    def at_rates(self, measured_per_s: np.ndarray) -> "Losses":
        """These losses with the dead time turned into an efficiency: each block's live share at its measured rate.

        `measured_per_s` is (blocks,). The result can then be applied to singles that come at any rate.
        """
        if not self.dead_time_s:
            return self
        live = live_share(measured_per_s * self.dead_time_s, self.paralysable)
        by_block = live if self.by_block is None else live * self.by_block
        return self._replace(by_block=by_block, dead_time_s=0.0)

    def survivors(self, singles: Table, key: np.uint64) -> Table:
        """The singles that the detector records, of those that an ideal one would."""
        if self.efficiency < 1 or not self.is_even:
            chance = self.efficiency * (1 if self.is_even else self.relative_efficiency_at(vectors(singles, POSITION)))
            singles = take(singles, rng.uniforms(key, np.arange(rows(singles))) < chance)
        if not self.dead_time_s:
            return singles
        order = np.argsort(singles["time"], kind="stable")
        block = block_of(nearest_in_ring(vectors(singles, POSITION)[order], self.scanner), self.scanner)
        is_recorded = np.empty(len(order), bool)
        is_recorded[order] = _alive(
            singles["time"][order], block, block_count(self.scanner), self.dead_time_s, self.paralysable
        )
        return take(singles, is_recorded)


@kernel
def _alive(time_s: np.ndarray, block: np.ndarray, blocks: int, dead_time_s: float, paralysable: bool) -> np.ndarray:
    """Which singles, in time order, find their block alive. If paralysable, a lost one restarts the dead time too."""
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
    """The share of its singles that a block records, if `load` is its measured rate times its dead time.

    A non-paralysable block records 1 - load. A paralysable one records exp(-x), where x is its true rate times its dead
    time. Then load = x exp(-x), which Lambert's W solves for the x below one.
    """
    from scipy.special import lambertw

    if not paralysable:
        return np.asarray(np.maximum(1 - load, 0))
    possible_load = np.minimum(load, MOST_PARALYSABLE_LOAD - 1e-9)
    return np.asarray(np.exp(lambertw(-possible_load).real))
