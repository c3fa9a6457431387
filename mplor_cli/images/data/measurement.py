"""The measured events of one class, from a scan's list-mode."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import (
    COINCIDENCES,
    DELAYED,
    DOUBLES,
    MEASURED,
    MULTIPLICITY,
    REJECTED,
    TRIPLES,
    Piece,
    Summary,
    Table,
    hits_of,
    photon_names,
)
from mplor_cli.events.assignment.assigner import LOR_WEIGHTS, Assigner
from mplor_cli.events.assignment.physical.estimate import delay_to_simulate, loss_to_hidden_tail
from mplor_cli.events.assignment.physical.model_file import parse_model
from mplor_cli.events.assignment.physical.model_source import TripleSample
from mplor_cli.events.coincidences import randoms
from mplor_cli.events.summary import why_no_randoms
from mplor_cli.images import cache_keys
from mplor_cli.images.data.event_store import SUBSETS, EventStore
from mplor_cli.images.data.file_checks import check_file, recorded_method
from mplor_cli.images.data.packing import Packer
from mplor_cli.images.data.preview import Preview, preview_of
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.data.scan_time import ScanTime, on_protocol_clock
from mplor_cli.images.data.tree_rows import TreeRows
from mplor_cli.images.field import Field
from mplor_cli.images.resources import Resources
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import cached
from mplor_cli.io.record import Record
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.delays import DelayComponent
from mplor_cli.tomography.lors import Events

#: The estimated annihilation delay stands if a tail that the window hides could take less than this share of the
#: triples. In a window of 3 ns that of tissue takes about a twelfth.
_MOST_HIDDEN_LOSS = 0.1
#: About half of the rows or more pass the energy window and meet the FOV.
_ROWS_PER_EVENT = 2


class Measurement:
    """The triples or the doubles of a scan, with the settings that made them, so that simulations are treated alike."""

    def __init__(
        self, files: ScanFiles, given: Config, resources: Resources, good_only: bool = False, unweighted: bool = False
    ) -> None:
        """Check some files, whose record completes the `given` config. `Packer` explains the two flags."""
        self.files = files
        self._resources = resources
        self._gives_delay = "annihilation_delay_ps" in given.simulate.model_fields_set
        self.path = files.path
        self.record = files.info
        #: The config with the FOV that is to be imaged.
        self.imaged = files.config(given)
        #: The config with the FOV that chose the LORs, whatever the image covers.
        self.config = self.imaged.model_copy(update={"fov": Fov(**files.info.config["fov"])})
        check_file(files, self.config)
        self._own_method = recorded_method(files, given)
        marks_multiples = MULTIPLICITY in files.dtypes[COINCIDENCES]
        reason = why_no_randoms(files.info)
        if not reason and DELAYED not in files.dtypes:
            reason = "it has no Delayed tree"
        holds_triples = self.record.kind == "listmode"
        self.event_class = "triples" if holds_triples else "doubles"
        #: The tree that holds such events in a simulated scan.
        self.tree = TRIPLES if holds_triples else DOUBLES
        self._model = parse_model(self.record.model_parameters, self.path) if self.record.model_parameters else None
        self.packer = Packer(
            self.config, good_only, counts=self.record.counts, pairs_only=marks_multiples, unweighted=unweighted
        )
        wants_randoms = self.config.reconstruct.randoms and not good_only
        if wants_randoms and reason and self.config.coincide.group_by != "event":
            warn(f"{self.path}: going on without a randoms estimate, since {reason}")
        self.no_randoms_because = reason if wants_randoms else "reconstruct.randoms is off"
        trees = [COINCIDENCES] if self.no_randoms_because else [COINCIDENCES, DELAYED]
        #: The rows of the prompt events, and of the delayed ones if they estimate the randoms.
        self.rows = {
            tree: TreeRows(files.stretches(tree, self._names(tree)), files.rows(tree), resources) for tree in trees
        }

    def _names(self, tree: str) -> list[str] | None:
        """The columns to read. They hold no simulation truth, unless `good_only` needs it."""
        per_event = ("inputID", "trueProbability", MULTIPLICITY, randoms.WEIGHT, *LOR_WEIGHTS)
        # A photon's column ends in its number, as `energy1` does.
        names = [name for name in self.files.dtypes[tree] if name[:-1] in MEASURED or name in per_event]
        return None if self.packer.good_only else names

    def want_sampled(self, events: int) -> None:
        """Have a long scan's sample hold about this many prompt events or more. Call it before any is read."""
        prompts = self.rows[COINCIDENCES]
        self.rows[COINCIDENCES] = TreeRows(prompts.stretches, prompts.count, self._resources, _ROWS_PER_EVENT * events)

    def within(self, highest_kev: tuple[float, float], name: str) -> "Measurement":
        """A new class with this name, of the triples whose highest energy is in this range."""
        part = copy.copy(self)
        part.event_class = name
        part.packer = replace(self.packer, highest_kev=highest_kev)
        for cached_name in ("preview", "_counts"):  # these depend on the range
            vars(part).pop(cached_name, None)
        return part

    def of_frame(self, rows: Mapping[str, TreeRows], record: Record, gain: float) -> "Measurement":
        """The same class in one frame, with these rows, the counts of this record, and this gain for its dead time."""
        part = copy.copy(self)
        vars(part).pop("_counts", None)
        part.rows = dict(rows)
        part.record = record
        part.packer = replace(self.packer, counts=record.counts, gain=gain)
        return part

    @property
    def cache_key(self) -> tuple[object, ...]:
        """A key of all that these events, and simulated ones that are treated alike, depend on."""
        packer = self.packer
        has_unweighted_triples = packer.unweighted and self.tree == TRIPLES
        return (
            self.event_class,
            packer.highest_kev,
            packer.good_only,
            has_unweighted_triples,
            cache_keys.of_files([*self.files.paths, self.config.assign.prior]),
            self.rows[COINCIDENCES].stride,
            self.record.model,
            dict(self.record.counts),
            cache_keys.of_coarse_terms(self.config),
            self.imaged.fov,
        )

    def packer_in(self, field: Field) -> Packer:
        """The packer whose LORs end where those of this field's sensitivity do."""
        return replace(self.packer, ends=field.normalization.lor_ends)

    def sampled(self, tree: str) -> tuple[Iterable[Table], float]:
        """A sample of a tree's rows, and its share of them. It has them all, unless the scan is long.

        `Delayed` gives nothing if it is no estimate of the randoms.
        """
        return (self.rows[tree].sample, self.rows[tree].share) if tree in self.rows else ((), 1.0)

    @property
    def subsets(self) -> int:
        """The number of subsets that the events are stored in. It is a multiple of the config's, if that gives one."""
        settings = self.config.reconstruct
        if "subsets" in settings.open_keys:
            return SUBSETS
        return settings.subsets * max(SUBSETS // settings.subsets, 1)

    def store(self, tree: str, pack: Callable[[Table], Events]) -> EventStore:
        """A new store of the events that `pack` makes of a tree's sample."""
        tables, share = self.sampled(tree)
        return EventStore(self._resources.map(pack, tables), self._resources, self.subsets, share)

    def selected(self, simulated: Iterable[Piece]) -> Iterator[Table]:
        """The rows that this file would hold, if these simulated groups were the scan's."""
        pieces: Iterable[Piece] = (piece for piece in simulated if piece.tree == self.tree)
        if self.tree == TRIPLES:
            resources = self._resources
            assigner = Assigner(self.config, self._own_method or self._model)
            pieces = assigner.assigned(pieces, Record("listmode", {}), resources.scratch, resources.options.cores)
        return (table for tree, table in pieces if tree != REJECTED)

    @cached_property
    def preview(self) -> Preview:
        """A quick, uncorrected image of this class's events."""
        return cached(partial(preview_of, self.files, self.imaged, self.packer.highest_kev), __name__, self.cache_key)

    @cached_property
    def delay(self) -> tuple[DelayComponent, ...]:
        """The annihilation delay to simulate: the one that the config states, or else what the triples show."""
        config = self.config
        stated = config.simulate.annihilation_delay_ps
        if any(part.mean_ps for part in config.blur.annihilation_delay_ps):  # the blur adds its own part
            return stated
        if not config.has_tof:
            return stated
        if config.assign.annihilation_delay_ps and self._model:
            return self._model.delay
        is_stated = any(part.mean_ps for part in stated)
        if (is_stated and not self._model) or self.tree == DOUBLES:
            return stated
        sample = TripleSample()
        stretches = [
            one for tree in (COINCIDENCES, REJECTED) for one in self.files.stretches(tree, photon_names(MEASURED, 3))
        ]
        all_triples = TreeRows(stretches, self.record.counts["triples"], self._resources)
        for table in all_triples.sample:
            sample.add(hits_of(table))
        all_triples.discard()
        estimated = delay_to_simulate(sample.hits(), config, self._model)
        delay = estimated if estimated else stated
        loss = loss_to_hidden_tail(sample.hits(), config, delay)
        if loss < _MOST_HIDDEN_LOSS:
            return delay
        if not (is_stated or self._gives_delay):
            warn(
                f"{self.path}: its window of {config.coincide.window_ns:g} ns is too short to show how long the "
                f"positrons live. If they live as in tissue, the gamma emitter reads {loss:.0%} too low, and the other "
                "tracer too high; set simulate.annihilation_delay_ps to tissue, or to your simulation's delay"
            )
            return delay
        return stated

    @cached_property
    def clock(self) -> ScanTime:
        """When the scanner was counting in the whole scan, with the files at the protocol's starts."""
        return ScanTime(on_protocol_clock(self.record.acquisitions, self.config.protocol, self.path))

    @property
    def photons(self) -> int:
        """The number of photons in each event."""
        return 3 if self.tree == TRIPLES else 2

    @property
    def pile_up_survival(self) -> float:
        """The share of the true events that no unrelated single spoiled. With no delayed events it is taken as one."""
        if why_no_randoms(self.record):
            return 1.0
        return randoms.pile_up_survival(self.record.counts)

    @cached_property
    def _counts(self) -> dict[str, float]:
        """The summed weight of each tree's selected rows."""
        of_table = partial(_selected_weight, self.packer)
        label = f"counting the {self.event_class}"
        return {tree: rows.summed(of_table, self.packer.counting_names, label) for tree, rows in self.rows.items()}

    def summary(self) -> Summary:
        """The number of selected events, and the estimated randoms among them or the reason why there is none."""
        counts = {tree: weight / self.packer.gain for tree, weight in self._counts.items()}
        summary: Summary = {"events": round(counts[COINCIDENCES]), "randoms_corrected": not self.no_randoms_because}
        if self.no_randoms_because:
            return summary | {"no_randoms_because": self.no_randoms_because}
        return summary | {"estimated_randoms": round(max(counts[DELAYED], 0), 1)}


def _selected_weight(packer: Packer, table: Table) -> float:
    return float(packer.weights(packer.selected(table)).sum(dtype=np.float64))


def scan_key(field: Field, tracers: Iterable[Tracer], measurements: Iterable[Measurement]) -> tuple[object, ...]:
    """The cache key of whatever follows from these tracers' events in this field, on the coarse grid."""
    isotopes = [list(tracer.isotopes.items()) for tracer in tracers]
    return field.cache_key, isotopes, [measurement.cache_key for measurement in measurements]
