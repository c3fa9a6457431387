"""Checks of the clock. Each gives a message, or None if it sees nothing wrong or too little to tell."""

from collections.abc import Callable
from contextlib import closing
from itertools import pairwise

import numpy as np

from mplor_cli.base.tables import Table, concat, take
from mplor_cli.base.units import ANNIHILATION_KEV, LIGHT_MM_PER_PS, PS_PER_S
from mplor_cli.events.checks.places import annihilation_pairs
from mplor_cli.events.checks.sample import Sample, is_crowded
from mplor_cli.io.singles.part import Part
from mplor_cli.physics.blur import decay_number
from mplor_cli.physics.geometry import length, tof_point_mm

#: Where a file is probed, as shares of its rows. They are uneven, so that no number of equal runs falls in step.
_PROBES = (0.0, 0.07, 0.19, 0.26, 0.41, 0.47, 0.63, 0.72, 0.89, 1.0)
_PROBE_ROWS, _START_ROWS = 64, 4096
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
    """Threads and layers also step back in time, so only the ids can tell."""
    ids = [name for name in ("runID", "eventID") if name in part.layout]
    if not ids or part.rows < 2 * _PROBE_ROWS:
        return None
    with closing(part.source.open()) as raw:

        def read(start: int, count: int) -> Table:
            table = part.read(raw, ["time", *ids], start, min(start + count, part.rows))
            return take(table, np.isfinite(table["time"]))

        def time_s(row: int) -> float:
            return float(part.read(raw, ["time"], row, row + 1)["time"][0])

        starts = [int(share * (part.rows - _PROBE_ROWS)) for share in _PROBES]
        probes = [read(start, _PROBE_ROWS) for start in starts]
        restart = _step_back(starts, time_s)
        ends = [read(0, min(restart, _START_ROWS)), read(restart, _START_ROWS)] if restart else []
    if "runID" in ids and _runs_overlap(concat(probes + ends)):
        return "holds runs (runID) whose clocks restart or overlap"
    if "eventID" in ids and ends and _repeats_ids(*ends):
        return f"starts its clock and its event ids again in row {restart:,}, as joined jobs do"
    return None


def _step_back(starts: list[int], time_s: Callable[[int], float]) -> int:
    """A row that is much earlier than the one before it, or 0 if these rows show none."""
    for (low, low_s), (high, high_s) in pairwise((row, time_s(row)) for row in starts):
        if high_s < low_s - _DECAY_S:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if time_s(middle) > (low_s + high_s) / 2 else (low, middle)
            return high
    return 0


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
    pairs, at_mm = sample.pairs, sample.photons.position_mm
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


def _gamma_lags_ps(sample: Sample) -> np.ndarray:
    """How much later each triple's gamma comes than the place and time of its annihilation say."""
    photons, triples = sample.photons, sample.triples
    triples = np.take_along_axis(triples, np.argsort(photons.energy_kev[triples], axis=1), axis=1)
    triples = triples[(np.abs(photons.energy_kev[triples[:, :2]] - ANNIHILATION_KEV) < 60).all(axis=1)]
    time_s = photons.singles["time"][triples]
    _, second_ps, gamma_ps = ((time_s - time_s[:, :1]) * PS_PER_S).T
    first_mm, second_mm, gamma_mm = (photons.position_mm[rows] for rows in triples.T)
    point_mm = tof_point_mm(first_mm, second_mm, -second_ps)
    return np.asarray(gamma_ps - (length(gamma_mm - point_mm) - length(first_mm - point_mm)) / LIGHT_MM_PER_PS)


def too_sharp(sample: Sample) -> str | None:
    """Where the energies are exact too, `never_blurred` speaks."""
    resolution = sample.config.resolution
    if sample.blurs or sample.applied or not sample.is_blurred or not resolution.model_fields_set:
        return None
    lags_ps = np.sort(_gamma_lags_ps(sample))
    if (quarter := len(lags_ps) // 4) < 20:
        return None
    # The densest quarter of a Gaussian is 0.64 sigma wide, and a lag's sigma is at least 1.2 of a single's.
    if np.min(lags_ps[quarter:] - lags_ps[:-quarter]) >= 0.3 * resolution.time_sigma_ps:
        return None
    return (
        f"its energies are blurred, but its times are exact or far sharper than the "
        f"{resolution.typical_time_fwhm_ps:g} ps that the results are reported under; correct "
        "resolution.time_fwhm_ps, or blur the times in GATE or with `mplor blur --set resolution.energy_fwhm_percent=0`"
    )
