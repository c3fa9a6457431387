"""Tell the format of a file of singles, and hand the file to that format's probe.

To add a format:

1. Write a module in this folder with a probe: a function `probe_x(path, settings, scratch)` that checks a file and
   returns a `Source`. `source.py` says what that holds. `probe_npy` in `records.py` is an example that reads a file in
   place, and `petsird.py` one that first unpacks it into the scratch folder.
2. Add a row to `_FORMATS`, with its magic bytes, its suffix or both. A binary format with neither goes into
   `_BARE_BINARY_FORMATS` instead, and its probe takes only the path.
3. Name the format in the error at the end of `source_of`.

A probe refuses a bad file with an `InputError`. It gives its columns GATE's names, such as `time`, `energy` and
`globalPosX`. If their units are not GATE's, it states them in `Source.units`, and `layouts.py` converts them.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import InputError
from mplor_cli.events.singles.formats import petsird
from mplor_cli.events.singles.formats.layouts import NEEDS_SINGLES
from mplor_cli.events.singles.formats.petsys import probe_petsys
from mplor_cli.events.singles.formats.records import probe_gate_binary, probe_npy
from mplor_cli.events.singles.formats.root import probe_root
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.events.singles.formats.text import probe_text
from mplor_cli.io.root_reader import open_input
from mplor_cli.setup.config.files import Input

#: This much of a file's start is searched for magic bytes, and decides whether the file is text.
_HEAD_BYTES = 4096


class _Format(NamedTuple):
    """How to recognise a format, and the function that checks such a file and describes its columns."""

    magic: bytes | None  # the file's first bytes
    suffix: str | None  # in lower case; a file so named gets this format's own error, even if its start is damaged
    probe: Callable[[Path, Input, Path], Source]  # takes the file, the config's `input` and a scratch folder


#: The formats that magic bytes or a suffix mark. The first match wins.
_FORMATS = (
    _Format(b"root", ".root", probe_root),
    _Format(b"\x93NUMPY", ".npy", probe_npy),
    _Format(petsird.MAGIC, None, petsird.probe_petsird),
)
#: Binary formats with no magic bytes. Each probe returns None unless the file's records make sense as its own.
_BARE_BINARY_FORMATS: tuple[Callable[[Path], Source | None], ...] = (probe_gate_binary, probe_petsys)


def source_of(path: Path, settings: Input, scratch: Path) -> Source:
    """Check a file of singles in any known format, and describe it.

    The formats in `_FORMATS` are tried first, then text, and last the bare binary formats. The content decides between
    the last two, since GATE's ASCII and binary output share a suffix.
    """
    with open_input(path) as file:
        head = file.read(_HEAD_BYTES)
    for file_format in _FORMATS:
        has_magic = file_format.magic is not None and head.startswith(file_format.magic)
        if has_magic or path.suffix.lower() == file_format.suffix:
            return file_format.probe(path, settings, scratch)
    is_text = "\0" not in head.decode(encoding_of(head), errors="replace")
    if is_text:
        return probe_text(path, settings, scratch)
    for probe in _BARE_BINARY_FORMATS:
        if source := probe(path):
            return source
    raise InputError(
        f"{path}: not ROOT, .npy, text, PETSIRD, GATE's binary singles with all their columns, or PETsys's singles or "
        "groups (not their compact form); unpack it if it is compressed, or have it written as ROOT; if it is a "
        f"scanner's list of coincidences, it must be named .l, .bf or .lst, and {NEEDS_SINGLES}"
    )
