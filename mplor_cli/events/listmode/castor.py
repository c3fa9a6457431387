"""CASToR 3.1: a text header, packed events, and the scanner's look-up table."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.tables import Table
from mplor_cli.base.units import MS_PER_S
from mplor_cli.events.listmode.base import CORRECTIONS, CrystalWriter, tof_range_ps
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.grid import Grid

_EVENT = np.dtype([("time_ms", "<u4"), ("tof_ps", "<f4"), ("crystal1", "<u4"), ("crystal2", "<u4")])


def _scanner_file(path: Path, config: Config, suffix: str) -> Path:
    return path.with_name(f"{path.stem}_castor") / "scanner" / (config.need_scanner("CASToR").name + suffix)


def _lines(entries: dict[str, object]) -> str:
    return "".join(f"{key}: {value}\n" for key, value in entries.items())


class CastorWriter(CrystalWriter):
    suffix = ".Cdh"
    _event = _EVENT
    _widest_ps = 0.0
    _flags: tuple[str, ...] = ()

    @classmethod
    def data_path(cls, path: Path) -> Path:
        return path.with_suffix(".Cdf")

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        if set(path.name) & set(" \t\n:#,"):
            raise ConfigError(f"{path}: CASToR cannot read a name with a space, colon, comma or #; choose another")
        if not config.resolution.typical_time_fwhm_ps:
            raise ConfigError(f"{path}: CASToR refuses a TOF resolution of 0; set resolution.time_fwhm_ps above it")
        own = super().companions(path, config)
        return [*own, cls.data_path(path), *(_scanner_file(path, config, suffix) for suffix in (".hscan", ".lut"))]

    def encode(self, table: Table) -> np.ndarray:
        records = self.pair_records(table, self._event)
        self._widest_ps = max(self._widest_ps, float(np.abs(records["tof_ps"]).max(initial=0)))
        return records

    def finish(self, record: Record) -> None:
        path = self.target.path
        config = self.target.config
        staged = self.target.staged
        first_ms, end_ms = self.span_ms
        header = {
            "Scanner name": self.crystals.scanner.name,
            "Data filename": self.data_path(path).name,
            "Number of events": self.events,
            "Data mode": "list-mode",
            "Data type": "PET",
            "Start time (s)": first_ms / MS_PER_S,
            "Duration (s)": (end_ms - first_ms) / MS_PER_S,
            "TOF information flag": 1,
            "TOF resolution (ps)": f"{self.tof_fwhm_ps:.2f}",
            "List TOF measurement range (ps)": max(2 * math.ceil(self._widest_ps), tof_range_ps(config)),
            **{f"{flag} correction flag": 1 for flag in self._flags},
        }
        staged[path].write_text(_lines(header))
        staged[_scanner_file(path, config, ".hscan")].write_text(_lines(self._scanner_header()))
        self.write_lut(_scanner_file(path, config, ".lut"))
        super().finish(record)

    def _scanner_header(self) -> dict[str, object]:
        scanner = self.crystals.scanner
        config = self.target.config
        voxel_mm = config.reconstruct.voxel_mm
        across, _, along = Grid.covering(config.fov, voxel_mm).shape
        return {
            "scanner name": scanner.name,
            "modality": "PET",
            "description": "written by mplor",
            "number of elements": len(self.crystals.centre_mm),
            "number of layers": 1,
            "number of crystals in layer": len(self.crystals.centre_mm),
            "crystals size trans": scanner.crystal_mm[0],
            "crystals size axial": scanner.crystal_mm[1],
            "crystals size depth": scanner.crystal_mm[2],
            "voxels number transaxial": across,
            "voxels number axial": along,
            "field of view transaxial": across * voxel_mm,
            "field of view axial": along * voxel_mm,
        }


class CorrectedCastorWriter(CastorWriter):
    """The record's job must say at what `lor_depth_mm` in the crystals the LORs end."""

    _event = np.dtype([_EVENT.descr[0], *((name, "<f4") for name in CORRECTIONS), *_EVENT.descr[1:]])
    _flags = ("Attenuation", "Scatter", "Random", "Normalization")

    def _scanner_header(self) -> dict[str, object]:
        return super()._scanner_header() | {"mean depth of interaction": self.target.record.job["lor_depth_mm"]}

    @staticmethod
    def sensitivity_files(path: Path) -> list[Path]:
        return [path.with_name(f"{path.stem}_sensitivity{suffix}") for suffix in (".hdr", ".img")]

    @staticmethod
    def write_sensitivity(staged: Mapping[Path, Path], image: np.ndarray, grid: Grid, record: Record) -> None:
        """As Interfile, with x fastest."""
        header_path, values_path = staged
        header: dict[str, object] = {"!INTERFILE": "", "!imaging modality": "PET"}
        header |= {"!name of data file": values_path.name, "!total number of images": image.shape[2]}
        header |= {"imagedata byte order": "LITTLEENDIAN", "!number format": "short float"}
        header |= {"!number of bytes per pixel": 4, "number of dimensions": 3}
        for axis, size in enumerate(image.shape, start=1):
            header |= {f"!matrix size [{axis}]": size, f"scaling factor (mm/pixel) [{axis}]": grid.voxel_mm}
        lines = (f"{key} := {value}\n" for key, value in (header | {"!END OF INTERFILE": ""}).items())
        staged[header_path].write_text("".join(lines))
        staged[values_path].write_bytes(image.astype("<f4").tobytes(order="F"))
