"""The studies by name."""

import importlib
from pathlib import Path

from mplor_cli.base.errors import ConfigError, listed
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.report import DATA, PAGE
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.schema import Config
from mplor_cli.studies.context import Context

#: Each is a module here with a function `conduct(context) -> Report`.
STUDIES = ("points", "threshold", "weights", "phantom")


@heeds_strict
def study(
    name: str, output: PathLike, config: Config | None = None, *, inputs: Inputs = (), options: Options | None = None
) -> Summary:
    """Run a study, and write its tables, figures and report.html into the folder `output`.

    With no `inputs` and no `study.inputs`, the singles are simulated.
    """
    if name not in STUDIES:
        raise ConfigError(f"no study is called {name}; use {listed(STUDIES)}")
    config, folder = config or Config(), Path(output)
    job = Invocation("study", inputs or config.study.inputs, config, options)
    with job.working([folder / PAGE, folder / DATA]) as (outputs, workers):
        context = Context(job, outputs, workers, job.record("report", config))
        report = importlib.import_module(f"{__package__}.{name}").conduct(context)
        return dict(report.write(folder, outputs, context.record))
