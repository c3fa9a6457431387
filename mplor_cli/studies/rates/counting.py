"""Count one scan's doubles and triples as the images would take them, and sort them by the simulation's truth."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import InputError, Notice, held_warnings
from mplor_cli.base.tables import COINCIDENCES, DOUBLES, TRIPLES, Piece, Table, join_photons, photons_in, rows
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.singles.acquisitions import Singles
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.stream import stream
from mplor_cli.images.data.packing import Packer, identities
from mplor_cli.images.tracers import windows_kev
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.spool import Spool
from mplor_cli.reports.evaluation.listmode_accuracy import WRONG_PURE_SOURCE
from mplor_cli.running.options import Options
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.setup.config.schema import Config
from mplor_cli.studies.rates.noise import BinnedCounts
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import Events, lines_of
from mplor_cli.tomography.projector import Projector

#: The classes whose rates are reported. The triples of several gamma emitters count together there.
RATE_CLASSES = ("doubles", "triples")
#: The activity is mapped on voxels of which about so many fill the FOV. A finer map would follow its own noise.
_MAP_VOXELS = 40_000
#: The edges of the bins of the activity on an event's LOR, over that on a usual true event's.
_BIN_EDGES = 2.0 ** np.arange(-4, 3)
_GROUPS = 32


class Tracers(NamedTuple):
    """Tells from the simulation's truth which tracer a photon came from."""

    config: Config
    label: str  # of the input, for messages
    is_own_simulation: bool

    def of_events(self, events: Table) -> np.ndarray:
        """The place in `Config.isotopes` of each event's first photon, as (n,). A higher number is no tracer's."""
        keys = list(self.config.isotopes)
        numbers = accuracy.source_numbers(events)
        if self.is_own_simulation:
            assert numbers is not None
            return numbers[:, 0]
        if len(keys) == 2:
            is_pure = accuracy.from_pure_emitter(events, self.config.evaluate, keys)
            if is_pure is not None:
                return is_pure[:, 0].astype(np.int64)
        elif numbers is not None and (numbers < len(keys)).all():
            return numbers[:, 0]
        cure = "set evaluate.pure_source_ids" if len(keys) == 2 else "give its sources in the order of `tracers`"
        raise InputError(f"{self.label}: does not show which tracer each single came from; {cure}")

    def marks(self, number: int, singles: Table) -> np.ndarray:
        """Mark one tracer's singles."""
        each_twice = np.repeat(np.arange(rows(singles))[:, None], 2, axis=1)
        return np.asarray(self.of_events(join_photons(singles, each_twice)) == number)


class Scan(NamedTuple):
    """All that a worker needs to count one scan."""

    singles: Singles
    plan: Plan
    record: Record
    assigner: Assigner
    tracers: Tracers
    delayed_windows: int  # those that would estimate the random triples. With none, no estimate adds noise.


class ScanCounts(NamedTuple):
    """What one scan gave."""

    seconds: float
    singles: int
    kinds: np.ndarray  # (RATE_CLASSES, EVENT_KINDS): the events that enter the images
    true_triples: np.ndarray  # (tracers,)
    binned: BinnedCounts
    notices: list[Notice]


class _Sorted(NamedTuple):
    """Some events of one class, with what the truth says of them."""

    event_class: int  # the doubles, and then each class of triples
    lines: Events  # each one's chosen LOR, its weight in the images, and its identity
    kind: np.ndarray  # an index into `EVENT_KINDS`
    tracer: np.ndarray


def count_scan(scan: Scan) -> ScanCounts:
    """Blur, group and assign a scan's singles on one core, and count the events."""
    config = scan.plan.config
    record = scan.record
    fov_mm3 = np.pi * config.fov.radius_mm**2 * config.fov.length_mm
    grid = Grid.covering(config.fov, float(np.cbrt(fov_mm3 / _MAP_VOXELS)))
    activity = np.zeros(np.prod(grid.shape))
    kinds = np.zeros((len(RATE_CLASSES), len(accuracy.EVENT_KINDS)))
    spool: Spool[_Sorted] = Spool(scan.plan.scratch)
    with held_warnings() as notices:
        for event_class, packer, table in _classes(scan):
            accuracy.warn_if_no_point_source(table, config.evaluate, scan.tracers.label)
            kind = accuracy.event_kinds(table, config.evaluate)
            kinds[min(event_class, 1)] += np.bincount(kind, minlength=kinds.shape[1])
            decay_mm = accuracy.source_positions_mm(table, config.evaluate)[_is_true(kind), 0]
            activity += np.bincount(grid.voxel_of(decay_mm), minlength=len(activity))
            lines = lines_of(packer.candidates(table)[:, 0])
            lines = lines._replace(weight=packer.counted_shares(table).astype(np.float32), identity=identities(table))
            spool.extend([_Sorted(event_class, lines, kind.astype(np.int8), scan.tracers.of_events(table))])
    if not record.has_clock:
        raise InputError(f"{scan.tracers.label}: {NO_CLOCK}, so it has no rates; give GATE's sources an activity")
    binned = _binned(spool, activity.reshape(grid.shape), grid, scan)
    spool.discard()
    true_triples = binned.signal[:, 1:].sum(axis=(0, 1, 2))
    _check_not_swapped(true_triples, scan)
    return ScanCounts(record.seconds, record.counts["singles"], kinds, true_triples, binned, notices)


