"""The normalisation N and the attenuation A of the forward model, as the sensitivity image for annihilation pairs.

It is the back-projection of weighted LORs, which come from the Monte Carlo, a cylinder's scan, or a table of crystals.
"""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base import rng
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
from mplor_cli.images.detector.physics.readout import LorEnds, unmagnified_lor_ends
from mplor_cli.images.resources import Resources
from mplor_cli.io.cache import cached
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import CHUNK_ROWS, Product
from mplor_cli.physics.detector.losses import Losses
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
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

#: The coarse grid gets this share of `reconstruct.sensitivity_lines`, since its voxels have several times the
#: cross-section of the images'.
_COARSE_SHARE = 0.15
#: The LORs that are simulated pass within this share of the FOV's radius of it, or within a voxel if that is more.
_REACH_SHARE = 1 / 15
#: Simulated LORs are cached if they fill no more than this many blocks, of at most 20 MB each.
_MOST_CACHED_BLOCKS = 40
#: For a table of crystals, this many pairs of them are drawn in each block.
_PAIRS_IN_BLOCK = 250_000


def _back_projected(
    lors_of: Callable[[Any], Lors],
    projector: Projector,
    mirrors: Mirrors,
    losses: Losses | None,
    also_in_air: bool,
    task: Any,
) -> np.ndarray:
    """Back-project the block of LORs that `lors_of` makes of one task, with their copies and mirror images.

    Returns:
        (1 or 2, x, y, z): the image with the LORs' factors, and if `also_in_air`, a second one without them.
    """
    lors = lors_of(task)
    images = [projector.zeros(*mirrors.replicates) for _ in range(2 if also_in_air else 1)]
    copies = sensitivity.copies(lors.ends_mm, lors.weight, lors.turns)
    for events, factors in zip(copies, lors.factors, strict=True):
        weights = np.repeat(events.weight[:, None], len(mirrors.signs), axis=1)  # (n, mirror images)
        if losses and not losses.is_even:
            for mirror, signs in enumerate(mirrors.signs):
                for end in (START, END):
                    weights[:, mirror] *= losses.relative_efficiency_at(
                        events.lors[:, end : end + 3] * signs.astype(np.float32)
                    )
        weights = weights.reshape(-1, *mirrors.replicates)
        projector.back(events._replace(weight=weights * factors), images[0])
        if also_in_air:
            projector.back(events._replace(weight=weights), images[1])
    return np.array([mirrors.folded(Projector.crop(image)) for image in images])


def _pair_window_kev(config: Config) -> tuple[float, float]:
    """The energy window that pairs are simulated with: the detector's, raised to any later threshold."""
    low_kev, high_kev = simulated_window_kev(config)
    cut_kev = config.coincide.energy_window_kev[0] if config.coincide.energy_window_kev else 0
    threshold_kev = max(config.detector.threshold_kev, cut_kev)
    return max(low_kev, min(threshold_kev, _HIGHEST_THRESHOLD_KEV)), high_kev


