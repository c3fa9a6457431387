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

Format = type[Writer] | type[RootListMode]

FORMATS: dict[str, Format] = {
    "root": RootListMode,
    "npy": NpyWriter,
    "stanford": StanfordWriter,
    "castor": CastorWriter,
    "yrt-pet": YrtPetWriter,
    "petsird": PetsirdWriter,
}
#: The formats that have room for corrections.
CORRECTED: dict[Format, type[CorrectedCastorWriter | CorrectedYrtPetWriter]] = {
    CastorWriter: CorrectedCastorWriter,
    YrtPetWriter: CorrectedYrtPetWriter,
}


def format_of(path: Path, name: str | None) -> Format:
    """The format that `name` gives, as a name or a suffix, or else the one of the path's suffix."""
    wanted = (name or path.suffix).lower().lstrip(".")
    for key, writer in FORMATS.items():
        if wanted in (key, key.replace("-", ""), writer.suffix.lower().lstrip(".")):
            return writer
    choices = listed(f"{writer.suffix} ({key})" for key, writer in FORMATS.items())
    raise ConfigError(
        f"{path}: {wanted!r} is not a list-mode format; end the name in, or give --format, one of {choices}"
    )
