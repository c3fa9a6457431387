"""The phantom study's scans, kept in scratch space as the files that a user would have."""

import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from mplor_cli.base.digests import digest_of
from mplor_cli.base.tables import DELAYED_DOUBLES, DOUBLES, MEASURED, Piece, Summary, take
from mplor_cli.events.coincidences.randoms import WEIGHT
from mplor_cli.events.listmode.writing import root_format, write_pieces
from mplor_cli.events.steps import assign
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.studies.context import Context, method_settings


class StudyScan:
    """A scan that is blurred and grouped once, and can then be assigned under any method.

    With no `paths` it is simulated. Its doubles are dropped unless it is made `with_doubles`.
    """

    def __init__(self, context: Context, config: Config, paths: list[Path], with_doubles: bool) -> None:
        self._options = replace(context.job.options, force=True)
        self._with_doubles = with_doubles
        self._folder = Path(tempfile.mkdtemp(dir=context.outputs.scratch))
        self._path = self._folder / "coincidences.root"
        #: The file of doubles, which the first call of `listmode` writes.
        self.doubles = self._folder / "doubles.root"
        #: What `assign` reported, for each list-mode file so far.
        self.summaries: dict[Path, Summary] = {}
        #: Whether the triples hold the simulation's event ids, source positions and unblurred positions.
        self.has_truth = False
        pieces, self.record = context.coincidences(config, paths, blurs=True)
        formats = {self._path: root_format(self._path)}
        with Outputs([self._path], force=True) as outputs:
            write_pieces(map(self._slimmed, pieces), formats, outputs, config, self.record)

    def _slimmed(self, piece: Piece) -> Piece:
        """The part of a piece that is worth writing. Doubles are many, and need no truth. Triples set `has_truth`."""
        if piece.tree not in (DOUBLES, DELAYED_DOUBLES):
            self.has_truth = {"eventID1", "sourcePosX1", "unblurredPosX1"} <= set(piece.table)
            return piece
        table = {
            name: column for name, column in piece.table.items() if name[:-1] in MEASURED or name in ("inputID", WEIGHT)
        }
        if not self._with_doubles:
            table = take(table, slice(0))
        return Piece(piece.tree, table)

    def listmode(self, config: Config, method: str) -> Path:
        """The list-mode file of the triples under this method. It is written when it is first asked for."""
        label = re.sub(r"[^\w.-]", "_", method)[-60:]  # a user's function is named with its path
        path = self._folder / f"{config.need_isotope().name} {label} {digest_of(method)[:4]}.root"
        if path not in self.summaries:
            config = with_overrides(config, {"assign": method_settings(config.assign, method).model_dump()})
            doubles = self.doubles if self._with_doubles and not self.doubles.exists() else None
            self.summaries[path] = assign(self._path, path, config, doubles=doubles, options=self._options)
        return path

    def discard(self) -> None:
        """Delete all of the scan's files."""
        shutil.rmtree(self._folder)
