"""A `Part` is a file's singles, checked and read in GATE 9's names and units, whatever the file's format."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED, POSITION, Table, concat, rows, take
from mplor_cli.events.singles.channels.source import through_channels
from mplor_cli.events.singles.formats.choice import source_of
from mplor_cli.events.singles.formats.layouts import Layout, layout_of
from mplor_cli.events.singles.formats.source import RawTable, Source
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.setup.config.files import Input

#: The fingerprint covers the number of rows, and this many at each end.
_FINGERPRINT_ROWS = 2048
#: A median energy above this means that the unit is wrong.
_MOST_MEV = 20.0
#: A highest energy below this means that the unit is wrong.
_LEAST_MEV = 0.005
#: Hits whose coordinates are all smaller than this are in the wrong unit.
_SMALLEST_SCANNER_MM = 2
#: With fewer hits than this, the unit of their positions is not judged.
_LEAST_HITS_TO_JUDGE = 100
UNCALIBRATED = (
    "its singles are uncalibrated, with a raw charge for an energy and each channel's own clock; run `mplor calibrate` "
    "and name its folder as input.calibration, or if they are calibrated, give their unit as input.units.energy"
)


@dataclass(frozen=True)
class Part:
    """All of a file's singles, or one acquisition of a file that mplor wrote."""

    label: str  # names it in messages
    source: Source
    layout: Layout
    first_row: int  # in the source
    rows: int
    #: A digest of its content. It seeds the blur, and shows which files are copies.
    fingerprint: str = ""
    #: Its clock as an earlier step recorded it, if there was one.
    span: AcquisitionSpan | None = None
    #: For an array that stands for some rows of a file: the first one's number there, which picks its noise.
    first_noise_row: int = 0

    @property
    def origin_s(self) -> float:
        """The seconds that its reader or an earlier step took off its times."""
        return self.span.origin_s if self.span else self.source.origin_s

    def read(self, raw: RawTable, names: Sequence[str], start: int, stop: int) -> Table:
        """Some rows, counted from the part's first, in our names and units. `raw` is the opened source."""
        columns = [self.layout[name] for name in names]
        raw_table = raw.read([column.raw_name for column in columns], self.first_row + start, self.first_row + stop)
        table = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for name, column in zip(names, columns, strict=True):
                values = raw_table[column.raw_name]
                if column.divisor != 1:
                    values = np.divide(values, column.divisor, dtype=np.float64)
                if column.offset:
                    values = values - column.offset
                table[name] = values.astype(column.dtype, copy=False)
                if values.dtype.kind == "f" and column.dtype.kind == "i":
                    self._check_whole(column.raw_name, values, table[name], start)
        return table

    def _check_whole(self, raw_name: str, values: np.ndarray, whole: np.ndarray, start: int) -> None:
        """Refuse ids that the file holds as floats, if they changed on becoming whole numbers."""
        changed = whole != values
        if changed.any():
            row = int(np.argmax(changed))
            raise InputError(
                f"{self.label}: {raw_name} is {values[row]} in row {start + row}, but an id is a whole "
                "number; mend it, or leave the branch out with input.keep"
            )

    def clock_step_s(self, largest_s: float) -> float:
        """The smallest difference that the file can hold between times as large as this."""
        column = self.layout["time"]
        largest_raw = largest_s * column.divisor
        step_raw = max(self.source.step_of(column.raw_name, largest_raw), math.ulp(largest_raw))
        return max(step_raw / column.divisor, self.source.clock_step_s)


def refuse_raw(part: Part) -> None:
    """Refuse singles whose energies are uncalibrated charges."""
    if part.source.is_raw:
        raise InputError(f"{part.label}: {UNCALIBRATED}")


def are_valid(singles: Table) -> np.ndarray:
    """Which singles have a finite time, position and energy, the last not below zero."""
    valid = singles["energy"] >= 0
    for name in MEASURED:
        valid &= np.isfinite(singles[name])
    return np.asarray(valid)


