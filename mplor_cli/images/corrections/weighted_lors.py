"""The blocks of weighted LORs that a sensitivity is back-projected from, and their simulation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table, rows, vectors
from mplor_cli.events.coincidences.grouping import members_of
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.images.corrections.attenuation import AttenuationMap, Transmission
from mplor_cli.images.detector.physics.readout import LorEnds
from mplor_cli.io.cache import cached
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.resolution import Blur, Resolution
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, World, simulate_slice
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.lors import Events, locality_key, lor_rows
from mplor_cli.tomography.mirrors import Mirrors


class Lors(NamedTuple):
    """A block of n weighted LORs, each of which is back-projected in several copies."""

    ends_mm: np.ndarray  # (n, 2, 3)
    weight: np.ndarray  # (n,)
    turns: np.ndarray  # (copies, 3, 3): the symmetries to copy them by
    #: (copies, n), or (copies, n, mirror images): a further factor on each copy's weight, such as its transmission.
    factors: np.ndarray

    @classmethod
    def of(
        cls, ends_mm: np.ndarray, weight: np.ndarray, turns: np.ndarray, factor: Callable[[Events], np.ndarray]
    ) -> Self:
        """A block of the LORs that have a weight, in an order that is quick to project, with each copy's `factor`."""
        order = np.flatnonzero(weight)
        key = locality_key(lor_rows(ends_mm[order, 0], ends_mm[order, 1]))
        order = order[np.argsort(key, kind="stable")]
        ends_mm = ends_mm[order].astype(np.float32)
        weight = weight[order].astype(np.float32)
        factors = np.array([factor(events) for events in sensitivity.copies(ends_mm, weight, turns)])
        return cls(ends_mm, weight, turns, factors)


def pairs_of(singles: Table) -> np.ndarray:
    """The (n, 2) rows of the decays that gave exactly two singles. The singles must come decay by decay."""
    first_rows = np.flatnonzero(np.diff(singles["eventID"], prepend=-1))
    return members_of(np.append(first_rows, rows(singles)), 2)


class SimulatedLors(NamedTuple):
    """The simulation of a sensitivity's LORs, with all that it depends on. Any block can be made on its own."""

    world: World
    resolution: Resolution
    ends: LorEnds
    turns: np.ndarray  # (blocks, copies, 3, 3): the blocks' symmetries, which are taken in turn
    sources: sensitivity.Cylinders
    meeting: Fov  # only the LORs that meet this cylinder are used
    mirrors: Mirrors
    transmission: Transmission

    def cache_key(self, attenuation: AttenuationMap) -> str:
        """A digest of the simulation. The map that the transmission was made from stands for that."""
        settings = self.world, self.resolution, self.ends, self.turns, self.sources, self.meeting, self.mirrors
        return digest_of(settings, attenuation.grid, attenuation.density)

    def pairs(self, index: int, decays: int = SLICE_DECAYS) -> tuple[np.ndarray, np.ndarray]:
        """Simulate one block's detected pairs. Returns their blurred (n, 2, 3) ends and their (n, 3) decays, in mm."""
        first_decay = index * SLICE_DECAYS
        singles = simulate_slice(self.world, Slice(first_decay, decays, start_s=0.0, stop_s=1.0))
        singles = blur_singles(singles, self.resolution, Blur(), self.world.key, 2 * first_decay)
        pairs = pairs_of(singles)
        ends_mm = self.ends(vectors(singles, POSITION)[pairs])
        decay_mm = vectors(singles, SOURCE_POSITION)[pairs[:, 0]]
        return ends_mm, decay_mm

    def block(self, index: int) -> Lors:
        """Simulate one block of LORs, each weighted by the inverse of the sources' density along it."""
        ends_mm, decay_mm = self.pairs(index)
        weight = self.sources.weights(ends_mm, decay_mm) * (sensitivity.chord_mm(ends_mm, self.meeting) > 0)
        turns = self.turns[index % len(self.turns)]
        return Lors.of(self.mirrors.gathered(ends_mm), weight, turns, self.transmission)


def lors_meeting(simulation: SimulatedLors, cache_key: str | None, cylinder: Fov, index: int) -> Lors:
    """The LORs of one simulated block that meet a cylinder. With a `cache_key` the block is cached for other grids."""
    simulate = partial(simulation.block, index)
    block = cached(simulate, __name__, cache_key, index) if cache_key else simulate()
    meets = sensitivity.chord_mm(block.ends_mm, cylinder) > 0
    return Lors(block.ends_mm[meets], block.weight[meets], block.turns, block.factors[:, meets])
