"""mplor: multiplexed PET, from GATE's singles to images of two tracers.

The names in `__all__` are the public API. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mplor_cli.errors import ConfigError, InputError, MplorError
from mplor_cli.version import __version__

if TYPE_CHECKING:
    from mplor_cli.config.loader import load_config
    from mplor_cli.config.schema import Config
    from mplor_cli.pipeline.evaluation import evaluate
    from mplor_cli.pipeline.inspection import inspect
    from mplor_cli.pipeline.merging import merge
    from mplor_cli.pipeline.options import Options
    from mplor_cli.pipeline.reconstruction import reconstruct, unmix
    from mplor_cli.pipeline.simulating import simulate
    from mplor_cli.pipeline.starter import init
    from mplor_cli.pipeline.steps import assign, blur, coincide, export, run
    from mplor_cli.studies.catalogue import study

# Loaded on first use, so that `mplor --help` imports nothing heavy.
_HOMES = {
    "load_config": "config.loader",
    "Config": "config.schema",
    "Options": "pipeline.options",
    "evaluate": "pipeline.evaluation",
    "inspect": "pipeline.inspection",
    "merge": "pipeline.merging",
    "simulate": "pipeline.simulating",
    "init": "pipeline.starter",
    "study": "studies.catalogue",
    **dict.fromkeys(("reconstruct", "unmix"), "pipeline.reconstruction"),
    **dict.fromkeys(("assign", "blur", "coincide", "export", "run"), "pipeline.steps"),
}

__all__ = [
    "Config", "ConfigError", "InputError", "MplorError", "Options", "__version__", "assign", "blur", "coincide",
    "evaluate", "export", "init", "inspect", "load_config", "merge", "reconstruct", "run", "simulate", "study",
    "unmix",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
