"""Checks of the clock. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import pairwise, product

import numpy as np

from mplor_cli.base.tables import Table, concat, take
from mplor_cli.events.checks.places import annihilation_pairs
from mplor_cli.events.checks.sample import Sample, is_crowded
from mplor_cli.events.singles.blur import decay_number
from mplor_cli.events.singles.part import Part
from mplor_cli.physics.geometry import length

#: Where a file is probed, as shares of its rows. They are uneven, so that no number of equal runs falls in step.
_PROBES = (0.0, 0.07, 0.19, 0.26, 0.41, 0.47, 0.63, 0.72, 0.89, 1.0)
_PROBE_ROWS = 64
_START_ROWS = 4096
#: Longer than any one decay takes.
_DECAY_S = 1e-5
#: Light goes under 1 mm in this time.
_INSTANT_PS = 3.0


def restarted_clock(sample: Sample) -> str | None:
    for own in sample.by_part():
        has_clock = not is_crowded(np.sort(own.stretches[0]["time"]))
        if has_clock and own.parts[0].span is None and (seen := _overlap_in(own.parts[0])):
            return (
                f"{'it' if own.label == sample.label else own.label} {seen}, but is read as one acquisition, so "
                "the scan time is too short, activities are too high, and singles of different runs make false "
                "randoms; give each run or job as a file of its own, without hadd, or have each run start when "
                "the one before it ends"
            )
    return None


def _overlap_in(part: Part) -> str | None:
    """What shows that runs or jobs cover the same time.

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

        def ends(restart: int) -> list[Table]:
            return [read(0, min(restart, _START_ROWS)), read(restart, _START_ROWS)]

        starts = [int(share * (part.rows - _PROBE_ROWS)) for share in _PROBES]
        probes = [read(start, _PROBE_ROWS) for start in starts]
        restarts = list(_steps_back(starts, time_s))
        repeating = (row for row in restarts if _repeats_times(row, starts, time_s))
        if "runID" in ids and _runs_overlap(concat(probes + (ends(restarts[0]) if restarts else []))):
            # Where each job numbers its runs anew, one id stands for several stretches of time.
            seen = not _runs_recur(concat(probes)["runID"]) or any(repeating)
            return "holds runs (runID) whose clocks restart or overlap" if seen else None
        if "eventID" in ids and (restart := next((row for row in repeating if _repeats_ids(*ends(row))), 0)):
            return f"starts its clock and its event ids again in row {restart:,}, as joined jobs do"
    return None


def _crossing(low: int, high: int, at_s: float, time_s: Callable[[int], float]) -> int:
    """A row at which the times pass `at_s`, between two rows whose times lie on either side of it."""
    starts_later = time_s(low) > at_s
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if (time_s(middle) > at_s) == starts_later else (low, middle)
    return high


def _steps_back(starts: list[int], time_s: Callable[[int], float]) -> Iterator[int]:
    """Rows that are much earlier than the one before them, as far as these rows show any."""
    for low, high in pairwise(starts):
        if time_s(high) < time_s(low) - _DECAY_S:
            yield _crossing(low, high, (time_s(low) + time_s(high)) / 2, time_s)


def _repeats_times(restart: int, starts: list[int], time_s: Callable[[int], float]) -> bool:
    """Whether the rows on one side of a step back run through a time of the other side, and do not jump over it."""
    before = [*(row for row in starts if row < restart), restart - 1]
    after = [restart, *(row for row in starts if row > restart)]
    # The rows right at the step are left out, since neighbouring slices of time meet there.
    for own, others in (([restart + _PROBE_ROWS, *after[1:]], before), ([restart - _PROBE_ROWS, *before[:-1]], after)):
        for at_s, (low, high) in product(map(time_s, own), pairwise(others)):
            if time_s(low) <= at_s < time_s(high):
                row = _crossing(low, high, at_s, time_s)
                steps_s = np.abs(np.diff([time_s(row + by) for by in (-_PROBE_ROWS, -1, 0, _PROBE_ROWS)]))
                if steps_s.argmin() == 1:
                    return True
    return False


def _runs_recur(run: np.ndarray) -> bool:
    """Whether a run comes again after another, though not row by row as in overlapping runs sorted by time."""
    return len(np.unique(run)) <= int(np.count_nonzero(np.diff(run))) <= 2 * len(_PROBES)


def _runs_overlap(singles: Table) -> bool:
    """A run is taken to cover the middle of its times, since a late decay may stray into the next."""
    runs = [singles["time"][singles["runID"] == run] for run in np.unique(singles["runID"])]
    spans_s = sorted(np.percentile(time_s, [2, 98]).tolist() for time_s in runs)
    shared_s = sum(max(min(stop, next_stop) - start, 0) for (_, stop), (start, next_stop) in pairwise(spans_s))
    return bool(shared_s > _DECAY_S + 0.05 * sum(stop - start for start, stop in spans_s))


def _repeats_ids(first: Table, second: Table) -> bool:
    """Whether the same ids name other decays."""
    first, second = (take(table, table["eventID"] >= 0) for table in (first, second))
    _, in_first, in_second = np.intersect1d(decay_number(first), decay_number(second), return_indices=True)
    apart = np.abs(first["time"][in_first] - second["time"][in_second]) > _DECAY_S / 10
    return bool(apart.sum() >= max(5, 0.8 * len(apart)))


def too_short(sample: Sample) -> str | None:
    """Photons that stop at different depths cannot arrive at one instant."""
    pairs = sample.pairs
    at_mm = sample.photons.position_mm
    prompt = annihilation_pairs(sample) & (pairs.weight > 0) & (pairs.apart_ps > 0)
    instant = prompt & (pairs.apart_ps < _INSTANT_PS)
    if instant.sum() < 30 + 2 * np.count_nonzero(prompt & ~instant & (pairs.apart_ps < 4 * _INSTANT_PS)):
        return None
    if np.median(np.abs(length(at_mm[pairs.first[instant]]) - length(at_mm[pairs.second[instant]]))) < 1:
        return None
    return (
        f"its annihilation pairs arrive within {_INSTANT_PS:g} ps of each other wherever they hit, so its times "
        "read as far too short, and the scan time, the randoms and the time of flight are wrong; set input.units.time"
    )
