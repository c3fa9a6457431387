"""The sensitivity to annihilation pairs: from the user's scan of a cylinder, or from the scanner."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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
from mplor_cli.running.workers import Workers, thread_map
from mplor_cli.setup.config.schema import Blur, Config, Fov, Resolution
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, World, scan_of, simulate_slice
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


class View(NamedTuple):
    """A grid to back-project onto, through some matter or through none."""

    grid: Grid
    radius_mm: float
    matter: Matter | None = None


def _back_projected(make: Callable[[Any], Lines], views: Sequence[View], task: Any) -> list[np.ndarray]:
    """The views that have matter have the same."""
    projectors = [Projector(view.grid, view.radius_mm) for view in views]
    matter = next((view.matter for view in views if view.matter), None)
    ends_mm, weight, turns = make(task)
    order = np.flatnonzero(weight)
    order = order[np.argsort(locality_key(lor_rows(ends_mm[order, 0], ends_mm[order, 1])), kind="stable")]
    images = [projector.zeros() for projector in projectors]
    for events in sensitivity.copies(ends_mm[order], weight[order], turns):
        attenuated = events._replace(weight=events.weight * matter.transmission(events)) if matter else events
        for view, projector, image in zip(views, projectors, images, strict=True):
            projector.back(attenuated if view.matter else events, image)
    return images


def _summed(
    make: Callable[[Any], Lines],
    tasks: Iterable[Any],
    count: int,
    views: Sequence[View],
    options: Options,
    workers: Workers | None = None,
) -> list[np.ndarray]:
    """With `workers`, `make` must be picklable."""
    spread = workers.spread if workers else partial(thread_map, threads=options.cores)
    totals = [np.zeros(view.grid.shape) for view in views]
    with progress_bar(options, "sensitivity", count, "blocks") as bar:
        for images in spread(partial(_back_projected, make, views), tasks):
            totals = [total + Projector.crop(image) for total, image in zip(totals, images, strict=True)]
            bar.update()
    return totals


def _pair_window_kev(config: Config) -> tuple[float, float]:
    """The detector's window, or mplor's own threshold if that is far above it, as for data that have none."""
    (low_kev, high_kev), own_kev = config.simulate.energy_window_kev, config.coincide.energy_window_kev
    return (min(own_kev[0], 480.0), high_kev) if own_kev and own_kev[0] > low_kev + 100 else (low_kev, high_kev)


def _simulated_lines(
    world: World, resolution: Resolution, turns: np.ndarray, cylinder: Fov, meeting: Fov | None, index: int
) -> Lines:
    singles = simulate_slice(world, Slice(index * SLICE_DECAYS, SLICE_DECAYS, 0.0, 1.0))
    singles = blur_singles(singles, resolution, Blur(), world.key, index * 2 * SLICE_DECAYS)
    starts = np.append(np.flatnonzero(np.diff(singles["eventID"], prepend=-1)), rows(singles))
    ends_mm = vectors(singles, POSITION)[members_of(starts, 2)]
    some = np.arange(index * _COPIES, (index + 1) * _COPIES) % len(turns)
    weight = sensitivity.per_chord(ends_mm, cylinder)
    return ends_mm, weight * (sensitivity.per_chord(ends_mm, meeting) > 0) if meeting else weight, turns[some]


def ring_sensitivities(
    config: Config, views: Sequence[View], count: int, options: Options, workers: Workers, meeting: Fov | None = None
) -> list[np.ndarray]:
    """Simulate pairs in air, from a cylinder a little wider than the FOV, and back-project `count` of their LORs.

    With `meeting`, only the LORs that meet that cylinder count.
    """
    scanner = config.need_scanner("an image")
    radius_mm, turns = min(config.fov.radius_mm + _RIM_MM, scanner.inner_radius_mm), sensitivity.symmetries(scanner)
    source = Shape(radius_mm=radius_mm, length_mm=scanner.length_mm + 2 * _RIM_MM)
    cylinder, key = Fov(radius_mm=radius_mm, length_mm=2 * source.half_length_mm), rng.key_of("sensitivity")
    emitters, air = [Emitter(source, _PAIR_SOURCE, 0, 1.0)], water_medium([], [])
    world = scan_of(emitters, air, scanner, _pair_window_kev(config), NO_DELAY, 1.0, key).world
    lines = partial(_simulated_lines, world, config.resolution, turns, cylinder, meeting)
    blocks = math.ceil(count / (_COPIES * max(len(lines(0)[1]), 100)))
    return [
        total * source.volume_ml / (blocks * SLICE_DECAYS)
        for total in _summed(lines, range(blocks), blocks, views, options, workers)
    ]


class Normalization:
    """`image` is the pairs expected from one decay per mL in a voxel, or without `absolute` a multiple of that."""

    def __init__(self, config: Config, grid: Grid, matter: Matter, options: Options, workers: Workers) -> None:
        self._workers = workers
        self._config, self._grid, self._matter, self._options = config, grid, matter, options
        scan, settings = config.reconstruct.normalization, config.reconstruct
        scanner = config.scanner if scan else config.need_scanner("without reconstruct.normalization, an image")
        self.absolute = not scan and scanner is not None and scanner.lut is None
        self.digest = digest_of(
            __version__,
            sensitivity.LEAST_SENSITIVITY,
            grid,
            config.fov,
            scanner,
            config.resolution.position_fwhm_mm,
            _pair_window_kev(config),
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
            image = self._from_ring() if scanner.lut is None else self._from_table(scanner)
        image = image * self._grid.inside(radius_mm)
        if not image.max() > 0:
            raise InputError(
                f"{config.reconstruct.normalization or 'scanner'}: none of its LORs crosses the FOV; check fov"
            )
        image *= sensitivity.seen(image)
        return (image if self.absolute else image / image.max()).astype(np.float32)

    def _from_scan(self, path: Path) -> np.ndarray:
        """As in the paper. The scan's own attenuation and scatter stay in."""
        cylinder, turns = self._config.reconstruct.normalization_cylinder, sensitivity.symmetries(self._config.scanner)

        def lines(table: Table) -> Lines:
            ends_mm = photon_vectors(table, POSITION, 2)
            return ends_mm, sensitivity.per_chord(ends_mm, cylinder), turns

        with Product(path, "listmode", "doubles") as scan:
            tables = scan.tables(COINCIDENCES, [f"{name}{photon}" for name in POSITION for photon in (1, 2)])
            view, count = (
                View(self._grid, self._config.fov.radius_mm),
                math.ceil(scan.tree(COINCIDENCES).rows / CHUNK_ROWS),
            )
            return _summed(lines, tables, count, [view], self._options)[0]

    def _from_ring(self) -> np.ndarray:
        config, view = self._config, View(self._grid, self._config.fov.radius_mm, self._matter)
        return ring_sensitivities(config, [view], config.reconstruct.sensitivity_lines, self._options, self._workers)[0]

    def _from_table(self, scanner: Scanner) -> np.ndarray:
        crystals, block = load_crystals(scanner), 250_000

        def lines(index: int) -> Lines:
            draws = rng.uniforms(rng.key_of("crystal pairs", index), np.arange(8 * block)).reshape(block, 2, 4)
            pairs = sensitivity.crystal_pairs(crystals.centre_mm, crystals.outward, draws, max(scanner.crystal_mm[:2]))
            return *pairs, sensitivity.symmetries(None)

        blocks = math.ceil(2 * self._config.reconstruct.sensitivity_lines / block)
        view = View(self._grid, self._config.fov.radius_mm, self._matter)
        return _summed(lines, range(blocks), blocks, [view], self._options)[0]
