"""Set up a simulated scan, and simulate it in slices of time that can be made anywhere and in any order."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table, concat
from mplor_cli.base.units import AIR_DENSITY, ANNIHILATION_KEV, KEV_PER_MEV, MM3_PER_ML, PS_PER_S
from mplor_cli.physics.detector.losses import Losses
from mplor_cli.setup.config.detector import IDEAL_DETECTOR, Detector
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.delays import DelayComponent
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Phantom, Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.setup.tracers import TRACERS, TracerKey
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.decay import LEAST_ROOM, OUTPUT, Shortcuts, run_decays, workspace_for
from mplor_cli.simulation.physics.lutetium import lutetium_hits, need_lutetium_bq
from mplor_cli.simulation.physics.world import (
    Emitter,
    Medium,
    Ring,
    Sources,
    Voxels,
    cut_for,
    mapped_medium,
    modes_with,
    reach_mm,
    ring_of,
    sources_of,
    water_medium,
)
from mplor_cli.tomography.grid import Grid

#: A slice is expected to hold at most so many decays.
SLICE_DECAYS = 500_000
#: A scan of more decays than this is refused.
MOST_DECAYS = 1e12
#: The singles that fit into the output of one call of `run_decays`.
_BUFFER_ROWS = LEAST_ROOM + 20_000
#: So many of the low bits of a decay's number are its `eventID`, which is an int32. The rest are its `runID`.
_EVENT_BITS = 31


class World(NamedTuple):
    """All that a worker needs to simulate any slice of a scan."""

    sources: Sources
    medium: Medium
    ring: Ring
    key: np.uint64  # of the scan's random numbers
    decay_rates_per_s: np.ndarray  # of each source; zero keeps its activity constant
    losses: Losses | None = None
    lutetium_share: float = 0.0  # the share of the decays that are the crystals' own Lu-176, and not the sources'
    lutetium_id: int = 0  # the Lu-176's `sourceID`, which follows the tracers'
    #: For the images' own simulations: the singles that a decay must give to count. Above zero it allows the
    #: `Shortcuts`, and the decays' times then follow their places.
    least_singles: int = 0


class PhantomImages(NamedTuple):
    """The parts of a phantom that are given in voxels: the tracers' activities, and the density."""

    bq_per_ml: Mapping[TracerKey, Voxels]
    density: tuple[np.ndarray, float] | None  # relative to water, on centred cubes of this size in mm


NO_IMAGES = PhantomImages({}, None)


class Slice(NamedTuple):
    """A stretch of a scan's time, and the decays that are drawn in it. Decays are numbered through the whole scan."""

    first_decay: int
    decays: int
    start_s: float
    stop_s: float


@dataclass(frozen=True)
class SimulatedScan:
    """A scan that is ready to be simulated. `activity_bq` is the rate at which its decays are drawn."""

    world: World
    activity_bq: float
    seconds: float
    #: The decays that are drawn, and that `activity_bq` counts, for each true decay of the emitters. Those that give
    #: too few singles are left out, and an isomer's come on top.
    drawn_share: float = 1.0

    def slices(self, at_least: int = 1) -> list[Slice]:
        """Cut the scan into `at_least` so many slices of equal time, each with a Poisson number of decays."""
        expected = self.activity_bq * self.seconds
        if expected > MOST_DECAYS:
            raise ConfigError(
                f"{expected:.3g} decays, and the limit is {MOST_DECAYS:g}; lower simulate.seconds or the activity"
            )
        count = max(at_least, math.ceil(expected / SLICE_DECAYS))
        decays = np.random.default_rng(int(self.world.key)).poisson(expected / count, count)
        edges_s = np.linspace(0, self.seconds, count + 1).tolist()
        first_decays = np.cumsum(decays) - decays
        return list(map(Slice, first_decays.tolist(), decays.tolist(), edges_s[:-1], edges_s[1:]))


