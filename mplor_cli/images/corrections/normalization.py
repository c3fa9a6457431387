"""N A, as the sensitivity to annihilation pairs: from the Monte Carlo, a scan of a cylinder, or a table of crystals."""

import itertools
import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import InputError, warn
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
from mplor_cli.images import cache_keys
from mplor_cli.images.corrections.attenuation import AttenuationMap, Transmission
from mplor_cli.images.corrections.weighted_lors import Lors, SimulatedLors, lors_meeting, pairs_of
from mplor_cli.images.detector.physics.readout import LorEnds, true_to_scale
from mplor_cli.images.resources import Resources
from mplor_cli.io.cache import cached
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import CHUNK_ROWS, Product
from mplor_cli.physics.detector.losses import Losses
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.world import Emitter, water_medium
from mplor_cli.simulation.scan import SLICE_DECAYS, Slice, World, scan_of, simulate_slice
from mplor_cli.simulation.stated_losses import losses_of
from mplor_cli.tomography import sensitivity
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import END, START, Events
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

#: Of `reconstruct.sensitivity_lines`, for voxels that have several times the cross-section of the images'.
_COARSE_SHARE = 0.15
#: The LORs that are simulated pass within this share of the FOV's radius of it, or within a voxel if that is more.
_REACH_SHARE = 1 / 15
#: Up to so many blocks of them, of at most 20 MB each, are kept in the cache.
_MOST_KEPT_BLOCKS = 40


def _back_projected(
    make: Callable[[Any], Lors], projector: Projector, mirrors: Mirrors, losses: Losses | None, bare: bool, task: Any
) -> np.ndarray:
    """Back-project one block of LORs and their mirror images: with their factors, and if `bare` also without."""
    lors = make(task)
    images = [projector.zeros(*mirrors.replicates) for _ in range(1 + bare)]
    for events, factors in zip(sensitivity.copies(*lors[:3]), lors.factors, strict=True):
        weights = np.repeat(events.weight[:, None], len(mirrors.signs), axis=1)
        if losses and not losses.is_even:
            for (lane, signs), end in itertools.product(enumerate(mirrors.signs), (START, END)):
                weights[:, lane] *= losses.pattern_at(events.lors[:, end : end + 3] * signs.astype(np.float32))
        weights = weights.reshape(-1, *mirrors.replicates)
        for image, own in zip(images, (weights * factors, weights), strict=False):
            projector.back(events._replace(weight=own), image)
    return np.array([mirrors.folded(Projector.crop(image)) for image in images])


