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
from mplor_cli.tomography.model import ForwardModel
from mplor_cli.tomography.regions.levels import LevelFit, excess_variance_of
from mplor_cli.tomography.regions.pieces import Labels

#: The fit holds from two to this many images for each label, tracer and class.
_MOST_IMAGES_EACH = 4
#: The most values in all those images, which take 8 GB.
_MOST_VALUES = 2_000_000_000
#: A label gets a warning if its `Labels.unexplained_edges` are over this share of its activity. One that holds half of
#: a hot organ leaves about three times as much unexplained.
_MOST_UNEXPLAINED = 0.1


class FittedLevels:
    """Fits each label's level of each tracer to the whole scan's events, and gives the levels of any of its frames.

    Levels and errors are (tracers, regions), in decays per mL. A region that has no image gets NaN.
    """

    def __init__(self, reconstruction: Reconstruction, model: ForwardModel, regions: RegionWeights) -> None:
        field = reconstruction.field
        self._reconstruction = reconstruction
        shares = regions.shares_on(field.grid)
        anatomy = joint.anatomy_in(field)
        labels = Labels(shares, anatomy)
        with reconstruction.likelihood(model) as likelihood:
            solved = joint.solve_with_bar(field, "levels", likelihood, anatomy, free=labels.free_shapes)
            fit = LevelFit(likelihood, labels.pieces(solved), excess_variance_of(model))
        if solved.convergence.has_converged and fit.has_converged:
            _warn_if_off_the_edges(regions, fit, labels.unexplained_edges(solved))
        else:
            warn(
                f"{regions.path}: the fit of its labels' levels has not converged, so `fitted` may be far off; "
                "join labels that are small or have few events",
                casts_doubt=False,
            )
        self._nan_if_no_image = np.where(regions.volumes_ml > 0, 0, np.nan)
        part_shares = regions.part_shares  # the fit's labels are the regions' parts
        self._levels = fit.levels @ part_shares.T + self._nan_if_no_image

        def find(numbers: range, lanes: int, _events: object) -> Mapping[str, np.ndarray]:
            """The influences on some levels, which are numbered by tracer and then by region."""
            weights = np.zeros((lanes, *fit.levels.shape))
            for lane, number in enumerate(numbers):
                tracer, region = divmod(number, len(part_shares))
                weights[lane, tracer] = part_shares[region]
            return fit.influences(weights)

        self._influences = Influences(reconstruction, fit.detected(), self._levels.size, find)

    def _linear_levels(self, part: Reconstruction) -> np.ndarray:
        """The levels that the influences of the events give, in the whole scan or a frame."""
        return self._influences.values(part).reshape(self._levels.shape)

    @cached_property
    def _remainder(self) -> np.ndarray:
        """The small part of the whole scan's levels that its influences do not give."""
        return np.asarray(self._levels - self._linear_levels(self._reconstruction))

    def levels(self, part: Reconstruction) -> np.ndarray:
        """The levels in the whole scan or in a frame.

        A frame's are linear in its events, so that few events do not bias them.
        """
        if part is self._reconstruction:
            return np.asarray(self._levels)
        whole_prompts = self._reconstruction.prompts
        shares = np.array([store.weight / whole_prompts[name].weight for name, store in part.prompts.items()])
        return np.asarray(self._linear_levels(part) + shares[:, None] * self._remainder)

    def errors(self, part: Reconstruction, decays: Mapping[str, np.ndarray]) -> np.ndarray:
        """The levels' standard deviations in the whole scan or in a frame, whose images are `decays`."""
        errors = self._influences.errors(part, decays).reshape(self._levels.shape)
        return np.asarray(errors + self._nan_if_no_image)


def _warn_if_off_the_edges(regions: RegionWeights, fit: LevelFit, unexplained: np.ndarray) -> None:
    """Name the labels whose edges are not the activity's. `unexplained` is from `Labels.unexplained_edges`."""
    is_beyond_noise = (unexplained * fit.levels > fit.counting_errors).any(axis=0)
    with_other_edges = np.flatnonzero((unexplained > _MOST_UNEXPLAINED) & is_beyond_noise).tolist()
    parts = sorted({*fit.loose_labels, *with_other_edges})
    if parts:
        names = np.compress(regions.part_shares[:, parts].any(axis=1), regions.titles)
        warn(
            f"{regions.path}: the activity's edge is not that of label {listed(names)}, so `fitted` may be far off "
            "there, and in smaller labels that were drawn in the same way; draw each label along its organ's edge, or "
            "use `mean`",
            casts_doubt=False,
        )


def fitted_levels(reconstruction: Reconstruction, regions: RegionWeights) -> FittedLevels | None:
    """Fit the labels' levels. If that cannot be done, warn of the reason and return None."""
    shape = reconstruction.field.grid.shape
    images = _MOST_IMAGES_EACH * regions.part_shares.shape[1] * len(reconstruction.tracers) ** 2
    if images * math.prod(shape) > _MOST_VALUES:
        why = f"{len(regions.labels)} labels on {shape} voxels take too much memory; join some"
    else:
        model = reconstruction.model_with_psf()
        if model is not None:
            return FittedLevels(reconstruction, model, regions)
        why = "they need the PSF, which takes a `scanner` that is a ring of modules, and reconstruct.psf: auto"
    warn(f"{regions.path}: its labels get means but no fitted levels, since {why}", casts_doubt=False)
    return None
