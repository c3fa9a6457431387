"""Bootstrap the figures of merit.

Each event is drawn a Poisson(1) number of times, by a hash of its time. So no list of events is held,
and a triple is in the same replicates under every method, which makes differences truly paired.
"""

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
    image: np.ndarray
    #: For each figure, the data's value and then the replicates'.
    figures: dict[str, np.ndarray]

    def row(self, name: str) -> Row:
        value, *replicates = self.figures[name]
        spread = deviation(replicates)
        return {
            "figure": name,
            "value": value,
            "bootstrap_mean": np.mean(replicates) if replicates else None,
            "bootstrap_sd": spread,
            "sem": spread / np.sqrt(max(len(replicates), 1)),
        }


def bootstrap(reconstruction: Reconstruction, regions: PhantomRegions, count: int, seed: int) -> list[MeasuredMerits]:
    """Each tracer's figures in `count` replicates. The reconstruction's events are then discarded."""
    tracers = [tracer.key for tracer in reconstruction.tracers]
    batches = [
        partial(resampled_events, rng.key_of("bootstrap", seed), first) for first in range(0, count + 1, REPLICATES)
    ]
    images: list[np.ndarray] = []
    parts: list[list[dict[str, np.ndarray]]] = [[] for _ in tracers]
    for batch in batches if count else [None]:
        solved = [image if batch else image[..., None] for image in reconstruction.solved(batch).images.values()]
        images = images or [image[..., 0].copy() for image in solved]
        with np.errstate(divide="ignore", invalid="ignore"):  # an empty image has no figures
            for found, image, tracer in zip(parts, solved, tracers, strict=True):
                found.append(regions.merits(image, tracer))
    reconstruction.discard()
    return [
        MeasuredMerits(image, {name: np.concatenate([part[name] for part in found])[: count + 1] for name in found[0]})
        for image, found in zip(images, parts, strict=True)
    ]


def paired_interval(first: np.ndarray, second: np.ndarray) -> Row:
    """The difference, and the 95% percentile interval of the replicates' differences."""
    difference = first - second
    low, high = np.percentile(difference[1:], [2.5, 97.5])
    return {"difference": difference[0], "low": low, "high": high, "significant": bool(low > 0 or high < 0)}
