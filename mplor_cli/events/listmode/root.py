"""Write list-mode data as ROOT, the only format that keeps every tree and every branch."""

from pathlib import Path

from mplor_cli.events.listmode.base import Target
from mplor_cli.io.root_writer import RootWriter
from mplor_cli.setup.config.schema import Config


class RootListMode(RootWriter):
    """A `RootWriter` that is made and used like the other formats' writers."""

    suffix = ".root"

    def __init__(self, target: Target) -> None:
        super().__init__(target.staged[target.path], target.config.output.compression)

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The other files that the format writes: none, since the record is inside the ROOT file."""
        return []
