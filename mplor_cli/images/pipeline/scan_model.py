"""A scan's forward model and events, for users who solve it in their own way."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from mplor_cli.base.errors import warning_scope
from mplor_cli.base.paths import Inputs, expand
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.corrections.decay import is_decay_corrected
from mplor_cli.images.pipeline.parts import warn_if_not_converged
from mplor_cli.images.pipeline.setting_up import open_to_reconstruct, open_to_unmix, set_up
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.resources import Resources
from mplor_cli.running.options import Options
from mplor_cli.running.outputs import temporary_scratch
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.tomography.lors import END, START, TOF, joined_events, lines_of
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.objective import per_tracer


class ScanModel:
    """The events of a scan, and what images are expected to give. `open_scan` makes it.

    Images are arrays of (tracers, x, y, z), in the unit of `unmix`'s. They cover the box that mplor solves for, which
    may be smaller than the FOV.

    Attributes:
        tracers: The tracers' names.
        classes: The names of the classes of events, such as "triples" and "doubles".
        affine: The (4, 4) matrix from a voxel's indices to the scanner's x, y, z in mm.
        density: The attenuation map on the images' grid, relative to water.
        sensitivity: Images of the events that one unit in a voxel gives, in all classes together.
    """

    def __init__(self, reconstruction: Reconstruction, likelihood: Likelihood) -> None:
        corrected = is_decay_corrected(reconstruction.measurements, reconstruction.tracers)
        self._reconstruction = reconstruction
        bq_per_decay = np.array(reconstruction.bq_per_decay(corrected))
        self._decays_per_unit = 1 / per_tracer(bq_per_decay)
        self._likelihood = likelihood.whole
        self.tracers: list[str] = list(self._likelihood.tracers)
        self.classes: list[str] = list(self._likelihood.classes)
        self.affine: np.ndarray = reconstruction.field.grid.affine
        self.density: np.ndarray = reconstruction.field.attenuation.on(reconstruction.field.grid).copy()
        self.sensitivity: np.ndarray = self._likelihood.sensitivity * self._decays_per_unit

    def _decays(self, images: np.ndarray) -> np.ndarray:
        """A user's images in decays per mL, with zero in the voxels that the scanner does not see."""
        if np.shape(images) != self.sensitivity.shape:
            raise ValueError(f"images of shape {self.sensitivity.shape} are needed, but these have {np.shape(images)}")
        is_seen = self._reconstruction.field.sensitivity > 0
        return np.asarray(images * self._decays_per_unit * is_seen, np.float32)

    def _check_class(self, event_class: str) -> None:
        if event_class not in self.classes:
            raise ValueError(f"there is no class {event_class!r}; this scan has {self.classes}")

    def events(self, event_class: str) -> dict[str, np.ndarray]:
        """All the events of one class, in memory, in the order of `forward` and `back`.

        Each has a `weight`, and a `background`: the density of its scatter and randoms. Its LOR goes from `start_mm` to
        `end_mm`, and its TOF point lies `tof_mm` from the middle towards the end. Of several LORs, this is the first.
        """
        self._check_class(event_class)
        no_events = lines_of(np.zeros((0, 8), np.float32))  # so that there is always something to join
        events = joined_events([no_events, *self._likelihood.blocks(event_class)])
        lors = events.lors[events.starts[:-1]]  # each event's first
        return {
            "weight": events.weight,
            "background": events.background,
            "start_mm": lors[:, START : START + 3],
            "end_mm": lors[:, END : END + 3],
            "tof_mm": lors[:, TOF],
        }

    def forward(self, event_class: str, images: np.ndarray) -> np.ndarray:
        """The density that these images give at each event of a class. With its `background` that is all expected."""
        self._check_class(event_class)
        projection = self._likelihood.model.projection
        padded = projection.projector.pad(self._likelihood.detected(event_class, self._decays(images)))
        parts = [projection.forward(events, padded) for events in self._likelihood.blocks(event_class)]
        return np.concatenate([np.zeros(0, np.float32), *parts])

    def back(self, event_class: str, values: np.ndarray) -> np.ndarray:
        """The adjoint of `forward`: images from a value for each event of a class."""
        self._check_class(event_class)
        stores = self._reconstruction.prompts | self._reconstruction.all_events
        count = stores[event_class].count
        if np.shape(values) != (count,):
            raise ValueError(f"the {event_class} need {count} values, but these have shape {np.shape(values)}")
        projection = self._likelihood.model.projection
        padded = projection.projector.zeros()
        rest = np.asarray(values, np.float32)
        for events in self._likelihood.blocks(event_class):
            block_values, rest = np.split(rest, [len(events.weight)])
            projection.adjoint(events, block_values, padded)
        return np.asarray(self._likelihood.adjoint(event_class, Projector.crop(padded)) * self._decays_per_unit)

    def log_likelihood(self, images: np.ndarray) -> tuple[float, np.ndarray]:
        """The Poisson log-likelihood of all classes, but for a constant, and its gradient. It streams the events."""
        value, gradient = self._likelihood(self._decays(images))
        return value, gradient * self._decays_per_unit

    def solve(self) -> np.ndarray:
        """The images that mplor's own solver makes with this config, before any post-filter."""
        solution = self._reconstruction.solved()
        warn_if_not_converged(self._reconstruction, solution)
        return np.asarray(np.array(list(solution.images.values())) / self._decays_per_unit)


@contextmanager
def open_scan(
    listmode: Inputs, config: ConfigLike = None, *, doubles: Inputs | None = None, options: Options | None = None
) -> Iterator[ScanModel]:
    """Build a scan's model as `unmix` does, or with one file as `reconstruct` does. Use it in a `with` block.

    Args:
        listmode: A `.root` file that `assign` or `run` wrote. A pattern or a list names a scan's shards.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: The same scan's doubles, if `listmode` has its triples and each tracer is to get an image.
        options: How to run it: see `Options`.

    Yields:
        The `ScanModel`. Its events are parked on disk until the block ends.
    """
    with warning_scope(getattr(options, "strict", False)):
        paths = expand(listmode)
        job = Invocation("open_scan", [*paths, *expand(doubles or ())], config, options)
        scan, settled = (
            open_to_unmix(job, len(paths), "open_scan") if doubles else open_to_reconstruct(job, "open_scan")
        )
        with temporary_scratch() as scratch, Workers(job.options.cores, settled.cluster) as workers:
            reconstruction = set_up(job, scan, settled, Resources(scratch, workers, job.options)).reconstruction
            with reconstruction.likelihood(reconstruction.model) as likelihood:
                yield ScanModel(reconstruction, likelihood)
