"""Read singles that hold a channel as if they held its position, and apply a calibration on the way.

`through_channels` wraps a format's `Source` in another, which opens as a `ChannelTable`. Later steps then read it like
any file with positions.
"""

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
from mplor_cli.setup.config.files import Input, Units

#: From here on float64 seconds step by a quarter of a picosecond, so whole seconds are taken off first.
_LARGE_CLOCK_S = 1024
#: This many rows at a file's start show its clock, its unit of energy and its trigger.
_HEAD_ROWS = 32_768
#: Where nine tenths of any PET spectrum end. Energies that have no unit and end elsewhere are charges.
_USUAL_MEV = (0.3, 2.5)
#: A map whose coordinates are all smaller than this is in the wrong unit.
_SMALLEST_SCANNER_MM = 2.0
#: The columns that a `ChannelTable` makes itself. It passes on the others as the file has them.
_PROVIDED = (*MEASURED, CHANNEL)
#: The end of the warning about a file that was taken with a coincidence trigger.
IN_COINCIDENCE = (
    "was taken only in coincidence, so its lone singles are missing: randoms cannot be estimated, the images' scale "
    "cannot be checked, and gammas outside the trigger's window are lost; take the data with no coincidence trigger"
)


class NoMapError(InputError):
    """A file has channels in place of positions, and no map of channels was given."""

    #: What is known of the file without the map: its format, and its number of singles.
    facts: tuple[str, int] = "", 0


class Wiring(NamedTuple):
    """The channels' positions, and their calibration if there is one. The arrays are in the map's order."""

    map: ChannelMap
    constants: Constants | None = None  # a dead or noisy channel has the gain NaN
    is_listed: np.ndarray | None = None  # whether the calibration has a row for the channel
    digest: str | None = None  # of the calibration


@functools.lru_cache(4)
def _cached_map(path: Path, stamp: object) -> ChannelMap:
    """Read a map of channels. `stamp` only keys the cache, so that a changed file is read again."""
    return read_channel_map(path)


@functools.lru_cache(2)
def _cached_wiring(channels: Path, calibration: Path | None, map_stamp: object, calibration_stamp: object) -> Wiring:
    """Put a calibration's rows in the order of the map. The stamps only key the cache."""
    channel_map = _cached_map(channels, map_stamp)
    if calibration is None:
        return Wiring(channel_map)
    table = read_calibration(calibration)
    map_row = channel_map.index_of(table.number)
    is_in_map = map_row >= 0
    table_row = np.full(len(channel_map.number), -1)
    table_row[map_row[is_in_map]] = np.flatnonzero(is_in_map)
    constants = table.constants.at(table_row)
    gain_per_kev = np.where(table.is_usable[table_row], constants.gain_per_kev, np.nan)
    return Wiring(channel_map, constants._replace(gain_per_kev=gain_per_kev), table_row >= 0, table.digest)


def wiring_of(channels: Path, calibration: Path | None = None) -> Wiring:
    """Read a map of channels, and a calibration's table if one is given. Each process reads them only once."""
    map_stamp = stamp_of(channels)
    calibration_stamp = stamp_of(calibration) if calibration and calibration.is_file() else None
    return _cached_wiring(channels, calibration, map_stamp, calibration_stamp)


@dataclass(frozen=True)
class _Conversion:
    """How a file's time stamps, charges and channels become times, energies and positions."""

    where: str  # names the file in messages
    channels: Path
    calibration: Path | None
    raw_names: tuple[str, str, str]  # of the time, the energy and the channel
    ticks_per_s: float  # how many of the time stamps' unit make a second
    per_mev: float  # how many of the energies' unit make one MeV, after any calibration
    origin_s: int = 0  # taken off every time