def scan_of(
    emitters: Sequence[Emitter],
    medium: Medium,
    scanner: Scanner,
    window_kev: tuple[float, float],
    delay: Sequence[DelayComponent],
    seconds: float,
    key: np.uint64,
    detector: Detector = IDEAL_DETECTOR,
    losses: Losses | None = None,
    least_singles: int = 0,
) -> SimulatedScan:
    """Set up a scan of some emitters in a medium.

    `delay` is the annihilation delay of the emitters that have none of their own. With `least_singles`, only decays
    that give so many singles in the window count, and those that set too little energy free are not even drawn.
    """
    low_kev, _ = window_kev
    least_kev = least_singles * low_kev
    true_bq = sum(emitter.activity_bq for emitter in emitters)
    emitters = [
        emitter._replace(activity_bq=emitter.activity_bq * _drawn_share(emitter.isotope, least_kev))
        for emitter in emitters
    ]
    world = World(
        sources=sources_of(emitters, delay, least_kev),
        medium=cut_for(medium, scanner, low_kev),
        ring=ring_of(scanner, window_kev, detector),
        key=key,
        decay_rates_per_s=np.array([emitter.decay_rate_per_s for emitter in emitters]),
        losses=losses,
        least_singles=least_singles,
    )
    drawn_bq = sum(emitter.activity_bq for emitter in emitters)
    drawn_share = drawn_bq / true_bq if true_bq else 1.0
    return SimulatedScan(world, drawn_bq, seconds, drawn_share)


def _drawn_share(isotope: Isotope, least_kev: float) -> float:
    """The decays to draw for each of the isotope's: without those that set too little free, and with an isomer's."""
    drawn = sum(mode.probability for mode in modes_with(isotope, least_kev))
    with_isomer = sum(mode.probability for mode in modes_with(isotope, 0.0))
    isomer = sum(mode.probability for mode in isotope.delayed_modes)
    return drawn / (with_isomer - isomer)


def placed_phantom(config: Config) -> Phantom:
    """The config's phantom. The point source stands where `simulate.source_mm` says."""
    assert config.phantom is not None
    return config.phantom.moved(config.simulate.source_mm) if config.phantom.name == "point" else config.phantom


def configured_scan(config: Config, images: PhantomImages = NO_IMAGES, losses: Losses | None = None) -> SimulatedScan:
    """Set up the scan that a config describes, given its images and losses. It refuses what cannot be simulated."""
    settings = config.simulate
    scanner = config.need_scanner("simulate")
    phantom = placed_phantom(config)
    if scanner.lut is not None:
        raise ConfigError("simulate needs a ring of modules; a look-up table does not say where the matter is")
    if settings.energy_window_kev[0] >= ANNIHILATION_KEV:
        raise ConfigError("simulate.energy_window_kev starts above 511 keV, so no pair could be detected; lower it")

    tracers = list(config.isotopes) if config.tracers else TRACERS
    emitters: list[Emitter] = []
    for source_id, tracer in enumerate(tracers):
        if settings.tracers in ("both", "all", tracer):
            emitters += _emitters(config, tracer, source_id, images)
    if not emitters:
        raise ConfigError(f"the phantom {phantom.name} has no source for simulate.tracers: {settings.tracers}; add one")

    medium = _medium_of(phantom, images, scanner)
    key = rng.key_of("simulate", config.seed)
    scanner = simulated_scanner(config)
    window_kev = simulated_window_kev(config)
    delay = settings.annihilation_delay_ps
    scan = scan_of(emitters, medium, scanner, window_kev, delay, settings.seconds, key, config.detector, losses)
    if config.detector.lutetium:
        return _with_lutetium(scan, need_lutetium_bq(scanner), source_id=len(tracers))
    return scan


def _medium_of(phantom: Phantom, images: PhantomImages, scanner: Scanner) -> Medium:
    """A phantom's matter: its density map if it has one, and else its water. The phantom must fit into the bore."""
    sources: list[Shape | Voxels] = [*phantom.sources, *images.bq_per_ml.values()]
    matter: list[Shape | Voxels] = [*phantom.water]
    if images.density:
        density, voxel_mm = images.density
        matter.append(Voxels(density > AIR_DENSITY, Grid(density.shape, voxel_mm).affine))
    radius_mm, _ = reach_mm([*matter, *sources])
    if radius_mm > scanner.inner_radius_mm:
        raise ConfigError(
            f"the phantom reaches {radius_mm:g} mm from the axis, but the bore ends at {scanner.inner_radius_mm:g} mm"
        )
    if images.density:
        density, voxel_mm = images.density
        return mapped_medium(density, voxel_mm, sources)
    return water_medium(phantom.water, sources)


