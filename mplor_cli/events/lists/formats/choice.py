"""Tell whether a file is a list of coincidences, and hand it to its format's probe.

To add a format, write a module beside this one with a function like `probe_inveon`, and list it in `_PROBES`. It
returns None for a file that is not its own, and refuses a bad one with an `InputError`.
"""

from pathlib import Path

from mplor_cli.events.lists.formats.gate import probe_gate
from mplor_cli.events.lists.formats.inveon import probe_inveon
from mplor_cli.events.lists.formats.petlink import probe_petlink
from mplor_cli.events.lists.formats.petsird import probe_petsird
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.io.root_reader import open_input
from mplor_cli.setup.config.schema import Config

#: The formats with magic bytes come first, since the others go by a file's name.
_PROBES = (probe_gate, probe_petsird, probe_inveon, probe_petlink)
#: This much of a file's start is given to the probes.
_HEAD_BYTES = 4096


def list_in(path: Path, config: Config, scratch: Path) -> ListSource | None:
    """Check and describe the list of coincidences in a file. It is None if the file holds singles, or anything else."""
    with open_input(path) as file:
        head = file.read(_HEAD_BYTES)
    for probe in _PROBES:
        if source := probe(path, head, config, scratch):
            return source
    return None
