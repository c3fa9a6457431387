"""Singles that hold a channel, read as if they held its position. A calibration is applied on the way."""

import functools
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.paths import stamp_of
from mplor_cli.base.tables import CHANNEL, MEASURED, POSITION, Table, take, vectors
from mplor_cli.base.units import KEV_PER_MEV, PER_GATE9_UNIT, PS_PER_S
from mplor_cli.events.singles.bursts import bursts_of
from mplor_cli.events.singles.channels.calibration_table import read_calibration, table_in
from mplor_cli.events.singles.channels.channel_map import ChannelMap, read_channel_map
from mplor_cli.events.singles.channels.constants import Constants
from mplor_cli.events.singles.formats.layouts import find_channel, find_names, refuse_missing, unit_of
from mplor_cli.events.singles.formats.petsys import IN_GROUP, TRIGGER_PULSES
from mplor_cli.events.singles.formats.source import RawTable, Source
from mplor_cli.setup.config.schema import Input, Units

#: From here on float64 seconds step by a quarter of a picosecond, so whole seconds are taken off first.
_LARGE_CLOCK_S = 1024
_HEAD_ROWS = 32_768
#: Where nine tenths of any PET spectrum end. Energies that have no unit and end elsewhere are charges.
_USUAL_MEV = (0.3, 2.5)
_SMALLEST_SCANNER_MM = 2.0
_OWN = (*MEASURED, CHANNEL)
IN_COINCIDENCE = (
    "was taken only in coincidence, so its lone singles are missing: randoms cannot be estimated, the images' scale "
    "cannot be checked, and gammas outside the trigger's window are lost; take the data with no coincidence trigger"
)


class NoMapError(InputError):
    """It carries what is known of the file without the map."""

    facts: tuple[str, int] = "", 0


class Wiring(NamedTuple):
    """The channels' places and constants, in the map's order."""

    map: ChannelMap
    constants: Constants | None = None
    is_listed: np.ndarray | None = None
    digest: str | None = None


@functools.lru_cache(4)
def _map(path: Path, stamp: object) -> ChannelMap:
    return read_channel_map(path)


@functools.lru_cache(2)
def _wiring(channels: Path, calibration: Path | None, stamps: tuple[object, ...]) -> Wiring:
    own = _map(channels, stamps[0])
    if calibration is None:
        return Wiring(own)
    table = read_calibration(calibration)
    row = np.full(len(own.number), -1)
    index = own.index_of(table.number)
    row[index[index >= 0]] = np.flatnonzero(index >= 0)
    constants = table.constants.at(row)
    gains = np.where(table.is_usable[row], constants.gain_per_kev, np.nan)
    return Wiring(own, constants._replace(gain_per_kev=gains), row >= 0, table.digest)


def wiring_of(channels: Path, calibration: Path | None = None) -> Wiring:
    """Each process reads the tables once."""
    stamps = (stamp_of(channels), calibration and calibration.is_file() and stamp_of(calibration))
    return _wiring(channels, calibration, stamps)


@dataclass(frozen=True)
class _Recipe:
    where: str
    channels: Path
    calibration: Path | None
    raw_names: tuple[str, str, str]  # of the time, the energy and the channel
    ticks_per_s: float
    per_mev: float
    origin_s: int = 0


