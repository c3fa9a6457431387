"""N A, as the sensitivity to annihilation pairs: from the Monte Carlo, a scan of a cylinder, or a table of crystals."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.paths import stamp_of
from mplor_cli.base.tables import (
    COINCIDENCES,
    POSITION,
    SOURCE_POSITION,
    Table,
    photon_names,
    photon_vectors,
    rows,
    vectors,
)
from mplor_cli.events.stated_losses import losses_of
from mplor_cli.images.resources import Resources
from mplor_cli.images.terms.attenuation import AttenuationMap
from mplor_cli.io.cache import cached
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import CHUNK_ROWS, Product
from mplor_cli.physics.blur import blur_singles
from mplor_cli.physics.detector.losses import Losses
from mplor_cli.physics.detector.readout import LorEnds, true_to_scale
from mplor_cli.physics.grouping import members_of
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.schema import Blur, Config, Fov, Resolution
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, World, scan_of, simulate_slice
from mplor_cli.simulation.world import Emitter, water_medium
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import END, START, Events, locality_key, lor_rows
from mplor_cli.tomography.mirrors import NO_MIRRORS, Mirrors
from mplor_cli.tomography.projector import Projector

#: Each simulated LOR is used at this many of the ring's symmetric places, since a copy costs less than a new one.
_COPIES = 16
#: Mirror images are projected together only in grids up to this size, which then take 130 MB for each thread.
_MOST_MIRRORED_VOXELS = 4_000_000
_PAIR_SOURCE = Isotope(name="annihilation", positron_range_mm=0)
#: A threshold is simulated before the blur, so one above this would cut the pairs' own peak.
_HIGHEST_THRESHOLD_KEV = 480.0
#: A normalisation scan's cylinder may seem this much wider or narrower than stated, through blur and scatter.
_RADIUS_TOLERANCE = 0.2

#: LORs as (n, 2, 3) ends, their weights, and the symmetries to copy them by.
Lors = tuple[np.ndarray, np.ndarray, np.ndarray]


class View(NamedTuple):
    """A projector to back-project with, and a further factor for each LOR."""

    projector: Projector
    factor: Callable[[Events], np.ndarray] | None = None


def _back_projected(
    make: Callable[[Any], Lors], views: Sequence[View], mirrors: Mirrors, losses: Losses | None, task: Any
) -> list[np.ndarray]:
    """Back-project one block of LORs in each view, with their mirror images. A factor must have those too."""
    ends_mm, weight, turns = make(task)
    order = np.flatnonzero(weight)
    order = order[np.argsort(locality_key(lor_rows(ends_mm[order, 0], ends_mm[order, 1])), kind="stable")]
    images = [view.projector.zeros(*mirrors.replicates) for view in views]
    for events in sensitivity.copies(ends_mm[order], weight[order], turns):
        weights = np.repeat(events.weight[:, None], len(mirrors.signs), axis=1)
        if losses and not losses.is_even:
            for (lane, signs), end in itertools.product(enumerate(mirrors.signs), (START, END)):
                weights[:, lane] *= losses.pattern_at(events.lors[:, end : end + 3] * signs.astype(np.float32))
        weights = weights.reshape(-1, *mirrors.replicates)
        for (projector, factor), image in zip(views, images, strict=True):
            projector.back(events._replace(weight=weights * factor(events) if factor else weights), image)
    return [mirrors.folded(Projector.crop(image)) for image in images]


def _pairs_of(singles: Table) -> np.ndarray:
    """The rows of the decays that gave two singles."""
    return members_of(np.append(np.flatnonzero(np.diff(singles["eventID"], prepend=-1)), rows(singles)), 2)


def _simulated_lors(
    world: World, resolution: Resolution, ends: LorEnds, turns: np.ndarray, cylinder: Fov, meeting: Fov, index: int
) -> Lors:
    """`turns` are (blocks, copies, 3, 3), and are taken in turn."""
    singles = simulate_slice(world, Slice(index * SLICE_DECAYS, SLICE_DECAYS, 0.0, 1.0))
    singles = blur_singles(singles, resolution, Blur(), world.key, index * 2 * SLICE_DECAYS)
    ends_mm = ends(vectors(singles, POSITION)[_pairs_of(singles)])
    weight = sensitivity.per_chord(ends_mm, cylinder) * (sensitivity.per_chord(ends_mm, meeting) > 0)
    return ends_mm, weight, turns[index % len(turns)]


class Normalization:
    """`supplier` is the Monte Carlo, a scan or a table. Only the first gives pairs for each decay per mL."""

    def __init__(self, config: Config, grid: Grid, resources: Resources) -> None:
        self._config, self._grid, self._resources = config, grid, resources
        self.scanned_class, self.cylinder = None, None
        if config.reconstruct.normalization:
            with self._scan() as scan:
                self.supplier, self.scanned_class = "scan", "triples" if scan.info.kind == "listmode" else "doubles"
                self.cylinder = self._cylinder_of(scan)
        else:
            scanner = config.need_scanner("without reconstruct.normalization, an image")
            self.supplier = "Monte Carlo" if scanner.lut is None else "table"
        low_kev, high_kev = simulated_window_kev(config)
        later_kev = max(config.detector.threshold_kev, (config.coincide.energy_window_kev or (0,))[0])
        self._window_kev = max(low_kev, min(later_kev, _HIGHEST_THRESHOLD_KEV)), high_kev
        #: The losses that belong to a block or a crystal. Those that are smooth are left to the efficiency.
        self.losses = losses_of(config) if config.scanner and not config.scanner.lut else None

    @property
    def is_absolute(self) -> bool:
        return self.supplier == "Monte Carlo"

    def _pairs_in_air(self, source: Shape) -> World:
        config, emitters = self._config, [Emitter(source, _PAIR_SOURCE, 0, 1.0)]
        how = simulated_scanner(config), self._window_kev, NO_DELAY, 1.0, rng.key_of("sensitivity"), config.detector
        return scan_of(emitters, water_medium([], []), *how, least_singles=2).world

    @cached_property
    def lor_ends(self) -> LorEnds:
        """Where the LORs of the data, and of every simulation, are taken to end."""
        if self._config.detector.readout == "centroid" or not self.losses:
            return LorEnds()
        scanner = simulated_scanner(self._config)
        source = Shape(radius_mm=scanner.inner_radius_mm / 4, length_mm=scanner.length_mm / 2)
        singles = simulate_slice(self._pairs_in_air(source), Slice(0, SLICE_DECAYS, 0.0, 1.0))
        pairs = _pairs_of(singles)
        return true_to_scale(vectors(singles, POSITION)[pairs], vectors(singles, SOURCE_POSITION)[pairs[:, 0]], scanner)

    def cached(
        self, compute: Callable[[], np.ndarray], module: str, attenuation: AttenuationMap, *settings: object
    ) -> np.ndarray:
        """A sensitivity that follows from this scanner and object, a module's code, and these further settings."""
        config, own = self._config, self._config.reconstruct
        named = own.normalization, config.scanner and config.scanner.lut, config.detector.efficiencies
        files = [stamp_of(Path(name)) for name in named if isinstance(name, str)]
        scanner = config.scanner, config.resolution.position_fwhm_mm, self._window_kev, own.sensitivity_lines, files
        crystals = config.detector.model_dump(
            include={"efficiencies", "dead_blocks", "material", "depth_mm", "readout"}
        )
        return cached(compute, module, crystals, config.fov, scanner, attenuation.grid, attenuation.density, *settings)

    def sensitivity(self, attenuation: AttenuationMap) -> np.ndarray:
        """The back-projection of N A onto the images' grid. It is zero where there can be no image."""
        return self.cached(partial(self._compute, attenuation), __name__, attenuation, self._grid, self.cylinder)

    def _compute(self, attenuation: AttenuationMap) -> np.ndarray:
        config, grid = self._config, self._grid
        if self.cylinder:
            image = self._from_scan(Projector(grid, config.fov.radius_mm), self.cylinder)
        elif self.is_absolute:
            lines = config.reconstruct.sensitivity_lines
            (image,) = self.simulated(grid, config.fov.radius_mm, [attenuation], lines, grid.voxel_mm)
        else:
            image = self._from_table(View(Projector(grid, config.fov.radius_mm), attenuation.transmission))
        image = image * grid.inside(config.fov.radius_mm)
        if not image.max() > 0:
            raise InputError(
                f"{config.reconstruct.normalization or 'scanner'}: none of its LORs crosses the FOV; check fov"
            )
        image *= sensitivity.seen(image)
        return (image if self.is_absolute else image / image.max()).astype(np.float32)

    def _summed(
        self,
        make: Callable[[Any], Lors],
        tasks: Iterable[Any],
        count: int,
        views: Sequence[View],
        mirrors: Mirrors = NO_MIRRORS,
    ) -> list[np.ndarray]:
        """Each view's back-projection of all the tasks' LORs. Simulated ones may be made on other machines."""
        mapper = self._resources.workers.spread if self.is_absolute else self._resources.map
        totals, losses = [np.zeros(())] * len(views), self.losses if self.is_absolute else None
        with progress_bar(self._resources.options, "sensitivity", count, "blocks") as bar:
            for images in mapper(partial(_back_projected, make, views, mirrors, losses), tasks):
                totals = [total + image for total, image in zip(totals, images, strict=True)]
                bar.update()
        return totals

    def simulated(
        self, grid: Grid, radius_mm: float, objects: Sequence[AttenuationMap | None], count: int, reach_mm: float = 0.0
    ) -> list[np.ndarray]:
        """A sensitivity through each object, from `count` simulated LORs that pass within `reach_mm` of the image."""
        config, scanner = self._config, simulated_scanner(self._config)
        box_mm = grid.half * grid.voxel_mm
        meeting = Fov(
            radius_mm=min(config.fov.radius_mm, math.hypot(*box_mm[:2])) + reach_mm,
            length_mm=min(config.fov.length_mm, 2 * box_mm[2]) + 2 * reach_mm,
        )
        # The source reaches further than blur and parallax move a LOR, so that its own edge does not show.
        rim_mm = max(config.resolution.position_fwhm_mm) + scanner.crystal_mm[2] / 2
        source_mm = min(meeting.radius_mm + rim_mm, scanner.inner_radius_mm)
        cylinder = Fov(radius_mm=source_mm, length_mm=scanner.length_mm + 2 * rim_mm)
        source, turns = Shape(**cylinder.model_dump()), sensitivity.symmetries(scanner)
        voxels = max(math.prod(one.shape) for one in (grid, *(one.grid for one in objects if one)))
        mirrors = Mirrors.among(turns) if voxels <= _MOST_MIRRORED_VOXELS else NO_MIRRORS
        views = [View(Projector(grid, radius_mm), one.through(mirrors) if one else None) for one in objects]
        world, copies = self._pairs_in_air(source), _COPIES // mirrors.distinct
        turns = turns[np.arange(len(turns) * copies) % len(turns)].reshape(-1, copies, 3, 3)
        lors = partial(_simulated_lors, world, config.resolution, self.lor_ends, turns, cylinder, meeting)
        blocks = math.ceil(count / (_COPIES * max(len(lors(0)[1]), 100)))
        totals = self._summed(lors, range(blocks), blocks, views, mirrors)
        return [total * source.volume_ml / (blocks * SLICE_DECAYS) for total in totals]

    def _scan(self) -> Product:
        return Product(Path(str(self._config.reconstruct.normalization)), "listmode", "doubles")

    def _cylinder_of(self, scan: Product) -> Fov:
        """The normalisation scan's cylinder. Its radius is held against the scan's LORs, and by default is theirs."""
        settings = self._config.reconstruct
        seen_mm = sensitivity.cylinder_radius_mm(photon_vectors(next(scan.tables(COINCIDENCES)), POSITION, 2))
        stated, blur_mm = settings.normalization_cylinder, max(self._config.resolution.position_fwhm_mm)
        if seen_mm is None or abs(seen_mm - stated.radius_mm) <= _RADIUS_TOLERANCE * stated.radius_mm + blur_mm / 2:
            return stated
        is_given = "normalization_cylinder" in settings.model_fields_set
        warn(
            f"{settings.normalization}: its LORs show a cylinder with a radius of about {seen_mm:.3g} mm, not "
            f"{stated.radius_mm:g}, so {'the image is not flat' if is_given else 'that is used'}; give its true size "
            "in reconstruct.normalization_cylinder"
        )
        return stated if is_given else Fov(radius_mm=seen_mm, length_mm=stated.length_mm)

    def _from_scan(self, projector: Projector, cylinder: Fov) -> np.ndarray:
        """The paper's normalisation, which keeps the scan's own attenuation and scatter.

        Each LOR is divided by the projection of the cylinder's voxels, so that the scan itself gives a flat image.
        """
        grid = self._grid.holding(cylinder.radius_mm, cylinder.length_mm / 2)
        filled = Shape(**cylinder.model_dump()).contains(grid.centres_mm())
        through, turns = (
            Projector(grid, cylinder.radius_mm),
            sensitivity.symmetries(self._config.scanner if self.losses and self.losses.is_even else None),
        )
        padded = through.pad(filled)

        def per_chord(events: Events) -> np.ndarray:
            chord_mm = through.forward(events, padded)
            return np.asarray((chord_mm > 0) / np.maximum(chord_mm, np.float32(1e-9)))

        def lors(table: Table) -> Lors:
            return self.lor_ends(photon_vectors(table, POSITION, 2)), np.ones(rows(table)), turns

        with self._scan() as scan:
            tables, count = scan.tables(COINCIDENCES, photon_names(POSITION, 2)), scan.tree(COINCIDENCES).rows
            (image,) = self._summed(lors, tables, math.ceil(count / CHUNK_ROWS), [View(projector, per_chord)])
        return np.asarray(image * self._grid.fitted(filled))

    def _from_table(self, view: View) -> np.ndarray:
        """The solid angles of random pairs of crystals. About half meet the FOV, so twice as many are drawn."""
        scanner, block = self._config.need_scanner("an image"), 250_000
        crystals, blocks = load_crystals(scanner), math.ceil(2 * self._config.reconstruct.sensitivity_lines / block)

        def lors(index: int) -> Lors:
            draws = rng.uniforms(rng.key_of("crystal pairs", index), np.arange(8 * block)).reshape(block, 2, 4)
            pairs = sensitivity.crystal_pairs(crystals.centre_mm, crystals.outward, draws, max(scanner.crystal_mm[:2]))
            return *pairs, sensitivity.symmetries(None)

        return self._summed(lors, range(blocks), blocks, [view])[0]