def _with_lutetium(scan: SimulatedScan, lutetium_bq: float, source_id: int) -> SimulatedScan:
    """Add the crystals' own Lu-176 to a scan. Its decays are numbered among the sources', in the order of time."""
    total_bq = scan.activity_bq + lutetium_bq
    world = scan.world._replace(lutetium_share=lutetium_bq / total_bq, lutetium_id=source_id)
    return SimulatedScan(world, total_bq, scan.seconds, scan.drawn_share)


def _emitters(config: Config, tracer: TracerKey, source_id: int, images: PhantomImages) -> list[Emitter]:
    """One tracer's emitters: each of the phantom's shapes that holds some of it, and its image if it has one."""
    settings = config.simulate
    phantom = placed_phantom(config)
    activities_bq: list[tuple[Shape | Voxels, float]] = []
    for source in phantom.sources:
        unit_bq = settings.activity_bq if phantom.name == "point" else settings.background_bq_per_ml * source.volume_ml
        activities_bq.append((source, getattr(source, tracer) * unit_bq))
    if image := images.bq_per_ml.get(tracer):
        voxel_ml = abs(np.linalg.det(image.affine)) / MM3_PER_ML
        activities_bq.append((image, float(image.values.sum(dtype=np.float64) * voxel_ml)))
    total_bq = sum(activity_bq for _, activity_bq in activities_bq)
    key = f"{tracer}_activity_bq"
    wanted_bq = getattr(settings, key)
    if wanted_bq and not total_bq:
        raise ConfigError(
            f"simulate.{key} is set, but the phantom {phantom.name} holds no {tracer}; add a source of it"
        )
    if not total_bq or wanted_bq == 0:
        return []
    scale = 1.0 if wanted_bq is None else wanted_bq / total_bq
    isotope = config.isotopes.get(tracer)
    if isotope is None:
        isotope = config.need_isotope()
    rate_per_s = need_decay_rate_per_s(isotope, "simulate.decay") if settings.decay else 0.0
    return [
        Emitter(
            shape, isotope, source_id, scale * activity_bq, rate_per_s, getattr(shape, "annihilation_delay_ps", None)
        )
        for shape, activity_bq in activities_bq
        if activity_bq
    ]


def need_decay_rate_per_s(isotope: Isotope, key: str) -> float:
    """An isotope's decay constant. If it has no half-life, the error names the config's `key` as what needs one."""
    if isotope.decay_rate_per_s is None:
        raise ConfigError(f"{key} needs the half-life of {isotope.name}; add half_life_seconds to its definition")
    return isotope.decay_rate_per_s


def happening(world: World, part: Slice) -> np.ndarray:
    """A mask of those of a slice's drawn decays that really happen in the sources.

    The decays are drawn at the starting activity, so a source that decays away gives only some of them. The crystals'
    own decays are left out too.
    """
    of_sources = ~_of_lutetium(world, part)
    if not world.decay_rates_per_s.any():
        return of_sources
    numbers = np.arange(part.first_decay, part.first_decay + part.decays)
    source = np.searchsorted(world.sources.up_to, rng.uniforms(world.key, numbers))  # the decay's own first draw
    remaining_share = np.exp(-world.decay_rates_per_s[source] * _decay_times_s(world, part))
    still_happens = rng.uniforms(rng.key_of("fading", int(world.key)), numbers) < remaining_share
    return np.asarray(of_sources & still_happens)


def _of_lutetium(world: World, part: Slice) -> np.ndarray:
    """A mask of those of a slice's decays that are the crystals' own."""
    if not world.lutetium_share:
        return np.zeros(part.decays, bool)
    numbers = np.arange(part.first_decay, part.first_decay + part.decays)
    return rng.uniforms(rng.key_of("is lutetium", int(world.key)), numbers) < world.lutetium_share


