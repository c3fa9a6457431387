"""The finished images of the whole scan and of each frame, with their regions' figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import listed, warn
from mplor_cli.base.tables import Summary
from mplor_cli.images.corrections.decay import ScanTime
from mplor_cli.images.pipeline.frames import Frames
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.fitted import fitted_levels
from mplor_cli.images.regions.means import MeanErrors
from mplor_cli.images.regions.tables import Values
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.solving.schedule import warn_if_cut_short, warn_if_sparse
from mplor_cli.images.solving.solution import Solution
from mplor_cli.running.progress import progress_bar

_COUNTS = ("events", "estimated_randoms", "scatter_fraction")


class FrameImages(NamedTuple):
    """The whole scan, or one frame. The lists are by tracer."""

    activities: list[np.ndarray]  # on the whole grid
    regions: list[Values]
    summary: Summary


def warn_if_not_converged(reconstruction: Reconstruction, solution: Solution) -> None:
    """Warn about the whole scan's solution, before any time goes into its frames and regions."""
    if not reconstruction.is_guided:
        for one in reconstruction.measurements:
            warn_if_cut_short(reconstruction.field, reconstruction.schedules[one.event_class], str(one.path))
    elif not solution.summary()["converged"]:
        warn(_not_converged(reconstruction, f"in {solution.summary()['passes']} passes over the events"))


def _not_converged(reconstruction: Reconstruction, where: str) -> str:
    is_capped = "iterations" not in reconstruction.field.config.reconstruct.open_keys
    cure = "raise or remove reconstruct.iterations" if is_capped else "raise reconstruct.regularization_strength"
    return f"{reconstruction.measurements[0].path}: the images have not converged {where}, so small organs may be off; {cure}"


class Parts:
    """Turns a solution into activity images, for the whole scan and for each frame."""

    def __init__(
        self, reconstruction: Reconstruction, solution: Solution, regions: RegionWeights | None, corrected: bool
    ) -> None:
        self._reconstruction = reconstruction
        self._solution = solution
        self._regions = regions
        self._corrected = corrected
        self._mean_errors = regions and MeanErrors(reconstruction, solution, regions)
        self._fitted = regions and fitted_levels(reconstruction, regions)

    def whole(self) -> FrameImages:
        return self._part(self._reconstruction, self._solution, None, {})

    def frames(self, frames: Frames) -> Iterator[FrameImages]:
        """Every frame has the whole scan's regulariser, so that a region's blur does not change with the counts."""
        field = self._reconstruction.field
        whole = self._reconstruction
        counts: list[int] = []
        unfinished: list[int] = []
        with progress_bar(field.resources.options, "frames", len(frames), "frames", frames.of(field)) as counted:
            for number, frame in enumerate(counted, start=1):
                reconstruction = whole.of_frame(frame.measurements)
                summary: Summary = {"start_s": frame.start_s, "stop_s": frame.stop_s}
                summary |= {"seconds": frame.clock.exposure_s(0), "relative_rate": frame.rate}
                summary |= {"live_share": frame.live_share, "pile_up_share": 1 - frame.measurements[0].survival}
                for one in frame.measurements:
                    own = one.summary() | {"scatter_fraction": reconstruction.scatter_fraction(one.event_class)}
                    summary[one.event_class] = {key: own.get(key) for key in _COUNTS}
                    counts.append(own["events"])
                solution = reconstruction.solved(whole=self._solution)
                if not solution.summary().get("converged", True):
                    unfinished.append(number)
                yield self._part(reconstruction, solution, frame.clock, summary, frame.live_error)
                reconstruction.discard_events()
        if unfinished:
            warn(_not_converged(whole, f"in frame {listed(unfinished)}"))
        if not whole.is_guided:
            warn_if_sparse(field, min(counts), f"{whole.measurements[0].path}, in its emptiest frame")

    def _part(
        self,
        reconstruction: Reconstruction,
        solution: Solution,
        clock: ScanTime | None,
        summary: Summary,
        live_error: float = 0.0,
    ) -> FrameImages:
        """A frame has a `clock`, and a `live_error`: the relative error of the share that its dead time leaves."""
        per_decay = reconstruction.bq_per_decay(self._corrected, clock)
        activities = [
            reconstruction.whole(tracer.name, reconstruction.filtered(solution.images[tracer.name])) * factor
            for tracer, factor in zip(reconstruction.tracers, per_decay, strict=True)
        ]
        if not (self._regions and self._mean_errors):
            return FrameImages(activities, [], summary)
        means = np.array([self._regions.means(image) for image in activities])
        errors = self._mean_errors.of(reconstruction, solution.images) * np.c_[per_decay]
        fitted = fitted_errors = np.full(means.shape, np.nan)
        if self._fitted:
            fitted = self._fitted.levels(reconstruction) * np.c_[per_decay]
            fitted_errors = self._fitted.errors(reconstruction, solution.images) * np.c_[per_decay]
        by_dead_time = np.c_[[one.photons * live_error for one in reconstruction.measurements]]
        figures = fitted, np.hypot(fitted_errors, by_dead_time * fitted), means, np.hypot(errors, by_dead_time * means)
        return FrameImages(activities, list(map(Values, *figures)), summary)
