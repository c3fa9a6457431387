"""The blocks of weighted LORs that a sensitivity is back-projected from, and their simulation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.tables import (
    POSITION,
    SOURCE_POSITION,
    Table,
    rows,
    vectors,
)
from mplor_cli.events.coincidences.grouping import members_of
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.images.corrections.attenuation import Transmission
from mplor_cli.images.detector.physics.readout import LorEnds
from mplor_cli.io.cache import cached
from mplor_cli.setup.config.schema import Blur, Fov, Resolution
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, World, simulate_slice
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.lors import Events, locality_key, lor_rows
from mplor_cli.tomography.mirrors import Mirrors


class Lors(NamedTuple):
    ends_mm: np.ndarray  # (n, 2, 3)
    weight: np.ndarray
    turns: np.ndarray  # (copies, 3, 3): the symmetries to copy them by
    factors: np.ndarray  # (copies, n), or for each mirror image too: such as the transmission

    @classmethod
    def of(
        cls, ends_mm: np.ndarray, weight: np.ndarray, turns: np.ndarray, factor: Callable[[Events], np.ndarray]
    ) -> Self:
        """Those that have a weight, in an order that is quick to project."""
        order = np.flatnonzero(weight)
        order = order[np.argsort(locality_key(lor_rows(ends_mm[order, 0], ends_mm[order, 1])), kind="stable")]
        own = ends_mm[order].astype(np.float32), weight[order].astype(np.float32), turns
        return cls(*own, np.array([factor(events) for events in sensitivity.copies(*own)]))


def pairs_of(singles: Table) -> np.ndarray:
    """The rows of the decays that gave two singles."""
    return members_of(np.append(np.flatnonzero(np.diff(singles["eventID"], prepend=-1)), rows(singles)), 2)


class SimulatedLors(NamedTuple):
    """All that the simulated LORs depend on."""

    world: World
    resolution: Resolution
    ends: LorEnds
    turns: np.ndarray  # (blocks, copies, 3, 3), which are taken in turn
    sources: sensitivity.Cylinders
    meeting: Fov
    mirrors: Mirrors
    transmission: Transmission

    def pairs(self, index: int, decays: int = SLICE_DECAYS) -> tuple[np.ndarray, np.ndarray]:
        """Their (n, 2, 3) ends, and their decays' places."""
        singles = simulate_slice(self.world, Slice(index * SLICE_DECAYS, decays, 0.0, 1.0))
        singles = blur_singles(singles, self.resolution, Blur(), self.world.key, index * 2 * SLICE_DECAYS)
        pairs = pairs_of(singles)
        return self.ends(vectors(singles, POSITION)[pairs]), vectors(singles, SOURCE_POSITION)[pairs[:, 0]]

    def block(self, index: int) -> Lors:
        ends_mm, decay_mm = self.pairs(index)
        weight = self.sources.weights(ends_mm, decay_mm) * (sensitivity.chord_mm(ends_mm, self.meeting) > 0)
        return Lors.of(self.mirrors.gathered(ends_mm), weight, self.turns[index % len(self.turns)], self.transmission)


def lors_meeting(simulation: SimulatedLors, name: str | None, meeting: Fov, index: int) -> Lors:
    """Those of a block that meet a cylinder. A simulation with a `name` is kept for other grids."""
    block = partial(simulation.block, index)
    ends_mm, weight, turns, factors = cached(block, __name__, name, index) if name else block()
    kept = sensitivity.chord_mm(ends_mm, meeting) > 0
    return Lors(ends_mm[kept], weight[kept], turns, factors[:, kept])
