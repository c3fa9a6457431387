"""`blur_singles`, `group` and `assign_triples`: the steps `blur`, `coincide` and `assign` on awkward arrays."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.base.tables import (
    COINCIDENCES,
    MEASURED,
    ROW,
    TRIPLES,
    Piece,
    Table,
    concat,
    join_photons,
    ranges,
    rows,
    take,
)
from mplor_cli.events.arrays.conversion import (
    LABEL,
    array_of,
    checked_array,
    origins_of,
    record_of,
    singles_of,
    table_of,
)
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.assignment.methods import check_assignable
from mplor_cli.events.checks.catalogue import ASSIGNING, run_checks
from mplor_cli.events.checks.sample import sample_of_groups
from mplor_cli.events.coincidences.grouper import Grouper
from mplor_cli.events.fov import with_fov, with_model_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import Singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.events.singles.resolutions import warn_about_assumed
from mplor_cli.events.steps import planned
from mplor_cli.events.stream import warn_about_invalid
from mplor_cli.io.products import config_from_record, warn_about_changes, warn_about_late_keys
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import temporary_scratch
from mplor_cli.setup.config.loader import ConfigLike

if TYPE_CHECKING:
    import awkward as ak


@heeds_strict
def blur_singles(singles: "ak.Array", config: ConfigLike = None, *, options: Options | None = None) -> "ak.Array":
    """Blur the time, energy and position of singles, as `mplor blur` does.

    An array from `read` or `iterate` gets the very noise that its file would. A selection counts as a new file, and
    gets other noise.

    Args:
        singles: An array of singles, as `read` gives.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. It gives `resolution` and `seed`.
        options: How to run it: see `Options`.

    Returns:
        The blurred singles, with `unblurredTime`, `unblurredEnergy` and `unblurredPosX/Y/Z` added.
    """
    job = Invocation("blur", [], config, options)
    source = singles_of(singles, job.config, groups=False)
    with temporary_scratch() as scratch:
        plan, record = planned(job, source, scratch, blurs=True, groups=False)
        blurred = concat(table for table, _ in _acquisitions(job, source, plan))
        return array_of(blurred, record, origins=origins_of(singles))


@heeds_strict
def group(singles: "ak.Array", config: ConfigLike = None, *, options: Options | None = None) -> "ak.Array":
    """Group singles by window or by decay, as `mplor coincide` does, but keep the groups of every size.

    The singles' energy window and `merge_within_mm` apply. The further cuts on doubles do not.

    Args:
        singles: An array of singles in any order, as `read` or `blur_singles` gives.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. It gives the `coincide` section.
        options: How to run it: see `Options`.

    Returns:
        One list of singles for each window or decay, in time order. `groups[ak.num(groups) == 3]` are the triples.
    """
    job = Invocation("coincide", [], config, options)
    source = singles_of(singles, job.config, groups=True)
    with temporary_scratch() as scratch:
        plan, record = planned(job, source, scratch, blurs=False, groups=True)
        grouped = [_grouped(table, plan, label) for table, label in _acquisitions(job, source, plan)]
    group_sizes = np.concatenate([sizes for _, sizes in grouped])
    return array_of(concat(table for table, _ in grouped), record, sizes=group_sizes)


@heeds_strict
def assign_triples(groups: "ak.Array", config: ConfigLike = None, *, options: Options | None = None) -> "ak.Array":
    """Choose each triple's LOR, as `mplor assign` does.

    Args:
        groups: Lists of three singles, as in `groups[ak.num(groups) == 3]` of what `group` gives. Lists that were
            selected for another size are refused. If triples come among other lists, those are left out with a warning.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. It gives `isotope` and the `assign`
            section. The resolution and the FOV come from the earlier steps, unless it gives them too.
        options: How to run it: see `Options`.

    Returns:
        The rows of list-mode's `Coincidences`: the accepted triples, with the LOR's photons as 1 and 2, and the
        prompt gamma as 3.
    """
    job = Invocation("assign", [], config, options)
    lists = checked_array(groups, 2, "lists of singles, as `group` gives")
    triples = _triples_of(lists)
    earlier = record_of(lists)
    settled = job.config
    if earlier is not None:
        settled = config_from_record(job.config, earlier)
        warn_about_changes(settled, earlier, LABEL)
        warn_about_late_keys(job.config, earlier, LABEL, ("blur", "coincide"))
    settled = with_model_fov(settled, job.config, earlier)
    check_assignable(settled)
    applied = earlier.resolution_applied if earlier else None
    sample = sample_of_groups(LABEL, [triples], settled, applied)
    settled = with_fov(settled, lambda: sample.position_mm)
    warn(*run_checks(sample.with_config(settled), ASSIGNING).values())
    warn_about_assumed(job.config, settled.resolution, applied)

    _check_sizes(lists)
    assigner = Assigner(settled, job.own_method)
    record = job.record("listmode", settled, earlier)
    assigner.warn_about_idle_keys()
    with temporary_scratch() as scratch:
        pieces = assigner.assigned([Piece(TRIPLES, triples)], record, scratch, job.options.cores)
        accepted = concat(table for tree, table in pieces if tree == COINCIDENCES)
    assigner.warn_about_delay()
    return array_of(accepted, record)


def _acquisitions(job: Invocation, singles: Singles, plan: Plan) -> Iterator[tuple[Table, str]]:
    """Each acquisition's usable singles as one table with their `inputID`, and its name for messages."""
    counts: Counter[str] = Counter()
    for acquisition in singles.acquisitions:
        with closing(Reader(acquisition, plan, job.options.cores, keeps_noise=True)) as reader:
            _, warnings = reader.survey()
            warn(*warnings)
            table = concat(reader.as_written())
            counts.update(reader.counts)
        yield {"inputID": np.full(rows(table), acquisition.number, np.int32)} | table, reader.parts[0].label
    warn_about_invalid(counts)


