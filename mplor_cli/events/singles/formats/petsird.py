"""Read the singles of a binary PETSIRD file. They are parsed once, into packed records in scratch space.

Each crystal becomes a channel, and the header's geometry becomes the map of channels.
"""

import importlib.util
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import CHANNEL
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.singles.channels.source import IN_COINCIDENCE
from mplor_cli.events.singles.formats.layouts import NEEDS_SINGLES
from mplor_cli.events.singles.formats.petsys import SINGLE
from mplor_cli.events.singles.formats.records import RecordFile, numeric_fields
from mplor_cli.events.singles.formats.source import Source
from mplor_cli.io.spool import fullness_reported
from mplor_cli.setup.config.files import Input

MAGIC = b"yardl"
_PS_PER_MS = 10**9
#: A wider bin than this adds over a tenth to a 12% peak's width.
_WIDEST_BIN_KEV = 40.0
#: A bed or a gantry stands still if it moves by less than this, in mm and in radians.
_STILL = 1e-3
_DESCRIPTION = "PETSIRD file"
MOVED = "it records a moving bed or gantry, but both are taken to stand still; give one position a file"


def _matrix_of(transform: Any) -> np.ndarray:
    """A rigid transformation's (3, 4) matrix. One that is missing, or was left at zero, moves nothing."""
    is_set = transform is not None and transform.matrix.any()
    return np.asarray(transform.matrix, np.float64) if is_set else np.eye(3, 4)


def centres_mm(scanner: Any, modules: Any) -> np.ndarray:
    """The centres of the crystals in all modules of one type, after the gantry's alignment, as (crystals, 3)."""
    elements = modules.object.detecting_elements
    middle_mm = np.mean([corner.c for corner in elements.object.shape.corners], axis=0, dtype=np.float64)
    # Each transform is a (3, 4) matrix, which acts on (x, y, z, 1).
    element_to_module = np.array([transform.matrix for transform in elements.transforms], np.float64)
    module_to_scanner = np.array([transform.matrix for transform in modules.transforms], np.float64)
    in_module = np.c_[element_to_module @ np.append(middle_mm, 1), np.ones(len(element_to_module))]
    in_gantry = np.einsum("mij,ej->mei", module_to_scanner, in_module).reshape(-1, 3)
    alignment = _matrix_of(scanner.gantry_alignment)
    return np.asarray(in_gantry @ alignment[:, :3].T + alignment[:, 3])


