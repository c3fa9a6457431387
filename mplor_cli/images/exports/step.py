"""The `export` step, which writes ROOT list-mode in the format of another program."""

from pathlib import Path

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import COINCIDENCES, DELAYED, REJECTED, Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.listmode.formats import format_of
from mplor_cli.events.listmode.writing import write_pieces
from mplor_cli.io.products import Product
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.setup.config.loader import ConfigLike


@heeds_strict
def export(
    listmode: PathLike,
    output: PathLike,
    config: ConfigLike = None,
    *,
    format: str | None = None,
    corrections: bool = False,
    triples: PathLike | None = None,
    options: Options | None = None,
) -> Summary:
    """Write ROOT list-mode, of triples or of doubles, in another format.

    Args:
        listmode: A `.root` file that `assign` or `run` wrote.
        output: The list-mode file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        format: `root`, `npy`, `stanford`, `castor`, `yrt-pet` or `petsird`. By default the suffix of `output` decides.
        corrections: For CASToR or YRT-PET, add each event's corrections and a sensitivity image.
        triples: With corrected doubles, the same scan's triples. The gamma emitters' doubles then count as scatter.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    path = Path(output)
    kind = format_of(path, format)
    if corrections:
        from mplor_cli.images.exports.corrected import export_corrected

        inputs = [listmode] if triples is None else [triples, listmode]
        job = Invocation("export", inputs, config, options, format, bool(corrections))
        return export_corrected(job, path, kind)
    if triples is not None:
        raise ConfigError("--triples only serves the corrections of doubles; add --corrections, or leave it out")
    job = Invocation("export", listmode, config, options, format)
    with job.working([path]) as (outputs, _), Product(job.only_path, "listmode", "doubles") as source:
        config = source.config(job.config)
        record = job.record(source.info.kind, config, source.info)
        pieces = job.pieces_of(source, (COINCIDENCES, REJECTED, DELAYED))
        write_pieces(pieces, {path: kind}, outputs, config, record)
        return {"events": source.tree(COINCIDENCES).rows, "format": kind.suffix}