class ChannelTable:
    """A masked single has the energy NaN: one from a dead or noisy channel, or a pulse of PETsys's trigger unit."""

    def __init__(self, source: Source, recipe: _Recipe) -> None:
        self._recipe = recipe
        self._wiring = wiring_of(recipe.channels, recipe.calibration)
        self._raw: RawTable = source.open()

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        raw_names = self._recipe.raw_names
        table = self._raw.read([*raw_names, *(name for name in names if name not in _OWN)], start, stop)
        ticks, charge, number = (table[name] for name in raw_names)
        index = self._index(number, charge, start)
        energy = np.where(index < 0, np.nan, charge)
        time_s = self._seconds(ticks)
        if self._wiring.constants is not None:
            constants = self._wiring.constants.at(index)
            with np.errstate(over="ignore", invalid="ignore"):
                energy = constants.energy_kev(energy)
            time_s -= constants.lateness_ps(energy) / PS_PER_S
        table |= {"time": time_s, "energy": energy / self._recipe.per_mev, CHANNEL: number}
        for axis, name in enumerate(POSITION):
            if name in names:
                table[name] = np.where(index < 0, np.nan, self._wiring.map.position_mm[:, axis][index])
        return {name: table[name] for name in names}

    def _seconds(self, ticks: np.ndarray) -> np.ndarray:
        per_s = self._recipe.ticks_per_s
        origin_s = self._recipe.origin_s
        if ticks.dtype.kind == "f":
            return np.asarray((ticks.astype(np.float64) - origin_s * per_s) / per_s)
        return np.asarray((ticks.astype(np.uint64) - np.uint64(origin_s * int(per_s))).view(np.int64) / per_s)

    def _index(self, number: np.ndarray, charge: np.ndarray, first_row: int) -> np.ndarray:
        recipe = self._recipe
        wiring = self._wiring
        with np.errstate(invalid="ignore"):
            index = wiring.map.index_of(number)
        if number.dtype.kind == "f":
            index[number != np.floor(number)] = -1
        if len(lost := np.flatnonzero((index < 0) & ~np.isin(np.abs(charge), TRIGGER_PULSES))):
            raise InputError(
                f"{recipe.where} has channel {number[lost[0]]:.16g} in row {first_row + lost[0]}, which has no place "
                f"in the map {recipe.channels}; add it there, or give this scanner's map as input.channels"
            )
        if wiring.is_listed is not None and len(lost := np.flatnonzero(~wiring.is_listed[index] & (index >= 0))):
            raise InputError(
                f"{recipe.where} has channel {number[lost[0]]:.16g} in row {first_row + lost[0]}, which is not in the "
                f"calibration {recipe.calibration}; add its row there, or run `mplor calibrate` with this map"
            )
        return index

    def close(self) -> None:
        self._raw.close()


@dataclass(frozen=True)
class _Opener:
    source: Source
    recipe: _Recipe

    def __call__(self) -> ChannelTable:
        return ChannelTable(self.source, self.recipe)


def recalibrated(source: Source, calibration: Path | None) -> Source:
    """A source with channels, under another calibration. With none its energies are the file's own values."""
    assert isinstance(source.open, _Opener)
    recipe = replace(source.open.recipe, calibration=calibration, per_mev=KEV_PER_MEV if calibration else 1.0)
    return replace(source, open=_Opener(source.open.source, recipe))


def through_channels(source: Source, settings: Input, where: str) -> tuple[Source, Input]:
    """A source with positions, and how to read that. One that needs no map comes back as it is."""
    refuse_missing(source.dtypes, settings, where)
    found = find_names(source.dtypes, settings)
    channel = find_channel(source.dtypes, settings)
    channels = Path(settings.channels).absolute() if settings.channels else source.channels
    if set(POSITION) <= set(found) and not (channels or settings.calibration):
        return source, settings
    if channel is None:
        raise InputError(
            f"{where} has no channel, only {listed(source.dtypes)}, so input.channels and input.calibration cannot "
            "apply; name its column in input.columns.channel, or leave those keys out"
        )
    if channels is None:
        error = NoMapError(
            f"{where} holds {source.rows:,} singles with a channel and no position; name the map of channels, as in "
            "--set input.channels=map_channel.tsv"
        )
        error.facts = source.description, source.rows
        raise error
    ticks_per_s = PER_GATE9_UNIT[unit_of("time", found["time"], source.units.get(found["time"]), settings, where)]
    calibration = table_in(settings.calibration).absolute() if settings.calibration else None
    recipe = _Recipe(where, channels, calibration, (found["time"], found["energy"], channel), ticks_per_s, KEV_PER_MEV)
    replaced = {*recipe.raw_names, *(found.get(name) for name in POSITION)}
    dtypes = {"time": np.dtype("f8")} | dict.fromkeys(MEASURED[1:], np.dtype("f4")) | {CHANNEL: source.dtypes[channel]}
    dtypes |= {name: kind for name, kind in source.dtypes.items() if name not in replaced and name not in _OWN}
    columns = {key: name for key, name in settings.columns.items() if name in dtypes and name not in _OWN}
    units = Units(position=settings.units.position)
    return _placed(source, recipe, settings, dtypes), settings.model_copy(update={"columns": columns, "units": units})


