"""The check that the scanner stands still."""

from itertools import permutations

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.events.checks.sample import MOTION_BRANCHES, Sample, lacks_clock

#: The hits are compared between periods of time that hold at least this many, which reach the scanner's ends.
_PERIOD_HITS = 500
#: The files share this many periods among them, but each may have two.
_MOST_PERIODS = 16
#: This many hits mark an end. By chance as many lie beyond another period's last hit once in 2^30 times.
_END_HITS = 30
#: A smaller move, in mm or degrees, is lost in the size of a crystal.
_LEAST_MOVE = 0.5


def _heights_mm(sample: Sample) -> list[np.ndarray]:
    """Cut each file's hits into periods of time, and return the sorted z of each period's hits."""
    files = sample.by_part()
    # Interleaved files and several trees may be parts of one scanner, of which a sample can hold different times.
    if sample.config.input.combine == "interleave":
        files = files[:1]
    if len(sample.trees) > 1:
        files = [file for file in files if len(file.stretches) == 1]
    # With no clock, the order in time is that of the distance from the source.
    files = [file for file in files if not lacks_clock(np.sort(file.stretches[0]["time"]))]
    periods = []
    for file in files:
        z_mm = file.position_mm[np.argsort(file.singles["time"], kind="stable"), 2]
        count = min(rows(file.singles) // _PERIOD_HITS, max(_MOST_PERIODS // len(files), 2))
        if count:
            periods += [np.sort(period) for period in np.array_split(z_mm, count)]
    return periods


def _ends_below(z_mm: np.ndarray, other_mm: np.ndarray) -> bool:
    """Whether these sorted heights stop dead at their upper end, where the others go on.

    Far from a source the hits only thin out, and then their last few are spread over a long way.
    """
    spread_mm = z_mm[-1] - z_mm[-_END_HITS]
    is_sharp = spread_mm < (z_mm[-1] - z_mm[0]) / 5
    return bool(is_sharp and other_mm[-_END_HITS] > z_mm[-1] + 2 * spread_mm + _LEAST_MOVE)


def _is_shifted(low_mm: np.ndarray, high_mm: np.ndarray) -> bool:
    """Whether both ends of the sorted heights `high_mm` lie plainly above those of `low_mm`."""
    # The lower ends are compared as the upper ends of the mirror images.
    return _ends_below(low_mm, high_mm) and _ends_below(-high_mm[::-1], -low_mm[::-1])


def _shift_mm(periods: tuple[np.ndarray, np.ndarray]) -> float:
    """How far the second period's sorted heights lie above the first's, at the end that moved less."""
    low_mm, high_mm = periods
    return float(min(high_mm[0] - low_mm[0], high_mm[-1] - low_mm[-1]))


def motion_seen(sample: Sample) -> str | None:
    """A phrase for what shows that the scanner moves, or None if nothing does.

    GATE may record the motion in a branch. Otherwise both ends of the hits must shift along z with time. A source that
    moves or decays shifts the hits too, but not both their ends.
    """
    for name, unit in MOTION_BRANCHES.items():
        values = sample.singles.get(name, np.empty(0))
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) > _LEAST_MOVE:
            return f"its branch {name} runs from {values.min():.4g} to {values.max():.4g} {unit}"
    moves = [(low, high) for low, high in permutations(_heights_mm(sample), 2) if _is_shifted(low, high)]
    if not moves:
        return None
    low_mm, high_mm = max(moves, key=_shift_mm)
    return (
        f"its hits lie from z = {low_mm[0]:z.0f} to {low_mm[-1]:z.0f} mm at one time, and from {high_mm[0]:z.0f} to "
        f"{high_mm[-1]:z.0f} mm at another"
    )


def moving_scanner(sample: Sample) -> str | None:
    """Warn if the scanner moves during the scan."""
    if (seen := motion_seen(sample)) is None:
        return None
    return (
        f"{seen}, so the scanner moves, but it is taken to stand still, and the FOV and the images' activities will "
        "be wrong; keep the scanner on the origin and move the object, and run each bed position as a file of its own"
    )
