"""The points of a sweep: a checked config for each combination of the values in `study.sweep`."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from mplor_cli.base.errors import ConfigError
from mplor_cli.events.assignment.methods import check_assignable
from mplor_cli.images.tracers import tracers_of
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config

MOST_POINTS = 1000
#: Keys that begin so change no count rate.
_IDLE_KEYS = ("cluster", "study", "output", "lifetime", "protocol", "simulate.seconds", "coincide.delayed_offset")
#: Of the section `reconstruct`, only this key changes which events count.
_DOUBLES_WINDOW_KEY = "reconstruct.doubles_energy_window_kev"
#: Keys that begin so describe how the singles came about, and cannot be changed once those are in a file.
_BEFORE_SINGLES = ("simulate", "scanner", "phantom", "detector", "isotope", "pure_isotope", "tracers", "images")
#: The one such key that is applied when singles are grouped.
_THRESHOLD_KEY = "detector.threshold_kev"


class Point(NamedTuple):
    """One point of a sweep."""

    number: int  # from 1
    settings: dict[str, Any]  # each swept key's value: a number, or else text as --set takes it
    config: Config


def sweep_points(config: Config, has_files: bool) -> list[Point]:
    """Every point of the config's sweep. With no sweep, the config itself is the one point."""
    grids = config.study.sweep or ({},)
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MOST_POINTS:
        raise ConfigError(f"study.sweep has {count:,} points, and the limit is {MOST_POINTS:,}; give fewer values")
    points: list[Point] = []
    for grid in grids:
        for key in grid:
            _check_key(key, has_files)
        for values in itertools.product(*grid.values()):
            overrides = dict(zip(grid, values, strict=True))
            settings = {key: _shown(value) for key, value in overrides.items()}
            checked = _checked_config(config, overrides, settings)
            if not has_files:
                _check_window(checked)
            points.append(Point(len(points) + 1, settings, checked))
    return points


def _check_key(key: str, has_files: bool) -> None:
    """Refuse to sweep a key that could change nothing."""
    if key.startswith(_IDLE_KEYS) or (key.startswith("reconstruct") and key != _DOUBLES_WINDOW_KEY):
        raise ConfigError(f"study.sweep: {key} changes no count rate; remove it")
    if has_files and key.startswith(_BEFORE_SINGLES) and key != _THRESHOLD_KEY:
        raise ConfigError(
            f"study.sweep: {key} cannot change singles that are in a file already; remove it, or give no files, so "
            "that the study simulates them"
        )


def _check_window(config: Config) -> None:
    """Refuse an energy window that reaches beyond the singles that are simulated."""
    window_kev = config.coincide.energy_window_kev
    simulated_kev = config.simulate.energy_window_kev
    if window_kev and simulated_kev and (window_kev[0] < simulated_kev[0] or window_kev[1] > simulated_kev[1]):
        raise ConfigError(
            f"coincide.energy_window_kev {_shown(window_kev)} reaches beyond the singles that are simulated, "
            f"{_shown(simulated_kev)}; widen simulate.energy_window_kev"
        )


def _checked_config(config: Config, overrides: Mapping[str, Any], settings: Mapping[str, Any]) -> Config:
    """One point's config. A fault in it is reported with the point's settings."""
    # A preset comes before a change to one of its keys.
    in_order = dict(sorted(overrides.items(), key=lambda item: item[0].count(".")))
    try:
        config = with_overrides(config, in_order)
        check_assignable(config)
        tracers_of(config)
        if config.coincide.group_by == "event":
            raise ConfigError("grouping by event gives no randoms; set coincide.group_by: window")
    except ConfigError as error:
        where = ", ".join(f"{key}={value}" for key, value in settings.items())
        raise ConfigError(f"study.sweep, at {where}: {error}" if where else str(error)) from None
    return config


def _shown(value: Any) -> float | str:
    """A swept value as a number if it is one, and else as text in YAML's short form."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(str(_shown(item)) for item in value)}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_shown(item)}' for key, item in value.items())}}}"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return int(number) if number.is_integer() else number
