"""Merge config files and overrides, and check the result."""

import os
import typing
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from mplor_cli.base.errors import ConfigError, closest, warn
from mplor_cli.base.paths import PathLike
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.document import MOST_DEPTH, Document, KeyPath, dotted, read_text
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import PHANTOMS
from mplor_cli.setup.scanners import SCANNERS
from mplor_cli.setup.tracers import TRACERS

#: These describe one thing each. A later file replaces them whole, though `--set` can change a part.
_DESCRIPTIONS = ("isotope", "pure_isotope", "scanner", "phantom")
ConfigLike = Config | Mapping[str, Any] | PathLike | None


def load_config(*files: PathLike, overrides: Mapping[str, Any] | Iterable[str] = ()) -> Config:
    """Read YAML files, later ones winning, and then apply `overrides`.

    Args:
        files: The paths of the YAML files.
        overrides: A mapping such as `{"assign.method": "physical"}`, or strings such as `"assign.method=physical"`.

    Raises:
        ConfigError: For anything unknown, repeated or out of range.
    """
    data: dict[str, Any] = {}
    places: dict[KeyPath, str] = {}
    for file in files:
        if not isinstance(file, str | os.PathLike):
            raise ConfigError(
                f"load_config takes paths one by one, not a {type(file).__name__}; keys go in `overrides`"
            )
        document = Document(str(file))
        content = document.parse(read_text(Path(file)))
        if not isinstance(content, dict):
            raise ConfigError(f"{file}, line 1: a config is a mapping, with lines such as `isotope: Na-22`")
        content = {key: value for key, value in content.items() if not _is_filler(key, value)}
        data = _merged({k: v for k, v in data.items() if k not in _DESCRIPTIONS or k not in content}, content)
        places |= document.places
    overridden: list[KeyPath] = []
    for path, value, label in _parsed(overrides):
        overridden += _paths_in(value, path)
        data = _with_value(data, path, value)
        places |= dict.fromkeys([*(path[:depth] for depth in range(1, len(path))), *_paths_in(value, path)], label)
    config = _validated(data, places)
    config._overridden = frozenset((str(path[0]), str(path[1])) for path in overridden if len(path) > 1)
    for key in ("time_fwhm_ps", "energy_fwhm_percent"):
        if 0 < (width := getattr(config.resolution, key)) < 1:
            warn(f"resolution.{key} is only {width:g}; check that it is in the unit that the key names")
    return config


def as_config(given: ConfigLike) -> Config:
    """A mapping's keys may be nested as in a file, or dotted."""
    if given is None or isinstance(given, Config):
        return given or Config()
    if isinstance(given, str | os.PathLike):
        return load_config(given)
    if not isinstance(given, Mapping):
        raise ConfigError(f"config: expected a Config, a mapping or a YAML file's path, not {type(given).__name__}")
    keys = _plain(given).items()
    return load_config(overrides={k: v for k, v in keys if not _is_filler(k, "" if v is None else v)})