class ChannelTable:
    """A `RawTable` that turns each single's channel into a position, and gives its time in s and its energy in MeV.

    A masked single has the energy NaN: one from a dead or noisy channel, or a pulse of PETsys's trigger unit.
    """

    def __init__(self, source: Source, conversion: _Conversion) -> None:
        self._conversion = conversion
        self._wiring = wiring_of(conversion.channels, conversion.calibration)
        self._raw: RawTable = source.open()

    def read(self, names: Sequence[str], start: int, stop: int) -> Table:
        """Some rows of the named columns, calibrated if there is a calibration."""
        raw_names = self._conversion.raw_names
        extra_names = [name for name in names if name not in _PROVIDED]
        table = self._raw.read([*raw_names, *extra_names], start, stop)
        ticks, charge, channel = (table[name] for name in raw_names)
        map_row = self._map_rows(channel, charge, start)
        energy = np.where(map_row < 0, np.nan, charge)
        time_s = self._seconds(ticks)
        if self._wiring.constants is not None:
            constants = self._wiring.constants.at(map_row)
            with np.errstate(over="ignore", invalid="ignore"):
                energy = constants.energy_kev(energy)
            time_s -= constants.lateness_ps(energy) / PS_PER_S
        table |= {"time": time_s, "energy": energy / self._conversion.per_mev, CHANNEL: channel}
        for axis, name in enumerate(POSITION):
            if name in names:
                table[name] = np.where(map_row < 0, np.nan, self._wiring.map.position_mm[:, axis][map_row])
        return {name: table[name] for name in names}

    def _seconds(self, ticks: np.ndarray) -> np.ndarray:
        """Time stamps as seconds from the origin. It is taken off whole numbers before they are rounded to floats."""
        ticks_per_s = self._conversion.ticks_per_s
        origin_s = self._conversion.origin_s
        if ticks.dtype.kind == "f":
            return np.asarray((ticks.astype(np.float64) - origin_s * ticks_per_s) / ticks_per_s)
        origin_ticks = np.uint64(origin_s * int(ticks_per_s))
        # The unsigned difference wraps round for a stamp before the origin. Seen as signed, it is negative.
        ticks_from_origin = (ticks.astype(np.uint64) - origin_ticks).view(np.int64)
        return np.asarray(ticks_from_origin / ticks_per_s)

    def _map_rows(self, channel: np.ndarray, charge: np.ndarray, first_row: int) -> np.ndarray:
        """Each single's row in the map, or -1 for a pulse of the trigger unit.

        Any other channel is refused if the map or the calibration lacks it.
        """
        conversion = self._conversion
        wiring = self._wiring
        with np.errstate(invalid="ignore"):
            map_row = wiring.map.index_of(channel)
        if channel.dtype.kind == "f":
            map_row[channel != np.floor(channel)] = -1

        unmapped = np.flatnonzero((map_row < 0) & ~np.isin(np.abs(charge), TRIGGER_PULSES))
        if len(unmapped):
            row = unmapped[0]
            raise InputError(
                f"{conversion.where} has channel {channel[row]:.16g} in row {first_row + row}, which has no place "
                f"in the map {conversion.channels}; add it there, or give this scanner's map as input.channels"
            )
        if wiring.is_listed is not None:
            uncalibrated = np.flatnonzero(~wiring.is_listed[map_row] & (map_row >= 0))
            if len(uncalibrated):
                row = uncalibrated[0]
                raise InputError(
                    f"{conversion.where} has channel {channel[row]:.16g} in row {first_row + row}, which is not in the "
                    f"calibration {conversion.calibration}; add its row there, or run `mplor calibrate` with this map"
                )
        return map_row

    def close(self) -> None:
        self._raw.close()


@dataclass(frozen=True)
class _Opener:
    """A `Source.open` that gives a `ChannelTable`. Its arguments stay at hand, for `recalibrated`."""

    source: Source
    conversion: _Conversion

    def __call__(self) -> ChannelTable:
        return ChannelTable(self.source, self.conversion)


def recalibrated(source: Source, calibration: Path | None) -> Source:
    """A source from `through_channels`, under another calibration. With None its energies are the file's own values."""
    assert isinstance(source.open, _Opener)
    per_mev = KEV_PER_MEV if calibration else 1.0
    conversion = replace(source.open.conversion, calibration=calibration, per_mev=per_mev)
    return replace(source, open=_Opener(source.open.source, conversion))


def through_channels(source: Source, settings: Input, where: str) -> tuple[Source, Input]:
    """Give a source of channels their positions. Returns the new source, and the settings to read it with.

    A source with positions comes back as it is, unless there is a map or a calibration to apply.
    """
    refuse_missing(source.dtypes, settings, where)
    matched = find_names(source.dtypes, settings)
    channel_name = find_channel(source.dtypes, settings)
    channels = Path(settings.channels).absolute() if settings.channels else source.channels
    if set(POSITION) <= set(matched) and not (channels or settings.calibration):
        return source, settings
    if channel_name is None:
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

    time_unit = unit_of("time", matched["time"], source.units.get(matched["time"]), settings, where)
    calibration = table_in(settings.calibration).absolute() if settings.calibration else None
    raw_names = (matched["time"], matched["energy"], channel_name)
    conversion = _Conversion(where, channels, calibration, raw_names, PER_GATE9_UNIT[time_unit], KEV_PER_MEV)

    replaced = {*raw_names, *(matched.get(name) for name in POSITION)}
    dtypes: dict[str, np.dtype] = {"time": np.dtype("f8")}
    for name in ("energy", *POSITION):
        dtypes[name] = np.dtype("f4")
    dtypes[CHANNEL] = source.dtypes[channel_name]
    dtypes |= {name: dtype for name, dtype in source.dtypes.items() if name not in replaced and name not in _PROVIDED}
    # The new source has our names, and our units of time and energy. So the user's for those no longer apply.
    columns = {key: name for key, name in settings.columns.items() if name in dtypes and name not in _PROVIDED}
    units = Units(position=settings.units.position)
    with_positions = _source_with_positions(source, conversion, settings, dtypes)
    return with_positions, settings.model_copy(update={"columns": columns, "units": units})


