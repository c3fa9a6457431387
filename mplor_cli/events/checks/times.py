"""Checks of the clock. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import pairwise, product

import numpy as np

from mplor_cli.base.tables import Table, concat, take
from mplor_cli.events.checks.places import annihilation_pairs
from mplor_cli.events.checks.sample import Sample, lacks_clock
from mplor_cli.events.singles.blur import decay_number
from mplor_cli.events.singles.part import Part
from mplor_cli.physics.geometry import length

#: Where a file is probed, as shares of its rows. They are uneven, so that no number of equal runs falls in step.
_PROBES = (0.0, 0.07, 0.19, 0.26, 0.41, 0.47, 0.63, 0.72, 0.89, 1.0)
#: The rows that are read at each probe.
_PROBE_ROWS = 64
#: The rows that are read at the file's start and after a restart of its clock, to compare the two.
_START_ROWS = 4096
#: The singles of one decay all lie within this time.
_DECAY_S = 1e-5
#: Light goes under 1 mm in this time.
_INSTANT_PS = 3.0


def restarted_clock(sample: Sample) -> str | None:
    """Warn if a file that is read as one acquisition holds several runs or jobs that cover the same time."""
    for file in sample.by_part():
        part = file.parts[0]
        has_clock = not lacks_clock(np.sort(file.stretches[0]["time"]))
        if not has_clock or part.span is not None:  # a part with a span is one acquisition that mplor recorded
            continue
        if seen := _overlap_in(part):
            subject = "it" if file.label == sample.label else file.label
            return (
                f"{subject} {seen}, but is read as one acquisition, so "
                "the scan time is too short, activities are too high, and singles of different runs make false "
                "randoms; give each run or job as a file of its own, without hadd, or have each run start when "
                "the one before it ends"
            )
    return None


def _overlap_in(part: Part) -> str | None:
    """Probe a file for runs or jobs that cover the same time. Returns a phrase for what shows them, or None.

    Threads and layers also step back in time, so only the ids can tell a new job. And jobs that split one scan by time
    may be joined in any order, so a new job must also repeat a time.
    """
    ids = [name for name in ("runID", "eventID") if name in part.layout]
    if not ids or part.rows < 2 * _PROBE_ROWS:
        return None
    with closing(part.source.open()) as raw:

        def read(start: int, count: int) -> Table:
            table = part.read(raw, ["time", *ids], start, min(start + count, part.rows))
            return take(table, np.isfinite(table["time"]))

        @functools.cache
        def time_s(row: int) -> float:
            row = min(max(row, 0), part.rows - 1)
            return float(part.read(raw, ["time"], row, row + 1)["time"][0])

        def both_starts(restart: int) -> list[Table]:
            """The first rows of the file, and the first rows after a restart."""
            return [read(0, min(restart, _START_ROWS)), read(restart, _START_ROWS)]

        probe_rows = [int(share * (part.rows - _PROBE_ROWS)) for share in _PROBES]
        probes = [read(row, _PROBE_ROWS) for row in probe_rows]
        restarts = list(_steps_back(probe_rows, time_s))

        if "runID" in ids:
            around_restart = both_starts(restarts[0]) if restarts else []
            if _runs_overlap(concat(probes + around_restart)):
                # Where each job numbers its runs anew, one id stands for several stretches of time. Those runs only
                # seem to overlap, unless a time is repeated too.
                is_renumbered = _runs_recur(concat(probes)["runID"])
                if is_renumbered and not any(_repeats_times(row, probe_rows, time_s) for row in restarts):
                    return None
                return "holds runs (runID) whose clocks restart or overlap"
        if "eventID" in ids:
            for restart in restarts:
                if _repeats_times(restart, probe_rows, time_s) and _repeats_ids(*both_starts(restart)):
                    return f"starts its clock and its event ids again in row {restart:,}, as joined jobs do"
    return None


def _crossing(low: int, high: int, target_s: float, time_s: Callable[[int], float]) -> int:
    """Bisect for a row at which the times pass `target_s`, between two rows whose times lie on either side of it."""
    starts_later = time_s(low) > target_s
    while high - low > 1:
        middle = (low + high) // 2
        if (time_s(middle) > target_s) == starts_later:
            low = middle
        else:
            high = middle
    return high


def _steps_back(probe_rows: list[int], time_s: Callable[[int], float]) -> Iterator[int]:
    """Yield a row at which the clock steps back, for each probe that is much earlier than the probe before it."""
    for low, high in pairwise(probe_rows):
        if time_s(high) < time_s(low) - _DECAY_S:
            yield _crossing(low, high, (time_s(low) + time_s(high)) / 2, time_s)


def _repeats_times(restart: int, probe_rows: list[int], time_s: Callable[[int], float]) -> bool:
    """Whether the rows on one side of a step back run through a time of the other side, and do not jump over it."""
    before = [row for row in probe_rows if row < restart]
    after = [row for row in probe_rows if row > restart]
    # The times right at the step are not looked for, since neighbouring slices of time meet there.
    if _runs_through([*before, restart - 1], [restart + _PROBE_ROWS, *after], time_s):
        return True
    return _runs_through([restart, *after], [restart - _PROBE_ROWS, *before], time_s)


def _runs_through(side_rows: list[int], other_rows: list[int], time_s: Callable[[int], float]) -> bool:
    """Whether the file, between the `side_rows`, passes the time of any of the `other_rows` without a jump."""
    for target_s, (low, high) in product(map(time_s, other_rows), pairwise(side_rows)):
        if time_s(low) <= target_s < time_s(high):
            row = _crossing(low, high, target_s, time_s)
            # It is no jump if the step to that row is shorter than the many steps on either side of it together.
            steps_s = np.abs(np.diff([time_s(row + offset) for offset in (-_PROBE_ROWS, -1, 0, _PROBE_ROWS)]))
            if steps_s.argmin() == 1:
                return True
    return False


def _runs_recur(run_ids: np.ndarray) -> bool:
    """Whether a run comes again after another, though not row by row as in overlapping runs sorted by time."""
    changes = int(np.count_nonzero(np.diff(run_ids)))
    return len(np.unique(run_ids)) <= changes <= 2 * len(_PROBES)


def _runs_overlap(singles: Table) -> bool:
    """Whether the runs of these singles share more than 5% of their time.

    A run is taken to cover the middle of its times, since a late decay may stray into the next.
    """
    runs = [singles["time"][singles["runID"] == run] for run in np.unique(singles["runID"])]
    spans_s = sorted(np.percentile(time_s, [2, 98]).tolist() for time_s in runs)
    shared_s = sum(
        max(min(stop_s, next_stop_s) - next_start_s, 0)
        for (_, stop_s), (next_start_s, next_stop_s) in pairwise(spans_s)
    )
    total_s = sum(stop_s - start_s for start_s, stop_s in spans_s)
    return bool(shared_s > _DECAY_S + 0.05 * total_s)


def _repeats_ids(first: Table, second: Table) -> bool:
    """Whether two tables use the same event ids for different decays, which their different times show."""
    first, second = (take(table, table["eventID"] >= 0) for table in (first, second))
    _, in_first, in_second = np.intersect1d(decay_number(first), decay_number(second), return_indices=True)
    is_other_decay = np.abs(first["time"][in_first] - second["time"][in_second]) > _DECAY_S / 10
    return bool(is_other_decay.sum() >= max(5, 0.8 * len(is_other_decay)))


def too_short(sample: Sample) -> str | None:
    """Warn if the times read as far too short, as in a wrong unit.

    The sign is that annihilation pairs arrive at one instant, which photons that stop at different depths cannot do.
    """
    pairs = sample.pairs
    position_mm = sample.photons.position_mm
    is_prompt = annihilation_pairs(sample) & (pairs.weight > 0) & (pairs.apart_ps > 0)
    is_instant = is_prompt & (pairs.apart_ps < _INSTANT_PS)
    is_nearly_instant = is_prompt & ~is_instant & (pairs.apart_ps < 4 * _INSTANT_PS)
    if is_instant.sum() < 30 + 2 * np.count_nonzero(is_nearly_instant):
        return None
    # Hits that are equally far from a source at the origin do arrive together.
    first_path_mm = length(position_mm[pairs.first[is_instant]])
    second_path_mm = length(position_mm[pairs.second[is_instant]])
    if np.median(np.abs(first_path_mm - second_path_mm)) < 1:
        return None
    return (
        f"its annihilation pairs arrive within {_INSTANT_PS:g} ps of each other wherever they hit, so its times "
        "read as far too short, and the scan time, the randoms and the time of flight are wrong; set input.units.time"
    )
