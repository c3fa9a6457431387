"""The terms of the forward model that follow from the scanner, the object and the tracers, whatever the activity."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.scatter import Responses, Scatter
from mplor_cli.images.field import Field
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.model import NONE, Background, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Operator


class CoarseModel(NamedTuple):
    """What it takes to estimate the scatter, on the coarse grid. It does not depend on the images' voxels."""

    coarse: CoarseGrid
    own_class: Mapping[str, str]
    responses: Responses
    staying: Mapping[str, np.ndarray]  # the share of each tracer's positrons that stay in the object
    efficiency: Mapping[tuple[str, str], np.ndarray]

    def model(self, randoms: Mapping[str, Background]) -> ForwardModel:
        no_psf = dict.fromkeys(self.efficiency, IDENTITY)
        none = dict.fromkeys(randoms, NONE)
        return ForwardModel(self.own_class, self.coarse.projection, no_psf, self.efficiency, none, randoms)

    def beyond_crop(self, tracer: str, decays: np.ndarray) -> np.ndarray:
        """The part of a tracer's coarse image that lies outside the field's grid."""
        return self.coarse.beyond_crop(decays, self.efficiency[tracer, self.own_class[tracer]])


@dataclass(frozen=True)
class SystemTerms:
    """The mappings are by tracer and class. All the frames of a scan share one."""

    field: Field
    own_class: Mapping[str, str]
    psf: Mapping[tuple[str, str], Operator]
    efficiency: Mapping[tuple[str, str], np.ndarray]
    noise: Mapping[tuple[str, str], tuple[Grid, np.ndarray]]  # of the simulated efficiencies, as in a `Rate`
    coarse_model: CoarseModel | None = None

    def model(self, randoms: Mapping[str, Background], scatter: Scatter | None) -> ForwardModel:
        """The forward model of some events with these backgrounds."""
        none = dict.fromkeys(randoms, NONE)
        model = ForwardModel(self.own_class, self.field.projection, self.psf, self.efficiency, none, randoms)
        if not (self.coarse_model and scatter):
            return model
        coarse = self.coarse_model.coarse
        coarse_model = self.coarse_model.model(randoms)
        beyond = {tracer: self.coarse_model.beyond_crop(tracer, image) for tracer, image in scatter.decays.items()}
        outside = {name: {coarse.projection: np.asarray(coarse_model.detected(name, beyond))} for name in randoms}
        return replace(model, scatter=scatter.fitted, outside=outside if self.field.is_cropped else {})
