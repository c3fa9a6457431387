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
from mplor_cli.images.data.scan_files import ScanFiles, in_chunks
from mplor_cli.images.exports.terms import EventTerms
from mplor_cli.images.pipeline.setting_up import open_to_unmix, set_up
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import NO_CLOCK
from mplor_cli.setup.config.schema import Config

_COMMAND = "export --corrections"


def _opened(job: Invocation, path: Path, kind: Format) -> tuple[list[ScanFiles], Config]:
    """The job's files, and the config that the last is exported under. It refuses what cannot have corrections."""
    if kind not in CORRECTED:
        raise ConfigError(f"{path}: {kind.suffix} has no room for corrections; write .Cdh or .lmDat")
    if len(job.paths) > 2:
        raise ConfigError(f"{_COMMAND} reads one file of each kind; join shards with `mplor merge`")
    last = ScanFiles(job.paths[-1:], "listmode", "doubles")
    record = last.info
    events = last.rows(COINCIDENCES)
    if len(job.paths) == 1:
        scan = [last]
        config = settled_config(last, job.config)
        config.need_one_emitter(_COMMAND, "export the doubles with --triples, or use `unmix`")
    elif record.kind != "doubles":
        raise ConfigError(f"{last.path}: holds triples, and --triples is for an export of doubles; leave it out")
    else:
        scan, config = open_to_unmix(job, 1, _COMMAND)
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
    return scan, config


def export_corrected(job: Invocation, path: Path, kind: Format) -> Summary:
    """Export the job's last file with its corrections. If it has two files, they are the triples and the doubles."""
    whole_scan = job.config.reconstruct.model_copy(update={"regions": None, "frames_s": None})
    job.config = job.config.model_copy(update={"reconstruct": whole_scan})
    scan, config = _opened(job, path, kind)
    writer = CORRECTED[kind]
    sensitivity_paths = writer.sensitivity_files(path)
    kind.companions(path, config)  # refuses a name that the format cannot take
    with job.working([path, *sensitivity_paths]) as (outputs, workers):
        resources = Resources(outputs.scratch, workers, job.options)
        counts = Counter[str]()
        prepared = set_up(job, scan, config, resources, to_export=True)
        reconstruction = prepared.reconstruction
        field = reconstruction.field
        terms = EventTerms(reconstruction)
        measurement = reconstruction.measurements[-1]
        prompts = measurement.rows[COINCIDENCES]
        record = job.record(measurement.record.kind, field.config, measurement.record)
        record.inputs = [{"path": str(file), "inputs": measurement.record.inputs} for file in reversed(job.paths)]
        notes: Summary = {
            "tracer": reconstruction.tracers[-1].name,
            "unit": "Bq/mL",
            "decay_corrected_to_s": terms.start_s,
        }
        record.job = record.job | notes | {"lor_depth_mm": terms.lor_depth_mm}

        def pieces() -> Iterator[Piece]:
            tables = (table for stretch in prompts.stretches for table in in_chunks(stretch.read()))
            for table in resources.map(terms.added, tables):
                counts["events"] += rows(table)
                yield Piece(COINCIDENCES, table)

        write_pieces(pieces(), {path: writer}, outputs, field.config, record)
        staged = {file: outputs.stage(file) for file in sensitivity_paths}
        writer.write_sensitivity(staged, terms.sensitivity, field.grid, record)
        return {
            "events": counts["events"],
            "left_out": prompts.count - counts["events"],
            "format": kind.suffix,
            **notes,
            "sensitivity": str(sensitivity_paths[0]),
            "estimated_randoms": round(reconstruction.delayed[measurement.event_class].events.weight, 1),
            "scatter_fraction": reconstruction.scatter_fraction(measurement.event_class),
            "detector": prepared.findings.summary(),
        }
