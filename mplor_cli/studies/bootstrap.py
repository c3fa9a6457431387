"""Bootstrap the figures of merit.

Each event is drawn a Poisson(1) number of times, by a hash of its time. So no list of events is held,
and a triple is in the same replicates under every method, which makes differences truly paired.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.report.page import Row
from mplor_cli.studies.sweep import deviation
from mplor_cli.tomography.bootstrap import resampled_events
from mplor_cli.tomography.merit.contrast import PhantomRegions
from mplor_cli.tomography.projector import REPLICATES


class MeasuredMerits(NamedTuple):
    """One tracer's image, and its figures of merit."""

    image: np.ndarray
    #: For each figure, the data's value and then the replicates'.
    figures: dict[str, np.ndarray]

    def row(self, name: str) -> Row:
        """One figure's value, with the replicates' mean, their standard deviation, and that mean's standard error."""
        value, *replicates = self.figures[name]
        spread = deviation(replicates)
        return {
            "figure": name,
            "value": value,
            "bootstrap_mean": np.mean(replicates) if replicates else None,
            "bootstrap_sd": spread,
            "sem": spread / np.sqrt(max(len(replicates), 1)),
        }


def _solved_batches(reconstruction: Reconstruction, count: int, seed: int) -> Iterator[list[np.ndarray]]:
    """Each tracer's images, as (x, y, z, replicates), for one batch of replicates after another.

    Replicate 0 is the data as they are. The last batch may go beyond replicate `count`.
    """
    if not count:
        yield [image[..., None] for image in reconstruction.solved().images.values()]
        return
    for first in range(0, count + 1, REPLICATES):
        resample = partial(resampled_events, rng.key_of("bootstrap", seed), first)
        yield list(reconstruction.solved(resample).images.values())


def bootstrap(reconstruction: Reconstruction, regions: PhantomRegions, count: int, seed: int) -> list[MeasuredMerits]:
    """Measure each tracer's figures in the data and in `count` replicates, and then discard the events."""
    tracers = [tracer.key for tracer in reconstruction.tracers]
    data_images: list[np.ndarray] = []
    batches_by_tracer: list[list[dict[str, np.ndarray]]] = [[] for _ in tracers]
    for solved in _solved_batches(reconstruction, count, seed):
        if not data_images:
            data_images = [images[..., 0].copy() for images in solved]
        with np.errstate(divide="ignore", invalid="ignore"):  # an empty image has no figures
            for batches, images, tracer in zip(batches_by_tracer, solved, tracers, strict=True):
                batches.append(regions.merits(images, tracer))
    reconstruction.discard()

    measured = []
    for image, batches in zip(data_images, batches_by_tracer, strict=True):
        figures = {name: np.concatenate([batch[name] for batch in batches])[: count + 1] for name in batches[0]}
        measured.append(MeasuredMerits(image, figures))
    return measured


def paired_interval(first: np.ndarray, second: np.ndarray) -> Row:
    """A figure's difference between two methods, and the 95% percentile interval of the replicates' differences.

    Each array holds the data's value and then the replicates'.
    """
    difference = first - second
    low, high = np.percentile(difference[1:], [2.5, 97.5])
    return {"difference": difference[0], "low": low, "high": high, "significant": bool(low > 0 or high < 0)}
