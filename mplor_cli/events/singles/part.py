"""A checked stretch of singles in GATE 9's names and units, whatever its format."""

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
from mplor_cli.io.record import Span
from mplor_cli.setup.config.schema import Input

#: The fingerprint covers the number of rows, and this many at each end.
_FINGERPRINT_ROWS = 2048
_MOST_MEV = 20.0
_LEAST_MEV = 0.005
UNCALIBRATED = (
    "its singles are uncalibrated, with a raw charge for an energy and each channel's own clock; run `mplor calibrate` "
    "and name its folder as input.calibration, or if they are calibrated, give their unit as input.units.energy"
)


@dataclass(frozen=True)
class Part:
    """All of a file's singles, or one acquisition of a file that mplor wrote."""

    label: str
    source: Source
    layout: Layout
    first_row: int
    rows: int
    fingerprint: str = ""
    span: Span | None = None
    #: Of a chunk that stands for some rows of a file: the first one's number there, which picks its noise.
    first_noise_row: int = 0

    @property
    def origin_s(self) -> float:
        """What its reader or an earlier step took off its times."""
        return self.span.origin_s if self.span else self.source.origin_s

    def read(self, raw: RawTable, names: Sequence[str], start: int, stop: int) -> Table:
        """Rows counted from the part's first. `raw` is the opened source."""
        columns = [self.layout[name] for name in names]
        values = raw.read([column.raw_name for column in columns], self.first_row + start, self.first_row + stop)
        table = {}
        with np.errstate(over="ignore", invalid="ignore"):
            for name, (raw_name, dtype, divisor, offset) in zip(names, columns, strict=True):
                column = values[raw_name] if divisor == 1 else np.divide(values[raw_name], divisor, dtype=np.float64)
                column = column - offset if offset else column
                table[name] = column.astype(dtype, copy=False)
                if column.dtype.kind == "f" and dtype.kind == "i" and (changed := table[name] != column).any():
                    row = int(np.argmax(changed))
                    raise InputError(
                        f"{self.label}: {raw_name} is {column[row]} in row {start + row}, but an id is a whole "
                        "number; mend it, or leave the branch out with input.keep"
                    )
        return table

    def clock_step_s(self, largest_s: float) -> float:
        """The smallest difference that the file can hold between times as large as this."""
        raw_name, _, divisor, _ = self.layout["time"]
        step = max(self.source.step_of(raw_name, largest_s * divisor), math.ulp(largest_s * divisor))
        return max(step / divisor, self.source.clock_step_s)


def refuse_raw(part: Part) -> None:
    if part.source.is_raw:
        raise InputError(f"{part.label}: {UNCALIBRATED}")


def are_valid(singles: Table) -> np.ndarray:
    """Which singles have a finite time, position and energy, the last not below zero."""
    valid = singles["energy"] >= 0
    for name in MEASURED:
        valid &= np.isfinite(singles[name])
    return np.asarray(valid)


def stretches_of(part: Part, names: Sequence[str], total_rows: int, count: int) -> list[Table]:
    """A sample: the valid singles of runs of adjacent rows, spread evenly. A small part is read whole."""
    size = min(part.rows, total_rows) if part.rows <= total_rows else total_rows // count
    starts = [0] if size == part.rows else np.linspace(0, part.rows - size, count).astype(np.int64).tolist()
    with closing(part.source.open()) as raw:
        tables = [part.read(raw, names, start, start + size) for start in starts]
    return [take(table, are_valid(table)) for table in tables]


def probe(path: Path, settings: Input, scratch: Path) -> list[Part]:
    """Check a file of singles without reading all of it. Text is the exception."""
    source = source_of(path, settings, scratch)
    where = f"{path}: the {source.description}"
    whole = part_of(str(path), source, Input() if source.record else settings, where)
    with closing(whole.source.open()) as raw:
        return [fingerprinted(part, raw) for part in _parts(whole, where)]


def part_of(label: str, source: Source, settings: Input, where: str) -> Part:
    source, settings = through_channels(source, settings, where)
    return Part(label, source, layout_of(source.dtypes, settings, where, source.units), 0, source.rows)


def _parts(whole: Part, where: str) -> list[Part]:
    source = whole.source
    parts = [whole]
    if source.record is not None:
        spans = source.record.acquisitions
        firsts = np.cumsum([0] + [span.singles for span in spans]).tolist()
        if firsts[-1] != source.rows:
            raise InputError(
                f"{where} has {source.rows:,} rows, but its record says {firsts[-1]:,}; "
                "join files with `mplor merge`, not hadd"
            )
        parts = [
            replace(whole, first_row=first, rows=span.singles, span=span)
            for first, span in zip(firsts, spans, strict=False)
        ]
    return parts


def fingerprinted(part: Part, raw: RawTable) -> Part:
    head = min(part.rows, _FINGERPRINT_ROWS)
    tail = max(head, part.rows - _FINGERPRINT_ROWS)
    ends = concat([part.read(raw, MEASURED, 0, head), part.read(raw, MEASURED, tail, part.rows)])
    digest = hashlib.sha256(str(part.rows).encode())
    for column in ends.values():
        digest.update(column.astype(column.dtype.newbyteorder("<")).tobytes())
    valid = take(ends, are_valid(ends))
    if rows(valid) and not part.source.is_raw:
        _check_units(valid, part.label)
    return replace(part, fingerprint=digest.hexdigest()[:16])


def _check_units(singles: Table, label: str) -> None:
    median_mev = float(np.median(singles["energy"].astype(np.float64)))
    if median_mev > _MOST_MEV:
        raise InputError(
            f"{label}: the median energy reads as {median_mev:.4g} MeV; "
            "if the file is in keV, set input.units.energy: keV"
        )
    if 0 < singles["energy"].max() < _LEAST_MEV:
        raise InputError(f"{label}: no energy reaches {_LEAST_MEV * 1e3:g} keV; check input.units.energy")
    if rows(singles) >= 100 and 0 < max(np.abs(singles[name]).max() for name in POSITION) < 2:
        raise InputError(
            f"{label}: every hit lies within 2 mm of the centre; if the file is in m, set input.units.position: m"
        )
