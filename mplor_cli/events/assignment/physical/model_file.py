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
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.delays import DelayComponent

#: The value of a model file's `kind`, which tells it from other JSON.
_KIND = "mplor physical model"
#: No more of a file is read than this.
_MOST_BYTES = 64 * 1024**2


def _fields_of(value: Model | Setting) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _plain(value: Any) -> Any:
    """Turn an array, a dataclass of the model or a section of the config into what `json` can write."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Model | Setting):
        # Flags that are true by default are left out, so that a model has the same digest in every release.
        return {name: item for name, item in _fields_of(value).items() if item is not True}
    return value.model_dump(mode="json")


def model_json(model: Model, **more: Any) -> str:
    """The text of a model file. `more` are further keys, at its top level."""
    return json.dumps({"kind": _KIND, "format_version": FORMAT_VERSION, **more, "model": model}, default=_plain)


def model_digest(model: Model) -> str:
    """A short hash of all the model's parameters, which tells whether two runs used the same model."""
    return hashlib.sha256(model_json(model).encode()).hexdigest()[:16]


def load_model(path: Path) -> Model:
    """Read a model file, such as `--save-model` writes."""
    with open_input(path) as file:
        return parse_model(file.read(_MOST_BYTES), path)


def is_model(path: Path) -> bool:
    """Whether the file holds a model that this release can read."""
    try:
        load_model(path)
    except (InputError, OSError):
        return False
    return True


def parse_model(text: str | bytes, path: Path) -> Model:
    """Read a model from the text of `model_json`, or raise an `InputError` that names `path`."""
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
    """Build a model from the lists and dicts of its JSON."""
    setting = data["setting"]
    setting |= {"resolution": Resolution(**setting["resolution"]), "fov": Fov(**setting["fov"])}
    setting["depth"] = Depth(*map(float, setting["depth"]))
    prior = data["prior"]  # null, or the list [values, voxel_mm]
    if prior:
        prior = Prior(values=np.array(prior[0], np.float32), voxel_mm=float(prior[1]))
    parts: dict[str, Any] = {
        "setting": Setting(**setting),
        "delay": tuple(DelayComponent(**part) for part in data["delay"]),
        "spectra": Spectra(*np.array(data["spectra"], np.float64).reshape(len(Spectra._fields), len(ENERGY_KEV))),
        "shares": np.array(data["shares"], np.float64).reshape(len(EXPLANATIONS)),
        "normalisers": tuple(data["normalisers"]),
        "prior": prior,
    }
    return Model(**data | parts)


def _checked(model: Model) -> Model:
    """Return the model, or raise a `ValueError` if it could not score triples."""
    must_be_positive: list[Any] = [*model.spectra, model.shares, model.normalisers]
    if model.prior:
        must_be_positive += [model.prior.values, model.prior.voxel_mm]
    are_positive = all(np.isfinite(values).all() and np.greater(values, 0).all() for values in must_be_positive)
    has_bad_prior = model.prior and model.prior.values.ndim != 3
    if not are_positive or not np.isfinite(model.time_walk_ps) or not model.delay or has_bad_prior:
        raise ValueError("a value is out of range")
    return model