def _check_size(channels: ChannelMap, path: Path, unit: str | None) -> None:
    """Refuse a map whose places cannot be in this unit, which is by default mm."""
    reach_mm = np.abs(channels.position_mm).max() / PER_GATE9_UNIT[unit or "mm"]
    if reach_mm < _SMALLEST_SCANNER_MM:
        raise InputError(
            f"{path}: every channel lies within {reach_mm:.2g} mm of the centre, so the map is probably in metres; "
            "give it in mm, or set input.units.position: m"
        )


def _placed(source: Source, recipe: _Recipe, settings: Input, dtypes: dict[str, np.dtype]) -> Source:
    time, energy, _ = recipe.raw_names
    wiring = wiring_of(recipe.channels, recipe.calibration)
    head_rows = min(source.rows, _HEAD_ROWS)
    _check_size(wiring.map, recipe.channels, settings.units.position)
    with closing(source.open()) as raw:
        first = raw.read([time, energy], 0, head_rows)
    first = take(first, np.isfinite(first[time]) & np.isfinite(first[energy]))
    first_s = float(np.median(first[time])) / recipe.ticks_per_s if len(first[time]) else 0.0
    per_mev = KEV_PER_MEV if recipe.calibration else _per_mev(source, first[energy], energy, settings, recipe.where)
    is_large = _LARGE_CLOCK_S <= first_s < 2.0**53
    recipe = replace(recipe, per_mev=per_mev or 1.0, origin_s=int(first_s) if is_large else 0)
    with closing(ChannelTable(source, recipe)) as table:
        head = table.read([*MEASURED, *[IN_GROUP] * (IN_GROUP in dtypes)], 0, head_rows)
    head = take(head, np.isfinite(head["time"] + head[POSITION[0]]))
    doubts = list(source.doubts)
    starts_photon = head[IN_GROUP] == 0 if IN_GROUP in head else None
    if bursts_of(head["time"], vectors(head, POSITION), starts_photon).lack_lone_singles:
        doubts.append(f"{recipe.where} {IN_COINCIDENCE}")
    return replace(
        source,
        open=_Opener(source, recipe),
        dtypes=dtypes,
        digits={},
        units={name: unit for name, unit in source.units.items() if name not in (*recipe.raw_names, *_OWN)},
        warnings=[*source.warnings, *wiring.map.notes],
        doubts=list(dict.fromkeys(doubts)),
        channels=recipe.channels,
        is_raw=per_mev is None,
        calibration=wiring.digest,
        origin_s=recipe.origin_s,
        clock_step_s=source.step_of(time, abs(first_s) * recipe.ticks_per_s) / recipe.ticks_per_s,
    )


def _per_mev(source: Source, energies: np.ndarray, name: str, settings: Input, where: str) -> float | None:
    """For energies that are read with no calibration. None if they are charges."""
    if settings.units.energy or name in source.units:
        return PER_GATE9_UNIT[unit_of("energy", name, source.units.get(name), settings, where)]
    is_gates = not source.is_raw and "energy" in find_names([name], Input())
    return (
        1.0 if is_gates and (not len(energies) or _USUAL_MEV[0] < np.percentile(energies, 90) < _USUAL_MEV[1]) else None
    )