def _is_true(kind: np.ndarray) -> np.ndarray:
    return np.asarray(kind == accuracy.EVENT_KINDS.index("true"))


def _classes(scan: Scan) -> Iterator[tuple[int, Packer, Table]]:
    """The scan's events that enter the images, in tables. Each comes with the number of its class, and its packer."""
    config = scan.plan.config
    doubles_packer = Packer(config)
    triples_packers = [replace(doubles_packer, highest_kev=window_kev) for window_kev in windows_kev(config)]
    pieces = stream(scan.singles, scan.plan, scan.record, Workers(1, Cluster()), Options())
    prompts = (Piece(tree, table) for tree, table in pieces if tree in (DOUBLES, TRIPLES))
    for tree, table in scan.assigner.assigned(prompts, scan.record, scan.plan.scratch, threads=1):
        if tree not in (DOUBLES, COINCIDENCES):
            continue
        packers = [(0, doubles_packer)] if photons_in(table) == 2 else enumerate(triples_packers, start=1)
        for event_class, packer in packers:
            yield event_class, packer, packer.selected(table)


def _binned(spool: Spool[_Sorted], activity: np.ndarray, grid: Grid, scan: Scan) -> BinnedCounts:
    """Bin the events by the `activity` on their LORs, which is a map of the true events' decays on this grid."""
    from scipy.ndimage import gaussian_filter

    config = scan.plan.config
    projector = Projector(grid, config.fov.radius_mm, config.tof_sigma_mm)
    smooth = projector.pad(gaussian_filter(activity, 0.7, mode="constant"))
    summed_projection = 0.0
    for events in spool:
        summed_projection += projector.forward(events.lines, smooth)[_is_true(events.kind)].sum(dtype=np.float64)
    edges = _BIN_EDGES * summed_projection / max(activity.sum(), 1)

    tracers = len(config.isotopes)
    classes = 1 + len(windows_kev(config))
    signal = np.zeros((_GROUPS, classes, len(edges) + 1, tracers))
    variance = np.zeros(signal.shape[:-1])
    for events in spool:
        weight = events.lines.weight.astype(np.float64)
        group = (_GROUPS * rng.uniforms(rng.key_of("group"), events.lines.identity)).astype(np.int64)
        activity_bin = np.searchsorted(edges, projector.forward(events.lines, smooth))
        is_random = events.kind == accuracy.EVENT_KINDS.index("random")
        squares = weight**2 * (1 + is_random * _estimate_variance(events.event_class, scan.delayed_windows))
        np.add.at(variance[:, events.event_class], (group, activity_bin), squares)
        is_signal = _is_true(events.kind) & (events.tracer < tracers)
        place = (group[is_signal], activity_bin[is_signal], events.tracer[is_signal])
        np.add.at(signal[:, events.event_class], place, weight[is_signal])
    return BinnedCounts(signal, variance)


def _estimate_variance(event_class: int, delayed_windows: int) -> float:
    """The variance that the delayed windows add for each random event. The doubles have one such window."""
    if not delayed_windows:
        return 0.0
    return 1.0 if event_class == 0 else 1 / delayed_windows


def _check_not_swapped(true_triples: np.ndarray, scan: Scan) -> None:
    """Refuse a file in which the tracer that is taken for a pure emitter gives most of the true triples."""
    config = scan.plan.config
    if scan.tracers.is_own_simulation or scan.plan.chooses or config.pure_isotope.lines:
        return
    pure = list(config.isotopes).index("pure_isotope")
    if accuracy.looks_swapped(true_triples[pure], true_triples.sum()):
        raise InputError(f"{scan.tracers.label}: {WRONG_PURE_SOURCE}")