def _records(block: Any, crystal_counts: list[int], edges_kev: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The singles of one time block as `SINGLE` records, in one array for each type of module.

    `crystal_counts` and the energy bins' `edges_kev` are by type of module too. A crystal's channel is its place in
    the header. An energy is the middle of its bin.
    """
    for module_type, singles in enumerate(block.single_events):
        fields = np.array([(single.detection_bin, single.time_offset_in_time_block) for single in singles], "i8")
        detection_bins, offsets_ps = fields.reshape(-1, 2).T
        bin_edges_kev = edges_kev[module_type]
        crystal, energy_bin = np.divmod(detection_bins, len(bin_edges_kev) - 1)
        if (crystal >= crystal_counts[module_type]).any():
            raise ValueError(f"the detection bin {detection_bins.max()} is beyond the header's crystals")
        records = np.empty(len(detection_bins), SINGLE)
        records["time"] = int(block.time_interval.start) * _PS_PER_MS + offsets_ps
        records[CHANNEL] = sum(crystal_counts[:module_type]) + crystal
        records["energy"] = (bin_edges_kev[energy_bin] + bin_edges_kev[energy_bin + 1]) / 2
        yield records


@contextmanager
def opened_petsird(path: Path) -> Iterator[tuple[Any, Iterator[Any]]]:
    """Open a PETSIRD file, and give its scanner and its time blocks. Whatever goes wrong within counts as damage."""
    if importlib.util.find_spec("petsird") is None:
        raise InputError(f"{path}: PETSIRD needs the petsird package; run pip install 'petsird>=0.12,<0.13'")
    import petsird

    try:
        with path.open("rb") as file:
            reader = petsird.BinaryPETSIRDReader(file)
            yield reader.read_header().scanner, reader.read_time_blocks()
    except (RuntimeError, EOFError, ValueError, IndexError, BufferError, MemoryError) as error:
        raise InputError(
            f"{path}: cut short, damaged or not PETSIRD 0.12 ({str(error)[:80]}); copy or convert the file again"
        ) from error


class Movement:
    """Follows a file's time blocks, to tell whether the bed moved between events or the gantry left its place."""

    def __init__(self) -> None:
        self.has_moved = False
        self._bed = np.eye(3, 4)
        self._has_events = False

    def follow(self, block: Any) -> None:
        """Take in the next time block."""
        import petsird

        if isinstance(block, petsird.EventTimeBlock):
            self._has_events = True
        elif isinstance(block, petsird.BedMovementTimeBlock):
            bed = _matrix_of(block.transform)
            if not self._has_events:
                self._bed = bed
            self.has_moved |= not np.allclose(bed, self._bed, atol=_STILL)
        elif isinstance(block, petsird.GantryMovementTimeBlock):
            gantries = map(_matrix_of, block.transforms)
            self.has_moved |= not all(np.allclose(gantry, np.eye(3, 4), atol=_STILL) for gantry in gantries)


def _width_at_peak_kev(edges_kev: np.ndarray) -> float:
    """How wide the energy bins are at 511 keV."""
    middles_kev = (edges_kev[1:] + edges_kev[:-1]) / 2
    return float(np.interp(ANNIHILATION_KEV, middles_kev, np.diff(edges_kev)))


def has_fine_energies(edges_kev: np.ndarray) -> bool:
    """Whether the energy bins are narrow enough for their middles to stand for the energies."""
    return _width_at_peak_kev(edges_kev) <= _WIDEST_BIN_KEV


def _write_records(path: Path, packed: Any) -> tuple[Any, np.ndarray, bool]:
    """Write a file's singles to `packed`. Returns the scanner, its crystals' centres, and whether anything moved."""
    with opened_petsird(path) as (scanner, blocks):
        import petsird

        movement = Movement()
        if scanner.single_event_policy == petsird.SingleEventPolicy.NONE:
            raise InputError(f"{path}: a PETSIRD file of coincidences, with no singles; {NEEDS_SINGLES}")
        centres_by_type = [centres_mm(scanner, modules) for modules in scanner.scanner_geometry.replicated_modules]
        edges_kev = [np.asarray(bins.edges, np.float64) for bins in scanner.event_energy_bin_edges]
        crystal_counts = [len(centres) for centres in centres_by_type]
        for block in blocks:
            if isinstance(block.value, petsird.EventTimeBlock):
                packed.writelines(records.tobytes() for records in _records(block.value, crystal_counts, edges_kev))
            movement.follow(block.value)
    return scanner, np.concatenate(centres_by_type), movement.has_moved


def _doubts(path: Path, scanner: Any, moved: bool) -> Iterator[str]:
    """Warnings about what may make the activities wrong: missing lone singles, movement, and coarse energy bins."""
    if scanner.single_event_policy.name == "REJECT_IF_NOT_IN_COINCIDENCE":
        yield f"{path}: the {_DESCRIPTION} {IN_COINCIDENCE}"
    if moved:
        yield f"{path}: {MOVED}"
    for bins in scanner.event_energy_bin_edges:
        if not has_fine_energies(bins.edges):
            yield (
                f"{path}: its energy bins are {_width_at_peak_kev(bins.edges):.0f} keV wide at 511 keV, and a single "
                "gets its bin's middle, so energies will mislead; store finer bins"
            )


def probe_petsird(path: Path, settings: Input, scratch: Path) -> Source:
    """Parse a whole PETSIRD file, and describe its singles. It needs the optional petsird package."""
    with (
        fullness_reported(scratch),
        tempfile.NamedTemporaryFile(prefix="petsird-", dir=scratch, delete=False) as packed,
    ):
        scanner, all_centres_mm, moved = _write_records(path, packed)
        channels = Path(f"{packed.name}.npy")
        np.save(channels, all_centres_mm)
        rows = packed.tell() // SINGLE.itemsize
    dtypes, left_out = numeric_fields(SINGLE)
    return Source(
        _DESCRIPTION,
        partial(RecordFile, Path(packed.name), SINGLE, 0),
        rows,
        dtypes,
        left_out,
        units={"time": "ps", "energy": "kev"},
        doubts=list(_doubts(path, scanner, moved)),
        channels=channels,
    )
