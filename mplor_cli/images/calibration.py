"""A simulated scan of the object, filled evenly and taken through the same steps as the data."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.digests import digest_of
from mplor_cli.base.tables import COINCIDENCES, DOUBLES, MEASURED, TRIPLES, Piece, Table
from mplor_cli.events.assigner import Assigner
from mplor_cli.events.reading.blocks import Plan
from mplor_cli.events.simulating import simulated_singles
from mplor_cli.events.stream import stream
from mplor_cli.images.field import Field
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.physics.physical.model import Model
from mplor_cli.setup.config.schema import Config, Lifetime
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.scan import scan_of
from mplor_cli.simulation.world import Emitter, mapped_medium

RIM_MM = 8.0
_SECONDS = 10_000.0  # long, so that it has next to no randoms
_MOST_DECAYS_FACTOR = 4.0


class Selection(NamedTuple):
    """Which events of which tracer an image is made from."""

    config: Config
    isotope: Isotope
    photons: int
    model: Model | None = None
    good_only: bool = False

    @property
    def delay(self) -> tuple[Lifetime, ...]:
        """The physical model's estimate already holds whatever delay the blur added."""
        if self.model is None or any(part.mean_ps for part in self.config.blur.annihilation_delay_ps):
            return self.config.simulate.annihilation_delay_ps
        return self.model.delay

    @property
    def scan_name(self) -> str:
        """Selections with one name can share a simulated scan."""
        config = self.config
        settings = (config.resolution, config.blur, config.coincide, config.reconstruct.calibration_decays)
        return digest_of(self.isotope, self.delay, settings)


class Calibration:
    """Each scan is simulated when it is first needed, and waits in scratch space."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._scans: dict[str, Spool[Piece]] = {}

    @cached_property
    def filled(self) -> np.ndarray:
        """Where there is activity: in the matter, or everywhere if there is little of that."""
        field = self.field
        inside = field.grid.inside(field.config.fov.radius_mm)
        filled = (field.matter.on(field.grid) > 0.15) & inside
        return filled if filled.sum() > inside.sum() / 4 else inside

    @cached_property
    def _source(self) -> Shape:
        config = self.field.config
        radius_mm = min(config.fov.radius_mm, config.need_scanner("calibration").inner_radius_mm)
        return Shape(radius_mm=radius_mm, length_mm=config.fov.length_mm + 2 * RIM_MM)

    def decays_per_ml(self, isotope: Isotope) -> float:
        """An isotope that seldom gives a triple gets more."""
        factor = min(1 / isotope.triple_yield, _MOST_DECAYS_FACTOR) if isotope.triple_yield else 0.25
        return self.field.config.reconstruct.calibration_decays * factor / self._source.volume_ml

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
        config, matter, (scratch, workers, options) = selection.config, self.field.matter, self.field.resources
        decays = self.decays_per_ml(selection.isotope) * self._source.volume_ml
        scan = scan_of(
            [Emitter(self._source, selection.isotope, 0, decays / _SECONDS)],
            mapped_medium(matter.density, matter.grid.voxel_mm),
            config.need_scanner("calibration"),
            config.simulate.energy_window_kev,
            selection.delay,
            _SECONDS,
            rng.key_of("calibration"),
        )
        plain = {
            "coincide": config.coincide.model_copy(update={"delayed_windows": 0}),
            "input": type(config.input)(),
            "seed": 0,
        }
        singles, record = simulated_singles(scan), Record("coincidences", {}, job={"command": "calibrate"})
        plan = Plan(config.model_copy(update=plain), singles.columns, scratch, blurs=True, groups=True)
        return Spool(scratch, map(self._from_filled, stream(singles, plan, record, workers, options)))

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
