"""The `calibrate` step: read the raw singles, fit the energies and then the times, and write the table and a report."""

from functools import partial
from pathlib import Path

from mplor_cli.base.errors import warn
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import Summary
from mplor_cli.electronics.energies import energies_of
from mplor_cli.electronics.findings import CalibrationResult
from mplor_cli.electronics.scan import RawScan
from mplor_cli.electronics.times import time_fit_of
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.channels.calibration_table import TABLE, csv_text
from mplor_cli.io.report.page import DATA, PAGE
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.workers import thread_map
from mplor_cli.setup.config.loader import ConfigLike, as_config


@heeds_strict
def calibrate(
    inputs: Inputs, output: PathLike, config: ConfigLike = None, *, options: Options | None = None
) -> Summary:
    """Find each channel's gain, saturation and time offset, and the time walk, from the raw singles of a scan.

    Args:
        inputs: Files of singles that hold a channel: a path, a pattern such as `"run/*.ldat"`, or a list of them.
        output: The folder for `channels.csv` and a report. Other steps take it as `input.calibration`.
        config: A `Config`, a mapping of its keys, or the path of a YAML file, with `input.channels` and the isotope.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    from mplor_cli.electronics.page import page

    given = as_config(config)
    folder = Path(output)
    # One config serves every step, so it may name the calibration that is about to be made.
    raw_input = given.input.model_copy(update={"calibration": None, "keep": "none"})
    job = Invocation("calibrate", inputs, given.model_copy(update={"input": raw_input}), options)
    with job.working([folder / name for name in (TABLE, DATA, PAGE)]) as (outputs, workers):
        scan = RawScan(job, outputs.scratch, workers)
        mapper = partial(thread_map, threads=job.options.cores)
        energies = energies_of(scan, mapper)
        times = time_fit_of(scan, energies, outputs.scratch, job.options)
        findings = CalibrationResult(scan, energies, times)
        warn(*findings.warnings())
        outputs.stage(folder / TABLE).write_text(csv_text(findings.columns()), encoding="utf-8")
        summary = findings.summary() | {"table": str(folder / TABLE)}
        return page(findings, summary).write(folder, outputs, scan.record)