def simulate_slice(world: World, part: Slice) -> Table:
    """Simulate one slice. Returns its singles in GATE 9's layout, decay by decay."""
    space = workspace_for(world.sources)
    output = np.empty((len(OUTPUT), _BUFFER_ROWS))
    times_s = _decay_times_s(world, part)
    happens = happening(world, part)
    share_per_decay = 1 / max(part.decays, 1)

    tables: list[Table] = []
    decay = part.first_decay
    stop = part.first_decay + part.decays
    while decay < stop or not tables:  # an empty slice still gives a table, with the columns
        done = decay - part.first_decay
        shortcuts = Shortcuts(world.least_singles, done * share_per_decay, share_per_decay)
        rows, decay = run_decays(
            world.key, decay, happens[done:], world.sources, world.medium, world.ring, shortcuts, space, output
        )
        hits = dict(zip(OUTPUT, output[:, :rows], strict=True))
        tables.append(_as_singles(hits, times_s, part.first_decay))

    singles = _among_lutetium(tables, world, part, times_s) if world.lutetium_share else concat(tables)
    if world.losses:
        return world.losses.survivors(singles, rng.key_of("losses", int(world.key), *part))
    return singles


def _among_lutetium(tables: list[Table], world: World, part: Slice, times_s: np.ndarray) -> Table:
    """Simulate a slice's Lu-176, and merge its singles with the sources' `tables` in the order of their decays."""
    numbers = part.first_decay + np.flatnonzero(_of_lutetium(world, part))
    hits = lutetium_hits(world.ring, len(numbers), rng.key_of("lutetium", int(world.key), part.first_decay))
    hits = hits | {"decay": numbers[hits["decay"].astype(np.int64)]}  # they were numbered from zero
    of_lutetium = _as_singles(hits, times_s, part.first_decay)
    of_lutetium["sourceID"][:] = world.lutetium_id
    singles = concat([*tables, of_lutetium])
    order = np.lexsort((singles["eventID"], singles["runID"]))
    return {name: column[order] for name, column in singles.items()}


def lutetium_singles(scanner: Scanner, window_kev: tuple[float, float], decays: int, key: np.uint64) -> Table:
    """The singles of so many decays of the crystals' own Lu-176, at their true rate from time zero."""
    times_s = np.cumsum(-np.log(rng.uniforms(rng.key_of("times", int(key)), np.arange(decays))))
    times_s /= need_lutetium_bq(scanner)
    hits = lutetium_hits(ring_of(scanner, window_kev), decays, np.uint64(key))
    return _as_singles(hits, times_s, first_decay=0)


def _as_singles(hits: Table, times_s: np.ndarray, first_decay: int) -> Table:
    """Convert hits with the columns OUTPUT to GATE 9's columns and units. `times_s` is by decay, from `first_decay`."""
    number = hits["decay"].astype(np.int64)
    return {
        "runID": (number >> _EVENT_BITS).astype(np.int32),
        "eventID": (number & (2**_EVENT_BITS - 1)).astype(np.int32),
        "sourceID": hits["source_id"].astype(np.int32),
        **{name: hits[f"source_{axis}"].astype(np.float32) for name, axis in zip(SOURCE_POSITION, "xyz", strict=True)},
        "time": times_s[number - first_decay] + hits["time_ps"] / PS_PER_S,
        "energy": (hits["energy_kev"] / KEV_PER_MEV).astype(np.float32),
        **{name: hits[axis].astype(np.float32) for name, axis in zip(POSITION, "xyz", strict=True)},
    }


def _decay_times_s(world: World, part: Slice) -> np.ndarray:
    """The time of each of a slice's decays.

    They are sorted uniform times, which given their number make a Poisson process. With `least_singles` they are evenly
    spaced instead.
    """
    if world.least_singles:
        return np.linspace(part.start_s, part.stop_s, part.decays + 2)[1:-1]
    key = rng.key_of("times", int(world.key), part.start_s)
    # Sums of exponential gaps, over the last sum, are uniform numbers that need no sorting.
    edges = np.cumsum(-np.log(rng.uniforms(key, np.arange(part.decays + 1))))
    return np.asarray(part.start_s + (part.stop_s - part.start_s) * edges[:-1] / edges[-1])