class Normalization:
    """Computes the sensitivity images of one scanner.

    Its `origin` is "Monte Carlo", "scan" or "table". Only the first is absolute: it gives pairs for each decay per mL.
    """

    def __init__(self, config: Config, grid: Grid, resources: Resources) -> None:
        self._config = config
        self._grid = grid
        self._resources = resources
        #: Whether the normalisation scan holds "triples" or "doubles", if there is one.
        self.scanned_class: str | None = None
        #: The normalisation scan's cylinder, if there is one.
        self.cylinder: Fov | None = None
        if config.reconstruct.normalization:
            with self._open_scan() as scan:
                self.origin = "scan"
                self.scanned_class = "triples" if scan.info.kind == "listmode" else "doubles"
                self.cylinder = self._cylinder_of(scan)
        else:
            scanner = config.need_scanner("without reconstruct.normalization, an image")
            self.origin = "Monte Carlo" if scanner.lut is None else "table"
        self._window_kev = _pair_window_kev(config)
        #: The losses that belong to a block or a crystal. Those that are smooth are left to the efficiency.
        self.losses = losses_of(config) if config.scanner and not config.scanner.lut else None

    @property
    def is_absolute(self) -> bool:
        """Whether the sensitivity has a scale, so that images can be in Bq/mL."""
        return self.origin == "Monte Carlo"

    def _pairs_in_air(self, shares: Iterable[tuple[Shape, float]]) -> World:
        """A world in which these sources, each with its share of the decays, give annihilation pairs in air."""
        config = self._config
        emitters = [Emitter(source, _PAIR_SOURCE, source_id=0, activity_bq=share) for source, share in shares]
        scan = scan_of(
            emitters,
            medium=water_medium([], []),
            scanner=simulated_scanner(config),
            window_kev=self._window_kev,
            delay=NO_DELAY,
            seconds=1.0,
            key=rng.key_of("sensitivity"),
            detector=config.detector,
            least_singles=2,
        )
        return scan.world

    @cached_property
    def lor_ends(self) -> LorEnds:
        """Where in the crystals the LORs of the data, and of every simulation, are taken to end."""
        if self._config.detector.readout == "centroid" or not self.losses:
            return LorEnds()
        scanner = simulated_scanner(self._config)
        source = Shape(radius_mm=scanner.inner_radius_mm / 4, length_mm=scanner.length_mm / 2)
        world = self._pairs_in_air([(source, 1.0)])
        singles = simulate_slice(world, Slice(first_decay=0, decays=SLICE_DECAYS, start_s=0.0, stop_s=1.0))
        pairs = pairs_of(singles)
        ends_mm = vectors(singles, POSITION)[pairs]
        decay_mm = vectors(singles, SOURCE_POSITION)[pairs[:, 0]]
        return unmagnified_lor_ends(ends_mm, decay_mm, scanner)

    def cached(
        self, compute: Callable[[], np.ndarray], module: str, attenuation: AttenuationMap, *settings: object
    ) -> np.ndarray:
        """The sensitivity that `compute` gives, from the cache if an earlier run left it.

        The key holds this scanner and object, the code behind `module`, and the further `settings`.
        """
        key = cache_keys.of_sensitivity(self._config, self._window_kev)
        return cached(compute, module, key, attenuation.grid, attenuation.density, *settings)

    def sensitivity(self, attenuation: AttenuationMap) -> np.ndarray:
        """The back-projection of N A onto the images' grid. It is zero where there can be no image."""
        return self.cached(partial(self._compute, attenuation), __name__, attenuation, self._grid, self.cylinder)

    def _compute(self, attenuation: AttenuationMap) -> np.ndarray:
        """Compute `sensitivity`. One that is not absolute is scaled to a maximum of one."""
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
        image *= sensitivity.sensitive_voxels(image)
        if not self.is_absolute:
            image = image / image.max()
        return image.astype(np.float32)

    def _summed(
        self,
        lors_of: Callable[[Any], Lors],
        tasks: Iterable[Any],
        count: int,
        projector: Projector,
        mirrors: Mirrors = NO_MIRRORS,
        also_in_air: bool = False,
    ) -> np.ndarray:
        """The sum of `_back_projected` over `count` tasks. Simulated LORs may be made on other machines."""
        mapper = self._resources.workers.spread if self.is_absolute else self._resources.map
        losses = self.losses if self.is_absolute else None
        back_project = partial(_back_projected, lors_of, projector, mirrors, losses, also_in_air)
        totals = np.zeros(())
        with progress_bar(self._resources.options, "sensitivity", count, "blocks") as bar:
            for images in mapper(back_project, tasks):
                totals = totals + images
                bar.update()
        return totals

    def _simulated_lors(self, grid: Grid, reach_mm: float, attenuation: AttenuationMap) -> SimulatedLors:
        """Set up the simulation of the LORs that pass through the FOV, or within at least `reach_mm` of it."""
        config = self._config
        scanner = simulated_scanner(config)
        fov = config.fov
        margin_mm = max(reach_mm, _REACH_SHARE * fov.radius_mm)
        around_fov = Fov(radius_mm=fov.radius_mm + margin_mm, length_mm=fov.length_mm + 2 * margin_mm)

        # The source reaches further than blur and parallax move a LOR, so that its own edge does not show.
        rim_mm = max(config.resolution.position_fwhm_mm) + scanner.crystal_mm[2] / 2
        source_radius_mm = min(around_fov.radius_mm + rim_mm, scanner.inner_radius_mm)
        outer_source = Fov(radius_mm=source_radius_mm, length_mm=scanner.length_mm + 2 * rim_mm)
        sources = sensitivity.Cylinders.around(outer_source, *attenuation.reach_mm)

        symmetries = sensitivity.symmetries(scanner)
        voxels = max(math.prod(grid.shape), math.prod(attenuation.grid.shape))
        mirrors = Mirrors.among(symmetries) if voxels <= _MOST_MIRRORED_VOXELS else NO_MIRRORS
        # Each block is copied by the next few symmetries in a cycle. Its mirror images make up the rest of `_COPIES`.
        copies = _COPIES // mirrors.distinct
        cycle = np.arange(len(symmetries) * copies) % len(symmetries)
        return SimulatedLors(
            world=self._pairs_in_air(sources.shares),
            resolution=config.resolution,
            ends=self.lor_ends,
            turns=symmetries[cycle].reshape(-1, copies, 3, 3),
            sources=sources,
            meeting=around_fov,
            mirrors=mirrors,
            transmission=attenuation.through(mirrors),
        )

    def simulated(self, grid: Grid, radius_mm: float, attenuation: AttenuationMap, coarse: bool = False) -> np.ndarray:
        """The Monte Carlo's sensitivity on a grid, out to `radius_mm`, in pairs for each decay per mL.

        Every grid gets the same LORs, unless its voxels are large. The `coarse` grid takes fewer of them.

        Returns:
            (1 or 2, x, y, z): the sensitivity through the object, and if `coarse`, a second one through no object.
        """
        fov = self._config.fov
        reach_mm = 0.0 if coarse else grid.voxel_mm
        simulation = self._simulated_lors(grid, reach_mm, attenuation)

        # A trial with a tenth of a block's decays shows how many blocks it takes.
        trial_pairs = len(simulation.pairs(0, SLICE_DECAYS // 10)[0])
        pairs_in_block = 10 * max(trial_pairs, 10)
        lines_share = _COARSE_SHARE if coarse else 1.0
        blocks = math.ceil(lines_share * self._config.reconstruct.sensitivity_lines / (_COPIES * pairs_in_block))
        cache_key = simulation.cache_key(attenuation) if blocks <= _MOST_CACHED_BLOCKS else None

        half_mm = grid.half * grid.voxel_mm
        around_grid = Fov(
            radius_mm=min(fov.radius_mm, math.hypot(*half_mm[:2])) + reach_mm,
            length_mm=min(fov.length_mm, 2 * half_mm[2]) + 2 * reach_mm,
        )
        lors_of = partial(lors_meeting, simulation, cache_key, around_grid)
        projector = Projector(grid, radius_mm)
        totals = self._summed(lors_of, range(blocks), blocks, projector, simulation.mirrors, also_in_air=coarse)
        return totals / (blocks * SLICE_DECAYS)

    def _open_scan(self) -> Product:
        return Product(Path(str(self._config.reconstruct.normalization)), "listmode", "doubles")

    def _cylinder_of(self, scan: Product) -> Fov:
        """The normalisation scan's cylinder.

        It warns if the scan's LORs show another radius. That one is then used, unless the config gives the cylinder.
        """
        settings = self._config.reconstruct
        first_rows = next(scan.tables(COINCIDENCES))
        seen_mm = sensitivity.cylinder_radius_mm(photon_vectors(first_rows, POSITION, 2))
        stated = settings.normalization_cylinder
        blur_mm = max(self._config.resolution.position_fwhm_mm)
        tolerance_mm = _RADIUS_TOLERANCE * stated.radius_mm + blur_mm / 2
        if seen_mm is None or abs(seen_mm - stated.radius_mm) <= tolerance_mm:
            return stated
        is_given = "normalization_cylinder" in settings.model_fields_set
        warn(
            f"{settings.normalization}: its LORs show a cylinder with a radius of about {seen_mm:.3g} mm, not "
            f"{stated.radius_mm:g}, so {'the image is not flat' if is_given else 'that is used'}; give its true size "
            "in reconstruct.normalization_cylinder"
        )
        return stated if is_given else Fov(radius_mm=seen_mm, length_mm=stated.length_mm)

    def _from_scan(self, projector: Projector, cylinder: Fov) -> np.ndarray:
        """The sensitivity from a scan of a cylinder, as in the paper. It keeps that scan's attenuation and scatter.

        Each LOR is divided by the projection of the cylinder's voxels, so that the scan itself gives a flat image.
        """
        cylinder_grid = self._grid.holding(cylinder.radius_mm, cylinder.length_mm / 2)
        in_cylinder = Shape(**cylinder.model_dump()).contains(cylinder_grid.centres_mm())
        cylinder_projector = Projector(cylinder_grid, cylinder.radius_mm)
        is_symmetric = self.losses is not None and self.losses.is_even
        turns = sensitivity.symmetries(self._config.scanner if is_symmetric else None)
        padded = cylinder_projector.pad(in_cylinder)

        def inverse_chord(events: Events) -> np.ndarray:
            chord_mm = cylinder_projector.forward(events, padded)
            return np.asarray((chord_mm > 0) / np.maximum(chord_mm, np.float32(1e-9)))

        def lors_of(table: Table) -> Lors:
            ends_mm = self.lor_ends(photon_vectors(table, POSITION, 2))
            return Lors.of(ends_mm, np.ones(rows(table)), turns, inverse_chord)

        with self._open_scan() as scan:
            tables = scan.tables(COINCIDENCES, photon_names(POSITION, 2))
            table_count = math.ceil(scan.tree(COINCIDENCES).rows / CHUNK_ROWS)
            (image,) = self._summed(lors_of, tables, table_count, projector)
        return np.asarray(image * self._grid.cropped_or_padded(in_cylinder))

    def _from_table(self, projector: Projector, transmission: Transmission) -> np.ndarray:
        """The sensitivity from a table of crystals: random pairs of them, weighted by their solid angles."""
        scanner = self._config.need_scanner("an image")
        crystals = load_crystals(scanner)
        crystal_mm = max(scanner.crystal_mm[:2])
        # About half of the pairs meet the FOV, so twice as many are drawn.
        blocks = math.ceil(2 * self._config.reconstruct.sensitivity_lines / _PAIRS_IN_BLOCK)

        def lors_of(index: int) -> Lors:
            key = rng.key_of("crystal pairs", index)
            # Each end takes four numbers: one picks the crystal, and three a point in it.
            draws = rng.uniforms(key, np.arange(8 * _PAIRS_IN_BLOCK)).reshape(_PAIRS_IN_BLOCK, 2, 4)
            ends_mm, solid_angles = sensitivity.crystal_pairs(crystals.centre_mm, crystals.outward, draws, crystal_mm)
            return Lors.of(ends_mm, solid_angles, sensitivity.symmetries(None), transmission)

        (image,) = self._summed(lors_of, range(blocks), blocks, projector)
        return np.asarray(image)
