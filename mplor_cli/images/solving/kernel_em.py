"""The kernels that regularise images. The attenuation map and the counts give the edges, and the counts the width.

The numbers here trade noise against contrast. They were chosen on the GATE torso, the GATE mouse and simulated
spheres.
"""

from collections.abc import Mapping

import numpy as np

from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.field import Field
from mplor_cli.images.solving.schedule import events_for_a_subset
from mplor_cli.tomography.kernel import Kernel, kernel_of, sharpened
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.operators import IDENTITY
from mplor_cli.tomography.osem import Unknown, osem

_PRIOR_UPDATES = 30  # enough to show the edges, and too few to raise much noise
#: A kernel holds about this many good events, which leaves 7% of noise, if the TOF kernel is as wide as the torso's.
_KERNEL_EVENTS, _TORSO_TOF_SIGMA_MM = 200.0, 15.0
#: A prior image is smoothed in passes of so many events. In the next pass a difference of this share counts as an edge,
#: which is five times the noise that is left. The richest class gets the first passes, and any other the second.
_PASSES = ((80.0, 0.6), (300.0, 0.3), (1000.0, 0.18))
_LATER_PASSES = ((100.0, 0.5), (300.0, 0.25))
#: Voxels are kept apart if their densities differ by this much of water's: lung and bone from soft tissue, but not fat.
_DENSITY_STEP = 0.25
#: The finished image is evened among voxels that differ by about this share, as neighbours in a ripple do. Twice as
#: much would take a further 3% off a hot rod. Below the second share of the usual level, all voxels are alike.
_RIPPLE_STEP, _RIPPLE_FLOOR = 0.08, 0.02
_WIDEST_SHARE = 0.12  # of the FOV's radius, for the sigma of a kernel with next to no events


class KernelEm:
    """Its priors are the attenuation map and an image of each class, whatever the tracers. The richest class leads."""

    def __init__(self, field: Field, model: ForwardModel, events: Mapping[str, EventStore]) -> None:
        self._field, self._inside = field, field.sensitivity > 0
        # An event says less where TOF places it only roughly, until the FOV is all that places it.
        longest_mm = max(field.config.fov.radius_mm, _TORSO_TOF_SIGMA_MM) / 2
        self._worth = _TORSO_TOF_SIGMA_MM / np.clip(field.tof_sigma_mm, _TORSO_TOF_SIGMA_MM / 2, longest_mm)
        self._priors = [sharpened(field.attenuation.on(field.grid)) / _DENSITY_STEP]
        for tracer, event_class in reversed(list(model.own_class.items())):
            # The PSF sharpens the edges that the richest class shows. In any other it would only add noise.
            psf = model.psf[tracer, event_class] if len(self._priors) == 1 else IDENTITY
            store, unknown = events[event_class], Unknown(model.projection, psf)
            good, efficiency = model.good_events(event_class, store.weight), model.efficiency[tracer, event_class]
            updates = store.updates(store.schedule(_PRIOR_UPDATES, events_for_a_subset(field)))
            (detected,) = osem([unknown], [unknown.flat(good)], updates, cautious=True, threads=field.resources)
            self._add(detected, efficiency, good)
        # The passes have softened the leading prior's edges, which would cost contrast.
        self._priors[1] = (self._priors[1] + sharpened(self._priors[1])) / 2

    def _add(self, detected: np.ndarray, efficiency: np.ndarray, good: float) -> None:
        field, earlier = self._field, self._priors
        wide_mm = max(4 * field.grid.voxel_mm, field.config.fov.radius_mm / 10)  # wide enough to leave no noise
        counts = field.smoothed(detected, wide_mm).astype(np.float64) * field.sensitivity + 1e-30
        if len(earlier) == 1:
            #: The volume over which a typical event's neighbours are spread
            self._volume_voxels = float(counts.sum() ** 2 / np.square(counts).sum())
            #: Where few events are seen, the priors' differences are mostly noise, and count less.
            self._trust = np.minimum(field.sensitivity / np.average(field.sensitivity, weights=counts), 1)
        for events, step in _PASSES if len(earlier) == 1 else _LATER_PASSES:
            image = self._kernel(good * self._worth, events).forward(detected / efficiency)
            # Noise grows as the root of the activity, and so may the steps that count as edges.
            level = np.float32(np.average(image, weights=counts) + 1e-30)
            self._priors = [*earlier, 2 * np.sqrt(image / level) / step]

    def _kernel(self, events: float, wanted: float, own: np.ndarray | None = None) -> Kernel:
        field, voxels = self._field, wanted * self._volume_voxels / max(events, 1.0)
        widest_voxels = _WIDEST_SHARE * field.config.fov.radius_mm / field.grid.voxel_mm
        sigma_voxels = min(voxels ** (1 / 3) / np.sqrt(2 * np.pi), widest_voxels)
        priors = self._priors if own is None else [*self._priors, own]
        return kernel_of(self._inside, sigma_voxels, priors, self._trust, strict=own is not None)

    def kernel(self, events: float) -> Kernel:
        """The kernel for an image of this many good events. To keep small features, poor TOF counts only in part."""
        return self._kernel(events * np.sqrt(self._worth), _KERNEL_EVENTS)

    def evening(self, image: np.ndarray, events: float) -> Kernel:
        """The kernel that takes the ripples out of a finished image.

        EM undoes the kernel's smoothing as far as the data allow, which is a sharp cut in frequency. So every edge
        that the priors miss rings, and in a sphere the rings meet in the middle. Smoothing once more softens that cut.
        """
        counts = image.astype(np.float64) * self._field.sensitivity + 1e-30
        own = np.log(image / np.float32(np.average(image, weights=counts) + 1e-30) + _RIPPLE_FLOOR) / _RIPPLE_STEP
        return self._kernel(events * np.sqrt(self._worth), _KERNEL_EVENTS, own)
