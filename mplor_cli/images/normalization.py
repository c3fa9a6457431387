"""The sensitivity to annihilation pairs: from the user's scan of a cylinder, or from the scanner."""

import hashlib
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import InputError
from mplor_cli.base.paths import stamp_of
from mplor_cli.base.tables import COINCIDENCES, POSITION, Table, photon_vectors, rows, vectors
from mplor_cli.base.version import __version__
from mplor_cli.images.matter import Matter
from mplor_cli.io.cache import cached
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import CHUNK_ROWS, Product
from mplor_cli.physics.blur import blur_singles
from mplor_cli.physics.grouping import members_of
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import thread_map
from mplor_cli.setup.config.schema import NO_DELAY, Blur, Config, Fov
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, scan_of, simulate_slice
from mplor_cli.simulation.world import Emitter, water_medium
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import locality_key, lor_rows
from mplor_cli.tomography.projector import Projector

_COPIES = 16
_RIM_MM = 12.0
_PAIR_SOURCE = Isotope(name="annihilation", positron_range_mm=0)

#: LORs as (n, 2, 3) ends, their weights, and the symmetries to copy them by.
Lines = tuple[np.ndarray, np.ndarray, np.ndarray]


class Normalization:
    """`image` is the pairs expected from one decay per mL in a voxel, or without `absolute` a multiple of that."""

    def __init__(self, config: Config, grid: Grid, matter: Matter, options: Options) -> None:
        self._config, self._grid, self._matter, self._options = config, grid, matter, options
        scan, settings = config.reconstruct.normalization, config.reconstruct
        scanner = config.scanner if scan else config.need_scanner("without reconstruct.normalization, an image")
        self.absolute = not scan and scanner is not None and scanner.lut is None
        self.digest = digest_of(
            __version__,
            grid,
            config.fov,
            scanner,
            config.resolution.position_fwhm_mm,
            config.simulate.energy_window_kev,
            settings.sensitivity_lines,
            settings.normalization_cylinder,
            hashlib.sha256(matter.density.tobytes()).hexdigest(),
            matter.grid,
            [stamp_of(Path(name)) for name in (scan, scanner and scanner.lut) if name],
        )
        self.image = cached(f"sensitivity-{self.digest}", self._compute)

    def _compute(self) -> np.ndarray:
        config, radius_mm = self._config, self._config.fov.radius_mm
        if config.reconstruct.normalization:
            image = self._from_scan(Path(config.reconstruct.normalization))
            radius_mm = min(radius_mm, config.reconstruct.normalization_cylinder.radius_mm)
        else:
            scanner = config.need_scanner("an image")
            image = self._from_ring(scanner) if scanner.lut is None else self._from_table(scanner)
        image = image * self._grid.inside(radius_mm)
        if not image.max() > 0:
            raise InputError(
                f"{config.reconstruct.normalization or 'scanner'}: none of its LORs crosses the FOV; check fov"
            )
        image[image < sensitivity.LEAST_SENSITIVITY * np.percentile(image[image > 0], 99)] = 0
        return (image if self.absolute else image / image.max()).astype(np.float32)

    def _summed(self, make: Callable[[Any], Lines], tasks: Iterable[Any], count: int, attenuate: bool) -> np.ndarray:
        projector = Projector(self._grid, self._config.fov.radius_mm)
        through = Projector(self._matter.grid, self._matter.radius_mm)
        per_mm = through.pad(self._matter.density * water_per_mm())

        def back_project(task: Any) -> np.ndarray:
            ends_mm, weight, turns = make(task)
            order = np.flatnonzero(weight)
            order = order[np.argsort(locality_key(lor_rows(ends_mm[order, 0], ends_mm[order, 1])), kind="stable")]
            image = projector.zeros()
            for events in sensitivity.copies(ends_mm[order], weight[order], turns):
                if attenuate and per_mm.any():
                    events = events._replace(weight=events.weight * np.exp(-through.forward(events, per_mm)))
                projector.back(events, image)
            return image

        total = np.zeros(self._grid.shape)
        with progress_bar(self._options, "sensitivity", count, "blocks") as bar:
            for image in thread_map(back_project, tasks, self._options.cores):
                total += projector.crop(image)
                bar.update()
        return total

    def _from_scan(self, path: Path) -> np.ndarray:
        """As in the paper. The scan's own attenuation and scatter stay in."""
        cylinder, turns = self._config.reconstruct.normalization_cylinder, sensitivity.symmetries(self._config.scanner)

        def lines(table: Table) -> Lines:
            ends_mm = photon_vectors(table, POSITION, 2)
            return ends_mm, sensitivity.per_chord(ends_mm, cylinder), turns

        with Product(path, "listmode", "doubles") as scan:
            tables = scan.tables(COINCIDENCES, [f"{name}{photon}" for name in POSITION for photon in (1, 2)])
            return self._summed(lines, tables, math.ceil(scan.tree(COINCIDENCES).rows / CHUNK_ROWS), attenuate=False)

    def _from_ring(self, scanner: Scanner) -> np.ndarray:
        """Simulate pairs in air, from a cylinder a little wider than the FOV, and attenuate their LORs."""
        config, turns = self._config, sensitivity.symmetries(scanner)
        radius_mm = min(config.fov.radius_mm + _RIM_MM, scanner.inner_radius_mm)
        source = Shape(radius_mm=radius_mm, length_mm=scanner.length_mm + 2 * _RIM_MM)
        cylinder, key = Fov(radius_mm=radius_mm, length_mm=2 * source.half_length_mm), rng.key_of("sensitivity")
        emitters, air = [Emitter(source, _PAIR_SOURCE, 0, 1.0)], water_medium([], [])
        world = scan_of(emitters, air, scanner, config.simulate.energy_window_kev, NO_DELAY, 1.0, key).world

        def lines(index: int) -> Lines:
            singles = simulate_slice(world, Slice(index * SLICE_DECAYS, SLICE_DECAYS, 0.0, 1.0))
            singles = blur_singles(singles, config.resolution, Blur(), key, index * 2 * SLICE_DECAYS)
            starts = np.append(np.flatnonzero(np.diff(singles["eventID"], prepend=-1)), rows(singles))
            ends_mm = vectors(singles, POSITION)[members_of(starts, 2)]
            some = np.arange(index * _COPIES, (index + 1) * _COPIES) % len(turns)
            return ends_mm, sensitivity.per_chord(ends_mm, cylinder), turns[some]

        blocks = math.ceil(config.reconstruct.sensitivity_lines / (_COPIES * max(len(lines(0)[1]), 100)))
        return self._summed(lines, range(blocks), blocks, attenuate=True) * source.volume_ml / (blocks * SLICE_DECAYS)

    def _from_table(self, scanner: Scanner) -> np.ndarray:
        crystals, block = load_crystals(scanner), 250_000

        def lines(index: int) -> Lines:
            draws = rng.uniforms(rng.key_of("crystal pairs", index), np.arange(8 * block)).reshape(block, 2, 4)
            pairs = sensitivity.crystal_pairs(crystals.centre_mm, crystals.outward, draws, max(scanner.crystal_mm[:2]))
            return *pairs, sensitivity.symmetries(None)

        blocks = math.ceil(2 * self._config.reconstruct.sensitivity_lines / block)
        return self._summed(lines, range(blocks), blocks, attenuate=True)
