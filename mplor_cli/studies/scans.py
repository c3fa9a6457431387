"""The phantom study's scans, kept in scratch space as the files that a user would have."""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

from mplor_cli.base.tables import DELAYED_DOUBLES, DOUBLES, MEASURED, Piece, Summary, take
from mplor_cli.events.coincidences.randoms import WEIGHT
from mplor_cli.events.listmode.writing import root_format, write_pieces
from mplor_cli.events.steps import assign
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config
from mplor_cli.studies.context import Context, method_settings


class StudyScan:
    """Blurred and grouped once, and assigned under any method."""

    def __init__(self, context: Context, config: Config, paths: list[Path], with_doubles: bool) -> None:
        self._options = replace(context.job.options, force=True)
        self._with_doubles = with_doubles
        self._folder = Path(tempfile.mkdtemp(dir=context.outputs.scratch))
        self._path = self._folder / "coincidences.root"
        self.doubles = self._folder / "doubles.root"
        self.summaries: dict[Path, Summary] = {}
        self.has_truth = False
        pieces, self.record = context.grouped(config, paths, blurs=True)
        with Outputs([self._path], force=True) as outputs:
            write_pieces(
                map(self._slimmed, pieces), {self._path: root_format(self._path)}, outputs, config, self.record
            )

    def _slimmed(self, piece: Piece) -> Piece:
        """Doubles are many, and need no truth."""
        if piece.tree not in (DOUBLES, DELAYED_DOUBLES):
            self.has_truth = {"eventID1", "sourcePosX1", "unblurredPosX1"} <= set(piece.table)
            return piece
        table = {
            name: column for name, column in piece.table.items() if name[:-1] in MEASURED or name in ("inputID", WEIGHT)
        }
        return Piece(piece.tree, table if self._with_doubles else take(table, slice(0)))

    def listmode(self, config: Config, method: str) -> Path:
        path = self._folder / f"{config.need_isotope().name} {method}.root"
        if path not in self.summaries:
            config = changed(config, {"assign": method_settings(config.assign, method).model_dump()})
            doubles = self.doubles if self._with_doubles and not self.doubles.exists() else None
            self.summaries[path] = assign(self._path, path, config, doubles=doubles, options=self._options)
        return path

    def discard(self) -> None:
        shutil.rmtree(self._folder)
