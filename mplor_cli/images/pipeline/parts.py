"""The finished images of the whole scan and of each frame, with their regions' means and errors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.corrections.decay import Clock, exposure_s
from mplor_cli.images.pipeline.frames import Frames
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.errors import Errors
from mplor_cli.images.regions.weights import Regions
from mplor_cli.images.solving.in_turn import Solution
from mplor_cli.images.solving.schedule import warn_if_sparse
from mplor_cli.running.progress import progress_bar

_COUNTS = ("events", "estimated_randoms", "scatter_fraction")


class Part(NamedTuple):
    """The whole scan, or one frame. The lists are by tracer."""

    activities: list[np.ndarray]  # on the whole grid
    regions: list[np.ndarray]  # (2, regions): the means, and their errors
    summary: Summary


class Parts:
    """Makes them from the solution for the whole scan."""

    def __init__(self, made: Reconstruction, solution: Solution, regions: Regions | None, corrected: bool) -> None:
        self._made, self._solution, self._regions, self._corrected = made, solution, regions, corrected
        self._errors = regions and Errors(made, solution, regions)

    def whole(self) -> Part:
        record = self._made.measurements[0].record
        return self._part(self._made, self._solution, Clock(record.acquisitions) if record.has_clock else None, {})

    def frames(self, frames: Frames) -> Iterator[Part]:
        """Every frame has the kernels of the whole scan, so that a region's blur does not change with the counts."""
        field, whole, fewest = self._made.field, self._made, []
        with progress_bar(field.resources.options, "frames", len(frames), "frames", frames.of(field)) as counted:
            for frame in counted:
                made = whole.of_frame(frame.measurements)
                summary: Summary = {"start_s": frame.start_s, "stop_s": frame.stop_s}
                summary |= {"seconds": frame.clock.exposure_s(0), "relative_rate": frame.rate}
                summary |= {"live_share": frame.live_share, "pile_up_share": 1 - frame.measurements[0].survival}
                for one in frame.measurements:
                    own = one.summary() | {"scatter_fraction": made.scatter_fraction(one.event_class)}
                    summary[one.event_class] = {key: own.get(key) for key in _COUNTS}
                    fewest.append(own["events"])
                yield self._part(made, made.solved(like=self._solution), frame.clock, summary, frame.live_error)
                made.discard_events()
        warn_if_sparse(field, min(fewest), f"{whole.measurements[0].path}, in its emptiest frame")

    def _part(
        self, made: Reconstruction, solution: Solution, clock: Clock | None, summary: Summary, live_error: float = 0.0
    ) -> Part:
        part, errors = Part([], [], summary), self._errors.of(made, solution.images) if self._errors else {}
        for tracer, own in zip(made.tracers, made.measurements, strict=True):
            per_decay = made.per_decay(exposure_s(tracer, clock, self._corrected) if clock else None)
            part.activities.append(made.whole(tracer.name, made.filtered(solution.images[tracer.name])) * per_decay)
            if self._regions:
                means = self._regions.means(part.activities[-1])
                error = np.hypot(errors[tracer.name] * per_decay, own.photons * live_error * means)
                part.regions.append(np.array([means, error]))
        return part
