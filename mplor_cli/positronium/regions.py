"""Each region's own spectrum of delays, with its neighbours' events taken out.

An event has a chance of being from each region, so the spectra that are weighted by those chances are mixtures of the
true ones. The mixing is measured on a simulation of the scan, which knows of scatter, or else on the chances alone.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Piece, rows
from mplor_cli.images.corrections.monte_carlo import Simulated, decays_for, simulated
from mplor_cli.io.labels import read_labels
from mplor_cli.positronium.finder import DelayFinder
from mplor_cli.positronium.physics.candidates import CandidateRules
from mplor_cli.positronium.physics.origins import RegionLabels, regions_at
from mplor_cli.positronium.physics.spectrum import LEAST_EVENTS, Axis, Spectrum
from mplor_cli.positronium.scan import LifetimeScan, Placed, blocks_of
from mplor_cli.setup.config.schema import Blur, Config
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.simulation.physics.world import Voxels

#: The simulation has as many events as the scan, within these bounds. They give the mixing to about 1% and 0.5%.
_SIMULATED_EVENTS = (40_000, 200_000)


class RegionSpectra(NamedTuple):
    names: list[str]  # of the regions from 1 on. Region 0 is all the rest.
    labels: RegionLabels

    @property
    def size(self) -> int:
        return len(self.names) + 1


NO_REGIONS = RegionSpectra([], RegionLabels(np.zeros((1, 1, 1), np.uint8), np.zeros((3, 4))))


def regions_of(config: Config) -> RegionSpectra:
    if (path := config.lifetime.regions) is None:
        return NO_REGIONS
    names, volume = read_labels(Path(path), config.images)
    return RegionSpectra(names, RegionLabels(volume.values, np.linalg.inv(volume.affine)[:3].copy()))


class Mixing(NamedTuple):
    """Sums over true events: column q is of those from region q, and row r is weighted for region r."""

    weights: np.ndarray
    delays_ps: np.ndarray  # the weights times the measured delay
    events: np.ndarray  # (regions,)

    def unmixing(self) -> np.ndarray:
        """From an event's weights to what it counts in each region, and in a last row to what in the whole object."""
        used = np.flatnonzero(self.events >= LEAST_EVENTS / 2)
        matrix = np.zeros(self.weights.shape)
        matrix[np.ix_(used, used)] = np.linalg.pinv(self.weights[np.ix_(used, used)] / self.events[used])
        return np.vstack([matrix, np.full(len(matrix), self.events.sum() / max(self.weights.sum(), 1e-30))])

    def mean_delays_ps(self) -> np.ndarray:
        """The mean delay of each region, and of the whole object."""
        return np.asarray(
            self.unmixing() @ self.delays_ps.sum(axis=1) / np.maximum([*self.events, self.events.sum()], 1)
        )


def mixing_of(blocks: Iterable[Placed], axis: Axis, regions: RegionSpectra) -> Mixing:
    square = np.zeros((regions.size, regions.size))
    total = Mixing(square, square, np.zeros(regions.size))
    for block in blocks:
        weights = block.purity[:, None] * block.chances
        origins = block.true_share(axis)[:, None] * block.chances
        if "source_mm" in block.found:
            region = regions_at(block.found["source_mm"], regions.labels)
            origins = (block.true_share(axis) > 0)[:, None] * np.eye(regions.size)[region]
        own = (weights.T @ origins, (weights.T * block.delay_ps) @ origins, origins.sum(axis=0))
        total = Mixing(*map(np.add, total, own))
    return total


def simulated_mixing(scan: LifetimeScan, config: Config, regions: RegionSpectra, events: float) -> Mixing | str:
    """The mixing in a simulation of the scan, or the reason why there can be none. Any mean delay in it is a bias."""
    field = scan.field
    if not config.reconstruct.scatter:
        return "reconstruct.scatter is off"
    if field is None or not field.normalization.is_absolute:
        return "the config gives no ring of modules as the scanner"
    if scan.matter is None:
        return (
            "the config's object is not where the activity is"
            if field.attenuation.density.any()
            else "there is no attenuation map"
        )
    counts = scan.activity * scan.sensitivity
    source = scan.matter * counts / np.maximum(scan.sensitivity, 0.2 * np.average(scan.sensitivity, weights=counts))
    plain = config.model_copy(
        update={"blur": Blur(), "coincide": config.coincide.model_copy(update={"group_by": "window"})}
    )
    isotope = config.need_gamma_emitter()
    finder = DelayFinder(CandidateRules.of(config)._replace(walk_ps=0.0), with_sources=True)
    voxels = Voxels(source, scan.grid.affine)
    decays = decays_for(config, isotope)
    made = simulated(field, plain, {isotope: 1.0}, voxels, decays, NO_DELAY, "lifetime", 3, finder)
    blocks = blocks_of(_first(made, int(np.clip(events, *_SIMULATED_EVENTS))))
    mixing = mixing_of(scan.placed(regions.labels, regions.size, blocks), scan.axis, regions)
    return mixing if mixing.events.sum() > 20 * LEAST_EVENTS else "too few simulated decays give a triple"


def _first(scan: Simulated, events: int) -> Iterator[Piece]:
    """Whole slices, since each goes through the source in order."""
    for _, pieces in scan.by_slice():
        yield from pieces
        if (events := events - sum(rows(piece.table) for piece in pieces)) <= 0:
            return


def spectra_of(blocks: Iterable[Placed], axis: Axis, unmixing: np.ndarray) -> list[Spectrum]:
    """A spectrum of delays for each row of `unmixing`."""
    sums = np.zeros((len(unmixing), 2, len(axis.time_ps) + 1))
    for block in blocks:
        bins = axis.bin_of(block.delay_ps)
        for own, weight in zip(sums, unmixing @ block.chances.T * (block.purity * block.found["weight"]), strict=True):
            own += [np.bincount(bins, power, own.shape[1]) for power in (weight, weight**2)]
    return [Spectrum(*own[:, :-1]) for own in sums]
