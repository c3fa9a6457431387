"""List-mode ordered-subsets expectation maximisation."""

import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mplor_cli.tomography.guidance import IDENTITY, Kernel
from mplor_cli.tomography.lanes import LANES
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Projector, Replicates

Mapper = Callable[[Callable[[Events], None], Iterable[Events]], Iterable[None]]
#: Where events have negative weights, no update shrinks a voxel by more than this.
_LEAST_SIGNED_STEP = 0.2


@dataclass(frozen=True)
class Osem:
    """Events are Poisson with a mean of A (image + background), plus their own. `sensitivity` is A's column sums."""

    projector: Projector
    sensitivity: np.ndarray  # (x, y, z); zero where there is to be no image
    mapper: Mapper = map
    replicates: Replicates | None = None
    #: With a kernel K the image is K times some coefficients, and those are what is updated.
    kernel: Kernel | None = None

    def iterations(
        self,
        subsets: Sequence[Iterable[Events]],
        start: np.ndarray,
        background: np.ndarray | float = 0.0,
        signed: bool = False,
    ) -> Iterator[np.ndarray]:
        """The image, or a kernel's coefficients, after each pass, without end. With replicates it has a last axis."""
        lanes = () if self.replicates is None else (LANES,)
        sensitivity = self.sensitivity.reshape(self.sensitivity.shape + (1,) * len(lanes))
        inside = sensitivity > 0
        kernel = self.kernel or IDENTITY
        sensitivity = kernel.transposed(sensitivity)
        per_sensitivity = np.divide(
            len(subsets), sensitivity, where=sensitivity > 0, out=np.zeros(sensitivity.shape, np.float32)
        )
        image = np.broadcast_to(start * inside, self.sensitivity.shape + lanes).astype(np.float32)
        total = self.projector.zeros(*lanes)
        idle: queue.SimpleQueue[np.ndarray] = queue.SimpleQueue()

        def add(events: Events) -> None:
            """Each thread back-projects into an image that no other is using."""
            try:
                back = idle.get_nowait()
            except queue.Empty:
                back = self.projector.zeros(*lanes)
            self.projector.ratios(events, total, back, self.replicates)
            idle.put(back)

        while True:
            for subset in subsets:
                np.add(kernel(image), background, out=self.projector.crop(total))
                list(self.mapper(add, subset))
                step = kernel.transposed(self._collected(idle, image.shape) * inside) * per_sensitivity
                image *= np.maximum(step, _LEAST_SIGNED_STEP) if signed else step
                image[image < 1e-20] = 0  # numbers this small are slow, and mean nothing
            yield image

    def _collected(self, idle: "queue.SimpleQueue[np.ndarray]", shape: tuple[int, ...]) -> np.ndarray:
        summed = np.zeros(shape, np.float32)
        for back in [idle.get() for _ in range(idle.qsize())]:
            summed += self.projector.crop(back)
            back.fill(0)
            idle.put(back)
        return summed


def hits_per_voxel(events: float, voxels: int, voxel_mm: float, radius_mm: float, tof_sigma_mm: float) -> float:
    """How many of these events touch a voxel, on average. A voxel that a subset misses is zero for good."""
    return events * 4 * min(6 * tof_sigma_mm, 1.5 * radius_mm) / voxel_mm / voxels


def smoothed(image: np.ndarray, sensitivity: np.ndarray, sigma_voxels: float) -> np.ndarray:
    """A Gaussian filter that loses nothing over the edge of the field."""
    from scipy.ndimage import gaussian_filter

    if not sigma_voxels:
        return image
    radius = min(int(4 * sigma_voxels + 0.5), max(sensitivity.shape))  # no use in reaching beyond the image
    inside = (sensitivity > 0).astype(np.float32).reshape(sensitivity.shape + (1,) * (image.ndim - 3))
    blurred, covered = (
        gaussian_filter(part, sigma_voxels, mode="constant", axes=(0, 1, 2), radius=radius)
        for part in (image * inside, inside)
    )
    return np.asarray(inside * blurred / np.maximum(covered, 1e-12))
