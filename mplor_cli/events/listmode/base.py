"""The base classes of the list-mode writers: one for any packed format, and one for formats that name crystals."""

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
from mplor_cli.physics.crystals import MOST_FAR_SHARE, most_outside_mm
from mplor_cli.setup.config.schema import Config

#: After this many hits, a scanner that most of them miss is refused at once, and not only at the end.
_EARLY_VERDICT_HITS = 10_000
#: A file with fewer events than this gets no warning about a clock that never advanced.
_MANY_EVENTS = 100

#: The column with the attenuation correction factor.
ACF = "acf"
#: The column with the rate of scatter, per second and per mm of TOF.
SCATTER = "scatter_rate"
#: The column with the rate of randoms, per second.
RANDOMS = "randoms_rate"
#: The column with the normalisation factor.
NORMALIZATION = "normalization"
#: The columns of a corrected export, in CASToR's order.
CORRECTIONS = (ACF, SCATTER, RANDOMS, NORMALIZATION)


@dataclass(frozen=True)
class Target:
    """Where and what to write. `record` grows as the events arrive."""

    path: Path
    staged: Mapping[Path, Path]  # the temporary file for each of the format's files
    config: Config
    record: Record


def first_minus_second_ps(table: Table) -> np.ndarray:
    """Each event's time difference, t1 - t2. Positive means that the annihilation was nearer photon 2's hit."""
    return np.asarray((table["time1"] - table["time2"]) * PS_PER_S)


def tof_range_ps(config: Config) -> int:
    """The full width of the time differences that the coincidence window lets pass, from the least to the greatest."""
    return 2 * math.ceil(config.coincide.window_ns * PS_PER_NS)


class Writer:
    """The base of the formats that pack each event into a binary record. mplor's record goes in a JSON file beside it.

    A format gives its `suffix`, and `encode`. The caller uses `write` for each table, and then `finish`.
    """

    suffix: ClassVar[str]

    def __init__(self, target: Target) -> None:
        self.target = target
        self.events = 0
        self.file = target.staged[self.data_path(target.path)].open("wb")

    @classmethod
    def data_path(cls, path: Path) -> Path:
        """The file that gets the events, for an output of this name."""
        return path

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The other files that the format writes beside `path`. A config that it cannot work with is refused here."""
        return [sidecar_of(path)]

    def encode(self, table: Table) -> np.ndarray:
        """Turn a table of events into the array whose bytes go into the file."""
        raise AssertionError("each format encodes its own records")

    def write(self, tree: str, table: Table) -> None:
        """Append a table's events to the file. Tables of any tree but `Coincidences` are ignored."""
        if tree == COINCIDENCES:
            self.file.write(self.encode(table).tobytes())
            self.events += rows(table)

    @property
    def tof_fwhm_ps(self) -> float | None:
        """The typical FWHM of a pair's time difference, or None if there is no TOF."""
        config = self.target.config
        return pair_fwhm_ps(config.resolution.typical_time_fwhm_ps) if config.has_tof else None

    def notes(self) -> dict[str, Any]:
        """The keys that the JSON file has beside the record: the count of events, the TOF FWHM and the files' sizes."""
        path = self.target.path
        sizes = {
            name.relative_to(path.parent).as_posix(): staged.stat().st_size
            for name, staged in self.target.staged.items()
            if name != sidecar_of(path)
        }
        return {"events": self.events, "tof_fwhm_ps": self.tof_fwhm_ps, "file_bytes": sizes}

    def finish(self, record: Record) -> None:
        """Close the file of events, and write the JSON file. A format must have written its other files by then."""
        self.file.close()
        self.target.staged[sidecar_of(self.target.path)].write_text(record.to_json(**self.notes()))

    def close(self) -> None:
        """Release the file of events. The output is complete only if `finish` was called."""
        self.file.close()


