"""Reconstruct stored events, with a normalisation that fits the way they were selected.

OSEM gives an image of detected decays. A smooth factor turns that into activity: the chance that the
gamma is detected or missed and that the event is kept, and the scatter that the object adds. The factor
is fitted to a simulated scan of the object, filled evenly and taken through the same steps as the data.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli import rng
from mplor_cli.config.schema import Config, Lifetime
from mplor_cli.errors import ConfigError, log
from mplor_cli.events import COINCIDENCES, DOUBLES, MEASURED, TRIPLES, Piece, Table
from mplor_cli.imaging.grid import Grid
from mplor_cli.imaging.osem import Osem, hits_per_voxel, smoothed
from mplor_cli.imaging.projector import Projector, Replicates
from mplor_cli.imaging.sensitivity import smooth_factor
from mplor_cli.io.cache import cached
from mplor_cli.io.model_file import model_digest
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.isotopes import Isotope
from mplor_cli.phantoms import Shape
from mplor_cli.physics.physical.model import Model
from mplor_cli.pipeline.assigning import Assigner
from mplor_cli.pipeline.attenuation import matter_of
from mplor_cli.pipeline.event_store import EventStore, Packer, doubles_window_kev
from mplor_cli.pipeline.job import digest_of
from mplor_cli.pipeline.normalization import Normalization
from mplor_cli.pipeline.options import Options
from mplor_cli.pipeline.progress import progress_bar
from mplor_cli.pipeline.reading import Plan
from mplor_cli.pipeline.simulating import simulated_singles
from mplor_cli.pipeline.stream import stream
from mplor_cli.pipeline.workers import Workers, thread_map
from mplor_cli.simulation.scan import scan_of
from mplor_cli.simulation.world import Emitter, mapped_medium
from mplor_cli.units import FWHM_PER_SIGMA, tof_sigma_mm

MOST_VOXELS = 100_000_000
#: A subset should touch each voxel this often.
ENOUGH_HITS = 20.0
_RANDOMS_FWHM_MM = 6.0
_CALIBRATION_UPDATES = 20
_CALIBRATION_SECONDS = 10_000.0  # long, so that it has next to no randoms
_MOST_DECAYS_FACTOR = 4.0
_RIM_MM = 8.0


class Selection(NamedTuple):
    """Which events of which tracer an image is made from."""

    config: Config
    isotope: Isotope
    photons: int
    model: Model | None = None
    good_only: bool = False


class Data(NamedTuple):
    prompts: EventStore
    delayed: EventStore | None = None
    pile_up: float = 1.0  # what the delayed events' weights must be multiplied by


class Imager:
    """One scanner, object and grid."""

    def __init__(self, config: Config, scratch: Path, workers: Workers, options: Options) -> None:
        self.config, self.scratch, self._workers, self._options = config, scratch, workers, options
        self.grid = Grid.covering(config.fov, config.reconstruct.voxel_mm)
        if math.prod(self.grid.shape) > MOST_VOXELS:
            raise ConfigError(
                f"reconstruct.voxel_mm gives {self.grid.shape} voxels, and the limit is {MOST_VOXELS:,}; "
                "use larger ones"
            )
        self._sigma_mm = tof_sigma_mm(config.resolution.typical_time_fwhm_ps)
        # A narrower kernel would fall between the planes.
        self._projector = Projector(self.grid, config.fov.radius_mm, max(self._sigma_mm, self.grid.voxel_mm / 2))
        if not config.reconstruct.normalization:
            config.need_scanner("without reconstruct.normalization, an image")
        self._matter = matter_of(config)
        beyond = ~self._matter.grid.inside(config.fov.radius_mm + 2 * self._matter.grid.voxel_mm)
        if self._matter.density[beyond].sum() > 0.02 * self._matter.density.sum():
            log.warning(
                f"the object reaches beyond fov.radius_mm, {config.fov.radius_mm:g} mm; any activity out there piles "
                "up inside and makes the image's values wrong, so widen the FOV to hold it"
            )
        self._scans: dict[str, Spool[Piece]] = {}

    @cached_property
    def normalization(self) -> Normalization:
        return Normalization(self.config, self.grid, self._matter, self._options)

    @property
    def sensitivity(self) -> np.ndarray:
        return self.normalization.image

    def store(self, tables: Iterable[Table], packer: Packer, subsets: int | None = None) -> EventStore:
        blocks = thread_map(packer, tables, self._options.cores)
        return EventStore(blocks, subsets or self.config.reconstruct.subsets, self.scratch)

    def _enough(self, events: float) -> bool:
        voxels = int(np.pi / 4 * math.prod(self.grid.shape))
        return (
            hits_per_voxel(events, voxels, self.grid.voxel_mm, self.config.fov.radius_mm, self._sigma_mm) >= ENOUGH_HITS
        )

    def warn_if_sparse(self, events: int, label: str) -> None:
        settings = self.config.reconstruct
        if settings.subsets > 1 and not self._enough(events / settings.subsets):
            most = next((count for count in range(settings.subsets, 1, -1) if self._enough(events / count)), 1)
            log.warning(
                f"{label}: {events:,} events are too few for {settings.subsets} subsets of {settings.voxel_mm:g} "
                "mm voxels, "
                f"and a voxel that one subset misses stays zero; use at most {most}, or larger voxels"
            )

    def _solve(
        self,
        store: EventStore,
        start: np.ndarray,
        replicates: Replicates | None,
        background: np.ndarray | float = 0.0,
        updates: int | None = None,
    ) -> np.ndarray:
        """With `updates`, make about that many, on subsets that are large enough: for auxiliary images."""
        subsets = store.subsets(self._enough if updates else None)
        count = math.ceil(updates / len(subsets)) if updates else self.config.reconstruct.iterations
        mapper = partial(thread_map, threads=self._options.cores)
        osem = Osem(self._projector, self.sensitivity, mapper, replicates)
        with progress_bar(self._options, "reconstruct", count, "iterations") as bar:
            for image in itertools.islice(osem.iterations(subsets, start, background, signed=bool(updates)), count):  # noqa: B007
                bar.update()
        return image

    def _flat(self, shape: np.ndarray | float, events: float, replicates: Replicates | None) -> np.ndarray:
        """An image of this shape that would give this many events."""
        image = np.ones(self.grid.shape, np.float32) * shape
        image *= events / float((image * self.sensitivity).sum(dtype=np.float64))
        return with_lanes(image, replicates)

    def randoms(self, data: Data, replicates: Replicates | None = None) -> np.ndarray | float:
        """The image whose projections are the randoms, as the delayed events show them."""
        if data.delayed is None or data.delayed.weight <= 0:
            return 0.0
        settings = self.config.reconstruct
        start, updates = self._flat(1.0, data.delayed.weight, replicates), settings.iterations * settings.subsets
        image = self._solve(data.delayed, start, replicates, updates=min(updates, 2 * _CALIBRATION_UPDATES))
        return self.smoothed(image, _RANDOMS_FWHM_MM) * np.float32(data.pile_up)

    def smoothed(self, image: np.ndarray, fwhm_mm: float) -> np.ndarray:
        return smoothed(image, self.sensitivity, fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_mm)

    def decays(
        self, data: Data, factor: np.ndarray, background: np.ndarray | float = 0.0, replicates: Replicates | None = None
    ) -> np.ndarray:
        """Decays per mL, if `background` is the detected image of all else in the data."""
        if data.prompts.count < self.config.reconstruct.subsets:
            return with_lanes(np.zeros(self.grid.shape, np.float32), replicates)
        others = np.sum(background * with_lanes(self.sensitivity, replicates), axis=(0, 1, 2), dtype=np.float64)
        own = np.maximum(data.prompts.weight - others, 0.01 * data.prompts.weight).astype(np.float32)
        detected = self._solve(data.prompts, self._flat(factor, 1.0, replicates) * own, replicates, background)
        return np.asarray(detected / with_lanes(factor, replicates))

    def factor(self, selection: Selection) -> np.ndarray:
        """Selected events over unscattered pairs, for one decay in each voxel."""
        config, model = selection.config, selection.model
        chosen_by = (
            doubles_window_kev(config)
            if selection.photons == 2
            else (
                config.isotope,
                config.assign.model_copy(update={"model": None, "prior": ""}),
                model and model_digest(model),
                config.reconstruct.candidates,
                selection.good_only and config.evaluate.radius_mm,
            )
        )
        name = digest_of(self.normalization.digest, self._scan_name(selection), selection.photons, chosen_by)
        return cached(f"factor-{name}", partial(self._fit_factor, selection))

    def _scan_name(self, selection: Selection) -> str:
        config = selection.config
        settings = (config.resolution, config.blur, config.coincide, config.reconstruct.calibration_decays)
        return digest_of(selection.isotope, _delay_of(selection), settings)

    @cached_property
    def _filled(self) -> np.ndarray:
        """Where the calibration has activity: in the matter, or everywhere if there is little of that."""
        inside = self.grid.inside(self.config.fov.radius_mm)
        filled = (self._matter.on(self.grid) > 0.15) & inside
        return filled if filled.sum() > inside.sum() / 4 else inside

    def _decays_per_ml(self, isotope: Isotope) -> tuple[Shape, float]:
        """The calibration's source. An isotope that seldom gives a triple gets more decays."""
        fov, ring_mm = self.config.fov, self.config.need_scanner("calibration").inner_radius_mm
        source = Shape(radius_mm=min(fov.radius_mm, ring_mm), length_mm=fov.length_mm + 2 * _RIM_MM)
        factor = min(1 / isotope.triple_yield, _MOST_DECAYS_FACTOR) if isotope.triple_yield else 0.25
        return source, self.config.reconstruct.calibration_decays * factor / source.volume_ml

    def _calibration_scan(self, selection: Selection) -> Spool[Piece]:
        name = self._scan_name(selection)
        if name not in self._scans:
            config, (source, decays_per_ml) = selection.config, self._decays_per_ml(selection.isotope)
            emitter = Emitter(source, selection.isotope, 0, decays_per_ml * source.volume_ml / _CALIBRATION_SECONDS)
            scan = scan_of(
                [emitter],
                mapped_medium(self._matter.density, self._matter.grid.voxel_mm),
                config.need_scanner("calibration"),
                config.simulate.energy_window_kev,
                _delay_of(selection),
                _CALIBRATION_SECONDS,
                rng.key_of("calibration"),
            )
            plain = {
                "coincide": config.coincide.model_copy(update={"delayed_windows": 0}),
                "input": type(config.input)(),
                "seed": 0,
            }
            singles, record = simulated_singles(scan), Record("coincidences", {}, job={"command": "calibrate"})
            plan = Plan(config.model_copy(update=plain), singles.columns, self.scratch, blurs=True, groups=True)
            pieces = stream(singles, plan, record, self._workers, self._options)
            self._scans[name] = Spool(self.scratch, map(self._from_filled, pieces))
        return self._scans[name]

    def _from_filled(self, piece: Piece) -> Piece:
        """The events of decays where the calibration has activity. Doubles need keep nothing else."""
        place = [
            np.clip(piece.table[f"sourcePos{axis}1"] / self.grid.voxel_mm + size / 2, 0, size - 1).astype(np.int64)
            for axis, size in zip("XYZ", self.grid.shape, strict=True)
        ]
        kept = np.flatnonzero(self._filled[tuple(place)])
        names = [name for name in piece.table if piece.tree == TRIPLES or name == "inputID" or name[:-1] in MEASURED]
        return Piece(piece.tree, {name: piece.table[name][kept] for name in names})

    def _calibration_tables(self, selection: Selection) -> Iterator[Table]:
        pieces: Iterable[Piece] = self._calibration_scan(selection)
        if selection.photons == 3:
            assigner = Assigner(selection.config, selection.model)
            pieces = assigner.assigned(pieces, Record("listmode", {}), self.scratch, self._options.cores)
        return (table for tree, table in pieces if tree == (DOUBLES if selection.photons == 2 else COINCIDENCES))

    def _fit_factor(self, selection: Selection) -> np.ndarray:
        from scipy.ndimage import binary_erosion

        store = self.store(self._calibration_tables(selection), Packer(selection.config, selection.good_only), 10)
        if store.count < 100:
            raise ConfigError(
                f"only {store.count} simulated events pass the cuts, too few to normalise by; raise "
                "reconstruct.calibration_decays, or give a scan in reconstruct.normalization"
            )
        start = self._flat(np.where(self._filled, 1.0, 0.1), store.weight, None)
        image = (
            self._solve(store, start, None, updates=_CALIBRATION_UPDATES) / self._decays_per_ml(selection.isotope)[1]
        )
        core = binary_erosion(self._filled, iterations=math.ceil(_RIM_MM / self.grid.voxel_mm), border_value=1)
        weight = self.sensitivity * core * self.grid.inside(self.config.fov.radius_mm - _RIM_MM)
        return smooth_factor(
            image,
            weight if weight.any() else self.sensitivity,
            self.grid.centres_mm(),
            self.config.fov,
            self._matter.is_symmetric,
        )


def _delay_of(selection: Selection) -> tuple[Lifetime, ...]:
    """The physical model's estimate already holds whatever delay the blur added."""
    config = selection.config
    estimated = selection.model is not None and not any(part.mean_ps for part in config.blur.annihilation_delay_ps)
    return selection.model.delay if estimated and selection.model else config.simulate.annihilation_delay_ps


def with_lanes(image: np.ndarray, replicates: Replicates | None) -> np.ndarray:
    return image if replicates is None else image[..., None]
