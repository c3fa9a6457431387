"""Each label's level of each tracer, free of blur, with its error: for the whole scan and for each frame."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import listed, warn
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.influences import Influences
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.solving import joint
from mplor_cli.images.solving.solution import with_backgrounds
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.regions.levels import LevelFit, excess_variance_of
from mplor_cli.tomography.regions.pieces import Labels

_MOST_VALUES = 2_000_000_000  # 8 GB: the fit holds two to four images for each label, tracer and class
#: A label that holds half of a hot organ leaves about three times as much unexplained.
_MOST_UNEXPLAINED = 0.1


class FittedLevels:
    """The levels, as (tracers, regions) in decays per mL. A region that has no image gets NaN."""

    def __init__(self, reconstruction: Reconstruction, model: ForwardModel, regions: RegionWeights) -> None:
        self._reconstruction = reconstruction
        shares = regions.shares_on(reconstruction.field.grid)
        anatomy = joint.anatomy_in(reconstruction.field)
        labels = Labels(shares, anatomy)
        with with_backgrounds(model, reconstruction.prompts) as events:
            likelihood = joint.likelihood_of(reconstruction.field, model, events)
            solved = joint.solve_with_bar(reconstruction.field, "levels", likelihood, anatomy, free=labels.free_shapes)
            fit = LevelFit(likelihood, labels.pieces(solved), excess_variance_of(model))
        if not (solved.convergence.has_converged and fit.has_converged):
            warn(
                f"{regions.path}: the fit of its labels' levels has not converged, so `fitted` may be far off; "
                "join labels that are small or have few events",
                casts_doubt=False,
            )
        else:
            _warn_if_off_the_edges(regions, fit, labels.unexplained_edges(solved))
        self._missing = np.where(regions.volumes_ml > 0, 0, np.nan)
        self._levels = fit.levels + self._missing
        self._influences = Influences(
            reconstruction, fit.detected(), fit.levels.size, lambda numbers, lanes, _: fit.influences(numbers, lanes)
        )

    @cached_property
    def _unexplained(self) -> np.ndarray:
        """The small part of the whole scan's levels that its influences do not give."""
        return np.asarray(self._levels - self._influences.values(self._reconstruction).reshape(self._levels.shape))

    def levels(self, part: Reconstruction) -> np.ndarray:
        """Of the scan or a frame. A frame's are linear in its events, so that few events do not bias them."""
        if part is self._reconstruction:
            return np.asarray(self._levels)
        shares = [store.weight / self._reconstruction.prompts[name].weight for name, store in part.prompts.items()]
        return np.asarray(self._influences.values(part).reshape(self._levels.shape) + np.c_[shares] * self._unexplained)

    def errors(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of the scan or a frame, whose images are `decays`."""
        return np.asarray(self._influences.errors(part, decays).reshape(self._levels.shape) + self._missing)


def _warn_if_off_the_edges(regions: RegionWeights, fit: LevelFit, unexplained: np.ndarray) -> None:
    """Name the labels whose edges are not the activity's. `unexplained` is from `Labels.unexplained_edges`."""
    is_beyond_noise = (unexplained * fit.levels > fit.counting_errors).any(axis=0)
    numbers = {*fit.loose_labels, *np.flatnonzero((unexplained > _MOST_UNEXPLAINED) & is_beyond_noise).tolist()}
    if names := [regions.names[number] for number in sorted(numbers)]:
        warn(
            f"{regions.path}: the activity's edge is not that of label {listed(names)}, so `fitted` may be far off "
            "there, and in smaller labels that were drawn in the same way; draw each label along its organ's edge, or "
            "use `mean`",
            casts_doubt=False,
        )


def fitted_levels(reconstruction: Reconstruction, regions: RegionWeights) -> FittedLevels | None:
    """The levels, or a warning that says why there are none."""
    if (
        4 * len(regions.names) * len(reconstruction.tracers) ** 2 * math.prod(reconstruction.field.grid.shape)
        > _MOST_VALUES
    ):
        why = f"{len(regions.names)} labels on {reconstruction.field.grid.shape} voxels take too much memory; join some"
    elif (model := reconstruction.model_with_psf()) is None:
        why = "they need the PSF, which takes a `scanner` that is a ring of modules, and reconstruct.psf: auto"
    else:
        return FittedLevels(reconstruction, model, regions)
    warn(f"{regions.path}: its labels get means but no fitted levels, since {why}", casts_doubt=False)
    return None
