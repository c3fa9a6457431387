"""Convert between mplor's tables and awkward arrays. An array's `attrs` hold what a file's record would."""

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
from mplor_cli.io.record import AcquisitionSpan, Record
from mplor_cli.setup.config.files import Input
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config

if TYPE_CHECKING:
    import awkward as ak

#: What messages call an array, in place of a file's name.
LABEL = "the array"

# The keys of an array's `attrs`:

#: The record, as JSON.
_RECORD = "mplor_record"
#: Which rows of which files the array was read from, as a list of `FileRows`.
_STRETCHES = "mplor_stretches"
#: The digest of its times when it was read. While that still fits, so do the stretches.
_DIGEST = "mplor_digest"

# awkward joins the `attrs` of arrays that it joins. These two keys end in a digest, so that a mixture has several.

#: The start of a key for each acquisition that the array is from. Its value is the acquisition's number.
_FROM = "mplor_from_"
#: The start of a key for the blur that was applied. Its value describes the blur.
_BLUR = "mplor_blur_"


class FileRows(NamedTuple):
    """Adjacent rows of one file that an array holds. With these, the array gets the noise that its file would."""

    input_id: int
    fingerprint: str
    first_row: int
    rows: int


def _digest_of_times(table: Table) -> str:
    return hashlib.sha256(np.ascontiguousarray(table["time"]).data).hexdigest()[:16]


def array_of(
    table: Table,
    record: Record | None,
    stretches: Sequence[FileRows] = (),
    sizes: np.ndarray | None = None,
    origins: Mapping[str, int] | None = None,
) -> "ak.Array":
    """A table as an awkward array, with a record for each row. With `sizes` it holds lists of that many records.

    The `record`, the `stretches` and the marks in `origins` go into its `attrs`.
    """
    import awkward as ak

    attrs: dict[str, Any] = {}
    if record:
        attrs[_RECORD] = replace(record, inputs=[], acquisitions=[]).to_json()
    if origins:
        attrs.update(origins)
    if record and record.resolution_applied:
        attrs[_BLUR + digest_of(record.resolution_applied)] = str(Resolution(**record.resolution_applied))
    if stretches:
        attrs |= {_STRETCHES: [list(stretch) for stretch in stretches], _DIGEST: _digest_of_times(table)}
    records = ak.zip(table)
    return ak.Array(records if sizes is None else ak.unflatten(records, sizes), attrs=attrs)


def checked_array(given: Any, depth: int, expected: str) -> "ak.Array":
    """A user's argument as an awkward array of records, `depth` levels deep. Anything else is refused.

    `expected` describes such an array, for the message.
    """
    import awkward as ak

    try:
        array = given if isinstance(given, ak.Array) else ak.Array(given)
    except (TypeError, ValueError):
        array = None
    if array is None or not array.fields or array.ndim != depth:
        given_type = type(given).__name__ if array is None or not array.fields else str(array.type)[:60]
        raise InputError(f"expected {expected}, but got {given_type}")
    return array


def origin(number: int, parts: Sequence[Part]) -> dict[str, int]:
    """The entry of `attrs` that marks an array as coming from this acquisition."""
    files = [(os.path.realpath(part.label), part.fingerprint) for part in parts]
    return {_FROM + digest_of(number, files): number}


def origins_of(array: Any) -> dict[str, int]:
    """The entries of an array's `attrs` that mark the acquisitions it came from."""
    return {key: number for key, number in getattr(array, "attrs", {}).items() if key.startswith(_FROM)}


def record_of(array: "ak.Array") -> Record | None:
    """The record that an array carries, if any. Warns if the array was joined from differently blurred ones."""
    blurs = [text for key, text in array.attrs.items() if key.startswith(_BLUR)]
    if len(blurs) > 1:
        warn(
            f"{LABEL} was joined from differently blurred ones ({'; '.join(blurs)}); take them through this step apart"
        )
    return Record.from_json(array.attrs[_RECORD], Path(LABEL)) if _RECORD in array.attrs else None


def table_of(array: "ak.Array") -> Table:
    """An array's fields as a table. As in a file, a field is left out unless it holds one number for each record."""
    import awkward as ak

    table = {}
    for name in array.fields:
        column = array[name]
        # awkward marks strings and other special arrays with the parameter __array__.
        if column.ndim == 1 and not column.fields and not ak.parameters(column).get("__array__"):
            try:
                table[name] = ak.to_numpy(column, allow_missing=False)
            except ValueError as error:
                raise InputError(f"{LABEL}: {name} has missing values; take them out with ak.drop_none") from error
    return {name: column for name, column in table.items() if column.dtype.kind in "biuf"}


def _part(table: Table, config: Config, record: Record | None, number: int) -> Part:
    """A table as the part of the acquisition with this number.

    Rows with an `inputID` were read by mplor. They have its names, units, axes and clock already, so the config's
    `input` section does not apply to them.
    """
    dtypes = {name: column.dtype for name, column in table.items()}
    was_read_by_mplor = "inputID" in table
    source = Source("array", partial(MemoryTable, table), rows(table), dtypes, record=record)
    label = f"{LABEL}'s input {number}" if number else LABEL
    part = part_of(label, source, Input() if was_read_by_mplor else config.input, LABEL)
    span = AcquisitionSpan(number, 0.0, 0.0) if was_read_by_mplor else None
    return fingerprinted(replace(part, span=span), part.source.open())


def _parts_as_read(
    table: Table, stretches: Sequence[Sequence[Any]], config: Config, record: Record | None
) -> list[tuple[int, Part]]:
    """A part for each stretch of an unchanged array, with its `inputID`. Each gets the noise of its file's rows."""
    numbered_parts = []
    start = 0
    for number, fingerprint, first_row, count in stretches:
        part = _part(take(table, slice(start, start + count)), config, record, number)
        numbered_parts.append((number, replace(part, fingerprint=fingerprint, first_noise_row=first_row)))
        start += count
    return numbered_parts


def singles_of(given: Any, config: Config, groups: bool) -> Singles:
    """A user's array as the input of a step, which groups if `groups` is set and else blurs.

    Each `inputID` is an acquisition. For the blur, an array that is still as it was read stands for its files' rows.
    """
    array = checked_array(given, 1, "an array of singles, as `read` gives")
    table = table_of(array)
    record = record_of(array)
    input_ids = np.unique(table.get("inputID", [])).tolist()
    origin_ids = list(origins_of(array).values())
    # Acquisitions that were read apart can have the same inputID, and nothing else here tells them apart.
    if groups and len(input_ids) <= len(set(origin_ids)) < len(origin_ids):
        warn(
            f"{LABEL} was joined from files that were read apart, so singles of different jobs pair as false randoms; "
            "name them all in one `read`, or join them after `group`"
        )

    if not groups and "time" in table and array.attrs.get(_DIGEST) == _digest_of_times(table):
        numbered_parts = _parts_as_read(table, array.attrs[_STRETCHES], config, record)
    elif len(input_ids) > 1:
        numbered_parts = [
            (number, _part(take(table, table["inputID"] == number), config, record, number)) for number in input_ids
        ]
    else:
        only_id = input_ids[0] if input_ids else 0
        numbered_parts = [(only_id, _part(table, config, record, only_id))]
    parts = [part for _, part in numbered_parts]
    acquisitions = [Acquisition(number, partial(list, [part]), part.rows) for number, part in numbered_parts]
    columns = common_columns(parts, config, groups, blurs=not groups)
    return Singles(acquisitions, columns, inputs=[], earlier=record, parts=parts)
