"""A simulated scan, as slices of time that can be made anywhere and in any order."""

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
from mplor_cli.setup.delays import Lifetime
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

SLICE_DECAYS = 500_000
MOST_DECAYS = 1e12
_BUFFER_ROWS = LEAST_ROOM + 20_000
_EVENT_BITS = 31


class World(NamedTuple):
    sources: Sources
    medium: Medium
    ring: Ring
    key: np.uint64
    decay_rates_per_s: np.ndarray  # of each source; zero keeps its activity constant
    losses: Losses | None = None
    lutetium_share: float = 0.0  # of the decays, which are the crystals' own and not the sources'
    lutetium_id: int = 0  # its `sourceID`, which follows the tracers'
    #: For a calibration: the singles that a decay must give to count. Its decays' times then follow their places.
    least_singles: int = 0


class PhantomImages(NamedTuple):
    bq_per_ml: Mapping[TracerKey, Voxels]
    density: tuple[np.ndarray, float] | None  # relative to water, on centred cubes of this size in mm


NO_IMAGES = PhantomImages({}, None)


class Slice(NamedTuple):
    first_decay: int
    decays: int
    start_s: float
    stop_s: float


@dataclass(frozen=True)
class SimulatedScan:
    world: World
    activity_bq: float
    seconds: float
    #: The decays that are drawn, and that the activity counts, for each of the emitters'. Those that give too few
    #: singles are left out, and an isomer's come on top.
    drawn_share: float = 1.0

    def slices(self, at_least: int = 1) -> list[Slice]:
        """Equal times, each with a Poisson number of decays."""
        expected = self.activity_bq * self.seconds
        if expected > MOST_DECAYS:
            raise ConfigError(
                f"{expected:.3g} decays, and the limit is {MOST_DECAYS:g}; lower simulate.seconds or the activity"
            )
        count = max(at_least, math.ceil(expected / SLICE_DECAYS))
        decays = np.random.default_rng(int(self.world.key)).poisson(expected / count, count)
        edges_s = np.linspace(0, self.seconds, count + 1).tolist()
        return list(map(Slice, (np.cumsum(decays) - decays).tolist(), decays.tolist(), edges_s, edges_s[1:]))


def scan_of(
    emitters: Sequence[Emitter],
    medium: Medium,
    scanner: Scanner,
    window_kev: tuple[float, float],
    delay: Sequence[Lifetime],
    seconds: float,
    key: np.uint64,
    detector: Detector = IDEAL_DETECTOR,
    losses: Losses | None = None,
    least_singles: int = 0,
) -> SimulatedScan:
    least_kev = least_singles * window_kev[0]
    whole_bq = sum(emitter.activity_bq for emitter in emitters)
    emitters = [one._replace(activity_bq=one.activity_bq * _drawn_share(one.isotope, least_kev)) for one in emitters]
    world = World(
        sources_of(emitters, delay, least_kev),
        cut_for(medium, scanner, window_kev[0]),
        ring_of(scanner, window_kev, detector),
        key,
        np.array([emitter.decay_rate_per_s for emitter in emitters]),
        losses,
        least_singles=least_singles,
    )
    drawn_bq = sum(emitter.activity_bq for emitter in emitters)
    return SimulatedScan(world, drawn_bq, seconds, drawn_bq / whole_bq if whole_bq else 1.0)


def _drawn_share(isotope: Isotope, least_kev: float) -> float:
    """The decays to draw for each of the isotope's: without those that set too little free, and with an isomer's."""
    kept, every = (sum(mode.probability for mode in modes_with(isotope, kev)) for kev in (least_kev, 0.0))
    return kept / (every - sum(mode.probability for mode in isotope.delayed_modes))


def placed_phantom(config: Config) -> Phantom:
    """The config's phantom. The point source stands where `simulate.source_mm` says."""
    assert config.phantom is not None
    return config.phantom.moved(config.simulate.source_mm) if config.phantom.name == "point" else config.phantom


