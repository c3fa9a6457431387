"""A simulated scan of the object, filled evenly and taken through the same steps as the data."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.digests import digest_of
from mplor_cli.base.tables import COINCIDENCES, DOUBLES, MEASURED, TRIPLES, Piece, Table
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.events.assigner import Assigner
from mplor_cli.events.reading.blocks import Plan
from mplor_cli.events.simulating import simulated_singles
from mplor_cli.events.stream import stream
from mplor_cli.images.field import Field
from mplor_cli.images.preview import Preview
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.io.volumes import Volume
from mplor_cli.physics.physical.model import Model
from mplor_cli.setup.config.schema import Config, Input
from mplor_cli.setup.delays import Lifetime
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.scan import scan_of
from mplor_cli.simulation.world import Emitter, Voxels, mapped_medium

RIM_MM = 8.0
_SECONDS = 10_000.0  # long, so that it has next to no randoms
_MOST_DECAYS_FACTOR = 4.0
_LEAST_EVENTS = 100


class Selection(NamedTuple):
    """Which events of which tracer an image is made from."""

    config: Config
    isotope: Isotope
    photons: int
    model: Model | None = None
    good_only: bool = False
    #: The annihilation delay that the triples show, if the config gives none and the method has no model.
    seen_delay: tuple[Lifetime, ...] | None = None

    @property
    def delay(self) -> tuple[Lifetime, ...]:
        """The physical model's estimate already holds whatever delay the blur added."""
        if self.model is None or any(part.mean_ps for part in self.config.blur.annihilation_delay_ps):
            return self.seen_delay or self.config.simulate.annihilation_delay_ps
        return self.model.delay

    @property
    def scan_name(self) -> str:
        """Selections with one name can share a simulated scan."""
        config = self.config
        settings = (config.resolution, config.blur, config.coincide, config.reconstruct.calibration_decays)
        return digest_of(self.isotope, self.delay, settings)


def simulated_groups(
    field: Field,
    config: Config,
    isotope: Isotope,
    source: Shape | Voxels,
    decays: float,
    delay: Sequence[Lifetime],
    purpose: str = "calibration",
    finder: Callable[..., Iterator[Piece]] | None = None,
) -> tuple[Iterator[Piece], Counter[str], list[int]]:
    """A source in the field's matter: its doubles and triples, the counts that they fill, and each slice's decays."""
    matter, (scratch, workers, options) = field.matter, field.resources
    scan = scan_of(
        [Emitter(source, isotope, 0, decays / _SECONDS)],
        mapped_medium(matter.density, matter.grid.voxel_mm, [source]),
        config.need_scanner("calibration"),
        config.simulate.energy_window_kev,
        delay,
        _SECONDS,
        rng.key_of(purpose),
    )
    plain = {"coincide": config.coincide.model_copy(update={"delayed_windows": 0}), "input": Input(), "seed": 0}
    singles, record = simulated_singles(scan), Record("coincidences", {}, job={"command": "calibrate"})
    plan = Plan(config.model_copy(update=plain), singles.columns, scratch, True, True, config.resolution, finder)
    return stream(singles, plan, record, workers, options), record.counts, [one.size for one in singles.acquisitions]


class Calibration:
    """Each scan is simulated when it is first needed, and waits in scratch space."""

    def __init__(self, field: Field, preview: Preview | None = None) -> None:
        self.field, self._preview = field, preview
        self._scans: dict[str, Spool[Piece]] = {}

    @cached_property
    def filled(self) -> np.ndarray:
        """Where there is activity: in the matter, or else where the events show a small object, or everywhere."""
        field, preview = self.field, self._preview
        inside = field.grid.inside(field.config.fov.radius_mm)
        density = field.matter.on(field.grid) * inside
        if density.any():
            return np.asarray(density > min(0.15, density.max() / 2))
        if preview is not None and preview.counts.sum() > _LEAST_EVENTS:
            active = Volume(preview.active.astype(np.float32), preview.grid.affine, None).on(field.grid) * inside
            return np.asarray(active > active.max() / 2) if 0 < active.sum() < inside.sum() / 4 else inside
        return inside

    @cached_property
    def is_small(self) -> bool:
        return bool(self.filled.sum() <= self.field.grid.inside(self.field.config.fov.radius_mm).sum() / 4)

    @cached_property
    def _source(self) -> tuple[Shape | Voxels, float]:
        """And its volume in mL. A large object goes on a little beyond the FOV's ends."""
        config, grid = self.field.config, self.field.grid
        if self.is_small:
            return Voxels(self.filled, grid.affine), float(self.filled.sum()) * grid.voxel_mm**3 / MM3_PER_ML
        radius_mm = min(config.fov.radius_mm, config.need_scanner("calibration").inner_radius_mm)
        source = Shape(radius_mm=radius_mm, length_mm=config.fov.length_mm + 2 * RIM_MM)
        return source, source.volume_ml

    def decays_per_ml(self, isotope: Isotope) -> float:
        """An isotope that seldom gives a triple gets more. A small object needs fewer in all."""
        factor = min(1 / isotope.triple_yield, _MOST_DECAYS_FACTOR) if isotope.triple_yield else 0.25
        return (
            self.field.config.reconstruct.calibration_decays * factor * (0.1 if self.is_small else 1) / self._source[1]
        )

    def tables(self, selection: Selection) -> Iterator[Table]:
        """The doubles, or the accepted triples."""
        if selection.scan_name not in self._scans:
            self._scans[selection.scan_name] = self._simulate(selection)
        pieces: Iterable[Piece] = self._scans[selection.scan_name]
        if selection.photons == 3:
            scratch, _, options = self.field.resources
            assigner = Assigner(selection.config, selection.model)
            pieces = assigner.assigned(pieces, Record("listmode", {}), scratch, options.cores)
        return (table for tree, table in pieces if tree == (DOUBLES if selection.photons == 2 else COINCIDENCES))

    def _simulate(self, selection: Selection) -> Spool[Piece]:
        (source, volume_ml), isotope = self._source, selection.isotope
        decays = self.decays_per_ml(isotope) * volume_ml
        pieces, *_ = simulated_groups(self.field, selection.config, isotope, source, decays, selection.delay)
        return Spool(self.field.resources.scratch, map(self._from_filled, pieces))

    def _from_filled(self, piece: Piece) -> Piece:
        """The events of decays where there is activity. Doubles need keep nothing else."""
        grid = self.field.grid
        place = [
            np.clip(piece.table[f"sourcePos{axis}1"] / grid.voxel_mm + size / 2, 0, size - 1).astype(np.int64)
            for axis, size in zip("XYZ", grid.shape, strict=True)
        ]
        kept = np.flatnonzero(self.filled[tuple(place)])
        names = [name for name in piece.table if piece.tree == TRIPLES or name == "inputID" or name[:-1] in MEASURED]
        return Piece(piece.tree, {name: piece.table[name][kept] for name in names})
