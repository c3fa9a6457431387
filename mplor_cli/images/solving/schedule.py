"""Chooses OSEM's subsets and iterations, and warns if those in the config do not suit the events."""

import math

from mplor_cli.base.errors import warn
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.field import Field

#: Updates until contrast stops growing, with good TOF. They double as the TOF kernel grows to the size of the FOV.
_UPDATES = 40
#: With less than this share of the needed updates, the contrast of a small organ is still plainly growing.
_LEAST_UPDATES_SHARE = 1 / 3
#: More subsets than this save no time, since each update also costs a pass over the voxels.
_MOST_SUBSETS = 12
#: Subsets with fewer events than this save no time either.
_LEAST_IN_SUBSET = 10_000
#: How often a subset should touch a voxel, on average. One with a fifth of that is missed in 2% of the updates.
_ENOUGH_HITS = 20.0


def events_for_a_subset(field: Field) -> float:
    """How many events it takes to touch each voxel often enough. A voxel that a subset misses is zero for good."""
    # An event touches four voxels in each plane, along its TOF kernel or else a typical chord.
    kernel_mm = 6 * field.tof_sigma_mm
    chord_mm = 1.5 * field.config.fov.radius_mm
    planes = max(min(kernel_mm, chord_mm) / field.grid.voxel_mm, 1)
    needed_hits = _ENOUGH_HITS * math.pi / 4 * math.prod(field.whole_grid.shape)  # the FOV fills pi / 4 of its grid
    return needed_hits / (4 * planes)


def warn_if_sparse(field: Field, events: int, label: str) -> None:
    """Warn if the config asks for more subsets than this many events can fill."""
    settings = field.config.reconstruct
    most = max(int(events / events_for_a_subset(field)), 1)
    if "subsets" not in settings.open_keys and settings.subsets > most:
        warn(
            f"{label}: {events:,} events are too few for {settings.subsets} subsets of {settings.voxel_mm:g} mm "
            f"voxels, and a voxel that one subset misses stays zero; use at most {most}, or larger voxels"
        )


def _needed_updates(field: Field) -> int:
    """How many updates OSEM needs to converge, with this TOF resolution in this FOV."""
    kernel_share = min(2 * field.tof_sigma_mm / field.config.fov.radius_mm, 1)
    return round(_UPDATES * (1 + kernel_share))


def schedule_of(field: Field, events: EventStore) -> Schedule:
    """The config's subsets and iterations, or else as many as the events allow and convergence needs.

    If the config gives neither, the result is the mean of the last iteration's images, which has less noise.
    """
    settings = field.config.reconstruct
    chooses_subsets = "subsets" in settings.open_keys
    least_events = max(events_for_a_subset(field), _LEAST_IN_SUBSET)
    subsets = events.most_subsets(events.share * least_events, _MOST_SUBSETS) if chooses_subsets else settings.subsets
    if "iterations" not in settings.open_keys:
        return Schedule(subsets, settings.iterations)
    updates = _needed_updates(field)
    if chooses_subsets:
        updates += subsets // 2  # the mean has only come as far as the image of half an iteration earlier
    return Schedule(subsets, iterations=math.ceil(updates / subsets), averaged=chooses_subsets)


def warn_if_cut_short(field: Field, schedule: Schedule, label: str) -> None:
    """Warn if `iterations` was given alone, and the subsets that mplor chose make too few updates with it."""
    updates = schedule.subsets * schedule.iterations
    needed = _needed_updates(field)
    if "subsets" in field.config.reconstruct.open_keys and updates < _LEAST_UPDATES_SHARE * needed:
        warn(
            f"{label}: OSEM has not converged, since reconstruct.iterations gives these events {updates} updates of "
            f"the {needed} that they need; remove that key, or give reconstruct.subsets too"
        )