def _grouped(singles: Table, plan: Plan, label: str) -> tuple[Table, np.ndarray]:
    """Group one acquisition. Returns its singles, group after group, and the groups' sizes.

    The groups are ordered by their earliest singles, as the coincidences in a file are.
    """
    singles, starts = Grouper(plan, Counter(), label, trusts_ids=False).all_groups(singles)
    first_rows = starts[:-1]
    order = np.lexsort([singles[ROW][first_rows], singles["time"][first_rows]])
    sizes = np.diff(starts)[order]
    _, member_rows = ranges(starts[order], sizes)
    fields = {name: column for name, column in singles.items() if name != ROW}
    return take(fields, member_rows), sizes


def _check_sizes(groups: "ak.Array") -> None:
    """Refuse groups that were selected for another size than three, and warn of any others that are left out.

    All that `group` gives, with its lone singles, is not refused, since earlier releases took that.
    """
    import awkward as ak

    sizes = np.asarray(ak.num(groups))
    others = sizes[sizes != 3]
    if not len(others):
        return
    found = f"{len(others):,} of the {len(sizes):,} groups hold {listed(np.unique(others), 6)} singles, and not three"
    cure = "give groups[ak.num(groups) == 3]"
    if len(others) == len(sizes) and sizes.min() > 1:
        raise InputError(f"{LABEL}: {found}; {cure}")
    warn(f"{LABEL}: {found}, so their {others.sum():,} singles are left out; {cure}", casts_doubt=False)


def _triples_of(groups: "ak.Array") -> Table:
    """The groups of three as a table of triples, with each one's photons in time order."""
    import awkward as ak

    singles = table_of(ak.flatten(groups[ak.num(groups) == 3]))
    if missing := [name for name in MEASURED if name not in singles]:
        raise InputError(f"{LABEL} has no {listed(missing)}; give the lists that `group` makes, with their fields")
    if not all(np.isfinite(singles[name]).all() for name in MEASURED):
        raise InputError(f"{LABEL} holds a NaN or an infinity; `group` drops such singles, so make the lists with it")
    singles = {"inputID": np.zeros(rows(singles), np.int32)} | singles  # the array's own inputID wins
    order = np.argsort(singles["time"].reshape(-1, 3), axis=1, kind="stable")
    first_rows = 3 * np.arange(len(order))
    return join_photons(singles, order + first_rows[:, None])
