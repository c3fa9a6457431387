"""Run OSEM on stored events."""

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.images.event_store import EventStore
from mplor_cli.images.field import Field
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import thread_map
from mplor_cli.tomography.guidance import Kernel
from mplor_cli.tomography.osem import Osem, hits_per_voxel
from mplor_cli.tomography.projector import Replicates

#: A subset should touch each voxel this often.
ENOUGH_HITS = 20.0
_UPDATES, _GUIDED_UPDATES = 40, 70
_MOST_SUBSETS, _LEAST_IN_SUBSET = 12, 10_000


class Problem(NamedTuple):
    """Events, and all else that an image of them needs."""

    events: EventStore
    factors: list[np.ndarray]  # detected decays for each decay: the imaged tracer's, and then the other's
    background: np.ndarray | float  # a detected image whose projections add to the events' own backgrounds
    good: float  # about how many of the events the tracers' images must explain
    scatter_fraction: float | None = None
    emitter_share: float = 0.0  # of the activity, in an image of doubles alone
    blurs_mm: tuple[float, ...] = (0.0, 0.0)  # for each factor: the sigma by which good LORs miss their decays


def with_lanes(image: np.ndarray, replicates: Replicates | None) -> np.ndarray:
    return image if replicates is None else image[..., None]


def _enough(field: Field, events: float) -> bool:
    grid, voxels = field.grid, max(int(np.pi / 4 * math.prod(field.grid.shape)), 1)
    return hits_per_voxel(events, voxels, grid.voxel_mm, field.config.fov.radius_mm, field.tof_sigma_mm) >= ENOUGH_HITS


def warn_if_sparse(field: Field, events: int, label: str) -> None:
    settings = field.config.reconstruct
    is_given = field.as_given or "subsets" not in settings.open_keys
    if is_given and settings.subsets > 1 and not _enough(field, events / settings.subsets):
        most = next((count for count in range(settings.subsets, 1, -1) if _enough(field, events / count)), 1)
        warn(
            f"{label}: {events:,} events are too few for {settings.subsets} subsets of {settings.voxel_mm:g} mm "
            f"voxels, and a voxel that one subset misses stays zero; use at most {most}, or larger voxels"
        )


def flat(field: Field, shape: np.ndarray | float, events: float, replicates: Replicates | None = None) -> np.ndarray:
    """An image of this shape that would give this many events."""
    image = np.ones(field.grid.shape, np.float32) * shape
    image *= events / float((image * field.sensitivity).sum(dtype=np.float64))
    return with_lanes(image, replicates)


def solve(
    field: Field,
    store: EventStore,
    start: np.ndarray,
    replicates: Replicates | None = None,
    background: np.ndarray | float = 0.0,
    updates: int | None = None,
) -> np.ndarray:
    """With `updates`, make about that many, on subsets that are large enough: for auxiliary images."""
    subsets, options = (
        store.subsets(partial(_enough, field)) if updates else store.split(field.config.reconstruct.subsets),
        field.resources.options,
    )
    count = math.ceil(updates / len(subsets)) if updates else field.config.reconstruct.iterations
    osem = Osem(field.projector, field.sensitivity, partial(thread_map, threads=options.cores), replicates)
    with progress_bar(options, "reconstruct", count, "iterations") as bar:
        for image in itertools.islice(osem.iterations(subsets, start, background, signed=bool(updates)), count):  # noqa: B007
            bar.update()
    return image


def decays(
    field: Field, prompts: EventStore, factor: np.ndarray, background: np.ndarray | float, replicates: Replicates | None
) -> np.ndarray:
    """Decays per mL, if `background` is the detected image of all else in the data."""
    if prompts.count < field.config.reconstruct.subsets:
        return with_lanes(np.zeros(field.grid.shape, np.float32), replicates)
    others = np.sum(background * with_lanes(field.sensitivity, replicates), axis=(0, 1, 2), dtype=np.float64)
    own = np.maximum(prompts.weight - others, 0.01 * prompts.weight).astype(np.float32)
    detected = solve(field, prompts, flat(field, factor, 1.0, replicates) * own, replicates, background)
    return np.asarray(detected / with_lanes(factor, replicates))


def _schedule(field: Field, store: EventStore, updates: int, guided: bool) -> list[tuple[int, int]]:
    """Subsets and iterations. Left open, they end on fewer subsets, whose last would otherwise leave its own noise."""
    settings = field.config.reconstruct
    if "subsets" in settings.open_keys:
        # A kernel shares each event among many voxels.
        subsets = len(
            store.subsets(
                lambda events: (
                    events >= max(store.count / _MOST_SUBSETS - 1, _LEAST_IN_SUBSET)
                    and _enough(field, events * (8 if guided else 1))
                )
            )
        )
    else:
        subsets = settings.subsets
    if "iterations" not in settings.open_keys:
        return [(subsets, settings.iterations)]
    return [(subsets, math.ceil(updates / subsets))] + [(1, 2)] * (subsets > 1 and "subsets" in settings.open_keys)


def seen_through(field: Field, kernel: Kernel, factor: np.ndarray, blur_mm: float) -> Kernel:
    """From the kernel's coefficients to detected decays."""
    return kernel.blurred(field.sensitivity > 0, blur_mm / field.grid.voxel_mm)._replace(scale=factor)


def converged(field: Field, problem: Problem, kernel: Kernel | None) -> np.ndarray:
    """Decays per mL. The fewer TOF kernels fit across the FOV, the more updates that takes.

    With a kernel the scanner's blur is modelled too. Without one that would only add noise.
    """
    store, (factor, *_), background, events, *_ = problem
    updates = (_GUIDED_UPDATES if kernel else _UPDATES) * (
        1 + min(2 * field.tof_sigma_mm / field.config.fov.radius_mm, 1)
    )
    schedule, options = _schedule(field, store, round(updates), kernel is not None), field.resources.options
    if store.count < schedule[0][0]:
        return np.zeros(field.grid.shape, np.float32)
    image = flat(field, factor, events) / (factor if kernel else 1)
    osem = Osem(
        field.projector,
        field.sensitivity,
        partial(thread_map, threads=options.cores),
        None,
        seen_through(field, kernel, factor, problem.blurs_mm[0]) if kernel else None,
    )
    with progress_bar(options, "reconstruct", sum(count for _, count in schedule), "iterations") as bar:
        for subsets, count in schedule:
            for image in itertools.islice(osem.iterations(store.split(subsets), image, background), count):  # noqa: B007, B020
                bar.update()
    return kernel(image) if kernel else np.asarray(image / factor)
