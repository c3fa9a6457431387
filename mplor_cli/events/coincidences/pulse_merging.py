"""Join the singles that one photon left in nearby crystals."""

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import POSITION, UNBLURRED_POSITION, Table, take, vectors
from mplor_cli.setup.config.schema import Coincide, Resolution


def merging_reach_mm(settings: Coincide, applied: Resolution | None) -> float:
    """The user's distance is between crystals, and a blur that was applied may have moved two hits further apart."""
    return settings.merge_within_mm + (2 * max(applied.position_fwhm_mm) if applied else 0.0)


@kernel
def _clusters(
    time_s: np.ndarray, at_mm: np.ndarray, starts: np.ndarray, within_mm: float, window_s: float
) -> np.ndarray:
    """Each single's cluster, named by its first row. Singles that are near in place and time are in one, by chains."""
    head = np.arange(len(time_s))
    for group in range(len(starts) - 1):
        for row in range(starts[group] + 1, starts[group + 1]):
            for other in range(row - 1, starts[group] - 1, -1):
                if time_s[row] - time_s[other] >= window_s:
                    break
                squared = 0.0
                for axis in range(3):
                    squared += (at_mm[row, axis] - at_mm[other, axis]) ** 2
                if squared <= within_mm**2 and head[row] != head[other]:
                    kept = min(head[row], head[other])
                    gone = max(head[row], head[other])
                    for member in range(gone, row + 1):
                        head[member] = kept if head[member] == gone else head[member]
    return head


def merge_pulses(singles: Table, starts: np.ndarray, within_mm: float, window_s: float) -> Table:
    """A cluster becomes its most energetic single, with the summed energy at the centroid. The order is kept.

    Only singles within one of the stretches that `starts` marks are joined, and each stretch is in time order.
    """
    head = _clusters(np.ascontiguousarray(singles["time"]), vectors(singles, POSITION), starts, within_mm, window_s)
    by_energy = np.lexsort([-singles["energy"], head])
    leaders = np.sort(by_energy[np.diff(head[by_energy], prepend=-1) != 0])
    result = take(singles, leaders)
    cluster = head[leaders]
    for energy, position in (("energy", POSITION), ("unblurredEnergy", UNBLURRED_POSITION)):
        if energy in singles:
            weight = singles[energy].astype(np.float64) + 1e-30
            total = np.bincount(head, weight)[cluster]
            result[energy] = total.astype(np.float32)
            result |= {
                n: (np.bincount(head, weight * singles[n])[cluster] / total).astype(np.float32) for n in position
            }
    return result
