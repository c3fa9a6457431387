"""One tracer simulated in the object, with its events sorted into good ones and strays.

The decays are drawn once, roughly where the activity is. Any image then gives each event a weight.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import (
    COINCIDENCES,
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
from mplor_cli.events.assigner import Assigner
from mplor_cli.images.calibration import Selection, simulated_groups
from mplor_cli.images.event_store import PAIRS, EventStore
from mplor_cli.images.preview import Preview
from mplor_cli.images.scatter.lines import Splitter
from mplor_cli.images.scatter.space import Space
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.io.volumes import Volume
from mplor_cli.physics.geometry import distance_to_lor_mm
from mplor_cli.running.workers import thread_map
from mplor_cli.simulation.world import Voxels
from mplor_cli.tomography.lors import END, START, Events
from mplor_cli.tomography.rates import polynomials, smooth_rate

#: A LOR that passes this near its decay is a good one.
GOOD_MM = 10.0
STRAY_SUBSETS = 12
#: The share of the decays that is spread evenly over the matter, whatever the preview shows.
_EVEN_SHARE = 0.4
_ENOUGH = {DOUBLES: 2_000_000, TRIPLES: 700_000}
_MOST_DECAYS_FACTOR = 4.0
#: Unless the user gives the decays, the scan may be this much longer, until it has as many events as the data.
_LONGEST, _MOST_NEEDED = 16, {DOUBLES: 5_000_000, TRIPLES: _ENOUGH[TRIPLES]}
_WEIGHT_SIGMA_VOXELS = 0.7


@dataclass(frozen=True)
class Response:
    """What one tracer's decays give in one kind of list-mode."""

    space: Space
    decays: np.ndarray  # per mL in each voxel of the long grid
    good: np.ndarray  # the summed weight of good LORs from each voxel
    stray: np.ndarray  # and of the others
    strays: EventStore
    blur_mm: float  # the sigma of a Gaussian with the good LORs' mean miss

    def per_decay(self, counts: np.ndarray, image: np.ndarray) -> float:
        """What `counts` would sum to, if the decays per mL were this image on the long grid."""
        return float((counts * self.weights(image)).sum(dtype=np.float64))

    def weights(self, image: np.ndarray) -> np.ndarray:
        return np.divide(image, self.decays, where=self.decays > 0, out=np.zeros(image.shape, np.float32))

    def stray_weights(self, image: np.ndarray) -> np.ndarray:
        """Evened among neighbours, or the image's noise would leave few strays that count."""
        from scipy.ndimage import gaussian_filter

        counts = self.good + self.stray
        weighted, plain = (
            gaussian_filter(part, _WEIGHT_SIGMA_VOXELS) for part in (counts * self.weights(image), counts)
        )
        return (weighted / np.maximum(plain, 1e-30)).astype(np.float32)

    def efficiency(self) -> np.ndarray:
        """Good events over unscattered pairs. It follows the gamma's chance of being seen, and the matter around."""
        space, (ring_share, passed) = self.space, self.space.photon_chances
        through, bare = (np.maximum(part.sensitivity, 1e-30) for part in space.parts)
        terms = [np.log(ring_share), np.log(passed), ring_share * np.sqrt(passed), np.log(through / bare)]
        exposure = space.shortened(self.decays) * space.sensitivity
        return smooth_rate(space.shortened(self.good), exposure, terms + polynomials(space.grid.centres_mm()))


@dataclass(frozen=True)
class Replica:
    responses: Mapping[int, Response]  # by the number of photons
    triples_per_decay: np.ndarray  # before any cut, times the decays per mL, for each voxel of the long grid


def _source(space: Space, preview: Preview) -> np.ndarray:
    """Shares of the decays on the long grid."""
    counts = Volume(preview.smooth * preview.active, preview.grid.affine, None).on(space.grid)
    floor = 0.1 * np.average(space.sensitivity, weights=space.sensitivity)
    seen = space.continued(counts / np.maximum(space.sensitivity, floor) * (space.sensitivity > 0))
    even = (space.filled > 0.02) * np.where(space.lengthened(space.sensitivity) > 0, 1.0, 0.3)
    bore = space.long_grid.inside(space.field.config.need_scanner("scatter").inner_radius_mm)
    mixed = bore * sum(
        share * part / max(part.sum(), 1e-30) for share, part in ((1 - _EVEN_SHARE, seen), (_EVEN_SHARE, even))
    )
    return np.asarray(mixed / mixed.sum())


