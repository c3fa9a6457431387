"""The Monte Carlo response: one tracer simulated in the object, with its events sorted into good ones and scatter.

The decays are drawn once, roughly where the activity is. Any image then gives each event a weight.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.tables import (
    DOUBLES,
    SOURCE_POSITION,
    TRIPLES,
    UNBLURRED_POSITION,
    Piece,
    Table,
    photon_vectors,
    rows,
    vectors,
)
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.images.corrections.backgrounds import MOST_EVENTS
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.monte_carlo import decays_for, simulated
from mplor_cli.images.corrections.positron_range import range_in_water
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement, scan_key
from mplor_cli.images.data.packing import PAIRS
from mplor_cli.images.data.splitting import Splitter
from mplor_cli.images.field import Field
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import cached
from mplor_cli.io.spool import Spool
from mplor_cli.physics.geometry import distance_to_lor_mm
from mplor_cli.simulation.detector import simulated_scanner
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.lors import END, START, Events
from mplor_cli.tomography.psf import BINS, Psf, gaussians_of, miss_counts, misses_mm

#: A good LOR passes this near its decay, as in the paper. What misses by more is left to the coarse grid, whose voxels
#: are about that size.
_GOOD_MM = 10.0
#: In a bore with a radius under 120 mm, that distance is this share of the radius.
_GOOD_SHARE_OF_BORE = 1 / 12
#: With a readout by crystal it is at least this share of their depth, so that parallax is in the PSF and is no scatter.
_GOOD_SHARE_OF_DEPTH = 1 / 3
#: This share of the decays is spread evenly over the object. It bounds the weights where the preview is wrong.
_EVEN_SHARE = 0.4
#: Beyond the image's ends, where few decays give an event, the even part has this share of its density.
_BEYOND_SHARE = 0.3
#: The simulation's noise adds to the image's, so it goes on until it has as many events as the data. Beyond
#: `_PLENTY_EVENTS`, which give a total to 0.2%, it needs only this share of the data's.
_LONG_SCAN_SHARE = 1 / 8
#: It never needs more than these. That bounds its time.
_MOST_SIMULATED = {DOUBLES: 5_000_000, TRIPLES: 700_000}
#: Nor does it go on beyond this many times the planned decays.
_MOST_DECAYS_FACTOR = 16
#: Every simulation aims for at least this many events. With a sixth of them an image was 13% off.
_LEAST_SIMULATED = 20_000
#: To reach those, even a stated `calibration_decays` is stretched up to this many times.
_LEAST_DECAYS_FACTOR = 8
#: A simulation that follows the data may end before its planned decays, once it has this many events.
_PLENTY_EVENTS = {DOUBLES: 1_200_000, TRIPLES: 400_000}
#: To end early it also needs this many times the events that the data call for, or else `_MOST_SIMULATED`.
_PLENTY_FACTOR = 2
_PSF_EVENTS = 300_000  # these give the PSF's widths to a few parts in a thousand


def source_for(coarse: CoarseGrid, measurement: Measurement) -> np.ndarray:
    """Where to draw the decays of the tracer that these events show: each voxel's share, on the long grid."""
    is_imaged = coarse.long_grid.cropped_or_padded(coarse.projection.sensitivity) > 0
    even = (coarse.filled > 0) * np.where(is_imaged, 1, _BEYOND_SHARE)
    previewed = coarse.activity_from_preview(measurement.preview)
    previewed_part = (1 - _EVEN_SHARE) * previewed / max(previewed.sum(), 1e-30)
    even_part = _EVEN_SHARE * even / max(even.sum(), 1e-30)
    return np.asarray(previewed_part + even_part)


class _StoppingRule(NamedTuple):
    """Decides when the simulation of a tracer has gone on for long enough."""

    planned_decays: float
    follows_data: bool  # whether its length follows the number of measured events
    measurements: Sequence[Measurement]

    @property
    def most_decays(self) -> float:
        factor = _MOST_DECAYS_FACTOR if self.follows_data else _LEAST_DECAYS_FACTOR
        return factor * self.planned_decays

    def has_enough(self, tree: str, events: int, decays: float) -> bool:
        """Whether this many events of a tree, from this many decays, will do."""
        if decays >= self.most_decays:
            return True
        if not self.follows_data:
            return decays >= self.planned_decays and events >= _LEAST_SIMULATED
        sharing_tracers = len(self.measurements) if tree == DOUBLES else 1
        measured = self.measurements[0].record.counts[tree.lower()] / sharing_tracers
        called_for = min(measured, max(_PLENTY_EVENTS[tree], _LONG_SCAN_SHARE * measured))
        needed = np.clip(called_for, _LEAST_SIMULATED, _MOST_SIMULATED[tree])
        plenty = np.clip(_PLENTY_FACTOR * called_for, _PLENTY_EVENTS[tree], _MOST_SIMULATED[tree])
        may_end = decays >= self.planned_decays or events >= plenty
        return bool(may_end and events >= needed)


