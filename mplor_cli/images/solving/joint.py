"""The default solver: all tracers at once, from the regularised likelihood of all classes."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.data.event_store import EventStore, samples_of
from mplor_cli.images.field import Field
from mplor_cli.running.progress import progress_bar
from mplor_cli.tomography.regions.linearised import Linearised
from mplor_cli.tomography.solving import guided
from mplor_cli.tomography.solving.anatomy import Anatomy, anatomy_of
from mplor_cli.tomography.solving.likelihood import Likelihood

#: A sample of this many events gives a class's curvature well enough for the errors, if it has one for each voxel.
_CURVATURE_EVENTS = 150_000
#: In a long scan the solver takes its steps on this share of each class's stored events,
_SAMPLE_SHARE = 1 / 4
#: but on at least this many. The images are then within 0.5% of those from twice as many, and with half 4% off.
LEAST_SAMPLE_EVENTS = 600_000
#: It also needs this many for each voxel of the body. By Marchenko and Pastur's law, a sample with fewer has under half
#: the true curvature in some direction, so a step in that direction would overshoot by more than it gains.
EVENTS_PER_VOXEL = 12
#: The progress bar expects so many passes of the solver, and a quarter more whenever it runs out.
_USUAL_PASSES = 45


class JointSolution:
    """The images that minimise the regularised objective. It is a `Solution`."""

    def __init__(self, solved: guided.Solved, body_voxels: int) -> None:
        self.solved = solved
        self._body_voxels = body_voxels
        self._likelihood = solved.objective.likelihood

    @cached_property
    def images(self) -> dict[str, np.ndarray]:
        """Each tracer's decays per mL."""
        return dict(zip(self._likelihood.tracers, self.solved.images, strict=True))

    def detected(self, event_class: str) -> np.ndarray:
        """The image whose projection gives the good events that are expected in a class."""
        return self._likelihood.detected(event_class, self.solved.images)

    def subtracted(self, tracer: str) -> dict[str, np.ndarray]:
        """The images of all the other tracers."""
        return {name: image for name, image in self.images.items() if name != tracer}

    def influences(self, weights: np.ndarray, events: Mapping[str, EventStore]) -> dict[str, np.ndarray]:
        """Each class's image of an `Influence`, for sums over the images with (sums, tracers, x, y, z) weights."""
        with samples_of(events, max(_CURVATURE_EVENTS, self._body_voxels)) as samples:
            return Linearised(self.solved.objective, self.solved.roots, samples, weights).influences()

    def summary(self) -> Summary:
        """Whether the solver converged, after how many passes, and with what last gain."""
        convergence = self.solved.convergence
        return {
            "converged": convergence.has_converged,
            "passes": convergence.passes,
            "last_gain": float(f"{convergence.remaining:.2g}"),
        }


def least_events_for_steps(field: Field) -> int:
    """The least events that a long scan's solver would have in its sample of a class."""
    return max(LEAST_SAMPLE_EVENTS, EVENTS_PER_VOXEL * field.body_voxels)


def events_for_steps(field: Field, store: EventStore) -> int:
    """On how many of a store's events a long scan's solver takes its steps."""
    return max(int(_SAMPLE_SHARE * store.count), least_events_for_steps(field))


def anatomy_in(field: Field) -> Anatomy:
    """The anatomy that guides the regulariser, from the attenuation map on the field's grid."""
    return anatomy_of(field.attenuation.on(field.grid), field.sensitivity)


def most_passes(field: Field) -> int:
    """The limit on the solver's passes. With `iterations` in the config, it is the number of updates of OSEM."""
    settings = field.config.reconstruct
    return guided.MOST_PASSES if "iterations" in settings.open_keys else settings.iterations * settings.subsets


def solve_with_bar(
    field: Field, label: str, likelihood: Likelihood, anatomy: Anatomy, **settings: Any
) -> guided.Solved:
    """Run `guided.solve` with these settings, and count its passes in a progress bar."""
    with progress_bar(field.resources.options, label, _USUAL_PASSES, "passes") as bar:
        return guided.solve(likelihood, anatomy, progress=_ticks(bar), **settings)


def _ticks(bar: Any) -> Iterator[None]:
    """Items without end, each of which advances a bar. Its total grows, since the passes are not known beforehand."""
    while True:
        yield None
        if bar.n + 1 >= bar.total:
            bar.total += _USUAL_PASSES // 4
        bar.update()


def solve(field: Field, likelihood: Likelihood, whole: JointSolution | None = None) -> JointSolution:
    """Solve for all the tracers' images at once.

    A frame takes its regulariser from the solution for the `whole` scan.
    """
    if whole:
        return JointSolution(guided.solve_frame(likelihood, whole.solved, most_passes(field)), field.body_voxels)
    strength = field.config.reconstruct.regularization_strength
    anatomy = anatomy_in(field)
    solved = solve_with_bar(field, "images", likelihood, anatomy, strength=strength, most_passes=most_passes(field))
    return JointSolution(solved, field.body_voxels)
