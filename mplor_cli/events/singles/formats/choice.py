"""Tell the format of a file of singles. A new format is a module in this folder and a row of `_FORMATS`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import InputError
from mplor_cli.events.singles.formats import petsird
from mplor_cli.events.singles.formats.petsys import probe_petsys
from mplor_cli.events.singles.formats.records import probe_gate_binary, probe_npy
from mplor_cli.events.singles.formats.root import probe_root
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.events.singles.formats.text import probe_text
from mplor_cli.io.root_reader import open_input
from mplor_cli.setup.config.schema import Input

_HEAD_BYTES = 4096


class _Format(NamedTuple):
    """How to recognise a format, and the function that checks such a file and describes its columns."""

    magic: bytes  # the file's first bytes
    suffix: str | None  # such a file gets this format's own error, even if its start is damaged
    probe: Callable[[Path, Input, Path], Source]  # takes the file, the config's `input` and a scratch folder


_FORMATS = (
    _Format(b"root", ".root", probe_root),
    _Format(b"\x93NUMPY", ".npy", probe_npy),
    _Format(petsird.MAGIC, None, petsird.probe_petsird),
)
#: Binary formats with no magic bytes. Each returns None unless the file's records make sense as its own.
_BARE_BINARY_FORMATS: tuple[Callable[[Path], Source | None], ...] = (probe_gate_binary, probe_petsys)


def source_of(path: Path, settings: Input, scratch: Path) -> Source:
    """Open a file of singles in whatever format. The content decides, since GATE's ASCII and binary share a suffix."""
    with open_input(path) as file:
        head = file.read(_HEAD_BYTES)
    for known in _FORMATS:
        if head.startswith(known.magic) or path.suffix.lower() == known.suffix:
            return known.probe(path, settings, scratch)
    if "\0" not in head.decode(encoding_of(head), errors="replace"):
        return probe_text(path, settings, scratch)
    for probe in _BARE_BINARY_FORMATS:
        if source := probe(path):
            return source
    raise InputError(
        f"{path}: not ROOT, .npy, text, PETSIRD, GATE's binary singles with all their columns, or PETsys's singles or "
        "groups (not their compact form); unpack it if it is compressed, or have it written as ROOT"
    )
