"""Save and load the physical method's model, as JSON."""

import hashlib
import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.events.assignment.physical.depth import Depth
from mplor_cli.events.assignment.physical.model import EXPLANATIONS, Model, Prior, Setting, Spectra
from mplor_cli.events.assignment.physical.spectra import ENERGY_KEV
from mplor_cli.io.record import FORMAT_VERSION
from mplor_cli.io.root_reader import open_input
from mplor_cli.setup.config.schema import Fov, Resolution
from mplor_cli.setup.delays import Lifetime

_KIND = "mplor physical model"
_MOST_BYTES = 64 * 1024**2


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Model | Setting):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return value.model_dump(mode="json")


def model_json(model: Model, **more: Any) -> str:
    return json.dumps({"kind": _KIND, "format_version": FORMAT_VERSION, **more, "model": model}, default=_plain)


def model_digest(model: Model) -> str:
    return hashlib.sha256(model_json(model).encode()).hexdigest()[:16]


def load_model(path: Path) -> Model:
    with open_input(path) as file:
        return parse_model(file.read(_MOST_BYTES), path)


def is_model(path: Path) -> bool:
    try:
        load_model(path)
    except (InputError, OSError):
        return False
    return True


def parse_model(text: str | bytes, path: Path) -> Model:
    try:
        content = json.loads(text)
        if content["kind"] != _KIND or content["format_version"] > FORMAT_VERSION:
            raise ValueError("another kind of file, or a later format")
        return _checked(_model(content["model"]))
    except (ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        cause = " ".join(str(error).split())[:80]
        raise InputError(
            f"{path}: not a model that this release can read ({cause}); make one with --save-model"
        ) from error


def _model(data: dict[str, Any]) -> Model:
    setting = data["setting"]
    setting |= {"resolution": Resolution(**setting["resolution"]), "fov": Fov(**setting["fov"])}
    setting["depth"] = Depth(*map(float, setting["depth"]))
    prior = data["prior"] and Prior(np.array(data["prior"][0], np.float32), float(data["prior"][1]))
    parts: dict[str, Any] = {
        "setting": Setting(**setting),
        "delay": tuple(Lifetime(**part) for part in data["delay"]),
        "spectra": Spectra(*np.array(data["spectra"], np.float64).reshape(len(Spectra._fields), len(ENERGY_KEV))),
        "shares": np.array(data["shares"], np.float64).reshape(len(EXPLANATIONS)),
        "normalisers": tuple(data["normalisers"]),
        "prior": prior,
    }
    return Model(**data | parts)


def _checked(model: Model) -> Model:
    positive: list[Any] = [*model.spectra, model.shares, model.normalisers, *(model.prior or ())]
    sound = all(np.isfinite(part).all() and np.greater(part, 0).all() for part in positive)
    if (
        not sound
        or not np.isfinite(model.time_walk_ps)
        or not model.delay
        or (model.prior and model.prior.values.ndim != 3)
    ):
        raise ValueError("a value is out of range")
    return model
