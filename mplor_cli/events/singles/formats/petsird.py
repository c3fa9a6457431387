"""The singles of a binary PETSIRD file. They are parsed once, into packed records in scratch space."""

import importlib.util
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import CHANNEL
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.singles.channels.source import IN_COINCIDENCE
from mplor_cli.events.singles.formats.petsys import SINGLE
from mplor_cli.events.singles.formats.records import RecordFile, numeric_fields
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.spool import fullness_reported
from mplor_cli.setup.config.schema import Input

MAGIC = b"yardl"
_PS_PER_MS = 10**9
#: A wider bin than this adds over a tenth to a 12% peak's width.
_WIDEST_BIN_KEV = 40.0
_DESCRIPTION = "PETSIRD file"


def _centres_mm(modules: Any) -> np.ndarray:
    """(modules times elements, 3), for one type of module."""
    elements = modules.object.detecting_elements
    middle = np.mean([corner.c for corner in elements.object.shape.corners], axis=0, dtype=np.float64)
    inner, outer = (np.array([one.matrix for one in part.transforms], np.float64) for part in (elements, modules))
    in_module = np.c_[inner @ np.append(middle, 1), np.ones(len(inner))]
    return np.asarray(np.einsum("mij,ej->mei", outer, in_module).reshape(-1, 3))


def _records(block: Any, crystals: list[int], edges_kev: list[np.ndarray]) -> Iterator[np.ndarray]:
    """A crystal's channel is its place in the header. An energy is the middle of its bin."""
    for kind, singles in enumerate(block.single_events):
        bins, offsets_ps = (
            np.array([(one.detection_bin, one.time_offset_in_time_block) for one in singles], "i8").reshape(-1, 2).T
        )
        crystal, energy = np.divmod(bins, len(edges_kev[kind]) - 1)
        if (crystal >= crystals[kind]).any():
            raise ValueError(f"the detection bin {bins.max()} is beyond the header's crystals")
        records = np.empty(len(bins), SINGLE)
        records["time"] = int(block.time_interval.start) * _PS_PER_MS + offsets_ps
        records[CHANNEL] = sum(crystals[:kind]) + crystal
        records["energy"] = (edges_kev[kind][energy] + edges_kev[kind][energy + 1]) / 2
        yield records


def _unpacked(path: Path, packed: Any) -> tuple[Any, np.ndarray, bool]:
    """Write the singles to `packed`. Returns the scanner, its crystals' centres, and whether anything moved."""
    import petsird

    with path.open("rb") as file:
        reader = petsird.BinaryPETSIRDReader(file)
        scanner = reader.read_header().scanner
        moved = False
        if scanner.single_event_policy == petsird.SingleEventPolicy.NONE:
            raise InputError(
                f"{path}: a PETSIRD file of coincidences, with no singles; have the scanner store its singles"
            )
        centres_mm = [_centres_mm(modules) for modules in scanner.scanner_geometry.replicated_modules]
        edges_kev = [np.asarray(bins.edges, np.float64) for bins in scanner.event_energy_bin_edges]
        for block in reader.read_time_blocks():
            if isinstance(block.value, petsird.EventTimeBlock):
                packed.writelines(one.tobytes() for one in _records(block.value, list(map(len, centres_mm)), edges_kev))
            moved |= isinstance(block.value, petsird.BedMovementTimeBlock | petsird.GantryMovementTimeBlock)
    return scanner, np.concatenate(centres_mm), moved


def _doubts(path: Path, scanner: Any, moved: bool) -> Iterator[str]:
    if scanner.single_event_policy.name == "REJECT_IF_NOT_IN_COINCIDENCE":
        yield f"{path}: the {_DESCRIPTION} {IN_COINCIDENCE}"
    if moved:
        yield f"{path}: it records a moving bed or gantry, but both are taken to stand still; give one position a file"
    for bins in scanner.event_energy_bin_edges:
        width_kev = np.interp(ANNIHILATION_KEV, (bins.edges[1:] + bins.edges[:-1]) / 2, np.diff(bins.edges))
        if width_kev > _WIDEST_BIN_KEV:
            yield (
                f"{path}: its energy bins are {width_kev:.0f} keV wide at 511 keV, and a single gets its bin's middle, "
                "so energies will mislead; store finer bins"
            )


def probe_petsird(path: Path, settings: Input, scratch: Path) -> Source:
    if importlib.util.find_spec("petsird") is None:
        raise InputError(f"{path}: PETSIRD needs the petsird package; run pip install 'petsird>=0.12,<0.13'")
    with (
        fullness_reported(scratch),
        tempfile.NamedTemporaryFile(prefix="petsird-", dir=scratch, delete=False) as packed,
    ):
        try:
            scanner, centres_mm, moved = _unpacked(path, packed)
        except (RuntimeError, EOFError, ValueError, IndexError, BufferError, MemoryError) as error:
            raise InputError(
                f"{path}: cut short, damaged or not PETSIRD 0.12 ({str(error)[:80]}); copy or convert the file again"
            ) from error
        np.save(channels := Path(f"{packed.name}.npy"), centres_mm)
        rows = packed.tell() // SINGLE.itemsize
    return Source(
        _DESCRIPTION,
        partial(RecordFile, Path(packed.name), SINGLE, 0),
        rows,
        *numeric_fields(SINGLE),
        units={"time": "ps", "energy": "kev"},
        doubts=list(_doubts(path, scanner, moved)),
        channels=channels,
    )
