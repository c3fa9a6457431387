"""Join the singles that one photon left in nearby crystals."""

import numpy as np

from mplor_cli.base.jit import kernel
from mplor_cli.base.tables import POSITION, UNBLURRED_POSITION, Table, take, vectors
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.resolution import Resolution


def merging_reach_mm(settings: Coincide, applied: Resolution | None) -> float:
    """The distance within which two hits are merged.

    The user's distance is between crystals. An applied blur may have moved two hits further apart, so twice its
    largest FWHM is added.
    """
    blur_allowance_mm = 2 * max(applied.position_fwhm_mm) if applied else 0.0
    return settings.merge_within_mm + blur_allowance_mm


@kernel
def _clusters(
    time_s: np.ndarray, position_mm: np.ndarray, starts: np.ndarray, within_mm: float, window_s: float
) -> np.ndarray:
    """Each single's cluster, named by its first row. A chain of singles that are near in place and time is one."""
    cluster = np.arange(len(time_s))
    for group in range(len(starts) - 1):
        for row in range(starts[group] + 1, starts[group + 1]):
            for other in range(row - 1, starts[group] - 1, -1):
                if time_s[row] - time_s[other] >= window_s:
                    break
                squared_mm2 = 0.0
                for axis in range(3):
                    squared_mm2 += (position_mm[row, axis] - position_mm[other, axis]) ** 2
                if squared_mm2 <= within_mm**2 and cluster[row] != cluster[other]:
                    earlier = min(cluster[row], cluster[other])
                    later = max(cluster[row], cluster[other])
                    for member in range(later, row + 1):
                        cluster[member] = earlier if cluster[member] == later else cluster[member]
    return cluster


def merge_pulses(singles: Table, starts: np.ndarray, within_mm: float, window_s: float) -> Table:
    """Merge each cluster of singles that are near in place and time into one single. The order is kept.

    A cluster becomes its most energetic single, with the summed energy at the energy-weighted centroid. Only singles
    within one of the groups that `starts` marks are joined, and each group must be in time order.
    """
    cluster = _clusters(np.ascontiguousarray(singles["time"]), vectors(singles, POSITION), starts, within_mm, window_s)
    by_energy = np.lexsort([-singles["energy"], cluster])
    leads_cluster = np.diff(cluster[by_energy], prepend=-1) != 0
    leaders = np.sort(by_energy[leads_cluster])
    merged = take(singles, leaders)
    leader_cluster = cluster[leaders]
    for energy_name, position_names in (("energy", POSITION), ("unblurredEnergy", UNBLURRED_POSITION)):
        if energy_name not in singles:
            continue
        weight = singles[energy_name].astype(np.float64) + 1e-30  # so that a cluster of no energy has a centroid
        total_mev = np.bincount(cluster, weight)[leader_cluster]
        merged[energy_name] = total_mev.astype(np.float32)
        for name in position_names:
            centroid_mm = np.bincount(cluster, weight * singles[name])[leader_cluster] / total_mev
            merged[name] = centroid_mm.astype(np.float32)
    return merged
