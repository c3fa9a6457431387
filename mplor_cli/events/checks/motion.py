"""The check that the scanner stands still."""

from itertools import permutations

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.events.checks.sample import MOTION_BRANCHES, Sample, is_crowded

#: The hits are compared between periods of time that hold at least this many, which reach the scanner's ends.
_PERIOD_HITS = 500
_MOST_PERIODS = 16
#: This many hits mark an end. By chance as many lie beyond another period's last hit once in 2^30 times.
_END_HITS = 30
#: A smaller move, in mm or degrees, is lost in the size of a crystal.
_LEAST_MOVE = 0.5


def _heights_mm(sample: Sample) -> list[np.ndarray]:
    """The sorted z of the hits in each period of each file."""
    files = sample.by_part()
    # Interleaved files and several trees may be parts of one scanner, of which a sample can hold different times.
    files = files[:1] if sample.config.input.combine == "interleave" else files
    files = [own for own in files if len(sample.trees) < 2 or len(own.stretches) == 1]
    # With no clock, the order in time is that of the distance from the source.
    files = [own for own in files if not is_crowded(np.sort(own.stretches[0]["time"]))]
    periods = []
    for own in files:
        z_mm = own.position_mm[np.argsort(own.singles["time"], kind="stable"), 2]
        if count := min(rows(own.singles) // _PERIOD_HITS, max(_MOST_PERIODS // len(files), 2)):
            periods += [np.sort(period) for period in np.array_split(z_mm, count)]
    return periods


def _ends_below(z_mm: np.ndarray, other_mm: np.ndarray) -> bool:
    """Whether these sorted heights stop dead, where the others go on.

    Far from a source the hits only thin out, and then their last few are spread over a long way.
    """
    spread_mm = z_mm[-1] - z_mm[-_END_HITS]
    is_sharp = spread_mm < (z_mm[-1] - z_mm[0]) / 5
    return bool(is_sharp and other_mm[-_END_HITS] > z_mm[-1] + 2 * spread_mm + _LEAST_MOVE)


def motion_seen(sample: Sample) -> str | None:
    """What shows that the scanner moves. A source that moves or decays shifts the hits, but not both their ends."""
    for name, unit in MOTION_BRANCHES.items():
        values = sample.singles.get(name, np.empty(0))
        if len(values := values[np.isfinite(values)]) and np.ptp(values) > _LEAST_MOVE:
            return f"its branch {name} runs from {values.min():.4g} to {values.max():.4g} {unit}"
    moves = [
        (low, high)
        for low, high in permutations(_heights_mm(sample), 2)
        if _ends_below(low, high) and _ends_below(-high[::-1], -low[::-1])
    ]
    if not moves:
        return None
    low, high = max(moves, key=lambda pair: min(pair[1][[0, -1]] - pair[0][[0, -1]]))
    return (
        f"its hits lie from z = {low[0]:z.0f} to {low[-1]:z.0f} mm at one time, and from {high[0]:z.0f} to "
        f"{high[-1]:z.0f} mm at another"
    )


def moving_scanner(sample: Sample) -> str | None:
    if (seen := motion_seen(sample)) is None:
        return None
    return (
        f"{seen}, so the scanner moves, but it is taken to stand still, and the FOV and the images' activities will "
        "be wrong; keep the scanner on the origin and move the object, and run each bed position as a file of its own"
    )
