"""ROOT: every tree and every branch."""

from pathlib import Path

from mplor_cli.events.listmode.base import Target
from mplor_cli.io.root_writer import RootWriter
from mplor_cli.setup.config.schema import Config


class RootListMode(RootWriter):
    suffix = ".root"

    def __init__(self, target: Target) -> None:
        super().__init__(target.staged[target.path], target.config.output.compression)

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        return []
