"""Read the Siemens Inveon's .lst file: little-endian packets of 48 bits, with two crystals in each event."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.formats.tagged import NO_CRYSTAL, TaggedFile, Words
from mplor_cli.events.lists.rows import Keys
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import SCANNERS, Scanner

_NAME = "the Inveon's list-mode"
_PACKET_BYTES = 6
_TICK_S = 200e-6
#: A crystal's number is 320 times its ring, plus its place in that. It is the same as its id in mplor.
_CRYSTALS = 320 * 80
_CRYSTAL_MASK = (1 << 17) - 1
_CRYSTAL_SHIFTS = (0, 19)
_PROMPT_BIT = 42
_TAG_BIT = 43
#: A time tag has this byte from bit 36 on.
_TIME_TAG = 0xA0
_TIME_TAG_SHIFT = 36


def _decoded(content: bytes) -> Words:
    """What some packets say. The time tags are only counted."""
    padded = np.zeros((len(content) // _PACKET_BYTES, 8), np.uint8)
    padded[:, :_PACKET_BYTES] = np.frombuffer(content, np.uint8).reshape(-1, _PACKET_BYTES)
    packets = padded.view("<i8")[:, 0]
    is_event = (packets >> _TAG_BIT) & 1 == 0
    events = packets[is_event]
    crystals = (events[:, None] >> np.array(_CRYSTAL_SHIFTS)) & _CRYSTAL_MASK
    return Words(
        is_tag=(packets >> _TIME_TAG_SHIFT) & 0xFF == _TIME_TAG,
        is_event=is_event,
        ticks=None,
        crystals=np.where(crystals < _CRYSTALS, crystals, NO_CRYSTAL),
        is_delayed=(events >> _PROMPT_BIT) & 1 == 0,
    )


def _header_settings(header: Path) -> dict[str, Any]:
    """The energy window, if a header lies beside the list and gives it as `lld` and `uld`."""
    text = header.read_text(errors="replace") if header.is_file() else ""
    limits_kev = dict(re.findall(r"^(lld|uld)[ \t]+(\d+(?:\.\d*)?)\s*$", text, re.MULTILINE))
    if len(limits_kev) < 2:
        return {}
    return {"coincide.energy_window_kev": [float(limits_kev["lld"]), float(limits_kev["uld"])]}


def probe_inveon(path: Path, head: bytes, config: Config, scratch: Path) -> ListSource | None:
    """Describe a file that is named .lst, or whose header is given as .lst.hdr."""
    if path.name.lower().endswith(".lst.hdr"):
        path = path.with_suffix("")
    elif path.suffix.lower() != ".lst" or head.isascii():  # text may be a table of singles
        return None
    scanner = config.scanner or Scanner(**SCANNERS["inveon"])
    centre_mm = load_crystals(scanner).centre_mm
    if len(centre_mm) != _CRYSTALS:
        raise ConfigError(
            f"{path}: {_NAME} names {_CRYSTALS:,} crystals, but the scanner {scanner.name} has {len(centre_mm):,}; "
            "set scanner: inveon"
        )
    file = TaggedFile(path.absolute(), _NAME, _PACKET_BYTES, _TICK_S, _decoded, centre_mm)
    settings = {"scanner": "inveon", "coincide.unmeasured": ["energy", "time"]}
    settings_in_header = _header_settings(path.with_name(f"{path.name}.hdr"))
    return ListSource(path, _NAME, file.tables, file.word_count(), Keys(_TICK_S), settings | settings_in_header)