def configured_scan(config: Config, images: PhantomImages = NO_IMAGES, losses: Losses | None = None) -> SimulatedScan:
    settings = config.simulate
    scanner = config.need_scanner("simulate")
    phantom = placed_phantom(config)
    if scanner.lut is not None:
        raise ConfigError("simulate needs a ring of modules; a look-up table does not say where the matter is")
    if settings.energy_window_kev[0] >= ANNIHILATION_KEV:
        raise ConfigError("simulate.energy_window_kev starts above 511 keV, so no pair could be detected; lower it")
    keys = list(config.isotopes) if config.tracers else TRACERS
    wanted = [(tracer, number) for number, tracer in enumerate(keys) if settings.tracers in ("both", "all", tracer)]
    emitters = [emitter for tracer, number in wanted for emitter in _emitters(config, tracer, number, images)]
    if not emitters:
        raise ConfigError(f"the phantom {phantom.name} has no source for simulate.tracers: {settings.tracers}; add one")
    sources: list[Shape | Voxels] = [*phantom.sources, *images.bq_per_ml.values()]
    matter = (
        [Voxels(images.density[0] > AIR_DENSITY, Grid(images.density[0].shape, images.density[1]).affine)]
        if images.density
        else []
    )
    if (radius_mm := reach_mm([*phantom.water, *matter, *sources])[0]) > scanner.inner_radius_mm:
        raise ConfigError(
            f"the phantom reaches {radius_mm:g} mm from the axis, but the bore ends at {scanner.inner_radius_mm:g} mm"
        )
    medium = mapped_medium(*images.density, sources) if images.density else water_medium(phantom.water, sources)
    key = rng.key_of("simulate", config.seed)
    scanner = simulated_scanner(config)
    window_kev = simulated_window_kev(config)
    delay = settings.annihilation_delay_ps
    scan = scan_of(emitters, medium, scanner, window_kev, delay, settings.seconds, key, config.detector, losses)
    return _with_lutetium(scan, need_lutetium_bq(scanner), len(keys)) if config.detector.lutetium else scan


def _with_lutetium(scan: SimulatedScan, lutetium_bq: float, source_id: int) -> SimulatedScan:
    """The crystals' decays are numbered among the sources', in the order of their times."""
    total_bq = scan.activity_bq + lutetium_bq
    world = scan.world._replace(lutetium_share=lutetium_bq / total_bq, lutetium_id=source_id)
    return SimulatedScan(world, total_bq, scan.seconds, scan.drawn_share)


def _emitters(config: Config, tracer: TracerKey, source_id: int, images: PhantomImages) -> list[Emitter]:
    settings = config.simulate
    phantom = placed_phantom(config)
    activities_bq: list[tuple[Shape | Voxels, float]] = []
    for source in phantom.sources:
        unit_bq = settings.activity_bq if phantom.name == "point" else settings.background_bq_per_ml * source.volume_ml
        activities_bq.append((source, getattr(source, tracer) * unit_bq))
    if image := images.bq_per_ml.get(tracer):
        voxel_ml = abs(np.linalg.det(image.affine)) / MM3_PER_ML
        activities_bq.append((image, float(image.values.sum(dtype=np.float64) * voxel_ml)))
    if not any(activity_bq for _, activity_bq in activities_bq):
        return []
    isotope = config.isotopes.get(tracer) or config.need_isotope()
    rate_per_s = need_decay_rate_per_s(isotope, "simulate.decay") if settings.decay else 0.0
    return [
        Emitter(shape, isotope, source_id, activity_bq, rate_per_s, getattr(shape, "annihilation_delay_ps", None))
        for shape, activity_bq in activities_bq
        if activity_bq
    ]


def need_decay_rate_per_s(isotope: Isotope, key: str) -> float:
    if isotope.decay_rate_per_s is None:
        raise ConfigError(f"{key} needs the half-life of {isotope.name}; add half_life_seconds to its definition")
    return isotope.decay_rate_per_s


def happening(world: World, part: Slice) -> np.ndarray:
    """A slice's decays are drawn at the starting activity. These are the ones that a fading source still gives."""
    of_sources = ~_of_lutetium(world, part)
    if not world.decay_rates_per_s.any():
        return of_sources
    numbers = np.arange(part.first_decay, part.first_decay + part.decays)
    source = np.searchsorted(world.sources.up_to, rng.uniforms(world.key, numbers))  # the decay's own first draw
    left = np.exp(-world.decay_rates_per_s[source] * _decay_times_s(world, part))
    return np.asarray(of_sources & (rng.uniforms(rng.key_of("fading", int(world.key)), numbers) < left))


