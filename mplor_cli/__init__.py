"""mplor: multiplexed PET, from GATE's singles to images of two tracers.

`read`, `iterate`, `blur_singles`, `group` and `assign_triples` work on awkward arrays, and `open_scan` gives a scan's
model. `training_table` and `triple_features` serve a method of your own. The other functions are the commands, and turn
files into files. The names in `__all__` are the public API. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mplor_cli.base.errors import ConfigError, InputError, MplorError
from mplor_cli.base.version import __version__

if TYPE_CHECKING:
    from mplor_cli.electronics.step import calibrate
    from mplor_cli.events.arrays.reading import iterate, read
    from mplor_cli.events.arrays.steps import assign_triples, blur_singles, group
    from mplor_cli.events.arrays.training import training_table
    from mplor_cli.events.assignment.features import triple_features
    from mplor_cli.events.merging import merge
    from mplor_cli.events.steps import assign, blur, coincide, run
    from mplor_cli.images.exports.step import export
    from mplor_cli.images.pipeline.scan_model import ScanModel, open_scan
    from mplor_cli.images.pipeline.steps import reconstruct, unmix
    from mplor_cli.positronium.step import lifetime
    from mplor_cli.reports.evaluation.step import evaluate
    from mplor_cli.reports.first_config.step import init
    from mplor_cli.reports.inspection.step import inspect
    from mplor_cli.running.options import Options
    from mplor_cli.setup.config.loader import load_config
    from mplor_cli.setup.config.schema import Config
    from mplor_cli.simulation.step import simulate
    from mplor_cli.studies.catalogue import study

# Loaded on first use, so that `mplor --help` imports nothing heavy.
_HOMES = {
    "load_config": "setup.config.loader",
    "Config": "setup.config.schema",
    "Options": "running.options",
    "calibrate": "electronics.step",
    "evaluate": "reports.evaluation.step",
    "export": "images.exports.step",
    "inspect": "reports.inspection.step",
    "lifetime": "positronium.step",
    "merge": "events.merging",
    "simulate": "simulation.step",
    "init": "reports.first_config.step",
    "study": "studies.catalogue",
    "training_table": "events.arrays.training",
    "triple_features": "events.assignment.features",
    **dict.fromkeys(("iterate", "read"), "events.arrays.reading"),
    **dict.fromkeys(("assign_triples", "blur_singles", "group"), "events.arrays.steps"),
    **dict.fromkeys(("ScanModel", "open_scan"), "images.pipeline.scan_model"),
    **dict.fromkeys(("reconstruct", "unmix"), "images.pipeline.steps"),
    **dict.fromkeys(("assign", "blur", "coincide", "run"), "events.steps"),
}

__all__ = [
    "Config", "ConfigError", "InputError", "MplorError", "Options", "ScanModel", "__version__", "assign",
    "assign_triples", "blur", "blur_singles", "calibrate", "coincide", "evaluate", "export", "group", "init", "inspect",
    "iterate", "lifetime", "load_config", "merge", "open_scan", "read", "reconstruct", "run", "simulate", "study",
    "training_table", "triple_features", "unmix",
]  # fmt: skip


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
