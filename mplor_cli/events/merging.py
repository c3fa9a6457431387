"""Join the outputs of shards, or of separate runs with one config."""

from collections.abc import Iterator
from pathlib import Path

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import TREES, Piece, Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.joining import joined_record, records_to_join, with_new_input_ids
from mplor_cli.events.listmode.formats import format_of
from mplor_cli.events.listmode.writing import root_format, write_pieces
from mplor_cli.events.summary import summary_of
from mplor_cli.io.products import KINDS, Product, config_from_record
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.loader import ConfigLike


@heeds_strict
def merge(
    inputs: Inputs,
    output: PathLike,
    config: ConfigLike = None,
    *,
    format: str | None = None,
    options: Options | None = None,
) -> Summary:
    """Join ROOT outputs of one kind, and add their counts. Shards must all be there, in any order.

    Args:
        inputs: The files to join: a pattern, or a list of paths.
        output: The joined file.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        format: `root`, `npy`, `stanford`, `castor`, `yrt-pet` or `petsird`. By default the suffix of `output` decides.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    job = Invocation("merge", inputs, config, options)
    path = Path(output)
    if not job.paths:
        raise ConfigError("no input; name the files to merge")
    with job.working([path]) as (outputs, _):
        records = records_to_join(job.paths, list(KINDS))
        first = next(iter(records.values()))
        writer = format_of(path, format) if first.kind in ("listmode", "doubles") else root_format(path)
        record, new_input_ids = joined_record(records, job.identity)
        write_pieces(
            _pieces(new_input_ids, job), {path: writer}, outputs, config_from_record(job.config, first), record
        )
    return summary_of(record) | {"files": len(records)}


def _pieces(new_input_ids: dict[Path, dict[int, int]], job: Invocation) -> Iterator[Piece]:
    """All the events of all the files, with their new `inputID`s."""
    with progress_bar(job.options, "merge", len(new_input_ids), "files") as bar:
        for path, renumbered in new_input_ids.items():
            with Product(path, *KINDS) as file:
                for tree, table in file.pieces(TREES):
                    yield Piece(tree, with_new_input_ids(table, renumbered))
            bar.update()
