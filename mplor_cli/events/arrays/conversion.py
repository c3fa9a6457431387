"""Between tables and awkward arrays, whose `attrs` hold what a file's record would."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import Table, rows, take
from mplor_cli.events.singles.acquisitions import Acquisition, Singles, common_columns
from mplor_cli.events.singles.formats.source import MemoryTable, Source
from mplor_cli.events.singles.part import Part, fingerprinted, part_of
from mplor_cli.io.record import Record, Span
from mplor_cli.setup.config.schema import Config, Input, Resolution

if TYPE_CHECKING:
    import awkward as ak

LABEL = "the array"
_RECORD = "mplor_record"
_STRETCHES = "mplor_stretches"
_DIGEST = "mplor_digest"
#: awkward joins the `attrs` of arrays that it joins. So keys that differ between them show a mixture.
_FROM = "mplor_from_"
_BLUR = "mplor_blur_"


class Stretch(NamedTuple):
    """Adjacent rows of one file. With these, an array gets the noise that its file would."""

    input_id: int
    fingerprint: str
    first_row: int
    rows: int


def _digest(table: Table) -> str:
    return hashlib.sha256(np.ascontiguousarray(table["time"]).data).hexdigest()[:16]


def array_of(
    table: Table,
    record: Record | None,
    stretches: Sequence[Stretch] = (),
    sizes: np.ndarray | None = None,
    origins: Mapping[str, int] | None = None,
) -> "ak.Array":
    """Records, or with `sizes` lists of them."""
    import awkward as ak

    attrs: dict[str, Any] = {_RECORD: replace(record, inputs=[], acquisitions=[]).to_json()} if record else {}
    attrs |= origins or {}
    if record and record.resolution_applied:
        attrs[_BLUR + digest_of(record.resolution_applied)] = str(Resolution(**record.resolution_applied))
    if stretches:
        attrs |= {_STRETCHES: [list(one) for one in stretches], _DIGEST: _digest(table)}
    records = ak.zip(table)
    return ak.Array(records if sizes is None else ak.unflatten(records, sizes), attrs=attrs)


def checked_array(given: Any, depth: int, expected: str) -> "ak.Array":
    import awkward as ak

    try:
        array = given if isinstance(given, ak.Array) else ak.Array(given)
    except (TypeError, ValueError):
        array = None
    if array is None or not array.fields or array.ndim != depth:
        found = type(given).__name__ if array is None or not array.fields else str(array.type)[:60]
        raise InputError(f"expected {expected}, but got {found}")
    return array


def origin(number: int, parts: Sequence[Part]) -> dict[str, int]:
    """The mark of an acquisition."""
    return {_FROM + digest_of(number, [(os.path.realpath(part.label), part.fingerprint) for part in parts]): number}


def origins_of(array: Any) -> dict[str, int]:
    return {key: number for key, number in getattr(array, "attrs", {}).items() if key.startswith(_FROM)}


def record_of(array: "ak.Array") -> Record | None:
    if len(blurs := [text for key, text in array.attrs.items() if key.startswith(_BLUR)]) > 1:
        warn(
            f"{LABEL} was joined from differently blurred ones ({'; '.join(blurs)}); take them through this step apart"
        )
    return Record.from_json(array.attrs[_RECORD], Path(LABEL)) if _RECORD in array.attrs else None


def table_of(array: "ak.Array") -> Table:
    """The fields that hold one number for each record. As in a file, any other is left out."""
    import awkward as ak

    table = {}
    for name in array.fields:
        column = array[name]
        if column.ndim == 1 and not column.fields and not ak.parameters(column).get("__array__"):
            try:
                table[name] = ak.to_numpy(column, allow_missing=False)
            except ValueError as error:
                raise InputError(f"{LABEL}: {name} has missing values; take them out with ak.drop_none") from error
    return {name: column for name, column in table.items() if column.dtype.kind in "biuf"}


def _part(table: Table, config: Config, record: Record | None, number: int) -> Part:
    """Rows with an `inputID` were read by mplor, and so have its names, units, axes and clock already."""
    dtypes = {name: column.dtype for name, column in table.items()}
    is_ours = "inputID" in table
    source = Source("array", partial(MemoryTable, table), rows(table), dtypes, record=record)
    label = f"{LABEL}'s input {number}" if number else LABEL
    part = part_of(label, source, Input() if is_ours else config.input, LABEL)
    return fingerprinted(replace(part, span=Span(number, 0.0, 0.0) if is_ours else None), part.source.open())


def singles_of(given: Any, config: Config, groups: bool) -> Singles:
    """An array as a step reads it. For the blur, one that is still as it was read stands for its files' rows."""
    array = checked_array(given, 1, "an array of singles, as `read` gives")
    table = table_of(array)
    record = record_of(array)
    numbers = np.unique(table.get("inputID", [])).tolist()
    origins = list(origins_of(array).values())
    if groups and len(numbers) <= len(set(origins)) < len(origins):
        warn(
            f"{LABEL} was joined from files that were read apart, so singles of different jobs pair as false randoms; "
            "name them all in one `read`, or join them after `group`"
        )
    found: list[tuple[int, Part]] = []
    if not groups and "time" in table and array.attrs.get(_DIGEST) == _digest(table):
        start = 0
        for number, fingerprint, first_row, count in array.attrs[_STRETCHES]:
            part = _part(take(table, slice(start, start + count)), config, record, number)
            found.append((number, replace(part, fingerprint=fingerprint, first_noise_row=first_row)))
            start += count
    elif len(numbers) > 1:
        found = [(n, _part(take(table, table["inputID"] == n), config, record, n)) for n in numbers]
    else:
        found = [(n, _part(table, config, record, n)) for n in numbers or [0]]
    parts = [part for _, part in found]
    acquisitions = [Acquisition(number, partial(list, [part]), part.rows) for number, part in found]
    return Singles(acquisitions, common_columns(parts, config, groups, not groups), [], record, parts=parts)
