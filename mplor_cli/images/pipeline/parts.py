"""The finished images of the whole scan and of each frame, with their regions' figures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import listed, warn
from mplor_cli.base.tables import Summary
from mplor_cli.images.data.scan_time import ScanTime
from mplor_cli.images.pipeline.frames import Frame, Frames
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.fitted import fitted_levels
from mplor_cli.images.regions.means import MeanErrors
from mplor_cli.images.regions.tables import RegionValues
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.solving.schedule import warn_if_cut_short, warn_if_sparse
from mplor_cli.images.solving.solution import Solution
from mplor_cli.running.progress import progress_bar

#: The keys that a frame's summary has for each class.
_COUNTS = ("events", "estimated_randoms", "scatter_fraction")


class FrameImages(NamedTuple):
    """The finished images and figures of the whole scan, or of one frame. The lists are by tracer."""

    activities: list[np.ndarray]  # on the whole grid
    regions: list[RegionValues]  # empty if there are no regions
    summary: Summary  # empty for the whole scan


def warn_if_not_converged(reconstruction: Reconstruction, solution: Solution) -> None:
    """Warn about the whole scan's solution, before any time goes into its frames and regions."""
    if not reconstruction.is_guided:
        for measurement in reconstruction.measurements:
            schedule = reconstruction.schedules[measurement.event_class]
            warn_if_cut_short(reconstruction.field, schedule, str(measurement.path))
    elif not solution.summary()["converged"]:
        warn(_not_converged(reconstruction, f"in {solution.summary()['passes']} passes over the events"))


def _not_converged(reconstruction: Reconstruction, where: str) -> str:
    """The text of the warning that the regularised images have not converged."""
    path = reconstruction.measurements[0].path
    is_capped = "iterations" not in reconstruction.field.config.reconstruct.open_keys
    cure = "raise or remove reconstruct.iterations" if is_capped else "raise reconstruct.regularization_strength"
    return f"{path}: the images have not converged {where}, so small organs may be off; {cure}"


def _frame_summary(frame: Frame, reconstruction: Reconstruction) -> Summary:
    """A frame's times and losses, and each class's counts. `reconstruction` is the frame's own."""
    summary: Summary = {
        "start_s": frame.start_s,
        "stop_s": frame.stop_s,
        "seconds": frame.clock.exposure_s(0),
        "relative_rate": frame.rate,
        "live_share": frame.live_share,
        "pile_up_share": 1 - frame.measurements[0].pile_up_survival,
    }
    for measurement in frame.measurements:
        name = measurement.event_class
        figures = measurement.summary() | {"scatter_fraction": reconstruction.scatter_fraction(name)}
        summary[name] = {key: figures.get(key) for key in _COUNTS}
    return summary


class Parts:
    """Turns a solution into activity images, for the whole scan and for each frame.

    With `corrected` they show the activity at the scan's start.
    """

    def __init__(
        self, reconstruction: Reconstruction, solution: Solution, regions: RegionWeights | None, corrected: bool
    ) -> None:
        self._reconstruction = reconstruction
        self._solution = solution
        self._regions = regions
        self._corrected = corrected
        self._mean_errors = MeanErrors(reconstruction, solution, regions) if regions else None
        self._fitted = fitted_levels(reconstruction, regions) if regions else None

    def whole(self) -> FrameImages:
        """The images and figures of the whole scan."""
        return self._part(self._reconstruction, self._solution, clock=None, summary={})

    def frames(self, frames: Frames) -> Iterator[FrameImages]:
        """Reconstruct each frame in turn.

        Every frame has the whole scan's regulariser, so that a region's blur does not change with the counts.
        """
        whole = self._reconstruction
        field = whole.field
        event_counts: list[int] = []
        not_converged: list[int] = []
        with progress_bar(field.resources.options, "frames", len(frames), "frames", frames.read(field)) as each_frame:
            for number, frame in enumerate(each_frame, start=1):
                reconstruction = whole.of_frame(frame.measurements)
                summary = _frame_summary(frame, reconstruction)
                event_counts += [summary[measurement.event_class]["events"] for measurement in frame.measurements]
                solution = reconstruction.solved(whole=self._solution)
                if not solution.summary().get("converged", True):
                    not_converged.append(number)
                yield self._part(reconstruction, solution, frame.clock, summary, frame.live_error)
                reconstruction.discard_events()
        if not_converged:
            warn(_not_converged(whole, f"in frame {listed(not_converged)}"))
        if not whole.is_guided:
            warn_if_sparse(field, min(event_counts), f"{whole.measurements[0].path}, in its emptiest frame")

    def _part(
        self,
        reconstruction: Reconstruction,
        solution: Solution,
        clock: ScanTime | None,
        summary: Summary,
        live_error: float = 0.0,
    ) -> FrameImages:
        """The images and figures of the whole scan or of a frame, from its solution.

        A frame has a `clock`, and a `live_error`: the relative error of the share that its dead time leaves.
        """
        bq_per_decay = reconstruction.bq_per_decay(self._corrected, clock)
        activities = [
            reconstruction.whole(tracer.name, reconstruction.filtered(solution.images[tracer.name])) * factor
            for tracer, factor in zip(reconstruction.tracers, bq_per_decay, strict=True)
        ]
        if not (self._regions and self._mean_errors):
            return FrameImages(activities, [], summary)

        # From here on, arrays are (tracers, regions), or a column by tracer.
        to_activity = np.array(bq_per_decay)[:, None]
        means = np.array([self._regions.means(image) for image in activities])
        mean_errors = self._mean_errors.of(reconstruction, solution.images) * to_activity
        if self._fitted:
            fitted = self._fitted.levels(reconstruction) * to_activity
            fitted_errors = self._fitted.errors(reconstruction, solution.images) * to_activity
        else:
            fitted = np.full(means.shape, np.nan)
            fitted_errors = np.full(means.shape, np.nan)

        photons = np.array([measurement.photons for measurement in reconstruction.measurements])
        dead_time_error = photons[:, None] * live_error  # relative: each of an event's photons may be lost
        fitted_errors = np.hypot(fitted_errors, dead_time_error * fitted)
        mean_errors = np.hypot(mean_errors, dead_time_error * means)
        return FrameImages(activities, list(map(RegionValues, fitted, fitted_errors, means, mean_errors)), summary)
