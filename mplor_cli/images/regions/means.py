"""The errors of the images' means in the regions."""

from collections.abc import Mapping

import numpy as np

from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.influences import Influences
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.solving.solution import Solution


class MeanErrors:
    """The errors of each tracer's mean in each region, for a scan and for its frames."""

    def __init__(self, reconstruction: Reconstruction, solution: Solution, regions: RegionWeights) -> None:
        tracer_count = len(solution.images)
        region_count = len(regions.labels)
        self._shape = (tracer_count, region_count)
        grid = reconstruction.field.grid

        def find(numbers: range, lanes: int, events: Mapping[str, EventStore]) -> Mapping[str, np.ndarray]:
            """The influences on some means, which are numbered by tracer and then by region."""
            weights = np.zeros((lanes, tracer_count, *grid.shape), np.float32)
            for lane, number in enumerate(numbers):
                tracer, region = divmod(number, region_count)
                weights[lane, tracer] = reconstruction.filtered(grid.cropped_or_padded(regions.weights(region)))
            return solution.influences(weights, events)

        detected = {name: solution.detected(name) for name in reconstruction.prompts}
        self._influences = Influences(reconstruction, detected, tracer_count * region_count, find)

    def of(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """The means' standard deviations, as (tracers, regions) in decays per mL.

        `part` is the scan or a frame, and `decays` are its images.
        """
        return self._influences.errors(part, decays).reshape(self._shape)
