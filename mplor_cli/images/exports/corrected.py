"""`export --corrections`: list-mode with each event's corrections, and the sensitivity image that goes with it."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import COINCIDENCES, Piece, Summary, rows
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.listmode.formats import CORRECTED, Format
from mplor_cli.events.listmode.writing import write_pieces
from mplor_cli.images.data.file_checks import settled_config
from mplor_cli.images.exports.terms import EventTerms
from mplor_cli.images.pipeline.setting_up import config_to_unmix, set_up
from mplor_cli.images.resources import Resources
from mplor_cli.io.products import Product
from mplor_cli.io.record import NO_CLOCK
from mplor_cli.setup.config.schema import Config

_COMMAND = "export --corrections"


def _checked_config(job: Invocation, path: Path, kind: Format) -> Config:
    """The config that the job's last file is exported under. It refuses what cannot be exported with corrections."""
    if kind not in CORRECTED:
        raise ConfigError(f"{path}: {kind.suffix} has no room for corrections; write .Cdh or .lmDat")
    with Product(job.paths[-1], "listmode", "doubles") as file:
        record = file.info
        events = file.tree(COINCIDENCES).rows
        if len(job.paths) == 1:
            config = settled_config(file, job.config)
            config.need_one_emitter(_COMMAND, "export the doubles with --triples, or use `unmix`")
        elif record.kind != "doubles":
            raise ConfigError(f"{file.path}: holds triples, and --triples is for an export of doubles; leave it out")
        else:
            config = config_to_unmix(job, _COMMAND)
    if config.need_scanner(_COMMAND).lut or config.reconstruct.normalization:
        raise ConfigError(
            f"{_COMMAND} simulates the scanner, so it needs a ring of modules as `scanner`, and no "
            "reconstruct.normalization"
        )
    if not config.has_tof:
        raise ConfigError(f"{_COMMAND} gives its terms for each mm of TOF, and these data have none; export without it")
    if not (events and record.has_clock):
        reason = f"{NO_CLOCK}, so there are no rates" if events else "it holds no event"
        raise InputError(f"{job.paths[-1]}: {reason}; export it without --corrections")
    return config


def export_corrected(job: Invocation, path: Path, kind: Format) -> Summary:
    """Export the job's last file with its corrections. If it has two files, they are the triples and the doubles."""
    whole_scan = job.config.reconstruct.model_copy(update={"regions": None, "frames_s": None})
    job.config = job.config.model_copy(update={"reconstruct": whole_scan})
    config = _checked_config(job, path, kind)
    writer = CORRECTED[kind]
    sensitivity_paths = writer.sensitivity_files(path)
    kind.companions(path, config)  # refuses a name that the format cannot take
    with job.working([path, *sensitivity_paths]) as (outputs, workers):
        resources = Resources(outputs.scratch, workers, job.options)
        counts = Counter[str]()
        prepared = set_up(job, config, resources, to_export=True)
        reconstruction = prepared.reconstruction
        field = reconstruction.field
        terms = EventTerms(reconstruction)
        measurement = reconstruction.measurements[-1]
        record = job.record(measurement.record.kind, field.config, measurement.record)
        record.inputs = [{"path": str(file), "inputs": measurement.record.inputs} for file in reversed(job.paths)]
        notes: Summary = {
            "tracer": reconstruction.tracers[-1].name,
            "unit": "Bq/mL",
            "decay_corrected_to_s": terms.start_s,
        }
        record.job = record.job | notes | {"lor_depth_mm": terms.lor_depth_mm}

        def pieces() -> Iterator[Piece]:
            for table in resources.map(terms.added, measurement.tables(COINCIDENCES)):
                counts["events"] += rows(table)
                yield Piece(COINCIDENCES, table)

        write_pieces(pieces(), {path: writer}, outputs, field.config, record)
        staged = {file: outputs.stage(file) for file in sensitivity_paths}
        writer.write_sensitivity(staged, terms.sensitivity, field.grid, record)
        return {
            "events": counts["events"],
            "left_out": sum(map(rows, measurement.tables(COINCIDENCES))) - counts["events"],
            "format": kind.suffix,
            **notes,
            "sensitivity": str(sensitivity_paths[0]),
            "estimated_randoms": round(reconstruction.delayed[measurement.event_class].events.weight, 1),
            "scatter_fraction": reconstruction.scatter_fraction(measurement.event_class),
            "detector": prepared.findings.summary(),
        }
