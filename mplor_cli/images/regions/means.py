"""The errors of the images' means in the regions."""

from collections.abc import Mapping

import numpy as np

from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.influences import Influences
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.solving.solution import Solution


class MeanErrors:
    """The errors of a scan's means, and of those of its frames."""

    def __init__(self, reconstruction: Reconstruction, solution: Solution, regions: RegionWeights) -> None:
        self._shape = len(solution.images), len(regions.names)
        grid = reconstruction.field.grid

        def find(numbers: range, lanes: int, events: Mapping[str, EventStore]) -> Mapping[str, np.ndarray]:
            weights = np.zeros((lanes, len(solution.images), *grid.shape), np.float32)
            for own, number in zip(weights, numbers, strict=False):
                tracer, region = divmod(number, len(regions.names))
                own[tracer] = reconstruction.filtered(grid.fitted(regions.weights(region)))
            return solution.influences(weights, events)

        detected = {name: solution.detected(name) for name in reconstruction.prompts}
        self._influences = Influences(reconstruction, detected, len(solution.images) * len(regions.names), find)

    def of(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """(tracers, regions), in decays per mL. `part` is the scan or a frame, and `decays` are its images."""
        return self._influences.errors(part, decays).reshape(self._shape)
