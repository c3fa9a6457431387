"""The names of labels: from a Slicer segmentation, from a table that a viewer wrote, or from the config."""

import re
from collections.abc import Mapping
from pathlib import Path

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import InputError
from mplor_cli.io.root_reader import open_input

#: A table is refused beyond this size. FreeSurfer's, the largest in use, has a tenth of it.
_MOST_BYTES = 2_000_000
#: A longer name is cut short.
_MOST_CHARACTERS = 80
#: A row of ITK-SNAP's label descriptions: the label, a colour, its opacity, two switches, and the name in quotes.
_SNAP_ROW = re.compile(r'(\d+)(?:\s+[\d.]+){6}\s+"(.*)"')
#: A row of a colour table of Slicer or FreeSurfer: the label, the name, and a colour with its opacity.
_COLOUR_TABLE_ROW = re.compile(r"(\d+)\s+(\S.*?)(?:\s+\d+){4}")


def label_in_layer(value: int, layer: int) -> str:
    """A label as text. In a further layer of a segmentation, the layer's number from 1 comes first, as in "2:1"."""
    return f"{layer + 1}:{value}" if layer else str(value)


def _tidied(name: str) -> str:
    """A name as one line that a terminal shows as text."""
    printable = "".join(character if character.isprintable() else " " for character in name)
    return " ".join(printable.split())[:_MOST_CHARACTERS]


def names_in_segmentation(pairs: Mapping[str, str]) -> dict[str, str]:
    """The names of a Slicer segmentation's labels, from the keys and values in its header."""
    names = {}
    for key, name in pairs.items():
        if segment := re.fullmatch(r"Segment(\d+)_Name", key):
            # Before 4.11, Slicer gave each segment a layer of its own, and wrote neither of these.
            layer = int(pairs.get(f"Segment{segment[1]}_Layer", segment[1]))
            value = int(pairs.get(f"Segment{segment[1]}_LabelValue", 1))
            names[label_in_layer(value, layer)] = _tidied(name)
    return names


def _names_in_table(path: Path) -> dict[str, str]:
    with open_input(path) as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise InputError(
            f"{path}: over {_MOST_BYTES:,} bytes, too large for a table of labels; check images.label_names"
        )
    names: dict[str, str] = {}
    for number, line in enumerate(raw.decode(encoding_of(raw), errors="replace").splitlines(), start=1):
        text = line.strip()
        if not text or text.startswith("#"):
            continue
        row = _SNAP_ROW.fullmatch(text) or _COLOUR_TABLE_ROW.fullmatch(text)
        if row is None:
            raise InputError(
                f"{path}, line {number}: cannot read {text[:40]!r}; write a row as ITK-SNAP does, `1 255 0 0 1 1 1 "
                '"liver"`, or as Slicer does, `1 liver 255 0 0 255`'
            )
        label = str(int(row[1]))
        if label in names:
            raise InputError(f"{path}, line {number}: names the label {label} again; keep one row for each")
        names[label] = row[2]
    if not names:
        raise InputError(f"{path}: names no label; export the label descriptions again")
    return names


def given_names(setting: Mapping[str, str] | str | None) -> dict[str, str]:
    """The names that `images.label_names` gives, by label. It is a mapping, or the path of a table."""
    names = _names_in_table(Path(setting)) if isinstance(setting, str) else setting or {}
    return {label: _tidied(name) for label, name in names.items()}
