"""Write a stream of events to its output files, each in its own format."""

from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from mplor_cli.base.errors import ConfigError, doubts_so_far
from mplor_cli.base.tables import COINCIDENCES, DELAYED, DELAYED_DOUBLES, DOUBLES, Piece
from mplor_cli.events.checks.energies import NO_PROMPT_GAMMA
from mplor_cli.events.listmode.base import Target
from mplor_cli.events.listmode.formats import Format, format_of
from mplor_cli.events.listmode.root import RootListMode
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.schema import Config

#: The trees of doubles in a stream, and what each is called in a file of list-mode doubles.
_DOUBLES_TREES = {DOUBLES: COINCIDENCES, DELAYED_DOUBLES: DELAYED}


def root_format(path: Path) -> Format:
    """The format for a file of singles or coincidences, which can only be ROOT. Any other suffix is refused."""
    if path.suffix.lower() != ".root":
        raise ConfigError(f"{path}: this step writes ROOT; end the name in .root")
    return RootListMode


def doubles_format(path: Path, name: str | None) -> Format:
    """The format for a file of doubles: that of its suffix, or else the one that `--format` gives as `name`."""
    try:
        return format_of(path, None)
    except ConfigError:
        return format_of(path, name)


def write_pieces(
    pieces: Iterable[Piece], files: dict[Path, Format], outputs: Outputs, config: Config, record: Record
) -> None:
    """Write a stream's pieces to the first of the `files`, and finish each file with its record.

    With list-mode triples, the doubles go to the second file instead. They are dropped if there is none.
    """
    records = [record, replace(record, kind="doubles")]
    with ExitStack() as stack:
        writers = []
        for (path, writer_class), file_record in zip(files.items(), records, strict=False):
            companions = writer_class.companions(path, config)
            outputs.announce(companions)
            staged = {name: outputs.stage(name) for name in (path, *companions)}
            target = Target(path, staged, config, file_record)
            writers.append(stack.enter_context(closing(writer_class(target))))
        for tree, table in pieces:
            if record.kind != "listmode" or tree not in _DOUBLES_TREES:
                writers[0].write(tree, table)
            elif len(writers) > 1:
                writers[1].write(_DOUBLES_TREES[tree], table)
        doubts = joined_doubts(record.doubts, doubts_so_far())
        writers[0].finish(replace(record, doubts=doubts))
        for writer in writers[1:]:
            # A missing prompt gamma casts no doubt on the doubles.
            about_doubles = [doubt for doubt in doubts if f": {NO_PROMPT_GAMMA}" not in doubt]
            writer.finish(replace(record, kind="doubles", doubts=about_doubles))
