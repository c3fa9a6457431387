"""YRT-PET 2: packed events, and the JSON files of the scanner and of an image grid."""

import json
import math
from pathlib import Path

import numpy as np

from mplor_cli.config.schema import Config
from mplor_cli.events import Table
from mplor_cli.io.listmode.base import CrystalWriter
from mplor_cli.io.record import Record

# YRT-PET's manual asks for t2 - t1, but its projectors take t1 - t2.
_EVENT = np.dtype([("time_ms", "<u4"), ("crystal1", "<u4"), ("crystal2", "<u4"), ("tof_ps", "<f4")])


def _files(path: Path) -> list[Path]:
    return [path.with_name(path.stem + end) for end in ("_scanner.json", "_scanner.lut", "_image.json")]


class YrtPetWriter(CrystalWriter):
    suffix = ".lmDat"

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        return [*super().companions(path, config), *_files(path)]

    def encode(self, table: Table) -> np.ndarray:
        return self.pair_records(table, _EVENT)

    def finish(self, record: Record) -> None:
        scanner_path, lut_path, image_path = _files(self.target.path)
        self.target.staged[scanner_path].write_text(json.dumps(self._scanner(lut_path.name), indent=1))
        self.target.staged[image_path].write_text(json.dumps(self._image(), indent=1))
        self.write_lut(lut_path)
        super().finish(record)

    def _scanner(self, lut_name: str) -> dict[str, object]:
        scanner, centre_mm = self.crystals.scanner, self.crystals.centre_mm
        # A ring is a leading run of equal z. A table that is not ordered in rings counts as one.
        per_ring = int(np.argmax(np.abs(centre_mm[:, 2] - centre_mm[0, 2]) > 1e-3)) or len(centre_mm)
        if (
            per_ring < 4
            or len(centre_mm) % per_ring
            or np.ptp(centre_mm[:, 2].reshape(-1, per_ring), axis=1).max() > 1e-3
        ):
            per_ring = len(centre_mm)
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
        fov, voxel_mm = self.target.config.fov, self.target.config.reconstruct.voxel_mm
        grid: dict[str, object] = {"VERSION": 1.0, "nt": 1}
        for axis, size_mm in zip("xyz", (2 * fov.radius_mm, 2 * fov.radius_mm, fov.length_mm), strict=True):
            grid |= {f"n{axis}": math.ceil(size_mm / voxel_mm), f"v{axis}": voxel_mm, f"off_{axis}": 0.0}
        return grid
