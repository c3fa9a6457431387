"""Merge config files and overrides into one checked `Config`, and explain what is wrong with a bad one.

A config can also be completed from the one that an earlier step recorded in its output: see `inherited`.
"""

import contextlib
import os
import typing
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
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
        content, file_places = _read_file(file)
        replaced = [key for key in _DESCRIPTIONS if key in content]
        data = _merged(_without(data, replaced), content)
        places |= file_places

    overridden: list[KeyPath] = []
    for path, value, label in _parsed(overrides):
        set_paths = list(_paths_in(value, path))
        overridden += set_paths
        data = _with_value(data, path, value)
        parents = [path[:depth] for depth in range(1, len(path))]
        places |= dict.fromkeys(parents + set_paths, label)

    config = _validated(data, places)
    config._overridden = frozenset((str(path[0]), str(path[1])) for path in overridden if len(path) > 1)
    _warn_about_tiny_widths(config)
    return config


def _read_file(file: PathLike) -> tuple[dict[str, Any], dict[KeyPath, str]]:
    """One config file's keys and values, and where each key stands in it."""
    if not isinstance(file, str | os.PathLike):
        raise ConfigError(f"load_config takes paths one by one, not a {type(file).__name__}; keys go in `overrides`")
    document = Document(str(file))
    content = document.parse(read_text(Path(file)))
    if not isinstance(content, dict):
        raise ConfigError(f"{file}, line 1: a config is a mapping, with lines such as `isotope: Na-22`")
    return {key: value for key, value in content.items() if not _is_filler(key, value)}, document.places


def _warn_about_tiny_widths(config: Config) -> None:
    for key in ("time_fwhm_ps", "energy_fwhm_percent"):
        width = getattr(config.resolution, key)
        if width and width < 1:
            warn(f"resolution.{key} is only {width:g}; check that it is in the unit that the key names")


def as_config(given: ConfigLike) -> Config:
    """The `Config` that a public function's argument stands for: itself, a YAML file, a mapping, or None for defaults.

    A mapping's keys may be nested as in a file, or dotted.
    """
    if given is None:
        return Config()
    if isinstance(given, Config):
        return given
    if isinstance(given, str | os.PathLike):
        return load_config(given)
    if not isinstance(given, Mapping):
        raise ConfigError(f"config: expected a Config, a mapping or a YAML file's path, not {type(given).__name__}")
    overrides = {}
    for key, value in _plain(given).items():
        if not _is_filler(key, "" if value is None else value):  # here None is an empty section
            overrides[key] = value
    return load_config(overrides=overrides)


def _plain(value: Any) -> Any:
    """Convert numpy's numbers and arrays, paths, tuples and any mapping into the types that YAML could hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    """A checked copy of `config` with some dotted keys set."""
    data = config.model_dump(exclude_unset=True)
    for key, value in overrides.items():
        data = _with_value(data, tuple(key.split(".")), value)
    return _validated(data, {})


def config_text(config: Config, left_out: Collection[str] = ()) -> str:
    """The keys that the user gave, as YAML, without the sections that are `left_out`. A preset stands as its name."""
    data = _without(config.model_dump(mode="json", exclude_unset=True), left_out)
    for key in _DESCRIPTIONS:
        if data.get(key):
            data[key] = _name_or_mapping(key, getattr(config, key), data[key])
    if config.tracers:
        described = zip(config.tracers, data["tracers"], strict=True)
        data["tracers"] = [_name_or_mapping("isotope", tracer, mapping) for tracer, mapping in described]
    return yaml.safe_dump(data, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)


def _name_or_mapping(key: str, value: Any, mapping: dict[str, Any]) -> Any:
    """The name of an isotope, scanner or phantom if it gives this very value, and else the mapping that defines it."""
    with contextlib.suppress(ValidationError):
        if getattr(Config.model_validate({key: value.name}), key).model_dump() == value.model_dump():
            return value.name
    return mapping


def inherited(config: Config, recorded: Mapping[str, Any], facts: Iterable[str]) -> Config:
    """Complete `config` from the one that an input file recorded.

    The sections named in `facts` were applied to the file, and so are taken from it. The isotopes, scanner, detector,
    phantom, FOV, resolution, seed, `protocol` and `simulate` section are taken from it unless `config` gives them.
    Its `tracers` are taken if they hold the isotopes that `config` gives.
    """
    given = config.model_dump(exclude_unset=True)
    replaced = [key for key in _DESCRIPTIONS if given.get(key)]
    data = _without(_inheritable(recorded), replaced)
    if "protocol" in data:  # each of its keys describes one thing, so that a renamed subject does not stay
        data["protocol"] = _without(data["protocol"], given.get("protocol", {}))

    given_roles = [key for key in TRACERS if given.get(key)]
    tracers = config.tracers or _recorded_tracers(recorded, config, given_roles)
    if tracers:
        if config.tracers or given_roles:  # the recorded `isotope` and `pure_isotope` may no longer fit
            data = _without(data, TRACERS)
        data["tracers"] = tracers
        given = _without(given, ["tracers"])

    data = _merged(data, {key: value for key, value in given.items() if value is not None})
    if "time_fwhm_ps" in given.get("resolution", {}):  # recorded widths by module would override it
        module_widths_ps = given["resolution"].get("module_time_fwhm_ps")
        data["resolution"] = data["resolution"] | {"module_time_fwhm_ps": module_widths_ps}
    data.setdefault("seed", recorded.get("seed", config.seed))
    applied = {key: recorded[key] for key in facts if key in recorded}
    return _validated(data | applied, {})


def _inheritable(recorded: Mapping[str, Any]) -> dict[str, Any]:
    """The sections of a recorded config that a later step falls back on."""
    sections = {key: recorded[key] for key in (*_DESCRIPTIONS, "fov", "resolution", "simulate") if recorded.get(key)}
    # A record has every key of the detector, but only those that differ from the defaults were stated.
    defaults = Detector().model_dump(mode="json")
    stated = {key: value for key, value in recorded.get("detector", {}).items() if value != defaults.get(key)}
    if stated:
        sections["detector"] = stated
    protocol = {key: value for key, value in recorded.get("protocol", {}).items() if value}
    if protocol:
        sections["protocol"] = protocol
    return sections


def _recorded_tracers(recorded: Mapping[str, Any], config: Config, given_roles: Iterable[str]) -> list[Any]:
    """The record's `tracers` if they hold each isotope that `config` gives in these roles, and otherwise none."""
    tracers = recorded.get("tracers", [])
    if tracers and all(getattr(config, key).model_dump(mode="json") in tracers for key in given_roles):
        return tracers
    return []


