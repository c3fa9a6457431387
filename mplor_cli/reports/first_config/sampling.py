"""Sample the user's singles for `init --from`, and find how they must be read: their trees, axis, unit and centre."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.tables import MEASURED, POSITION, Table, rows, take, vectors
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.checks import places
from mplor_cli.events.checks.sample import Sample, sample_of_singles
from mplor_cli.events.singles.formats.root import SeveralTreesError
from mplor_cli.events.singles.part import Part, probe, refuse_raw, sample_of_part
from mplor_cli.physics.geometry import length
from mplor_cli.reports.first_config.draft import Draft

#: The singles in the sample.
_SAMPLE_ROWS = 400_000
#: They come from at most this many files, spread over the list.
_MOST_FILES = 8
#: A digitizer's blur moves a single's time by less than this.
_SAME_NS = 10.0
#: It moves a single's position by less than this.
_SAME_MM = 20.0
#: A tree repeats another if more than this share of its singles come again there.
_SAME_SHARE = 0.75


def _are_among(some: Table, others: Table) -> bool:
    """Whether most of these singles come again in `others`, blurred or not. Few scatter between layers."""
    if not rows(some) or not rows(others):
        return False
    same_s = _SAME_NS / NS_PER_S
    others = take(others, np.argsort(others["time"]))
    some = take(some, some["time"] <= others["time"][-1] + same_s)
    next_row = np.searchsorted(others["time"], some["time"])
    near = np.clip(next_row[:, None] + np.arange(-3, 3), 0, rows(others) - 1)  # three rows before each, and three after
    is_same = np.abs(others["time"][near] - some["time"][:, None]) < same_s
    is_same &= length(vectors(others, POSITION)[near] - vectors(some, POSITION)[:, None]) < _SAME_MM
    return bool(is_same.any(axis=1).sum() > _SAME_SHARE * rows(some))


def _probed(paths: Sequence[Path], draft: Draft, scratch: Path) -> list[Part]:
    """The parts of a few of the files. If one has several trees that hold different singles, all of those are read."""
    indices = np.linspace(0, len(paths) - 1, min(len(paths), _MOST_FILES)).astype(int)
    try:
        return [part for index in indices for part in probe(paths[index], draft.config.input, scratch)]
    except SeveralTreesError as error:
        tree_parts = [
            probe(error.path, draft.config.input.model_copy(update={"tree": name}), scratch)[0] for name in error.trees
        ]
        first_singles = [sample_of_part(part, MEASURED, 16_384, 1)[0] for part in tree_parts]
        if any(_are_among(some, others) for some, others in itertools.permutations(first_singles, 2)):
            raise  # they are stages of one digitizer, and hold the same singles
        draft.set("input.tree", error.trees, "GUESS: that these trees are the layers or parts of one scanner")
        return _probed(paths, draft, scratch)


def draw_sample(paths: Sequence[Path], draft: Draft, scratch: Path) -> tuple[Sample, list[Part]]:
    """Settle the draft's `input` section, and return a sample that is read under it, with the parts it is from.

    That section comes first, since all else is read through it. The sample is read anew after each change.
    """

    def read() -> tuple[Sample, list[Part]]:
        parts = _probed(paths, draft, scratch)
        refuse_raw(parts[0])
        return sample_of_singles(parts, draft.config, blurs=True, total_rows=_SAMPLE_ROWS), parts

    sample, parts = read()
    if not rows(sample.singles):
        raise InputError(f"{listed(paths, 3)}: no singles to work from; name other files")

    may_turn = parts[0].source.record is None and not draft.is_given("input.axis")
    axis = places.other_axis(sample) if may_turn else None
    if axis:
        draft.set("input.axis", axis, f"the hits surround the file's {axis} axis, which mplor then calls z")
        sample, parts = read()

    looks_like_cm = places.wrong_unit(sample) and sample.bore.inner_radius_mm < places.WIDEST_BORE_CM
    if looks_like_cm and not draft.config.input.units.position:
        units = draft.config.input.units.model_dump(exclude_none=True) | {"position": "cm"}
        draft.entries.pop("input.units", None)  # the other units are kept
        draft.set("input.units", units, "GUESS: in mm the bore would be too narrow for a scanner")
        sample, parts = read()

    may_move = parts[0].source.record is None and not draft.is_given("input.centre_mm")
    centre_mm = places.scanner_centre_mm(sample) if may_move else None
    if centre_mm:
        why = "GUESS: the middle of the hits. Positions and the map are measured from it. Dead end rings shift it too."
        draft.set("input.centre_mm", centre_mm, why)
        sample, parts = read()
    return sample, parts