class CrystalWriter(Writer):
    """The base of the formats that give each hit as a crystal's id, and time their events in ms on one clock."""

    def __init__(self, target: Target) -> None:
        self.crystals = load_crystals(target.config.need_scanner("this format"))
        self._far_mm = most_outside_mm(target.config.resolution)
        self._hits = 0
        self._far_hits = 0  # those that lie more than `_far_mm` outside every crystal
        #: For each acquisition, the middles of its pauses, and what to add to the times between them.
        self._offsets_s: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        #: The start and the end of the output's clock, over the acquisitions so far.
        self.start_s = 0.0
        self.stop_s = 0.0
        super().__init__(target)

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The other files that the format writes. A config with no scanner is refused here."""
        config.need_scanner(f"the {cls.suffix} format names crystals, so it")
        return super().companions(path, config)

    def crystal_ids(self, table: Table, photon: int) -> np.ndarray:
        """For each event, the id of the crystal nearest to the hit of photon 1, 2 or 3. Far hits are counted."""
        crystal, outside_mm = self.crystals.locate(vectors(table, POSITION, photon))
        self._hits += len(crystal)
        self._far_hits += int(np.count_nonzero(outside_mm > self._far_mm))
        if self._hits > _EARLY_VERDICT_HITS and self._far_hits > self._hits / 2:
            self._check_scanner()
        return crystal

    def _check_scanner(self) -> None:
        """Refuse the scanner if too many hits lie far from its crystals, and warn if any do."""
        finding = (
            f"{self.target.path}: {self._far_hits:,} of {self._hits:,} hits lie more than {self._far_mm:g} mm "
            f"from every crystal of the scanner {self.crystals.scanner.name}"
        )
        if self._far_hits > MOST_FAR_SHARE * self._hits:
            raise MplorError(
                f"{finding}, so it is the wrong scanner; describe the one that made the data under `scanner`"
            )
        if self._far_hits:
            warn(f"{finding}; they were given to the nearest")

    def _extend_clock(self) -> None:
        """Add the acquisitions that are new in the record to the output's clock.

        That clock runs only while the scanner counts: each acquisition follows the last, and pauses are cut out.
        """
        for span in self.target.record.acquisitions[len(self._offsets_s) :]:
            if not self._offsets_s:
                self.start_s = self.stop_s = max(span.start_s, 0.0)
            starts_s, stops_s = np.reshape(span.pauses_s, (-1, 2)).T
            paused_s = np.concatenate([[0], np.cumsum(stops_s - starts_s)])
            middles_s = (starts_s + stops_s) / 2
            offsets_s = self.stop_s - span.start_s - paused_s
            self._offsets_s[span.inputID] = (middles_s, offsets_s)
            self.stop_s += span.seconds
        if self.stop_s * MS_PER_S >= 2**32 - 1:  # the times are uint32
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
        """The time of each event's earliest photon on the output's clock, in whole ms as uint32."""
        first_ms, end_ms = self.span_ms
        time_s = earliest_time_s(table)
        for input_id in np.unique(table["inputID"]).tolist():
            in_acquisition = table["inputID"] == input_id
            middles_s, offsets_s = self._offsets_s[input_id]
            pauses_before = np.searchsorted(middles_s, time_s[in_acquisition])
            time_s[in_acquisition] += offsets_s[pauses_before]
        return np.clip(np.floor(time_s * MS_PER_S), first_ms, end_ms - 1).astype(np.uint32)

    def pair_records(self, table: Table, dtype: np.dtype) -> np.ndarray:
        """Pack events into records of `dtype`, which has the fields time_ms, tof_ps (t1 - t2), crystal1 and crystal2.

        Any field that is named after a correction is copied from the table. With no TOF, that field is left out.
        """
        has_tof = self.target.config.has_tof
        if not has_tof:
            dtype = np.dtype([field for field in dtype.descr if field[0] != "tof_ps"])
        records = np.empty(rows(table), dtype)
        for name in set(CORRECTIONS) & set(dtype.names or ()):
            records[name] = table[name]
        records["time_ms"] = self.time_ms(table)
        if has_tof:
            records["tof_ps"] = first_minus_second_ps(table)
        records["crystal1"] = self.crystal_ids(table, 1)
        records["crystal2"] = self.crystal_ids(table, 2)
        return records

    def write_lut(self, path: Path, order: np.ndarray | slice = slice(None), deeper_mm: float = 0.0) -> None:
        """Write the look-up table: for each crystal, in `order`, its x, y, z in mm and its outward vector, as float32.

        The points lie `deeper_mm` behind the crystals' centres.
        """
        crystals = self.crystals
        points_mm = crystals.centre_mm + deeper_mm * crystals.outward
        table = np.hstack([points_mm, crystals.outward])[order]
        self.target.staged[path].write_bytes(table.astype("<f4").tobytes())

    def finish(self, record: Record) -> None:
        """Check that the hits fit the scanner and that the clock advanced, and then finish the output."""
        self._check_scanner()
        if self.events >= _MANY_EVENTS and not record.has_clock:
            warn(
                f"{self.target.path}: {NO_CLOCK}, so the duration in this file means nothing; give the source an "
                "activity"
            )
        super().finish(record)
