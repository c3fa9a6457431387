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
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import cached
from mplor_cli.io.spool import Spool
from mplor_cli.physics.geometry import distance_to_lor_mm
from mplor_cli.simulation.detector import simulated_scanner
from mplor_cli.tomography.lors import END, START, Events
from mplor_cli.tomography.psf import BINS, Psf, gaussians_of, miss_counts, misses_mm

#: A good LOR passes this near its decay: the paper's 10 mm, and in a bore smaller than 120 mm a twelfth of its radius.
#: What misses by more is left to the coarse grid, whose voxels are about that size.
_GOOD_MM = 10.0
_GOOD_SHARE_OF_BORE = 1 / 12
_GOOD_SHARE_OF_DEPTH = 1 / 3  # of the crystals, at least, so that parallax stays in the PSF and is no scatter
_EVEN_SHARE = 0.4  # of the decays, spread evenly over the object. It bounds the weights where the preview is wrong.
_BEYOND_SHARE = 0.3  # of that density beyond the image's ends, where few decays give an event
#: The simulation's noise adds to the image's, so it goes on until it matches the data. These bound its time.
_MOST_SIMULATED = {DOUBLES: 5_000_000, TRIPLES: 700_000}
_MOST_DECAYS_FACTOR = 16
#: With a sixth of these events an image was 13% off. So even a stated `calibration_decays` is stretched by this much.
_LEAST_SIMULATED = 20_000
_LEAST_DECAYS_FACTOR = 8
#: It may end before `calibration_decays` with this many events, if they are also this many times the data's.
_PLENTY_EVENTS = {DOUBLES: 1_200_000, TRIPLES: 400_000}
_PLENTY_FACTOR = 2
_PSF_EVENTS = 300_000  # these give the PSF's widths to a few parts in a thousand


def source_for(coarse: CoarseGrid, measurement: Measurement) -> np.ndarray:
    """Where on the long grid to draw the decays of the tracer that these events show."""
    even = (coarse.filled > 0) * np.where(coarse.long_grid.fitted(coarse.projection.sensitivity) > 0, 1, _BEYOND_SHARE)
    parts = (1 - _EVEN_SHARE, coarse.rough_activity(measurement.preview)), (_EVEN_SHARE, even)
    return np.asarray(sum(share * part / max(part.sum(), 1e-30) for share, part in parts))


class TracerScan:
    """A simulated scan of one tracer, parked in scratch space, with enough of each measured class."""

    def __init__(
        self,
        coarse: CoarseGrid,
        tracer: Tracer,
        own_tree: str,
        source: np.ndarray,
        measurements: Sequence[Measurement],
        match: bool,
    ) -> None:
        """`source` is on the long grid. With `match`, and no `calibration_decays`, its length follows the data's."""
        self.tracer = tracer
        field = coarse.field
        first = measurements[0]
        grid = coarse.long_grid
        source = source * grid.inside(field.config.need_scanner("calibration").inner_radius_mm)
        match &= "calibration_decays" not in field.config.reconstruct.model_fields_set
        longest = _MOST_DECAYS_FACTOR if match else _LEAST_DECAYS_FACTOR
        decays = decays_for(field.config, next(iter(tracer.isotopes)) if own_tree == TRIPLES else None)
        voxels = coarse.as_source(source)
        trees = {one.tree for one in measurements}
        self._spools: dict[str, Spool[Piece]] = {tree: Spool(field.resources.scratch) for tree in trees}
        counts = dict.fromkeys(trees, 0)
        simulated_decays = dict.fromkeys(trees, 0.0)

        def has_enough(tree: str) -> bool:
            # The tracers share the doubles.
            measured = first.record.counts[tree.lower()] / (len(measurements) if tree == DOUBLES else 1)
            needed = np.clip(match * measured, _LEAST_SIMULATED, _MOST_SIMULATED[tree])
            plenty = np.clip(_PLENTY_FACTOR * measured, _PLENTY_EVENTS[tree], _MOST_SIMULATED[tree])
            is_due = simulated_decays[tree] >= decays or (match and counts[tree] >= plenty)
            return bool(is_due and counts[tree] >= needed) or simulated_decays[tree] >= longest * decays

        # Each tree ends with the slice that gives it enough, and all with the tracer's own. Triples alone come faster.
        while own_tree in trees:
            least = 2 if DOUBLES in trees else 3
            how = tracer.isotopes, voxels, longest * decays, first.delay, f"calibration {least}", least
            for own_decays, pieces in simulated(field, first.config, *how).by_slice():
                for tree in trees:
                    self._spools[tree].extend(own := [piece for piece in pieces if piece.tree == tree])
                    counts[tree] += sum(rows(piece.table) for piece in own)
                    simulated_decays[tree] += own_decays
                trees = {tree for tree in trees if not has_enough(tree)}
                if own_tree not in trees or (least == 2 and DOUBLES not in trees):
                    break
            else:
                break
        self.counts = counts
        per_decay = source / source.sum() * MM3_PER_ML / grid.voxel_mm**3
        #: For each tree, the decays per mL that it stems from
        self.decays = {tree: per_decay * count for tree, count in simulated_decays.items()}

    def tables(self, measurement: Measurement) -> Iterator[Table]:
        """The events that pass the same method and cuts as these measured ones."""
        return measurement.selected(self._spools[measurement.tree])

    def discard(self) -> None:
        for spool in self._spools.values():
            spool.discard()


