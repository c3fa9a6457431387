"""Write list-mode data for YRT-PET 2: packed events, the scanner's JSON file and look-up table, and an image grid."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import Table
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.listmode.base import ACF, NORMALIZATION, RANDOMS, SCATTER, CrystalWriter, Target, tof_range_ps
from mplor_cli.io.record import Record
from mplor_cli.io.volumes import write_image
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.grid import Grid

# YRT-PET's manual asks for t2 - t1, but its projectors take t1 - t2.
_EVENT = np.dtype([("time_ms", "<u4"), ("crystal1", "<u4"), ("crystal2", "<u4"), ("tof_ps", "<f4")])
#: A larger gap than this between crystals along z starts a new ring.
_SAME_Z_MM = 0.01
#: Groups with fewer crystals than this are not taken for rings.
_LEAST_IN_A_RING = 4
#: If more crystals than this are written as a single ring, the user is warned that YRT-PET will be slow.
_MOST_IN_A_RING = 4096


def _files(path: Path) -> list[Path]:
    """The paths of the scanner's JSON file, of its look-up table, and of the image grid's JSON file."""
    return [path.with_name(path.stem + end) for end in ("_scanner.json", "_scanner.lut", "_image.json")]


def _in_rings(centre_mm: np.ndarray) -> tuple[np.ndarray, int]:
    """Order the crystals ring by ring, as YRT-PET needs them. Returns that order, and how many crystals a ring has.

    A table that already goes ring by ring stays as it is. Crystals that form no equal rings count as one ring.
    """
    x_mm, y_mm, z_mm = centre_mm.T
    by_z = np.argsort(z_mm)
    starts_ring = np.diff(z_mm[by_z], prepend=z_mm.min()) > _SAME_Z_MM
    ring = np.empty(len(z_mm), np.int64)
    ring[by_z] = np.cumsum(starts_ring)
    sizes = np.bincount(ring)
    if sizes.min() < _LEAST_IN_A_RING or sizes.min() != sizes.max():
        return np.arange(len(ring)), len(ring)
    is_ring_by_ring = not np.ptp(ring.reshape(len(sizes), -1), axis=1).any()
    if is_ring_by_ring:
        return np.arange(len(ring)), int(sizes[0])
    return np.lexsort((np.arctan2(y_mm, x_mm), ring)), int(sizes[0])


class YrtPetWriter(CrystalWriter):
    """Writes a .lmDat of events, and the files that describe the scanner and an image grid to YRT-PET."""

    suffix = ".lmDat"
    _event = _EVENT

    def __init__(self, target: Target) -> None:
        super().__init__(target)
        self._order, self._per_ring = _in_rings(self.crystals.centre_mm)
        self._ids = np.argsort(self._order)  # YRT-PET's id for each of mplor's
        is_one_ring = self._per_ring == len(self._order)
        if is_one_ring and self._per_ring > _MOST_IN_A_RING:
            warn(
                f"{target.path}: the crystals form no equal rings, so YRT-PET gets one ring, and will be slow",
                casts_doubt=False,
            )

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The files beside the events: the record's, the scanner's two, and the image grid's."""
        return [*super().companions(path, config), *_files(path)]

    def crystal_ids(self, table: Table, photon: int) -> np.ndarray:
        """For each event, the id of this photon's crystal in YRT-PET's order."""
        return np.asarray(self._ids[super().crystal_ids(table, photon)])

    def encode(self, table: Table) -> np.ndarray:
        """The events as YRT-PET's records."""
        return self.pair_records(table, self._event)

    def finish(self, record: Record) -> None:
        """Write the files of the scanner and of the image grid, and finish the output."""
        scanner_path, lut_path, image_path = _files(self.target.path)
        self.target.staged[scanner_path].write_text(json.dumps(self._scanner(lut_path.name), indent=1))
        self.target.staged[image_path].write_text(json.dumps(self._image(), indent=1))
        self.write_lut(lut_path, self._order, self._deeper_mm())
        super().finish(record)

    def _deeper_mm(self) -> float:
        """How far behind the crystals' centres the LORs end."""
        return 0.0

    def _scanner(self, lut_name: str) -> dict[str, object]:
        """The contents of the scanner's JSON file."""
        scanner = self.crystals.scanner
        centre_mm = self.crystals.centre_mm
        per_ring = self._per_ring
        return {
            "VERSION": 3.2,
            "scannerName": scanner.name,
            "detCoord": lut_name,
            "axialFOV": float(np.ptp(centre_mm[:, 2])) + scanner.crystal_mm[1],
            "crystalSize_trans": scanner.crystal_mm[0],
            "crystalSize_z": scanner.crystal_mm[1],
            "crystalDepth": scanner.crystal_mm[2],
            "scannerRadius": float(np.hypot(*centre_mm[:, :2].T).min()) - scanner.crystal_mm[2] / 2,
            "detsPerRing": per_ring,
            "numRings": len(centre_mm) // per_ring,
            "numDOI": 1,
            "maxRingDiff": len(centre_mm) // per_ring - 1,
            "minAngDiff": 2,
        }

    def _image(self) -> dict[str, object]:
        """The contents of the image's JSON file: a centred grid that covers the FOV."""
        fov = self.target.config.fov
        voxel_mm = self.target.config.reconstruct.voxel_mm
        grid: dict[str, object] = {"VERSION": 1.0, "nt": 1}
        for axis, voxels in zip("xyz", Grid.covering(fov, voxel_mm).shape, strict=True):
            grid |= {f"n{axis}": voxels, f"v{axis}": voxel_mm, f"off_{axis}": 0.0}
        return grid


class CorrectedYrtPetWriter(YrtPetWriter):
    """Writes YRT-PET's format with one more field, which holds each event's randoms and scatter.

    YRT-PET's manual asks for the randoms in counts/s, but it adds that field to each event's projection as it stands.
    So the field is in the image's unit, and holds the scatter too. In list-mode EM the event's other factors cancel.

    The record's job must say at what `lor_depth_mm` in the crystals the LORs end.
    """

    _event = np.dtype([*_EVENT.descr, (RANDOMS, "<f4")])

    def encode(self, table: Table) -> np.ndarray:
        """The events as YRT-PET's records, with the randoms spread evenly over the range of TOF."""
        tof_range_mm = tof_range_ps(self.target.config) * LIGHT_MM_PER_PS / 2
        background_per_mm = table[SCATTER] + table[RANDOMS] / tof_range_mm
        return super().encode(table | {RANDOMS: background_per_mm * table[ACF] * table[NORMALIZATION]})

    def _deeper_mm(self) -> float:
        return float(self.target.record.job["lor_depth_mm"]) - self.crystals.scanner.crystal_mm[2] / 2

    @staticmethod
    def sensitivity_files(path: Path) -> list[Path]:
        """The path of the sensitivity image, in a list, for an output of this name."""
        return [path.with_name(f"{path.stem}_sensitivity.nii")]

    @staticmethod
    def write_sensitivity(staged: Mapping[Path, Path], image: np.ndarray, grid: Grid, record: Record) -> None:
        """Write the (x, y, z) sensitivity image as NIfTI, to the one temporary file in `staged`."""
        (path,) = staged.values()
        write_image(path, image, grid, record, "events for each Bq/mL")
