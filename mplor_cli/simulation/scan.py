"""A simulated scan, as slices of time that can be made anywhere and in any order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table, concat
from mplor_cli.base.units import ANNIHILATION_KEV, KEV_PER_MEV, PS_PER_S
from mplor_cli.setup.config.schema import Config, Lifetime
from mplor_cli.setup.phantoms import TRACERS, Phantom
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.decay import MOST_MODULES_HIT, OUTPUT, run_decays
from mplor_cli.simulation.world import Emitter, Medium, Ring, Sources, reach_mm, ring_of, sources_of, water_medium

SLICE_DECAYS = 500_000
MOST_DECAYS = 1e12
_BUFFER_ROWS = 8192
_EVENT_BITS = 31


class World(NamedTuple):
    sources: Sources
    medium: Medium
    ring: Ring
    key: np.uint64


class Slice(NamedTuple):
    first_decay: int
    decays: int
    start_s: float
    stop_s: float


@dataclass(frozen=True)
class Scan:
    world: World
    activity_bq: float
    seconds: float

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
) -> Scan:
    world = World(sources_of(emitters, delay), medium, ring_of(scanner, window_kev), key)
    return Scan(world, sum(emitter.activity_bq for emitter in emitters), seconds)


def placed_phantom(config: Config) -> Phantom:
    """The config's phantom. The point source stands where `simulate.source_mm` says."""
    assert config.phantom is not None
    return config.phantom.moved(config.simulate.source_mm) if config.phantom.name == "point" else config.phantom


def configured_scan(config: Config) -> Scan:
    settings, scanner, phantom = config.simulate, config.need_scanner("simulate"), placed_phantom(config)
    if scanner.lut is not None:
        raise ConfigError("simulate needs a ring of modules; a look-up table does not say where the matter is")
    if settings.energy_window_kev[0] >= ANNIHILATION_KEV:
        raise ConfigError("simulate.energy_window_kev starts above 511 keV, so no pair could be detected; lower it")
    emitters = []
    for source_id, tracer in enumerate(TRACERS):
        for source in phantom.sources:
            if getattr(source, tracer) and settings.tracers in ("both", tracer):
                unit_bq = (
                    settings.activity_bq
                    if phantom.name == "point"
                    else settings.background_bq_per_ml * source.volume_ml
                )
                isotope = config.pure_isotope if source_id else config.need_isotope()
                emitters.append(Emitter(source, isotope, source_id, getattr(source, tracer) * unit_bq))
    if not emitters:
        raise ConfigError(f"the phantom {phantom.name} has no source for simulate.tracers: {settings.tracers}; add one")
    if (radius_mm := reach_mm([*phantom.water, *phantom.sources])[0]) > scanner.inner_radius_mm:
        raise ConfigError(
            f"the phantom reaches {radius_mm:g} mm from the axis, but the bore ends at {scanner.inner_radius_mm:g} mm"
        )
    medium, key = water_medium(phantom.water, phantom.sources), rng.key_of("simulate", config.seed)
    return scan_of(
        emitters, medium, scanner, settings.energy_window_kev, settings.annihilation_delay_ps, settings.seconds, key
    )


def simulate_slice(world: World, part: Slice) -> Table:
    """Singles in GATE 9's layout, decay by decay."""
    deposits, output = np.zeros((MOST_MODULES_HIT, 6)), np.empty((_BUFFER_ROWS, len(OUTPUT)))
    decay, stop, times_s = part.first_decay, part.first_decay + part.decays, _decay_times_s(world, part)
    tables: list[Table] = []
    while decay < stop or not tables:
        rows, decay = run_decays(world.key, decay, stop, world.sources, world.medium, world.ring, deposits, output)
        tables.append(_as_singles(dict(zip(OUTPUT, output[:rows].T, strict=True)), times_s, part.first_decay))
    return concat(tables)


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
    """Sorted uniform times, which given their number make a Poisson process."""
    key = rng.key_of("times", int(world.key), part.start_s)
    edges = np.cumsum(-np.log(rng.uniforms(key, np.arange(part.decays + 1))))
    return np.asarray(part.start_s + (part.stop_s - part.start_s) * edges[:-1] / edges[-1])
