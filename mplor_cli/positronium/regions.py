"""Each region's own spectrum of delays, with its neighbours' events taken out.

An event has a chance of being from each region, so the spectra that are weighted by those chances are mixtures of the
true ones. The mixing is measured on a simulation of the scan, which knows of scatter, or else on the chances alone.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Piece, rows
from mplor_cli.images.corrections.monte_carlo import Simulated, decays_for, simulated
from mplor_cli.io.labels.reading import Segmentation, read_labels
from mplor_cli.positronium.finder import DelayFinder
from mplor_cli.positronium.physics.candidates import CandidateRules
from mplor_cli.positronium.physics.origins import RegionLabels, regions_at
from mplor_cli.positronium.physics.spectrum import LEAST_EVENTS, DelayAxis, Spectrum
from mplor_cli.positronium.scan import LifetimeScan, Placed, blocks_of
from mplor_cli.setup.config.resolution import Blur
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.grid import Grid

#: The simulation has as many events as the scan, but at least these. They give the mixing to about 1%.
_LEAST_SIMULATED_EVENTS = 40_000
#: It has at most about these, which give the mixing to about 0.5%.
_MOST_SIMULATED_EVENTS = 200_000
#: In the simulated source, no voxel's counts are divided by less than this share of the usual sensitivity.
_LEAST_SENSITIVITY_SHARE = 0.2


class LifetimeRegions(NamedTuple):
    """The regions in which the delays are measured."""

    names: list[str]  # of the regions from 1 on. Region 0 is all the rest.
    labels: RegionLabels
    organs: Mapping[str, str] = {}  # what the user calls some of them, by their `names`

    @property
    def size(self) -> int:
        """The number of regions, with region 0."""
        return len(self.names) + 1


NO_REGIONS = LifetimeRegions([], RegionLabels(np.zeros((1, 1, 1), np.uint8), np.zeros((3, 4))))


def read_regions(config: Config) -> Segmentation | None:
    """Read the labels of `lifetime.regions`, if the config names a file. They must not overlap."""
    path = config.lifetime.regions
    if path is None:
        return None
    segmentation = read_labels(Path(path), config.images)
    if (segmentation.holds.sum(axis=0) > 1).any():
        raise InputError(
            f"{path}: its regions overlap, but `lifetime` shares each event out among them; keep one layer"
        )
    return segmentation


def regions_in(segmentation: Segmentation | None, scan: LifetimeScan, grid: Grid, config: Config) -> LifetimeRegions:
    """The regions in their place in a scan, whose images are on `grid`."""
    if segmentation is None:
        return NO_REGIONS
    on_map = scan.field.described_object.placement if scan.field else None
    volume = segmentation.placed(on_map, grid, config.images).parts
    to_index = np.linalg.inv(volume.affine)[:3].copy()
    return LifetimeRegions(segmentation.labels, RegionLabels(volume.values, to_index), segmentation.names)


class Mixing(NamedTuple):
    """How the regions' spectra mix, as sums over true events.

    In each (regions, regions) matrix, column q is of the events from region q, and row r is weighted for region r.
    """

    weights: np.ndarray
    delays_ps: np.ndarray  # the weights times the measured delay
    events: np.ndarray  # (regions,): the events from each

    def unmixing(self) -> np.ndarray:
        """The (regions + 1, regions) matrix from an event's weights to what it counts for in each region.

        The last row is for the whole object. A region with too few events gets a row of zeros.
        """
        used = np.flatnonzero(self.events >= LEAST_EVENTS / 2)
        among_used = np.ix_(used, used)
        by_region = np.zeros(self.weights.shape)
        by_region[among_used] = np.linalg.pinv(self.weights[among_used] / self.events[used])
        whole_object = np.full(len(by_region), self.events.sum() / max(self.weights.sum(), 1e-30))
        return np.vstack([by_region, whole_object])

    def mean_delays_ps(self) -> np.ndarray:
        """The mean delay of each region, and then of the whole object."""
        summed_ps = self.unmixing() @ self.delays_ps.sum(axis=1)
        events = np.maximum([*self.events, self.events.sum()], 1)
        return np.asarray(summed_ps / events)


def mixing_of(blocks: Iterable[Placed], axis: DelayAxis, regions: LifetimeRegions) -> Mixing:
    """Sum the mixing over some candidates. Simulated ones know their region, and measured ones go by their chances."""
    summed_weights = np.zeros((regions.size, regions.size))
    summed_delays_ps = np.zeros((regions.size, regions.size))
    events = np.zeros(regions.size)
    for block in blocks:
        weights = block.purity[:, None] * block.chances
        true_share = block.true_share(axis)
        if "source_mm" in block.candidates:
            region = regions_at(block.candidates["source_mm"], regions.labels)
            origins = (true_share > 0)[:, None] * np.eye(regions.size)[region]
        else:
            origins = true_share[:, None] * block.chances
        summed_weights += weights.T @ origins
        summed_delays_ps += (weights.T * block.delay_ps) @ origins
        events += origins.sum(axis=0)
    return Mixing(summed_weights, summed_delays_ps, events)


def simulated_mixing(scan: LifetimeScan, config: Config, regions: LifetimeRegions, events: float) -> Mixing | str:
    """The mixing in a simulation of a scan of this many events, or the reason why there can be none.

    The simulated decays have no delay, so any mean delay in the result is a bias.
    """
    field = scan.field
    if not config.reconstruct.scatter:
        return "reconstruct.scatter is off"
    if field is None or not field.normalization.is_absolute:
        return "the config gives no ring of modules as the scanner"
    if scan.matter is None:
        if field.attenuation.density.any():
            return "the config's object is not where the activity is"
        return "there is no attenuation map"

    counts = scan.activity * scan.sensitivity
    least_sensitivity = _LEAST_SENSITIVITY_SHARE * np.average(scan.sensitivity, weights=counts)
    source = Voxels(scan.matter * counts / np.maximum(scan.sensitivity, least_sensitivity), scan.grid.affine)
    by_window = config.coincide.model_copy(update={"group_by": "window"})
    plain = config.model_copy(update={"blur": Blur(), "coincide": by_window})
    isotope = config.need_gamma_emitter()
    finder = DelayFinder(CandidateRules.of(config)._replace(walk_ps=0.0), with_sources=True)
    decays = decays_for(config, isotope)
    simulation = simulated(
        field, plain, {isotope: 1.0}, source, decays, NO_DELAY, "lifetime", least_singles=3, finder=finder
    )
    wanted = int(np.clip(events, _LEAST_SIMULATED_EVENTS, _MOST_SIMULATED_EVENTS))
    blocks = blocks_of(_first_slices(simulation, wanted))
    mixing = mixing_of(scan.placed(regions.labels, regions.size, blocks), scan.axis, regions)
    return mixing if mixing.events.sum() > 20 * LEAST_EVENTS else "too few simulated decays give a triple"


def _first_slices(scan: Simulated, events: int) -> Iterator[Piece]:
    """A simulation's pieces, until they hold this many events.

    It takes whole slices, since each goes through the source in order.
    """
    for _, pieces in scan.by_slice():
        yield from pieces
        events -= sum(rows(piece.table) for piece in pieces)
        if events <= 0:
            return


def spectra_of(blocks: Iterable[Placed], axis: DelayAxis, unmixing: np.ndarray) -> list[Spectrum]:
    """A spectrum of delays for each row of `unmixing`."""
    bin_count = len(axis.time_ps) + 1  # the last takes the delays beyond the axis, and is dropped
    sums = np.zeros((len(unmixing), 2, bin_count))
    for block in blocks:
        bins = axis.bin_of(block.delay_ps)
        weights = unmixing @ block.chances.T * (block.purity * block.candidates["weight"])
        for (counts, squares), weight in zip(sums, weights, strict=True):
            counts += np.bincount(bins, weight, bin_count)
            squares += np.bincount(bins, weight**2, bin_count)
    return [Spectrum(counts[:-1], squares[:-1]) for counts, squares in sums]
