"""The kernels that regularise images. The doubles and the matter give the edges, and the counts give the width."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.images import solver
from mplor_cli.images.field import Field
from mplor_cli.images.solver import Problem
from mplor_cli.tomography.guidance import Kernel, guided_kernel, sharpened

_GUIDE_UPDATES = 24
#: A kernel holds about this many good events, if the TOF kernel is _TOF_MM wide.
_KERNEL_EVENTS, _TOF_MM = 200.0, 15.0
#: A guide is smoothed in passes of so many events. In the next pass, a difference of this share counts as an edge.
_PASSES = ((80.0, 0.6), (300.0, 0.3), (1000.0, 0.18))
_LATER_PASSES = ((100.0, 0.5), (300.0, 0.25))
#: Voxels are kept apart if their densities differ by this much of water's.
_DENSITY_STEP = 0.25
_WIDEST_SHARE = 0.12  # of the FOV's radius


class Guide:
    """Images of all the good events of each kind, whatever their tracer, with the matter. The richest kind leads."""

    def __init__(self, field: Field, *problems: Problem) -> None:
        self._field, self._inside = field, field.sensitivity > 0
        #: An event says less where TOF places it only roughly.
        self._worth = _TOF_MM / np.clip(field.tof_sigma_mm, _TOF_MM / 2, max(field.config.fov.radius_mm, _TOF_MM) / 2)
        self._guides = [sharpened(field.matter.on(field.grid)) / _DENSITY_STEP]
        for problem, passes in zip(problems, (_PASSES, _LATER_PASSES), strict=False):
            self._add(problem, passes)
        # The passes have softened the leading guide's edges, which would cost contrast.
        self._guides[1] = (self._guides[1] + sharpened(self._guides[1])) / 2

    def _add(self, problem: Problem, passes: Sequence[tuple[float, float]]) -> None:
        field, earlier = self._field, self._guides
        start = solver.flat(field, problem.factors[0], problem.good)
        detected = solver.solve(field, problem.events, start, background=problem.background, updates=_GUIDE_UPDATES)
        wide_mm = 4 * max(field.grid.voxel_mm, field.config.fov.radius_mm / 40)
        counts = field.smoothed(detected, wide_mm).astype(np.float64) * field.sensitivity + 1e-30
        if len(earlier) == 1:
            #: The volume over which a typical event's neighbours are spread
            self._volume_voxels = float(counts.sum() ** 2 / np.square(counts).sum())
            self._trust = np.minimum(field.sensitivity / np.average(field.sensitivity, weights=counts), 1)
        for events, step in passes:
            image = self._kernel(problem.good * self._worth, events)(detected / problem.factors[0])
            # Noise grows as the root of the activity, and so may the steps that count as edges.
            level = np.float32(np.average(image, weights=counts) + 1e-30)
            self._guides = [*earlier, 2 * np.sqrt(image / level) / step]

    def _kernel(self, events: float, wanted: float) -> Kernel:
        field, radius_mm = self._field, self._field.config.fov.radius_mm
        voxels = wanted * self._volume_voxels / max(events, 1.0)
        sigma_voxels = min(voxels ** (1 / 3) / np.sqrt(2 * np.pi), _WIDEST_SHARE * radius_mm / field.grid.voxel_mm)
        return guided_kernel(self._guides, self._inside, sigma_voxels, self._trust)

    def kernel(self, events: float) -> Kernel:
        """For an image of this many good events. It allows only in part for poor TOF, to keep small features."""
        return self._kernel(events * np.sqrt(self._worth), _KERNEL_EVENTS)
