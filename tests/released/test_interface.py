"""What was released keeps working: names, arguments, flags and config keys. Add to interface.json, never remove."""

import inspect
import json
from pathlib import Path

import pytest

import mplor_cli
from mplor_cli.commands.main import cli

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def parameters_of(name):
    found = inspect.signature(getattr(mplor_cli, name)).parameters.values()
    return [[one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)] for one in found]


def flags_of(command):
    return sorted(flag for option in cli.commands[command].params for flag in option.opts if flag.startswith("-"))


def flat(mapping, prefix=""):
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            yield from flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def test_every_public_name_is_still_there():
    assert set(RELEASED["names"]) <= set(mplor_cli.__all__)
    assert all(getattr(mplor_cli, name) for name in mplor_cli.__all__)
    assert issubclass(mplor_cli.ConfigError, mplor_cli.MplorError)
    assert issubclass(mplor_cli.InputError, mplor_cli.MplorError)


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_released_call_still_binds(name):
    old, new = RELEASED["signatures"][name], parameters_of(name)
    by_place = [one for one in old if one[1] != "KEYWORD_ONLY"]
    assert new[: len(by_place)] == by_place
    assert [one for one in old if one not in new] == []
    assert [one for one in new if one not in old and one[2] == "required"] == []


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags_of(command))


def test_every_key_keeps_its_default():
    defaults = dict(flat(mplor_cli.Config().model_dump(mode="json")))
    assert {key: defaults[key] for key in RELEASED["defaults"]} == RELEASED["defaults"]