def sample_of_part(part: Part, names: Sequence[str], total_rows: int, count: int) -> list[Table]:
    """A sample of a part: the valid singles in `count` stretches of adjacent rows, which are spread evenly.

    The stretches have up to `total_rows` together. A part with no more than that is read whole, as one stretch.
    """
    if part.rows <= total_rows:
        size = part.rows
        starts = [0]
    else:
        size = total_rows // count
        starts = np.linspace(0, part.rows - size, count).astype(np.int64).tolist()
    with closing(part.source.open()) as raw:
        tables = [part.read(raw, names, start, start + size) for start in starts]
    return [take(table, are_valid(table)) for table in tables]


def probe(path: Path, settings: Input, scratch: Path) -> list[Part]:
    """Check a file of singles, and return its parts. Only text and PETSIRD need to be read whole for that.

    `settings` do not apply to the columns of a file that mplor wrote.
    """
    source = source_of(path, settings, scratch)
    where = f"{path}: the {source.description}"
    whole = part_of(str(path), source, Input() if source.record else settings, where)
    with closing(whole.source.open()) as raw:
        return [fingerprinted(part, raw) for part in _parts(whole, where)]


def part_of(label: str, source: Source, settings: Input, where: str) -> Part:
    """All of a source's rows as one part, with no fingerprint yet. Channels are turned into positions."""
    source, settings = through_channels(source, settings, where)
    return Part(label, source, layout_of(source.dtypes, settings, where, source.units), 0, source.rows)


def _parts(whole: Part, where: str) -> list[Part]:
    """Split a file that mplor wrote into its acquisitions. Any other file is one part."""
    source = whole.source
    if source.record is None:
        return [whole]
    spans = source.record.acquisitions
    *first_rows, recorded_rows = np.cumsum([0] + [span.singles for span in spans]).tolist()
    if recorded_rows != source.rows:
        raise InputError(
            f"{where} has {source.rows:,} rows, but its record says {recorded_rows:,}; "
            "join files with `mplor merge`, not hadd"
        )
    return [
        replace(whole, first_row=first_row, rows=span.singles, span=span)
        for first_row, span in zip(first_rows, spans, strict=True)
    ]


def fingerprinted(part: Part, raw: RawTable) -> Part:
    """The part with its fingerprint. The rows that are read for that also serve to check its units."""
    head_stop = min(part.rows, _FINGERPRINT_ROWS)
    tail_start = max(head_stop, part.rows - _FINGERPRINT_ROWS)
    ends = concat([part.read(raw, MEASURED, 0, head_stop), part.read(raw, MEASURED, tail_start, part.rows)])
    digest = hashlib.sha256(str(part.rows).encode())
    for column in ends.values():
        digest.update(column.astype(column.dtype.newbyteorder("<")).tobytes())
    valid = take(ends, are_valid(ends))
    if rows(valid) and not part.source.is_raw:
        _check_units(valid, part.label)
    return replace(part, fingerprint=digest.hexdigest()[:16])


def _check_units(singles: Table, label: str) -> None:
    """Refuse singles whose energies or positions are far from those of any PET scan."""
    median_mev = float(np.median(singles["energy"].astype(np.float64)))
    if median_mev > _MOST_MEV:
        raise InputError(
            f"{label}: the median energy reads as {median_mev:.4g} MeV; "
            "if the file is in keV, set input.units.energy: keV"
        )
    if 0 < singles["energy"].max() < _LEAST_MEV:
        raise InputError(f"{label}: no energy reaches {_LEAST_MEV * 1e3:g} keV; check input.units.energy")
    reach_mm = max(np.abs(singles[name]).max() for name in POSITION)
    if rows(singles) >= _LEAST_HITS_TO_JUDGE and 0 < reach_mm < _SMALLEST_SCANNER_MM:
        raise InputError(
            f"{label}: every hit lies within 2 mm of the centre; if the file is in m, set input.units.position: m"
        )
