"""Each label's level of each tracer, free of blur, with its error: for the whole scan and for each frame."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions.influences import Influences
from mplor_cli.images.regions.weights import Regions
from mplor_cli.images.solving import joint
from mplor_cli.images.solving.solution import with_backgrounds
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.regions.levels import Fit
from mplor_cli.tomography.regions.pieces import free_shapes, pieces_of

_MOST_VALUES = 2_000_000_000  # 8 GB: the fit holds an image for each label, tracer and class


class FittedLevels:
    """The levels, as (tracers, regions) in decays per mL. A region that has no image gets NaN."""

    def __init__(self, made: Reconstruction, model: ForwardModel, regions: Regions) -> None:
        self._made = made
        shares = regions.shares_on(made.field.grid)
        anatomy = joint.anatomy_in(made.field)
        with with_backgrounds(model, made.prompts) as events:
            likelihood = joint.likelihood_of(made.field, model, events)
            solved = joint.solve_with_bar(made.field, "levels", likelihood, free=free_shapes(shares, anatomy))
            pieces = pieces_of(shares, anatomy, solved)
            fit = Fit(likelihood, pieces)
        if not (solved.convergence.has_converged and fit.has_converged):
            warn(
                f"{regions.path}: the fit of its labels' levels has not converged, so `fitted` may be off by more than "
                "its error; join labels that are small or have few events",
                casts_doubt=False,
            )
        voxels = shares.sum(axis=1)
        #: What an amount of one of each piece adds to each tracer's level in each region
        weights = np.zeros((len(made.tracers), len(voxels), len(pieces)))
        for number, piece in enumerate(pieces):
            if piece.label is not None:
                weights[piece.tracer, piece.label, number] = piece.decays_per_ml.sum(dtype=float) / voxels[piece.label]
        self._missing = np.where(weights.any(axis=2), 0, np.nan)
        self._levels = weights @ fit.amounts + self._missing
        rows = weights.reshape(-1, len(pieces))

        def find(numbers: range, lanes: int, _: Mapping[str, EventStore]) -> Mapping[str, np.ndarray]:
            return fit.influences(np.pad(rows[numbers], ((0, lanes - len(numbers)), (0, 0))))

        self._influences = Influences(made, fit.detected(), len(rows), find)

    @cached_property
    def _unexplained(self) -> np.ndarray:
        """The small part of the whole scan's levels that its influences do not give."""
        return np.asarray(self._levels - self._influences.values(self._made).reshape(self._levels.shape))

    def levels(self, part: Reconstruction) -> np.ndarray:
        """Of the scan or a frame. A frame's are linear in its events, so that few events do not bias them."""
        if part is self._made:
            return np.asarray(self._levels)
        shares = [store.weight / self._made.prompts[name].weight for name, store in part.prompts.items()]
        return np.asarray(self._influences.values(part).reshape(self._levels.shape) + np.c_[shares] * self._unexplained)

    def errors(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Of the scan or a frame, whose images are `decays`."""
        return np.asarray(self._influences.errors(part, decays).reshape(self._levels.shape) + self._missing)


def fitted_levels(made: Reconstruction, regions: Regions) -> FittedLevels | None:
    """The levels, or a warning that says why there are none."""
    if len(regions.names) * len(made.tracers) ** 2 * math.prod(made.field.grid.shape) > _MOST_VALUES:
        why = f"{len(regions.names)} labels on {made.field.grid.shape} voxels take too much memory; join some"
    elif (model := made.model_with_psf()) is None:
        why = "they need the PSF, which takes a `scanner` that is a ring of modules, and reconstruct.psf: auto"
    else:
        return FittedLevels(made, model, regions)
    warn(f"{regions.path}: its labels get means but no fitted levels, since {why}", casts_doubt=False)
    return None