def _plain(value: Any) -> Any:
    """What YAML could hold, from numpy's numbers, paths and any mapping."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else getattr(value, "tolist", lambda: value)()


def changed(config: Config, overrides: Mapping[str, Any]) -> Config:
    """A checked copy of `config` with some dotted keys set."""
    data = config.model_dump(exclude_unset=True)
    for key, value in overrides.items():
        data = _with_value(data, tuple(key.split(".")), value)
    return _validated(data, {})


def inherited(config: Config, recorded: Mapping[str, Any], facts: Iterable[str]) -> Config:
    """`config` completed from the one that an input file recorded.

    The sections named in `facts` were applied to the file, and so are taken from it. The isotopes,
    scanner, detector, phantom, FOV, resolution and `simulate` section are taken from it unless `config` gives them.
    Its `tracers` are taken if they hold the isotopes that `config` gives.
    """
    given = config.model_dump(exclude_unset=True)
    fallback = {key: recorded[key] for key in (*_DESCRIPTIONS, "fov", "resolution", "simulate") if recorded.get(key)}
    usual = Detector().model_dump(mode="json")  # a record has every key, but only those that differ were stated
    if detector := {key: value for key, value in recorded.get("detector", {}).items() if value != usual.get(key)}:
        fallback["detector"] = detector
    data = {k: v for k, v in fallback.items() if k not in _DESCRIPTIONS or not given.get(k)}
    listed = recorded.get("tracers", [])
    named = [key for key in TRACERS if given.get(key)]
    if config.tracers or (listed and all(getattr(config, key).model_dump(mode="json") in listed for key in named)):
        data = {key: value for key, value in data.items() if key not in TRACERS or not (config.tracers or named)}
        data["tracers"] = config.tracers or listed
        given = {k: v for k, v in given.items() if k != "tracers"}
    data = _merged(data, {key: value for key, value in given.items() if value is not None})
    if "time_fwhm_ps" in given.get("resolution", {}):
        data["resolution"] = data["resolution"] | {
            "module_time_fwhm_ps": given["resolution"].get("module_time_fwhm_ps")
        }
    data.setdefault("seed", recorded.get("seed", config.seed))
    return _validated(data | {key: recorded[key] for key in facts if key in recorded}, {})


def overruled(config: Config, settled: Config, sections: Iterable[str]) -> list[tuple[str, Any]]:
    """The overrides in these sections of `config` that `settled` has another value for, with that value."""
    ours, theirs = (one.model_dump(mode="json") for one in (config, settled))
    keys = sorted((name, key) for name, key in config._overridden if name in sections and key != "chunk_rows")
    return [(f"{name}.{key}", theirs[name][key]) for name, key in keys if ours[name][key] != theirs[name][key]]


def _paths_in(value: Any, path: KeyPath) -> Iterator[KeyPath]:
    yield path
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _paths_in(item, (*path, key))


def _is_filler(key: str, value: Any) -> bool:
    """A section with every key commented out, or an `x-` key that only holds anchors."""
    empty_section = key in Config.model_fields and key not in (*_DESCRIPTIONS, "seed") and value == ""
    return empty_section or key.startswith("x-")


def _parsed(overrides: Mapping[str, Any] | Iterable[str]) -> Iterator[tuple[KeyPath, Any, str]]:
    if isinstance(overrides, Mapping):
        yield from ((tuple(key.split(".")), value, "overrides") for key, value in overrides.items())
        return
    for text in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, value = text.partition("=")
        label = f"--set {text[:80]}"
        if not equals or value.strip()[:1] in ("", "#") or not all(key.strip().split(".")):
            raise ConfigError(f"{label}: expected KEY=VALUE, such as coincide.window_ns=3")
        path = tuple(key.strip().split("."))
        if len(path) > MOST_DEPTH:
            raise ConfigError(f"{label}: nested more than {MOST_DEPTH} levels deep; no key is")
        yield path, Document(label, numbered=False).parse(value, path), label


def _merged(base: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in later.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = _merged(result[key], value) if both else value
    return result


def _with_value(data: dict[str, Any], path: KeyPath, value: Any) -> dict[str, Any]:
    top = str(path[0])
    if top in _DESCRIPTIONS and len(path) == 1:
        return data | {top: value}
    if top in _DESCRIPTIONS and isinstance(data.get(top), str):
        presets = {"scanner": SCANNERS, "phantom": PHANTOMS}.get(top, {})
        data = data | {top: presets.get(data[top].lower(), {"name": data[top]})}
    for key in reversed(path):
        value = {key: value}
    return _merged(data, value)


def _validated(data: dict[str, Any], places: dict[KeyPath, str]) -> Config:
    """An unknown key is reported first, then an empty value, then the most specific of the other faults."""
    try:
        config = Config.model_validate(data)
    except ValidationError as error:
        first = min(error.errors(), key=lambda problem: (problem["type"] != "extra_forbidden", _is_other_form(problem)))
        if first["type"] != "extra_forbidden":
            _refuse_empty(data, places)
        raise ConfigError(_explained(first, places)) from None
    _refuse_empty(data, places)
    return config


def _is_other_form(problem: Any) -> bool:
    """Whether this only says that a list is not one of the words that the key also takes."""
    return bool(problem["type"] == "literal_error" and isinstance(problem["input"], list))


def _refuse_empty(data: dict[str, Any], places: dict[KeyPath, str]) -> None:
    for path in _empty_values(data, ()):
        raise ConfigError(f"{_place(path, places)}{dotted(path)} has no value; give one, or remove the key")


def _empty_values(value: Any, path: KeyPath) -> Iterator[KeyPath]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _empty_values(item, (*path, key))
    elif isinstance(value, str) and not value:
        yield path


def _place(path: KeyPath, places: dict[KeyPath, str]) -> str:
    known = [places[path[:depth]] for depth in range(len(path), 0, -1) if path[:depth] in places]
    return f"{known[0]}: " if known else ""


def _explained(problem: Any, places: dict[KeyPath, str]) -> str:
    # pydantic adds the names of a union's members to the path.
    path = tuple(part for part in problem["loc"] if isinstance(part, int) or "[" not in part)
    place = _place(path, places)
    if problem["type"] == "extra_forbidden":
        return f"{place}unknown key {dotted(path)}; the nearest valid key is {_nearest_key(path)}"
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] in ("model_type", "dict_type"):
        message = "expected a mapping of keys"
    elif problem["type"] == "tuple_type":
        message = "expected a list, such as [a, b]"
    elif problem["type"] == "missing":
        message = "a value is missing"
    shown = "" if isinstance(problem["input"], dict) else f" (got {str(problem['input'])[:60]!r})"
    return f"{place}{dotted(path)}: {message[0].lower()}{message[1:]}{shown}"


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)


def _nearest_key(path: KeyPath) -> str:
    """The key of that name in another section, or else the most alike in this one."""
    section: type[BaseModel] = Config
    for part in path[:-1]:
        if isinstance(part, str):
            section = _section_in(section.model_fields[part].annotation) or section
    word = str(path[-1])
    nearest = closest(word, section.model_fields)
    if nearest.lower() != word.lower():
        for name, field in Config.model_fields.items():
            other = _section_in(field.annotation)
            if other is not None and word in other.model_fields and name not in _DESCRIPTIONS:
                return f"{name}.{word}"
    return dotted((*path[:-1], nearest))
