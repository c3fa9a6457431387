"""What the list-mode writers share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from mplor_cli.base.errors import MplorError, warn
from mplor_cli.base.tables import COINCIDENCES, POSITION, Table, earliest_time_s, rows, vectors
from mplor_cli.base.units import MS_PER_S, PS_PER_NS, PS_PER_S, pair_fwhm_ps
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.record import NO_CLOCK, Record, sidecar_of
from mplor_cli.physics.crystals import MOST_FAR_SHARE, far_mm
from mplor_cli.setup.config.schema import Config

_EARLY_VERDICT_HITS = 10_000
_MANY_EVENTS = 100
#: The columns of a corrected export, in CASToR's order. The rates are per second, and the scatter's also per mm of TOF.
CORRECTIONS = ACF, SCATTER, RANDOMS, NORMALIZATION = "acf", "scatter_rate", "randoms_rate", "normalization"


@dataclass(frozen=True)
class Target:
    """Where and what to write. `record` grows as the events arrive."""

    path: Path
    staged: Mapping[Path, Path]  # the temporary file for each of the format's files
    config: Config
    record: Record


def first_minus_second_ps(table: Table) -> np.ndarray:
    """t1 - t2. Positive means that the annihilation was nearer photon 2's hit."""
    return np.asarray((table["time1"] - table["time2"]) * PS_PER_S)


def tof_range_ps(config: Config) -> int:
    """From the least to the greatest time difference that the window lets pass."""
    return 2 * math.ceil(config.coincide.window_ns * PS_PER_NS)


class Writer:
    """A format of packed records, with the record in a JSON file beside it."""

    suffix: ClassVar[str]

    def __init__(self, target: Target) -> None:
        self.target = target
        self.events = 0
        self.file = target.staged[self.data_path(target.path)].open("wb")

    @classmethod
    def data_path(cls, path: Path) -> Path:
        return path

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The other files that it writes. Refuses a config that the format cannot do with."""
        return [sidecar_of(path)]

    def encode(self, table: Table) -> np.ndarray:
        raise AssertionError("each format encodes its own records")

    def write(self, tree: str, table: Table) -> None:
        if tree == COINCIDENCES:
            self.file.write(self.encode(table).tobytes())
            self.events += rows(table)

    @property
    def tof_fwhm_ps(self) -> float:
        return pair_fwhm_ps(self.target.config.resolution.typical_time_fwhm_ps)

    def notes(self) -> dict[str, Any]:
        """What a reader needs to know beside the record."""
        path = self.target.path
        sizes = {
            name.relative_to(path.parent).as_posix(): staged.stat().st_size
            for name, staged in self.target.staged.items()
            if name != sidecar_of(path)
        }
        return {"events": self.events, "tof_fwhm_ps": self.tof_fwhm_ps, "file_bytes": sizes}

    def finish(self, record: Record) -> None:
        self.file.close()
        self.target.staged[sidecar_of(self.target.path)].write_text(record.to_json(**self.notes()))

    def close(self) -> None:
        self.file.close()


class CrystalWriter(Writer):
    """A format that names crystals, and times its events in ms on one clock."""

    def __init__(self, target: Target) -> None:
        self.crystals = load_crystals(target.config.need_scanner("this format"))
        self._far_mm = far_mm(target.config.resolution)
        self._hits = self._far_hits = 0
        #: For each acquisition, the middles of its pauses, and what to add to the times between them.
        self._offsets_s: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.start_s = self.stop_s = 0.0
        super().__init__(target)

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        config.need_scanner(f"the {cls.suffix} format names crystals, so it")
        return super().companions(path, config)

    def crystal_ids(self, table: Table, photon: int) -> np.ndarray:
        crystal, outside_mm = self.crystals.locate(vectors(table, POSITION, photon))
        self._hits += len(crystal)
        self._far_hits += int(np.count_nonzero(outside_mm > self._far_mm))
        if self._hits > _EARLY_VERDICT_HITS and self._far_hits > self._hits / 2:
            self._check_scanner()
        return crystal

    def _check_scanner(self) -> None:
        found = (
            f"{self.target.path}: {self._far_hits:,} of {self._hits:,} hits lie more than {self._far_mm:g} mm "
            f"from every crystal of the scanner {self.crystals.scanner.name}"
        )
        if self._far_hits > MOST_FAR_SHARE * self._hits:
            raise MplorError(
                f"{found}, so it is the wrong scanner; describe the one that made the data under `scanner`"
            )
        if self._far_hits:
            warn(f"{found}; they were given to the nearest")

    def _extend_clock(self) -> None:
        """The clock runs only while the scanner counts: each acquisition follows the last, and pauses are cut out."""
        for span in self.target.record.acquisitions[len(self._offsets_s) :]:
            if not self._offsets_s:
                self.start_s = self.stop_s = max(span.start_s, 0.0)
            starts_s, stops_s = np.reshape(span.pauses_s, (-1, 2)).T
            paused_s = np.concatenate([[0], np.cumsum(stops_s - starts_s)])
            self._offsets_s[span.inputID] = (starts_s + stops_s) / 2, self.stop_s - span.start_s - paused_s
            self.stop_s += span.seconds
        if self.stop_s * MS_PER_S >= 2**32 - 1:
            raise MplorError(
                f"{self.target.path}: this format's clock ends after 49 days, and the data's does not; write .root"
            )

    @property
    def span_ms(self) -> tuple[int, int]:
        """The first millisecond with events, and the one after the last."""
        self._extend_clock()
        first = math.floor(self.start_s * MS_PER_S)
        return first, max(math.ceil(self.stop_s * MS_PER_S), first + 1)

    def time_ms(self, table: Table) -> np.ndarray:
        first, end = self.span_ms
        time_s = earliest_time_s(table)
        for input_id in np.unique(table["inputID"]).tolist():
            own = table["inputID"] == input_id
            (middles_s, offsets_s) = self._offsets_s[input_id]
            time_s[own] += offsets_s[np.searchsorted(middles_s, time_s[own])]
        return np.clip(np.floor(time_s * MS_PER_S), first, end - 1).astype(np.uint32)

    def pair_records(self, table: Table, dtype: np.dtype) -> np.ndarray:
        """Records with the fields time_ms, tof_ps (t1 - t2), crystal1 and crystal2, in `dtype`'s order.

        Any field that is named after a correction is copied from the table.
        """
        records = np.empty(rows(table), dtype)
        for name in set(CORRECTIONS) & set(dtype.names or ()):
            records[name] = table[name]
        records["time_ms"] = self.time_ms(table)
        records["tof_ps"] = first_minus_second_ps(table)
        records["crystal1"] = self.crystal_ids(table, 1)
        records["crystal2"] = self.crystal_ids(table, 2)
        return records

    def write_lut(self, path: Path, order: np.ndarray | slice = slice(None), deeper_mm: float = 0.0) -> None:
        crystals = self.crystals
        table = np.hstack([crystals.centre_mm + deeper_mm * crystals.outward, crystals.outward])[order]
        self.target.staged[path].write_bytes(table.astype("<f4").tobytes())

    def finish(self, record: Record) -> None:
        self._check_scanner()
        if self.events >= _MANY_EVENTS and not record.has_clock:
            warn(
                f"{self.target.path}: {NO_CLOCK}, so the duration in this file means nothing; give the source an "
                "activity"
            )
        super().finish(record)