class TracerScan:
    """A simulated scan of one tracer, held in the scratch space, with enough events of each measured class."""

    def __init__(
        self,
        coarse: CoarseGrid,
        tracer: Tracer,
        own_tree: str,
        source: np.ndarray,
        measurements: Sequence[Measurement],
        match: bool,
    ) -> None:
        """Run the simulation.

        Args:
            coarse: The coarse grid, with its field.
            tracer: The tracer to simulate.
            own_tree: The tree of the class that tells most about it, `DOUBLES` or `TRIPLES`.
            source: Where its decays are drawn, on the long grid, in any unit.
            measurements: The scan's classes.
            match: Whether its length follows the data's. It does not if the config states `calibration_decays`.
        """
        self.tracer = tracer
        field = coarse.field
        grid = coarse.long_grid
        source = source * grid.inside(field.config.need_scanner("calibration").inner_radius_mm)
        follows_data = match and "calibration_decays" not in field.config.reconstruct.model_fields_set
        triples_of = next(iter(tracer.isotopes)) if own_tree == TRIPLES else None
        rule = _StoppingRule(decays_for(field.config, triples_of), follows_data, measurements)
        voxels = coarse.as_source(source)
        trees = {measurement.tree for measurement in measurements}
        self._spools: dict[str, Spool[Piece]] = {tree: Spool(field.resources.scratch) for tree in trees}
        #: For each tree, its number of events.
        self.counts = dict.fromkeys(trees, 0)
        simulated_decays = self._simulate(field, voxels, own_tree, rule)
        share_per_ml = source / source.sum() * MM3_PER_ML / grid.voxel_mm**3
        factors = {one.tree: field.config.detector.calibration_factor(one.photons) for one in measurements}
        #: For each tree, the decays per mL that would give its events in the real detector, on the long grid.
        self.decays = {tree: share_per_ml * decays / factors[tree] for tree, decays in simulated_decays.items()}

    def _simulate(self, field: Field, source: Voxels, own_tree: str, rule: _StoppingRule) -> dict[str, float]:
        """Fill the trees, and return the number of decays behind each.

        Each tree ends with the slice that gives it enough, and all end with the tracer's own. Triples alone come
        faster, so once the doubles have enough, a new scan leaves out the decays with fewer than three singles.
        """
        first = rule.measurements[0]
        isotopes = self.tracer.isotopes
        open_trees = set(self._spools)
        decays = dict.fromkeys(self._spools, 0.0)
        while own_tree in open_trees:
            with_doubles = DOUBLES in open_trees
            least_singles = 2 if with_doubles else 3
            purpose = f"calibration {least_singles}"
            # The scan gets no name, so that leaving the loop closes its stream.
            for slice_decays, pieces in simulated(
                field, first.config, isotopes, source, rule.most_decays, first.delay, purpose, least_singles
            ).by_slice():
                for tree in open_trees:
                    tree_pieces = [piece for piece in pieces if piece.tree == tree]
                    self._spools[tree].extend(tree_pieces)
                    self.counts[tree] += sum(rows(piece.table) for piece in tree_pieces)
                    decays[tree] += slice_decays
                open_trees = {tree for tree in open_trees if not rule.has_enough(tree, self.counts[tree], decays[tree])}
                if own_tree not in open_trees or (with_doubles and DOUBLES not in open_trees):
                    break
            else:  # the scan ran to its end
                break
        return decays

    def tables(self, measurement: Measurement) -> Iterator[Table]:
        """The simulated events that pass the same method and cuts as these measured ones."""
        return measurement.selected(self._spools[measurement.tree])

    def discard(self) -> None:
        """Delete the scan's files."""
        for spool in self._spools.values():
            spool.discard()


class Response(NamedTuple):
    """What one simulated tracer gives in one class. The images are on the long grid."""

    decays: np.ndarray  # the simulated decays per mL
    good: np.ndarray  # the summed weight of the good events from each voxel
    detected: np.ndarray  # the summed weight of all the events from each voxel, good or scattered
    scatter: EventStore  # a sample of the scattered events, in which each one's identity is the voxel of its decay
    psf: Psf


def _good_distance_mm(field: Field) -> float:
    """How near to its decay a good event's unblurred LOR passes."""
    scanner = simulated_scanner(field.config)
    distance_mm = _GOOD_SHARE_OF_BORE * scanner.inner_radius_mm
    if field.config.detector.readout == "crystal":
        distance_mm = max(distance_mm, _GOOD_SHARE_OF_DEPTH * scanner.crystal_mm[2])
    return min(_GOOD_MM, distance_mm)


