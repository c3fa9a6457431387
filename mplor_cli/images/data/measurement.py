"""The measured events of one class, from one list-mode file."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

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
    rows,
)
from mplor_cli.events.assignment.assigner import LOR_WEIGHTS, Assigner
from mplor_cli.events.assignment.physical.estimate import delay_to_simulate
from mplor_cli.events.assignment.physical.model_file import parse_model
from mplor_cli.events.assignment.physical.model_source import TripleSample
from mplor_cli.events.coincidences import randoms
from mplor_cli.events.summary import why_no_randoms
from mplor_cli.images import cache_keys
from mplor_cli.images.data.event_store import SUBSETS, EventStore
from mplor_cli.images.data.file_checks import check_file
from mplor_cli.images.data.packing import Packer
from mplor_cli.images.data.preview import Preview, preview_of
from mplor_cli.images.field import Field
from mplor_cli.images.resources import Resources
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.cache import cached
from mplor_cli.io.products import Product
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.delays import Lifetime
from mplor_cli.tomography.lors import Events


class Measurement:
    """The triples or the doubles of a scan, and the steps that made them."""

    def __init__(
        self, path: Path, given: Config, resources: Resources, good_only: bool = False, unweighted: bool = False
    ) -> None:
        self.path = path
        self._resources = resources
        with self._open() as file:
            self.record = file.info
            self.imaged = file.config(given)
            #: With the FOV that chose the LORs, whatever the image covers
            self.config = self.imaged.model_copy(update={"fov": Fov(**file.info.config["fov"])})
            check_file(file, self.config)
            marks_multiples = MULTIPLICITY in file.tree(COINCIDENCES).dtypes
            reason = why_no_randoms(file.info) or (None if DELAYED in file.trees else "it has no Delayed tree")
        self.event_class, self.tree = ("triples", TRIPLES) if self.record.kind == "listmode" else ("doubles", DOUBLES)
        self._model = parse_model(self.record.model_parameters, path) if self.record.model_parameters else None
        self.packer = Packer(self.config, good_only, self.record.counts, marks_multiples, unweighted=unweighted)
        wanted = self.config.reconstruct.randoms and not good_only
        if wanted and reason and self.config.coincide.group_by != "event":
            warn(f"{path}: going on without a randoms estimate, since {reason}")
        self.no_randoms_because = reason if wanted else "reconstruct.randoms is off"
        self._parked: dict[str, Iterable[Table]] = {}  # each tree is inflated only once

    def within(self, highest_kev: tuple[float, float], name: str) -> "Measurement":
        """A class of its own, of the triples whose highest energy is in this range."""
        part = copy.copy(self)
        part.event_class = name
        part.packer = replace(self.packer, highest_kev=highest_kev)
        vars(part).pop("preview", None)
        return part

    def of_frame(self, trees: Mapping[str, Iterable[Table]], record: Record, gain: float) -> "Measurement":
        """The same class in one frame, with these rows, the counts of this record, and this gain for its dead time."""
        part = copy.copy(self)
        part._parked = dict(trees)
        part.record = record
        part.packer = replace(self.packer, counts=record.counts, gain=gain)
        return part

    @property
    def cache_key(self) -> tuple[object, ...]:
        """All that these events, and simulated ones that are treated alike, depend on."""
        packer = self.packer
        own = self.event_class, packer.highest_kev, packer.good_only, packer.unweighted and self.tree == TRIPLES
        files = cache_keys.of_files([self.path, self.config.assign.prior])
        return *own, files, dict(self.record.counts), cache_keys.of_coarse_terms(self.config), self.imaged.fov

    def _open(self) -> Product:
        return Product(self.path, "listmode", "doubles")

    def packer_in(self, field: Field) -> Packer:
        """The packer whose LORs end where those of this field's sensitivity do."""
        return replace(self.packer, ends=field.normalization.lor_ends)

    def tables(self, tree: str) -> Iterator[Table]:
        """A tree's rows, with no truth. `Delayed` gives nothing if it is no estimate of the randoms."""
        if tree == DELAYED and self.no_randoms_because:
            return
        if tree in self._parked:
            yield from self._parked[tree]
            return
        spool = Spool[Table](self._resources.scratch)
        with self._open() as file:
            used = ("inputID", "trueProbability", MULTIPLICITY, randoms.WEIGHT, *LOR_WEIGHTS)
            names = [name for name in file.tree(tree).dtypes if name[:-1] in MEASURED or name in used]
            for table in file.tables(tree, None if self.packer.good_only else names):
                spool.extend([table])
                yield table
        self._parked[tree] = spool

    @property
    def subsets(self) -> int:
        """In how many the events are stored. The config's number divides it."""
        settings = self.config.reconstruct
        return SUBSETS if "subsets" in settings.open_keys else settings.subsets * max(SUBSETS // settings.subsets, 1)

    def store(self, tree: str, pack: Callable[[Table], Events]) -> EventStore:
        return EventStore(self._resources.map(pack, self.tables(tree)), self._resources, self.subsets)

    def selected(self, simulated: Iterable[Piece]) -> Iterator[Table]:
        """The rows that this file would hold, if these simulated groups were the scan's."""
        pieces: Iterable[Piece] = (piece for piece in simulated if piece.tree == self.tree)
        if self.tree == TRIPLES:
            scratch, _, options = self._resources
            pieces = Assigner(self.config, self._model).assigned(pieces, Record("listmode", {}), scratch, options.cores)
        return (table for tree, table in pieces if tree != REJECTED)

    @cached_property
    def preview(self) -> Preview:
        with self._open() as file:
            return cached(partial(preview_of, file, self.imaged, self.packer.highest_kev), __name__, self.cache_key)

    @cached_property
    def delay(self) -> tuple[Lifetime, ...]:
        """The annihilation delay to simulate: the one that the config states, or else what the triples show."""
        config = self.config
        blurred = config.blur.annihilation_delay_ps
        simulated = config.simulate.annihilation_delay_ps
        if any(part.mean_ps for part in blurred):  # the blur adds that part
            return simulated
        if config.assign.annihilation_delay_ps and self._model:
            return self._model.delay
        if (any(part.mean_ps for part in simulated) and not self._model) or self.tree == DOUBLES:
            return simulated
        sample = TripleSample()
        with self._open() as file:
            for tree in (COINCIDENCES, REJECTED):
                for table in file.tables(tree, photon_names(MEASURED, 3)):
                    sample.add(hits_of(table))
        return delay_to_simulate(sample.hits(), config, self._model) or simulated

    @property
    def photons(self) -> int:
        return 3 if self.tree == TRIPLES else 2

    @property
    def survival(self) -> float:
        """The share of the true events that no unrelated single spoiled."""
        return 1.0 if why_no_randoms(self.record) else 1 / randoms.pile_up_factor(self.record.counts, 3)

    def summary(self) -> Summary:
        events = sum(rows(self.packer.selected(table)) for table in self.tables(COINCIDENCES))
        summary: Summary = {"events": events, "randoms_corrected": not self.no_randoms_because}
        if self.no_randoms_because:
            return summary | {"no_randoms_because": self.no_randoms_because}
        total = sum(
            self.packer.weights(self.packer.selected(one)).sum(dtype=np.float64) for one in self.tables(DELAYED)
        )
        return summary | {"estimated_randoms": round(max(float(total) / self.packer.gain, 0), 1)}


def scan_key(field: Field, tracers: Iterable[Tracer], measurements: Iterable[Measurement]) -> tuple[object, ...]:
    """The cache key of whatever follows from these tracers' events in this field, on the coarse grid."""
    isotopes = [list(tracer.isotopes.items()) for tracer in tracers]
    return field.cache_key, isotopes, [one.cache_key for one in measurements]