class Response(NamedTuple):
    """What one tracer gives in one class. The images are on the long grid."""

    decays: np.ndarray  # per mL
    good: np.ndarray  # the summed weight of the good events from each voxel
    detected: np.ndarray  # and of all
    scatter: EventStore  # a sample, in which each event's identity is the voxel of its decay
    psf: Psf


def response_of(coarse: CoarseGrid, scan: TracerScan, measurement: Measurement) -> Response:
    field = coarse.field
    grid = coarse.long_grid
    splitter = Splitter(measurement, coarse.field)
    in_image = grid.fitted(coarse.projection.sensitivity > 0).ravel()
    scanner = simulated_scanner(field.config)
    parallax_mm = _GOOD_SHARE_OF_DEPTH * scanner.crystal_mm[2] * (field.config.detector.readout == "crystal")
    good_mm = min(_GOOD_MM, max(_GOOD_SHARE_OF_BORE * scanner.inner_radius_mm, parallax_mm))
    reach_mm = good_mm + 2 * max(measurement.config.resolution.position_fwhm_mm)
    # by voxel: all weights, and the good ones
    sums = np.zeros((2, in_image.size))
    misses = np.zeros((BINS, BINS))
    psf_step = max(scan.counts[measurement.tree] // _PSF_EVENTS, 1)

    def sort(table: Table) -> tuple[Events, np.ndarray, np.ndarray]:
        """The scatter, and what the table adds to the two sums."""
        table = splitter.packer.selected(table)
        lines, row, candidate = splitter.lines(table)
        hits_mm = photon_vectors(table, UNBLURRED_POSITION, measurement.photons).reshape(-1, 3)
        decay_mm = vectors(table, SOURCE_POSITION, 1).take(row, axis=0)
        hit = row * measurement.photons
        unblurred_mm = distance_to_lor_mm(decay_mm, *(hits_mm.take(hit + end[candidate], axis=0) for end in PAIRS.T))
        voxel = grid.voxel_of(decay_mm)
        is_good = (unblurred_mm <= good_mm) & in_image[voxel]
        shown = np.flatnonzero(is_good)[::psf_step]
        ends_mm = lines.lors[shown, START : END + 3].reshape(-1, 2, 3)
        counts = miss_counts(misses_mm(ends_mm, decay_mm[shown]), lines.weight[shown], reach_mm)
        own_sums = [np.bincount(voxel, lines.weight * factor, in_image.size) for factor in (1, is_good)]
        scattered = splitter.attenuated(lines._replace(identity=voxel).take(np.flatnonzero(~is_good)))
        return scattered, np.array(own_sums), counts

    def scatter() -> Iterator[Events]:
        for lines, own_sums, own_misses in field.resources.map(sort, scan.tables(measurement)):
            sums[...] += own_sums
            misses[...] += own_misses
            yield lines

    store = EventStore(scatter(), field.resources)
    (detected, good) = sums.reshape(2, *grid.shape)
    positron_range = range_in_water(scan.tracer, good_mm)
    sample = store.sample(MOST_EVENTS)
    if sample is not store:
        store.discard()
    psf = Psf(positron_range, gaussians_of(misses, reach_mm, positron_range))
    return Response(scan.decays[measurement.tree], good, detected, sample, psf)


def responses_of(
    coarse: CoarseGrid, tracer: Tracer, own: Measurement, measurements: Sequence[Measurement]
) -> dict[str, Response]:
    """What the tracer that its `own` class shows gives in each class. Later runs on the same files use it again."""
    found: dict[str, Response] = {}

    def compute() -> dict[str, tuple[Any, ...]]:
        scan = TracerScan(coarse, tracer, own.tree, source_for(coarse, own), measurements, match=True)
        found.update({one.event_class: response_of(coarse, scan, one) for one in measurements})
        scan.discard()
        return {name: (*one[:3], one.scatter.packed(), one.psf) for name, one in found.items()}

    stored = cached(compute, __name__, scan_key(coarse.field, [tracer], [own, *measurements]))
    return found or {
        name: Response(decays, good, detected, EventStore.unpacked(scatter, coarse.field.resources), psf)
        for name, (decays, good, detected, scatter, psf) in stored.items()
    }
