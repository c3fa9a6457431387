"""An export with its corrections."""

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
    if kind not in CORRECTED:
        raise ConfigError(f"{path}: {kind.suffix} has no room for corrections; write .Cdh or .lmDat")
    with Product(job.paths[-1], "listmode", "doubles") as file:
        record = file.info
        events = file.tree(COINCIDENCES).rows
        if not job.paths[1:]:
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
    if not (events and record.has_clock):
        seen = f"{NO_CLOCK}, so there are no rates" if events else "it holds no event"
        raise InputError(f"{job.paths[-1]}: {seen}; export it without --corrections")
    return config


def export_corrected(job: Invocation, path: Path, kind: Format) -> Summary:
    """Export the job's last file. A first one holds the triples of those doubles."""
    whole_scan = job.config.reconstruct.model_copy(update={"regions": None, "frames_s": None})
    job.config = job.config.model_copy(update={"reconstruct": whole_scan})
    config = _checked_config(job, path, kind)
    writer = CORRECTED[kind]
    images = writer.sensitivity_files(path)
    kind.companions(path, config)  # refuses a name that the format cannot take
    with job.working([path, *images]) as (outputs, workers):
        resources = Resources(outputs.scratch, workers, job.options)
        counts = Counter[str]()
        reconstruction, findings, *_ = set_up(job, config, resources, to_export=True)
        terms = EventTerms(reconstruction)
        events = reconstruction.measurements[-1]
        record = job.record(events.record.kind, reconstruction.field.config, events.record)
        record.inputs = [{"path": str(one), "inputs": events.record.inputs} for one in reversed(job.paths)]
        notes: Summary = {
            "tracer": reconstruction.tracers[-1].name,
            "unit": "Bq/mL",
            "decay_corrected_to_s": terms.start_s,
        }
        record.job = record.job | notes | {"lor_depth_mm": terms.lor_depth_mm}

        def pieces() -> Iterator[Piece]:
            for table in resources.map(terms.added, events.tables(COINCIDENCES)):
                counts["events"] += rows(table)
                yield Piece(COINCIDENCES, table)

        write_pieces(pieces(), {path: writer}, outputs, reconstruction.field.config, record)
        staged = {one: outputs.stage(one) for one in images}
        writer.write_sensitivity(staged, terms.sensitivity, reconstruction.field.grid, record)
        left_out = sum(map(rows, events.tables(COINCIDENCES))) - counts["events"]
        summary = {"events": counts["events"], "left_out": left_out, "format": kind.suffix} | notes
        summary |= {"sensitivity": str(images[0])}
        summary |= {"estimated_randoms": round(reconstruction.delayed[events.event_class].events.weight, 1)}
        summary |= {"scatter_fraction": reconstruction.scatter_fraction(events.event_class)}
        return summary | {"detector": findings.summary()}