class Normalization:
    """`supplier` is the Monte Carlo, a scan or a table. Only the first gives pairs for each decay per mL."""

    def __init__(self, config: Config, grid: Grid, resources: Resources) -> None:
        self._config = config
        self._grid = grid
        self._resources = resources
        self.scanned_class = None
        self.cylinder = None
        if config.reconstruct.normalization:
            with self._scan() as scan:
                self.corrections = "scan"
                self.scanned_class = "triples" if scan.info.kind == "listmode" else "doubles"
                self.cylinder = self._cylinder_of(scan)
        else:
            scanner = config.need_scanner("without reconstruct.normalization, an image")
            self.corrections = "Monte Carlo" if scanner.lut is None else "table"
        low_kev, high_kev = simulated_window_kev(config)
        later_kev = max(config.detector.threshold_kev, (config.coincide.energy_window_kev or (0,))[0])
        self._window_kev = max(low_kev, min(later_kev, _HIGHEST_THRESHOLD_KEV)), high_kev
        #: The losses that belong to a block or a crystal. Those that are smooth are left to the efficiency.
        self.losses = losses_of(config) if config.scanner and not config.scanner.lut else None

    @property
    def is_absolute(self) -> bool:
        return self.corrections == "Monte Carlo"

    def _pairs_in_air(self, shares: Iterable[tuple[Shape, float]]) -> World:
        config = self._config
        emitters = [Emitter(source, _PAIR_SOURCE, 0, share) for source, share in shares]
        how = simulated_scanner(config), self._window_kev, NO_DELAY, 1.0, rng.key_of("sensitivity"), config.detector
        return scan_of(emitters, water_medium([], []), *how, least_singles=2).world

    @cached_property
    def lor_ends(self) -> LorEnds:
        """Where the LORs of the data, and of every simulation, are taken to end."""
        if self._config.detector.readout == "centroid" or not self.losses:
            return LorEnds()
        scanner = simulated_scanner(self._config)
        source = Shape(radius_mm=scanner.inner_radius_mm / 4, length_mm=scanner.length_mm / 2)
        singles = simulate_slice(self._pairs_in_air([(source, 1.0)]), Slice(0, SLICE_DECAYS, 0.0, 1.0))
        pairs = pairs_of(singles)
        return true_to_scale(vectors(singles, POSITION)[pairs], vectors(singles, SOURCE_POSITION)[pairs[:, 0]], scanner)

    def cached(
        self, compute: Callable[[], np.ndarray], module: str, attenuation: AttenuationMap, *settings: object
    ) -> np.ndarray:
        """A sensitivity that follows from this scanner and object, a module's code, and these further settings."""
        key = cache_keys.of_sensitivity(self._config, self._window_kev)
        return cached(compute, module, key, attenuation.grid, attenuation.density, *settings)

    def sensitivity(self, attenuation: AttenuationMap) -> np.ndarray:
        """The back-projection of N A onto the images' grid. It is zero where there can be no image."""
        return self.cached(partial(self._compute, attenuation), __name__, attenuation, self._grid, self.cylinder)

    def _compute(self, attenuation: AttenuationMap) -> np.ndarray:
        config = self._config
        grid = self._grid
        if self.cylinder:
            image = self._from_scan(Projector(grid, config.fov.radius_mm), self.cylinder)
        elif self.is_absolute:
            (image,) = self.simulated(grid, config.fov.radius_mm, attenuation)
        else:
            image = self._from_table(Projector(grid, config.fov.radius_mm), attenuation.transmission)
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
        projector: Projector,
        mirrors: Mirrors = NO_MIRRORS,
        bare: bool = False,
    ) -> np.ndarray:
        """The back-projections of all the tasks' LORs. Simulated ones may be made on other machines."""
        mapper = self._resources.workers.spread if self.is_absolute else self._resources.map
        totals = np.zeros(())
        losses = self.losses if self.is_absolute else None
        with progress_bar(self._resources.options, "sensitivity", count, "blocks") as bar:
            for images in mapper(partial(_back_projected, make, projector, mirrors, losses, bare), tasks):
                totals = totals + images
                bar.update()
        return totals

    def simulated(self, grid: Grid, radius_mm: float, attenuation: AttenuationMap, coarse: bool = False) -> np.ndarray:
        """The sensitivity through the object. A `coarse` one takes fewer LORs, and comes with one through no object.

        Every grid gets the same LORs, unless its voxels are large.
        """
        config = self._config
        scanner = simulated_scanner(self._config)
        fov = self._config.fov
        reach_mm, share = (0.0, _COARSE_SHARE) if coarse else (grid.voxel_mm, 1.0)
        most_mm = max(reach_mm, _REACH_SHARE * fov.radius_mm)
        widest = Fov(radius_mm=fov.radius_mm + most_mm, length_mm=fov.length_mm + 2 * most_mm)
        # The source reaches further than blur and parallax move a LOR, so that its own edge does not show.
        rim_mm = max(config.resolution.position_fwhm_mm) + scanner.crystal_mm[2] / 2
        source_mm = min(widest.radius_mm + rim_mm, scanner.inner_radius_mm)
        cylinder = Fov(radius_mm=source_mm, length_mm=scanner.length_mm + 2 * rim_mm)
        sources = sensitivity.Cylinders.around(cylinder, *attenuation.reach_mm)
        turns = sensitivity.symmetries(scanner)
        voxels = max(math.prod(one.shape) for one in (grid, attenuation.grid))
        mirrors = Mirrors.among(turns) if voxels <= _MOST_MIRRORED_VOXELS else NO_MIRRORS
        world = self._pairs_in_air(sources.shares)
        copies = _COPIES // mirrors.distinct
        turns = turns[np.arange(len(turns) * copies) % len(turns)].reshape(-1, copies, 3, 3)
        how = world, config.resolution, self.lor_ends, turns, sources, widest, mirrors
        simulation = SimulatedLors(*how, attenuation.through(mirrors))
        in_block = 10 * max(len(simulation.pairs(0, SLICE_DECAYS // 10)[0]), 10)
        blocks = math.ceil(share * config.reconstruct.sensitivity_lines / (_COPIES * in_block))
        name = digest_of(how, attenuation.grid, attenuation.density) if blocks <= _MOST_KEPT_BLOCKS else None
        box_mm = grid.half * grid.voxel_mm
        meeting = Fov(
            radius_mm=min(fov.radius_mm, math.hypot(*box_mm[:2])) + reach_mm,
            length_mm=min(fov.length_mm, 2 * box_mm[2]) + 2 * reach_mm,
        )
        lors = partial(lors_meeting, simulation, name, meeting)
        totals = self._summed(lors, range(blocks), blocks, Projector(grid, radius_mm), mirrors, coarse)
        return totals / (blocks * SLICE_DECAYS)

    def _scan(self) -> Product:
        return Product(Path(str(self._config.reconstruct.normalization)), "listmode", "doubles")

    def _cylinder_of(self, scan: Product) -> Fov:
        """The normalisation scan's cylinder. Its radius is held against the scan's LORs, and by default is theirs."""
        settings = self._config.reconstruct
        seen_mm = sensitivity.cylinder_radius_mm(photon_vectors(next(scan.tables(COINCIDENCES)), POSITION, 2))
        stated = settings.normalization_cylinder
        blur_mm = max(self._config.resolution.position_fwhm_mm)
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
        through = Projector(grid, cylinder.radius_mm)
        turns = sensitivity.symmetries(self._config.scanner if self.losses and self.losses.is_even else None)
        padded = through.pad(filled)

        def per_chord(events: Events) -> np.ndarray:
            chord_mm = through.forward(events, padded)
            return np.asarray((chord_mm > 0) / np.maximum(chord_mm, np.float32(1e-9)))

        def lors(table: Table) -> Lors:
            return Lors.of(self.lor_ends(photon_vectors(table, POSITION, 2)), np.ones(rows(table)), turns, per_chord)

        with self._scan() as scan:
            tables = scan.tables(COINCIDENCES, photon_names(POSITION, 2))
            count = scan.tree(COINCIDENCES).rows
            (image,) = self._summed(lors, tables, math.ceil(count / CHUNK_ROWS), projector)
        return np.asarray(image * self._grid.fitted(filled))

    def _from_table(self, projector: Projector, transmission: Transmission) -> np.ndarray:
        """The solid angles of random pairs of crystals. About half meet the FOV, so twice as many are drawn."""
        scanner = self._config.need_scanner("an image")
        block = 250_000
        crystals = load_crystals(scanner)
        blocks = math.ceil(2 * self._config.reconstruct.sensitivity_lines / block)

        def lors(index: int) -> Lors:
            draws = rng.uniforms(rng.key_of("crystal pairs", index), np.arange(8 * block)).reshape(block, 2, 4)
            pairs = sensitivity.crystal_pairs(crystals.centre_mm, crystals.outward, draws, max(scanner.crystal_mm[:2]))
            return Lors.of(*pairs, sensitivity.symmetries(None), transmission)

        return np.asarray(self._summed(lors, range(blocks), blocks, projector)[0])