def overruled(config: Config, settled: Config, sections: Iterable[str]) -> list[tuple[str, Any]]:
    """The overrides of `config`, in these sections, for which `settled` has another value.

    Returns each one's dotted key, with the value in `settled`. `chunk_rows` is left out, since it changes no result.
    """
    asked = config.model_dump(mode="json")
    applied = settled.model_dump(mode="json")
    differing = []
    for section, key in sorted(config._overridden):
        if section in sections and key != "chunk_rows" and asked[section][key] != applied[section][key]:
            differing.append((f"{section}.{key}", applied[section][key]))
    return differing


def _paths_in(value: Any, path: KeyPath) -> Iterator[KeyPath]:
    """A value's own path, and the path of everything that is nested in it."""
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _paths_in(item, (*path, key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _paths_in(item, (*path, index))


def _is_filler(key: str, value: Any) -> bool:
    """Whether to ignore a top-level key: a section with every key commented out, or an `x-` key for anchors."""
    empty_section = key in Config.model_fields and key not in (*_DESCRIPTIONS, "seed") and value == ""
    return empty_section or key.startswith("x-")


def _parsed(overrides: Mapping[str, Any] | Iterable[str]) -> Iterator[tuple[KeyPath, Any, str]]:
    """Each override's key path, its value, and the label that messages give it."""
    if isinstance(overrides, Mapping):
        for key, value in overrides.items():
            yield tuple(key.split(".")), value, "overrides"
        return
    texts = [overrides] if isinstance(overrides, str) else overrides
    for text in texts:
        key, equals, value = text.partition("=")
        label = f"--set {text[:80]}"
        path = tuple(key.strip().split("."))
        lacks_value = value.strip()[:1] in ("", "#")
        if not equals or lacks_value or not all(path):
            raise ConfigError(f"{label}: expected KEY=VALUE, such as coincide.window_ns=3")
        if len(path) > MOST_DEPTH:
            raise ConfigError(f"{label}: nested more than {MOST_DEPTH} levels deep; no key is")
        yield path, Document(label, numbered=False).parse(value, path), label


def _without(data: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if key not in keys}


def _merged(base: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Merge two nested mappings key by key. Where both have a value, `later` wins. A `sweep` is one value."""
    result = dict(base)
    for key, value in later.items():
        both_are_mappings = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = _merged(result[key], value) if both_are_mappings and key != "sweep" else value
    return result


def _with_value(data: dict[str, Any], path: KeyPath, value: Any) -> dict[str, Any]:
    """A copy of `data` with one value set. To change a part of a preset, its name is first expanded."""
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
    """Check plain data as a `Config`, and raise `ConfigError` for one fault if there are any.

    An unknown key is reported first, then an empty value, then the most specific of the other faults.
    """
    try:
        config = Config.model_validate(data)
    except ValidationError as error:
        first = min(error.errors(), key=lambda problem: (not _is_unknown_key(problem), _is_other_form(problem)))
        if not _is_unknown_key(first):
            _refuse_empty(data, places)
        raise ConfigError(_explained(first, places)) from None
    _refuse_empty(data, places)
    return config


def _is_unknown_key(problem: Any) -> bool:
    return bool(problem["type"] == "extra_forbidden")


def _is_other_form(problem: Any) -> bool:
    """Whether one of pydantic's problems only says that a list is none of the words that its key also takes."""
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
    """A message's opening, such as "scan.yaml, line 3: ", for a key or else for its nearest known parent."""
    known = [places[path[:depth]] for depth in range(len(path), 0, -1) if path[:depth] in places]
    return f"{known[0]}: " if known else ""


def _explained(problem: Any, places: dict[KeyPath, str]) -> str:
    """One of pydantic's problems as a message for users: the place, the key, the fault and the value."""
    # pydantic adds the names of a union's members to the path.
    path = tuple(part for part in problem["loc"] if isinstance(part, int) or "[" not in part)
    place = _place(path, places)
    if _is_unknown_key(problem):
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
    """The first section's class in a field's type, at any depth, as in `tuple[Shape, ...] | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    for argument in typing.get_args(annotation):
        section = _section_in(argument)
        if section is not None:
            return section
    return None


def _nearest_key(path: KeyPath) -> str:
    """The valid key to suggest for an unknown one: the same name in another section, or the most alike in its own."""
    section: type[BaseModel] = Config
    for part in path[:-1]:
        if part in section.model_fields:  # and not an index, or a name that the user chose
            section = _section_in(section.model_fields[str(part)].annotation) or section
    word = str(path[-1])
    nearest = closest(word, section.model_fields)
    if nearest.lower() != word.lower():
        for name, field in Config.model_fields.items():
            other = _section_in(field.annotation)
            if other is not None and word in other.model_fields and name not in _DESCRIPTIONS:
                return f"{name}.{word}"
    return dotted((*path[:-1], nearest))