class _Sorted(NamedTuple):
    """What one table of simulated rows adds to a response."""

    scatter: Events
    detected: np.ndarray  # as in a `Response`, but flat
    good: np.ndarray  # likewise
    misses: np.ndarray  # (BINS, BINS): a histogram of how far good LORs pass from their decays, after the blur


class _Sorter:
    """Sorts one class's simulated rows into good events and scatter.

    An event is good if its decay is in the image and its unblurred LOR passes within `good_mm` of it.
    """

    def __init__(self, coarse: CoarseGrid, measurement: Measurement, simulated_events: int) -> None:
        self._grid = coarse.long_grid
        self._photons = measurement.photons
        self._splitter = Splitter(measurement, coarse.field)
        self._in_image = self._grid.cropped_or_padded(coarse.projection.sensitivity > 0).ravel()
        self._psf_step = max(simulated_events // _PSF_EVENTS, 1)
        self.good_mm = _good_distance_mm(coarse.field)
        #: How far the histogram of the misses reaches.
        self.reach_mm = self.good_mm + 2 * max(measurement.config.resolution.position_fwhm_mm)

    def __call__(self, table: Table) -> _Sorted:
        table = self._splitter.packer.selected(table)
        lines, row, candidate = self._splitter.lines(table)
        hits_mm = photon_vectors(table, UNBLURRED_POSITION, self._photons).reshape(-1, 3)
        decay_mm = vectors(table, SOURCE_POSITION, 1).take(row, axis=0)
        first_hit = row * self._photons
        unblurred_miss_mm = distance_to_lor_mm(
            decay_mm,
            hits_mm.take(first_hit + PAIRS[candidate, 0], axis=0),
            hits_mm.take(first_hit + PAIRS[candidate, 1], axis=0),
        )
        voxel = self._grid.voxel_of(decay_mm)
        is_good = (unblurred_miss_mm <= self.good_mm) & self._in_image[voxel]

        for_psf = np.flatnonzero(is_good)[:: self._psf_step]
        ends_mm = lines.lors[for_psf, START : END + 3].reshape(-1, 2, 3)
        misses = miss_counts(misses_mm(ends_mm, decay_mm[for_psf]), lines.weight[for_psf], self.reach_mm)

        detected = np.bincount(voxel, lines.weight, minlength=self._in_image.size)
        good = np.bincount(voxel, lines.weight * is_good, minlength=self._in_image.size)
        scatter = lines._replace(identity=voxel).take(np.flatnonzero(~is_good))
        return _Sorted(self._splitter.attenuated(scatter), detected, good, misses)


def response_of(coarse: CoarseGrid, scan: TracerScan, measurement: Measurement) -> Response:
    """The response that a tracer's simulated scan gives in one class, under that class's method and cuts."""
    resources = coarse.field.resources
    shape = coarse.long_grid.shape
    sorter = _Sorter(coarse, measurement, scan.counts[measurement.tree])
    detected = np.zeros(shape)
    good = np.zeros(shape)
    misses = np.zeros((BINS, BINS))

    def scatter() -> Iterator[Events]:
        """Give the scattered events, and fill the three sums on the way."""
        for part in resources.map(sorter, scan.tables(measurement)):
            detected[...] += part.detected.reshape(shape)
            good[...] += part.good.reshape(shape)
            misses[...] += part.misses
            yield part.scatter

    store = EventStore(scatter(), resources)
    positron_range = range_in_water(scan.tracer, sorter.good_mm)
    sample = store
    if store.count > MOST_EVENTS:
        sample = store.sample(MOST_EVENTS)
        store.discard()
    detector_blur = gaussians_of(misses, sorter.reach_mm, positron_range)
    return Response(scan.decays[measurement.tree], good, detected, sample, Psf(positron_range, detector_blur))


def responses_of(
    coarse: CoarseGrid, tracer: Tracer, own_measurement: Measurement, measurements: Sequence[Measurement]
) -> dict[str, Response]:
    """A tracer's response in each class. It is cached for later runs on the same files.

    The decays are drawn roughly where `own_measurement`, the tracer's own class, shows activity.
    """
    computed: dict[str, Response] = {}  # stays empty if the cache has them

    def compute() -> dict[str, tuple[Any, ...]]:
        source = source_for(coarse, own_measurement)
        scan = TracerScan(coarse, tracer, own_measurement.tree, source, measurements, match=True)
        for measurement in measurements:
            computed[measurement.event_class] = response_of(coarse, scan, measurement)
        scan.discard()
        return {
            event_class: (response.decays, response.good, response.detected, response.scatter.packed(), response.psf)
            for event_class, response in computed.items()
        }

    packed = cached(compute, __name__, scan_key(coarse.field, [tracer], [own_measurement, *measurements]))
    if computed:
        return computed
    return {
        event_class: Response(decays, good, detected, EventStore.unpacked(scatter, coarse.field.resources), psf)
        for event_class, (decays, good, detected, scatter, psf) in packed.items()
    }
