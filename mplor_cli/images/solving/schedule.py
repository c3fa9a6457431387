"""How many subsets and iterations OSEM gets."""

import math

from mplor_cli.base.errors import warn
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.field import Field

#: Updates until contrast stops growing, with good TOF. They double as the TOF kernel grows to the size of the FOV.
_UPDATES = 40
_LEAST_UPDATES_SHARE = 1 / 3  # of those. With fewer, the contrast of a small organ is still plainly growing.
#: More or smaller subsets than these save no time, since each update also costs a pass over the voxels.
_MOST_SUBSETS = 12
_LEAST_IN_SUBSET = 10_000
_ENOUGH_HITS = 20.0  # of a subset on a voxel, on average. One with a fifth of that is missed in 2% of the updates.


def events_for_a_subset(field: Field) -> float:
    """How many events it takes to touch each voxel often enough. A voxel that a subset misses is zero for good."""
    # An event touches four voxels in each plane, along its TOF kernel or else a typical chord.
    voxel_mm = field.grid.voxel_mm
    touched_mm = min(6 * field.tof_sigma_mm, 1.5 * field.config.fov.radius_mm)
    return _ENOUGH_HITS * math.pi / 4 * math.prod(field.whole_grid.shape) / (4 * max(touched_mm / voxel_mm, 1))


def warn_if_sparse(field: Field, events: int, label: str) -> None:
    settings = field.config.reconstruct
    most = max(int(events / events_for_a_subset(field)), 1)
    if "subsets" not in settings.open_keys and settings.subsets > most:
        warn(
            f"{label}: {events:,} events are too few for {settings.subsets} subsets of {settings.voxel_mm:g} mm "
            f"voxels, and a voxel that one subset misses stays zero; use at most {most}, or larger voxels"
        )


def _needed_updates(field: Field) -> int:
    return round(_UPDATES * (1 + min(2 * field.tof_sigma_mm / field.config.fov.radius_mm, 1)))


def schedule_of(field: Field, events: EventStore) -> Schedule:
    """The config's subsets and iterations, or enough to converge. Those end on an average, for less noise."""
    settings = field.config.reconstruct
    least = max(events_for_a_subset(field), _LEAST_IN_SUBSET)
    subsets = events.most_subsets(least, _MOST_SUBSETS) if "subsets" in settings.open_keys else settings.subsets
    if "iterations" not in settings.open_keys:
        return Schedule(subsets, settings.iterations)
    averaged = "subsets" in settings.open_keys  # the mean is that of half an iteration earlier
    updates = _needed_updates(field) + averaged * (subsets // 2)
    return Schedule(subsets, math.ceil(updates / subsets), averaged)


def warn_if_cut_short(field: Field, schedule: Schedule, label: str) -> None:
    """Warn if `iterations` was given alone, and the subsets that mplor chose make too few updates with it."""
    updates = schedule.subsets * schedule.iterations
    needed = _needed_updates(field)
    if "subsets" in field.config.reconstruct.open_keys and updates < _LEAST_UPDATES_SHARE * needed:
        warn(
            f"{label}: OSEM has not converged, since reconstruct.iterations gives these events {updates} updates of "
            f"the {needed} that they need; remove that key, or give reconstruct.subsets too"
        )
