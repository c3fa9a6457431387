"""The `study` step, which runs a study by its name."""

import importlib
from pathlib import Path

from mplor_cli.base.errors import ConfigError, listed
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike, as_config
from mplor_cli.studies.context import Context

#: Each study's module in this folder, which has a function `conduct(context) -> Report`.
STUDIES = {
    "points": "points",
    "threshold": "threshold",
    "weights": "weights",
    "phantom": "phantom",
    "rates": "rates.step",
}


@heeds_strict
def study(
    name: str, output: PathLike, config: ConfigLike = None, *, inputs: Inputs = (), options: Options | None = None
) -> Summary:
    """Run one of the paper's studies, or a sweep of the count rates, and write a report.

    Args:
        name: `points`, `threshold`, `weights`, `phantom` or `rates`.
        output: The folder for the tables, the figures and `report.html`.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        inputs: Files of singles. With none here or in `study.inputs`, they are simulated.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    if name not in STUDIES:
        raise ConfigError(f"no study is called {name}; use {listed(STUDIES)}")
    config = as_config(config)
    folder = Path(output)
    if name != "rates":
        config.need_one_emitter("study")
    job = Invocation("study", inputs or config.study.inputs, config, options)
    with job.working([folder / PAGE, folder / DATA]) as (outputs, workers):
        context = Context(job, outputs, workers, job.record("report", config), folder)
        report = importlib.import_module(f"{__package__}.{STUDIES[name]}").conduct(context)
        return dict(report.write(folder, outputs, context.record))
