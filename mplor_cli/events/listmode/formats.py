"""The list-mode formats by name and by suffix."""

from pathlib import Path

from mplor_cli.base.errors import ConfigError, listed
from mplor_cli.events.listmode.base import Writer
from mplor_cli.events.listmode.castor import CastorWriter, CorrectedCastorWriter
from mplor_cli.events.listmode.npy import NpyWriter
from mplor_cli.events.listmode.petsird import PetsirdWriter
from mplor_cli.events.listmode.root import RootListMode
from mplor_cli.events.listmode.stanford import StanfordWriter
from mplor_cli.events.listmode.yrtpet import CorrectedYrtPetWriter, YrtPetWriter

#: A format is the class of its writer.
Format = type[Writer] | type[RootListMode]

#: The formats, by the names that `--format` takes.
FORMATS: dict[str, Format] = {
    "root": RootListMode,
    "npy": NpyWriter,
    "stanford": StanfordWriter,
    "castor": CastorWriter,
    "yrt-pet": YrtPetWriter,
    "petsird": PetsirdWriter,
}
#: The formats that have room for corrections, each with the writer that includes them.
CORRECTED: dict[Format, type[CorrectedCastorWriter | CorrectedYrtPetWriter]] = {
    CastorWriter: CorrectedCastorWriter,
    YrtPetWriter: CorrectedYrtPetWriter,
}


def format_of(path: Path, name: str | None) -> Format:
    """Find the format that `name` gives, as a name or as a suffix. With no name, the path's suffix decides."""
    wanted = (name or path.suffix).lower().lstrip(".")
    for key, writer in FORMATS.items():
        if wanted in (key, key.replace("-", ""), writer.suffix.lower().lstrip(".")):
            return writer
    choices = listed(f"{writer.suffix} ({key})" for key, writer in FORMATS.items())
    raise ConfigError(
        f"{path}: {wanted!r} is not a list-mode format; end the name in, or give --format, one of {choices}"
    )
