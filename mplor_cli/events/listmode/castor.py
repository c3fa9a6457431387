"""Write list-mode data for CASToR 3.1: a text header, packed events, and the scanner's header and look-up table."""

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
    """The path of one of the scanner's files, which go into a folder beside the output."""
    return path.with_name(f"{path.stem}_castor") / "scanner" / (config.need_scanner("CASToR").name + suffix)


def _header_text(entries: dict[str, object]) -> str:
    return "".join(f"{key}: {value}\n" for key, value in entries.items())


class CastorWriter(CrystalWriter):
    """Writes a .Cdh header, a .Cdf of events, and the scanner's .hscan and .lut."""

    suffix = ".Cdh"
    _event = _EVENT
    _widest_ps = 0.0  # the largest |t1 - t2| so far
    _flags: tuple[str, ...] = ()  # the corrections that the events carry, as the header names them

    @classmethod
    def data_path(cls, path: Path) -> Path:
        """The .Cdf file, which gets the events."""
        return path.with_suffix(".Cdf")

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The files beside the header. A name or a TOF resolution that CASToR cannot use is refused here."""
        if set(path.name) & set(" \t\n:#,"):
            raise ConfigError(f"{path}: CASToR cannot read a name with a space, colon, comma or #; choose another")
        if config.has_tof and not config.resolution.typical_time_fwhm_ps:
            raise ConfigError(f"{path}: CASToR refuses a TOF resolution of 0; set resolution.time_fwhm_ps above it")
        return [
            *super().companions(path, config),
            cls.data_path(path),
            _scanner_file(path, config, ".hscan"),
            _scanner_file(path, config, ".lut"),
        ]

    def encode(self, table: Table) -> np.ndarray:
        """The events as CASToR's records."""
        records = self.pair_records(table, self._event)
        if self.target.config.has_tof:
            self._widest_ps = max(self._widest_ps, float(np.abs(records["tof_ps"]).max(initial=0)))
        return records

    def finish(self, record: Record) -> None:
        """Write the header and the scanner's files, and finish the output."""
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
            **self._tof_header(),
            **{f"{flag} correction flag": 1 for flag in self._flags},
        }
        staged[path].write_text(_header_text(header))
        staged[_scanner_file(path, config, ".hscan")].write_text(_header_text(self._scanner_header()))
        self.write_lut(_scanner_file(path, config, ".lut"))
        super().finish(record)

    def _tof_header(self) -> dict[str, object]:
        """The header's entries on TOF."""
        if self.tof_fwhm_ps is None:
            return {"TOF information flag": 0}
        return {
            "TOF information flag": 1,
            "TOF resolution (ps)": f"{self.tof_fwhm_ps:.2f}",
            "List TOF measurement range (ps)": max(2 * math.ceil(self._widest_ps), tof_range_ps(self.target.config)),
        }

    def _scanner_header(self) -> dict[str, object]:
        """The entries of the .hscan file: the crystals, and an image grid that covers the FOV."""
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
    """Writes CASToR's format with each event's attenuation, scatter, randoms and normalisation.

    The record's job must say at what `lor_depth_mm` in the crystals the LORs end.
    """

    # The corrections stand between the time and the other fields.
    _event = np.dtype([_EVENT.descr[0], *((name, "<f4") for name in CORRECTIONS), *_EVENT.descr[1:]])
    _flags = ("Attenuation", "Scatter", "Random", "Normalization")

    def _scanner_header(self) -> dict[str, object]:
        return super()._scanner_header() | {"mean depth of interaction": self.target.record.job["lor_depth_mm"]}

    @staticmethod
    def sensitivity_files(path: Path) -> list[Path]:
        """The paths of the sensitivity image's header and values, for an output of this name."""
        return [path.with_name(f"{path.stem}_sensitivity{suffix}") for suffix in (".hdr", ".img")]

    @staticmethod
    def write_sensitivity(staged: Mapping[Path, Path], image: np.ndarray, grid: Grid, record: Record) -> None:
        """Write the (x, y, z) sensitivity image as Interfile, with x fastest.

        `staged` gives the temporary file for each of the `sensitivity_files`, in their order.
        """
        header_path, values_path = staged
        header: dict[str, object] = {
            "!INTERFILE": "",
            "!imaging modality": "PET",
            "!name of data file": values_path.name,
            "!total number of images": image.shape[2],
            "imagedata byte order": "LITTLEENDIAN",
            "!number format": "short float",
            "!number of bytes per pixel": 4,
            "number of dimensions": 3,
        }
        for axis, size in enumerate(image.shape, start=1):
            header[f"!matrix size [{axis}]"] = size
            header[f"scaling factor (mm/pixel) [{axis}]"] = grid.voxel_mm
        header["!END OF INTERFILE"] = ""
        staged[header_path].write_text("".join(f"{key} := {value}\n" for key, value in header.items()))
        staged[values_path].write_bytes(image.astype("<f4").tobytes(order="F"))
