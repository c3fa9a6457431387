"""The terms of the forward model that follow from the scanner, the object and the tracers, whatever the activity."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.scatter import Responses, Scatter
from mplor_cli.images.field import Field
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.model import NO_BACKGROUND, Background, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Operator


class CoarseModel(NamedTuple):
    """The system terms on the coarse grid, which the scatter is estimated with. They hold for any images' voxels."""

    coarse: CoarseGrid
    own_class: Mapping[str, str]
    responses: Responses
    staying: Mapping[str, np.ndarray]  # the share of each tracer's positrons that stay in the object
    efficiency: Mapping[tuple[str, str], np.ndarray]

    def model(self, randoms: Mapping[str, Background]) -> ForwardModel:
        """The forward model on the coarse grid, with these randoms, no PSF, and no scatter yet."""
        no_psf = dict.fromkeys(self.efficiency, IDENTITY)
        no_scatter = dict.fromkeys(randoms, NO_BACKGROUND)
        return ForwardModel(self.own_class, self.coarse.projection, no_psf, self.efficiency, no_scatter, randoms)

    def beyond_crop(self, tracer: str, decays: np.ndarray) -> np.ndarray:
        """The part of a tracer's coarse image that lies outside the field's grid."""
        return self.coarse.beyond_crop(decays, self.efficiency[tracer, self.own_class[tracer]])


@dataclass(frozen=True)
class SystemTerms:
    """The PSFs and the efficiencies on the field's grid, by tracer and class. All the frames of a scan share them."""

    field: Field
    own_class: Mapping[str, str]
    psf: Mapping[tuple[str, str], Operator]
    efficiency: Mapping[tuple[str, str], np.ndarray]
    #: The noise of the simulated efficiencies, as in a `Rate`, with the grid that it is on.
    noise: Mapping[tuple[str, str], tuple[Grid, np.ndarray]]
    coarse_model: CoarseModel | None = None  # None if scatter is not corrected

    def model(self, randoms: Mapping[str, Background], scatter: Scatter | None) -> ForwardModel:
        """The forward model of some events with these backgrounds.

        In a cropped field, the coarse images give the good events from outside the grid.
        """
        no_scatter = dict.fromkeys(randoms, NO_BACKGROUND)
        model = ForwardModel(self.own_class, self.field.projection, self.psf, self.efficiency, no_scatter, randoms)
        if not (self.coarse_model and scatter):
            return model
        on_coarse_grid = self.coarse_model.model(randoms)
        beyond = {tracer: self.coarse_model.beyond_crop(tracer, image) for tracer, image in scatter.decays.items()}
        outside = {
            event_class: {on_coarse_grid.projection: np.asarray(on_coarse_grid.detected(event_class, beyond))}
            for event_class in randoms
        }
        return replace(model, scatter=scatter.fitted, outside=outside if self.field.is_cropped else {})