def _check_size(channels: ChannelMap, path: Path, unit: str | None) -> None:
    """Refuse a map whose positions are too small to be in this unit, which is by default mm."""
    reach_mm = np.abs(channels.position_mm).max() / PER_GATE9_UNIT[unit or "mm"]
    if reach_mm < _SMALLEST_SCANNER_MM:
        raise InputError(
            f"{path}: every channel lies within {reach_mm:.2g} mm of the centre, so the map is probably in metres; "
            "give it in mm, or set input.units.position: m"
        )


def _source_with_positions(
    source: Source, conversion: _Conversion, settings: Input, dtypes: dict[str, np.dtype]
) -> Source:
    """The source that reads through a `ChannelTable`. The file's first rows settle its origin and unit of energy."""
    time_name, energy_name, _ = conversion.raw_names
    ticks_per_s = conversion.ticks_per_s
    wiring = wiring_of(conversion.channels, conversion.calibration)
    head_rows = min(source.rows, _HEAD_ROWS)
    _check_size(wiring.map, conversion.channels, settings.units.position)
    with closing(source.open()) as raw:
        head = raw.read([time_name, energy_name], 0, head_rows)
    head = take(head, np.isfinite(head[time_name]) & np.isfinite(head[energy_name]))

    first_s = float(np.median(head[time_name])) / ticks_per_s if len(head[time_name]) else 0.0
    origin_s = int(first_s) if _LARGE_CLOCK_S <= first_s < 2.0**53 else 0
    per_mev: float | None = KEV_PER_MEV
    if not conversion.calibration:
        per_mev = _raw_units_per_mev(source, head[energy_name], energy_name, settings, conversion.where)
    conversion = replace(conversion, per_mev=1.0 if per_mev is None else per_mev, origin_s=origin_s)

    doubts = list(source.doubts)
    if _lacks_lone_singles(source, conversion, head_rows, has_groups=IN_GROUP in dtypes):
        doubts.append(f"{conversion.where} {IN_COINCIDENCE}")
    return replace(
        source,
        open=_Opener(source, conversion),
        dtypes=dtypes,
        digits={},
        units={name: unit for name, unit in source.units.items() if name not in (*conversion.raw_names, *_PROVIDED)},
        warnings=[*source.warnings, *wiring.map.notes],
        doubts=list(dict.fromkeys(doubts)),
        channels=conversion.channels,
        is_raw=per_mev is None,
        calibration=wiring.digest,
        origin_s=origin_s,
        clock_step_s=source.step_of(time_name, abs(first_s) * ticks_per_s) / ticks_per_s,
    )


def _lacks_lone_singles(source: Source, conversion: _Conversion, head_rows: int, has_groups: bool) -> bool:
    """Whether a file's first rows look as if a coincidence trigger took them. `has_groups` is for PETsys's groups."""
    names = [*MEASURED, IN_GROUP] if has_groups else list(MEASURED)
    with closing(ChannelTable(source, conversion)) as table:
        head = table.read(names, 0, head_rows)
    head = take(head, np.isfinite(head["time"] + head["globalPosX"]))  # the trigger unit's pulses have no position
    starts_photon = head[IN_GROUP] == 0 if has_groups else None
    return bursts_of(head["time"], vectors(head, POSITION), starts_photon).lack_lone_singles


def _raw_units_per_mev(source: Source, energies: np.ndarray, name: str, settings: Input, where: str) -> float | None:
    """How many of an uncalibrated energy column's unit make one MeV. Returns None if the values are charges.

    With no stated unit, they are in MeV only if the column has GATE's name and the values look like a PET spectrum.
    """
    if settings.units.energy or name in source.units:
        return PER_GATE9_UNIT[unit_of("energy", name, source.units.get(name), settings, where)]
    if source.is_raw or "energy" not in find_names([name], Input()):
        return None
    low_mev, high_mev = _USUAL_MEV
    looks_like_mev = not len(energies) or low_mev < np.percentile(energies, 90) < high_mev
    return 1.0 if looks_like_mev else None