def _of_lutetium(world: World, part: Slice) -> np.ndarray:
    """Which of a slice's decays are the crystals' own."""
    if not world.lutetium_share:
        return np.zeros(part.decays, bool)
    numbers = np.arange(part.first_decay, part.first_decay + part.decays)
    return rng.uniforms(rng.key_of("is lutetium", int(world.key)), numbers) < world.lutetium_share


def simulate_slice(world: World, part: Slice) -> Table:
    """Singles in GATE 9's layout, decay by decay."""
    space = workspace_for(world.sources)
    output = np.empty((len(OUTPUT), _BUFFER_ROWS))
    decay = part.first_decay
    stop = part.first_decay + part.decays
    times_s = _decay_times_s(world, part)
    tables: list[Table] = []
    happens = happening(world, part)
    step = 1 / max(part.decays, 1)
    while decay < stop or not tables:
        rest = happens[decay - part.first_decay :]
        shortcuts = Shortcuts(world.least_singles, (decay - part.first_decay) * step, step)
        rows, decay = run_decays(world.key, decay, rest, *world[:3], shortcuts, space, output)
        tables.append(_as_singles(dict(zip(OUTPUT, output[:, :rows], strict=True)), times_s, part.first_decay))
    singles = _among_lutetium(tables, world, part, times_s) if world.lutetium_share else concat(tables)
    return world.losses.survivors(singles, rng.key_of("losses", int(world.key), *part)) if world.losses else singles


def _among_lutetium(tables: list[Table], world: World, part: Slice, times_s: np.ndarray) -> Table:
    """The sources' singles and the crystals' own, in the order of their decays."""
    numbers = part.first_decay + np.flatnonzero(_of_lutetium(world, part))
    found = lutetium_hits(world.ring, len(numbers), rng.key_of("lutetium", int(world.key), part.first_decay))
    own = _as_singles(found | {"decay": numbers[found["decay"].astype(np.int64)]}, times_s, part.first_decay)
    own["sourceID"][:] = world.lutetium_id
    singles = concat([*tables, own])
    order = np.lexsort((singles["eventID"], singles["runID"]))
    return {name: column[order] for name, column in singles.items()}


def lutetium_singles(scanner: Scanner, window_kev: tuple[float, float], decays: int, key: np.uint64) -> Table:
    """The singles of so many decays of the crystals' own Lu-176, at their true rate from time zero."""
    times_s = np.cumsum(-np.log(rng.uniforms(rng.key_of("times", int(key)), np.arange(decays))))
    times_s /= need_lutetium_bq(scanner)
    return _as_singles(lutetium_hits(ring_of(scanner, window_kev), decays, np.uint64(key)), times_s, 0)


def _as_singles(found: Table, times_s: np.ndarray, first_decay: int) -> Table:
    number = found["decay"].astype(np.int64)
    return {
        "runID": (number >> _EVENT_BITS).astype(np.int32),
        "eventID": (number & (2**_EVENT_BITS - 1)).astype(np.int32),
        "sourceID": found["source_id"].astype(np.int32),
        **{name: found[f"source_{axis}"].astype(np.float32) for name, axis in zip(SOURCE_POSITION, "xyz", strict=True)},
        "time": times_s[number - first_decay] + found["time_ps"] / PS_PER_S,
        "energy": (found["energy_kev"] / KEV_PER_MEV).astype(np.float32),
        **{name: found[axis].astype(np.float32) for name, axis in zip(POSITION, "xyz", strict=True)},
    }


def _decay_times_s(world: World, part: Slice) -> np.ndarray:
    """Sorted uniform times, which given their number make a Poisson process. A calibration's are evenly spaced."""
    if world.least_singles:
        return np.linspace(part.start_s, part.stop_s, part.decays + 2)[1:-1]
    key = rng.key_of("times", int(world.key), part.start_s)
    edges = np.cumsum(-np.log(rng.uniforms(key, np.arange(part.decays + 1))))
    return np.asarray(part.start_s + (part.stop_s - part.start_s) * edges[:-1] / edges[-1])