def simulate_replica(
    space: Space, selection: Selection, preview: Preview, splitters: Mapping[int, Splitter]
) -> Replica:
    """`splitters` are those of the doubles, of the triples, or of both, by their number of photons."""
    field, isotope, source = space.field, selection.isotope, _source(space, preview)
    factor = min(1 / isotope.triple_yield, _MOST_DECAYS_FACTOR) if 3 in splitters else 0.4
    is_given = "calibration_decays" in field.config.reconstruct.model_fields_set
    longest = 1 if is_given else _LONGEST
    decays = field.config.reconstruct.calibration_decays * factor * longest
    pieces, _, slices = simulated_groups(
        field, selection.config, isotope, Voxels(source, space.long_grid.affine), decays, selection.delay
    )
    counts = next(iter(splitters.values())).packer.counts
    needed = {tree: min(counts[tree.lower()], most) for tree, most in _MOST_NEEDED.items()}
    wanted = {tree: math.inf if is_given else needed[tree] for tree in ((DOUBLES, TRIPLES)[n - 2] for n in splitters)}
    parked, used = _parked(pieces, wanted, space, slices, len(slices) / longest)
    per_ml = {tree: source * sum(slices[:count]) * MM3_PER_ML / space.grid.voxel_mm**3 for tree, count in used.items()}
    triples = sum(_by_voxel(space, _origins(space, piece.table)) for piece in parked[TRIPLES])
    responses = {}
    for photons, splitter in splitters.items():
        tree, kept = (TRIPLES, COINCIDENCES) if photons == 3 else (DOUBLES, DOUBLES)
        found: Iterable[Piece] = parked[tree]
        if photons == 3:
            found = Assigner(selection.config, selection.model).assigned(
                found, Record("listmode", {}), field.resources.scratch, field.resources.options.cores
            )
        responses[photons] = _response(splitter, (table for name, table in found if name == kept), per_ml[tree])
    for spool in parked.values():
        spool.discard()
    return Replica(responses, np.divide(triples, per_ml[TRIPLES], where=source > 0, out=np.zeros(source.shape)))


def _parked(
    pieces: Iterator[Piece], wanted: Mapping[str, float], space: Space, slices: list[int], least_slices: float
) -> tuple[dict[str, Spool[Piece]], dict[str, int]]:
    """Each tree until there is enough of it, and the number of whole slices that it then holds.

    After `least_slices`, what is `wanted` is enough.
    """
    spools: dict[str, Spool[Piece]] = {tree: Spool(space.field.resources.scratch) for tree in _ENOUGH}
    counts, used = dict.fromkeys(_ENOUGH, 0), dict.fromkeys(_ENOUGH, len(slices))
    for tree, table in pieces:
        number = int(table["inputID"][0]) if rows(table) else None
        if number is not None and all(number >= used[name] for name in wanted):
            used = {name: min(count, number) for name, count in used.items()}
            break
        if number is not None and number < used[tree] and (tree in wanted or tree == TRIPLES):
            spools[tree].extend([Piece(tree, table)])
            counts[tree] += rows(table)
            enough = max(wanted.get(tree, _ENOUGH[tree]), _ENOUGH[tree] * (number + 1 < least_slices))
            used[tree] = number + 1 if counts[tree] >= enough else used[tree]
    return spools, used


def _origins(space: Space, table: Table) -> np.ndarray:
    return space.voxel_of(vectors(table, SOURCE_POSITION, 1))


def _by_voxel(space: Space, voxel: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    return np.bincount(voxel, weight, np.prod(space.long_grid.shape)).reshape(space.long_grid.shape)


def _response(splitter: Splitter, tables: Iterable[Table], decays: np.ndarray) -> Response:
    space, resources = splitter.space, splitter.space.field.resources
    in_image = (space.lengthened(space.sensitivity) > 0).ravel()
    good_mm = min(GOOD_MM, space.field.config.need_scanner("scatter").inner_radius_mm / 12)
    (good, stray), missed_mm = np.zeros((2, *decays.shape)), np.zeros(())

    def sort(table: Table) -> tuple[Events, np.ndarray, np.ndarray]:
        table = splitter.packer.kept(table)
        lines, row, candidate = splitter.lines(table)
        hits_mm = photon_vectors(table, UNBLURRED_POSITION, 3 if "time3" in table else 2)
        first_mm, second_mm = (hits_mm[row, PAIRS[candidate, end]] for end in (0, 1))
        miss_mm, voxel = (
            distance_to_lor_mm(vectors(table, SOURCE_POSITION, 1)[row], first_mm, second_mm),
            _origins(space, table)[row],
        )
        ends_mm = (lines.lors[:, end : end + 3] for end in (START, END))
        seen_miss_mm = distance_to_lor_mm(vectors(table, SOURCE_POSITION, 1)[row], *ends_mm)
        return lines._replace(identity=voxel), (miss_mm <= good_mm) & in_image[voxel], seen_miss_mm

    def strays() -> Iterator[Events]:
        for lines, is_good, miss_mm in thread_map(sort, tables, resources.options.cores):
            missed_mm[...] += (lines.weight * is_good) @ miss_mm.astype(np.float64)
            good[...] += _by_voxel(space, lines.identity, lines.weight * is_good)
            stray[...] += _by_voxel(space, lines.identity, lines.weight * ~is_good)
            yield lines.take(np.flatnonzero(~is_good))

    store = EventStore(strays(), STRAY_SUBSETS, resources.scratch)
    if good.sum() < 100:
        raise ConfigError(
            f"only {good.sum():.0f} simulated events pass the cuts, too few to normalise by; raise "
            "reconstruct.calibration_decays, or give a scan in reconstruct.normalization"
        )
    return Response(space, decays, good, stray, store, float(missed_mm / good.sum() / np.sqrt(np.pi / 2)))
